"""Where the particles sit in a pool's arrays, and how a child finds its parent.

A pool has two *halves*, which take turns to hold the parents and the children. The first slots of
each are kept for spines. The others are processed a *tile* at a time, which is a block of
consecutive slots. Children are laid out without gaps, in the order of their parents. Each has a
*link*, which packs two numbers: (the index of its eldest sibling's link << 32) | its parent's slot
in that half.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Tree, take
from pfk.base.runtime.lanes import lanes_max
from pfk.forests.pools import placement

Carry = TypeVar("Carry")

MAX_CAPACITY = 1 << 28


def write(buffers: Tree, values: Tree, start: Array | int) -> Tree:
    """Replace the rows of each buffer from `start` on with the matching array of `values`."""
    return jax.tree.map(
        lambda a, v: lax.dynamic_update_slice_in_dim(
            a, v.astype(a.dtype), start, 0, allow_negative_indices=False
        ),
        buffers,
        values,
    )


class Layout:
    """The index arithmetic of a pool with `capacity` particles and `reserved` spines in a half."""

    def __init__(self, capacity: int, reserved: int) -> None:
        self.capacity = capacity
        self.reserved = reserved
        self.lockstep = backend.lockstep()  # then the whole pool is one tile
        self.tile = capacity if self.lockstep else min(backend.tile_size(capacity), capacity)
        self.padded = -(-capacity // self.tile) * self.tile

    def first_slot(self, half: Array | int) -> Any:
        """The index at which a half starts in the arrays of particles."""
        return half * (self.reserved + self.padded)

    def first_link(self, half: Array | int) -> Any:
        """The index at which a half starts in the array of links."""
        return half * (self.padded + 2 * self.tile)

    def fitting(self, born: Array) -> Array:
        """The number of children to grow: all `born` if they fit the capacity, or else none."""
        return jnp.where(born <= self.capacity, born, 0)

    def tiles(self, size: Array, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
        """Apply `body(start, carry)` to the tiles that cover `size` slots."""
        if self.lockstep:
            return body(jnp.int64(0), carry)
        end = lanes_max(size)
        return lax.while_loop(
            lambda c: c[0] < end, lambda c: (c[0] + self.tile, body(*c)), (jnp.int64(0), carry)
        )[1]

    def slots(self, start: Array) -> Array:
        """The indices of the slots in the tile that begins at `start`."""
        return start + jnp.arange(self.tile)

    def clear(self, links: Array, half: Array, size: Array) -> Array:
        """Zero the first `size` links of a half."""

        def body(start: Array, links: Array) -> Array:
            return write(links, jnp.zeros(self.tile, int), self.first_link(half) + start)

        return self.tiles(size, body, links)

    def fill(self, links: Array, half: Array, size: Array) -> Array:
        """Give third and later children their eldest sibling's link.

        `placement.place_children` links only the first two children of a parent. The half must have
        been zeroed by `clear` before that.
        """

        def body(start: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            links, latest = carry
            here = self.first_link(half) + start
            own = lax.dynamic_slice_in_dim(links, here, self.tile, allow_negative_indices=False)
            filled = placement.running_max(own, latest)
            return write(links, filled, here), filled[-1]

        return self.tiles(size, body, (links, jnp.int64(0)))[0]

    def only_children(self, links: Array, start: Array) -> Array:
        """Give each particle of a tile in half 0 one child."""
        slots = self.slots(start)
        return write(links, (slots << 32) | (self.reserved + slots), start)

    def lineage(self, links: Array, half: Array, start: Array) -> tuple[Array, Array]:
        """For each child in a tile, its rank among its siblings and its parent's slot."""
        here = self.slots(self.first_link(half) + start)
        # A gather is made once. XLA would repeat a slice for each use, and copy all the links.
        own = take(links, here)
        own = backend.staged(own) if self.lockstep else own
        return here - (own >> 32), own & 0xFFFFFFFF
