"""Randomness addressed by genealogical label.

A label is 128 pseudo-random bits. A child's label is one Philox4x32-10 block: the parent's
label is the counter, and the child's rank and time are the key. So a particle's randomness is
a function of the step's key and of its ancestry, never of the slot in which it sits. One half
of a label drives the particle's offspring count and the other its move.

`child`, `branch` and `uniform` take NumPy arrays as well as JAX arrays.
"""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk import backend
from pfk.normal import normal_from_bits

_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_BLOCK = 1024


class Label(NamedTuple):
    """Two uint64 arrays of one shape."""

    count_bits: Any
    move_bits: Any

    def take(self, index: Any) -> "Label":
        return Label(self.count_bits[index], self.move_bits[index])


class Stream(enum.IntEnum):
    """Uses of a label other than having children. They count down from the largest time."""

    STEP = 0xFFFFFFFF
    PROPOSAL = 0xFFFFFFFE
    BYSTANDERS = 0xFFFFFFFD
    SPINE = 0xFFFFFFFC
    DECISION = 0xFFFFFFFB
    NOISE = 0xFFFFFFFA
    LITTER = 0xFFFFFFF9
    PILOT = 0xFFFFFFF8
    EVIDENCE = 0xFFFFFFF7


def _word(value: Any) -> Any:
    return np.uint64(value) if isinstance(value, int) else value.astype(np.uint64)


def child(label: Label, rank: Any, time: Any) -> Label:
    """The label of child number `rank`, alive at `time`. Both are below 2**32."""
    rank, time = _word(rank), _word(time)
    a, b = label.count_bits >> _HALF, label.count_bits
    c, d = label.move_bits >> _HALF, label.move_bits
    for i in range(10):
        p, q = a * np.uint64(0xD2511F53), c * np.uint64(0xCD9E8D57)
        a = ((q >> _HALF) ^ b ^ (rank + np.uint64(i * 0x9E3779B9))) & _LOW
        c = ((p >> _HALF) ^ d ^ (time + np.uint64(i * 0xBB67AE85))) & _LOW
        b, d = q, p
    return Label((a << _HALF) | (b & _LOW), (c << _HALF) | (d & _LOW))


def branch(label: Label, stream: Stream, index: Any = 0) -> Label:
    """Label number `index` of a named stream."""
    return child(label, index, int(stream))


def from_key(key: Array) -> Label:
    """The label, of shape (1,), of a typed JAX key."""
    bits = jax.random.bits(key, (2,), jnp.uint64)
    return Label(bits[:1], bits[1:])


@backend.host_jit()
def _folded(key: Array, start: Array) -> Label:
    indices = start + jnp.arange(_BLOCK, dtype=jnp.uint32)
    return jax.vmap(lambda i: from_key(jax.random.fold_in(key, i)).take(0))(indices)


def host_labels(key: Array, start: int = 0, count: int = 1) -> Label:
    """In NumPy, the labels of `fold_in(key, i)` for `count` values of i from `start`."""
    blocks = [_folded(key, np.uint32(i)) for i in range(start, start + count, _BLOCK)]
    return Label(*(np.concatenate(words)[:count] for words in zip(*blocks, strict=True)))


def uniform(bits: Any) -> Any:
    """A float64 strictly between 0 and 1."""
    return ((bits >> np.uint64(12)).astype(np.int64).astype(np.float64) + 0.5) * 2.0**-52


def noise(label: Label, shape: tuple[int, ...] | None) -> Array:
    """What drives a move: standard normals (n, *shape), or n JAX keys if `shape` is None."""
    if shape is None:
        words = jnp.stack([label.move_bits >> _HALF, label.move_bits & _LOW], axis=-1)
        return jax.random.wrap_key_data(words.astype(jnp.uint32), impl="threefry2x32")
    if not shape:
        return normal_from_bits(label.move_bits)
    size = math.prod(shape)
    bits = [label.move_bits]
    for i in range(size // 2):
        bits.extend(branch(label, Stream.NOISE, i))
    return normal_from_bits(jnp.stack(bits[:size], axis=-1)).reshape(-1, *shape)
