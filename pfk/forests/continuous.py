"""How particles with real states start, branch and move."""

from dataclasses import dataclass, field, replace
from typing import Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from pfk.analysis.moves import SplitMove
from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.base.randomness import streams
from pfk.base.randomness.streams import Label
from pfk.base.runtime.arrays import Table
from pfk.base.runtime.generic import namespace
from pfk.base.runtime.padding import stretched
from pfk.forests.scales import Schedule


def start(model: ModelPrograms, label: Label) -> Array:
    """Draw a state at time 0 for each label."""
    states = jax.vmap(model.initial)(streams.noise(label, model.initial_noise))
    chex.assert_shape(states, (*label.move_bits.shape, *model.shape))
    return states


def move(model: ModelPrograms, t: Array, label: Label, x: Array) -> Array:
    """Draw the states at time t from the states `x` before, with one label for each."""
    noise = streams.noise(label, model.transition_noise)
    moved = jax.vmap(model.transition, in_axes=(0, None, 0))(noise, t, x)
    chex.assert_equal_shape([moved, x])
    return moved


def log_potential_at(model: ModelPrograms, t: Array, x: Array) -> Array:
    """log G_t for each particle; NaN where the state itself is not finite."""
    log_potential = jax.vmap(model.log_potential, in_axes=(None, 0))(t, x)
    chex.assert_shape(log_potential, (len(x),))
    return jnp.where(jnp.isfinite(x).reshape(len(x), -1).all(axis=1), log_potential, jnp.nan)


@register_dataclass
@dataclass(frozen=True)
class ContinuousDynamics:
    """Particles with real states, as a `growth.Species`. Their mean count is c_t G_t."""

    model: ModelPrograms
    log_scale: Table  # (P,) log c_t
    log_peak: Table  # (P,) a proved bound on log G_t
    schedule: Schedule

    @property
    def length(self) -> int:
        """P, the number of times."""
        return self.log_scale.shape[-1]

    def padded(self) -> Self:
        """A copy with idle times at the end, so that nearby lengths share compiled code."""
        tables = {"log_scale": self.log_scale, "log_peak": self.log_peak, "schedule": self.schedule}
        return replace(self, model=self.model.padded(), **stretched(tables))  # type: ignore[arg-type]

    def operations(self) -> set[str]:
        """The names of the operations that the user's functions apply."""
        programs = (self.model.initial, self.model.transition, self.model.log_potential)
        return {op.name for program in programs for op in program.code.ops}

    def root(self, label: Label, member: Table) -> Array:
        """Draw the state of each root. `member` is unused, since there is one model."""
        return start(self.model, label)

    def mean(self, t: Array, state: Array) -> Array:
        """The mean number of children; NaN if undefined, -1 if above its proved bound."""
        log_potential = log_potential_at(self.model, t, state)
        mean = jnp.exp(log_potential + self.log_scale[t])
        return jnp.where(log_potential > self.log_peak[t], -1.0, mean)

    def advance(self, t: Array, label: Label, parent: Array, threshold: Array) -> Array:
        """Draw each child's state at time t from its parent's. `threshold` is unused."""
        return move(self.model, t, label, parent)

    def show(self, states: Table, times: int | None = None) -> Table:
        """Convert states to the user's paths, which for real states changes nothing."""
        return states

    def read(self, path: Array) -> tuple[Array, Array]:
        """The states of a user's path, and whether its potentials are positive."""
        states = path.astype(float)
        weights = jax.vmap(log_potential_at, (None, 0, 0))(
            self.model, jnp.arange(self.length), states[:, None]
        )
        return states, (weights > -jnp.inf).all()


def is_whole(move: SplitMove, states: Table) -> Table:
    """Whether each state has a whole number in each coordinate that gets no normal noise."""
    entries = states.reshape(len(states), -1)[:, np.flatnonzero(move.whole)]
    return (entries == namespace(entries).floor(entries)).all(axis=1)


@register_dataclass
@dataclass(frozen=True)
class SplitDynamics(ContinuousDynamics):
    """Particles whose move has a density, which the Poisson bound needs."""

    split: SplitMove  # the model's transition
    shows_integers: bool = field(metadata={"static": True})

    def padded(self) -> Self:
        """A copy with idle times at the end, so that nearby lengths share compiled code."""
        return replace(super().padded(), split=self.split.padded())

    def operations(self) -> set[str]:
        """The names of the operations that the user's functions apply."""
        return super().operations() | self.split.operations()

    def peak(self, t: Array) -> Array:
        """The largest mean number of children at time t."""
        return jnp.exp(self.log_peak[t] + self.log_scale[t])

    def mean(self, t: Array, state: Array) -> Array:
        """The mean number of children; NaN if undefined, -1 if the bound rules the state out."""
        mean = super().mean(t, state)
        return jnp.where(is_whole(self.split, state) | ~(mean > 0), mean, -1.0)

    def advance(self, t: Array, label: Label, parent: Array, threshold: Array) -> Array:
        """Draw each child's state at time t from its parent's. `threshold` is unused."""
        return self.split.advance(t, label, parent)

    def show(self, states: Table, times: int | None = None) -> Table:
        """Convert states to the user's paths."""
        return states.astype(np.int64) if self.shows_integers else states

    def read(self, path: Array) -> tuple[Array, Array]:
        """The states of a user's path, and whether they are whole and their potentials positive."""
        states, is_possible = super().read(path)
        return states, is_possible & is_whole(self.split, states).all()
