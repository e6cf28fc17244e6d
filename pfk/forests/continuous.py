"""Particles on real states."""

from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from pfk.forests.scales import Schedule
from pfk.randomness import streams
from pfk.randomness.streams import Label
from pfk.runtime.arrays import Table
from pfk.runtime.padding import stretched
from pfk.tracing.reading import Traced


def start(model: Traced, label: Label) -> Array:
    """A first state for each label."""
    states = jax.vmap(model.initial)(streams.noise(label, model.initial_noise))
    chex.assert_shape(states, (*label.move_bits.shape, *model.shape))
    return states


def move(model: Traced, t: Array, label: Label, x: Array) -> Array:
    """The states at time t, from those before and a label for each."""
    noise = streams.noise(label, model.transition_noise)
    moved = jax.vmap(model.transition, in_axes=(0, None, 0))(noise, t, x)
    chex.assert_equal_shape([moved, x])
    return moved


def weigh(model: Traced, t: Array, x: Array) -> Array:
    """log G_t for each particle; NaN where the state itself is not finite."""
    log_potential = jax.vmap(model.log_potential, in_axes=(None, 0))(t, x)
    chex.assert_shape(log_potential, (len(x),))
    return jnp.where(jnp.isfinite(x).reshape(len(x), -1).all(axis=1), log_potential, jnp.nan)


@register_dataclass
@dataclass(frozen=True)
class ContinuousDynamics:
    """The species of points with real states. Their mean is c_t G_t."""

    model: Traced
    log_scale: Table  # (P,) log c_t
    log_peak: Table  # (P,) a proved bound on log G_t
    schedule: Schedule

    @property
    def length(self) -> int:
        """P, the number of times."""
        return self.log_scale.shape[-1]

    def padded(self) -> "ContinuousDynamics":
        """With idle times at the end, for code that nearby lengths share."""
        tables = stretched((self.log_scale, self.log_peak, self.schedule))
        return ContinuousDynamics(self.model.padded(), *tables)

    def operations(self) -> set[str]:
        """The names of those that the user's functions apply."""
        programs = (self.model.initial, self.model.transition, self.model.log_potential)
        return {op.name for program in programs for op in program.code.ops}

    def root(self, label: Label, member: Table) -> Array:
        """The state of each root. There is only one member."""
        return start(self.model, label)

    def mean(self, t: Array, state: Array) -> Array:
        """As `Species.mean`."""
        log_potential = weigh(self.model, t, state)
        mean = jnp.exp(log_potential + self.log_scale[t])
        return jnp.where(log_potential > self.log_peak[t], -1.0, mean)

    def advance(self, t: Array, label: Label, parent: Array, threshold: Array) -> Array:
        """As `Species.advance`. A point has no use for the threshold."""
        return move(self.model, t, label, parent)

    def show(self, states: Table, times: int | None = None) -> Table:
        """Real states are the user's paths as they stand."""
        return states

    def read(self, path: Array) -> tuple[Array, Array]:
        """The states of a user's path, and whether its potentials are positive."""
        states = path.astype(float)
        weights = jax.vmap(weigh, (None, 0, 0))(
            self.model, jnp.arange(self.length), states[:, None]
        )
        return states, (weights > -jnp.inf).all()
