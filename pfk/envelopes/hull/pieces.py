"""Integrate and sample a normal density times a hull U, whose log is linear on each piece."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.base.runtime import backend
from pfk.base.runtime.elementary import small_exp
from pfk.envelopes.hull.mills import distance_at, log_beyond, mills

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_FAR = 1e100  # the two outer pieces end this many deviations out, in place of infinity
_NARROW = 1e-3  # a piece over which the log density changes by less is summed by the trapezoid rule


class Hull(NamedTuple):
    """The tangents at one time, whose least value log U lies above f = log G + log h - level.

    They touch f at the knots. G is the potential, and h the weight of all that follows. The
    tables of a whole series have one more axis in front, for the time.
    """

    knot: Array  # (K,)
    value: Array  # (K,) f there
    slope: Array  # (K,)
    edge: Array  # (K - 1,) where neighbouring tangents cross
    edge_value: Array  # (K - 1,) log U there
    level: Array  # () subtracted so that the largest value of f at a knot is 0


def hull_of(knot: Array, value: Array, slope: Array) -> Hull:
    """Build the hull of a concave function from its values and slopes at the knots.

    Parallel tangents may be taken to cross anywhere between their knots.
    """
    level = value.max()
    value -= level
    gap = jnp.diff(knot)
    share = (jnp.diff(value) / gap - slope[1:]) / (slope[:-1] - slope[1:])
    along = gap * jnp.where(jnp.isfinite(share), jnp.clip(share, 0, 1), 0.5)
    # The flatter tangent gives the height with the less cancellation.
    is_flatter = jnp.abs(slope[:-1]) < jnp.abs(slope[1:])
    height = jnp.where(
        is_flatter, value[:-1] + slope[:-1] * along, value[1:] + slope[1:] * (along - gap)
    )
    return Hull(knot, value, slope, knot[:-1] + along, height, level)


class Weights(NamedTuple):
    """The integral of a normal density times the hull over each piece, for n means."""

    shares: Array  # (K, n) in units of exp(top)
    top: Array  # (n,)

    def log_total(self) -> Array:
        """The log (n,) of the integral over all the pieces, which is log h for each mean."""
        return self.top + jnp.log(self.shares.sum(axis=0) / _ROOT_TWO_PI)


def _ends(hull: Hull, sd: Array) -> tuple[Array, Array]:
    """The ends (K + 1, ...) of the hull's pieces, and log U there.

    The outermost two are so far away that a move never reaches them.
    """
    far = _FAR * sd * jnp.ones_like(hull.edge[:1])
    nothing = jnp.zeros_like(far)
    return jnp.concatenate([-far, hull.edge, far]), jnp.concatenate(
        [nothing, hull.edge_value, nothing]
    )


def weights(hull: Hull, mean: Array, sd: Array) -> Weights:
    """Integrate a normal density times the hull over each piece, for each of n means.

    The hull's arrays are (K, 1), or (K, n) for a different hull with each mean.

    On a piece the move times U is a normal density. Its ends are a and b deviations from that
    density's own mode, and its mass is a difference of two tails, or all but two tails.
    """
    ends, heights = backend.staged(_ends(hull, sd))
    z = (ends - mean) * (1 / sd)
    tilt = hull.slope * sd
    a = z[:-1] - tilt
    b = z[1:] - tilt
    at_ends = heights - z * z / 2
    holds_mode = (a < 0) & (b >= 0)
    at_mode = jnp.where(
        holds_mode, hull.value + hull.slope * (mean - hull.knot) + tilt**2 / 2, -np.inf
    )
    top = jnp.maximum(at_mode, at_ends[1:]).max(axis=0)
    densities = backend.staged(small_exp(at_ends - top))
    lower = densities[:-1] * mills(jnp.abs(a))
    upper = densities[1:] * mills(jnp.abs(b))
    # If a piece holds its density's mode, `top` is the value there, so that value counts as 1.
    tails = (
        jnp.where(a < 0, -lower, lower)
        - jnp.where(b < 0, -upper, upper)
        + _ROOT_TWO_PI * holds_mode
    )
    width = jnp.diff(ends, axis=0) * (1 / sd)
    trapezoid = width * (densities[:-1] + densities[1:]) / 2 * (1 - width**2 * (a * b - 1) / 12)
    shares = jnp.where(width * (1 + jnp.abs(a)) < _NARROW, trapezoid, tails)
    return Weights(backend.staged(shares), top)


def as_column(hull: Hull) -> Hull:
    """Add a last axis of size 1 to one time's hull, so that `weights` can pair it with n means."""
    return Hull(*(table[..., None] for table in hull))


def point_in(hull: Hull, piece: Array, mean: Array, sd: Array, u: Array) -> Array:
    """Find the quantile u of a normal density times the hull, within each chosen piece (n,)."""
    ends = _ends(hull, sd)[0]
    lower = ends[piece]
    upper = ends[piece + 1]
    tilt = hull.slope[piece] * sd
    a = (lower - mean) / sd - tilt
    b = (upper - mean) / sd - tilt
    # The mode cuts the piece into a part to its left and one to its right. One may be empty.
    nearest = jnp.stack([jnp.maximum(-b, 0), jnp.maximum(a, 0)])
    width = (upper - lower) / sd
    lengths = jnp.where(nearest > 0, width, jnp.maximum(jnp.stack([-a, b]), 0))
    left, right = backend.staged(
        jnp.where(lengths > 0, -jnp.expm1(log_beyond(nearest, lengths)), 0)
    )
    rank = u * (left + right) - left
    is_right = rank >= 0
    start = jnp.where(is_right, nearest[1], nearest[0])
    distance = distance_at(*backend.staged((start, jnp.log1p(-jnp.abs(rank)))))
    origin = jnp.clip(mean + tilt * sd, lower, upper)
    return jnp.clip(origin + jnp.where(is_right, sd, -sd) * distance, lower, upper)
