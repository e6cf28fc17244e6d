"""Numbers that cannot underflow.

A number m 2^e, with 1 <= m < 2, is held as the one float e + m - 1. That has the range and the
precision of a logarithm, and two of them add with a few bit operations.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.base.runtime.arrays import Table
from pfk.base.runtime.elementary import larger, small_exp

NOTHING = -1e300  # stands for 0
_ONE_BITS = 1023 << 52
_LEAST_EXPONENT = -1000.0
# AVX2 cannot convert between floats and 64-bit integers. A sum shifts its bits instead, which keeps
# 46 of them. A float in [64, 128), shifted left by 6, is 2^(the float - 127) times this unit.
_SHIFTED_UNIT = int(np.float64(127).view(np.uint64)) << 6 & (1 << 64) - 1
_BITS_OF_32 = np.float64(32).view(np.uint64)


def pack(number: Array, exponent: Any) -> Array:
    """The packed form of a positive number times 2^exponent."""
    bits = lax.bitcast_convert_type(number, jnp.int64) - _ONE_BITS
    return exponent + bits.astype(jnp.float64) * 2.0**-52


def split_exp(log: Table) -> tuple[Array, Array]:
    """exp(log) as a factor from 1 to 2 and a power of two."""
    log2 = log / math.log(2)
    exponent = jnp.floor(log2)
    return larger(small_exp((log2 - exponent) * math.log(2)), 1), exponent


def scaled_sum(terms: Sequence[Array], factor: Any = 1.0, exponent: Any = 0.0) -> Array:
    """Add a few packed numbers, multiply by factor * 2^exponent, and return the result packed.

    A term below about 2^-63 of the largest is raised to that.
    """
    top = jnp.floor(functools.reduce(larger, terms))
    shifted = (larger(term - (top - 127), 64.0).view(jnp.uint64) << np.uint64(6) for term in terms)
    total = functools.reduce(jnp.add, (bits.view(jnp.float64) for bits in shifted)) * factor
    rounded = (total.view(jnp.uint64) - np.uint64(_SHIFTED_UNIT - 16)) >> np.uint64(5)
    return (top + exponent - 32) + (rounded | _BITS_OF_32).view(jnp.float64)


def relative(terms: Sequence[Array]) -> list[Array]:
    """Unpack a few numbers to floats, scaled together so that the largest is between 1 and 2."""
    top = jnp.floor(functools.reduce(larger, terms))

    def unpacked(excess: Array) -> Array:
        bits = (larger(excess, _LEAST_EXPONENT) * 2.0**52).astype(jnp.int64) + _ONE_BITS
        return jnp.where(excess > _LEAST_EXPONENT, bits.view(jnp.float64), 0)

    return [unpacked(term - top) for term in terms]


def relative_rows(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unpack rows (E, S) in NumPy, scaling each so that its largest entry is between 1 and 2.

    Returns the floats, and the log of each row's divisor.
    """
    top = np.floor(terms.max(axis=1, keepdims=True))
    excess = np.maximum(terms - top, -1023.0)  # at which the bits are those of 0
    excess *= 2.0**52
    bits = excess.astype(np.int64)
    bits += _ONE_BITS
    return bits.view(np.float64), top[:, 0] * math.log(2)
