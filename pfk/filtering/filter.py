"""`pfk.filter`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from pfk.errors import InputError, LimitError
from pfk.filtering.finite import finite_steps
from pfk.filtering.gaussian import gaussian_steps, kalman_steps
from pfk.filtering.result import Filtered, Steps
from pfk.filtering.scalar import scalar_steps
from pfk.likelihood.routes import (
    TOLERANCE,
    Importance,
    Kalman,
    Quadrature,
    Route,
    Transfer,
    traced_route,
)
from pfk.model import FeynmanKac, FiniteModel, Model, Polymer
from pfk.plan import Status
from pfk.runtime import checks, devices
from pfk.runtime.generic import is_traced
from pfk.runtime.kernels import kept_jit
from pfk.tracing.flatten import trace
from pfk.tracing.program import Program
from pfk.tracing.reading import is_traced_model, read, state_shape

_RANK_LIMITS = (1e-300, 1 - 2.0**-53)  # whose normal quantiles are finite


def _steps(route: Route, ranks: Program | None, length: int) -> tuple[Steps, Any, Any]:
    """A route's filter, the error of its sum, and the status that it has if that is too large."""
    if isinstance(route, Transfer):
        return finite_steps(*route.tables), 0.0, Status.OK
    if isinstance(route, Kalman):
        steps, error = kalman_steps(route.latent, ranks, length)
        return steps, error, jnp.where(error < TOLERANCE, 0, int(Status.IMPRECISE))
    if isinstance(route, Quadrature):
        steps = scalar_steps(route.model, ranks, length)
        status = jnp.where(steps.error.max() < TOLERANCE, 0, int(Status.UNRESOLVED))
        return steps, steps.error.sum(), status
    assert isinstance(route, Importance)
    return gaussian_steps(route.latent, None, ranks, length), np.inf, Status.OK


def _filtered(
    route: Route, ranks: Program | None, y: Any, key: Array, shape: tuple[int, ...]
) -> Filtered:
    """For paths of this shape."""
    steps, error, status = _steps(route, jax.lax.stop_gradient(ranks), shape[0])
    total = steps.log_predictive.sum()
    status = jnp.where(jnp.isnan(total) & (status != Status.UNRESOLVED), int(Status.NAN), status)
    status = jnp.where((steps.log_predictive == -np.inf).any(), int(Status.NO_PATH), status)
    residuals = None
    if steps.ranks is not None:
        below, above = steps.ranks.T
        rank = below + jax.random.uniform(key, below.shape) * (above - below)
        residuals = jnp.where(jnp.isnan(y), np.nan, special.ndtri(jnp.clip(rank, *_RANK_LIMITS)))
    moments = [values.reshape(shape) for values in steps[:4]]
    arrays = *moments, steps.log_predictive, residuals, *steps[-2:]
    is_exact = not isinstance(route, Importance)
    trusted = jax.tree.map(lambda a: checks.spoiled(a, status == Status.OK), arrays)
    method = route.name if is_exact else "Gaussian approximation"
    fields: list[Any] = [*trusted, jnp.float64(error), status, is_exact, method]
    return Filtered(*fields)


_FILTERED = kept_jit(_filtered, static_argnums=4)


def _of_model(model: Model, key: Array) -> Filtered:
    """Needs float64."""
    if isinstance(model, FiniteModel):
        return _FILTERED(traced_route(model), None, None, key, (model.length,))
    ranks = None
    if model.emission is not None:
        like = jax.ShapeDtypeStruct((), np.int64), jax.ShapeDtypeStruct((), np.float64)
        ranks = trace(model.emission.ranks, *like)
    return _FILTERED(traced_route(model), ranks, model.y, key, (model.length, *state_shape(model)))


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
            return _of_model(model, key)
    with checks.float64(), jax.core.eval_context(), devices.on_host():
        if isinstance(model, FeynmanKac):
            read(model, devices.default_limit())  # for its checks
        found = jax.tree.map(lambda a: np.array(a)[()], _of_model(model, devices.moved_here(key)))
    if found.status == Status.UNRESOLVED:
        raise LimitError(
            "The filter's quadrature cannot resolve this model. Its moves may be too narrow beside "
            "the state's spread, or its potential too rough. pfk.sample still smooths it."
        )
    if found.status != Status.OK:
        raise InputError(f"The filter failed. {Status(int(found.status)).message}")
    object.__setattr__(found, "times", model.times)
    return found
