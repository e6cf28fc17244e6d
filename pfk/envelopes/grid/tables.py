"""The envelope as a hidden Markov model: its states, their tables, and the weight of a move.

Each time has a whole number of tiles of *slots*: the lower half-line, the knots in order, and
the upper half-line. The slots of all times lie end to end, after one tile that stands for the
time before the first.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.envelopes.grid.laws import Law, positive
from pfk.envelopes.grid.magnitudes import LARGEST_LOG
from pfk.runtime.arrays import Table, Tree, rows, take

TILE = 64
MOST_SLOTS = 4096  # at one time
# One compiled call takes so many times and slots at most, whatever the length.
CHUNK_TIMES = 32
CHUNK_SLOTS = 4 * MOST_SLOTS
SIDES = np.array([-1.0, 1.0])


class Spread(NamedTuple):
    """Bounds on r = 1 / sd around a slot."""

    low: Table
    high: Table
    log_high: Table
    shear: Table | None  # the most that r changes across a cell


class Slots(NamedTuple):
    """Each is (N + CHUNK_SLOTS,) for N slots."""

    x: Table  # the knot, or an infinity
    node: Table  # the log of a bound on G, times the area of the hat
    rest: Table  # the log weight of all that follows
    mean_lo: Table  # the means of the moves from here, widened by what strays from the chord
    mean_hi: Table
    turn: Table  # the most that the mean changes across a cell, in units of the sd
    spread: Spread | None  # None if the sd depends on the time alone


class Times(NamedTuple):
    """Row t + 1 is for time t, and CHUNK_TIMES rows of padding follow."""

    first: Table  # its first slot
    size: Table  # its number of slots
    spread: Spread  # of the move out of it, unless each slot has its own
    # (..., 2) on each half-line, G <= exp(node + growth * the distance from the edge)
    growth: Table
    crossing: Table  # (..., 2, 2) the log weight from a half-line into one that grows; else NaN


class Grid(NamedTuple):
    """The whole envelope: what is known at each slot, and at each time."""

    slots: Slots
    times: Times

    def chunks(self, length: int) -> Iterator[tuple[int, int, "Grid"]]:
        """(t, count, part): row 0 of the part is time t - 1, and `count` times follow it."""
        first = np.asarray(self.times.first)
        t = 0
        ends = first + self.times.size
        while t < length:
            fitting = int(
                np.searchsorted(
                    ends[t + 1 : length + 1], first[t] + CHUNK_SLOTS - MOST_SLOTS, "right"
                )
            )
            times = rows(self.times, slice(t, t + CHUNK_TIMES + 1))
            slots = rows(self.slots, slice(first[t], first[t] + CHUNK_SLOTS))
            count = min(fitting, CHUNK_TIMES)
            yield t, count, Grid(slots, times._replace(first=times.first - first[t]))
            t += count


def width(start: Table, end: Table) -> Array:
    """Of a cell. A half-line has none."""
    return jnp.where(jnp.abs(end - start) < jnp.inf, end - start, 0)


class Tile(NamedTuple):
    """The slots of one tile, where an array would list any."""

    number: Array

    def slots(self) -> Array:
        """Their numbers within the time."""
        return self.number * TILE + jnp.arange(TILE)


def _read(values: Table, first: Array, index: Table | Tile) -> Table:
    """The values at some slots of the time whose first slot is `first`."""
    if isinstance(index, Tile):
        start = (first + index.number * TILE,)
        return lax.dynamic_slice(values, start, (TILE,), allow_negative_indices=False)
    return take(values, first + index)


class Sources(NamedTuple):
    """Slots that a move leaves, with the fields of `Slots`."""

    node: Array
    rest: Array
    mean_lo: Array
    mean_hi: Array
    turn: Array
    spread: Spread


class Targets(NamedTuple):
    """Slots that a move reaches."""

    x: Array
    width: Array  # of the wider cell
    ahead: Array  # the log weight of the knot and of all that follows; -inf for a half-line


def as_column(values: Tree) -> Tree:
    """With a last axis of 1, so that they pair with each entry of a row."""
    return jax.tree.map(lambda a: a[:, None] if a.ndim else a, values)


class Step:
    """The move from row `row` of a grid into the next."""

    def __init__(self, grid: Grid, row: Array) -> None:
        self.slots = grid.slots
        self.source, self.target = (
            jax.tree.map(partial(take, index=row + i), grid.times) for i in (0, 1)
        )
        self.halves = self.target.first + np.array([0, 1]) * (self.target.size - 1)
        self.edges = take(self.slots.x, self.halves - SIDES.astype(int))

    def sources(self, index: Table | Tile) -> Sources:
        """Slots by their number within the time."""
        *own, spread = jax.tree.map(lambda a: _read(a, self.source.first, index), self.slots[1:])
        return Sources(*own, spread or self.source.spread)  # type: ignore[call-arg]

    def targets(self, index: Array | Tile) -> Targets:
        """Slots of the later time, by their number within it."""
        first = self.target.first
        slots = self.slots
        left, x, right = (_read(slots.x, first + k, index) for k in (-1, 0, 1))
        ahead = _read(slots.node, first, index) + _read(slots.rest, first, index)
        knot = jnp.isfinite(x)
        wider = jnp.maximum(width(left, x), width(x, right))
        return Targets(jnp.where(knot, x, 0), wider, jnp.where(knot, ahead, -jnp.inf))

    def halves_ahead(self) -> Table:
        """(2,) the log weight of each half-line and of all that follows it."""
        return take(self.slots.node, self.halves) + take(self.slots.rest, self.halves)

    def to_halves(self, law: Law, index: Table, source: Sources) -> Array:
        """(2, n): the log of the largest weight of a move into each half-line."""
        low = source.spread.low
        growth = self.target.growth[:, None]
        # The means over both cells, at their nearest to each half-line.
        reach = jnp.where(source.turn > 0, source.turn / low, 0)
        side = SIDES[:, None]
        beyond = (
            side * (jnp.where(side > 0, source.mean_hi, source.mean_lo) - self.edges[:, None])
            + reach
        )
        pull = jnp.where(growth > 0, growth / low**2, 0)
        residual = -(beyond + pull) * low
        log_tail = jnp.where(residual > 0, jnp.minimum(law.tail(residual)[0], 0), 0)
        weight = jnp.where(growth > 0, growth * (beyond + pull / 2), 0)
        for half, slot in enumerate((0, self.source.size - 1)):
            known = self.source.crossing[half][:, None]
            weight = jnp.where((index == slot) & ~jnp.isnan(known), known, weight)
        return jnp.minimum(log_tail + weight, LARGEST_LOG)


def log_move(law: Law, source: Sources, target: Targets) -> Array:
    """The log weight of the move between two slots, less the law's constant and log r."""
    low, high, _, shear = source.spread
    below = source.mean_lo - target.x
    above = target.x - source.mean_hi
    into = target.width * high
    spare = jnp.where(into > law.widest, target.width, 0)
    distance = jnp.where(below > above, below, above)
    out = source.turn
    if shear is not None:
        out += shear * (distance + source.mean_hi - source.mean_lo + spare)
    residual = positive(distance - spare) * low
    return law.log_shape(residual) + law.gap(
        jnp.where(into > law.widest, law.widest, into), out, residual
    )
