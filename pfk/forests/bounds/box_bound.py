"""The bound on real states: grow the siblings' descendants as boxes of states.

A box is the set of states that a particle may be in, over all spines in one cell. It has as
many children as the supremum of G on it allows. Before a child moves, the box is cut to the
level set on which that child exists. The cut is what makes unbounded cells finite.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from pfk.analysis.intervals import refine, spans
from pfk.analysis.intervals.spans import Span, with_margin
from pfk.base.errors import InputError
from pfk.base.randomness import streams
from pfk.base.randomness.streams import Label
from pfk.base.runtime.arrays import Table, take
from pfk.base.runtime.padding import stretched
from pfk.forests.algorithm import Steps
from pfk.forests.bounds.level_sets import LevelSets, level_of
from pfk.forests.continuous import ContinuousDynamics
from pfk.forests.offspring import Law
from pfk.forests.pools import growth
from pfk.forests.pools.particles import Particles
from pfk.forests.pools.usage import Usage
from pfk.forests.scales import Schedule

_FEWEST_SLOTS = 256
MAX_CELLS = 1 << 14


def _is_empty(box: Span) -> Array:
    """Whether each box holds no state."""
    return (box.lo > box.hi).reshape(len(box.lo), -1).any(axis=1)


@dataclass(frozen=True)
class Boxes:
    """Particles that carry a box of states, as a `growth.Species`.

    An empty box has lo > hi, and no children.
    """

    points: ContinuousDynamics
    level_sets: LevelSets

    @property
    def length(self) -> int:
        """P, the number of times."""
        return self.points.length

    @property
    def schedule(self) -> Schedule:
        """When the boxes are packed together again, which is when points would be."""
        return self.points.schedule

    def peak(self, t: Array) -> Array:
        """The largest mean number of children at time t."""
        return jnp.exp(with_margin(self.level_sets.log_peak[t]) + self.points.log_scale[t])

    def _log_supremum(self, t: Array, box: Span) -> Array:
        """An upper bound on log G_t over each box."""
        potential = self.points.model.log_potential
        summit = self.level_sets.summit
        if summit is None:
            anchor = self.level_sets.centre[t]
            return jax.vmap(lambda box: refine.supremum(potential, (t,), box, anchor))(box)
        # A potential with one summit is highest at the end of the box that is nearer to it.
        below = box.hi < summit.lo[t]
        above = box.lo > summit.hi[t]
        nearest = jax.vmap(lambda x: potential(t, x))(jnp.where(below, box.hi, box.lo))
        return jnp.where(below | above, nearest, jnp.inf)

    def mean(self, t: Array, box: Span) -> Array:
        """For each box, a mean number of children that no point in it exceeds."""
        mean = jnp.exp(with_margin(self._log_supremum(t, box)) + self.points.log_scale[t])
        return jnp.where(_is_empty(box), 0.0, jnp.fmin(mean, self.peak(t)))

    def cut(self, t: Array, box: Span, threshold: Array) -> Span:
        """The part of each box in which the mean can reach the threshold."""
        levels = self.level_sets.levels.map(lambda table: table[t])
        return spans.meet(box, take(levels, level_of(self.peak(t), threshold)))

    def advance(self, t: Array, label: Label, parent: Span, threshold: Array) -> Span:
        """Cut each parent's box to where the child exists, and move it with the child's noise."""
        model = self.points.model
        box = self.cut(t - 1, parent, threshold)
        noise = streams.noise(label, model.transition_noise)
        moved = jax.vmap(lambda e, b: refine.image(model.transition, (e, t), b))(noise, box)
        empty = _is_empty(box).reshape(-1, *(1,) * len(model.shape))
        return spans.choose(empty, Span(1.0, -1.0), moved)


@register_dataclass
@dataclass(frozen=True)
class CellBound:
    """Bounds side(z) by the sum over times of the most leaves from the siblings in any cell.

    The cells of each time form a grid over the states, whose outer cells are unbounded.
    """

    level_sets: LevelSets
    origin: Table  # (P, d) the lower corner of the grid
    spacing: Table  # (P, d) the width of a cell
    counts: Table  # (d,) cells along each axis
    # The cells that one call holds, over all its steps. It takes few values, so few are compiled.
    slots: int = field(metadata={"static": True})
    widening: int = field(default=1, metadata={"static": True})

    def widened(self, factor: int) -> "CellBound":
        """The same bound, which takes `factor` times the usual number of steps at once."""
        slots = max(self.slots, _FEWEST_SLOTS * factor)
        return replace(self, slots=slots, widening=factor)

    @property
    def width(self) -> int:
        """The most steps that one call can bound."""
        return 64 * self.widening

    def padded(self) -> "CellBound":
        """A copy with idle times at the end, so that nearby lengths share compiled code."""
        tables = stretched((self.level_sets, self.origin, self.spacing))
        return CellBound(*tables, self.counts, self.slots)

    def num_cells(self) -> Any:
        """The number of cells in the grid of one time."""
        return self.counts.prod()

    def random_cells(self, count: int, t: int, generator: np.random.Generator) -> Span:
        """Draw `count` cells of time t in NumPy, as boxes (count, d) of flattened states."""
        index = generator.integers(self.counts, size=(count, len(self.counts)))
        lo = self.origin[t] + self.spacing[t] * index
        hi = np.where(index == self.counts - 1, np.inf, lo + self.spacing[t])
        return Span(np.where(index == 0, -np.inf, lo), hi)

    def _cells(self, t: Array, index: Array) -> Span:
        """The cells at these positions (n, d) in the grid of time t, as boxes."""
        lo = self.origin[t] + self.spacing[t] * index
        hi = self.origin[t] + self.spacing[t] * (index + 1)
        cells = Span(
            jnp.where(index == 0, -jnp.inf, lo), jnp.where(index == self.counts - 1, jnp.inf, hi)
        )
        return cells.map(lambda ends: ends.reshape(-1, *self.level_sets.centre.shape[1:]))

    def __call__(
        self, dynamics: ContinuousDynamics, law: Law, steps: Steps, capacity: int
    ) -> tuple[Array, Usage]:
        """Compute the bound of each of K steps, and report the work that this took.

        The active steps must come first, and all their cells must fit in `slots`.
        """
        boxes = Boxes(dynamics, self.level_sets)
        entries = jnp.arange(self.slots)
        num_steps = len(steps.active)
        step = lax.div(entries, self.num_cells())
        strides = lax.div(jnp.cumprod(self.counts), self.counts)
        index = lax.rem(lax.div(entries[:, None], strides[None]), self.counts[None])
        used = (step < num_steps) & jnp.asarray(steps.active).at[step].get(mode="clip")
        step = jnp.minimum(step, num_steps - 1)

        def spines(t: Array) -> tuple[Particles, Array]:
            # Every cell gets the siblings of the peak. The cut empties those that cannot exist.
            line = steps.spine(t)
            siblings = law.siblings(t, boxes.peak(t), streams.at(line, t))
            tags = (t * self.slots + entries).astype(jnp.int32)
            cells = Particles(self._cells(t, index), take(line, step), tags)
            return cells, jnp.where(used, take(siblings, step), 0)

        grown = growth.grow(
            boxes, law, capacity=capacity, num_tags=boxes.length * self.slots, spines=spines
        )
        leaves = grown.leaves.reshape(boxes.length, self.slots).T
        most = jnp.zeros((num_steps, boxes.length), leaves.dtype).at[step].max(leaves)
        return most.sum(axis=1), grown.usage


def make_cells(
    level_sets: LevelSets,
    scale: np.ndarray,
    birth_level: np.ndarray,
    *,
    per_axis: int = 1,
    width: float | None = None,
) -> CellBound:
    """Lay a grid of cells over the level set in which a spine can have siblings at each time.

    The cells have the given `width`, or else there are `per_axis` of them along each axis.
    """
    length = len(scale)
    centre = np.reshape(level_sets.centre, (length, -1))
    scale = scale.reshape(length, -1)
    lo, hi = (end[np.arange(length), birth_level].reshape(length, -1) for end in level_sets.levels)
    lo, hi = (np.clip(end, centre - 8 * scale, centre + 8 * scale) for end in (lo, hi))
    extent = np.maximum(hi - lo, 0)
    if width is None:
        counts = np.full(lo.shape[1], float(per_axis))
        widths = extent / per_axis
    else:
        counts = np.maximum(np.ceil(extent.max(axis=0) / width), 1)
        widths = np.full_like(lo, width)
    if counts.prod() > MAX_CELLS:
        raise InputError(
            f"cell_width={width} would need {counts.prod():.3g} cells at one time, and the most "
            f"is {MAX_CELLS}. Use wider cells, or leave cell_width to the pilot."
        )
    slots = _FEWEST_SLOTS
    while slots < counts.prod():
        slots *= 8
    return CellBound(level_sets, lo, widths, counts.astype(np.int64), slots)
