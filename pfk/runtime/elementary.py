"""exp and log in operations that XLA vectorises well. Both are good to 1e-13.

Also a constant that is left to the host, since lgamma is slow to compile.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.runtime.arrays import Table

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ROUNDER = 1.5 * 2.0**52  # adding it puts a whole number in the low bits


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """By Horner's rule, with the highest power first."""
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def positive_log(x: Table) -> Array:
    """log of a positive normal float. XLA's own calls the scalar C library on a CPU."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = polynomial([2 / k for k in range(21, 0, -2)], s * s)
    return exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + s * series


def small_exp(x: Array) -> Array:
    """exp of a number below 700. It is 0 below -700, and for NaN."""
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    bits = lax.bitcast_convert_type(power + _ROUNDER, jnp.int64)
    rest = x - power * math.log(2)
    series = polynomial([1 / math.factorial(k) for k in range(11, -1, -1)], rest)
    scaled = lax.bitcast_convert_type(series, jnp.int64) + (bits << 52)
    return jnp.where(x > -700, lax.bitcast_convert_type(scaled, jnp.float64), 0)


def log_student_constant(df: float) -> float:
    """The log of Student's density at 0."""
    return math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
