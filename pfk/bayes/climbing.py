"""Climb a log density from many starts at once, and measure its curvature at a mode.

The climb is by the BFGS method, with gradients from differences. SciPy's takes one start at a time,
and would leave most of each compiled batch of likelihoods empty.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# From points (n, k) to the posterior's log density there, roughly; -inf where it cannot be had.
Density = Callable[[np.ndarray], np.ndarray]
# From points (n, k) and their log densities to whether each has reached a mode that is known.
Arrived = Callable[[np.ndarray, np.ndarray], np.ndarray]
_DIFFERENCE = 1e-3  # the step of a gradient, as a share of the climb's estimate of the deviation
_SETTLED = 0.003  # a climb ends when it expects to gain less than this
_LINE_STEPS = 12


class Ends(NamedTuple):
    """Where n climbs ended."""

    points: np.ndarray  # (n, k)
    heights: np.ndarray  # (n,) the log density there
    covariances: np.ndarray  # (n, k, k) each climb's estimate of the inverse curvature
    is_level: np.ndarray  # (n,) false if the climb was stopped while the density still rose


def _gradients(density: Density, at: Ends) -> np.ndarray:
    """By forward differences, and by backward ones where the density ends just ahead."""
    count, size = at.points.shape
    conditional = np.diagonal(np.linalg.pinv(at.covariances, 0, hermitian=True), 0, 1, 2) ** -0.5
    steps = np.fmax(_DIFFERENCE * conditional, 100 * np.spacing(np.abs(at.points)))
    slopes = np.full((count, size), np.nan)
    for side in (1, -1):
        rows, axes = np.nonzero(~np.isfinite(slopes))
        if len(rows):
            own = side * steps[rows, axes]
            moved = at.points[rows] + own[:, None] * np.eye(size)[axes]
            slopes[rows, axes] = (density(moved) - at.heights[rows]) / own
    return np.nan_to_num(slopes, posinf=0, neginf=0)


def _line_search(
    density: Density, at: Ends, directions: np.ndarray, rises: np.ndarray, first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The multiple of each direction to move by, and the height there. It is 0 if none is higher.

    `rises` are the slopes along the directions, and `first` the multiples to try first.
    """
    best = np.zeros(len(rises))
    heights = at.heights.copy()
    trials = first.copy()
    active = np.arange(len(rises))
    for _ in range(_LINE_STEPS):
        found = density(at.points[active] + trials[active, None] * directions[active])
        is_higher = found > heights[active]
        best[active[is_higher]] = trials[active[is_higher]]
        heights[active[is_higher]] = found[is_higher]
        # The share of the gain that the slope promised. At the top of a parabola it is a half.
        share = (found - at.heights[active]) / (trials * rises)[active]
        goes_on = is_higher & (share > 0.6) & (trials[active] >= first[active])
        goes_back = best[active] == 0
        to_the_top = 0.5 / np.maximum(1 - share, 0.1)
        trials[active] *= np.where(goes_back, np.clip(to_the_top, 0.05, 0.5), 1 + to_the_top)
        active = active[goes_on | goes_back]
        if not len(active):
            break
    return best, heights


def _updated(covariances: np.ndarray, moves: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """The BFGS update, for moves over which the gradients fell so much.

    Where the density did not curve down, or rounding spoils the update, the old estimate stays.
    """
    bends = (moves * falls).sum(axis=1)[:, None, None]
    turn = np.eye(moves.shape[1]) - moves[:, :, None] * falls[:, None] / bends
    new = turn @ covariances @ turn.mT + moves[:, :, None] * moves[:, None] / bends
    is_good = (bends > 0) & np.isfinite(new).all(axis=(1, 2), keepdims=True)
    new = np.where(is_good, new, covariances)
    return np.where(np.linalg.eigvalsh(new)[:, :1, None] > 0, new, covariances)


def climbed(
    density: Density, starts: np.ndarray, heights: np.ndarray, root: np.ndarray, arrived: Arrived
) -> Ends:
    """Climb from each start until the density is level, or until a known mode is reached.

    `root` (k, k) is a square root of a first guess at the posterior's covariance.
    """
    count, size = starts.shape

    def to_points(whitened: np.ndarray) -> np.ndarray:
        return whitened @ root.T

    def whitened_density(whitened: np.ndarray) -> np.ndarray:
        return density(to_points(whitened))

    identity = np.tile(np.eye(size), (count, 1, 1))
    now = Ends(np.linalg.solve(root, starts.T).T, heights.copy(), identity, np.zeros(count, bool))
    slopes = np.zeros((count, size))
    moves = np.zeros((count, size))
    gains = np.full(count, np.inf)
    active = np.arange(count)

    def own() -> Ends:
        return Ends(*(table[active] for table in now))

    with np.errstate(all="ignore"):
        for _ in range(40 + 5 * size):
            active = active[~arrived(to_points(now.points[active]), now.heights[active])]
            if not len(active):
                break
            new = _gradients(whitened_density, own())
            now.covariances[active] = _updated(
                now.covariances[active], moves[active], slopes[active] - new
            )
            slopes[active] = new
            directions = (now.covariances[active] @ new[..., None])[..., 0]
            rises = (new * directions).sum(axis=1)
            now.is_level[active] = (rises < 2 * _SETTLED) & (gains[active] < 10 * _SETTLED)
            goes_on = ~now.is_level[active]
            active, directions, rises = active[goes_on], directions[goes_on], rises[goes_on]
            if not len(active):
                break
            reach = 1 + 4 * np.linalg.norm(moves[active], axis=1)
            first = np.fmin(1, reach / np.linalg.norm(directions, axis=1))
            multiples, higher = _line_search(whitened_density, own(), directions, rises, first)
            moves[active] = multiples[:, None] * directions
            gains[active] = higher - now.heights[active]
            now.points[active] += moves[active]
            now.heights[active] = higher
            now.is_level[active] = (multiples == 0) & (rises < 1)
            active = active[multiples > 0]
    return now._replace(points=to_points(now.points), covariances=root @ now.covariances @ root.T)


def laplace_root(density: Density, mode: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The Cholesky root of Laplace's covariance, kept from being much wider than `widths`."""
    size = len(mode)

    def second_differences(shifts: np.ndarray) -> np.ndarray:
        values = density(mode + np.vstack([np.zeros(size), shifts, -shifts]))
        return 2 * values[0] - values[1:].reshape(2, -1).sum(axis=0)

    steps = widths / 30
    for _ in range(10):  # until each step is about half a deviation
        bends = np.clip(np.nan_to_num(second_differences(np.diag(steps))), 1e-3, 1e4)
        before, steps = steps, np.minimum(steps * np.sqrt(0.25 / bends), widths / 2)
        if np.abs(np.log(steps / before)).max() < 1:
            break
    pairs = np.array([*itertools.combinations_with_replacement(range(size), 2)])
    shifts = np.eye(size)[pairs].sum(axis=1) * steps / 2
    both = np.zeros((size, size))
    both[*pairs.T] = both[*pairs.T[::-1]] = np.nan_to_num(second_differences(shifts), posinf=1)
    curvature = 2 * both - (np.diag(both) + np.diag(both)[:, None]) / 2
    # In units of the steps every entry is of a moderate size, however wide the priors are.
    values, vectors = np.linalg.eigh(curvature)
    curvature = (vectors * np.maximum(np.abs(values), 1e-9)) @ vectors.T
    covariance = np.linalg.inv(curvature + np.diag((steps / widths) ** 2 / 2))
    return steps[:, None] * np.linalg.cholesky((covariance + covariance.T) / 2)
