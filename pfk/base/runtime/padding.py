"""Padding, by which arrays of nearby lengths get one shape and so share their compiled code.

There is one rule: round the length up until only its first few binary digits are left.
"""

from typing import Any

import jax
import numpy as np

from pfk.base.runtime.arrays import Table, Tree
from pfk.base.runtime.generic import is_traced

_STEPS_IN_LEAST = 4  # so that short lengths are not told apart too finely
# Shorter series share one size already. For longer ones the padding costs more than compiling.
_MIDDLING = range(33, 4096)


def _rounded_up(size: int, digits: int, least: int) -> int:
    """The first size of at least `least` that has no more than these leading binary digits."""
    step = max(2 ** max(size.bit_length() - digits, 0), least // _STEPS_IN_LEAST)
    return max(least, size + -size % step)


def shared_size(size: int) -> int:
    """Round a length up finely, for arrays whose padding costs work or memory in every draw.

    The result is at least 32. From 64 on it is at most an eighth more than the length.
    """
    return _rounded_up(size, digits=4, least=32)


def series_size(size: int) -> int:
    """Round a length up coarsely, for slow-compiling code whose loops stop at the true length."""
    return _rounded_up(size, digits=2, least=512) if size in _MIDDLING else shared_size(size)


def table_size(size: int) -> int:
    """Round a length up to a power of 2, from 1,024, for data whose padding costs little."""
    return _rounded_up(size, digits=1, least=1024)


def padded(values: Table, size: int) -> np.ndarray:
    """Pad an array with rows of zeros, up to `size` rows."""
    result = np.zeros((size, *values.shape[1:]), values.dtype)
    result[: len(values)] = values
    return result


def repeated(values: Table, size: int) -> Any:
    """Pad an array to `size` rows by repeating its last, which is what JAX reads beyond the end."""
    rows = values if is_traced(values) else np.asarray(values)
    return rows[np.minimum(np.arange(size), len(values) - 1)]


def stretched(values: Tree) -> Tree:
    """Pad each array of a pytree to `shared_size` rows, by repeating its last row."""
    return jax.tree.map(lambda rows: repeated(rows, shared_size(len(rows))), values)
