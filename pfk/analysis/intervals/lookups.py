"""Bound reads from a table at an index that depends on the state.

A read may give any entry that its index may reach, so its range covers all those entries. Its slope
is bounded only where the index is certain.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.analysis.intervals import rules, spans
from pfk.analysis.intervals.rules import MAYBE_NAN, Enclosure, lift
from pfk.analysis.intervals.spans import EVERYTHING, ZERO, Span
from pfk.analysis.tracing.program import Op, Value
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import take

_FILL = lax.GatherScatterMode.FILL_OR_DROP
_ROUNDING = 32 * np.finfo(float).eps  # an interpolation's error, as a share of the largest entry
_LEAST_STEP = 1e-30  # jnp.interp takes nodes that are closer than about this for a jump


def _hull(values: Span, first: Array, last: Array) -> Span:
    """The smallest range that holds the ranges `values` (n,) from index `first` to `last`."""
    return Span(
        _combined(jnp.fmin, values.lo, first, last), _combined(jnp.fmax, values.hi, first, last)
    )


def _combined(
    extreme: Callable[[Array, Array], Array], values: Array, first: Array, last: Array
) -> Array:
    """The minimum or maximum of `values` (n,) from index `first` to `last`, inclusive.

    It combines two stretches that cover those indices, and whose length is a power of 2.
    """
    levels = [values]  # at level k, the extreme of the 2^k values from each on
    while 2 ** len(levels) <= len(values):
        span = 2 ** (len(levels) - 1)
        levels.append(backend.staged(extreme(levels[-1], jnp.roll(levels[-1], -span))))
    level = jnp.maximum(63 - lax.clz(last - first + 1), 0)
    table = jnp.stack(levels)
    return extreme(take(table, (level, first)), take(table, (level, last + 1 - (1 << level))))


def _entry(table: Enclosure, index: Sequence[Span], varies: Sequence[bool]) -> Enclosure:
    """Bound one entry read from a table, given the range of its index along each axis.

    If several axes vary, all that lies between the two corners in reading order counts.
    """
    shape = jnp.shape(table.range.lo)
    sizes = [size if varying else 1 for size, varying in zip(shape, varies, strict=True)]
    corner = [
        np.int64(0) if varying else span.lo for span, varying in zip(index, varies, strict=True)
    ]
    first, last = (
        jnp.ravel_multi_index([span[side] for span in index], sizes, mode="clip") for side in (0, 1)
    )

    def part(values: Value) -> Array:
        return lax.dynamic_slice(jnp.broadcast_to(values, shape), corner, sizes).ravel()

    value = _hull(table.range.map(part), first, last)
    slope = table.slope.map(lambda end: part(end)[first]) if table.slope else ZERO
    doubt = None
    if table.doubt is not None:
        doubt = _combined(jnp.maximum, part(table.doubt), first, last)
        doubt = jnp.where(first == last, doubt, jnp.minimum(doubt, MAYBE_NAN))
    return Enclosure(value, spans.choose(first == last, slope, EVERYTHING), doubt=doubt)


def _places(op: Op, shape: tuple[int, ...], indices: Sequence[Array]) -> list[Array]:
    """For each axis of the table, the index along it of each entry that a `gather` gives."""
    clamping = dict(op.params) | {"mode": lax.GatherScatterMode.CLIP, "fill_value": None}
    op = op._replace(params=tuple(clamping.items()))
    axes = range(len(shape))
    return [op.apply(lax.broadcasted_iota(int, shape, axis), *indices)[0] for axis in axes]


def _sliced_places(op: Op, shape: tuple[int, ...], starts: Sequence[Array]) -> list[Array]:
    """For each axis of the table, the index along it of each entry of a `dynamic_slice`."""
    sizes = dict(op.params)["slice_sizes"]
    return [
        jnp.clip(start.astype(int), 0, whole - size) + lax.broadcasted_iota(int, sizes, axis)
        for axis, (start, whole, size) in enumerate(zip(starts, shape, sizes, strict=True))
    ]


def _with_filler(op: Op, shape: tuple[int, ...], index: Enclosure, found: Enclosure) -> Enclosure:
    """Widen a `gather`'s bounds to hold its fill value, where the index may be out of range."""
    params = dict(op.params)
    if params["mode"] != _FILL:
        return found
    probe = op._replace(params=tuple((params | {"fill_value": 1}).items()))
    at_ends = [probe.apply(jnp.zeros(shape, np.int8), end)[0] > 0 for end in index.range]
    possibly = at_ends[0] | at_ends[1]
    certainly = possibly & (index.range.lo == index.range.hi).all()
    outside = rules.stepwise(Span(certainly, possibly), index)
    filler = lift(jnp.full(possibly.shape, params["fill_value"], op.dtype))
    return rules.select(outside, found, filler)


class Lookups:
    """Bounds the table reads of one evaluation, tracking which parts of an index vary."""

    def __init__(self) -> None:
        # Keyed by a value's id. The value is kept alive, so that Python does not reuse the id.
        self.columns: dict[int, tuple[Value, list[bool]]] = {}

    def note(self, op: Op, values: Sequence[Value], result: Enclosure) -> None:
        """If `op` joins the columns of an index, record which of them depend on the state."""
        last_axis = jnp.ndim(result.range.lo) - 1
        if op.name == "concatenate" and dict(op.params)["dimension"] == last_axis:
            varies = [isinstance(value, Enclosure) for value in values]
            widths = [jnp.shape(lift(value).range.lo)[-1] for value in values]
            self.columns[id(result)] = result, np.repeat(varies, widths).tolist()

    def _varying_axes(self, op: Op, table: Enclosure, indices: Sequence[Enclosure]) -> list[bool]:
        """For each axis of the table, whether the index along it may depend on the state."""
        if op.name == "dynamic_slice":
            return [not index.constant for index in indices]
        axes = dict(op.params)["dimension_numbers"].start_index_map
        columns = self.columns.get(id(indices[0]), (None, [True] * len(axes)))[1]
        varying = {axis for axis, varies in zip(axes, columns, strict=True) if varies}
        return [axis in varying for axis in range(jnp.ndim(table.range.lo))]

    def read(self, op: Op, table: Enclosure, indices: Sequence[Enclosure]) -> Enclosure:
        """Bound a `dynamic_slice` or a `gather` whose indices depend on the state.

        The positions read never fall as the indices rise, so the indices' two ends bracket them.
        """
        shape = jnp.shape(table.range.lo)
        places: Callable[..., list[Array]] = _places if op.name == "gather" else _sliced_places
        lowest, highest = (places(op, shape, [a.range[side] for a in indices]) for side in (0, 1))
        varies = self._varying_axes(op, table, indices)
        index = [Span(lo, hi) for lo, hi in zip(lowest, highest, strict=True)]
        entries = jax.vmap(lambda own: _entry(table, own, varies)[:4])(
            jax.tree.map(jnp.ravel, index)
        )
        found = Enclosure(*jax.tree.map(lambda a: a.reshape(lowest[0].shape), entries))
        if op.name == "gather":
            found = _with_filler(op, shape, indices[0], found)
        return found if any(a.slope for a in (table, *indices)) else found._replace(slope=None)


def interpolate(x: Enclosure, nodes: Array, values: Array) -> Enclosure:
    """Bound `jnp.interp`, whose extremes on a range lie at its ends or at nodes between them."""
    nodes = nodes.astype(float)
    steps = jnp.diff(nodes)
    margin = _ROUNDING * jnp.abs(values).max()
    sound = (steps > _LEAST_STEP).all() & jnp.isfinite(margin + steps.sum())
    # The function is constant before the first node and after the last.
    rises = jnp.pad(jnp.diff(values) / steps, 1)
    slopes = Span(*(rises + sign * _ROUNDING * jnp.abs(rises) for sign in (-1, 1)))

    # A range starts and ends in these stretches. Stretch i ends at node i.
    first = jnp.searchsorted(nodes, x.range.lo, "left").astype(int)
    last = jnp.searchsorted(nodes, x.range.hi, "right").astype(int)
    ends = x.range.map(lambda end: jnp.interp(jnp.clip(end, nodes[0], nodes[-1]), nodes, values))
    value = spans.hull(spans.point(ends.lo), spans.point(ends.hi))
    at_nodes = _hull(spans.point(values), first, last - 1)
    value = spans.choose(first < last, spans.hull(value, at_nodes), value)
    value = Span(value.lo - margin, value.hi + margin)
    slope = _hull(slopes, first, last)
    found = Enclosure(value, rules.scale_slope(x.slope, slope), doubt=x.doubt)
    if x.doubt is not None:  # at NaN it may give NaN or an entry, and an infinity gives an entry
        found = found._replace(doubt=(x.doubt >= MAYBE_NAN) * MAYBE_NAN)
        sound &= x.doubt < MAYBE_NAN
    return rules.unknown_where(found, ~sound)
