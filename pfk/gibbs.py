"""The door for exact quantities of a model's law, which are pure where the model is traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.direct import chain_sums, walk_sums
from pfk.direct.transfer import LARGEST_LOG, keeps_digits
from pfk.direct.walk_sums import Walk
from pfk.errors import InputError, LimitError
from pfk.model import FiniteModel, Model, Polymer
from pfk.runtime import checks
from pfk.runtime.kernels import kept_jit


def _log_z(walk: Walk | None, *tables: Array) -> Array:
    """log Z of a polymer or, for no walk, of a chain. Where it is NaN, so is its gradient."""
    if walk is not None:
        return walk_sums.log_z(walk, *tables)
    value = chain_sums.log_z(*tables)
    return value * jnp.where(jnp.isnan(value), np.nan, 1)


def _marginals(walk: Walk | None, *tables: Array) -> Array:
    """The marginals, or NaN if they cannot be trusted."""
    if walk is None:
        value, chances = jax.value_and_grad(chain_sums.log_z)(*tables)
        is_exact = keeps_digits(value, tables[0])
    else:
        value, chances, largest = walk_sums.marginals(walk, *tables)
        is_exact = largest < LARGEST_LOG
    return jnp.where(jnp.isfinite(value) & is_exact, chances, np.nan)


_LOG_Z = kept_jit(_log_z, static_argnums=0)
_MARGINALS = kept_jit(_marginals, static_argnums=0)


def _computed(kernel: Callable[..., Array], model: Model) -> Any:
    """Within the user's trace for a traced model. For any other at once, in NumPy's arrays."""
    if not isinstance(model, FiniteModel):
        raise InputError(
            "This needs one model with finite states, from pfk.models.directed_polymer or "
            "hidden_markov. For real states, use pfk.log_likelihood and pfk.sample."
        )
    arguments: tuple[Any, ...]
    if isinstance(model, Polymer):
        arguments = Walk(model.ground, model.end), model.environment, model.beta
    else:
        arguments = None, model.log_potentials, model.initial, model.successors, model.probabilities
    with checks.float64():
        if model.xp is jnp:
            return kernel(*arguments)
        with jax.core.eval_context():
            return np.array(kernel(*arguments))[()]


def log_z(model: Model) -> Any:
    """The exact log Z of a polymer or a hidden Markov model.

    A model may be built from traced values, with float64 on. This then works inside `jit`, `vmap`,
    `scan` and `grad`, and gives NaN where the model's builder would have raised.

    Args:
        model: from `pfk.models.directed_polymer` or `pfk.models.hidden_markov`.

    Returns:
        A scalar, which is NumPy's unless the model is traced. It is -inf if no path is possible.
        For ground states it is minus their energy.

    Examples:
        >>> import pfk
        >>> environment = pfk.models.bernoulli_environment(jax.random.key(0), 16, p=1.0)
        >>> with jax.enable_x64(True):
        ...     slope = jax.grad(lambda b: log_z(pfk.models.directed_polymer(environment, b)))(2.0)
        >>> round(float(slope), 9)
        -16.0
    """
    return _computed(_LOG_Z, model)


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
    found = _computed(_MARGINALS, model)
    if isinstance(found, Array) or not np.isnan(found).any():
        return found
    assert isinstance(model, FiniteModel)
    model.visited()  # raises if no path is possible, naming the time
    if not isinstance(model, Polymer):
        found = _computed(_MARGINALS, model.levelled()[0])
    if np.isnan(found).any():
        raise LimitError(
            "The paths' log weights are too large for float64 to weigh them against each other. "
            "Use -inf for what is impossible, and beta=inf for a polymer's ground states."
        )
    return found
