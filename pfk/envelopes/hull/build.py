"""Build the hull in pure JAX: place knots by a Gaussian approximation, then pass backwards.

With h_{P-1} = 1, U_t is the hull of G_t h_t, and h_{t-1} is the mean of U_t under the move. U_t is
log-concave, so h_{t-1} is too, and the tangents of the next hull lie above it in turn.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.tracing.concavity import proved_concave
from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.base.runtime import backend
from pfk.envelopes.hull.pieces import Hull, as_column, hull_of, weights
from pfk.sums.gaussian import scalar
from pfk.sums.gaussian.scalar import Move

# The best knots are the quantiles of a normal law this many times wider than the posterior.
_STRETCH = math.sqrt(3)
_LOSS = 1.4  # with K knots, a step loses up to about this / K^2 of the log acceptance
_REACH = 3.5  # the posterior's skew is measured this many deviations from its mode
FEWEST_KNOTS = 16
MOST_KNOTS = 256
_FINEST = 1e-11  # the least spacing of knots, as a share of the move's sd or of their own size


class Outline(NamedTuple):
    """The posterior's mode and spread at each time, from which the hull's knots are placed."""

    moves: Move
    mode: Array  # (N,)
    scales: Array  # (2, N) the posterior's deviation to either side
    loss: Array  # () the log acceptance that a path loses with K knots, times K^2
    is_proved: Array  # () whether the log potentials are concave, and the moves have noise


class Built(NamedTuple):
    """A finished hull envelope: the moves, the tangents at each time, and the log of its mass."""

    moves: Move
    hulls: Hull
    log_mass: Array
    is_precise: Array  # () whether float64 tells the knots apart


def suits(model: NoiseModel) -> bool:
    """Whether the state is a scalar with a normal start and affine Gaussian moves.

    This looks only at the model's code. Concavity depends on its numbers, and `outline` proves it.
    """
    return model.is_scalar() and model.is_affine() and model.laws[0] == "normal"


def knots_for(loss: float, aim: float = 1.0) -> int:
    """The least power of 2, K, with loss / K^2 <= aim, kept within the limits on knots."""
    return int(np.clip(2 ** math.ceil(math.log2(max(loss / aim, 1)) / 2), FEWEST_KNOTS, MOST_KNOTS))


def most_loss(length: int) -> float:
    """An upper bound on `Outline.loss`, to choose the number of knots when the loss is traced."""
    return _LOSS * length


def outline_about(
    model: NoiseModel, about: scalar.Approximation, scales: Array, is_concave: Array
) -> Outline:
    """Make an `Outline` from a Gaussian approximation and scales that the caller already has."""
    moves = scalar.affine_moves(model)
    is_seen = jnp.arange(model.size) < model.length
    bend = (1 / about.step_variance - 1 / moves.sd**2) * about.variance
    loss = _LOSS * jnp.where(is_seen, jnp.clip(jnp.nan_to_num(bend, nan=1), 0, 1), 0).sum()
    has_noise = ((moves.sd > 0) | ~is_seen).all()
    return Outline(moves, about.mode, scales, loss, has_noise & is_concave)


def outline(model: NoiseModel) -> Outline:
    """Approximate the posterior of a model that `suits` the hull, and try to prove concavity."""
    about = scalar.approximation(model, scalar.first_guess(model))
    scales = scalar.reaches(model, about, _REACH) / _REACH
    return outline_about(model, about, scales, proved_concave(model.log_potential, model.times()))


def build(model: NoiseModel, plan: Outline, count: int) -> Built:
    """Build the hull with `count` knots at each time."""
    offsets = _STRETCH * np.array([NormalDist().inv_cdf((j + 0.5) / count) for j in range(count)])
    knots = plan.mode[:, None] + offsets * jnp.where(offsets < 0, *plan.scales[..., None])

    def tangents(t: Array, x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: model.log_potential(t, x), (x,), (jnp.ones(()),))

    values, slopes = jax.vmap(jax.vmap(tangents, (None, 0)))(model.times(), knots)

    def step(ahead: Array, row: tuple[Array, Array, Array, Array, Move]) -> tuple[Array, Hull]:
        knot, value, slope, before, move = row
        hull = backend.staged(hull_of(knot, value + ahead[0], slope + ahead[1]))
        found = weights(as_column(hull), move.gain * before + move.drift, move.sd)
        mean_slope = (hull.slope[:, None] * found.shares).sum(axis=0) / found.shares.sum(axis=0)
        return jnp.stack([found.log_total(), move.gain * mean_slope]), hull

    rows = knots, values, slopes, jnp.roll(knots, 1, axis=0), plan.moves
    first, hulls = backend.scan_some(step, jnp.zeros((2, count)), rows, model.length, reverse=True)
    finest = _FINEST * jnp.maximum(plan.moves.sd, jnp.abs(plan.mode))
    is_apart = jnp.diff(knots, axis=1).min(axis=1) > finest
    is_precise = (is_apart | (jnp.arange(model.size) >= model.length)).all()
    return Built(plan.moves, hulls, first[0, 0] + hulls.level.sum(), is_precise)
