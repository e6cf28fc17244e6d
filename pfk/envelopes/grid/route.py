"""The likelihood and filter of a scalar state that moves as mean + sd * noise, by quadrature."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from pfk.analysis.tracing.flatten import unpacked
from pfk.analysis.tracing.kinks import KINK, kinks_at_nodes
from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.analysis.tracing.user_functions import Function
from pfk.base.runtime.generic import is_traced
from pfk.envelopes.grid.surveyed import surveyed
from pfk.results.filtered import Filter, Judged, Observer, judged
from pfk.results.method import Numbers
from pfk.results.plan import Status
from pfk.results.route import TOLERANCE, Estimate, Request, Route, Value, status_of
from pfk.sums import quadrature, quadrature_stacks
from pfk.sums.filtering.scalar import ever_finer, scalar_steps

_BYTES = 50_000  # for each time, at the largest rule


def _estimate(value: Any, error: Any, is_undefined: Any, is_concave: Any) -> Estimate:
    """Add a status to a quadrature's result, which is UNRESOLVED if its error is too large."""
    status = status_of(is_undefined, error < TOLERANCE, Status.UNRESOLVED)
    return Estimate(value, error, status, is_concave)


@register_dataclass
@dataclass(frozen=True)
class Quadrature(Route):
    """The log Z of a model with a scalar state, as a sum over nodes at each time."""

    name: ClassVar[str] = "quadrature"
    model: NoiseModel
    known: quadrature.Known = field(default=quadrature.Known(), metadata={"static": True})

    @staticmethod
    def of(model: Numbers) -> "Quadrature | None":
        """Give the route of a scalar state that moves as mean + sd * noise, and else None."""
        return Quadrature(model) if isinstance(model, NoiseModel) and model.is_scalar() else None

    @property
    def noise_model(self) -> NoiseModel:
        """The programs of the model's functions."""
        return self.model

    def in_trace(self, functions: tuple[Function, ...]) -> Self:
        """Note whether any traced number moves a kink, and whether concavity is proved already."""
        if not any(function.is_traced for function in functions):
            return self
        programs = [unpacked(function.body, for_kinks=True) for function in functions]
        kinks = kinks_at_nodes(self.model.laws, programs)
        is_moved = any(kink.order == KINK and is_traced(kink.movers) for kink in kinks)
        return replace(self, known=quadrature.Known(is_moved, quadrature.is_concave(self.model)))

    def estimate(self, key: Array, count: int) -> Estimate:
        """Sum over the nodes in pure JAX. The check there can miss a narrow peak."""
        model = jax.tree.map(jnp.asarray, self.model)
        value, error, is_undefined = quadrature.log_z(self.known, model)
        return _estimate(value, error, is_undefined > 0, False)

    def on_host(self, key: Array, count: int, with_gradient: bool = False) -> tuple[Estimate, Any]:
        """Sum over the nodes on the host. The gradient is given whether or not it is asked for."""
        found, is_concave, _ = quadrature.on_host(self.model)
        estimate = _estimate(found.value, found.error, found.is_undefined, is_concave)
        return estimate, Quadrature(found.gradient)

    def checked(self, request: Request) -> Value | None:
        """Sum over the nodes. Unless the model is concave, interval bounds must rule out peaks."""
        reading = request.reading
        assert reading is not None
        reading.require(_BYTES * reading.length, f"The likelihood by {self.name}")
        hosted = quadrature.on_host(self.model)
        value, _, error, is_undefined = hosted.integral
        found = _estimate(value, error, is_undefined, hosted.is_concave)
        if found.status == Status.OK and (found.is_concave or not request.is_strict):
            jitter = float(error) if request.has_kinks() else 0.0
            return Value(float(value), float(error), self.name, jitter)
        if found.is_concave and not error < 1:  # the survey's nodes would be too coarse as well
            return None
        best = surveyed(reading, self.model, hosted)
        return None if best is None else Value(*best, self.name, jitter=best[1])

    def of_stack(self, key: Array, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Sum the first `count` of a stack of models in turn, each with the nodes that it needs."""
        return quadrature_stacks.log_z(self.model, count)

    def roughly(self, key: Array, floors: np.ndarray) -> np.ndarray:
        """Sum the first models of a stack in turn, with less care far below each one's floor."""
        return quadrature_stacks.rough_log_z(self.model, floors)


def _traced_filter(
    route: Quadrature, observer: Observer | None, uniforms: Array, check: Estimate | None
) -> Judged:
    """Filter a scalar state in pure JAX, with a fixed number of nodes."""
    steps, errors = scalar_steps(route.model, observer.ranks if observer else None, uniforms)
    return judged(steps, errors, check, Status.UNRESOLVED)


def _host_filter(
    route: Quadrature, observer: Observer | None, uniforms: np.ndarray, check: Estimate | None
) -> Judged:
    """Filter a scalar state on the host, with more nodes until the result passes its checks."""
    assert check is not None
    for steps, errors in ever_finer(route.model, observer.ranks if observer else None, uniforms):
        found = judged(steps, errors, check, Status.UNRESOLVED)
        if found.status != Status.UNRESOLVED or check.status != Status.OK:
            break
    return found


QUADRATURE_FILTER = Filter(_traced_filter, _host_filter)
