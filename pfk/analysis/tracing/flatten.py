"""From a JAX function to a `Program`: calls are inlined, and short loops are unrolled."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from pfk.analysis.tracing import known
from pfk.analysis.tracing.known import Body
from pfk.analysis.tracing.primitives import COMPARISONS
from pfk.analysis.tracing.program import Builder, Op, Program
from pfk.base.runtime.generic import is_traced

_IDENTITIES = ("copy", "device_put", "name", "stage", "optimization_barrier")
MOST_UNROLLED = 5000  # operations in all the trips of one loop
_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep


def _pick(values: Array, *, entries: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """Some entries of an array, by their flat positions, in a shape."""
    return jnp.ravel(values)[np.array(entries)].reshape(shape)


def _stack(*values: Array) -> Array:
    """`jnp.stack` with its arrays as operands."""
    return jnp.stack(values)


def _size(body: Body) -> int:
    """The number of operations in a jaxpr, with those of the calls inside it."""
    jaxpr = known.jaxpr_of(body)
    return sum(1 + sum(map(_size, core.jaxprs_in_params(e.params))) for e in jaxpr.eqns)


def _has_own_rule(equation: core.JaxprEqn) -> bool:
    """Whether it calls a function whose derivative was given by hand, and not by JAX itself."""
    return equation.primitive.name in ("custom_jvp_call", "custom_vjp_call") and not _is_of_jax(
        equation
    )


def _is_of_jax(call: core.JaxprEqn) -> bool:
    """Whether the function that is called is one of JAX's own."""
    return (known.jaxpr_of(known.body_of(call)).debug_info.func_filename or "").startswith(
        _JAX_SOURCE
    )


def _is_seam(equation: core.JaxprEqn) -> bool:
    """Whether it looks like a kink or a pole, but is part of one of JAX's smooth functions."""
    traceback = equation.source_info.traceback
    if (
        equation.primitive.name not in ("abs", "min", "max", "div", *COMPARISONS)
        or traceback is None
    ):
        return False
    own = (frame for frame in traceback.frames if frame.file_name.startswith(_JAX_SOURCE))
    return any(frame.function_name in ("ndtr", "ndtri", "betaln") for frame in own)


class _Flattener(Builder):
    """Builds a program from a jaxpr. With `by_name`, functions that pfk knows stay whole."""

    def __init__(self, body: Body, by_name: bool, for_kinks: bool) -> None:
        super().__init__(len(body.jaxpr.invars))
        self.by_name = by_name
        self.for_kinks = for_kinks
        self.keeps_rules = not for_kinks and is_traced(getattr(body, "consts", ()))
        self.values: dict[int, Any] = {}
        self.seen_tables: dict[int, tuple[object, int]] = {}
        self.sources: dict[int, Any] = {}

    def constant(self, value: Any, aval: Any) -> int:
        """The register of a constant. Data are kept apart from the code."""
        if _is_key(aval) or aval.shape:
            if id(value) not in self.seen_tables:
                is_kept = _is_key(aval) or is_traced(value)
                table = self.table(value if is_kept else np.array(value, aval.dtype))
                self.seen_tables[id(value)] = value, table
            return self.seen_tables[id(value)][1]
        if is_traced(value):
            self.scalars.append(value)
            return self.emit("scalar", None, dtype=aval.dtype, index=len(self.scalars) - 1)
        item = np.asarray(value).item()
        # Whole numbers are data too, such as a length, unless they are likely to be structure.
        if aval.dtype == np.float64 or (aval.dtype.kind == "i" and 2 < item < 2**53):
            self.scalars.append(item)
            register = self.emit("scalar", None, dtype=aval.dtype, index=len(self.scalars) - 1)
        else:
            register = self.emit("literal", None, dtype=aval.dtype, value=item, text=repr(item))
        self.values[register] = item
        return register

    def inline(self, body: Body, inputs: Sequence[int], outermost: bool = False) -> list[int]:
        """Add the operations of a jaxpr, and give the registers of its results."""
        jaxpr = known.jaxpr_of(body)
        registers = dict(zip(jaxpr.invars, inputs, strict=True))
        # A traced number is taken as a literal is, so a model has one code whether traced or not.
        numbers = {}
        for var, value in zip(jaxpr.constvars, getattr(body, "consts", ()), strict=True):
            if is_traced(value) and not var.aval.shape:
                numbers[var] = value
            else:
                registers[var] = self.constant(value, var.aval)

        def read(atom: Any) -> int:
            if isinstance(atom, core.Literal):
                return self.constant(atom.val, atom.aval)
            return self.constant(numbers[atom], atom.aval) if atom in numbers else registers[atom]

        for equation in jaxpr.eqns:
            if not equation.outvars:  # such as a debug print
                continue
            first = self.next_register
            if self.keeps_rules and _has_own_rule(equation):
                outputs = self.with_rule(jaxpr, equation, read)
            else:
                outputs = self.equation(equation, [read(atom) for atom in equation.invars])
            registers.update(zip(equation.outvars, outputs, strict=True))
            if outermost:
                self.sources |= dict.fromkeys(
                    range(first, self.next_register), equation.source_info
                )
        return [read(atom) for atom in jaxpr.outvars]

    def equation(self, equation: core.JaxprEqn, inputs: list[int]) -> list[int]:
        """Add one equation, and give the registers of its results."""
        name = equation.primitive.name
        params = equation.params
        avals: list[Any] = [var.aval for var in (*equation.invars, *equation.outvars)]
        dtype = getattr(avals[len(inputs)], "dtype", None)
        if name in known.CALLS:
            body = known.body_of(equation)
            return (self.by_name and self.whole(body, inputs, avals)) or self.inline(body, inputs)
        if name in _IDENTITIES or (name == "convert_element_type" and dtype == avals[0].dtype):
            return inputs
        if name == "max" and self.values.get(inputs[0]) == -np.inf:  # the start of a reduction
            return inputs[1:]
        if name == "cond":
            branches = [self.inline(branch, inputs[1:]) for branch in params["branches"]]
            cases = zip(equation.outvars, *branches, strict=True)
            return [
                self.emit("select_n", lax.select_n, inputs[0], *each, dtype=var.aval.dtype)
                for var, *each in cases
            ]
        if name == "scan" and 0 < params["length"] * _size(params["jaxpr"]) <= MOST_UNROLLED:
            return self.unroll(equation, inputs)
        power = self.values.get(inputs[1]) if name == "pow" else None
        if power is not None and float(power).is_integer():
            return [self.emit("integer_pow", lax.integer_pow, inputs[0], dtype=dtype, y=int(power))]
        if self.for_kinks and _is_seam(equation):
            name = "seam"
        op = Op(name, equation.primitive.bind, tuple(params.items()), tuple(inputs), (), dtype)
        return self.add(op, len(equation.outvars))

    def with_rule(
        self, jaxpr: Body, equation: core.JaxprEqn, read: Callable[[Any], int]
    ) -> list[int]:
        """A call that is kept as it is, so that it keeps the derivative that the user gave it."""
        inputs = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, core.Literal)))
        alone = jaxpr.replace(
            constvars=[],
            invars=inputs,
            outvars=equation.outvars,
            eqns=[equation],
            debug_info=jaxpr.debug_info.with_unknown_names(),
        )
        function = functools.partial(jax.core.eval_jaxpr, alone, ())
        dtype = getattr(equation.outvars[0].aval, "dtype", None)
        op = Op("own rule", function, (), tuple(map(read, inputs)), (), dtype)
        return self.add(op, len(equation.outvars))

    def whole(self, body: Body, inputs: list[int], avals: Sequence[Any]) -> list[int]:
        """Add a call as one operation if it is proved to be a known function; else return []."""
        name = known.jaxpr_of(body).debug_info.func_name.strip("_")
        if len(avals) != len(inputs) + 1:
            return []
        shape = known.draw_shape(name, body) if name in known.LAWS else None
        if shape is not None:
            if name != "uniform":
                return [self.emit("draw", known.draw, *inputs, law=name, shape=shape)]
            if avals[1].dtype == avals[2].dtype == np.float64:
                unit = self.emit("draw", known.draw, inputs[0], law=name, shape=shape)
                width = self.emit("sub", jnp.subtract, inputs[2], inputs[1])
                scaled = self.emit("mul", jnp.multiply, unit, width)
                return [self.emit("add", jnp.add, scaled, inputs[1])]
        if name == "interp" and known.is_interpolation(body):
            return [self.emit(name, jnp.interp, *inputs)]
        layouts = known.operand_layouts(name, body) if name in known.ELEMENTWISE else None
        if layouts:
            operands = map(self.laid_out, inputs, avals, layouts)
            return [self.emit(name, known.ELEMENTWISE[name], *operands)]
        return []

    def laid_out(self, register: int, aval: Any, entries: np.ndarray) -> int:
        """The register of an operand, with its entries arranged as a call reads them."""
        if entries.shape == aval.shape and (entries.ravel() == np.arange(aval.size)).all():
            return register
        if not aval.shape:
            return self.emit("broadcast", jnp.broadcast_to, register, shape=entries.shape)
        flat = tuple(entries.ravel().tolist())
        return self.emit("pick", _pick, register, entries=flat, shape=entries.shape)

    def unroll(self, equation: core.JaxprEqn, inputs: list[int]) -> list[int]:
        """Unroll a scan. Its sliced inputs and stacked outputs are those with an axis more."""
        body = equation.params["jaxpr"]
        length = equation.params["length"]
        inner: Any = known.jaxpr_of(body)

        def unsliced(outer: Sequence[Any], each: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, each, strict=True))

        end = unsliced(equation.invars, inner.invars)
        carried = unsliced(equation.outvars, inner.outvars)
        fixed = inputs[: end - carried]
        carry = inputs[end - carried : end]
        trips = {}
        for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
            slices = [
                self.emit("index", lax.index_in_dim, r, dtype=v.aval.dtype, index=i, keepdims=False)
                for r, v in zip(inputs[end:], inner.invars[end:], strict=True)
            ]
            outputs = self.inline(body, [*fixed, *carry, *slices])
            carry = outputs[:carried]
            trips[i] = outputs[carried:]
        stacked = zip(inner.outvars[carried:], *(trips[i] for i in range(length)), strict=True)
        return carry + [self.emit("stack", _stack, *r, dtype=v.aval.dtype) for v, *r in stacked]


def _is_key(aval: Any) -> bool:
    """Whether a value of this type is a random key."""
    return jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key)


def to_jaxpr(function: Callable[..., Any], *arguments: Any) -> Body:
    """Trace a function afresh."""
    # A fresh wrapper defeats JAX's trace cache, which would miss a change in captured data.
    return jax.make_jaxpr(lambda *values: function(*values))(*arguments)


def flatten(body: Body, by_name: bool = True) -> Program:
    """Turn a jaxpr into a program. Without `by_name`, no function is kept whole."""
    return unpacked(body, by_name).packed()


def unpacked(body: Body, by_name: bool = True, for_kinks: bool = False) -> Program:
    """Turn a jaxpr into a program whose scalars stay in a list, so that known ones stay known.

    With `for_kinks`, a function whose derivative the user gave is inlined like any other, and the
    places where JAX's special functions change formula are named "seam".
    """
    flat = _Flattener(body, by_name, for_kinks)
    [output] = flat.inline(body, range(flat.num_arguments), outermost=True)
    program = flat.unpacked(output, body.out_avals[0].shape)
    program.code.sources.update(flat.sources)
    return program


def trace(function: Callable[..., Any], *arguments: Any) -> Program:
    """Trace `function` for arguments of the given shapes."""
    return flatten(to_jaxpr(function, *arguments))


def compiles_when_called(body: Body) -> bool:
    """Whether a plain call of the function would compile a loop or a `jit` of the user's own."""

    def compiles(equation: core.JaxprEqn) -> bool:
        if equation.primitive.name not in known.CALLS:
            return equation.primitive.name in ("scan", "while", "cond")
        return not _is_of_jax(equation)

    return any(map(compiles, body.jaxpr.eqns))
