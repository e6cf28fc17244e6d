"""The ways to log Z, and which of them a model takes. Each is a pytree of the model's numbers."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from pfk.analysis.tracing.flatten import unpacked
from pfk.analysis.tracing.kinks import KINK, kinks_at_nodes
from pfk.analysis.tracing.noise_model import NoiseModel, traced_noise_model
from pfk.analysis.tracing.reading import functions_of
from pfk.base.errors import Unsuited
from pfk.base.randomness import streams
from pfk.base.runtime import backend
from pfk.base.runtime.generic import is_traced, namespace
from pfk.models.model import FiniteModel, Model, Polymer
from pfk.models.structural_state import Parts, parts_of
from pfk.results.plan import Status
from pfk.sums import chain_sums, quadrature, walk_sums
from pfk.sums.gaussian import kalman
from pfk.sums.gaussian.importance import importance
from pfk.sums.gaussian.latent import Latent, latent_of, structural_latent
from pfk.sums.trapezoid import floats
from pfk.sums.walk_sums import Walk

_STATIC = {"static": True}
TOLERANCE = 0.01  # the largest error with which Kalman or quadrature gives a value
_ROUNDING = 1e-14  # of a finite model's log Z, for each time and as a share of its size


class Estimate(NamedTuple):
    """log Z, whether or not it can be trusted."""

    value: Any
    error: Any
    status: Any
    is_concave: Any = True  # whether the posterior is proved to hide no peak and no other mode
    has_slope: Any = True  # false if a derivative is being taken, and rounding has made it NaN


class Route:
    """One way to log Z."""

    name: ClassVar[str]

    def estimate(self, key: Array, count: int) -> Estimate:
        """Pure. A Monte Carlo sample, if there is one, has this key and size."""
        raise NotImplementedError

    def on_host(self, key: Array, count: int, with_gradient: bool = False) -> tuple[Estimate, Any]:
        """The estimate in NumPy; and None, or its gradient in the route's own floats."""
        if with_gradient:
            return jax.device_get(_with_gradient(self, key, count))
        return jax.device_get(_estimate(self, key, count)), None


@backend.host_jit(static_argnums=2)
def _estimate(route: Route, key: Array, count: int) -> Estimate:
    """`route.estimate`, compiled."""
    return route.estimate(key, count)


@backend.host_jit(static_argnums=2)
def _with_gradient(route: Route, key: Array, count: int) -> tuple[Estimate, Any]:
    """The same, with its gradient."""

    def value(own: Route) -> tuple[Array, Estimate]:
        found = own.estimate(key, count)
        return found.value, found

    gradient, found = jax.grad(value, has_aux=True, allow_int=True)(route)
    return found, floats(gradient)


def _status(is_undefined: Any, is_good: Any, otherwise: Status) -> Any:
    """NAN, OK, or else the route's own failure."""
    xp = namespace(is_undefined, is_good)
    usual = xp.where(is_good, int(Status.OK), int(otherwise))
    return xp.where(is_undefined, int(Status.NAN), usual).astype(np.int32)


@register_dataclass
@dataclass(frozen=True)
class Transfer(Route):
    """Finite states."""

    name: ClassVar[str] = "transfer matrix"
    tables: tuple[Any, ...]
    walk: Walk | None = field(metadata=_STATIC)  # None unless it is a polymer

    @staticmethod
    def of(model: FiniteModel) -> "Transfer":
        """A model's tables."""
        if isinstance(model, Polymer):
            return Transfer((model.environment, model.beta), Walk(model.ground, model.end))
        tables = model.log_potentials, model.initial, model.successors, model.probabilities
        return Transfer(tables, None)

    def estimate(self, key: Array, count: int) -> Estimate:
        """As `Route.estimate`. The value -inf, for no path, is right."""
        tables = tuple(map(jnp.asarray, self.tables))
        value = (
            chain_sums.log_z(*tables) if self.walk is None else walk_sums.log_z(self.walk, *tables)
        )
        size = jnp.nan_to_num(jnp.abs(jax.lax.stop_gradient(value)), posinf=0)
        error = _ROUNDING * len(tables[0]) * (1 + size)
        is_undefined = jnp.isnan(value) | (self.walk is None and jnp.isnan(tables[0]).any())
        return Estimate(value, error, _status(is_undefined, True, Status.OK))


@dataclass(frozen=True)
class _OfLatent(Route):
    """Affine Gaussian moves."""

    model: Latent | NoiseModel

    @property
    def latent(self) -> Latent:
        """The model as the filters take it."""
        return self.model if isinstance(self.model, Latent) else latent_of(self.model)


@register_dataclass
@dataclass(frozen=True)
class Kalman(_OfLatent):
    """A linear Gaussian model."""

    name: ClassVar[str] = "Kalman"

    def estimate(self, key: Array, count: int) -> Estimate:
        """As `Route.estimate`."""
        latent = self.latent
        value, error, trust = kalman.checked_log_z(latent, kalman.factors_of(latent))
        status = _status(~jnp.isfinite(value), error < TOLERANCE, Status.IMPRECISE)
        return Estimate(value, error, status, has_slope=trust == 1)


@register_dataclass
@dataclass(frozen=True)
class Importance(_OfLatent):
    """Any potential under affine Gaussian moves."""

    name: ClassVar[str] = "importance sampling"

    def estimate(self, key: Array, count: int) -> Estimate:
        """As `Route.estimate`. Every structural family is smooth and concave."""
        is_ready = isinstance(self.model, Latent)
        found = importance(self.latent, streams.from_key(key), count, is_ready)
        status = _status(jnp.isnan(found.value), found.is_sound, Status.UNRESOLVED)
        return Estimate(found.value, found.error, status, is_ready)


@register_dataclass
@dataclass(frozen=True)
class Quadrature(Route):
    """A scalar state."""

    name: ClassVar[str] = "quadrature"
    model: NoiseModel
    has_moving_kink: bool = field(default=False, metadata=_STATIC)  # moved by a traced number

    def _judged(self, value: Any, error: Any, is_undefined: Any, is_concave: Any) -> Estimate:
        """Give a rule's result its status."""
        status = _status(is_undefined, error < TOLERANCE, Status.UNRESOLVED)
        return Estimate(value, error, status, is_concave)

    def estimate(self, key: Array, count: int) -> Estimate:
        """As `Route.estimate`."""
        model = jax.tree.map(jnp.asarray, self.model)
        value, error, is_undefined = quadrature.log_z(self.has_moving_kink, model)
        return self._judged(value, error, is_undefined > 0, False)

    def on_host(self, key: Array, count: int, with_gradient: bool = False) -> tuple[Estimate, Any]:
        """As `Route.on_host`. The gradient comes in any case."""
        found, is_concave = quadrature.on_host(self.model)
        judged = self._judged(found.value, found.error, found.is_undefined, is_concave)
        return judged, Quadrature(found.gradient)


def structural_route(parts: Parts) -> Kalman | Importance:
    """That of a structural model, which needs no reading."""
    latent = structural_latent(parts)
    return Importance(latent) if latent.factors is None else Kalman(latent)


def routes_of(model: NoiseModel) -> list[Route]:
    """Those that serve a model, the most accurate first."""
    if model.is_affine() and model.is_quadratic():
        return [Kalman(model)]
    return [Quadrature(model)] * model.is_scalar() + [Importance(model)] * model.is_affine()


def traced_route(model: Model) -> Route:
    """The one that a traced model takes. Needs float64."""
    if isinstance(model, FiniteModel):
        return Transfer.of(model)
    parts = parts_of(model)
    if parts is not None:
        return structural_route(parts)
    functions = functions_of(model)
    found = routes_of(traced_noise_model(functions, model.length))
    if not found:
        raise Unsuited(
            "This needs a scalar state that moves as mean + sd * noise, or affine moves with "
            "normal noise. For any other model, pfk.log_z and pfk.sample work outside a trace."
        )
    route = found[0]
    if isinstance(route, Quadrature) and any(function.is_traced for function in functions):
        programs = [unpacked(function.body, for_kinks=True) for function in functions]
        kinks = kinks_at_nodes(route.model.laws, programs)
        return Quadrature(route.model, any(k.order == KINK and is_traced(k.movers) for k in kinks))
    return route
