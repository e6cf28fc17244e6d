"""The public `filter`. The sum of its log predictive densities is always checked against log Z."""

import contextlib
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.analysis.tracing.flatten import trace
from pfk.analysis.tracing.reading import is_traced_model, read, state_shape
from pfk.base.errors import InputError, LimitError, Unsuited
from pfk.base.runtime import backend, checks, devices, interrupts
from pfk.base.runtime.generic import is_traced, namespace
from pfk.base.runtime.kernels import kept_jit
from pfk.likelihood.derivatives import limits_of
from pfk.likelihood.evaluator import SAMPLES, Evaluator
from pfk.likelihood.filtering.finite import finite_steps
from pfk.likelihood.filtering.gaussian import Observer, gaussian_steps, traced_gaussian_steps
from pfk.likelihood.filtering.result import Filtered, Steps
from pfk.likelihood.filtering.scalar import ever_finer, scalar_steps
from pfk.models.families import Gaussian
from pfk.models.model import FeynmanKac, FiniteModel, LinearGaussian, Model, Polymer
from pfk.models.structural_state import parts_of
from pfk.results.plan import Status
from pfk.sums.gaussian import kalman
from pfk.sums.gaussian.latent import Factors, Latent
from pfk.sums.routes import (
    TOLERANCE,
    Estimate,
    Importance,
    Kalman,
    Quadrature,
    Route,
    Transfer,
    traced_route,
)

_UNRESOLVED = (
    "The filter's quadrature cannot resolve this model. Its moves may be too narrow beside the "
    "state's spread or a shift in the data, or its potential too rough. pfk.sample still "
    "smooths it."
)
_IMPRECISE = (
    "The filter loses its digits in float64: the first state is too wide, or the data or a "
    "regressor too large, beside the noise. Give a smaller initial_sd, centre the data and the "
    "regressors, or mark a wild value as missing."
)


def _observer(model: Model) -> Observer | None:
    """What the residuals need, or None unless the model is a ready one with real states."""
    if isinstance(model, FiniteModel) or model.emission is None:
        return None
    like = jax.ShapeDtypeStruct((), np.int64), jax.ShapeDtypeStruct((), np.float64)
    ranks = trace(model.emission.ranks, *like).padded()
    if isinstance(model, LinearGaussian):
        return Observer(ranks, Gaussian(model.y, dispersion=model.c**2).unit)
    parts = parts_of(model)
    return Observer(ranks, None if parts is None else parts.family.unit)


def _uniforms(key: Array, length: int) -> Array:
    """One uniform for each time."""
    return jax.random.uniform(key, (length,))


def _gaussian(route: Kalman | Importance) -> tuple[Latent, Factors | None]:
    """A route's chain, and its factors if they are exact."""
    latent = route.latent
    return latent, kalman.factors_of(latent) if isinstance(route, Kalman) else None


def _result(
    route: Route, steps: Steps, errors: Any, check: Estimate | None, y: Any, shape: tuple[int, ...]
) -> Filtered:
    """The steps as paths of this shape, judged by their own errors and by another sum for log Z."""
    xp = namespace(steps.log_predictive)
    total = steps.log_predictive.sum()
    error = np.float64(np.inf)
    failure = Status.UNRESOLVED if isinstance(route, Quadrature) else Status.IMPRECISE
    is_good = xp.max(errors) < TOLERANCE
    if check is not None:
        gap = xp.abs(total - check.value)
        error = xp.sum(errors) + gap + check.error
        is_good &= (gap < TOLERANCE + 3 * check.error) & (check.status == Status.OK)
    status = xp.where(is_good, int(Status.OK), int(failure))
    status = xp.where(xp.isnan(total) & (status != Status.UNRESOLVED), int(Status.NAN), status)
    status = xp.where((steps.log_predictive == -np.inf).any(), int(Status.NO_PATH), status)
    if isinstance(route, Kalman | Importance):
        # What follows the first loss of digits, be it NaN or a weight of 0, is only its effect.
        first = xp.argmax(~(errors < TOLERANCE))
        is_lost = xp.isfinite(steps.log_predictive[first]) & (errors[first] >= TOLERANCE)
        if check is not None:
            is_lost |= ~is_good & xp.isfinite(check.value)
        status = xp.where(is_lost, int(Status.IMPRECISE), status)
    residuals = None if steps.residual is None else xp.where(xp.isnan(y), np.nan, steps.residual)
    moments = [values.reshape(shape) for values in steps[:4]]
    arrays = *moments, steps.log_predictive, residuals, *steps[-2:]
    if xp is jnp:
        arrays = jax.tree.map(lambda a: checks.spoiled(a, status == Status.OK), arrays)
        error = lax.stop_gradient(error)
    method = "Gaussian approximation" if check is None else route.name
    fields: list[Any] = [*arrays, error, status.astype(np.int32)[()], check is not None, method]
    return Filtered(*fields)


def _pure(
    route: Route, observer: Observer | None, y: Any, key: Array, shape: tuple[int, ...]
) -> Filtered:
    """The filter inside a trace, for paths of this shape."""
    observer = lax.stop_gradient(observer)
    uniforms = _uniforms(key, shape[0])
    errors: Any = jnp.zeros(())
    has_slope: Any = True
    if isinstance(route, Transfer):
        steps = finite_steps(*route.tables)
    elif isinstance(route, Quadrature):
        ranks = observer.ranks if observer else None
        steps, errors = scalar_steps(route.model, ranks, uniforms)
    else:
        assert isinstance(route, Kalman | Importance)
        steps, errors, has_slope = traced_gaussian_steps(*_gaussian(route), observer, uniforms)
    is_exact = not isinstance(route, Importance)
    check = lax.stop_gradient(route).estimate(key, SAMPLES) if is_exact else None
    found = _result(route, steps, errors, check, y, shape)
    is_told = (found.status != Status.OK) | has_slope
    return replace(found, status=jnp.where(is_told, found.status, int(Status.NAN_GRADIENT)))


_PURE = kept_jit(_pure, static_argnums=4)
_UNIFORMS = kept_jit(_uniforms, static_argnums=1)
_GAUSSIAN = backend.host_jit()(_gaussian)


def _in_one_call(model: Model, key: Array) -> Filtered:
    """The pure filter, with NaN for each derivative that would be wrong. Needs float64."""
    if isinstance(model, FiniteModel):
        return _PURE(traced_route(model), None, None, key, (model.length,))
    shape = model.length, *state_shape(model)
    route = traced_route(model)
    found = _PURE(route, _observer(model), model.y, key, shape)
    limits = limits_of(model, route).without_kinks()
    zero, status = limits.applied(jnp.zeros(()), found.status)
    names = "mean", "sd", "predicted_mean", "predicted_sd", "log_predictive"
    return replace(found, status=status, **{name: getattr(found, name) + zero for name in names})


def _host_log_z(model: FeynmanKac, route: Quadrature, key: Array) -> Estimate:
    """log Z with the host's checks; or, where only draws could pass those, as a trace has it."""
    with contextlib.suppress(Unsuited):
        found = Evaluator(key, SAMPLES, devices.default_limit(), may_draw=False)(model)
        if found.error < np.inf:
            return Estimate(found.log_z, found.error, Status.OK)
    return route.on_host(key, SAMPLES)[0]


def _by_quadrature(model: FeynmanKac, route: Quadrature, key: Array) -> Filtered:
    """The host's filter of a scalar state, with more nodes until it passes its checks."""
    observer = _observer(model)
    ranks = observer.ranks if observer else None
    uniforms = np.asarray(_UNIFORMS(key, model.length))
    check = _host_log_z(model, route, key)
    for steps, errors in ever_finer(route.model, ranks, uniforms):
        found = _result(route, steps, errors, check, model.y, (model.length,))
        if found.status != Status.UNRESOLVED or check.status != Status.OK:
            break
    return found


def _by_gaussians(model: FeynmanKac, route: Kalman | Importance, key: Array) -> Filtered:
    """The host's filter for affine Gaussian moves."""
    is_ready = isinstance(route.model, Latent)
    latent, factors = (route.latent, route.latent.factors) if is_ready else _GAUSSIAN(route)
    latent, factors = jax.device_get((latent, factors))
    uniforms = np.asarray(_UNIFORMS(key, model.length))
    steps, errors = gaussian_steps(latent, factors, _observer(model), uniforms, is_pure=False)
    check = route.on_host(key, SAMPLES)[0] if isinstance(route, Kalman) else None
    return _result(route, steps, errors, check, model.y, (model.length, *state_shape(model)))


@np.errstate(invalid="ignore")
def _on_host(model: Model, key: Array) -> Filtered:
    """The filter of a model that is not traced, in NumPy's arrays. Needs float64."""
    if isinstance(model, FiniteModel):
        return jax.tree.map(lambda a: np.array(a)[()], jax.device_get(_in_one_call(model, key)))
    read(model, devices.default_limit())  # for its checks
    route = traced_route(model)
    if isinstance(route, Quadrature):
        return _by_quadrature(model, route, key)
    assert isinstance(route, Kalman | Importance)
    return _by_gaussians(model, route, key)


def filter(model: Model, *, key: Array | None = None) -> Filtered:
    """The law of each state given the data so far, and how well the model foretold each datum.

    It is exact on finite states, for a linear Gaussian model, and by quadrature for a scalar state.
    Any other model with affine Gaussian moves gets an approximation, and `exact` says so. It traces
    as `pfk.log_z` does.

    Args:
        model: a `FeynmanKac`, or a model from `pfk.models` that has data.
        key: for the residuals of counts, which are spread at random over the count's own chance.
            The default is always the same one.

    Returns:
        The filtered and predicted states, the log predictive densities and the residuals. For a
        traced model they are NaN where any other would raise.

    Examples:
        >>> import pfk
        >>> found = filter(pfk.models.linear_gaussian([2.0, 0.0], a=1, b=1, c=1))
        >>> found.mean.round(3), found.residuals.round(3), found.exact
        (array([1. , 0.4]), array([ 1.414, -0.632]), True)
    """
    if not isinstance(model, FeynmanKac | FiniteModel) or isinstance(model, Polymer):
        raise InputError(
            f"model must be a pfk.FeynmanKac, or a model with data from pfk.models; got {model!r}."
        )
    with jax.core.eval_context():
        usual = jax.random.key(0)
    key = usual if key is None else checks.as_key(key)
    if is_traced(key) or is_traced_model(model):
        checks.require_x64()
        with checks.float64():
            return _in_one_call(model, key)
    with checks.float64(), jax.core.eval_context(), devices.on_host(), interrupts.never_lost():
        found = _on_host(model, devices.moved_here(key))
    if found.status == Status.UNRESOLVED:
        raise LimitError(_UNRESOLVED)
    if found.status == Status.IMPRECISE and not isinstance(model, FiniteModel):
        raise InputError(_IMPRECISE)
    if found.status != Status.OK:
        raise InputError(f"The filter failed. {Status(int(found.status)).message}")
    object.__setattr__(found, "times", model.times)
    return found
