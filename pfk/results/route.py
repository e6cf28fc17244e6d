"""The interface of a likelihood: a *route* is one way to compute log Z for one model.

A route is a pytree of its model's numbers, so it can be traced, stacked and differentiated.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.analysis.tracing.kinks import kinks_of
from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.analysis.tracing.reading import Reading
from pfk.analysis.tracing.user_functions import Function
from pfk.base.runtime import backend
from pfk.base.runtime.generic import namespace
from pfk.models.model import Model
from pfk.results.plan import Plan, Status

SAMPLES = 2000  # in a Monte Carlo sample, unless the user asks for another size
TOLERANCE = 0.01  # the largest error with which Kalman or quadrature gives a value


class Estimate(NamedTuple):
    """A value of log Z as compiled code gives it, with a status that says whether to trust it."""

    value: Any
    error: Any
    status: Any
    is_concave: Any = True  # whether the posterior is proved to hide no peak and no other mode
    has_slope: Any = True  # false if a derivative is being taken, and rounding has made it NaN


class Value(NamedTuple):
    """A value of log Z that has been through the host's checks."""

    log_z: float
    error: float  # infinite if nothing vouches for the value
    method: str
    jitter: float = 0.0  # by how much it fails to be smooth in the parameters
    was_drawn: bool = False  # whether it came with exact draws
    is_random: bool = False  # whether it came from a route's own Monte Carlo sample


@dataclass(frozen=True)
class Request:
    """The model and the settings with which the host asks a route for a checked log Z."""

    model: Model
    reading: Reading | None  # None for a finite or structural model, whose code is pfk's own
    key: Array
    num_samples: int
    memory_limit: float
    is_strict: bool  # if not, the checks are only those of a trace, or fewer
    with_gradient: bool  # whether to use the code that a fit has compiled for its steps

    def has_kinks(self) -> bool:
        """Whether the density of a path may have a jump or a kink."""
        if self.reading is None:
            return False
        initial, transition = self.reading.initial, self.reading.transition
        is_laplace = (part.noise and part.noise.law == "laplace" for part in (initial, transition))
        programs = self.reading.potential.program, transition.program
        return any(is_laplace) or any(map(kinks_of, programs))


class Route:
    """One way to compute log Z. A subclass is a registered dataclass, and defines `estimate`."""

    name: ClassVar[str]
    is_closed_form: ClassVar[bool] = False  # whether rounding is its only error
    is_random: ClassVar[bool] = False  # whether it averages over a Monte Carlo sample

    def estimate(self, key: Array, count: int) -> Estimate:
        """Compute log Z in pure JAX. A Monte Carlo sample, if any, has this key and size."""
        raise NotImplementedError

    def on_host(self, key: Array, count: int, with_gradient: bool = False) -> tuple[Estimate, Any]:
        """Compute log Z in NumPy's arrays, with None or its gradient in the route's own floats."""
        if with_gradient:
            return jax.device_get(_with_gradient(self, key, count))
        return jax.device_get(_estimate(self, key, count)), None

    def checked(self, request: Request) -> Value | None:
        """Compute log Z with all the host's checks. None leaves the model to the next route."""
        found = self.on_host(request.key, request.num_samples, request.with_gradient)[0]
        if found.status != Status.OK:
            return None
        return Value(float(found.value), float(found.error), self.name, is_random=self.is_random)

    def of_stack(self, key: Array, count: int) -> tuple[Any, Any]:
        """Compute log Z and its error for at least the first `count` of a stack of routes.

        A value is NaN where its check fails.
        """
        return _of_stack(self, key)

    def roughly(self, key: Array, floors: np.ndarray) -> Any:
        """Compute log Z as `of_stack` does, for a search in which each route has a floor.

        A value that is far below its floor may be only a guess.
        """
        return self.of_stack(key, len(floors))[0]

    def in_trace(self, functions: tuple[Function, ...]) -> Self:
        """Adapt the route to a model whose three functions may close over traced numbers."""
        return self

    @property
    def noise_model(self) -> NoiseModel | None:
        """The programs of the model's functions, or None if the route holds only tables."""
        return None

    @property
    def has_plan(self) -> bool:
        """Whether `plan` can draw paths from the route's own numbers."""
        return False

    def plan(self, key: Array, shape: tuple[int, ...]) -> Plan:
        """Build, in pure JAX, a plan that draws paths of this shape with no rejection."""
        raise NotImplementedError


def status_of(is_undefined: Any, is_good: Any, otherwise: Status) -> Any:
    """Choose a sum's status: NAN if it is undefined, OK if it is good, and else `otherwise`."""
    xp = namespace(is_undefined, is_good)
    usual = xp.where(is_good, int(Status.OK), int(otherwise))
    return xp.where(is_undefined, int(Status.NAN), usual).astype(np.int32)


@backend.host_jit(static_argnums=2)
def _estimate(route: Route, key: Array, count: int) -> Estimate:
    """Compute a route's log Z in one compiled call."""
    return route.estimate(key, count)


@backend.host_jit(static_argnums=2)
def _with_gradient(route: Route, key: Array, count: int) -> tuple[Estimate, Any]:
    """Compute a route's log Z and its gradient, which has None for each leaf that is no float."""

    def value(own: Route) -> tuple[Array, Estimate]:
        found = own.estimate(key, count)
        return found.value, found

    gradient, found = jax.grad(value, has_aux=True, allow_int=True)(route)
    return found, jax.tree.map(lambda a: a if a.dtype == np.float64 else None, gradient)


@backend.host_jit()
def _of_stack(routes: Route, key: Array) -> tuple[Array, Array]:
    """Compute log Z and its error for each route of a stack, with NaN where a check fails."""
    # Not by `vmap`: LAPACK's batches wait for XLA's threads, and deadlock if each runs one.
    found = lax.map(lambda route: route.estimate(key, SAMPLES), routes)
    return jnp.where(found.status == Status.OK, found.value, np.nan), found.error
