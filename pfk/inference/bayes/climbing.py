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
# From a point (k,) and its log density to whether it lies on a mode that is known.
Arrived = Callable[[np.ndarray, float], bool]
_DIFFERENCE = 1e-3  # the step of a gradient, as a share of the climb's estimate of the deviation
_SETTLED = 0.003  # a climb ends when it expects to gain less than this
_MOST_FAILURES = 6  # steps in a row that lead no higher, each shorter than the last
_SHARPEST = 1e4  # a larger second difference comes from a cliff, and is no curvature


class End(NamedTuple):
    """Where a climb ended."""

    point: np.ndarray  # (k,)
    height: float  # the log density there
    is_level: bool  # false if the climb was stopped while the density still rose


class _Climb:
    """One climb, in coordinates in which the posterior is guessed to be standard.

    It names the points at which it needs the density, and is told the answers.
    """

    def __init__(self, start: np.ndarray) -> None:
        self.point = start
        self.height = -np.inf
        self.slope = np.zeros(len(start))
        self.covariance = np.eye(len(start))  # the estimate of the inverse curvature
        self.move = np.zeros(len(start))  # the next to try
        self.sides = np.ones(len(start))  # on which each difference is taken
        self.failures = 0
        self.is_level = False
        self.is_over = False

    def _differences(self) -> np.ndarray:
        """The step of the gradient along each axis."""
        conditional = np.diag(np.linalg.pinv(self.covariance, 0, hermitian=True)) ** -0.5
        least = 100 * np.spacing(np.abs(self.point))
        return self.sides * np.fmax(_DIFFERENCE * conditional, least)

    def wanted(self) -> np.ndarray:
        """(k + 1, k): the next point to try, and its neighbours."""
        return self.point + self.move + np.vstack([0 * self.move, np.diag(self._differences())])

    def take(self, heights: np.ndarray) -> None:
        """Move to the point that was tried if it is higher, and choose the next."""
        gain = heights[0] - self.height
        if not gain > 0:
            self._shorten(gain)
            return
        slope = (heights[1:] - heights[0]) / self._differences()
        is_edge = ~np.isfinite(slope)
        self.sides[is_edge] *= -1
        slope[is_edge] = 0
        self._learn(self.slope - slope)
        self.point = self.point + self.move
        self.height = heights[0]
        self.slope = slope
        self.failures = 0
        move = self.covariance @ slope
        has_slowed = bool(slope @ move < 2 * _SETTLED and gain < 10 * _SETTLED)
        self.is_level = has_slowed and not is_edge.any()
        self.is_over = self.is_level or not slope.any()
        reach = 1 + 3 * np.linalg.norm(self.move)
        self.move = move * np.fmin(1, reach / np.linalg.norm(move))

    def _shorten(self, gain: float) -> None:
        """After a move that led lower, aim at the top of the parabola along it."""
        promise = self.slope @ self.move
        self.failures += 1
        is_negligible = bool(self.slope @ self.covariance @ self.slope < 2 * _SETTLED)
        self.is_over = is_negligible or self.failures > _MOST_FAILURES
        self.is_level = self.is_over and (is_negligible or gain > -_SETTLED)
        self.move = self.move * np.clip(np.nan_to_num(promise / (promise - gain) / 2), 0.1, 0.5)

    def _learn(self, fall: np.ndarray) -> None:
        """The BFGS update, for the last move, over which the gradient fell so much."""
        bend = self.move @ fall
        promise = self.move @ self.slope
        if not promise > 0:
            return
        # Powell's damping: where the density curves down little or not at all, take longer moves.
        if bend < promise / 4:
            share = 0.75 * promise / (promise - bend)
            fall = share * fall + (1 - share) * self.slope
            bend = promise / 4
        turn = np.eye(len(fall)) - np.outer(self.move, fall) / bend
        new = turn @ self.covariance @ turn.T + np.outer(self.move, self.move) / bend
        if np.isfinite(new).all() and np.linalg.eigvalsh(new)[0] > 0:
            self.covariance = new


def climbed(density: Density, starts: np.ndarray, root: np.ndarray, arrived: Arrived) -> list[End]:
    """Climb from each start until the density is level, or until a known mode is reached.

    `root` (k, k) is a square root of a first guess at the posterior's covariance.
    """
    size = len(root)
    climbs = [_Climb(start) for start in np.linalg.solve(root, starts.T).T]
    active = climbs
    with np.errstate(all="ignore"):
        for _ in range(60 + 8 * size):
            heights = density(np.vstack([climb.wanted() for climb in active]) @ root.T)
            for climb, own in zip(active, heights.reshape(len(active), -1), strict=True):
                climb.take(own)
            active = [c for c in active if not (c.is_over or arrived(root @ c.point, c.height))]
            if not active:
                break
    return [End(root @ climb.point, climb.height, climb.is_level) for climb in climbs]


def local_scales(density: Density, point: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """(k,): about how far a point can move along each axis before its log density changes by 1.

    The steps are tried from 1e-10 of `widths` upward, so that no narrow peak is stepped over.
    """
    size = len(point)
    shares = np.logspace(-10, 0, 11)
    shifts = (shares[:, None, None] * np.diag(widths)).reshape(-1, size)
    values = density(point + np.vstack([np.zeros(size), shifts, -shifts]))
    with np.errstate(invalid="ignore"):
        changes = np.abs(values[1:] - values[0]).reshape(2, len(shares), size)
    # A side on which the density ends says nothing of its scale.
    is_small = ~(np.where(np.isfinite(changes), changes, 0).max(axis=0) > 1)
    return widths * shares[np.maximum(is_small.cumprod(axis=0).sum(axis=0) - 1, 0)]


def laplace_root(density: Density, mode: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The Cholesky root of Laplace's covariance, kept from being much wider than `widths`."""
    size = len(mode)

    def second_differences(shifts: np.ndarray) -> np.ndarray:
        values = density(mode + np.vstack([np.zeros(size), shifts, -shifts]))
        with np.errstate(invalid="ignore"):
            return 2 * values[0] - values[1:].reshape(2, -1).sum(axis=0)

    steps = local_scales(density, mode, widths / 2)
    for _ in range(4):  # until each step is about half a deviation
        bends = np.clip(np.nan_to_num(second_differences(np.diag(steps))), 1e-3, _SHARPEST)
        before, steps = steps, np.minimum(steps * np.sqrt(0.25 / bends), widths / 2)
        if np.abs(np.log(steps / before)).max() < 1:
            break
    pairs = np.array([*itertools.combinations_with_replacement(range(size), 2)])
    shifts = np.eye(size)[pairs].sum(axis=1) * steps / 2
    both = np.zeros((size, size))
    bends = np.nan_to_num(second_differences(shifts), posinf=1)
    both[*pairs.T] = both[*pairs.T[::-1]] = np.clip(bends, -_SHARPEST, _SHARPEST)
    curvature = 2 * both - (np.diag(both) + np.diag(both)[:, None]) / 2
    # In units of the steps every entry is of a moderate size, however wide the priors are.
    values, vectors = np.linalg.eigh(curvature)
    flattest = 1e-9 * max(np.abs(values).max(), 1)
    curvature = (vectors * np.maximum(np.abs(values), flattest)) @ vectors.T
    covariance = np.linalg.inv(curvature + np.diag((steps / widths) ** 2 / 2))
    return steps[:, None] * np.linalg.cholesky((covariance + covariance.T) / 2)
