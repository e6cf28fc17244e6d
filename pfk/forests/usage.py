"""What growing a pool took, and whether its counts can be trusted.

A slot's *outcome* at the end of a run is its count of children, if that is positive. Otherwise it
is minus the generations for which the slot sat empty, or far below that, a fault.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.forests.history import Record, Run

NEVER = -1
_FAULT = -(1 << 62)


class Usage(NamedTuple):
    """The report of one growth."""

    overflow_time: Array  # NEVER, or when the particles outgrew the capacity
    history_full: Array  # 0 or 1
    nan_time: Array  # NEVER, or when a state or a potential was NaN
    breach_time: Array  # NEVER, or when a potential exceeded its bound
    live: Array  # particle steps
    slots: Array  # particle steps with gaps and padding

    def then(self, other: "Usage") -> "Usage":
        """What both took."""
        troubles = map(jnp.maximum, self[:-2], other[:-2])
        return Usage._make([*troubles, self.live + other.live, self.slots + other.slots])


UNUSED = Usage._make(np.array([NEVER, 0, NEVER, NEVER, 0, 0], np.int64))


def fault(t: Array, is_nan: Array) -> Array:
    """The outcome of a particle that is NaN, or else breaks a bound. The earliest is the least."""
    return _FAULT + 2 * t + ~is_nan


def tallied(tally: Array, outcomes: Array) -> Array:
    """The sum of the outcomes below 0, or the least fault."""
    least = jnp.minimum(tally, outcomes)
    return jnp.where(least < _FAULT // 2, least, tally + jnp.minimum(outcomes, 0))


def _least_and_sums(*columns: Array) -> tuple[Array, ...]:
    """The least of the first column, and the sum of each other. In one pass, it compiles sooner."""

    def combine(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return lax.min(a[0], b[0]), *map(lax.add, a[1:], b[1:])

    starts = np.array([-_FAULT, *(0 for _ in columns[1:])])
    return lax.reduce(columns, tuple(starts), combine, (0,))


def summarise(record: Record, tally: Array, capacity: int) -> Usage:
    """The usage, from the table of runs and the tally of outcomes."""
    runs = Run(*record.runs.T)
    tile = record.tile
    length = len(record.stops)
    sizes = jnp.where(runs.born > capacity, 0, runs.born)
    times = jnp.where(jnp.arange(length + 1) < length, runs.last + 1 - runs.first, 0)
    overflow, live, tiles = _least_and_sums(
        jnp.where(runs.born > capacity, jnp.maximum(runs.first - 1, 0), length),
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
        history_full=jnp.int64(runs.offset[-1] + runs.size[-1] + tile > room),
        nan_time=jnp.where(worst & 1, NEVER, time),
        breach_time=jnp.where(worst & 1, time, NEVER),
        live=live + gaps,
        slots=tiles * tile,
    )
