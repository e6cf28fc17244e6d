"""A Gaussian approximation to the posterior of a scalar state. It only says where to put knots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.base.runtime.generic import traced_once
from pfk.sums.gaussian.newton import climbed
from pfk.sums.nodes import SIDES

_SETTLED = 1e-3  # a gain in log density that is too small to move any knot
_HEAVY = 3.0  # noise that is not normal is taken as normal noise this many times as wide
_NEAREST = -14.0  # in powers of 2 of the Gaussian's own reach: where a side's reach is sought
_FARTHEST = 3.0
_HALVINGS = 9
_WILDEST = 14.0  # asinh of the most deviations of the prior at which a state's own mode is sought
_FINE_HALVINGS = 20
_RUNAWAY = 30.0  # a path has run away if a move stretches the states about it by this factor
_WIDE = 3.0  # a prior that is this many times as wide leaves a state to its potential


class Approximation(NamedTuple):
    """A Gaussian approximation to the posterior of a scalar path. Each array is (N,)."""

    mode: Array
    variance: Array
    step_variance: Array  # of a state, given the one before
    curvature: Array  # of minus the log potential
    slope: Array  # of the log potential
    is_settled: Array  # ()


class Move(NamedTuple):
    """x_t = gain x_{t-1} + drift + sd noise. Each is (), or (N,) for a whole series."""

    gain: Array
    drift: Array
    sd: Array


def affine_moves(model: NoiseModel) -> Move:
    """Read the gain, drift and deviation of affine moves. Row t is the move into time t."""

    def out_of(t: Array) -> Move:
        (drift, sd), (gain, _) = jax.jvp(
            lambda x: model.move(t, x), (jnp.zeros(()),), (jnp.ones(()),)
        )
        return Move(gain, drift, sd)

    later = jax.vmap(out_of)(model.times()[:-1])
    return Move(*map(jnp.append, (jnp.zeros(()), *model.first()), later))


@traced_once
def _potentials(model: NoiseModel, path: Array) -> Array:
    """(N,) the log potentials along a path, with 0 in the padding."""
    values = jax.vmap(model.log_potential)(model.times(), path)
    return jnp.where(jnp.arange(model.size) < model.length, values, 0)


@traced_once
def _moves(model: NoiseModel, path: Array) -> tuple[Array, Array]:
    """The mean and the variance of each state of a path, given the one before."""
    centres, scales = jax.vmap(model.move)(model.times(), path)
    centre, scale = model.first()
    first, later = (1.0 if law in ("normal", "uniform") else _HEAVY for law in model.laws)
    is_seen = jnp.arange(model.size) < model.length
    means = jnp.where(is_seen, jnp.append(centre, centres[:-1]), 0)
    return means, jnp.where(is_seen, jnp.append(first * scale, later * scales[:-1]) ** 2, 1)


@traced_once
def log_density(model: NoiseModel, path: Array) -> Array:
    """Compute a path's log density, up to a constant. Moves with no noise add nothing to it."""
    means, variances = _moves(model, path)
    energy = jnp.where(variances == 0, 0, (path - means) ** 2 / variances + jnp.log(variances))
    return (_potentials(model, path) - energy / 2).sum()


def _derivative(function: object, path: Array) -> Array:
    """Differentiate a function of a path, each of whose entries depends on one state."""
    return jax.jvp(function, (path,), (jnp.ones_like(path),))[1]  # type: ignore[arg-type]


@traced_once
def _about(model: NoiseModel, path: Array) -> Approximation:
    """Take one Newton step from a path, leaving out any convex part of the log potentials."""

    def slopes(path: Array) -> Array:
        return _derivative(lambda x: _potentials(model, x), path)

    slope = jnp.nan_to_num(slopes(path), posinf=0, neginf=0)
    curvature = jnp.maximum(jnp.nan_to_num(-_derivative(slopes, path), posinf=0), 0)
    means, variances = _moves(model, path)
    gains = _derivative(lambda x: _moves(model, x)[0], path)

    def back(ahead: Array, row: Array) -> tuple[Array, Array]:
        gain, drift, variance, own_curvature, own_slope = row
        bend = ahead[0] + own_curvature
        pull = ahead[1] + own_slope
        kept = 1 / (1 + bend * variance)
        behind = jnp.stack([gain**2 * bend, gain * (pull - bend * drift)]) * kept
        return behind, jnp.stack([gain, drift + variance * pull, variance]) * kept

    def forth(before: Array, row: Array) -> tuple[Array, Array]:
        now = jnp.stack([row[0] * before[0] + row[1], row[0] ** 2 * before[1] + row[2]])
        return now, now

    rows = jnp.stack([gains, means - path, variances, curvature, slope], axis=1)
    chain = lax.scan(back, jnp.zeros(2), rows, reverse=True)[1]
    change, variance = lax.scan(forth, jnp.zeros(2), chain)[1].T
    return Approximation(path + change, variance, chain[:, 2], curvature, slope, jnp.bool_(True))


def _prior(model: NoiseModel) -> tuple[Array, Array]:
    """The path with no noise, and about how far the prior strays from it.

    That path may run away, as under a mean with a term in exp(-x). It then says nothing of the
    posterior, and a path that stays at its start takes its place.
    """

    def step(carry: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
        x, variance = carry
        (mean, scale), (gain, _) = jax.jvp(lambda x: model.move(t, x), (x,), (jnp.ones(()),))
        after = jnp.stack([mean, jnp.minimum(gain**2, 1) * variance + scale**2])
        return jnp.where(jnp.isfinite(after).all(), after, carry), (carry, gain)

    centre, scale = model.first()
    moments, gains = lax.scan(step, jnp.stack([centre, scale**2]), model.times())[1]
    means, variances = moments.T
    has_move = jnp.arange(model.size) < model.length - 1
    means = jnp.where((has_move & (jnp.abs(gains) > _RUNAWAY)).any(), centre, means)
    is_seen = jnp.arange(model.size) < model.length
    return jnp.where(is_seen, means, 0), jnp.where(is_seen, jnp.sqrt(variances), 0)


def _pooled(model: NoiseModel, mean: Array, sd: Array) -> tuple[Array, Array]:
    """Replace the prior's mean and deviation (N,) by one wide law that covers all the times."""
    is_seen = jnp.arange(model.size) < model.length
    centre = mean.mean(where=is_seen)
    variance = ((mean - centre) ** 2 + sd**2).mean(where=is_seen)
    is_free = sd > 0
    return jnp.where(is_free, centre, mean), jnp.where(is_free, _WIDE * jnp.sqrt(variance), 0)


def first_guess(
    model: NoiseModel, deviations: Array | float = 0.0, follows_data: Array | bool = False
) -> Array:
    """Choose the path from which the search for the mode starts.

    It is the path with no noise, shifted by `deviations` of the prior. With no shift, it is each
    state's own mode if that path is likelier, since Newton's method comes down an exponential
    only slowly.

    Under a mean that cycles, the path with no noise is out of step with the data, and leads to a
    poor local mode. With `follows_data`, each state starts about where its potential alone puts it.
    """
    mean, sd = _prior(model)
    if follows_data is not False:
        mean, sd = jnp.where(
            follows_data, jnp.stack(_pooled(model, mean, sd)), jnp.stack([mean, sd])
        )

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        z = jnp.sinh(middle)
        slope = sd * _derivative(lambda x: _potentials(model, x), mean + sd * z) - z
        rises = jnp.where(jnp.isnan(slope), z < 0, slope > 0)
        return jnp.where(rises, middle, ends[0]), jnp.where(rises, ends[1], middle)

    far = jnp.full(model.size, _WILDEST)
    alone = mean + sd * jnp.sinh(sum(lax.fori_loop(0, _FINE_HALVINGS, halve, (-far, far))) / 2)
    is_better = (deviations == 0) & ~(log_density(model, alone) <= log_density(model, mean))
    is_taken = (is_better | follows_data) & jnp.isfinite(log_density(model, alone))
    return jnp.where(is_taken, alone, mean + deviations * sd)


def approximation(model: NoiseModel, start: Array) -> Approximation:
    """Search for a mode from the path `start`, and build the Gaussian approximation there."""
    mode, _, is_settled = climbed(
        lambda path: log_density(model, path),
        lambda path: _about(model, path).mode,
        start,
        _SETTLED,
    )
    return _about(model, mode)._replace(mode=mode, is_settled=is_settled)


def reaches(model: NoiseModel, about: Approximation, deviations: float) -> Array:
    """Find how far below and above the mode (2, N) each log density falls by deviations^2 / 2.

    A state's own potential counts in full, and the rest of the model as Gaussian.
    """
    others = jnp.maximum(1 / about.variance - about.curvature, 0)
    usual = deviations * jnp.sqrt(about.variance)
    top = _potentials(model, about.mode)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        away = SIDES * usual * jnp.exp2(middle)
        own = jax.vmap(lambda u: _potentials(model, about.mode + u))(away)
        is_within = others * away**2 / 2 + top + about.slope * away - own < deviations**2 / 2
        return jnp.where(is_within, middle, ends[0]), jnp.where(is_within, ends[1], middle)

    ends = jnp.full((2, model.size), _NEAREST), jnp.full((2, model.size), _FARTHEST)
    return usual * jnp.exp2(lax.fori_loop(0, _HALVINGS, halve, ends)[1])
