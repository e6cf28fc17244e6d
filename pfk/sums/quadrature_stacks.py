"""log Z of many scalar models of any shape, as the posterior of their parameters needs it.

The search for windows and the check of each rule are those of `quadrature`. But a larger error will
do and no gradient is needed, so the rules have fewer nodes, and cost about a third as much.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.tracing.kinks import kinks_of
from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import rows
from pfk.sums import quadrature
from pfk.sums.quadrature import Search

_SIZES = (32, 64, 128, 256, 512)  # nodes at each time, for each level of the search
_COSTLY = 128
_GOAL = 2e-4  # an error in log Z that needs no further rule
_USELESS = 1.0  # an error with which no value is given
# Very narrow moves leave the paths few freedoms, so Laplace's value is then off by about this much,
# and by the second for each time.
_LAPLACE_ERROR = 0.3
_LAPLACE_DRIFT = 0.002
_NARROWEST = 1e-10  # as a share of its states, a window in which rounding spoils every rule
_NEAR = 3e-3  # two models whose numbers differ by less than this share may use one rule


class _Sum(NamedTuple):
    """A value of log Z, with its error and the rule that gave it."""

    value: float
    error: float
    rule: Search | None


@backend.host_jit(static_argnums=2)
def _attempt(model: NoiseModel, search: Search, size: int) -> tuple[Array, Array, Search]:
    """Compute log Z, or NaN if it is undefined, and its error. Also choose the next rule."""
    found, later = quadrature.attempt(model, search, size)
    return jnp.where(found.is_undefined, np.nan, found.value), found.error, later


def _summed(model: NoiseModel, rule: Search) -> tuple[_Sum, Search]:
    """Sum a model by one rule, and choose the next."""
    value, error, later = jax.device_get(_attempt(model, rule, _SIZES[rule.level]))
    return _Sum(value, error, rule), later


def _suits_laplace(model: NoiseModel) -> bool:
    """Whether the noise is normal, and the search for the mode has no kink to stall at."""
    has_kinks = any(map(kinks_of, (model.log_potential, model.transition)))
    return model.has_gaussian_noise() and not has_kinks


def _refined(model: NoiseModel, floor: float = -np.inf) -> _Sum:
    """Refine a model's rule until it is accurate. The value is NaN if no rule serves.

    Where no rule can be fine enough, it is Laplace's, with a large error. No costly rule is spent
    on a log Z that seems far below the floor: that is only guessed.
    """
    search, laplace, is_too_fine = jax.device_get(quadrature.first_search_on_host(model, False))
    lower, upper = search.windows[:, : model.length]
    if not (upper - lower > _NARROWEST * np.abs(lower)).all():
        return _Sum(np.nan, np.inf, None)
    if is_too_fine and np.isfinite(laplace) and _suits_laplace(model):
        return _Sum(laplace, _LAPLACE_ERROR + _LAPLACE_DRIFT * int(model.length), None)
    hopeless = floor - quadrature.allowance(model)
    best = _Sum(np.nan, np.inf, None)
    while not (search.is_done or best.error < _GOAL):
        guess = np.fmax(best.value, laplace)
        has_guess = search.tried > 0 or np.isfinite(laplace)
        is_hopeless = has_guess and np.fmax(guess, -np.inf) < hopeless
        if is_hopeless and _SIZES[search.level] >= _COSTLY:
            return _Sum(guess, np.inf, None)
        found, search = _summed(model, search)
        best = found if found.error <= best.error else best
    return best if best.error <= _USELESS else _Sum(np.nan, best.error, None)


def log_z(models: NoiseModel, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Compute log Z and its error for the first `count` models of a stack."""
    models = jax.device_get(models)
    values, errors = np.array([_refined(rows(models, i))[:2] for i in range(count)]).T
    return values, errors


def _are_near(one: NoiseModel, other: NoiseModel) -> bool:
    """Whether two models of one family have nearly the same numbers."""
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(np.allclose(a, b, rtol=_NEAR, atol=0, equal_nan=True) for a, b in pairs)


def rough_log_z(models: NoiseModel, floors: np.ndarray) -> np.ndarray:
    """Compute log Z for the first models of a stack, one for each floor, well enough for a climb.

    A climb takes differences, so most models lie beside the one before, and can use its rule.
    """
    models = jax.device_get(models)
    values = []
    lender = None
    lent = _Sum(np.nan, np.inf, None)
    for i, floor in enumerate(floors):
        model = rows(models, i)
        if lender is not None and lent.rule is not None and _are_near(model, lender):
            found = _summed(model, lent.rule)[0]
            if found.error < _GOAL + 2 * lent.error:
                values.append(found.value)
                continue
        lender = model
        lent = _refined(model, floor)
        values.append(lent.value)
    return np.array(values)
