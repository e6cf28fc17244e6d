"""Recognise JAX's own functions, of which more can be proved whole than from their parts.

A name is only a hint. A call counts as such a function once its body is seen to be what the
installed JAX traces for that function. Under `vmap` the operands may be laid out in any way, so
the layout is worked out from the body too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.scipy import special

from pfk.analysis.tracing.primitives import LAYOUTS

# The parameter that holds the body of each primitive that is only a call.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}
ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "logaddexp": jnp.logaddexp,
    "hypot": jnp.hypot,
    **{
        n: getattr(special, n) for n in ["log_ndtr", "ndtr", "ndtri", "betaln", "gamma", "gammasgn"]
    },
}
LAWS: dict[str, Callable[..., Array]] = {
    name: getattr(jax.random, name)
    for name in ["normal", "t", "cauchy", "laplace", "logistic", "uniform"]
}
# jax.extend has no stable name for both kinds of jaxpr, with constants and without.
Body = Any


def body_of(equation: core.JaxprEqn) -> Body:
    """The jaxpr that a call runs."""
    return equation.params[CALLS[equation.primitive.name]]


def jaxpr_of(body: Body) -> Body:
    """The jaxpr without its constants."""
    return getattr(body, "jaxpr", body)


def moved(function: Callable[..., Any], *arrays: np.ndarray, **params: Any) -> Any:
    """Apply a movement of data to arrays of positions now, even inside a trace."""
    with jax.ensure_compile_time_eval():
        return jax.device_get(function(*arrays, **params))


class _Formula(NamedTuple):
    """An expression with its layout operations left out."""

    number: int  # equal expressions have equal numbers
    reads: dict[int, np.ndarray]  # for each operand, which of its entries each entry reads


class _Mismatch(Exception):
    """One entry of the result reads two entries of an operand."""


def _formulas(body: Body, inputs: Sequence[_Formula], numbers: dict[Any, int]) -> list[_Formula]:
    """Number the expressions of a jaxpr's results. `numbers` holds those seen so far."""
    jaxpr = jaxpr_of(body)
    if jaxpr.constvars:
        raise _Mismatch
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> _Formula:
        if isinstance(atom, core.Literal):
            return _Formula(numbers.setdefault(repr(np.asarray(atom.val)), len(numbers)), {})
        return known[atom]

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        operands = [read(atom) for atom in equation.invars]
        result = equation.outvars[0].aval
        if name in CALLS:
            outputs = _formulas(body_of(equation), operands, numbers)
        elif name in LAYOUTS:
            move = functools.partial(moved, equation.primitive.bind, **equation.params)
            outputs = [
                operands[0]._replace(reads={i: move(a) for i, a in operands[0].reads.items()})
            ]
        elif name == "convert_element_type" and result.dtype == equation.invars[0].aval.dtype:
            outputs = operands
        else:
            reads: dict[int, np.ndarray] = {}
            for i, entries in (item for operand in operands for item in operand.reads.items()):
                entries = np.broadcast_to(entries, result.shape)
                if (reads.setdefault(i, entries) != entries).any():
                    raise _Mismatch
            params = [p for p in equation.params.items() if p[0] != "weak_type"]
            form = (name, repr(params), *(operand.number for operand in operands))
            outputs = [_Formula(numbers.setdefault(form, len(numbers)), reads)]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


@functools.cache
def _on_scalars(name: str, count: int) -> Body:
    """Trace a known function of `count` scalars, with the installed JAX."""
    return jax.make_jaxpr(ELEMENTWISE[name])(*[np.float64(1)] * count)


@functools.lru_cache(maxsize=256)
def operand_layouts(name: str, body: Body) -> list[np.ndarray] | None:
    """If `body` is the elementwise function `name`: the entries of each operand that it reads."""
    avals = [var.aval for var in jaxpr_of(body).invars]
    if any(aval.dtype != np.float64 for aval in avals):
        return None
    numbers: dict[Any, int] = {}
    inputs = [
        _Formula(-1 - i, {i: np.arange(aval.size).reshape(aval.shape)})
        for i, aval in enumerate(avals)
    ]
    try:
        [found] = _formulas(body, inputs, numbers)
        scalars = [formula._replace(reads={}) for formula in inputs]
        [wanted] = _formulas(_on_scalars(name, len(avals)), scalars, numbers)
    except (_Mismatch, TypeError, ValueError):  # another function, or other arguments
        return None
    return [found.reads[i] for i in range(len(avals))] if found.number == wanted.number else None


def draw(keys: Array, *parameters: Array, law: str, shape: tuple[int, ...]) -> Array:
    """Draw an array of this shape from each key, by the `jax.random` function named `law`."""
    function = functools.partial(LAWS[law], shape=shape)
    if law == "uniform" and parameters:
        return function(keys, minval=parameters[0], maxval=parameters[1])
    for _ in keys.shape:
        function = jax.vmap(function)
    return function(keys, *parameters)


def _is_call_of(function: Callable[..., Array], body: Body) -> bool:
    """Whether `body` is the call that the installed JAX traces last for this function."""
    avals = [var.aval for var in jaxpr_of(body).invars]
    like = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    try:
        return str(body_of(jax.make_jaxpr(function)(*like).eqns[-1])) == str(body)
    except (KeyError, IndexError, TypeError, ValueError):
        return False


@functools.lru_cache(maxsize=256)
def draw_shape(law: str, body: Body) -> tuple[int, ...] | None:
    """If `body` is `draw` for this law, in float64: the shape that each key gives."""
    jaxpr = jaxpr_of(body)
    avals = [var.aval for var in jaxpr.invars]
    result = jaxpr.outvars[0].aval
    if not avals or not jax.dtypes.issubdtype(avals[0].dtype, jax.dtypes.prng_key):
        return None
    shape = result.shape[avals[0].ndim :]
    return shape if _is_call_of(functools.partial(draw, law=law, shape=shape), body) else None


@functools.lru_cache(maxsize=256)
def is_interpolation(body: Body) -> bool:
    """Whether `body` is `jnp.interp` in float64, with no arguments but the first three."""
    types = [var.aval.dtype for var in jaxpr_of(body).invars]
    is_plain = len(types) == 3 and types[0] == types[2] == np.float64
    return is_plain and _is_call_of(jnp.interp, body)
