"""The densities of a scalar model's noise, in operations that JAX can differentiate."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.base.runtime.elementary import log_student_constant

NOTHING = -1e100  # the log of a weight of 0. Sums of it stay finite.


def log_shape(law: str, df: Any, e: Array) -> Array:
    """The log density of standard noise, less its constant. A uniform law is on [-1, 1]."""
    if law == "t":
        return -(df + 1) / 2 * jnp.log1p(e * e / df)
    if law == "laplace":
        return -jnp.abs(e)
    if law == "logistic":
        return -2 * jnp.logaddexp(e / 2, -e / 2)
    if law == "uniform":
        return jnp.where(jnp.abs(e) <= 1, 0, NOTHING)
    return -0.5 * e * e


def log_constant(law: str, df: Any) -> Any:
    """What `log_shape` leaves out."""
    if law == "t":
        return log_student_constant(jnp.asarray(df))
    halves = dict.fromkeys(("laplace", "uniform"), -math.log(2))
    return (halves | {"logistic": 0.0}).get(law, -math.log(2 * math.pi) / 2)


def noise_sd(law: str, df: Any) -> Any:
    """The deviation of standard noise. It is infinite where there is none."""
    if law == "t":
        return jnp.where(df > 2, jnp.sqrt(df / jnp.where(df > 2, df - 2, 1)), np.inf)
    return math.sqrt({"laplace": 2, "logistic": math.pi**2 / 3, "uniform": 1 / 3}.get(law, 1))
