"""The bound on finite states: grow the siblings' descendants from every state at every time."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import register_dataclass

from pfk.base.randomness.streams import at
from pfk.base.runtime.arrays import Flag, Table
from pfk.forests.algorithm import Steps
from pfk.forests.finite import FiniteDynamics
from pfk.forests.offspring import Law
from pfk.forests.pools import growth
from pfk.forests.pools.particles import Particles
from pfk.forests.pools.usage import Usage


@register_dataclass
@dataclass(frozen=True)
class StateBound:
    """Bounds side(z) by its maximum over admissible paths z, if `best_path`.

    Otherwise it gives the paper's looser bound, the sum over times of the maximum over states.
    """

    best_path: Flag
    num_states: int = field(metadata={"static": True})
    widening: int = field(default=1, metadata={"static": True})

    def widened(self, factor: int) -> "StateBound":
        """The same bound, which takes `factor` times the usual number of steps at once."""
        return replace(self, widening=factor)

    @property
    def width(self) -> int:
        """The most steps that one call can bound."""
        return max(1, 1536 * self.widening // self.num_states)

    @property
    def slots(self) -> int:
        """The number of spine particles at each time of a call: one for each step and state."""
        return self.num_states * self.width

    def num_cells(self) -> int:
        """The number of places from which siblings are grown at each time: all the states."""
        return self.num_states

    def __call__(
        self, dynamics: FiniteDynamics, law: Law, steps: Steps, capacity: int
    ) -> tuple[Array, Usage]:
        """Compute the bound of each of K steps, and report the work that this took."""
        length = dynamics.length
        size = self.num_states
        states = (steps.member[:, None] * size + jnp.arange(size)).astype(jnp.int32)

        # The labels are made for all times at once, or XLA would hash them again for each state.
        times = jnp.arange(length)[:, None]
        lines = steps.spine(times)
        labels = at(lines, times)

        def spines(t: Array) -> tuple[Particles, Array]:
            line, label = jax.tree.map(lambda a: a[t][:, None], (lines, labels))
            mean = dynamics.mean(t, states)
            siblings = jnp.where(
                steps.active[:, None] & (mean > 0), law.siblings(t, mean, label), 0
            )
            tags = (t * states.size + jnp.arange(states.size)).astype(jnp.int32)
            line = jax.tree.map(lambda a: jnp.broadcast_to(a, states.shape).ravel(), line)
            return Particles(states.ravel(), line, tags), siblings.ravel()

        grown = growth.grow(
            dynamics, law, capacity=capacity, num_tags=length * states.size, spines=spines
        )
        leaves = grown.leaves.reshape(length, *states.shape)

        def backward(ahead: Array, now: tuple[Array, Array, Table]) -> tuple[Array, None]:
            # A state that no path visits scores 0, which no state that one visits falls below.
            t, own, means = now
            best = own + ahead[:, dynamics.into(t + 1)[0][:size]].max(axis=-1)
            return jnp.where(means[states] > 0, best, 0), None

        last = jnp.zeros_like(leaves[0])
        best = lax.scan(backward, last, (times[:, 0], leaves, dynamics.means), reverse=True)[0].max(
            axis=-1
        )
        return jnp.where(self.best_path, best, leaves.max(axis=-1).sum(axis=0)), grown.usage
