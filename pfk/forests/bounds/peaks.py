"""Searches that prove a bound on each potential, and enclose its level sets.

The searches only ever discard a box on which interval arithmetic has proved the potential
low, and they start from the whole space. A poor centre or too few rounds loosens the result
and cannot falsify it. Positions are searched as u, where x = centre + scale sinh(u), and the
ends of u's range stand for infinity. They run in NumPy, around one compiled pass over boxes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from pfk.analysis.intervals import refine
from pfk.analysis.intervals.spans import Span, with_margin
from pfk.analysis.intervals.tails import bound_tails
from pfk.analysis.tracing.program import Program
from pfk.analysis.tracing.signals import read_signals
from pfk.analysis.tracing.structure import uses_state_once
from pfk.analysis.tracing.unroll import NotUnrolled, unroll
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Table, rows
from pfk.base.runtime.chunks import in_chunks

# Boxes in one compiled pass. Those of a vector state take longer to bound, so they are fewer.
_BOXES = 2048
_VECTOR_BOXES = 256
_REACH = 32.0  # the value of u that stands for infinity
_SHAVING_ROUNDS = 40
_THINNEST = 1e-4  # in u: no thinner slab is tried
_OVERLAP = 1e-12  # in u, between neighbouring boxes
_MONOTONE = 1e-6  # the weight of an axis along which the potential cannot turn
_LEVELS_APART = 8  # one level set in so many is searched for from the whole space
_SPLITS = {1: 64, 2: 192}  # halvings in the search for a peak, by the size of the state
_SPLITS_BEYOND = 512  # for any larger state

_LADDER = np.outer([-1, 1], 2 ** np.arange(0.5, 20)).ravel()  # where tails start, in deviations
_LOOSE = 6.0  # a log peak this far above the log mean may be the fault of the proof

# For a scalar state: edges (P, L), and bounds on the potential beyond each.
Tails = tuple[Table, Table] | None


@backend.host_jit()
def _over_boxes(
    potential: Program, times: Array, boxes: Span, centres: Array
) -> tuple[Array, Span]:
    """Bound the log potential and its slopes on one chunk of boxes, for `suprema`."""

    def one(t: Array, box: Span, centre: Array) -> tuple[Array, Span]:
        plain = centre.ndim == 0 and uses_state_once(potential)
        slopes = box if plain else refine.gradient(potential, (t,), box)
        return refine.supremum(potential, (t,), box, centre, slopes), slopes

    return jax.vmap(one)(times, boxes, centres)


def suprema(
    potential: Program, times: np.ndarray, boxes: Span, centres: np.ndarray
) -> tuple[np.ndarray, Span]:
    """Upper bounds on a padded log potential over n boxes, and the ranges of its slopes there.

    The slopes are meaningless if the state is a scalar that the potential uses only once.
    """
    size = (_BOXES if centres.ndim == 1 else _VECTOR_BOXES) * backend.widening()
    return in_chunks(partial(_over_boxes, potential), (times, boxes, centres), size)


class Search:
    """Runs n searches over boxes at once, each on the potential of one time.

    Boxes are given in the coordinate u of this module, by corners of the shape (n, d).
    """

    def __init__(
        self, potential: Program, centre: np.ndarray, scale: np.ndarray, tails: Tails, each: int = 1
    ) -> None:
        """Set up `each` consecutive searches for each of the P times."""
        self.potential = jax.device_put(potential.padded())
        self.times = np.arange(len(centre)).repeat(each)
        self.shape = centre.shape[1:]
        self.size = centre[0].size
        self.centre, self.scale = (a.reshape(len(a), -1)[self.times] for a in (centre, scale))
        self.tails = rows(tails, self.times) if tails and (tails[1] < np.inf).any() else None

    def position(self, u: np.ndarray, which: Any = slice(None)) -> np.ndarray:
        """The states that these values of u stand for, in the rows `which`."""
        with np.errstate(all="ignore"):
            x = self.centre[which] + self.scale[which] * np.sinh(u)
            return np.where(np.abs(u) < _REACH, x, u * np.inf)

    def bounds(self, lo: np.ndarray, hi: np.ndarray, which: Any) -> tuple[np.ndarray, Span]:
        """Bound the log potential and its slopes on one box of u for each of the rows `which`.

        The slopes are meaningless if the state is a scalar that the potential uses only once.
        """
        # The overlap keeps two evaluations of one boundary from leaving a gap between boxes.
        box = Span(self.position(lo - _OVERLAP, which), self.position(hi + _OVERLAP, which))
        count = len(lo)
        times = self.times[which]
        centre = self.centre[which]
        states = jax.tree.map(lambda a: a.reshape(count, *self.shape), (box, centre))
        top, slopes = suprema(self.potential, times, *states)
        if self.tails is not None:
            edges, tops = rows(self.tails, which)
            beyond = np.where(edges > centre, box.lo >= edges, box.hi <= edges)
            top = np.minimum(top, np.where(beyond, tops, np.inf).min(axis=1))
        return with_margin(top), slopes.map(lambda a: a.reshape(count, -1))

    def peak(self) -> np.ndarray:
        """Bound each time's log potential, by halving the box with the highest bound repeatedly.

        Each time needs two rows, one for each half. A box is cut across its widest axis, among
        those along which the potential may turn.
        """
        rounds = _SPLITS.get(self.size, _SPLITS_BEYOND)
        row = np.arange(len(self.times) // 2)
        hi = np.full((len(row), rounds + 1, self.size), _REACH)
        lo = -hi
        weights = np.ones_like(hi)
        tops = np.full(hi.shape[:2], -np.inf)
        tops[:, 0] = np.inf
        for i in range(rounds):
            best = tops.argmax(axis=1)
            own = lo[row, best], hi[row, best]
            axis = ((own[1] - own[0]) * weights[row, best]).argmax(axis=1)
            # Halving on a compressed scale reaches the centre's neighbourhood in a few rounds.
            middle = np.sinh((np.arcsinh(own[0]) + np.arcsinh(own[1])) / 2)[row, axis]
            los, his = (np.stack([corner, corner], axis=1) for corner in own)
            los[row, 1, axis] = his[row, 0, axis] = middle
            flat = los.reshape(-1, self.size), his.reshape(-1, self.size)
            top, slope = self.bounds(*flat, slice(None))
            places = row[:, None], np.stack([best, np.full(len(row), i + 1)], axis=1)
            tops[places] = np.minimum(top.reshape(-1, 2), tops[row, best, None])
            weights[places] = np.where((slope.lo < 0) & (slope.hi > 0), 1, _MONOTONE).reshape(
                los.shape
            )
            lo[places] = los
            hi[places] = his
        return tops.max(axis=1)

    def level_sets(self, levels: np.ndarray) -> Span:
        """Boxes outside which the log potential is at most each of the `levels` (P, L).

        The levels fall along each row. Most searches start from the box of a lower level.
        """

        def low(top: np.ndarray, slope: Span, which: np.ndarray, upper: bool) -> np.ndarray:
            return top <= levels.ravel()[which]

        column = np.arange(levels.size) % levels.shape[1]
        row = np.arange(levels.size)
        first = (column % _LEVELS_APART == 0) | (column >= levels.shape[1] - 2)
        faces = self.shave(low, _REACH, (_REACH - 2) * first)
        higher, lower = (
            row[first][np.searchsorted(row[first], row, side) - (side == "right")]
            for side in ("right", "left")
        )
        gap = (faces[:, lower] - faces[:, higher]) / np.maximum(lower - higher, 1)
        thinnest = np.clip(gap / 50, _THINNEST, 100 * _THINNEST)
        return self.box(self.shave(low, faces[:, lower], gap * (lower - row - 0.5), thinnest))

    def summit(self) -> Span:
        """For a scalar state, the interval outside which the potential only falls away."""

        def sloping(top: np.ndarray, slope: Span, which: np.ndarray, upper: bool) -> np.ndarray:
            return (slope.hi <= 0 if upper else slope.lo >= 0)[:, 0]

        return self.box(self.shave(sloping, _REACH, _REACH - 2))

    def shave(
        self,
        removable: Callable[[np.ndarray, Span, np.ndarray, bool], np.ndarray],
        faces: np.ndarray | float,
        steps: np.ndarray | float,
        thinnest: np.ndarray | float = _THINNEST,
    ) -> np.ndarray:
        """Shrink n boxes by taking a slab off each face in turn, wherever it is `removable`.

        `faces` (2 d, n) holds minus the lower corners, and then the upper corners. `steps` are the
        first thicknesses to try.
        """
        size = self.size
        streak = np.zeros((2 * self.size, len(self.times)), bool)
        faces, steps, thinnest = (np.full(streak.shape, a) for a in (faces, steps, thinnest))
        for i in list(range(2 * size)) * _SHAVING_ROUNDS:
            opposite = (i + size) % (2 * size)
            which = np.flatnonzero(steps[i] > thinnest[i])
            if not len(which):
                continue
            slab = faces[:, which]
            own = (i, which)
            inner = np.maximum(slab[i] - steps[own], -slab[opposite])
            slab[opposite] = -inner
            low = removable(*self.bounds(-slab[:size].T, slab[size:].T, which), which, i >= size)
            steps[own] *= np.where(low, np.where(streak[own], 1.5, 1.0), 0.4)
            faces[own] = np.where(low, inner, faces[own])
            streak[own] = low
        return faces

    def box(self, faces: np.ndarray) -> Span:
        """Convert the faces that `shave` returns to boxes of states."""
        corners = Span(self.position(-faces[: self.size].T), self.position(faces[self.size :].T))
        return corners.map(lambda a: a.reshape(-1, *self.shape))


def compile_search(potential: Program, shape: tuple[int, ...]) -> None:
    """Compile the pass over boxes, which can be done before the search's centres are known."""
    search = Search(potential, np.zeros((1, *shape)), np.ones((1, *shape)), None)
    search.bounds(-search.scale, search.scale, slice(None))


def _find_peaks(
    potential: Program, centre: np.ndarray, scale: np.ndarray, tails: Tails
) -> np.ndarray:
    """(P,) upper bounds on the log potentials, by branch and bound."""
    return Search(potential, centre, scale, tails, 2).peak()


def _tails(
    unrolled: Program | None, centre: np.ndarray, scale: np.ndarray, wanted: np.ndarray
) -> Tails:
    """Bound a scalar log potential beyond each of a range of edges, at the wanted times.

    If `unrolled` is None, all the bounds are infinite.
    """
    reach = scale[:, None] * _LADDER
    edges = centre[:, None] + reach
    tops = np.full(reach.shape, np.inf)
    if unrolled is not None:
        times = np.repeat(np.flatnonzero(wanted), len(_LADDER))
        top, growth = bound_tails(
            lambda at, i: at(unrolled, times[i]), edges[wanted].ravel(), reach[wanted].ravel()
        )
        tops[wanted] = np.where(growth > 0, np.inf, top).reshape(-1, len(_LADDER))
    return edges, tops


def _by_signals(
    unrolled: Program, centre: np.ndarray, scale: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Bound a log potential that is a sum of terms, each of one linear form of a vector state.

    The bound is the sum of the terms' peaks. It is infinite for a potential of any other kind.
    """
    signals = read_signals(unrolled, *centre.shape)
    if signals is None:
        return np.full(len(centre), np.inf)
    total = np.where(signals.slope.any(axis=1), np.inf, signals.constant)
    for function, direction in zip(
        signals.functions, signals.directions.swapaxes(0, 1), strict=True
    ):
        middle = (direction * centre).sum(axis=1)
        spread = np.linalg.norm(direction * scale, axis=1)
        spread[spread == 0] = 1
        total += _find_peaks(function, middle, spread, _tails(function, middle, spread, wanted))
    return np.asarray(with_margin(np.where(np.isnan(total), np.inf, total)))


def prove_peaks(
    potential: Program, centre: np.ndarray, scale: np.ndarray, log_mean: np.ndarray
) -> tuple[np.ndarray, Tails]:
    """Upper bounds (P,) on log G_t over all states, and the bounds on its tails that were used."""
    tails = _tails(None, centre, scale, log_mean) if centre.ndim == 1 else None
    log_peak = np.asarray(_find_peaks(potential, centre, scale, tails))
    try:
        loose = log_peak > log_mean + _LOOSE
        if loose.any():
            unrolled = unroll(potential, centre.shape[1:], len(centre))
            if centre.ndim > 1:
                return np.minimum(log_peak, _by_signals(unrolled, centre, scale, loose)), None
            tails = _tails(unrolled, centre, scale, loose)
            log_peak = np.minimum(log_peak, _find_peaks(potential, centre, scale, tails))
    except NotUnrolled:
        pass
    return log_peak, tails
