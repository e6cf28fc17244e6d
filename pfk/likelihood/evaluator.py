"""log Z on the host, by the most accurate means that can be vouched for."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from pfk.analysis.tracing.kinks import kinks_of
from pfk.analysis.tracing.noise_model import noise_model
from pfk.analysis.tracing.reading import Reading
from pfk.analysis.tracing.signals import is_proved_concave
from pfk.base.errors import BoundError, InputError, LimitError, Unsuited
from pfk.base.runtime import memory
from pfk.base.runtime.options import Options
from pfk.direct.transfer import TRANSFER
from pfk.likelihood.surveyed import surveyed
from pfk.models.model import FeynmanKac, FiniteModel, Model
from pfk.models.structural_state import Parts, parts_of
from pfk.results.plan import Status
from pfk.sampling import dispatch
from pfk.sampling.sampler import sample
from pfk.sums import routes
from pfk.sums.gaussian.algebra import algebra_bytes
from pfk.sums.gaussian.posterior import linear_gaussian_posterior
from pfk.sums.routes import Importance, Kalman, Quadrature, Route

SAMPLES = 2000  # in a Monte Carlo sample, unless the user asks for another size
_LEANER = 3  # the factor by which a structural model's likelihood needs less with no gradient
_FINE = 1e-5  # an error of the fast Kalman filter that the slow one need not improve on
_QUADRATURE_BYTES = 50_000  # for each time, at the largest rule
UNVOUCHED = (
    "The log likelihood comes from importance sampling, which cannot be vouched for here: its "
    "weights have a heavy tail, or the posterior may have several modes. No envelope serves the "
    "model either. So its error is given as infinite. pfk.sample may still give an estimate."
)


class Value(NamedTuple):
    """A log likelihood."""

    log_z: float
    error: float  # infinite if nothing vouches for the value
    method: str
    jitter: float = 0.0  # by how much it fails to be smooth in the parameters
    was_drawn: bool = False  # whether it came with exact draws


def _has_kinks(reading: Reading) -> bool:
    """Whether the density of a path may have a jump or a kink."""
    is_laplace = (
        part.noise and part.noise.law == "laplace" for part in (reading.initial, reading.transition)
    )
    programs = reading.potential.program, reading.transition.program
    return any(is_laplace) or any(map(kinks_of, programs))


class Evaluator(NamedTuple):
    """Needs float64."""

    key: jax.Array
    num_samples: int  # the size of a Monte Carlo sample, where one is needed
    memory_limit: float
    may_draw: bool = True  # whether to fall back on the estimate that comes with draws
    is_strict: bool = True  # if not, the checks are only those of a trace, or fewer
    with_gradient: bool = False  # whether to use the code that a fit has compiled for its steps

    def __call__(self, model: Model) -> Value:
        if not isinstance(model, FeynmanKac | FiniteModel):
            raise InputError(
                f"family must return a model, such as a pfk.FeynmanKac; got {model!r}."
            )
        rough = None
        for found in self._candidates(model):
            if found.error < math.inf:
                return found
            rough = found
        try:
            return self._by_drawing(model, rough is not None)
        except (BoundError, LimitError, Unsuited):
            if rough is None:
                raise
        return rough

    def _candidates(self, model: Model) -> Iterator[Value]:
        """What each route gives without drawing, the most accurate first."""
        if isinstance(model, FiniteModel):
            options = Options(progress=False, memory_limit=self.memory_limit)
            form = TRANSFER.form(dispatch.read_model(model, self.memory_limit))
            plan = TRANSFER.plan(self.key, form, options)
            yield Value(float(plan.log_unit), float(plan.log_z_se), routes.Transfer.name)  # type: ignore[attr-defined]
            return
        parts = parts_of(model)
        if parts is not None:
            self._require(parts)
            yield from self._by(routes.structural_route(parts), model, None)
            return
        reading = self._read(model)
        try:
            found = routes.routes_of(noise_model(reading))
        except Unsuited:
            found = []
        for route in found:
            is_scalar = isinstance(route, Quadrature)
            need = (
                _QUADRATURE_BYTES * model.length
                if is_scalar
                else algebra_bytes(model.length, reading.size)
            )
            reading.require(need, f"The likelihood by {route.name}")
            yield from self._by(route, model, reading)

    def _require(self, parts: Parts) -> None:
        """Raise unless a structural model's filter fits. A gradient keeps every covariance."""
        length, size = parts.state.loadings.shape
        need = algebra_bytes(length, size) / (1 if self.with_gradient else _LEANER)
        what = f"The likelihood, for {length:,} times and {size:,} states,"
        memory.require(need, what, "Use a shorter series, or fewer states.", self.memory_limit)

    def _read(self, model: Model) -> Reading:
        """The model, read and checked."""
        reading = dispatch.read_model(model, self.memory_limit)
        assert isinstance(reading, Reading)
        return reading

    def _by(self, route: Route, model: FeynmanKac, reading: Reading | None) -> Iterator[Value]:
        """The route's value if it passes the host's checks, or what those checks give instead."""
        found = route.on_host(self.key, self.num_samples, self.with_gradient and reading is None)[0]
        value = Value(float(found.value), float(found.error), route.name)
        if reading is not None and not isinstance(route, Kalman) and _has_kinks(reading):
            value = value._replace(jitter=value.error)
        is_ok = found.status == Status.OK
        if isinstance(route, Kalman) and is_ok and value.error < _FINE:
            yield value
        elif isinstance(route, Kalman):
            yield from self._slow_kalman(model, value, is_ok)
        elif isinstance(route, Importance):
            is_concave = reading is None or not self.is_strict or is_proved_concave(reading.traced)
            is_vouched = (is_ok and is_concave) or not self.is_strict
            if math.isfinite(value.log_z + value.error):
                yield value if is_vouched else value._replace(error=math.inf)
        elif is_ok and (found.is_concave or not self.is_strict):
            yield value
        elif not found.is_concave or value.error < 1:
            assert reading is not None and isinstance(route, Quadrature)
            for log_z, error in surveyed(reading, route.model):
                yield Value(log_z, error, route.name, jitter=error)

    def _slow_kalman(self, model: FeynmanKac, fast: Value, is_ok: bool) -> Iterator[Value]:
        """The filter that pivots on every row, unless the fast one is the more accurate."""
        try:
            posterior = linear_gaussian_posterior(self._read(model))
        except LimitError:
            if not is_ok:
                raise
            posterior = None
        if posterior is not None and not (is_ok and fast.error < posterior.error):
            yield Value(posterior.tilted.log_mass, posterior.error, Kalman.name)
        elif is_ok:
            yield fast

    def _by_drawing(self, model: Model, has_fallback: bool) -> Value:
        """The estimate that comes with exact draws.

        The forests may take many minutes to refuse a hard model. So where there is a rough value
        to fall back on, only the envelopes are tried.
        """
        if not self.may_draw:
            raise Unsuited("The likelihood cannot be computed at these parameters.")
        method = "envelope" if has_fallback else "auto"
        options: dict[str, Any] = {"progress": False, "memory_limit": self.memory_limit}
        draws = sample(self.key, model, self.num_samples, method=method, **options)
        return Value(draws.log_z, draws.log_z_se, draws.details["method"], draws.log_z_se, True)
