"""The sites of a simple random walk from 0, in up to three dimensions.

A walk in D dimensions is stored by how many of its steps went up along each of D diagonal
axes. After t steps those counts, the `ups`, lie in {0..t}^D, so no state is wasted on parity. In
two dimensions a step along both diagonals at once is one step of the walk on the square lattice. In
three, six of the eight such steps are those of the cubic lattice.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pfk.base.runtime.generic import namespace

# What a step up along each diagonal adds to the position. Every step also lowers x[0] by 1.
_AXES = {1: [[2]], 2: [[1, 1], [1, -1]], 3: [[0, 1, 1], [1, -1, 0], [1, 0, -1]]}


def lattice_moves(dimension: int) -> np.ndarray:
    """The 2D possible steps as changes to the up counts, (2D, D), from all 0 to all 1."""
    moves = itertools.product((0, 1), repeat=dimension)
    return np.array([move for move in moves if move not in ((1, 0, 0), (0, 1, 1))])


def coordinates(ups: Sequence[Any], t: Any) -> list[Any]:
    """Convert D arrays of up counts at the times t to D arrays of coordinates. All broadcast."""
    columns = zip(*_AXES[len(ups)], strict=True)
    sums = [sum(k * up for k, up in zip(column, ups, strict=True) if k) for column in columns]
    return [sums[0] - t, *sums[1:]]


def positions(ups: Any, t: Any) -> Any:
    """Lattice positions (..., D) from the counts (..., D) at times t (...)."""
    xp = namespace(ups, t)
    return xp.stack(xp.broadcast_arrays(*coordinates(list(xp.moveaxis(ups, -1, 0)), t)), axis=-1)


def counts(x: Sequence[Any], t: Any) -> list[Any]:
    """Convert the coordinates of sites of the walk's parity at the times t to up counts."""
    doubled = np.rint(2 * np.linalg.inv(_AXES[len(x)])).astype(int)
    shifted = [x[0] + t, *x[1:]]
    return [
        sum(k * own for k, own in zip(c, shifted, strict=True) if k) // 2
        for c in doubled.T.tolist()
    ]


def is_reached(x: Sequence[Any], t: Any) -> Any:
    """Whether a walk can be at these D coordinates at the times t."""
    slack = t - sum(abs(own) for own in x)
    return (slack >= 0) & (slack % 2 == 0)


def sites_at(t: Any, length: int, dimension: int) -> list[Any]:
    """The D coordinates of every site whose up counts are below `length`, at the times t.

    Each broadcasts to (*t.shape, P, ...).
    """
    ups = namespace(t).indices((1,) * t.ndim + (length,) * dimension, sparse=True)[t.ndim :]
    return coordinates(ups, t.reshape(*t.shape, *[1] * dimension))


def by_position(values: Any) -> Any:
    """Reindex values (P, P, ...) from up counts to positions, with 0 where no walk can be."""
    xp = namespace(values)
    length = len(values)
    t, *columns = xp.indices((length, *[2 * length - 1] * (values.ndim - 1)), sparse=True)
    x = [column - (length - 1) for column in columns]
    ups = (xp.clip(up, 0, length - 1) for up in counts(x, t))
    return xp.where(is_reached(x, t), values[t, *ups], 0)
