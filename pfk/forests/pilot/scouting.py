"""Estimate, from points alone, all that decides the cost of the Poisson bound.

Nothing here is proved, and no draw's law rests on it. A particle filter gives the mean of each
potential. Then, at each time, points are scattered wherever candidates could lie, and are followed
for a few steps by the same filter. Their weight says how many leaves the candidates would have.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.intervals.spans import Span
from pfk.analysis.moves import SplitMove
from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.base.errors import Unsuited
from pfk.base.randomness import streams
from pfk.base.randomness.streams import Label
from pfk.base.runtime import backend
from pfk.base.runtime.chunks import in_chunks
from pfk.forests.continuous import log_potential_at, start
from pfk.forests.pilot.filtering import FilterSummary, check_weights, usable

_POINTS = 2048  # in one compiled call, and scattered at one time
FILTER_SIZES = (8 * _POINTS, 64 * _POINTS)  # the larger is for when all the weights are 0
_FOLLOWED = 8  # times, after which a point has mostly forgotten where it began
_EVENLY = 0.25  # the share of points that are scattered evenly along a finite side of the box
_FAR = 1e12  # deviations, at which a potential that confines the state has fallen away
_UNBOUNDED = 50.0  # a log potential that is this far above its mean out there grows without limit


class Scouted(NamedTuple):
    """Estimates for each time. The potentials are in units of their mean under the filter."""

    filtered: FilterSummary
    log_peak: np.ndarray  # (P,) the highest potential that was seen
    log_mass: np.ndarray  # (P,) the potential's integral; infinite if it confines too little
    log_leaves: np.ndarray  # (P,) the integral of a particle's mean number of leaves
    unconfined: np.ndarray  # (P, d) whether the potential stays high far out along a coordinate
    typical: np.ndarray  # (P, d) one particle that the filter kept
    reach: Span  # (d,) the least and the greatest value of any particle that the filter kept


@backend.host_jit()
def _start(model: ModelPrograms, seed: Label, ranks: Array) -> Array:
    """Draw a first state for each rank."""
    return start(model, streams.child(seed, ranks, 0))


@backend.host_jit()
def _step(
    model: ModelPrograms, move: SplitMove, t: Array, is_moved: Array, bits: Array, x: Array
) -> tuple[Array, Array]:
    """Move flattened states into time t if `is_moved`, and give them with their log potentials."""
    states = x.reshape(-1, *model.shape)
    label = Label(bits[:, 0], bits[:, 1])
    states = jax.lax.cond(is_moved, lambda: move.advance(t, label, states), lambda: states)
    return states.reshape(x.shape), log_potential_at(model, t, jnp.asarray(states))


def _log_mean(logs: np.ndarray) -> float:
    """The log of the mean of some values, given their logs."""
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).mean()) if np.isfinite(top) else top)


class _Scout:
    """Moves and weighs the points of one model, as NumPy arrays (n, d)."""

    def __init__(self, model: ModelPrograms, move: SplitMove, box: Span, seed: Label) -> None:
        self.length = model.length
        self.model, self.move = jax.device_put((model.padded(), move.padded()))
        self.whole = np.array(move.whole)
        self.box = box
        self.seed = seed
        self.generator = np.random.default_rng(seed.count_bits.tolist())

    def weighed(self, t: int, x: np.ndarray, is_moved: bool) -> tuple[np.ndarray, np.ndarray]:
        """Points at time t, which are first moved there if `is_moved`, and their log potentials."""
        bits = self.generator.integers(2**64, size=(len(x), 2), dtype=np.uint64)
        step = functools.partial(_step, self.model, self.move, np.int64(t), np.bool_(is_moved))
        return in_chunks(step, (bits, x), _POINTS)

    def resampled(self, x: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
        """Choose as many points again in proportion to their weights, by systematic resampling."""
        edges = np.exp(log_weights - log_weights.max()).cumsum()
        ends = np.ceil(edges / edges[-1] * len(x) - self.generator.random()).astype(int)
        return x.repeat(np.diff(ends, prepend=0), axis=0)

    def check_whole(self, x: np.ndarray) -> None:
        """Raise `Unsuited` if a coordinate that gets no normal noise is seen not to be whole."""
        is_broken = self.whole & (np.nan_to_num(x) % 1 != 0).any(axis=0)
        if is_broken.any():
            raise Unsuited(
                f"The Poisson bound needs a move with a density, but {named(is_broken)} is neither "
                "a whole number nor given a last normal noise of its own. Add a small normal noise "
                "to it, if the model allows that."
            )

    def filter(self, size: int) -> Iterator[tuple[float, np.ndarray, np.ndarray, float]]:
        """Yield each time's log mean potential, particles before and after resampling, and pairs.

        It ends after a time whose mean is 0 or undefined.
        """
        first = functools.partial(_start, self.model, self.seed)
        x = in_chunks(first, (np.arange(size),), _POINTS).reshape(size, -1)
        for t in range(self.length):
            x, log_weights = self.weighed(t, x, t > 0)
            self.check_whole(x[:_POINTS])
            log_mean = _log_mean(log_weights)
            if not np.isfinite(log_mean):
                yield log_mean, x, x, 0.0
                return
            kept = self.resampled(x, log_weights)
            yield log_mean, x, kept, np.exp(_log_mean(2 * (log_weights - log_mean)))
            x = kept

    def scattered(self, t: int, centre: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, ...]:
        """Points of the box at time t, and the logs of the volumes that they stand for.

        Each coordinate has a Cauchy law about the centre, mixed with an even one if it can be.
        """
        lower = self.box.lo[t] - self.whole / 2
        upper = self.box.hi[t] + self.whole / 2
        scale = 2 * np.maximum(scale, self.whole / 4)
        least, most = (np.arctan((end - centre) / scale) for end in (lower, upper))
        share = _EVENLY * np.isfinite(upper - lower)
        u, choice = self.generator.random((2, _POINTS, len(centre)))
        cauchy = centre + scale * np.tan(least + (most - least) * u)
        x = np.where(choice < share, lower + (upper - lower) * u, cauchy)
        density = 1 / (scale * (most - least) * (1 + ((x - centre) / scale) ** 2))
        density = (1 - share) * density + share / (upper - lower)
        return np.where(self.whole, np.rint(x), x), -np.log(density).sum(axis=1)

    def far_out(self, t: int, typical: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The higher log potential (d,) of the two far from a state along each coordinate."""
        steps = np.diag(np.where(self.whole, np.ceil(_FAR * scale), _FAR * scale))
        values = self.weighed(t, typical + np.concatenate([steps, -steps]), False)[1]
        is_open = np.isinf(np.append(self.box.hi[t], self.box.lo[t]))
        return np.where(is_open & ~np.isnan(values), values, -np.inf).reshape(2, -1).max(axis=0)

    def followed(
        self, t: int, x: np.ndarray, log_weights: np.ndarray, log_mean: np.ndarray
    ) -> float:
        """The log of the total weight that weighted points of time t have a few times later."""
        total = _log_mean(log_weights)
        for later in range(t + 1, min(t + 1 + _FOLLOWED, self.length)):
            if not np.isfinite(total):
                break
            x, values = self.weighed(later, self.resampled(x, log_weights), True)
            log_weights = _or_zero(values) - log_mean[later]
            total += _log_mean(log_weights)
        return total


def _or_zero(log_potentials: np.ndarray) -> np.ndarray:
    """Count an undefined potential as 0. Scattered points go further than any candidate would."""
    return np.where(np.isnan(log_potentials), -np.inf, log_potentials)


def named(marked: np.ndarray) -> str:
    """The first few marked entries of the state, in words."""
    numbers = np.flatnonzero(marked).tolist()
    if len(marked) == 1:
        return "the state"
    return ", ".join(f"x[{i}]" for i in numbers[:6]) + ", ..." * (len(numbers) > 6)


def _filtered(points: _Scout) -> tuple[FilterSummary, np.ndarray, Span]:
    """Filter the model. Also return one particle (P, d) of each time, and the range of them all."""
    for size in FILTER_SIZES:
        rows = [
            (log_mean, *_moments(before, after), pairs, after[0], after.min(0), after.max(0))
            for log_mean, before, after, pairs in points.filter(size)
        ]
        if rows[-1][0] != -np.inf:
            break
    *summary, typical, least, most = map(np.array, zip(*rows, strict=True))
    check_weights(summary[0], size)
    return usable(FilterSummary(*summary)), typical, Span(least.min(axis=0), most.max(axis=0))


def _moments(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the scale of resampled particles, which may be copies of very few."""
    every = len(after) // _POINTS
    spread = np.maximum(after[::every].std(axis=0), before[::every].std(axis=0) / 100)
    return after[::every].mean(axis=0), spread


@np.errstate(all="ignore")
def scout(model: ModelPrograms, move: SplitMove, box: Span, seed: Label) -> Scouted:
    """Estimate what candidates would cost in a box (P, d), whose whole coordinates have whole ends.

    It raises if the filter meets NaN or dies out, or if a coordinate is wrongly taken to be whole.
    """
    points = _Scout(model, move, box, seed)
    filtered, typical, reach = _filtered(points)
    log_mean, centre, scale, log_pairs = (*filtered[:3], np.log(filtered.pairs))
    rows = []
    for t in range(model.length):
        far = points.far_out(t, typical[t], scale[t]) - log_mean[t]
        unconfined = far + np.log(_FAR) > 0
        x, log_volumes = points.scattered(t, centre[t], scale[t])
        values = _or_zero(points.weighed(t, x, False)[1]) - log_mean[t]
        log_peak = np.inf if far.max() > _UNBOUNDED else max(values.max(), log_pairs[t])
        log_mass = log_leaves = np.inf
        if t > 0 and not unconfined.any():
            log_mass = _log_mean(values + log_volumes)
            log_leaves = points.followed(t, x, values + log_volumes, log_mean)
        rows.append((log_peak, log_mass, log_leaves, unconfined))
    peaks, masses, leaves, loose = map(np.array, zip(*rows, strict=True))
    return Scouted(filtered, peaks, masses, leaves, loose, typical, reach)
