"""Operations rewritten in simpler ones. Proofs use these, and values still come from JAX's."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pfk.analysis.tracing.flatten import trace
from pfk.analysis.tracing.program import Op, Program, Value

_LOG_TWO = math.log(2)


def _polynomial(x: Array, *coefficients: Array, **params: object) -> Array:
    """A polynomial in x, with the lowest power first."""
    x, *terms = jnp.broadcast_arrays(x, *coefficients)
    return functools.reduce(lambda total, c: total * x + c, reversed(terms))


def _running(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """A cumulative operation along an axis, one term at a time."""

    def function(x: Array, *, axis: int, reverse: bool) -> Array:
        order = slice(None, None, -1 if reverse else 1)
        totals: list[Array] = []
        for term in list(jnp.moveaxis(x, axis, 0))[order]:
            totals.append(combine(totals[-1], term) if totals else term)
        return jnp.stack(totals[order], axis)

    return function


def _reduction(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """A reduction over some axes, one term at a time."""

    def function(x: Array, *, axes: Sequence[int], **params: object) -> Array:
        x = jnp.moveaxis(x, axes, range(len(axes)))
        return functools.reduce(combine, list(x.reshape(-1, *x.shape[len(axes) :])))

    return function


def _best(better: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """argmax or argmin, in which the first NaN wins as it does in JAX."""

    def function(x: Array, *, axes: Sequence[int], index_dtype: Any) -> Array:
        best, *others = jnp.moveaxis(x.astype(float), axes[0], 0)
        index = jnp.zeros(best.shape, index_dtype)
        for i, term in enumerate(others, 1):
            wins = better(term, best) | (jnp.isnan(term) & ~jnp.isnan(best))
            best = jnp.where(wins, term, best)
            index = jnp.where(wins, i, index)
        return index

    return function


def _dot(a: Array, b: Array, **params: Any) -> Array:
    """`dot_general`, as products and a sum."""
    contracted, batched = params["dimension_numbers"]
    dtype = params["preferred_element_type"] or a.dtype
    free = [
        [i for i in range(x.ndim) if i not in (*contracted[side], *batched[side])]
        for side, x in enumerate((a, b))
    ]

    def aligned(x: Array, side: int) -> Array:
        """With axes (batch, free in a, free in b, contracted)."""
        gap = len(batched[side]) + (0 if side else len(free[0]))
        x = jnp.transpose(x.astype(dtype), (*batched[side], *free[side], *contracted[side]))
        return jnp.expand_dims(x, tuple(range(gap, gap + len(free[1 - side]))))

    return (aligned(a, 0) * aligned(b, 1)).sum(tuple(range(-len(contracted[0]), 0)), dtype=dtype)


def _solve(matrix: Array, b: Array, **params: Any) -> Array:
    """A triangular solve with a known matrix is a product with its inverse."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    inverse = lax.linalg.triangular_solve(matrix, identity, **params)
    return inverse @ b if params["left_side"] else b @ inverse


def _sign_of_zero(x: Array) -> Array:
    """The sign of 0 * x, as 1 or -1. An interval does not know that sign, and gets both."""
    return jnp.sign(1 / (0 * x))


def _atan2(y: Array, x: Array) -> Array:
    """Write atan2 with arctan, using y / x or x / y, whichever is at most 1 in size."""
    side = jnp.pi * jnp.where(y < 0, -1, jnp.where(y > 0, 1, _sign_of_zero(y)))
    flat = jnp.arctan(y / x) + jnp.where(x < 0, side, 0)
    angle = jnp.where(jnp.abs(y) < jnp.abs(x), flat, side / 2 - jnp.arctan(x / y))
    return jnp.where((y == 0) & (x == 0), side * (1 - _sign_of_zero(x)) / 2, angle)


def _gamma_sign(x: Array) -> Array:
    """The sign of the gamma function."""
    return jnp.where(x >= 0, 1.0, jnp.sign(jnp.sin(jnp.pi * x)))


def _only_values(function: Callable[..., Array]) -> Callable[..., Array]:
    """The function, made to ignore the parameters of a primitive."""
    return lambda *values, **params: function(*values)


_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "add_any": jnp.add,
    "stop_gradient": lambda x: x,
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    "xor": lambda a, b: (a | b) & ~(a & b),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x: 1 - x**2,
    "square": lambda x: x**2,
    "hypot": lambda a, b: jnp.sqrt(a**2 + b**2),
    "exp2": lambda x: jnp.exp(_LOG_TWO * x),
    "exp2m1": lambda x: jnp.expm1(_LOG_TWO * x),
    "log2": lambda x: jnp.log(x) / _LOG_TWO,
    "log2p1": lambda x: jnp.log1p(x) / _LOG_TWO,
    "tan": lambda x: jnp.sin(x) / jnp.cos(x),
    "sinpi": lambda x: jnp.sin(jnp.pi * x),
    "cospi": lambda x: jnp.cos(jnp.pi * x),
    "acos": lambda x: jnp.pi / 2 - jnp.arcsin(x),
    "acosh": lambda x: 2 * jnp.arcsinh(jnp.sqrt((x - 1) / 2)),
    "atanh": lambda x: (jnp.log1p(x) - jnp.log1p(-x)) / 2,
    "atan2": _atan2,
    "ndtri": lambda p: math.sqrt(2) * lax.erf_inv(2 * p - 1),
    "betaln": lambda a, b: lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b),
    "gammasgn": _gamma_sign,
    "gamma": lambda x: _gamma_sign(x) * jnp.exp(lax.lgamma(x)),
}
DEFINITIONS: dict[str, Callable[..., Array]] = {
    "polynomial": _polynomial,
    "dot_general": _dot,
    "triangular_solve": _solve,
    "argmax": _best(jnp.greater),
    "argmin": _best(jnp.less),
    "cumprod": _running(jnp.multiply),
    "cummax": _running(jnp.maximum),
    "cummin": _running(jnp.minimum),
    "cumlogsumexp": _running(jnp.logaddexp),
    "reduce_max": _reduction(jnp.maximum),
    "reduce_min": _reduction(jnp.minimum),
    "reduce_prod": _reduction(jnp.multiply),
    "reduce_and": _reduction(jnp.bitwise_and),
    "reduce_or": _reduction(jnp.bitwise_or),
}
DEFINITIONS |= {name: _only_values(function) for name, function in _ELEMENTWISE.items()}


@functools.lru_cache(maxsize=512)
def _traced(op: Op, *like: jax.ShapeDtypeStruct) -> Program:
    """The definition of an operation as a program, for operands like these."""

    def function(*values: Array) -> Array:
        # An operand that is given twice stays one, so that x @ x is seen to be a sum of squares.
        return DEFINITIONS[op.name](*(values[i] for i in op.inputs), **dict(op.params))

    program = trace(function, *like)
    program.code.sources.clear()  # the line that matters is the caller's
    return program


def is_defined(op: Op, constant: Sequence[bool]) -> bool:
    """Whether `op` has a definition, given which of its operands are constant."""
    return op.name in DEFINITIONS and (op.name != "triangular_solve" or constant[0])


def definition(op: Op, operands: Sequence[Value]) -> Program:
    """`op` in simpler operations, for operands of these shapes and types."""
    bare = op._replace(inputs=tuple(map(op.inputs.index, op.inputs)), outputs=())
    return _traced(bare, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in operands))
