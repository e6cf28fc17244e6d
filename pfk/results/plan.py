"""A plan: a model together with all that one method fixed before drawing."""

import copy
import enum
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.base.errors import InputError
from pfk.base.randomness.streams import Label
from pfk.base.runtime import memory
from pfk.base.runtime.arrays import Number, Table, Times
from pfk.base.runtime.checks import as_count
from pfk.base.runtime.generic import is_traced, namespace
from pfk.base.runtime.options import Options
from pfk.results.draws import Draws


class Status(enum.IntEnum):
    """Why a pure call did or did not finish. `Status(int(info.status)).message` explains."""

    OK = 0
    TOO_MANY_STEPS = 1
    OVERFLOW = 2
    NAN = 3
    WRONG_BOUND = 4
    INVALID_PATH = 5
    NO_PATH = 6
    IMPRECISE = 7
    UNRESOLVED = 8
    NOT_CONCAVE = 9
    NOT_SMOOTH = 10
    NAN_GRADIENT = 11

    @property
    def message(self) -> str:
        """A few sentences that give this status's cause and its remedy."""
        return (
            "Finished.",
            "No step coalesced. Replay the same key with a larger max_steps or capacity.",
            "A forest outgrew the arrays. Replay the same key with plan.with_capacity(more).",
            "A state or a potential was NaN. Run pfk.sample on the model to learn the time.",
            "A bound was seen to be wrong. Correct the bounds given to pfk.with_bounds.",
            "The model gives the starting path probability 0. Start from a draw.",
            "No path has a positive weight. Run pfk.sample on the model to learn the time.",
            "float64 cannot hold these weights. Narrow a diffuse prior, use -inf for what is "
            "impossible and a concrete beta=inf for ground states, or work outside the trace.",
            "The check of a sum over the states failed, or too few draws of an importance sample "
            "lay in the box `within`. Outside the trace, pfk.log_z tries more.",
            "With these numbers the potential is not proved concave, or a move has no noise. "
            "Prepare this model outside the trace.",
            "The value is right, but this derivative is NaN: a parameter moves a jump of the model "
            "or, for a second derivative, a kink. Take differences of values, as pfk.fit does. For "
            "a gradient at a kink, write it with abs or maximum in place of a comparison. A zero "
            "of a divisor, and a step too steep for the quadrature, count as jumps.",
            "The value is right, but its gradient is NaN. Either jnp.where skips a missing value "
            "that the other branch still reads: fill the gaps first, as np.nan_to_num(y) does. Or "
            "a prior is too diffuse for float64: narrow it.",
        )[self]


class CouplingInfo(NamedTuple):
    """Whether a call of `cftp` succeeded, and how many steps it took."""

    ok: Array  # () whether the path is a draw
    status: Array  # () a Status
    coupling_steps: Array  # () how far back the search went, or how many paths were proposed


def unless_failed(path: Table, ok: Array) -> Array:
    """Return the path if `ok`, and else fill it with NaN, or the least int64 for integer states."""
    missing = jnp.nan if jnp.issubdtype(path.dtype, jnp.floating) else np.iinfo(np.int64).min
    return jnp.where(ok, path, missing)


def first_failure(earlier: Number, later: Array) -> Array:
    """The status of two stages together: the earlier one's if it failed, else the later one's."""
    return jnp.where(earlier == Status.OK, later, earlier).astype(later.dtype)


class About(NamedTuple):
    """What draws record of their model, whatever the method: its times, details and data."""

    times: Times = None
    details: Mapping[str, Any] = {}
    inputs: Mapping[str, np.ndarray] = {}
    pointwise: Callable[[np.ndarray], np.ndarray] | None = None  # for `draws.POINTWISE`
    warn: Callable[[np.ndarray], None] | None = None  # of paths that come near a side of `within`

    def __reduce__(self) -> tuple[Any, ...]:
        return About, self[:3]


class _WithoutForests:
    """Default values of the forests' attributes, which every plan has.

    A plan of another method answers as one root that has one child at each time would. Nothing in
    pfk reads these.
    """

    @property
    def num_roots(self) -> Number:
        """N_1, the roots of each forest."""
        return np.int64(1)

    @property
    def mean_bound(self) -> Number:
        """The pilot's estimate of the mean bound on side(z)."""
        return np.float64(0)

    @property
    def cell_width(self) -> Number | None:
        """The width of the cells that bound side(z) on real states, if the plan has any."""
        return None

    @property
    def capacity(self) -> int:
        """The slots that `cftp` has for the particles of one generation."""
        return 1

    def with_capacity(self, capacity: int) -> Self:
        """Return the plan with another capacity. It gives the same draws wherever both finish.

        Args:
            capacity: the slots for the particles of one generation.

        Returns:
            A plan of the same method.

        Examples:
            >>> import pfk
            >>> model = pfk.models.linear_gaussian([0.1, 0.4], a=0.9, b=1.0, c=1.0)
            >>> pfk.prepare(jax.random.key(0), model).with_capacity(64).capacity
            64
        """
        as_count("capacity", capacity)
        return self


class Plan(_WithoutForests):
    """A model set up for drawing, as `prepare` returns it. `jit` and `vmap` take it as data.

    Its public attributes are `method`, `length`, `num_roots`, `mean_bound`, `cell_width`, `cost`,
    `capacity` and `with_capacity`. Each method has its own kind.
    """

    method: ClassVar[str]
    log_unit: Number  # () log Z, up to the factor that drawing estimates
    # No part of the pytree, so that plans with other labels share their code and can be stacked.
    about: About = About()

    def described(self, about: About) -> Self:
        """Copy the plan, so that its draws record `about`."""
        plan = copy.copy(self)
        object.__setattr__(plan, "about", about)
        return plan

    @property
    def length(self) -> int:
        """P, the number of times."""
        raise NotImplementedError

    @property
    def cost(self) -> Number:
        """An estimate of the particle steps in one draw."""
        return np.float64(self.length)

    def effort(self, draws: int) -> float:
        """Estimate the work for the set-up and `draws` draws, in steps of plain scalar code."""
        raise NotImplementedError

    def fault(self) -> Number:
        """The `Status` of the set-up. A traced set-up cannot raise, so it is read from log Z."""
        xp = namespace(self.log_unit)
        known = xp.where(self.log_unit == -np.inf, int(Status.NO_PATH), int(Status.OK))
        return xp.where(self.log_unit < np.inf, known, int(Status.NAN))

    def draw(self, label: Label, max_steps: Array) -> tuple[Array, CouplingInfo]:
        """Draw one path from a random label of shape (1,), in pure JAX."""
        raise NotImplementedError

    def sample(self, key: Array, count: int, options: Options) -> Draws:
        """Draw `count` paths from the host. Path i gets its randomness from `fold_in(key, i)`."""
        raise NotImplementedError

    def aligned(self, plans: Sequence[Self]) -> Self:
        """Return an equivalent plan whose shapes all of `plans` can share, so that they stack."""
        return self

    def summary(self) -> str:
        """Give the text that a method adds to its plans' repr, such as a number of roots."""
        return ""

    def __repr__(self) -> str:
        if not isinstance(self.log_unit, np.ndarray | np.generic) or np.ndim(self.log_unit):
            return f"Plan(stacked or traced, method={self.method!r})"
        return (
            f"Plan(length={self.length}, {self.summary()}method={self.method!r}, "
            f"about {self.cost:.2g} particle steps a draw)"
        )


def require_paths(count: int, shape: tuple[int, ...], options: Options) -> int:
    """Count the bytes of `count` paths and their numbers of steps, and raise unless they fit."""
    size = count * (math.prod(shape) + 1) * memory.FLOAT
    remedy = "Ask for fewer draws, or use a shorter series."
    memory.require(size, "The paths alone", remedy, options.memory_limit)
    return size


def empty_paths(
    count: int, like: jax.ShapeDtypeStruct, options: Options
) -> tuple[np.ndarray, float]:
    """Allocate the array for a run's paths, and return it with the bytes left under the limit."""
    left = options.memory_limit - require_paths(count, like.shape, options)
    return np.empty((count, *like.shape), like.dtype), min(left, 2.0**60)


def stack_plans(plans: Sequence[Plan]) -> Plan:
    """Stack plans along a new first axis, for `jax.vmap`.

    Args:
        plans: from `prepare`, of one method, one length and one kind of model.

    Returns:
        One plan, with the largest of their capacities.

    Examples:
        >>> import pfk
        >>> models = [pfk.models.linear_gaussian([y, 0.4], a=0.9, b=1.0, c=1.0) for y in (0.0, 1.0)]
        >>> stack_plans([pfk.prepare(jax.random.key(0), m, method="direct") for m in models])
        Plan(stacked or traced, method='direct')
    """
    plans = list(plans)
    if not plans or not all(isinstance(plan, Plan) for plan in plans):
        raise InputError("stack_plans needs one or more plans from pfk.prepare.")
    if is_traced(plans):
        raise InputError("stack_plans cannot be traced. Inside a trace, use jax.vmap(pfk.prepare).")
    try:
        if len({type(plan) for plan in plans}) > 1:
            raise ValueError("their methods differ")
        return jax.tree.map(lambda *a: np.stack(a), *(plan.aligned(plans) for plan in plans))
    except ValueError as error:
        raise InputError(
            "Only plans of one kind of model, with one method, one length and one offspring law, "
            "can be stacked. Stack each kind by itself."
        ) from error
