"""Partition functions that cannot underflow, and their limit at zero temperature.

A number m 2^e, with 1 <= m < 2, is held as the one float e + m - 1. That has the range and the
precision of a logarithm, and two of them add with a few bit operations.

A site holds a tuple. At a finite beta it is (Z,). In the ground state it is (the number of optimal
paths, minus their energy).
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.runtime.arrays import Table

Site = tuple[Any, ...]
NOTHING = -1e300
_ONE_BITS = 1023 << 52


def unpack(packed: Array, exponent: Any) -> Array:
    """The number, divided by 2^exponent. What is below 2^-1000 counts as that."""
    bits = (jnp.maximum(packed - exponent, -1000.0) * 2.0**52).astype(jnp.int64)
    return lax.bitcast_convert_type(bits + _ONE_BITS, jnp.float64)


def pack(number: Array, exponent: Any) -> Array:
    """The packed form of a positive number times 2^exponent."""
    bits = lax.bitcast_convert_type(number, jnp.int64) - _ONE_BITS
    return exponent + bits.astype(jnp.float64) * 2.0**-52


def _weights(energy: Table, beta: Array) -> tuple[Array, Array]:
    """exp(-beta * energy) as a factor and a power of two."""
    if energy.dtype == bool:
        factor, exponent = _weights(jnp.float64(1), beta)
        return jnp.where(energy, factor, 1.0), jnp.where(energy, exponent, 0.0)
    log2 = -beta / math.log(2) * energy
    return jnp.exp((log2 - jnp.floor(log2)) * math.log(2)), jnp.floor(log2)


def _rivals(sources: Sequence[Site], tie: float | None) -> tuple[list[Array], Any]:
    """What each source weighs, and in the ground state the best of their gains."""
    if tie is None:
        return [source[0] for source in sources], 0
    best = functools.reduce(jnp.maximum, (gain for _, gain in sources))
    least = best - tie * jnp.abs(best)
    return [jnp.where(gain >= least, count, NOTHING) for count, gain in sources], best


def extend(sources: Sequence[Site], energy: Table, beta: Array, tie: float | None) -> Site:
    """A site from those before it. `tie` is None at a finite beta."""
    terms, best = _rivals(sources, tie)
    top = jnp.floor(functools.reduce(jnp.maximum, terms))
    total = functools.reduce(jnp.add, (unpack(term, top) for term in terms))
    if tie is not None:
        return pack(total, top), best - jnp.sign(beta) * energy
    factor, exponent = _weights(energy, beta)
    return (pack(total * factor, top + exponent),)


def choose(sources: Sequence[Site], u: Array, tie: float | None) -> Array:
    """The index of a source, drawn in proportion to its weight."""
    terms = jnp.stack(_rivals(sources, tie)[0])
    top = jnp.floor(terms.max())
    cumulative = jnp.cumsum(jnp.where(terms > top - 1000, unpack(terms, top), 0))
    return (cumulative < u * cumulative[-1]).sum()


def chances(sites: Site, tie: float | None) -> tuple[np.ndarray, np.ndarray]:
    """In NumPy, for rows (E, S): the law of each, and its log sum or its best gain."""
    terms = sites[0]
    if tie is not None:
        best = sites[1].max(axis=1, keepdims=True)
        terms = np.where(sites[1] >= best - tie * np.abs(best), terms, NOTHING)
    exponent = np.floor(terms)
    top = exponent.max(axis=1, keepdims=True)
    weights = np.where(exponent - top > -200, terms - exponent + 1, 0)
    weights *= np.exp2(np.maximum(exponent - top, -200))
    total = weights.sum(axis=1, keepdims=True)
    return weights / total, (np.log(total) + top * math.log(2) if tie is None else best)[:, 0]
