"""The Kalman filter and smoother on covariances, which JAX can differentiate to any order.

A step costs a few d^2 where the moves are banded. Under a diffuse prior it loses twice as many
digits as the square roots do, so each use of it is checked.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pfk.sums.gaussian.factorisations import inverted
from pfk.sums.gaussian.latent import Factors, Latent, Rows, product


class Gains(NamedTuple):
    """The parts of the Kalman filter that do not depend on the observed values."""

    cross: Array  # (N, d, k) the predicted covariance of the state with the signals
    spread: Array  # (N, k, k) V, the predicted covariance of the signals
    inverse: Array  # (N, k, k) the inverse of variance I + weight V
    log_det: Array  # (N,) the log determinant of variance I + weight V


def updated(covariance: Array, loadings: Array, factor: Factors) -> tuple[Array, Gains]:
    """Update a covariance with one time's factor, in Joseph's form, and return the gains too."""
    cross = product(covariance, loadings.T)
    spread = product(loadings, cross)
    total = factor.variance * jnp.eye(len(spread)) + product(factor.weight, spread)
    inverse, log_det = inverted(total)
    reach = product(cross, inverse)
    gain = product(reach, factor.weight)
    rough = covariance - product(gain, cross.T)
    slip = product(rough, loadings.T) - factor.variance * reach
    return rough - product(slip, gain.T), Gains(cross, spread, inverse, log_det)


def predicted(latent: Latent, row: Rows, covariance: Array) -> Array:
    """The covariance after a move."""
    return latent.moved(row, latent.moved(row, covariance).T) + product(row.spread, row.spread.T)


def gains_of(latent: Latent, factors: Factors) -> Gains:
    """Run the covariance recursion through all times, and return each time's gains."""

    def step(covariance: Array, now: tuple[Rows, Factors]) -> tuple[Array, Gains]:
        row, factor = now
        covariance, gains = updated(covariance, row.loadings, factor)
        return predicted(latent, row, covariance), gains

    return lax.scan(step, product(latent.root, latent.root.T), (latent.rows, factors))[1]


class MeanUpdates(NamedTuple):
    """The predicted signals and the updates of the mean, for n runs of the Kalman filter."""

    signals: Array  # (N, k, n) as predicted
    steps: Array  # (N, k, n) the mean moves by `cross` times these


def _filtered(
    latent: Latent, factors: Factors, gains: Gains, start: Array, pushes: Array, pulls: Array
) -> MeanUpdates:
    """Run the Kalman recursion for the mean, for n sets of inputs at once.

    It begins at `start` (d, n). `pushes` (N, d, n) are the drifts, and `pulls` (N, k, n) are the
    factors' slopes at signals of 0.
    """

    def step(mean: Array, now: tuple) -> tuple[Array, MeanUpdates]:
        row, weight, own, push, pull = now
        signals = product(row.loadings, mean)
        steps = product(own.inverse, pull - product(weight, signals))
        return latent.moved(row, mean + product(own.cross, steps)) + push, MeanUpdates(
            signals, steps
        )

    return lax.scan(step, start, (latent.rows, factors.weight, gains, pushes, pulls))[1]


def pulls_of(factors: Factors) -> Array:
    """(N, k, 1): the factors' slopes at signals of 0, times their variances."""
    return factors.slope[..., None] + jax.vmap(product)(factors.weight, factors.target[..., None])


def filtered(latent: Latent, factors: Factors, gains: Gains) -> MeanUpdates:
    """The filter's means for the model's own data."""
    drift = latent.rows.drift[..., None]
    return _filtered(latent, factors, gains, latent.mean[:, None], drift, pulls_of(factors))


def log_mass(factor: Factors, gains: Gains, signals: Array) -> Array:
    """The log of the mean of one time's factor, whose signals (k,) are as predicted."""
    miss = factor.target - signals
    slope = (gains.inverse * factor.slope).sum(axis=1)
    pull = (product(gains.inverse, factor.weight) * miss).sum(axis=1)
    spread = (gains.spread * slope).sum(axis=1)
    energy = (miss * (pull + 2 * slope) - factor.slope * spread).sum()
    return factor.constant - (gains.log_det + energy) / 2


def log_z(latent: Latent, factors: Factors, gains: Gains) -> Array:
    """Compute log Z of a Gaussian chain that is weighted by these factors."""
    signals = filtered(latent, factors, gains).signals[..., 0]
    return jax.vmap(log_mass)(factors, gains, signals).sum()


class Noise(NamedTuple):
    """The standard noise of n paths."""

    first: Array  # (m_0, n)
    later: Array  # (N, m, n)


def _smoothed(latent: Latent, factors: Factors, gains: Gains, steps: Array) -> tuple[Noise, Array]:
    """Smooth backwards, for the noise's posterior mean and the factors' slopes (N, k, n) there."""

    def step(ahead: Array, now: tuple[Rows, Array, Gains, Array]) -> tuple[Array, Any]:
        row, weight, own, forward = now
        back = latent.moved_back(row, ahead)
        slope = forward - product(product(own.inverse, weight), product(own.cross.T, back))
        return back + product(row.loadings.T, slope), (product(row.spread.T, ahead), slope)

    end = jnp.zeros((len(latent.mean), steps.shape[2]))
    tables = latent.rows, factors.weight, gains, steps
    ahead, found = lax.scan(step, end, tables, reverse=True)
    return Noise(product(latent.root.T, ahead), found[0]), found[1]


def smoothed(latent: Latent, factors: Factors, gains: Gains) -> tuple[Noise, Array]:
    """The noise of the posterior mean, and the factors' slopes there."""
    return _smoothed(latent, factors, gains, filtered(latent, factors, gains).steps)


def deviations(
    latent: Latent, factors: Factors, gains: Gains, noise: Noise, pulls: Array
) -> tuple[Array, Array]:
    """Posterior paths less their mean, (N, d, n), and the factors' slopes along them.

    Each is the smoother's answer to a draw of the noise and of the data (Durbin and Koopman 2002).
    `pulls` (N, k, n) must have the covariance variance * weight.
    """
    start = product(latent.root, noise.first)
    pushes = jax.vmap(product)(latent.rows.spread, noise.later)
    steps = _filtered(latent, factors, gains, start, pushes, pulls).steps
    change, slopes = _smoothed(latent, factors, gains, steps)
    total = jax.tree.map(jnp.add, noise, change)
    return latent.paths(total.first, total.later, is_centred=True), slopes


_NEGLIGIBLE = 1e-11  # a pivot below this share of its diagonal entry is rounding


def concave_root(weight: Array) -> Array:
    """Find L (k, k) with L L' = weight, leaving out any negative part of the weight.

    It is Cholesky's, so that it is smooth in the weight.
    """

    def step(rest: Array, i: Array) -> tuple[Array, Array]:
        pivot = rest[i, i]
        is_kept = pivot > _NEGLIGIBLE * jnp.abs(weight[i, i])
        column = rest[i] * lax.rsqrt(jnp.where(is_kept, pivot, 1))
        column = jnp.where(is_kept & (jnp.arange(len(weight)) >= i), column, 0)
        return rest - column[:, None] * column, column

    if len(weight) == 1:
        return jnp.where(weight > 0, jnp.sqrt(jnp.where(weight > 0, weight, 1)), 0)
    return lax.scan(step, weight, jnp.arange(len(weight)))[1].T
