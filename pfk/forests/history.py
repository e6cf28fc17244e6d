"""The record of a pool's generations, and the paths that lead back from its leaves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.forests.layout import write
from pfk.runtime import backend
from pfk.runtime.arrays import take
from pfk.runtime.lanes import lanes_max


class History(NamedTuple):
    """The runs, end to end, and then the leaves. Within a run: by tile, then time, then slot."""

    state: Array  # (H, ...)
    parent: Array  # (H,) int32, at a run's first time: a slot of the run before, spine slots first


def empty_history(path: jax.ShapeDtypeStruct, size: int) -> History:
    """Room for `size` states of such paths."""
    return History(jnp.zeros((size, *path.shape[1:]), path.dtype), jnp.zeros(size, jnp.int32))


class Run(NamedTuple):
    """Times through which each particle keeps its slot."""

    first: Array
    last: Array
    offset: Array  # where it starts in the history
    size: Array  # the slots that it has there at each time; 0 if it is not recorded
    born: Array  # the children with which it began, even if they did not fit

    def position(self, t: Array, start: Array, tile: int) -> Array:
        """Where the tile from slot `start` is kept at time t."""
        earlier = jnp.minimum(start, self.size) * (self.last + 1 - self.first)
        return self.offset + earlier + (t - self.first) * jnp.clip(self.size - start, 0, tile)

    def with_parents(self, history: History | None, parents: Array, start: Array) -> History | None:
        """The history, if there is one, with the parents of the tile from slot `start`."""
        here = self.offset + jnp.minimum(start, self.size)
        return history and history._replace(parent=write(history.parent, parents, here))


class Record(NamedTuple):
    """A history, and how to read it."""

    history: History | None
    runs: Array  # (P + 1, 5) the Run that ends at each time, if one does; then the leaves'
    stops: Array  # (P,) the last time of each time's run
    tile: int
    reserved: int  # slots for spines


def ancestral_paths(record: Record, leaf: Array, count: Array) -> Array:
    """(K, P, ...) the ancestry of at least the first `count` of these leaves.

    The forests must be free.
    """
    history, runs, stops, tile, reserved = record
    assert history is not None
    count = lanes_max(count)
    length = len(stops)
    rows = len(leaf) if backend.lockstep() else min(len(leaf), backend.tile_size() // 16)

    def back(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, slot, slots = carry
        run = Run(*take(runs, last))
        slot = history.parent.at[run.offset + slot].get(mode="clip") - reserved
        return run.first - 1, slot, write(slots, slot[None], run.first - 1)

    slots = jnp.zeros((length, len(leaf)), jnp.int32)  # at the last time of each run
    leaf = leaf.astype(jnp.int32)
    if backend.lockstep():
        slots = lax.fori_loop(0, length, lambda _, c: back(c), (jnp.int64(length), leaf, slots))[2]
    else:
        slots = lax.while_loop(
            lambda c: c[0] > stops[0], back, (length * (count > 0), leaf, slots)
        )[2]
    run = Run(*take(runs, stops).T)

    def collect(i: Array, paths: Array) -> Array:
        slot = take(lax.dynamic_slice_in_dim(slots, i * rows, rows, 1), stops).T
        start = lax.div(slot, np.int32(tile)) * tile
        index = run.position(jnp.arange(length), start, tile) + slot - start
        return write(paths, history.state.at[index].get(mode="clip"), i * rows)

    paths = jnp.zeros((len(leaf), length, *history.state.shape[1:]), history.state.dtype)
    if backend.lockstep():
        return collect(jnp.int64(0), paths)
    return lax.fori_loop(0, (count + rows - 1) // rows, collect, paths)
