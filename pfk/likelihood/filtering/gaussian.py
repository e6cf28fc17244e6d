"""Filters that hold a Gaussian law: Kalman's, and its approximate form for any other potential."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats

from pfk.analysis.tracing.program import Program
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Table, rows
from pfk.base.runtime.chunks import times_in_a_chunk
from pfk.likelihood.filtering.nodes import SIDES
from pfk.likelihood.filtering.passes import scanned
from pfk.likelihood.filtering.residuals import residual
from pfk.likelihood.filtering.result import Steps
from pfk.sums.gaussian import covariance
from pfk.sums.gaussian.factorisations import inverted
from pfk.sums.gaussian.latent import Factors, Latent, product
from pfk.sums.gaussian.newton import climbed

_NODES = np.linspace(-8, 8, 401)  # in deviations, for an integral over one signal
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_DIFFUSE_WIDTH = 30.0  # in units of the signal. A structural model's default is 100.
# A diffuse start's share of a forecast's variance is missing from the variance of the residual.
_DIFFUSE_SHARE = 0.1


def _laplace(latent: Latent, t: Array, signals: Array, spread: Array) -> Factors:
    """Expand a log potential at the signals' filtered mode, leaving out any convex part."""

    def expansion(own: Latent, at: Array) -> Factors:
        factor = own.expansion(t, at)
        root = covariance.concave_root(factor.weight)
        return factor._replace(weight=product(root, root.T))

    def aim(own: Latent, centre: Array, spread: Array, pull: Array) -> Array:
        factor = expansion(own, centre + spread @ pull)
        total = jnp.eye(len(pull)) + factor.weight @ spread
        return inverted(total)[0] @ (factor.slope + factor.weight @ spread @ pull)

    known, centre, fixed = lax.stop_gradient((latent, signals, spread))
    pull = climbed(
        lambda a: known.log_potential(t, centre + fixed @ a) - a @ fixed @ a / 2,
        lambda a: aim(known, centre, fixed, a),
        jnp.zeros_like(centre),
    )[0]
    stepped = aim(latent, signals, spread, pull)  # for the mode's derivative
    return expansion(latent, signals + spread @ (pull + stepped - lax.stop_gradient(stepped)))


def _matched(latent: Latent, t: Array, spread: Array, factor: Factors) -> Factors:
    """Find the Gaussian factor of one signal that matches the potential's mass and moments."""
    [[variance]] = spread
    [[weight]] = factor.weight
    usual = variance / (1 + weight * variance)
    u = jnp.sqrt(jnp.where(usual > 0, usual, 1)) * _NODES
    own = jax.vmap(lambda away: latent.log_potential(t, factor.target + away))(u)
    logs = own - (factor.constant + factor.slope * u - weight * u**2 / 2) + np.log(_WEIGHTS)
    chances = jax.nn.softmax(logs)
    mean = chances @ u
    extra = 1 / (chances @ (u - mean) ** 2) - 1 / jnp.where(usual > 0, usual, 1)
    # Times the Gaussian of Laplace's method, this further factor has the mass 1.
    tilt = mean * (extra + 1 / jnp.where(usual > 0, usual, 1))
    log_mass = (tilt * mean - jnp.log1p(extra * usual)) / 2
    constant = factor.constant + jax.nn.logsumexp(logs) - log_mass
    matched = factor._replace(
        constant=constant, slope=factor.slope + tilt, weight=factor.weight + extra
    )
    is_worth = (usual > 0) & ((weight != 0) | (factor.slope[0] != 0))
    return jax.tree.map(lambda a, b: jnp.where(is_worth, a, b), matched, factor)


def _normal_residual(factor: Factors, signal: Array, variance: Array) -> Array:
    """The standardised error of a normal observation of one signal."""
    [[weight]] = factor.weight
    miss = factor.slope[0] + weight * (factor.target[0] - signal)
    return miss / jnp.sqrt(weight * (factor.variance + weight * variance))


def _approximate_residual(
    ranks: Program, t: Array, uniform: Array, factor: Factors, signal: Array, variance: Array
) -> Array:
    """Compute the residual under a Gaussian forecast of one signal. `factor` places the nodes."""
    [[weight]] = factor.weight
    variance = jnp.maximum(variance, (1e-9 * (1 + jnp.abs(signal))) ** 2)  # so that nodes differ
    after = variance / (1 + weight * variance)
    centre = signal + after * (factor.slope[0] + weight * (factor.target[0] - signal))
    window = signal + 12 * jnp.sqrt(variance) * SIDES
    ends = centre + jnp.sqrt(after) * np.outer([12, 2], SIDES)
    law = functools.partial(stats.norm.logpdf, loc=signal, scale=jnp.sqrt(variance))
    return residual(ranks, t, uniform, law, window, ends)


class Observer(NamedTuple):
    """What the residuals of a ready model need."""

    ranks: Program  # of (t, one signal), as in `Emission.ranks`
    unit: Any  # of the signal: a first state far wider than this is diffuse


class _Belief(NamedTuple):
    """The predicted law of a state."""

    mean: Array  # (d, 1)
    covariance: Array  # (d, d)
    diffuse: Array  # (d, m) a root of the part of it that a diffuse start has left


def _step(fixed: tuple[Latent, Program | None], belief: _Belief, now: tuple) -> tuple:
    """Update the state's law with one time's potential, and predict the next state."""
    latent, ranks = fixed
    mean, before, diffuse = belief
    t, row, given, uniform = now
    signals = product(row.loadings, mean)[:, 0]
    spread = product(product(row.loadings, before), row.loadings.T)
    factor = given
    if given is None:
        factor = _laplace(latent, t, signals, spread)
        factor = _matched(latent, t, spread, factor) if len(signals) == 1 else factor
    after, gains = covariance.updated(before, row.loadings, factor)
    pull = factor.slope[:, None] + product(factor.weight, (factor.target - signals)[:, None])
    centre = mean + product(gains.cross, product(gains.inverse, pull))
    sds = (jnp.sqrt(jnp.maximum(jnp.diag(own), 0)) for own in (after, before))
    mass = covariance.log_mass(factor, gains, signals)
    found = Steps(centre[:, 0], next(sds), mean[:, 0], next(sds), mass)

    if ranks is not None:
        forecast = lax.stop_gradient((factor, signals[0], spread[0, 0]))
        if given is None:
            noise = 0.0
            own = _approximate_residual(ranks, t, uniform, *forecast)
        else:
            noise = factor.variance / factor.weight[0, 0]
            own = _normal_residual(*forecast)
        seen = product(row.loadings, diffuse)
        is_diffuse = (seen**2).sum() > _DIFFUSE_SHARE * (spread[0, 0] + noise)
        found = found._replace(residual=jnp.where(is_diffuse, np.nan, own))
        gain = gains.cross * gains.inverse * factor.weight
        diffuse = lax.stop_gradient(latent.moved(row, diffuse - gain * seen))
    moved = latent.moved(row, centre) + row.drift[:, None]
    return _Belief(moved, covariance.predicted(latent, row, after), diffuse), found


def _first_belief(latent: Latent, unit: Any) -> _Belief:
    """Build the first state's law. If `unit` is None, no part of it counts as diffuse."""
    root = jnp.asarray(latent.root)
    diffuse = root[:, :0]
    if unit is not None:
        reach = jnp.abs(latent.rows.loadings).max(axis=(0, 1))
        reach = jnp.where(reach > 0, reach, 1)  # for a slope or a lag, which is seen only later
        is_wide = (jnp.abs(root) * reach[:, None]).max(axis=0) > _DIFFUSE_WIDTH * unit
        diffuse = lax.stop_gradient(root * is_wide)
    return _Belief(latent.mean[:, None], product(root, root.T), diffuse)


_first_belief_on_host = backend.host_jit("default")(_first_belief)


def gaussian_steps(
    latent: Latent,
    factors: Factors | None,
    observer: Observer | None,
    uniforms: Table,
    is_pure: bool,
) -> Steps:
    """Run the Gaussian filter, which is exact if `factors` are given.

    `uniforms` has one entry for each time, to randomise the residuals of counts.
    """
    length = len(uniforms)
    ranks, unit = observer or (None, None)
    first = (_first_belief if is_pure else _first_belief_on_host)(latent, unit)
    table = np.arange(length), *rows((latent.rows, factors), slice(length)), uniforms
    chunk = None if is_pure else times_in_a_chunk(len(latent.mean) // 4 + 1)
    return scanned(_step, (latent, ranks), first, table, chunk)
