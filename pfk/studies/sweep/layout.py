"""Where the general sweep keeps its rows: all in one flat array, the *store*.

A *row* holds every site of one time, for a batch of environments. It is a box for each, just large
enough for the cone, and an empty guard before the first. A move is then a fixed distance in the
store. Shapes and places are data, so all lengths share one compiled sweep.

If all the rows do not fit, time is cut into segments. The last row of each is kept as a checkpoint,
and the others share one space, so they are computed again on the way back.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pfk.runtime import backend, memory
from pfk.runtime.arrays import Table
from pfk.studies.disorder import RUN

SPAN = 64  # the most steps in one compiled call
MOST_ENVIRONMENTS = 4096  # in a batch
# The store begins with two runs that are copied from: an empty one, and one with the origin.
EMPTY_RUN = 0
ORIGIN_RUN = 1
_SPAN_CHUNKS = 1 << 13  # the most work in a call of several steps, so that Ctrl-C is heard
_SMALLEST_ROOM = 1 << 16
_ROOM_CHUNKS = 1 << 13  # in the usual store
_LARGEST_ROOM = 1 << 27  # unless the checkpoints need more
_STORES = 4  # that must fit within the memory limit


class Row(NamedTuple):
    """One row; or, with a first axis, several.

    The *digits* of a place in it are the environment, the outer counts, and the run in the line.
    """

    time: Table  # ()
    start: Table  # () in the store, of its guard
    shape: Table  # (D,) of each box. The last is in whole runs.
    strides: Table  # (D + 1,) between neighbouring environments, and along each axis
    guard: Table  # () the empty sites before the first box: whole runs, as long as any move
    chunks: Table  # ()
    reshapes: Table  # () whether the row before has another shape
    inverses: Table  # (D + 2,) 0, and then 1 / the sites for which a step of each digit stands
    digits: Table  # (D + 1,) how many values each takes. The first is of no account.


class Span(NamedTuple):
    """Some steps of one segment."""

    rows: Row  # (SPAN + 1, ...) from the row before the first step on; the last is repeated
    steps: Any


def _rows(length: int, dimension: int, count: int) -> Row:
    """Those of the times from -1 on, with no places yet. The first holds only the origin."""
    time = np.arange(-1, length)
    sides = np.maximum(time + 1, 1)[:, None]
    # A side grows in steps, since each change costs a copy.
    steps = np.maximum(2 ** np.log2(sides).astype(int) // 16, [4] * (dimension - 1) + [RUN])
    shape = sides + -sides % steps
    shape[0] = 1
    ones = np.ones_like(sides)
    strides = np.hstack([shape, ones])[:, ::-1].cumprod(axis=1)[:, ::-1]
    guard = strides[:, 1:-1].sum(axis=1) + RUN
    chunks = -(-(guard + count * strides[:, 0]) // backend.sweep_chunk())
    reshapes = np.diff(shape, axis=0, prepend=0).any(axis=1)
    inverses = 1 / np.hstack([np.inf * ones, strides[:, :-1], RUN * ones])
    digits = np.hstack([ones, shape[:, :-1], shape[:, -1:] / RUN])
    return Row(time, 0 * time, shape, strides, guard, chunks, reshapes, inverses, digits)


def _power_of_two(least: float) -> int:
    """The first that is at least so large."""
    return 2 ** max(math.ceil(math.log2(least)), 0)


def _usual_room(limit: float) -> int:
    """The sites in a store that needs no more. One size serves many lengths."""
    allowed = min(
        limit / memory.FLOAT / _STORES, _ROOM_CHUNKS * backend.sweep_chunk(), _LARGEST_ROOM
    )
    return max(_power_of_two(allowed + 1) // 2, _SMALLEST_ROOM)


def batch_size(length: int, dimension: int, limit: float) -> int:
    """How many environments to sweep together."""
    most = _usual_room(limit) // backend.sweep_chunk() * 7 // 8  # the rest is for the scratch row
    sites = int(_rows(length, dimension, 1).strides[:, 0].sum())
    count = min(_power_of_two(most * backend.sweep_chunk() / sites), MOST_ENVIRONMENTS)
    while count > 1 and _rows(length, dimension, count).chunks.sum() > most:
        count //= 2
    return count


class Layout:
    """The places of the rows of `count` environments.

    Attributes:
        rows: for the times from -1 on. The first is the scratch row, which is as large as any.
        ends: the last time of each segment.
        room: the sites in the store.
    """

    def __init__(self, length: int, dimension: int, count: int, limit: float) -> None:
        rows = _rows(length, dimension, count)
        times = np.arange(length)
        self.chunks = np.asarray(rows.chunks[1:])
        sizes = self.chunks * backend.sweep_chunk()
        scratch = 2 * RUN + rows.guard[-1]  # its own guard reads so far back
        first = scratch + sizes[-1]
        shared = sizes.sum()
        if first + shared > 2 * _usual_room(limit):
            shared = max(math.isqrt(int(shared) * int(sizes[-1])), _usual_room(limit) // 2)
        self.ends = _cuts(sizes, 0, length - 1, shared)
        is_kept = np.isin(times, self.ends[:-1])
        before = sizes.cumsum() - sizes
        firsts = np.append(0, self.ends[:-1] + 1)
        starts = first + before - before[firsts][np.searchsorted(self.ends, times)]
        starts[is_kept] = (starts + sizes).max() + sizes[is_kept].cumsum() - sizes[is_kept]
        self.room = max(_power_of_two((starts + sizes).max()), _usual_room(limit))
        self.rows = rows._replace(start=np.append(scratch, starts))
        self._whole = [list(self._spans(segment)) for segment in range(len(self.ends))]

    def row(self, t: int) -> Row:
        """That of one time."""
        return Row(*(part[t + 1] for part in self.rows))

    def _spans(self, segment: int) -> Iterator[Span]:
        """The steps of a segment."""
        first = self.ends[segment - 1] + 1 if segment else 0
        for end in _cuts(self.chunks, first, self.ends[segment], _SPAN_CHUNKS, SPAN):
            own = np.minimum(first + np.arange(SPAN + 1), end + 1)
            yield Span(Row(*(part[own] for part in self.rows)), np.int64(end + 1 - first))
            first = end + 1

    def spans(self, segment: int, last: int) -> list[Span]:
        """The steps of a segment, as far as they go before the time `last` is passed."""
        return [
            Span(rows, np.clip(last - rows.time[0], 0, steps))
            for rows, steps in self._whole[segment]
        ]


@functools.lru_cache(maxsize=8)
def _kept_layout(chunk: int, *arguments: Any) -> Layout:
    """The size of a chunk tells the settings of one kind of device from another's."""
    return Layout(*arguments)


def layout_of(length: int, dimension: int, count: int, limit: float) -> Layout:
    """A `Layout`, which is made once for all the batches of a shard."""
    return _kept_layout(backend.sweep_chunk(), length, dimension, count, limit)


def _cuts(sizes: np.ndarray, first: int, last: int, most: float, longest: float = math.inf) -> Any:
    """The last times of pieces that cover `first` to `last`, each of one row or at most `most`."""
    totals = np.append(0, sizes[first : last + 1].cumsum())
    ends = [0]
    while ends[-1] <= last - first:
        fitting = np.searchsorted(totals, totals[ends[-1]] + most, "right") - 1
        ends.append(int(np.clip(fitting, ends[-1] + 1, ends[-1] + longest)))
    return first + np.array(ends[1:]) - 1
