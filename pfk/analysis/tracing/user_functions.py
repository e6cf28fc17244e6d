"""Trace the functions that a user gave to a model, and check the shapes of their results."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.tracing.flatten import compiles_when_called, to_jaxpr
from pfk.analysis.tracing.numpy_data import indexable
from pfk.analysis.tracing.program import Program, Value
from pfk.base.errors import InputError
from pfk.base.runtime import checks, generic, memory
from pfk.base.runtime.generic import is_traced
from pfk.models.model import FeynmanKac, FiniteModel
from pfk.models.within import Box, box_of

_TRACER_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_KEYS = np.random.default_rng(0).integers(2**32, size=(4, 2), dtype=np.uint32)
# For each time and each entry of the state, no set-up holds less than the Gaussian algebra's
# vectors and matrices, or else the forests' level sets.
_LEAST_BYTES = 400
_MATRIX_BYTES = 100
_FORESTS_BYTES = 10_000


class Function:
    """One of the user's functions, and its trace. A log potential is -inf outside `box`."""

    def __init__(
        self, name: str, function: Callable[..., Value], *like: Value, box: Box | None = None
    ) -> None:
        self.name = name
        self.box = box
        self.own = function
        self.traceable = function
        try:
            try:
                self.body = to_jaxpr(self._as_floats, *like)
            except _TRACER_ERRORS:
                self.traceable = indexable(function)
                self.body = to_jaxpr(self._as_floats, *like)
        except _TRACER_ERRORS as error:
            raise InputError(
                f"JAX cannot trace {name}. Hold data that you index by t in an array "
                "(jnp.asarray), and use jnp.where and jax.numpy functions in place of `if`, math "
                f"and NumPy. JAX said: {str(error).splitlines()[0]}"
            ) from error
        self.shape = self.body.out_avals[0].shape
        self.is_traced = is_traced(self.body.consts)  # whether it closes over traced values
        self.compiles = compiles_when_called(self.body)

    def _as_floats(self, *values: Value) -> Array:
        """The user's function, with its result checked and made an array of floats."""
        result = self.traceable(*values)
        if result is None or isinstance(result, dict):
            raise InputError(f"{self.name} must return a number or an array; got {result!r}.")
        return self._confined(jnp.asarray(result, float), *values)

    def _confined(self, result: Value, *values: Value) -> Value:
        """The result of the user's function, or -inf if the state is outside the box."""
        return result if self.box is None else self.box.confine(values[0], values[1], result)

    def __call__(self, *values: Value) -> np.ndarray:
        with jax.disable_jit(self.compiles), np.errstate(all="ignore"):
            try:
                result = np.asarray(self.own(*values), float)
            except IndexError:  # NumPy objects even where the value goes unused
                result = np.asarray(self.traceable(*values), float)
            return np.asarray(self._confined(result, *values))


def without_box(potential: Program) -> Program:
    """Take the indicator of `within` out of the log potential of a model that has a box."""
    [choice] = (op for op in potential.code.ops if potential.code.output in op.outputs)
    return potential.with_ops(potential.code.ops, choice.inputs[1])


def fixed_key(number: int) -> Array:
    """One of a few fixed keys, for checks that must not depend on the user's."""
    return jax.random.wrap_key_data(_KEYS[number % len(_KEYS)], impl="threefry2x32")


def require_memory(need: float, what: str, length: int, size: int, limit: float) -> None:
    """Refuse some work on a model of this length and size, unless its bytes fit."""
    states = f" and {size:,} states" if size > 1 else ""
    remedy = "Use a shorter series" + (", or fewer states." if size > 1 else ".")
    memory.require(need, f"{what}, for {length:,} times{states},", remedy, limit)


def is_traced_model(model: object) -> bool:
    """Whether a model holds values of a `jit`, `vmap`, `grad` or `scan`."""
    if isinstance(model, FiniteModel):
        return model.xp is not np
    if not isinstance(model, FeynmanKac) or not generic.in_a_trace():
        return False
    with checks.float64():
        return any(function.is_traced for function in functions_of(model))


def state_shape(model: FeynmanKac) -> tuple[int, ...]:
    """Find the shape of a model's state by tracing `initial` alone. Needs float64."""
    return Function("initial", model.initial, fixed_key(0)).shape


def functions_of(model: FeynmanKac, memory_limit: float = math.inf) -> tuple[Function, ...]:
    """Trace the three functions, with `within` in the potential. Needs float64."""
    key = jax.eval_shape(lambda: fixed_key(0))
    time = jax.ShapeDtypeStruct((), np.int64)
    initial = Function("initial", model.initial, key)
    shape = initial.shape
    if len(shape) > 1 or shape == (0,):
        raise InputError(f"initial must return a scalar or a vector; it has the shape {shape}.")
    if model.names is not None and (len(model.names),) != shape:
        raise InputError(
            f"names has {len(model.names)} entries, but the state has the shape {shape}."
        )
    size = math.prod(shape)
    least = model.length * size * min(_LEAST_BYTES + _MATRIX_BYTES * size, _FORESTS_BYTES)
    require_memory(least, "The set-up", model.length, size, memory_limit)
    state = jax.ShapeDtypeStruct(shape, np.float64)
    transition = Function("transition", model.transition, key, time, state)
    if transition.shape != shape:
        raise InputError(
            f"transition must return a state of the shape {shape}, as initial does; "
            f"it returns the shape {transition.shape}."
        )
    box = box_of(model.within, model.length, shape)
    finite = box if model.is_confined() else None
    potential = Function("log_potential", model.log_potential, time, state, box=finite)
    if potential.shape:
        raise InputError(
            f"The log potential must be a scalar; it has the shape {potential.shape}. "
            "Sum it over the components."
        )
    return initial, transition, potential
