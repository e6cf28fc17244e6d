"""The functions of a model whose state moves as x_t = mean(t, x_{t-1}) + sd * noise."""

from collections.abc import Callable
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pfk.base.errors import InputError
from pfk.base.runtime.arrays import Table
from pfk.base.runtime.checks import as_table, spoiled
from pfk.base.runtime.generic import is_traced, namespace

Noise = Callable[[Array, tuple[int, ...]], Array]  # from a key and a shape to standard noise


class Parts(TypedDict):
    """The fields that every `FeynmanKac` needs."""

    length: int
    initial: Callable[[Array], Array]
    transition: Callable[[Array, Array, Array], Array]
    log_potential: Callable[[Array, Array], Array]


def as_deviations(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Table:
    """Check for one positive standard deviation, or one for each entry of the state."""
    sd = as_table(name, value)
    is_valid = (sd > 0) & (sd < np.inf)
    if sd.shape not in ((), shape) or not (is_traced(sd) or is_valid.all()):
        raise InputError(
            f"{name} must be a standard deviation greater than 0, or one for each component of "
            f"the state; got {value!r}."
        )
    return spoiled(sd, is_valid) if is_traced(sd) else sd


def _first_mean(initial_mean: ArrayLike, deviations: dict[str, object]) -> Table:
    """Check the first state's mean. If it is one number, the deviations may give its shape."""
    start = as_table("initial_mean", initial_mean)
    if not start.ndim:
        given = [as_table(name, sd) for name, sd in deviations.items() if not callable(sd)]
        shape = max((sd.shape for sd in given if sd.ndim == 1), default=())
        start = namespace(start).broadcast_to(start, shape)
    if start.ndim > 1 or not (is_traced(start) or np.isfinite(start).all()):
        raise InputError(f"initial_mean must be a finite number or vector; got {initial_mean!r}.")
    return start


def _filled(y: Table, missing: Table) -> Table:
    """The data with a valid row in place of each missing one. Whole data are not copied."""
    xp = namespace(y, missing)
    if xp is np and not missing.any():
        return y
    valid = xp.where(missing.all(), 1.0, xp.asarray(y)[missing.argmin()])
    return xp.where(missing.reshape(-1, *(1 for _ in y.shape[1:])), valid, y)


def additive_parts(
    y: Table,
    mean: Callable[[Array, Array], Array],
    sd: ArrayLike | Callable[[Array, Array], Array],
    log_likelihood: Callable[[Array, Array, Array], Array],
    initial_mean: ArrayLike,
    initial_sd: ArrayLike,
    noise: Noise = jax.random.normal,
    missing: Table | None = None,
) -> Parts:
    """Build a model's functions from `log_likelihood(t, x, y_t)` and the moves' mean and sd.

    The times marked in `missing` have no observation. By default they are the rows of NaN.
    """
    start = _first_mean(initial_mean, {"initial_sd": initial_sd, "sd": sd})
    start_sd = as_deviations("initial_sd", initial_sd, start.shape)
    fixed_sd = np.ones(()) if callable(sd) else as_deviations("sd", sd, start.shape)
    if missing is None:
        missing = namespace(y).isnan(y).reshape(len(y), -1).all(axis=1)
    filled = _filled(y, missing)

    def initial(key: Array) -> Array:
        return jnp.asarray(start + start_sd * jax.random.normal(key, start.shape))

    def transition(key: Array, t: Array, x: Array) -> Array:
        scale = sd(t, x) if callable(sd) else fixed_sd
        return mean(t, x) + scale * noise(key, start.shape)

    def log_potential(t: Array, x: Array) -> Array:
        return jnp.where(jnp.asarray(missing)[t], 0.0, log_likelihood(t, x, jnp.asarray(filled)[t]))

    return Parts(length=len(y), initial=initial, transition=transition, log_potential=log_potential)
