"""log Z of many scalar models of any shape, as the posterior of their parameters needs it.

The search for windows and the check of each rule are those of `quadrature`. But a larger error will
do and no gradient is needed, so the rules have fewer nodes, and cost about a third as much.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import rows
from pfk.sums import quadrature
from pfk.sums.quadrature import Search

_SIZES = (32, 64, 128, 256, 512)  # nodes at each time, for each level of the search
_GOAL = 2e-4  # an error in log Z that needs no further rule
_USELESS = 1.0  # an error with which no value is given


@backend.host_jit(static_argnums=2)
def _attempt(model: NoiseModel, search: Search, size: int) -> tuple[Array, Array, Search]:
    """Compute log Z, or NaN if it is undefined, and its error. Also choose the next rule."""
    found, later = quadrature.attempt(model, search, size)
    return jnp.where(found.is_undefined, np.nan, found.value), found.error, later


def _refined(model: NoiseModel, floor: float) -> tuple[float, float]:
    """Refine one model's rule until it is accurate, or until log Z is clearly below the floor."""
    hopeless = floor - quadrature.allowance(model)
    search, laplace = jax.device_get(quadrature.first_search_on_host(model, False))
    value, error = np.nan, np.inf
    while not (search.is_done or error < _GOAL):
        is_costly = search.level > 1
        has_estimate = search.tried > 0 or np.isfinite(laplace)
        is_low = np.nanmax([-np.inf, value, laplace]) < hopeless
        if is_costly and has_estimate and is_low:
            return np.fmax(value, laplace), np.inf
        *found, search = jax.device_get(_attempt(model, search, _SIZES[search.level]))
        if found[1] <= error:
            value, error = found
    return (value if error <= _USELESS else np.nan), error


def log_z(models: NoiseModel, floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compute log Z and its error for the first models of a stack, one for each floor.

    A value is NaN if no rule serves. A model that needs many nodes, and whose log Z seems far
    below its floor, gets a guess with an infinite error.
    """
    models = jax.device_get(models)
    found = [_refined(rows(models, i), floor) for i, floor in enumerate(floors)]
    values, errors = np.array(found).T
    return values, errors
