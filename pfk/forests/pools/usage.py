"""The work that growing a pool took, and whether its counts can be trusted.

At the end of a segment each slot has one integer, its *outcome*. If that is positive, it is the
number of children. Otherwise it is minus the number of generations for which the slot sat empty. A
value far below those encodes a *fault*: a NaN, or a potential above its proved bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.forests.pools.history import Record, Segment

NEVER = -1
_FAULT = -(1 << 62)


class Usage(NamedTuple):
    """The work that one growth of a pool took, and the times at which anything went wrong."""

    overflow_time: Array  # NEVER, or when the particles outgrew the capacity
    history_full: Array  # 0 or 1
    nan_time: Array  # NEVER, or when a state or a potential was NaN
    breach_time: Array  # NEVER, or when a potential exceeded its bound
    live: Array  # particle steps
    slots: Array  # particle steps with gaps and padding

    def then(self, other: "Usage") -> "Usage":
        """Combine the reports of two growths. Work adds up, and a trouble in either is kept."""
        troubles = map(jnp.maximum, self[:-2], other[:-2])
        return Usage._make([*troubles, self.live + other.live, self.slots + other.slots])


UNUSED = Usage._make(np.array([NEVER, 0, NEVER, NEVER, 0, 0], np.int64))


def fault(t: Array, is_nan: Array) -> Array:
    """Encode a fault at time t as an outcome, so that the earliest fault is the least value.

    The fault is a NaN where `is_nan`, and otherwise a potential above its bound.
    """
    return _FAULT + 2 * t + ~is_nan


def tallied(tally: Array, outcomes: Array) -> Array:
    """Add the outcomes below 0 to a running tally. Once there is a fault, keep the earliest."""
    least = jnp.minimum(tally, outcomes)
    return jnp.where(least < _FAULT // 2, least, tally + jnp.minimum(outcomes, 0))


def _least_and_sums(*columns: Array) -> tuple[Array, ...]:
    """The least of the first column and the sum of each other. One pass compiles sooner."""

    def combine(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return lax.min(a[0], b[0]), *map(lax.add, a[1:], b[1:])

    starts = np.array([-_FAULT, *(0 for _ in columns[1:])])
    return lax.reduce(columns, tuple(starts), combine, (0,))


def summarise(record: Record, tally: Array, capacity: int) -> Usage:
    """Work out the `Usage` of a growth from its table of segments and its tally of outcomes."""
    segments = Segment(*record.segments.T)
    tile = record.tile
    length = len(record.stops)
    sizes = jnp.where(segments.born > capacity, 0, segments.born)
    times = jnp.where(jnp.arange(length + 1) < length, segments.last + 1 - segments.first, 0)
    overflow, live, tiles = _least_and_sums(
        jnp.where(segments.born > capacity, jnp.maximum(segments.first - 1, 0), length),
        sizes * times,
        lax.div(sizes + tile - 1, tile) * times,
    )
    least, gaps = _least_and_sums(tally, jnp.where(tally < _FAULT // 2, 0, tally))
    # An overflow spoils the links, so that what follows it can seem to be at fault.
    worst = jnp.where(overflow < length, 0, least)
    time = jnp.where(worst < _FAULT // 2, (worst - _FAULT) >> 1, NEVER)
    room = jnp.inf if record.history is None else len(record.history.parent)
    return Usage(
        overflow_time=jnp.where(overflow < length, overflow, NEVER),
        history_full=jnp.int64(segments.offset[-1] + segments.size[-1] + tile > room),
        nan_time=jnp.where(worst & 1, NEVER, time),
        breach_time=jnp.where(worst & 1, time, NEVER),
        live=live + gaps,
        slots=tiles * tile,
    )
