"""What the pilot run fixes: the system that grows forests, and its tuning."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.tree_util import register_dataclass

from pfk.forests.bounds.box_bound import CellBound
from pfk.forests.bounds.state_bound import StateBound
from pfk.forests.kernel import Dynamics
from pfk.forests.offspring import Law
from pfk.forests.steps import Steps
from pfk.forests.usage import UNUSED, Usage
from pfk.plan import Plan
from pfk.runtime import backend
from pfk.runtime.arrays import Flag, Number
from pfk.runtime.checks import as_count
from pfk.runtime.padding import stretched


@register_dataclass
@dataclass(frozen=True)
class NoSiblings:
    """The bound where every particle has one child."""

    slots: ClassVar[int] = 64
    width: ClassVar[int] = 64

    def widened(self, factor: int) -> "NoSiblings":
        """It has no work to widen."""
        return self

    def num_cells(self) -> int:
        """One, which nothing reads."""
        return 1

    def __call__(
        self, dynamics: Dynamics, law: Law, steps: Steps, capacity: int
    ) -> tuple[Array, Usage]:
        return jnp.zeros(len(steps.active), jnp.int32), UNUSED


Bound = CellBound | StateBound | NoSiblings


class System(NamedTuple):
    """What the forests need. It holds no tuning, so tuning never compiles anything."""

    dynamics: Dynamics
    law: Law
    bound: Bound

    def padded(self) -> "System":
        """The same forests, in shapes that nearby lengths share."""
        bound = self.bound.padded() if isinstance(self.bound, CellBound) else self.bound
        return System(self.dynamics.padded(), stretched(self.law), bound)

    def for_pool(self, capacity: int) -> "System":
        """With a bound that takes as many steps at once as suit a pool of this capacity."""
        return self._replace(bound=self.bound.widened(backend.forest_widening(capacity)))


class Tuning(NamedTuple):
    """Each is (), or (E,) for the members of a pool. Only `num_roots` changes a draw."""

    num_roots: Number  # N_1
    min_slack: Number  # a step with less slack is not worth a bound
    mean_bound: Number
    mean_side: Number
    bound_size: Number  # live particles in one bound, averaged over time
    mean_steps: Number  # coupling steps in a draw
    cost: Number  # particle steps in a draw


@dataclass(frozen=True, repr=False)
class Tuned(Plan):
    """The data of a plan for the forests."""

    method: ClassVar[str] = "forests"
    system: System
    tuning: Tuning
    log_unit: Number  # log Z less the log of the mean number of leaves from one root
    guided: Flag
    slots: int = field(metadata={"static": True})

    @property
    def length(self) -> int:
        """P, the number of times."""
        return self.system.dynamics.length

    @property
    def num_roots(self) -> Number:
        """N_1, the number of roots of a free forest."""
        return self.tuning.num_roots

    @property
    def mean_bound(self) -> Number:
        """The mean of a step's bound, as the pilot measured it."""
        return self.tuning.mean_bound

    @property
    def cost(self) -> Number:
        """The particle steps that a draw takes on average."""
        return self.tuning.cost

    @property
    def capacity(self) -> int:
        """The particles that `cftp` has room for."""
        return self.slots

    def with_capacity(self, capacity: int) -> Self:
        """As `Plan.with_capacity`."""
        return replace(self, slots=as_count("capacity", capacity)).described(self.about)

    def aligned(self, plans: Sequence[Self]) -> Self:
        """With the largest capacity of the plans."""
        return self.with_capacity(max(plan.capacity for plan in plans))

    def summary(self) -> str:
        """The forests' own fields."""
        return (
            f"offspring={type(self.system.law).__name__.lower()!r}, guided={bool(self.guided)}, "
            f"num_roots={int(self.num_roots)}, mean_bound={self.mean_bound:.4g}, "
            f"capacity={self.capacity}, "
        )
