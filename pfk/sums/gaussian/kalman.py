"""The likelihood of a linear Gaussian model, as a pure function.

Its value comes from a filter on a square root S of the covariance: that of `blocks` for a
structural model, and else the one here. A move multiplies S by its matrix and adds the noise as new
columns, and a QR factorisation brings them back to d. The derivatives come from the filter on
covariances, since a square root has none where it is singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.sums.gaussian import covariance
from pfk.sums.gaussian.blocks import EPS, by_blocks
from pfk.sums.gaussian.factorisations import in_turn, upper_root
from pfk.sums.gaussian.latent import Factors, Latent, Rows, product

_AGREEMENT = 1e-5  # of the two filters' log Z. Beyond it the covariances have lost their digits.
_ROUNDING = 1e-12  # of log Z, for each time and as a share of its size


class Belief(NamedTuple):
    """The Gaussian law of the state, as its mean and a square root of its covariance."""

    mean: Array  # (d, 1)
    root: Array  # (d, columns)
    reach: Array  # how large the signal's terms were at the last observation


class _Scalar(NamedTuple):
    """A Gaussian factor of one signal. Its numbers mean what those of `Factors` do."""

    loadings: Array  # (1, d)
    target: Array
    slope: Array
    weight: Array
    variance: Array


def _one_at_a_time(loadings: Array, factor: Factors) -> _Scalar:
    """One time's factor as k factors of single signals, the sharpest first."""
    if len(loadings) == 1:
        return _Scalar(loadings[None], *factor[1:3], factor.weight[0], factor.variance[None])
    sizes = jnp.sqrt(jnp.abs(jnp.diag(factor.weight)))
    sizes = jnp.where(sizes > 0, sizes, 1)
    values, vectors = in_turn(jnp.linalg.eigh, -factor.weight / sizes / sizes[:, None])
    values = jnp.where(jnp.abs(values) > len(values) * EPS, -values, 0)
    turn = vectors.T * sizes
    slope = vectors.T @ (factor.slope / sizes)
    return _Scalar((turn @ loadings)[:, None], turn @ factor.target, slope, values, 1 + 0 * values)


def _observed(belief: Belief, factor: _Scalar) -> tuple[Belief, Array]:
    """Update the state's law with a factor, and return its log mass and rounding error too.

    A reflection gathers the signal's spread into one column, and that column is shrunk.
    """
    mean, root, reach = belief
    along = product(factor.loadings, root)[0]
    square = (along**2).sum()
    total = factor.variance + factor.weight * square
    cross = product(root, along[:, None])
    miss = factor.target - product(factor.loadings, mean)[0, 0]
    step = (factor.slope + factor.weight * miss) / total
    energy = (factor.weight * miss**2 + factor.slope * (2 * miss - factor.slope * square)) / total

    pivot = jnp.argmax(jnp.abs(along))
    norm = jnp.sqrt(square) * jnp.where(along[pivot] < 0, -1, 1)
    mirrored = (cross + norm * root[:, pivot, None]) / (square + norm * along[pivot])
    shrunk = cross / norm * jnp.sqrt(factor.variance / total)
    new = jnp.where(jnp.arange(len(along)) == pivot, shrunk, root - mirrored * along)

    is_seen = factor.weight != 0
    sizes = jnp.abs(factor.loadings[0])
    own = sizes @ (jnp.abs(root).max(axis=1) + jnp.abs(mean[:, 0]))
    slip = jnp.maximum(own, reach) * jnp.sqrt(jnp.abs(factor.weight) / total)
    error = EPS * (slip * (1 + jnp.sqrt(jnp.abs(energy))) + jnp.abs(energy))
    belief = Belief(
        mean + cross * step, jnp.where(square > 0, new, root), jnp.where(is_seen, own, reach)
    )
    return belief, jnp.stack([-(jnp.log(total) + energy) / 2, error])


def updated(belief: Belief, loadings: Array, factor: Factors) -> tuple[Belief, Array]:
    """Update the state's law with one time's factor.

    It also returns a pair: the factor's log mass less its constant, and the rounding error of that.
    """
    belief, found = lax.scan(_observed, belief, _one_at_a_time(loadings, factor))
    return belief, found.sum(axis=0)


def squared_up(root: Array) -> Array:
    """Reduce a covariance's square root of any width to one of the shape (d, d)."""
    if len(root) == 1:
        return jnp.sqrt((root**2).sum(keepdims=True))
    wide = jnp.pad(root, ((0, 0), (0, max(len(root) - root.shape[1], 0))))
    return upper_root(wide.T).T


def _by_steps(latent: Latent, factors: Factors) -> tuple[Array, Array]:
    """Filter one time at a time, for log Z less the factors' constants, and its rounding error."""

    def step(belief: Belief, now: tuple[Rows, Factors]) -> tuple[Belief, Array]:
        row, factor = now
        belief, found = updated(belief, row.loadings, factor)
        root = squared_up(jnp.hstack([latent.moved(row, belief.root), row.spread]))
        mean = latent.moved(row, belief.mean) + row.drift[:, None]
        return Belief(mean, root, belief.reach), found

    start = Belief(jnp.asarray(latent.mean)[:, None], squared_up(latent.root), jnp.zeros(()))
    mass, error = lax.scan(step, start, (latent.rows, factors))[1].sum(axis=0)
    return mass, error


def _by_roots(latent: Latent, factors: Factors) -> tuple[Array, Array]:
    """Compute log Z and its rounding error by a square-root filter."""
    mass, error = (_by_steps if latent.factors is None else by_blocks)(latent, factors)
    value = mass + factors.constant.sum()
    error += EPS * jnp.abs(factors.constant).sum()
    return value, error + _ROUNDING * (len(factors.constant) + jnp.abs(value))


def factors_of(latent: Latent) -> Factors:
    """Write a quadratic log potential as Gaussian factors.

    They are expanded about the filtered means, where none of their terms is large; or about 0,
    where a wide start leaves the covariances too few digits to find those.
    """
    if latent.factors is not None:
        return latent.factors
    known = lax.stop_gradient(latent)
    factors = known.expanded(jnp.zeros(latent.rows.loadings.shape[:2]))
    gains = covariance.gains_of(known, factors)
    signals, steps = covariance.filtered(known, factors, gains)
    means = (signals + jax.vmap(product)(gains.spread, steps))[..., 0]
    return latent.expanded(jnp.where(jnp.isfinite(means), means, 0))


def _by_covariances(latent: Latent, factors: Factors) -> Array:
    """Compute log Z by the filter on covariances, which JAX can differentiate."""
    return covariance.log_z(latent, factors, covariance.gains_of(latent, factors))


def agrees(value: Array, other: Array) -> Array:
    """Whether the filter on covariances, which gave `other`, has kept its digits."""
    return jnp.abs(other - value) <= _AGREEMENT + _ROUNDING * jnp.abs(value)


@jax.custom_jvp
def checked_log_z(latent: Latent, factors: Factors) -> tuple[Array, Array, Array]:
    """Compute log Z, its error, and a flag: 1, or NaN if a derivative is taken and is NaN."""
    return *_by_roots(latent, factors), jnp.ones(())


@checked_log_z.defjvp
def _log_z_rule(values: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Take log Z from the square-root filter, and its derivative from the covariance filter."""
    value, error = _by_roots(*lax.stop_gradient(values))
    other, change = jax.jvp(_by_covariances, values, tangents)
    trust = jnp.where(agrees(value, other), 1, np.nan).astype(float)
    # It has the value of the first, and the derivatives of the second.
    both = value + jnp.nan_to_num(other - lax.stop_gradient(other))
    zero = jnp.zeros_like(error)
    return (both, error, trust), (change * trust, zero, zero)


def log_z(latent: Latent, factors: Factors) -> tuple[Array, Array]:
    """log Z, and its error. The derivatives are NaN where the covariances cannot give them."""
    return checked_log_z(latent, factors)[:2]
