"""The public `filter`. The sum of its log predictive densities is always checked against log Z."""

import contextlib
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.analysis.tracing.flatten import trace
from pfk.analysis.tracing.user_functions import is_traced_model
from pfk.base.errors import InputError, LimitError, Unsuited
from pfk.base.runtime import checks, devices, interrupts
from pfk.base.runtime.generic import is_traced, namespace
from pfk.base.runtime.kernels import kept_jit
from pfk.base.runtime.meshes import per_shard
from pfk.likelihood.derivatives import limits_of
from pfk.likelihood.evaluator import Evaluator
from pfk.models.families import Gaussian
from pfk.models.model import FeynmanKac, FiniteModel, LinearGaussian, Model, Polymer
from pfk.models.pytrees import built
from pfk.models.structural_state import parts_of
from pfk.results.filtered import Filter, Filtered, Judged, Observer
from pfk.results.plan import Status
from pfk.results.route import SAMPLES, Estimate, Route
from pfk.sampling import dispatch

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
    """Trace the law of the observations. None unless the model is a ready one with no box."""
    if isinstance(model, FiniteModel) or model.emission is None or model.is_confined():
        return None
    like = jax.ShapeDtypeStruct((), np.int64), jax.ShapeDtypeStruct((), np.float64)
    ranks = trace(model.emission.ranks, *like).padded()
    if isinstance(model, LinearGaussian):
        return Observer(ranks, Gaussian(model.y, dispersion=model.c**2).unit)
    parts = parts_of(model)
    return Observer(ranks, None if parts is None else parts.family.unit)


def _uniforms(key: Array, length: int) -> Array:
    """Draw one uniform for each time, to randomise the residuals of counts."""
    return jax.random.uniform(key, (length,))


def _result(route: Route, found: Judged, y: Any, shape: tuple[int, ...]) -> Filtered:
    """Arrange a filter's steps as paths of this shape. Traced ones become NaN if it failed."""
    steps, error, status, _ = found
    xp = namespace(steps.log_predictive)
    residuals = None if steps.residual is None else xp.where(xp.isnan(y), np.nan, steps.residual)
    moments = [values.reshape(shape) for values in steps[:4]]
    arrays = *moments, steps.log_predictive, residuals, *steps[-2:]
    if xp is jnp:
        arrays = jax.tree.map(lambda a: checks.spoiled(a, status == Status.OK), arrays)
        error = lax.stop_gradient(error)
    method = "Gaussian approximation" if route.is_random else route.name
    fields: list[Any] = [*arrays, error, status.astype(np.int32)[()], not route.is_random, method]
    return Filtered(*fields)


def _pure(
    own: Filter, route: Route, observer: Observer | None, y: Any, key: Array, shape: tuple[int, ...]
) -> Filtered:
    """Run a method's filter in pure JAX for paths of this shape, and check it against log Z."""
    check = None if route.is_random else lax.stop_gradient(route).estimate(key, SAMPLES)
    judged = own.traced(route, lax.stop_gradient(observer), _uniforms(key, shape[0]), check)
    found = _result(route, judged, y, shape)
    is_told = (found.status != Status.OK) | judged.has_slope
    return replace(found, status=jnp.where(is_told, found.status, int(Status.NAN_GRADIENT)))


_PURE = kept_jit(_pure, static_argnums=(0, 5))
_UNIFORMS = kept_jit(_uniforms, static_argnums=1)


def _in_one_call(model: Model, own: Filter, route: Route, key: Array) -> Filtered:
    """Run the pure filter, and make NaN each derivative that would be wrong. Needs float64."""
    if isinstance(model, FiniteModel):
        return _PURE(own, route, None, None, key, (model.length,))
    found = _PURE(own, route, _observer(model), model.y, key, dispatch.path_shape(model))
    limits = limits_of(model, route).without_kinks()
    zero, status = limits.applied(jnp.zeros(()), found.status)
    names = "mean", "sd", "predicted_mean", "predicted_sd", "log_predictive"
    return replace(found, status=status, **{name: getattr(found, name) + zero for name in names})


def _host_check(model: Model, route: Route, key: Array) -> Estimate | None:
    """Compute the log Z that the host's filter must match. None if it can only be estimated.

    A sum that may miss a peak gets the host's full checks, unless only draws could pass those.
    """
    if route.is_random:
        return None
    if not route.is_closed_form:
        with contextlib.suppress(Unsuited):
            found = Evaluator(key, SAMPLES, devices.default_limit(), may_draw=False)(model)
            if found.error < np.inf:
                return Estimate(found.log_z, found.error, Status.OK)
    return route.on_host(key, SAMPLES)[0]


@np.errstate(invalid="ignore")
def _on_host(model: Model, key: Array) -> Filtered:
    """Filter a model that is not traced, and give NumPy's arrays. Needs float64."""
    dispatch.read_model(model, devices.default_limit())  # for its checks
    own, route = dispatch.filter_of(model)
    if own.on_host is None:
        found = jax.device_get(_in_one_call(model, own, route, key))
        return jax.tree.map(lambda a: np.array(a)[()], found)
    uniforms = np.asarray(_UNIFORMS(key, model.length))
    judged = own.on_host(route, _observer(model), uniforms, _host_check(model, route, key))
    return _result(route, judged, getattr(model, "y", None), dispatch.path_shape(model))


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
    return per_shard(_filtered, model, key)


def _filtered(model: Model, key: Array | None) -> Filtered:
    """Filter a model inside the user's trace; or on the host, where a failure raises."""
    model = built(model)
    with jax.core.eval_context():
        usual = jax.random.key(0)
    key = usual if key is None else checks.as_key(key)
    if is_traced(key) or is_traced_model(model):
        checks.require_x64()
        with checks.float64():
            return _in_one_call(model, *dispatch.filter_of(model), key)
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
