"""Knots, and how to place them. They decide the cost, and never the law."""

from typing import NamedTuple

import numpy as np

from pfk.envelopes.grid.tables import CHUNK_SLOTS, CHUNK_TIMES, TILE, Grid, Slots, Spread, Times

EVEN = np.concatenate([[-np.inf], np.linspace(-1, 1, TILE - 2), [np.inf]])  # one tile of slots
_NUDGE = 1e-7  # so that rounding does not put a knot that stays into the cell before it


class Knots(NamedTuple):
    """The positions of the slots, with the times laid end to end."""

    x: np.ndarray  # (N,) the slots of all times, each time's between -inf and inf
    size: np.ndarray  # (P,)

    @property
    def first(self) -> np.ndarray:
        """(P,) the first slot of each time."""
        return self.size.cumsum() - self.size

    @property
    def halves(self) -> np.ndarray:
        """(P, 2) the slots of the half-lines."""
        return self.first[:, None] + np.outer(self.size - 1, [0, 1])

    @property
    def edges(self) -> np.ndarray:
        """(P, 2) the lowest and the highest knot of each time."""
        return self.x[self.halves + np.array([1, -1])]

    def widths(self) -> np.ndarray:
        """Of the cell to the right of each slot; 0 unless it is finite."""
        return np.nan_to_num(np.diff(self.x, append=np.inf), nan=0, posinf=0, neginf=0, copy=False)

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each time's slots."""
        return np.add.reduceat(values, self.first)

    def each(self, values: np.ndarray) -> np.ndarray:
        """A value for each time, as one for each slot."""
        return np.repeat(values, self.size, axis=0)

    def running(self, values: np.ndarray) -> np.ndarray:
        """The sum over the earlier slots of the same time."""
        sums = values.cumsum() - values
        return sums - self.each(sums[self.first])


def whole_tiles(cells: np.ndarray) -> np.ndarray:
    """The slots of a time with at least so many cells."""
    return (np.ceil((cells + 3) / TILE) * TILE).astype(np.int64)


def spread_out(old: Knots, weights: np.ndarray, size: np.ndarray) -> Knots:
    """`size` (P,) slots, with cells that share each old cell's weight equally.

    They span the old cells of positive weight. Where the weights are whole numbers that sum to
    the number of new cells, the old knots stay.
    """
    scale = (size - 3) / old.total(weights)
    # On this axis each new slot has its own number, and a cell of no weight has no length.
    new = Knots(np.empty(size.sum()), size)
    weights = weights * old.each(scale)
    used = np.flatnonzero(weights > 0)
    starts = (old.running(weights) + old.each(new.first + 1))[used]
    numbers = np.arange(len(new.x), dtype=float)
    numbers[new.halves[:, 1] - 1] -= 0.5  # the last knot is the far end of the last cell
    cell = np.maximum(np.searchsorted(starts, numbers + _NUDGE, "right") - 1, 0)
    along = np.clip((numbers - starts[cell]) / weights[used[cell]], 0, 1)
    new.x[:] = old.x[used[cell]] + along * old.widths()[used[cell]]
    new.x[new.halves[:, 1] - 1] = old.x[used[np.searchsorted(used, old.halves[:, 1]) - 1] + 1]
    new.x[new.halves] = -np.inf, np.inf
    return new


def widened(
    old: Knots, weights: np.ndarray, extra: np.ndarray, extra_weights: np.ndarray
) -> tuple[Knots, np.ndarray]:
    """With one more cell at each edge, of the widths and weights (P, 2)."""
    places = (old.halves + np.array([1, 0])).ravel()
    x = np.insert(old.x, places, (old.edges + extra * np.array([-1, 1])).ravel())
    new = Knots(x, old.size + 2)
    weights = np.insert(weights, places, 0)
    weights[new.halves + np.array([1, -2])] = extra_weights
    return new, weights


def empty_grid(knots: Knots, first: np.ndarray, varying: bool) -> Grid:
    """With the time before the first filled in, from the first state's location and scale."""
    size = TILE + len(knots.x) + CHUNK_SLOTS
    length = len(knots.size) + 1 + CHUNK_TIMES

    def column(start: float) -> np.ndarray:
        values = np.zeros(size)
        values[:TILE] = start
        return values

    location = first[0]
    r = 1 / first[1]
    spread = Spread(column(r), column(r), column(np.log(r)), column(0)) if varying else None
    slots = Slots(
        column(0),
        column(-np.log(TILE)),
        column(0),
        column(location),
        column(location),
        column(0),
        spread,
    )
    slots.x[TILE:][: len(knots.x)] = knots.x
    sizes = np.concatenate([[TILE], knots.size, np.zeros(CHUNK_TIMES, int)])
    steady = Spread(np.full(length, r), np.full(length, r), np.full(length, np.log(r)), None)
    crossing = np.full((length, 2, 2), np.nan)
    return Grid(
        slots,
        Times(sizes.cumsum() - sizes, sizes, steady, np.zeros((length, 2)), crossing),
    )


def plain_grid(
    knots: Knots,
    first: np.ndarray,
    varying: bool,
    log_weights: np.ndarray,
    means: tuple[np.ndarray, np.ndarray],
    inverse_sd: np.ndarray,
) -> Grid:
    """A grid that holds values in place of bounds. Each array is (P, K), for K slots at each time.

    `means` are the lowest and the highest mean of the move from each slot.
    """
    grid = empty_grid(knots, first, varying)
    own = slice(TILE, TILE + len(knots.x))
    grid.slots.node[own] = log_weights.ravel()
    grid.slots.mean_lo[own] = means[0].ravel()
    grid.slots.mean_hi[own] = means[1].ravel()
    spread = grid.slots.spread or grid.times.spread
    part = own if varying else slice(1, len(knots.size) + 1)
    r = inverse_sd.ravel() if varying else inverse_sd[:, 1]
    spread.low[part] = r
    spread.log_high[part] = np.log(r)
    spread.high[:] = 0  # so that no gap above a chord is added
    return grid
