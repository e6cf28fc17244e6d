"""Large scratch arrays, which each thread reuses. A fresh one costs a page fault for each page."""

import threading

import jax.numpy as jnp
from jax import Array

_MOST_BYTES = 1 << 28  # that one thread keeps
_LOCAL = threading.local()


def _kept() -> list[Array]:
    """This thread's arrays, the oldest first."""
    return vars(_LOCAL).setdefault("arrays", [])


def borrow(*shape: int) -> Array:
    """Take a float64 array of this shape from the cache, or make one. It may hold anything."""
    kept = _kept()
    place = next((i for i, array in enumerate(kept) if array.shape == shape), None)
    return jnp.zeros(shape) if place is None else kept.pop(place)


def give_back(*arrays: Array) -> None:
    """Cache arrays for reuse by this thread, dropping the oldest if they take too much memory."""
    kept = _kept()
    kept.extend(arrays)
    while sum(array.nbytes for array in kept) > _MOST_BYTES:
        kept.pop(0)
