"""The two ways in which a quadrature over a scalar state spaces its nodes.

Both cut a window into equal cells, in x or in asinh(x), and put a node in each. `offsets` says how
far across its cell a node lies; a column of offsets gives several sets of nodes at once.

A *wall* is a side of the model's box `within`. Where a window ends at one, the density jumps to 0,
and equal cells would err by a share of a cell. So there the cells shrink geometrically: then
their masses fall smoothly to 0 and the error stays as small as elsewhere.
"""

from typing import Any

import numpy as np

from pfk.base.runtime.generic import namespace

CROWD = 16  # the extra nodes beside a wall. They leave out exp(-CROWD) of a cell.
SIDES = np.array([[-1.0], [1.0]])  # the outward direction at the two ends (2, N) of some windows


def between(window: Any, walls: Any) -> Any:
    """Clip a window to the walls, if any. One that lies mostly beyond a wall is moved inside."""
    if walls is None:
        return window
    xp = namespace(window, walls)
    least = xp.minimum((window[1] - window[0]) / 2, walls[1] - walls[0])
    lower = xp.maximum(xp.minimum(window[0], walls[1] - least), walls[0])
    upper = xp.minimum(xp.maximum(window[1], walls[0] + least), walls[1])
    return xp.stack([lower, upper])


def at_walls(window: Any, walls: Any) -> Any:
    """Mark which of a window's two ends reach their walls; None if there are no walls."""
    if walls is None:
        return None
    return namespace(window, walls).stack([window[0] <= walls[0], window[1] >= walls[1]])


def even_nodes(
    lower: Any, upper: Any, size: int, offsets: Any = 0.5, is_wall: Any = None
) -> tuple[Any, Any]:
    """Place `size` nodes evenly from `lower` to `upper`, along the last axis; and give the step.

    They crowd towards each end that `is_wall` marks, and then each node has its own step.
    """
    cells = np.arange(size) + offsets
    if is_wall is None:
        step = (upper - lower) / size
        return lower + step * cells, step
    xp = namespace(is_wall)
    past_first = cells - CROWD
    past_last = cells - (size - CROWD)
    places = xp.where(is_wall[0], np.logaddexp(0, past_first), cells)
    places -= is_wall[1] * np.logaddexp(0, past_last)
    rates = xp.where(is_wall[0], (1 + np.tanh(past_first / 2)) / 2, 1)
    rates -= is_wall[1] * (1 + np.tanh(past_last / 2)) / 2
    step = (upper - lower) / (size - CROWD * is_wall.sum(axis=0))
    return lower + step * places, step * rates


def sinh_nodes(
    window: Any, core: Any, size: int, offsets: Any = 0.5, walls: Any = None
) -> tuple[Any, Any]:
    """Place `size` nodes in a window, nearly evenly in its core and ever further apart beyond.

    `window`, `core` and any `walls` each hold two ends along their first axis. Returns the nodes,
    and the logs of their spacings.
    """
    xp = namespace(window, core)
    centre = (core[0] + core[1]) / 2
    scale = (core[1] - core[0]) / 2
    first, last = xp.arcsinh((window - centre) / scale)
    u, step = even_nodes(first, last, size, offsets, at_walls(window, walls))
    return centre + scale * xp.sinh(u), xp.log(step * scale * xp.cosh(u))
