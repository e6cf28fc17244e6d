"""Types and helpers for arrays that pass between the host and a device."""

from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from collections.abc import Hashable, Sequence

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd

# NumPy's on the host, and JAX's inside a compiled function. One pytree is each in turn.
Table: TypeAlias = np.ndarray | jax.Array
Number: TypeAlias = Table | np.number | np.bool_ | float  # of shape (), unless plans are stacked
Times: TypeAlias = "pd.Index | np.ndarray | Sequence[Hashable] | None"  # a label for each time
SomeTable = TypeVar("SomeTable", np.ndarray, jax.Array)
Tree = TypeVar("Tree")


def rows(values: Tree, index: object) -> Tree:
    """The same rows of each array in a pytree."""
    return jax.tree.map(lambda a: a[index], values)


def first_true(marks: Table) -> int | None:
    """The index of the first entry of a vector that is true, if any is."""
    found = np.flatnonzero(marks)
    return int(found[0]) if len(found) else None


def take(values: Tree, index: object) -> Tree:
    """`rows` for a kernel: no index is checked or wrapped, and XLA clamps one out of range."""
    return jax.tree.map(
        lambda a: (
            jnp.asarray(a).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        values,
    )
