"""Types and helpers for arrays that pass between the host and a device."""

import sys
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd

# An array: NumPy's on the host, and JAX's in a compiled function. One pytree may hold either.
Table: TypeAlias = np.ndarray | jax.Array
Number: TypeAlias = Table | np.float64 | np.int64  # of shape (), unless plans are stacked
Flag: TypeAlias = Table | np.bool_  # likewise
Times: TypeAlias = "pd.Index | np.ndarray | Sequence[Hashable] | None"  # a label for each time
SomeTable = TypeVar("SomeTable", np.ndarray, jax.Array)
Tree = TypeVar("Tree")


def rows(values: Tree, index: object) -> Tree:
    """Take the same rows of each array in a pytree."""
    return jax.tree.map(lambda a: a[index], values)


def first_true(marks: Table) -> int | None:
    """The index of the first entry of a vector that is true, if any is."""
    found = np.flatnonzero(marks)
    return int(found[0]) if len(found) else None


def take(values: Tree, index: object) -> Tree:
    """Index each array of a pytree in compiled code, with no check and no negative indices.

    XLA clamps an index that is out of range.
    """
    return jax.tree.map(
        lambda a: (
            jnp.asarray(a).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        values,
    )


def pandas_index(times: Times) -> "pd.Index | None":
    """The labels as an index, if pandas made them. This never imports pandas."""
    if not type(times).__module__.startswith("pandas"):
        return None
    return times if hasattr(times, "nlevels") else sys.modules["pandas"].Index(times)
