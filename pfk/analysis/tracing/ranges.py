"""The range of each value in a program over all real states, to prove that it is never 0.

The sign of a traced number is unknown until the program runs. So `a + x**2` is proved positive only
on the condition that `a` is not negative, and the caller checks such conditions at run time.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from pfk.analysis.tracing.primitives import data_operands
from pfk.analysis.tracing.program import Op, Program, Value
from pfk.analysis.tracing.structure import dependents
from pfk.base.runtime.generic import is_traced


class End(NamedTuple):
    """One end of a range, and whether a value may equal it."""

    value: float
    is_reached: bool = False


class Range(NamedTuple):
    """An interval that holds every entry of a value, apart from NaN."""

    low: End
    high: End

    @property
    def touches_zero(self) -> bool:
        """Whether a value may be 0, though none is negative."""
        return self.low == End(0, True)

    @property
    def may_vanish(self) -> bool:
        """Whether a value may be 0."""
        return self.low.value < 0 < self.high.value or End(0, True) in self


def _hull(ends: Iterable[End]) -> Range:
    """The smallest range with these ends."""
    own = [End(value, is_reached and math.isfinite(value)) for value, is_reached in ends]
    if any(math.isnan(end.value) for end in own):
        return _ANY
    return Range(min(own, key=lambda end: (end.value, not end.is_reached)), max(own))


def _closed(low: float, high: float) -> Range:
    """The range that includes both of its ends."""
    return _hull([End(low, True), End(high, True)])


_ANY = Range(End(-math.inf), End(math.inf))
_POSITIVE = Range(End(0), End(math.inf))


def _mapped(function: Callable[..., Any], *ranges: Range) -> Range:
    """Apply a function that is strictly monotone, in the same direction in each operand."""
    with np.errstate(all="ignore"):
        return _hull(
            End(float(function(*(end.value for end in ends))), all(end.is_reached for end in ends))
            for ends in zip(*ranges, strict=True)
        )


def _product(a: Range, b: Range) -> Range:
    """The range of a product."""

    def times(p: End, q: End) -> End:
        value = p.value * q.value if p.value and q.value else 0
        return End(value, (p.is_reached and q.is_reached) or End(0, True) in (p, q))

    return _hull(times(p, q) for p in a for q in b)


def _size(a: Range) -> Range:
    """The range of an absolute value."""
    return _hull([*_mapped(abs, a), *[End(0, True)] * a.may_vanish])


def _power(a: Range, exponent: float) -> Range:
    """The range of a power. A fractional one is defined only where the base is not negative."""
    if exponent % 2 == 0:
        a = _size(a)
    elif exponent % 1 and a.low.value < 0:
        a = _closed(0, math.inf)
    if exponent < 0 and a.low.value < 0:
        return _ANY
    return _mapped(lambda base: np.power(float(base), exponent), a)


def _total(a: Range) -> Range:
    """The range of a sum of one or more entries."""
    return Range(
        a.low if a.low.value >= 0 else _ANY.low, a.high if a.high.value <= 0 else _ANY.high
    )


def _maximum(a: Range, b: Range) -> Range:
    """The range of the greater of two values."""
    return Range(max(a.low, b.low, key=lambda e: (e.value, not e.is_reached)), max(a.high, b.high))


def _negated(a: Range) -> Range:
    """The range of minus a value."""
    return _mapped(np.negative, a)


_MONOTONE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ["add", "exp", "exp2", "expm1", "log", "log1p"]},
    **{name: getattr(np, name) for name in ["logaddexp", "sinh", "tanh", "cbrt"]},
    **{"erf": math.erf, "erfc": math.erfc, "atan": np.arctan, "asinh": np.arcsinh},
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "ndtr": lambda x: math.erfc(-x / math.sqrt(2)) / 2,
}
_RULES: dict[str, Callable[..., Range]] = {
    **{name: functools.partial(_mapped, function) for name, function in _MONOTONE.items()},
    **dict.fromkeys(["stop_gradient", "reduce_max", "reduce_min"], lambda a: a),
    **dict.fromkeys(["sin", "cos"], lambda a: _closed(-1, 1)),
    **dict.fromkeys(["reduce_sum", "cumsum"], _total),
    **dict.fromkeys(["gamma", "bessel_i0e"], lambda a: _POSITIVE if a.low.value >= 0 else _ANY),
    "neg": _negated,
    "sub": lambda a, b: _mapped(np.add, a, _negated(b)),
    "mul": _product,
    "div": lambda a, b: _product(a, _power(b, -1)),
    "dot_general": lambda a, b: _total(_product(a, b)),
    "abs": _size,
    "square": lambda a: _power(a, 2),
    "sqrt": lambda a: _power(a, 0.5),
    "rsqrt": lambda a: _power(a, -0.5),
    "pow": lambda a, b: _ANY if a.low.value < 0 else Range(End(0, a.may_vanish), _ANY.high),
    "cosh": lambda a: _mapped(np.cosh, _size(a)),
    "hypot": lambda a, b: _mapped(np.hypot, _size(a), _size(b)),
    "max": _maximum,
    "min": lambda a, b: _negated(_maximum(_negated(a), _negated(b))),
    "select_n": lambda _, *cases: _hull(end for case in cases for end in case),
    "interp": lambda x, knots, values: values,
}


def constant_of(program: Program, op: Op) -> Value:
    """The value of a literal, a scalar or a table."""
    entry = op.params[0][1]
    if op.name == "literal":
        return entry
    return (program.scalars if op.name == "scalar" else program.tables)[entry]


class Ranges:
    """The ranges of the registers of a program whose last argument is the state.

    Attributes:
        sure: those that hold whatever the traced numbers are.
        likely: those that hold if the `weights` are not negative.
        weights: for each register, some that depend on neither the state nor a key.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        arguments = range(program.code.num_arguments)
        self.sure = dict.fromkeys(arguments, _ANY)
        self.likely = dict(self.sure)
        self.weights: dict[int, frozenset[int]] = dict.fromkeys(arguments, frozenset())
        self._first_alike = {i: i for i in arguments}
        self._formulas: dict[Any, int] = {}
        time = len(arguments) - 2
        varying = set().union(*(dependents(program, i) for i in arguments if i != time))
        for op in program.code.ops:
            self._note_formula(op)
            sure = self._result(op, self.sure)
            for i in op.outputs:
                self.sure[i] = sure
                self.likely[i], self.weights[i] = (
                    self._of_varying(op, sure) if i in varying else self._of_weight(i, sure)
                )

    def _of_weight(self, register: int, sure: Range) -> tuple[Range, frozenset[int]]:
        """The likely range of a value that is the same at all states, and its conditions."""
        if not (sure.may_vanish and sure.high.value > 0):
            return sure, frozenset()
        return Range(End(0), sure.high), frozenset([register] if sure.low.value < 0 else [])

    def _of_varying(self, op: Op, sure: Range) -> tuple[Range, frozenset[int]]:
        """The likely range of a value that depends on the state, and its conditions."""
        likely = self._result(op, self.likely) if sure.may_vanish else sure
        if likely == sure:
            return sure, frozenset()
        return likely, frozenset().union(*(self.weights[i] for i in op.inputs))

    def _note_formula(self, op: Op) -> None:
        """Find any earlier register with the same formula, so that u * u is seen as a square."""
        formula: Any = op.outputs
        if op.name in ("literal", "scalar"):
            value = constant_of(self.program, op)
            formula = ("traced", id(value)) if is_traced(value) else ("known", float(value))
        elif op.name in ("add", "sub", "mul", "div", "neg", "convert_element_type", *_MONOTONE):
            formula = op.name, op.dtype, *(self._first_alike[i] for i in op.inputs)
        for i in op.outputs:
            self._first_alike[i] = self._formulas.setdefault((formula, i - op.outputs[0]), i)

    def _result(self, op: Op, known: dict[int, Range]) -> Range:
        """The range of an operation's results, from those of its operands."""
        own = [known[i] for i in op.inputs]
        if op.name in ("literal", "scalar", "table"):
            value = constant_of(self.program, op)
            is_known = isinstance(value, np.ndarray | np.number | float | int) and np.size(value)
            return _closed(float(np.min(value)), float(np.max(value))) if is_known else _ANY
        if op.dtype == bool and len(op.outputs) == 1:
            return _closed(0, 1)
        if (data := data_operands(op)) is not None:
            return _hull(end for i in data for end in own[i])
        if op.name in ("mul", "dot_general") and self._is_square(op):
            square = _power(own[0], 2)
            return square if op.name == "mul" else _total(square)
        if op.name == "integer_pow":
            return _power(own[0], dict(op.params)["y"])
        if op.dtype is None or not np.issubdtype(getattr(op.dtype, "type", op.dtype), np.floating):
            return _ANY
        if op.name == "convert_element_type":
            return own[0]
        return _RULES[op.name](*own) if op.name in _RULES else _ANY

    def _is_square(self, op: Op) -> bool:
        """Whether a product pairs each entry of a value with itself."""
        is_inner = dict(op.params).get("dimension_numbers") == (((0,), (0,)), ((), ()))
        is_paired = op.name == "mul" or is_inner
        return is_paired and len({self._first_alike[i] for i in op.inputs}) == 1
