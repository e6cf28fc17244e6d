"""The stored states of a pool's particles, and the paths that lead back from its leaves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.base.runtime import backend
from pfk.base.runtime.arrays import take
from pfk.base.runtime.lanes import lanes_max
from pfk.forests.pools.layout import write
from pfk.forests.pools.particles import Workspace


class History(NamedTuple):
    """The state of every particle at every time, and its parent, in flat arrays.

    The segments come one after another, and then the leaves. Within a segment the order is by tile,
    then time, then slot.
    """

    state: Array  # (H, ...)
    parent: Array  # (H,) int32 slots in the previous segment, where the spines' slots come first
    workspace: Workspace | None = None  # goes with the history from call to call, in a large pool


def empty_history(path: jax.ShapeDtypeStruct, size: int) -> History:
    """A history of zeros with room for `size` states, of the kind that `path` is made of."""
    return History(jnp.zeros((size, *path.shape[1:]), path.dtype), jnp.zeros(size, jnp.int32))


class Segment(NamedTuple):
    """A range of times in which particles keep their slots, since only the last time branches."""

    first: Array  # time
    last: Array  # time, included
    offset: Array  # where it starts in the history
    size: Array  # the slots that it has there at each time; 0 if it is not recorded
    born: Array  # the children with which it began, even if they did not fit

    def position(self, t: Array, start: Array, tile: int) -> Array:
        """The index in the history at which the tile from slot `start` is kept at time t."""
        earlier = jnp.minimum(start, self.size) * (self.last + 1 - self.first)
        return self.offset + earlier + (t - self.first) * jnp.clip(self.size - start, 0, tile)

    def with_parents(self, history: History | None, parents: Array, start: Array) -> History | None:
        """Store the parents of the tile from slot `start` in the history, if there is one."""
        here = self.offset + jnp.minimum(start, self.size)
        return history and history._replace(parent=write(history.parent, parents, here))


class Record(NamedTuple):
    """A history, together with the tables that say where each time is stored in it."""

    history: History | None
    segments: Array  # (P + 1, 5) row t is the Segment that ends at t, if any; row P is the leaves
    stops: Array  # (P,) the last time of each time's segment
    tile: int  # slots in a tile
    reserved: int  # slots for spines


def ancestral_paths(record: Record, leaf: Array, count: Array) -> Array:
    """Trace the paths (K, P, ...) from these leaves back to their roots.

    Only the first `count` are sure to be traced. The forests must have no spine.
    """
    history, segments, stops, tile, reserved = record
    assert history is not None
    count = lanes_max(count)
    length = len(stops)
    rows = len(leaf) if backend.lockstep() else min(len(leaf), backend.tile_size() // 16)

    def back(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, slot, slots = carry
        segment = Segment(*take(segments, last))
        slot = history.parent.at[segment.offset + slot].get(mode="clip") - reserved
        return segment.first - 1, slot, write(slots, slot[None], segment.first - 1)

    slots = jnp.zeros((length, len(leaf)), jnp.int32)  # at the last time of each segment
    leaf = leaf.astype(jnp.int32)
    if backend.lockstep():
        slots = lax.fori_loop(0, length, lambda _, c: back(c), (jnp.int64(length), leaf, slots))[2]
    else:
        slots = lax.while_loop(
            lambda c: c[0] > stops[0], back, (length * (count > 0), leaf, slots)
        )[2]
    segment = Segment(*take(segments, stops).T)

    def collect(i: Array, paths: Array) -> Array:
        slot = take(lax.dynamic_slice_in_dim(slots, i * rows, rows, 1), stops).T
        start = lax.div(slot, np.int32(tile)) * tile
        index = segment.position(jnp.arange(length), start, tile) + slot - start
        return write(paths, history.state.at[index].get(mode="clip"), i * rows)

    paths = jnp.zeros((len(leaf), length, *history.state.shape[1:]), history.state.dtype)
    if backend.lockstep():
        return collect(jnp.int64(0), paths)
    return lax.fori_loop(0, (count + rows - 1) // rows, collect, paths)
