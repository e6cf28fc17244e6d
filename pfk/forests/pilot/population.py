"""Estimate how many boxes a bound on real states would hold, even if they are far too many.

A particle filter follows a sample of the boxes under the rounding law, whose thresholds are uniform
below the mean. It needs the potential's supremum on a box, the part of a box where it reaches a
threshold, and the box's move. `ProvedPotential` gives them as the bound itself would.
`SampledPotential` understates them from a few points, and so can tell that a model is out of reach
before anything is proved.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from pfk.analysis.intervals import refine
from pfk.analysis.intervals.spans import Span, with_margin
from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.base.randomness import streams
from pfk.base.randomness.streams import Label
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import rows
from pfk.base.runtime.chunks import in_chunks
from pfk.base.runtime.workers import stop_if_cancelled
from pfk.forests.bounds.level_sets import LevelSets, level_of
from pfk.forests.bounds.peaks import suprema
from pfk.forests.continuous import move

BOXES = 256  # the size of the filter's sample of boxes
_FEWEST_BIRTHS = 1e-9  # so that the sample never dies out
_POINTS = 32  # at which a potential is evaluated to judge one box
_ENDLESS = 1e3  # deviations, which stand for an infinite side of a sampled box
LARGEST_LOG = 600.0  # a cap on the log of a mean, so that the mean stays finite


@backend.host_jit()
def _image(model: ModelPrograms, t: Array, label: Label, boxes: Span) -> Span:
    """Boxes that hold the moves into time t of all the states in these."""
    states = boxes.map(lambda ends: ends.reshape(-1, *model.shape))
    noise = streams.noise(label, model.transition_noise)
    moved = jax.vmap(lambda e, box: refine.image(model.transition, (e, t), box))(noise, states)
    return moved.map(lambda ends: ends.reshape(boxes.lo.shape))


@backend.host_jit()
def _moved(model: ModelPrograms, t: Array, label: Label, states: Array) -> Array:
    """Move flattened states (K, n, d) into time t. The K states of one label share their noise."""
    shaped = states.reshape(*states.shape[:2], *model.shape)
    return jax.vmap(lambda x: move(model, t, label, x))(shaped).reshape(states.shape)


@backend.host_jit()
def _at_points(model: ModelPrograms, times: Array, states: Array) -> Array:
    """The log potentials of one chunk of flattened states."""
    return jax.vmap(model.log_potential)(times, states.reshape(-1, *model.shape))


def log_potentials(model: ModelPrograms, times: np.ndarray | int, states: np.ndarray) -> np.ndarray:
    """Evaluate log G_t at flattened states (..., d), and at times that broadcast with them."""
    shape = states.shape[:-1]
    flat = np.broadcast_to(times, shape).ravel(), states.reshape(-1, states.shape[-1])
    shared = model.padded()
    return in_chunks(lambda *own: _at_points(shared, *own), flat, BOXES * _POINTS).reshape(shape)


def unobserved(model: ModelPrograms, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Whether the potentials ignore each of the state's d entries, judged by shifting it once."""
    centre, scale = (a.reshape(model.length, -1) for a in (centre, scale))
    times = np.arange(model.length)
    usual = log_potentials(model, times, centre)
    shifts = (entry * scale for entry in np.eye(centre.shape[1]))
    return np.array([(log_potentials(model, times, centre + s) == usual).all() for s in shifts])


@dataclass(frozen=True)
class ProvedPotential:
    """The mean counts and the cuts of boxes, from the proved bounds on a potential.

    Boxes are (n, d), of flattened states.
    """

    model: ModelPrograms
    log_scale: np.ndarray  # (P,) log c_t
    level_sets: LevelSets

    def peak(self, t: int) -> np.ndarray:
        """The largest mean number of children of any state at time t."""
        log_peak = with_margin(np.asarray(self.level_sets.log_peak[t : t + 1])) + self.log_scale[t]
        return np.exp(np.minimum(log_peak, LARGEST_LOG))

    def mean(self, t: int, boxes: Span) -> np.ndarray:
        """The mean number of children of each box."""
        count = len(boxes.lo)
        centre = self.level_sets.centre[t]
        states = boxes.map(lambda ends: ends.reshape(count, *centre.shape))
        centres = np.broadcast_to(centre, states.lo.shape)
        top, _ = suprema(self.model.log_potential.padded(), np.full(count, t), states, centres)
        return np.fmin(np.exp(with_margin(top) + self.log_scale[t]), self.peak(t))

    def cut(self, t: int, boxes: Span, threshold: np.ndarray) -> Span:
        """The part of each box in which a child of this threshold exists."""
        level = level_of(self.peak(t), threshold)
        lo, hi = (ends[t, level].reshape(boxes.lo.shape) for ends in self.level_sets.levels)
        return Span(np.maximum(boxes.lo, lo), np.minimum(boxes.hi, hi))

    def image(self, t: int, label: Label, boxes: Span) -> Span:
        """Boxes that hold the moves into time t of all the states in these."""
        return jax.device_get(_image(self.model.padded(), np.int64(t), label, boxes))


@dataclass(frozen=True)
class SampledPotential:
    """The mean counts and the cuts of boxes, understated from a few points of each box.

    The points are those of the box that lie nearest to some likely states.
    """

    model: ModelPrograms
    log_scale: np.ndarray  # (P,)
    centre: np.ndarray  # (P, d)
    scale: np.ndarray  # (P, d)
    unobserved: np.ndarray  # (d,)

    def _points(self, t: int, boxes: Span) -> tuple[np.ndarray, np.ndarray]:
        """Some points (n, K, d) of each box, and their mean numbers of children (n, K)."""
        normals = np.random.default_rng(t).normal(size=(_POINTS, len(self.unobserved)))
        likely = self.centre[t] + self.scale[t] * normals * np.linspace(0, 2, _POINTS)[:, None]
        points = np.clip(likely, boxes.lo[:, None], boxes.hi[:, None])
        log_means = log_potentials(self.model, t, points) + self.log_scale[t]
        return points, np.nan_to_num(np.exp(np.minimum(log_means, LARGEST_LOG)))

    def peak(self, t: int) -> np.ndarray:
        """The largest mean number of children among the points tried at time t."""
        everything = np.full((1, len(self.unobserved)), np.inf)
        return self.mean(t, Span(-everything, everything))

    def mean(self, t: int, boxes: Span) -> np.ndarray:
        """The largest mean number of children among the points tried in each box."""
        return self._points(t, boxes)[1].max(axis=1)

    def cut(self, t: int, boxes: Span, threshold: np.ndarray) -> Span:
        """Shrink each box around its points whose mean reaches the threshold.

        The entries that no potential depends on keep their whole range.
        """
        points, means = self._points(t, boxes)
        kept = (means >= threshold[:, None])[..., None]
        lo = np.where(kept, points, np.inf).min(axis=1)
        hi = np.where(kept, points, -np.inf).max(axis=1)
        return Span(*np.where(self.unobserved, boxes, [lo, hi]))

    def image(self, t: int, label: Label, boxes: Span) -> Span:
        """Move one point of each box into time t, and add what each axis alone can change."""
        centre = self.centre[max(t - 1, 0)]
        reach = _ENDLESS * self.scale[max(t - 1, 0)]
        lo, hi = (np.clip(end, centre - reach, centre + reach) for end in boxes)
        anchor = np.clip(centre, lo, hi)
        axes = np.eye(len(centre), dtype=bool)[:, None]
        points = np.concatenate([anchor[None], *(np.where(axes, end, anchor) for end in (lo, hi))])
        moved = np.asarray(_moved(self.model.padded(), np.int64(t), label, points))
        changes = (moved[1:] - moved[0]).reshape(2, len(centre), *lo.shape)
        least = moved[0] + changes.min(axis=0, initial=0).sum(axis=0)
        most = moved[0] + changes.max(axis=0, initial=0).sum(axis=0)
        return Span(np.nan_to_num(least, nan=-np.inf), np.nan_to_num(most, nan=np.inf))


def log_population(
    potential: ProvedPotential | SampledPotential,
    births: np.ndarray,
    cells: Callable[[int, np.random.Generator], Span],
    seed: Label,
) -> np.ndarray:
    """Estimate the log of the mean number of boxes after each time, as an array (P,).

    Args:
        potential: gives the mean number of children of a box, and cuts it.
        births: (P,) the mean number of siblings at each time, over all cells.
        cells: gives `BOXES` cells of a time, at random.
        seed: all the randomness.
    """
    generator = np.random.default_rng(seed.count_bits.tolist())
    ranks = np.arange(BOXES)
    boxes = cells(0, generator)
    alive = np.zeros(BOXES, bool)
    found = np.full(len(births) + 1, -np.inf)  # the last entry stands for the time before 0
    with np.errstate(all="ignore"):
        for t, born in enumerate(births):
            stop_if_cancelled()
            mean = np.where(alive, potential.mean(t, boxes), 0)
            log_weights = np.append(
                found[t - 1] + np.log(mean / BOXES), np.log(born + _FEWEST_BIRTHS)
            )
            found[t] = np.logaddexp.reduce(log_weights)
            shares = np.exp(log_weights - found[t]).cumsum()
            parent = np.searchsorted(shares, (ranks + generator.random()) / BOXES * shares[-1])
            newborn = parent == BOXES
            parent[newborn] = 0
            u = generator.random(BOXES)
            threshold = np.where(newborn, 1 + u * (potential.peak(t) - 1), u * mean[parent])
            boxes = Span(*np.where(newborn[:, None], cells(t, generator), rows(boxes, parent)))
            boxes = potential.cut(t, boxes, threshold)
            alive = (boxes.lo <= boxes.hi).all(axis=1)
            later = min(t + 1, len(births) - 1)
            boxes = potential.image(later, streams.child(seed, ranks, t), boxes)
    return found[:-1]
