"""Factorisations that a CPU does one matrix at a time, even under `vmap`.

A batch of LAPACK calls waits for XLA's threads, from one of those threads. If as many callers as
there are threads do so at once, they all wait for ever.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from pfk.base.runtime import backend


def in_turn(function: Callable[..., Any], *arrays: Array) -> Any:
    """Call `function(*arrays)`, on a CPU one element of a `vmap` at a time. It has no gradient."""
    if not backend.on_cpu():
        return function(*arrays)
    # The wrapper hides the defaults of `function`, which JAX would otherwise trace.
    return jax.custom_batching.sequential_vmap(lambda *own: function(*own))(*arrays)


def upper_root(rows: Array) -> Array:
    """The factor R of the QR factorisation of a matrix."""
    return in_turn(functools.partial(jnp.linalg.qr, mode="r"), rows)


def inverted(matrix: Array) -> tuple[Array, Array]:
    """A matrix's inverse, and the log of its determinant. Both have derivatives of every order."""
    if len(matrix) == 1:
        return 1 / matrix, jnp.log(matrix[0, 0])
    inverse, log_det = _INVERT.bind(matrix)
    return inverse, log_det


def _together(matrices: Array) -> tuple[Array, Array]:
    """Invert matrices (..., k, k) in one batch."""
    sign, size = jnp.linalg.slogdet(matrices)
    return jnp.linalg.inv(matrices), size + jnp.log(sign)


def _one_by_one(matrices: Array) -> tuple[Array, Array]:
    """Invert matrices (..., k, k) in a loop."""
    return _together(matrices) if matrices.ndim == 2 else lax.map(_one_by_one, matrices)


def _change(values: list[Array], tangents: list[Array]) -> tuple[list[Array], list[Array]]:
    """The inverse and the log determinant, with their changes as the matrix changes."""
    inverse, log_det = _INVERT.bind(*values)
    [tangent] = tangents
    return [inverse, log_det], [-inverse @ tangent @ inverse, (inverse.mT * tangent).sum((-2, -1))]


def _shapes(matrices: Any) -> tuple[Any, Any]:
    """The types of the inverses and of the log determinants."""
    sharding = matrices.sharding.update(spec=jax.P(*matrices.sharding.spec[:-2]))
    return matrices, matrices.update(shape=matrices.shape[:-2], sharding=sharding)


# It is a primitive, since a function with its own rule for `vmap` has no reverse mode.
_INVERT = core.Primitive("invert")
_INVERT.multiple_results = True
_INVERT.def_impl(_one_by_one)
_INVERT.def_abstract_eval(_shapes)
mlir.register_lowering(_INVERT, mlir.lower_fun(_together))
mlir.register_lowering(_INVERT, mlir.lower_fun(_one_by_one), platform="cpu")
ad.primitive_jvps[_INVERT] = _change
batching.primitive_batchers[_INVERT] = lambda values, axes: (
    _INVERT.bind(jnp.moveaxis(values[0], axes[0], 0)),
    (0, 0),
)
