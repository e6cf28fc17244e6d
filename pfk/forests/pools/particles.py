"""The arrays in which a pool keeps its living particles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from pfk.base.randomness.streams import Label
from pfk.forests.pools.layout import Layout


class Particles(NamedTuple):
    """The state, the source of randomness and the tag of each of n particles."""

    state: ArrayTree  # (n, ...)
    line: Label  # (n,) shared with its first child, and with that one's first child, and so on
    tag: Array  # (n,) int32


class Workspace(NamedTuple):
    """A pool's own arrays, kept between calls since fresh memory is slow. No value is reused."""

    particles: Particles
    links: Array


def empty_workspace(state: jax.ShapeDtypeStruct, capacity: int) -> Workspace:
    """Allocate the arrays of a pool that takes `Newcomers`, for states like those of this path."""
    layout = Layout(capacity, Layout(capacity, 0).padded)
    size = layout.first_slot(2)
    line = Label(*(jnp.zeros(size, jnp.uint64) for _ in Label._fields))
    states = jnp.zeros((size, *state.shape[1:]), state.dtype)
    particles = Particles(states, line, jnp.zeros(size, jnp.int32))
    return Workspace(particles, jnp.zeros(layout.first_link(2), int))
