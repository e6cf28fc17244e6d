"""Where particles sit: tiles, the two halves of a pool, and the links that lead to parents.

The halves take turns to hold the parents and the children. The first slots of each are kept for
spines. Children are laid out without gaps, in the order of their parents. Each has a link:
(the link's index for its eldest sibling << 32) | its parent's slot in that half.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from pfk.forests.pools import placement
from pfk.runtime import backend
from pfk.runtime.arrays import Tree, take
from pfk.runtime.lanes import lanes_max

Carry = TypeVar("Carry")

MAX_CAPACITY = 1 << 28


def write(buffers: Tree, values: Tree, start: Array | int) -> Tree:
    """Each buffer with its rows from `start` on replaced."""
    return jax.tree.map(
        lambda a, v: lax.dynamic_update_slice_in_dim(
            a, v.astype(a.dtype), start, 0, allow_negative_indices=False
        ),
        buffers,
        values,
    )


class Layout:
    """A pool with room for `capacity` particles and `reserved` spines in each half."""

    def __init__(self, capacity: int, reserved: int) -> None:
        self.capacity = capacity
        self.reserved = reserved
        self.lockstep = backend.lockstep()  # then the whole pool is one tile
        self.tile = capacity if self.lockstep else min(backend.tile_size(capacity), capacity)
        self.padded = -(-capacity // self.tile) * self.tile

    def first_slot(self, half: Array | int) -> Any:
        """Where a half starts among the particles."""
        return half * (self.reserved + self.padded)

    def first_link(self, half: Array | int) -> Any:
        """Where a half starts among the links."""
        return half * (self.padded + 2 * self.tile)

    def fitting(self, born: Array) -> Array:
        """How many of these children to grow: all, or none."""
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
        """Those of the tile from `start`."""
        return start + jnp.arange(self.tile)

    def clear(self, links: Array, half: Array, size: Array) -> Array:
        """Zero the first `size` links of a half."""

        def body(start: Array, links: Array) -> Array:
            return write(links, jnp.zeros(self.tile, int), self.first_link(half) + start)

        return self.tiles(size, body, links)

    def fill(self, links: Array, half: Array, size: Array) -> Array:
        """Link the children that `placement.place_children` leaves out, if `clear` came before."""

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
        """The rank and the parent's slot of each child in a tile."""
        here = self.slots(self.first_link(half) + start)
        # A gather is made once. XLA would repeat a slice for each use, and copy all the links.
        own = take(links, here)
        own = backend.staged(own) if self.lockstep else own
        return here - (own >> 32), own & 0xFFFFFFFF
