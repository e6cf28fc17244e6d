"""NumPy data indexed by a traced time.

NumPy refuses such an index. So a copy of the function is made, which sees views of its arrays
that accept one. Nothing of the user's is changed, and the copy is checked against the original
like any other reading.
"""

import copy
import functools
import sys
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_DEEPEST = 12


class _Indexable(np.ndarray):
    """A view of a NumPy array that lets JAX do the indexing when the index is JAX's."""

    def __getitem__(self, index: Any) -> Any:
        if any(isinstance(i, jax.Array) for i in (index if isinstance(index, tuple) else [index])):
            return jnp.asarray(np.asarray(self))[index]
        return super().__getitem__(index)


def _is_library(module: str | None) -> bool:
    """Whether a module is one that holds none of the user's data."""
    top = (module or "").partition(".")[0]
    return top in {"jax", "jaxlib", "numpy", "scipy", "pandas", *sys.stdlib_module_names}


def _names(code: types.CodeType) -> set[str]:
    """The global names that some code may use, in its inner functions too."""
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


def indexable(value: Any, depth: int = 0, seen: dict[int, Any] | None = None) -> Any:
    """`value`, or a copy of it in which the NumPy arrays within reach take a traced index."""
    copies = {} if seen is None else seen
    if id(value) not in copies and depth < _DEEPEST:
        copies[id(value)] = value, value  # a cycle leads back to the original
        copies[id(value)] = value, _copy(value, lambda part: indexable(part, depth + 1, copies))
    return copies.get(id(value), (value, value))[1]


def _copy(value: Any, convert: Any) -> Any:
    """A shallow copy of a container, a function or an object, with each part converted."""
    kind = type(value)
    if kind is np.ndarray:
        return value.view(_Indexable)
    if kind is dict:
        return {name: convert(part) for name, part in value.items()}
    if kind in (list, tuple):
        return kind(map(convert, value))
    if isinstance(value, tuple) and hasattr(kind, "_make"):
        return kind._make(map(convert, value))
    if kind is functools.partial:
        return kind(convert(value.func), *convert(value.args), **convert(value.keywords))
    if kind is types.MethodType:
        return kind(convert(value.__func__), convert(value.__self__))
    if kind is types.FunctionType and not _is_library(value.__globals__.get("__name__")):
        used = _names(value.__code__) & value.__globals__.keys()
        names = value.__globals__ | {name: convert(value.__globals__[name]) for name in used}
        cells = tuple(
            types.CellType(convert(cell.cell_contents)) if cell != types.CellType() else cell
            for cell in value.__closure__ or ()
        )
        function = kind(value.__code__, names, None, convert(value.__defaults__), cells)
        function.__kwdefaults__ = convert(value.__kwdefaults__)
        return function
    plain = kind is types.SimpleNamespace or not _is_library(kind.__module__)
    if plain and not isinstance(value, type) and hasattr(value, "__dict__"):
        parts = convert(vars(value))
        if any(parts[name] is not part for name, part in vars(value).items()):
            value = copy.copy(value)
            vars(value).update(parts)
    return value
