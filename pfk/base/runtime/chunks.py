"""Work through long arrays a fixed number of rows at a time.

One compilation then serves every length, the memory of a call is bounded, and Ctrl-C is heard
between the calls.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from pfk.base.runtime.arrays import Tree, rows
from pfk.base.runtime.padding import padded
from pfk.base.runtime.workers import stop_if_cancelled

_CHUNK_BITS = 18  # a table of matrices has about 2 ** this many numbers in one call


def times_in_a_chunk(size: int) -> int:
    """How many times to process in one call, when each has a square matrix of this size."""
    return int(np.clip(2 ** (_CHUNK_BITS - (size**2 - 1).bit_length()), 4, 1024))


def chunks(values: Tree, size: int, reverse: bool = False) -> Iterator[tuple[slice, Tree]]:
    """Yield each slice of `size` rows of some arrays, with those rows. Zeros pad the last."""
    length = len(jax.tree.leaves(values)[0])
    starts = range(0, length, size)
    for start in reversed(starts) if reverse else starts:
        stop_if_cancelled()
        span = slice(start, min(start + size, length))
        own = rows(values, span)
        is_full = span.stop - start == size
        yield span, own if is_full else jax.tree.map(lambda a: padded(a, size), own)


def in_chunks(function: Callable[..., Any], arguments: tuple[Any, ...], size: int) -> Any:
    """Apply a function that treats each row by itself to `size` rows at a time.

    The results are joined as NumPy arrays.
    """
    length = len(jax.tree.leaves(arguments)[0])
    parts = [jax.device_get(function(*chunk)) for _, chunk in chunks(arguments, size)]
    return jax.tree.map(lambda *each: np.concatenate(each)[:length], *parts)
