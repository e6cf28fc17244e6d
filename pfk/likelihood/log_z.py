"""The public `log_z` and `marginals`, which are pure where the model is traced."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.tracing.user_functions import is_traced_model
from pfk.base.errors import InputError, LimitError
from pfk.base.runtime import checks, devices, interrupts
from pfk.base.runtime.generic import is_traced
from pfk.base.runtime.kernels import kept_jit
from pfk.base.runtime.meshes import per_shard
from pfk.direct.routes import Transfer
from pfk.likelihood.derivatives import limits_of
from pfk.likelihood.evaluator import UNVOUCHED, Evaluator
from pfk.models.model import FeynmanKac, FiniteModel, Model, Polymer
from pfk.models.pytrees import built
from pfk.results.plan import Status
from pfk.results.route import SAMPLES, Route
from pfk.sampling.dispatch import traced_route
from pfk.sums import chain_sums, walk_sums
from pfk.sums.chain_sums import LARGEST_LOG, keeps_digits


class LikelihoodInfo(NamedTuple):
    """Whether a value from `log_z` can be trusted, and its numerical error."""

    ok: Any  # () whether the value, and any derivative that is being taken, can be trusted
    status: Any  # () a Status
    error: Any  # () of the value, from rounding, the quadrature or the Monte Carlo sample


def _log_z(route: Route, key: Array, count: int) -> tuple[Array, LikelihoodInfo]:
    """Compute log Z in pure JAX. If its check fails, the value and its gradient are NaN."""
    found = route.estimate(key, count)
    error = jax.lax.stop_gradient(found.error)
    is_right = found.status == Status.OK
    status = jnp.where(
        is_right & (found.has_slope == 0), np.int32(Status.NAN_GRADIENT), found.status
    )
    return checks.spoiled(found.value, is_right), LikelihoodInfo(status == Status.OK, status, error)


def _marginals(route: Transfer) -> Array:
    """Compute the chance of each finite state at each time, or NaN if rounding spoils them."""
    walk = route.walk
    tables = route.tables
    if walk is None:
        value, chances = jax.value_and_grad(chain_sums.log_z)(*tables)
        is_exact = keeps_digits(value, tables[0])
    else:
        value, chances, largest = walk_sums.marginals(walk, *tables)
        is_exact = largest < LARGEST_LOG
    return jnp.where(jnp.isfinite(value) & is_exact, chances, np.nan)


_LOG_Z = kept_jit(_log_z, static_argnums=2)
_MARGINALS = kept_jit(_marginals)


def _computed(
    kernel: Callable[..., Any], route_of: Callable[[Model], Any], model: FiniteModel, *more: Any
) -> Any:
    """Run a kernel on a finite model's route. The result is NumPy's unless the model is traced."""
    with checks.float64():
        if model.xp is jnp:
            return kernel(route_of(model), *more)
        with jax.core.eval_context():
            return jax.tree.map(lambda a: np.array(a)[()], kernel(route_of(model), *more))


def _in_trace(model: FeynmanKac, key: Array, count: int) -> tuple[Array, LikelihoodInfo]:
    """Compute log Z within the user's trace, with NaN for each derivative that would be wrong."""
    checks.require_x64()
    with checks.float64():
        route = traced_route(model)
        value, info = _LOG_Z(route, key, count)
        limits = limits_of(model, route).given_error(info.error, model.length)
        value, status = limits.applied(value, info.status)
    return value, LikelihoodInfo(status == Status.OK, status, info.error)


def _on_host(model: FeynmanKac, key: Array, count: int) -> tuple[np.float64, LikelihoodInfo]:
    """Compute the log Z of a model that is not traced. Warn if no check can vouch for it."""
    with checks.float64(), jax.core.eval_context(), devices.on_host(), interrupts.never_lost():
        limit = devices.default_limit()
        found = Evaluator(devices.moved_here(key), count, limit, progress=None)(model)
    is_vouched = np.bool_(found.error < np.inf)
    if not is_vouched:
        warnings.warn(UNVOUCHED, RuntimeWarning, stacklevel=5)
    status = np.int32(Status.OK if is_vouched else Status.UNRESOLVED)
    return np.float64(found.log_z), LikelihoodInfo(is_vouched, status, np.float64(found.error))


def _of_any(model: Model, key: Array | None, count: int) -> tuple[Any, LikelihoodInfo]:
    """Compute log Z in the way that suits the model: on finite states, traced, or on the host."""
    model = built(model)
    with jax.core.eval_context():
        usual = jax.random.key(0)
    key = usual if key is None else checks.as_key(key)
    if isinstance(model, FiniteModel):
        return _computed(_LOG_Z, traced_route, model, usual, count)
    if is_traced(key) or is_traced_model(model):
        return _in_trace(model, key, count)
    return _on_host(model, key, count)


def log_z(
    model: Model, *, key: Array | None = None, num_samples: int = SAMPLES, return_info: bool = False
) -> Any:
    """The log normalising constant of a model, which for a state-space model is its likelihood.

    It is exact on finite states and for a linear Gaussian model. Otherwise it comes from quadrature
    on a scalar state, or from importance sampling under affine Gaussian moves.

    A model may be built from traced values, with float64 on. This then works inside `jit`, `vmap`,
    `scan`, `grad` and `hessian`. The value and its gradient are NaN where the model's builder would
    have raised, or where a check fails. That check can miss a narrow peak or a far mode. A model
    that is not traced gets the stronger checks of `pfk.log_likelihood`. A derivative is NaN if its
    parameter moves a jump of the model, and so is a second derivative if it moves a kink.

    Args:
        model: a `FeynmanKac`, or a model from `pfk.models`.
        key: for a Monte Carlo sample. The default is always the same one.
        num_samples: the size of such a sample. Where it takes costly exact draws, they are fewer.
        return_info: whether to give a pair, as `jax.grad(..., has_aux=True)` takes it.

    Returns:
        A scalar, which is NumPy's unless the model is traced. On finite states it is -inf if no
        path is possible, and for ground states minus their energy. With `return_info` there comes
        an `info` with `ok`, `status` and `error`.

    Examples:
        >>> import pfk
        >>> def likelihood(mu):
        ...     return log_z(pfk.models.poisson_counts([3, 0, 5], mu=mu, rho=0.9, sigma=0.3))
        >>> with jax.enable_x64(True):
        ...     value, slope = jax.value_and_grad(likelihood)(1.0)
        >>> round(float(value), 3), round(float(slope), 3)
        (-7.393, -0.096)
    """
    if not isinstance(model, FeynmanKac | FiniteModel):
        raise InputError(f"model must be a pfk.FeynmanKac or come from pfk.models; got {model!r}.")
    count = checks.as_count("num_samples", num_samples, 20)
    found = per_shard(_of_any, model, key, count)
    return found if return_info else found[0]


def marginals(model: Model) -> Any:
    """The exact probability of each site or state at each time. It traces as `log_z` does.

    Args:
        model: from `pfk.models.directed_polymer` or `pfk.models.hidden_markov`.

    Returns:
        An array in the shape of a polymer's environment, or (P, states) for a chain. For a traced
        model it is all NaN where any other would raise.

    Raises:
        PfkError: if no path is possible, or the weights are too large for float64 to compare.

    Examples:
        >>> import pfk
        >>> marginals(pfk.models.directed_polymer(np.zeros((3, 5)), beta=1.0))[2].round(9)
        array([0.25, 0.  , 0.5 , 0.  , 0.25])
    """
    if not isinstance(model, FiniteModel):
        raise InputError(
            "This needs one model with finite states, from pfk.models.directed_polymer or "
            "hidden_markov. For real states, use pfk.sample or pfk.filter."
        )
    return per_shard(_checked_marginals, model)


def _checked_marginals(model: FiniteModel) -> Any:
    """Compute the marginals. If the model is not traced, raise where they would be NaN."""
    model = built(model)
    found = _computed(_MARGINALS, Transfer.of, model)
    if isinstance(found, Array) or not np.isnan(found).any():
        return found
    model.visited()  # raises if no path is possible, naming the time
    if not isinstance(model, Polymer):
        found = _computed(_MARGINALS, Transfer.of, model.levelled()[0])
    if np.isnan(found).any():
        raise LimitError(
            "The paths' log weights are too large for float64 to weigh them against each other. "
            "Use -inf for what is impossible, and beta=inf for a polymer's ground states."
        )
    return found
