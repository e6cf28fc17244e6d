"""Read a program as an expression, and simplify it on the way.

A density from a library takes a rate or a chance, so a model computes exp(s) only for the density
to take its log. Far from the data that overflows, and no bound can be proved. Here logs, products
and powers of exponentials are worked out as algebra, and comparisons that no state can change are
decided. The result equals the program as a function of real numbers.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from pfk.analysis.tracing import properties
from pfk.analysis.tracing.expressions import Column, Expression, Sum, Term, as_sum, total
from pfk.analysis.tracing.primitives import COMPARISONS
from pfk.analysis.tracing.program import Op, Program
from pfk.analysis.tracing.properties import is_softplus, lone_term
from pfk.base.runtime.padding import padded, table_size

_ROUNDING = 1e-13  # coefficients that agree to this share are taken to be equal


def _result(op: Op, *operands: Expression) -> Sum | Term:
    """Make an operation into a term as it stands, with a weight of 1.

    The weight is NaN at the times at which its data are, and inf where the term is unreliable.
    """
    term = Term(op, *operands)
    if op.dtype != np.float64:
        return term
    weight = np.where(term.unreliable, np.inf, 1.0)
    if properties.passes_on_nan(term):
        for operand in operands:
            weight[as_sum(operand).undefined() & ~term.unreliable] = np.nan
    return Sum(np.zeros(len(weight)), weights={term: weight})


def _call(name: str, function: Callable[..., Any], *operands: Expression) -> Sum:
    """A function of floats that the simplification brings in, as an expression."""
    return as_sum(_result(Op(name, function, (), (), (), np.dtype(np.float64)), *operands))


def _exp(exponent: Sum) -> Sum:
    """Write exp(exponent) as an expression. Where the exponent's constant is -inf, its weight is
    0."""
    present = exponent.constant != -np.inf
    return _call("exp", lax.exp, exponent.only(present)).only(present)


def _softplus(value: Sum) -> Sum:
    """Write log(1 + exp(value)) as an expression."""
    return _call("logaddexp", jnp.logaddexp, value, np.zeros(len(value.constant)))


def _log_ndtr(value: Sum) -> Sum:
    """The log of the normal distribution function."""
    return _call("log_ndtr", special.log_ndtr, value)


class _Exponential(NamedTuple):
    """factor * exp(exponent). The factor may have any sign."""

    factor: Column
    exponent: Sum

    def value(self) -> Sum:
        """Write factor * exp(exponent) as a `Sum`."""
        return _exp(self.exponent).scaled(self.factor)

    def log(self) -> Sum:
        """Its log, which is NaN where the factor is negative."""
        return self.exponent + Sum(np.log(self.factor))

    def times(self, other: "_Exponential") -> "_Exponential":
        """Multiply two exponentials, by adding their exponents."""
        return _Exponential(self.factor * other.factor, self.exponent + other.exponent)

    def over(self, other: "_Exponential") -> "_Exponential":
        """Divide two exponentials, by subtracting their exponents."""
        return _Exponential(self.factor / other.factor, self.exponent - other.exponent)

    def power(self, exponent: Column | float) -> "_Exponential":
        """Raise the exponential to a power that does not depend on the state."""
        return _Exponential(self.factor**exponent, self.exponent.scaled(exponent))


# The logs of positive functions.
_LOGARITHMS: dict[str, Callable[[Sum], Sum]] = {
    "exp": lambda u: u,
    "logistic": lambda u: -_softplus(-u),
    "ndtr": _log_ndtr,
    "cosh": lambda u: u + _softplus(u.scaled(-2.0)) - Sum(np.full_like(u.constant, np.log(2))),
}


def _is_zero(value: Sum, beside: Sum) -> bool:
    """Whether a sum is 0 up to the rounding of `beside`, at the times at which it is defined."""
    room = _ROUNDING * (1 + np.abs(beside.columns()).max(axis=0))
    return not ((np.abs(value.columns()) > room) & ~value.undefined()).any()


def _added(a: _Exponential, b: _Exponential) -> _Exponential | None:
    """Write a + b as a (1 + b / a); None unless they have one sign and affine exponents."""
    if a.exponent.weights or b.exponent.weights or (a.factor * b.factor < 0).any():
        return None
    first = a.factor != 0
    both = first & (b.factor != 0)
    excess = _softplus(b.over(a).log().only(both)).only(both)
    exponent = a.exponent.only(first) + b.exponent.only(~first) + excess
    return _Exponential(np.where(first, a.factor, b.factor), exponent)


def _log_complement(log_chance: Sum) -> Sum | None:
    """log(1 - p) from log p, for the links of the logit, the probit and the log-log."""
    if len(log_chance.weights) != 1 or np.isinf(log_chance.columns()).any():
        return None
    [(term, weight)] = log_chance.weights.items()
    alone = Sum(0 * weight, weights={term: np.ones_like(weight)})
    u = term.operands[0]
    if not isinstance(u, Sum):
        return None
    if is_softplus(term) and _is_zero(log_chance + alone, u):
        return -_softplus(-u)
    if is_softplus(term) and _is_zero(log_chance + alone - u, u):
        return -_softplus(u)
    if term.op.name == "log_ndtr" and _is_zero(log_chance - alone, u):
        return _log_ndtr(-u)
    if lone_term(log_chance, "exp") and not u.weights and not (weight >= 0).any():
        return _call("log", lax.log, -_call("expm1", lax.expm1, log_chance))
    return None


def _exponential(value: Expression) -> _Exponential | None:
    """The value as a multiple of one exponential, if it can be seen to be one."""
    if isinstance(value, Term):
        return None
    value = as_sum(value)
    nothing = Sum(np.zeros_like(value.constant))
    if not value.slopes and not value.weights:
        return _Exponential(value.constant, nothing)
    if value.slopes or any(term.op.name not in _LOGARITHMS for term in value.weights):
        return None
    parts = [
        _Exponential(weight, _LOGARITHMS[term.op.name](as_sum(term.operands[0])))
        for term, weight in value.weights.items()
    ]
    has_constant = bool(np.nan_to_num(value.constant).any())
    if has_constant:
        parts.insert(0, _Exponential(value.constant, nothing))
    found = parts[0] if len(parts) == 1 else _added(*parts) if len(parts) == 2 else None
    if found is None and has_constant and len(parts) == 2:
        chance = _Exponential(-parts[1].factor / value.constant, parts[1].exponent)
        if (chance.factor[~value.undefined()] > 0).all():
            complement = _log_complement(chance.log())
            found = None if complement is None else _Exponential(value.constant, complement)
    return found and found._replace(factor=np.where(value.undefined(), np.nan, found.factor))


def _of_exponentials(op: Op, *values: Expression) -> Sum | None:
    """A log, a product or a power whose operands are all multiples of exponentials."""
    name = op.name
    if name == "log1p":
        name = "log"
        values = (as_sum(values[0]) + Sum(np.ones_like(as_sum(values[0]).constant)),)
    if name not in ("log", "mul", "div", "abs", "sqrt", "rsqrt", "integer_pow", "pow"):
        return None
    a = _exponential(values[0])
    b = _exponential(values[-1])
    if a is None or b is None:
        return None
    if name == "log":
        return a.log()
    if name in ("mul", "div"):
        return (a.times(b) if name == "mul" else a.over(b)).value()
    if name == "abs":
        return a._replace(factor=np.abs(a.factor)).value()
    if name == "pow":
        return a.power(b.factor).value() if isinstance(values[1], np.ndarray) else None
    return a.power({"sqrt": 0.5, "rsqrt": -0.5}.get(name) or dict(op.params)["y"]).value()


def _as_exponential(op: Op, *values: Expression) -> Sum | None:
    """One form for each way to write an exponential, or the log of a sum of two."""
    first = values[0]
    last = values[-1]
    if op.name == "exp":
        return _exp(as_sum(first))
    if op.name == "pow" and isinstance(first, np.ndarray) and isinstance(last, Sum):
        return _exp(last.scaled(np.log(first))) if (first > 0).all() else None
    if op.name == "logaddexp":
        base, other = (as_sum(v) for v in (values if isinstance(last, Sum) else values[::-1]))
        if not (base.weights or other.weights or np.isinf([base.constant, other.constant]).any()):
            return base + _softplus(other - base)
    return None


def _normal_distribution(op: Op, *values: Expression) -> Sum | None:
    """Recognise JAX's formula for 2 Phi(sqrt(2) w), a choice of 1 + erf(w) or a form for the
    tails.

    That form is 2 - erfc|w| where w > 0, and else erfc|w|. Both are equal for every w.
    """
    if op.name != "select_n" or len(values) != 3:
        return None
    one = Sum(np.ones_like(as_sum(values[2]).constant))
    central = _only_term(as_sum(values[2]) - one, "erf")
    tails = _only_term(values[1], "select_n")
    if central is None or tails is None or len(tails.operands) != 3:
        return None
    w = as_sum(central.operands[0])
    test, lower, upper = tails.operands
    complement = _only_term(lower, "erfc")
    size = complement and _only_term(complement.operands[0], "abs")
    if size is None or not isinstance(test, Term) or test.op.name != "gt":
        return None
    gaps = [
        as_sum(size.operands[0]) - w,
        as_sum(test.operands[0]) - as_sum(test.operands[1]) - w,
        as_sum(lower) + as_sum(upper) - one.scaled(2.0),
    ]
    if w.unreliable().any() or not all(_is_zero(gap, w) for gap in gaps):
        return None
    return _call("ndtr", special.ndtr, w.scaled(np.sqrt(2))).scaled(2.0)


def _only_term(value: Expression, name: str) -> Term | None:
    """Return the term, if the value is exactly one operation `name` with a weight of 1."""
    found = lone_term(value, name)
    return found[1] if found is not None and (found[0] == 1).all() else None


def _linear(op: Op, *values: Expression) -> Sum | None:
    """Work out an operation that is linear in whatever depends on the state; None for any other."""
    first = values[0]
    last = values[-1]
    if op.name == "add":
        return as_sum(first) + as_sum(last)
    if op.name == "sub":
        return as_sum(first) - as_sum(last)
    if op.name == "neg":
        return -as_sum(first)
    if op.name in ("mul", "div") and isinstance(last, np.ndarray):
        return as_sum(first).scaled(last if op.name == "mul" else 1 / last)
    if op.name == "mul" and isinstance(first, np.ndarray):
        return as_sum(last).scaled(first)
    if op.name == "select_n" and isinstance(first, np.ndarray):
        return total(as_sum(case).only(first == i) for i, case in enumerate(values[1:]))
    if op.name == "integer_pow" and dict(op.params)["y"] in (0, 1):
        base = as_sum(first)
        return base if dict(op.params)["y"] else Sum(np.ones_like(base.constant))
    return None


def _decided(op: Op, *values: Expression) -> Column | None:
    """A comparison of floats, if it is the same for every state."""
    if op.name not in (*COMPARISONS, "is_finite") or any(
        isinstance(value, Term) for value in values
    ):
        return None
    first = as_sum(values[0])
    last = as_sum(values[-1])
    if not (properties.is_real(first) and properties.is_real(last)):
        return None
    if op.name == "is_finite":
        return ~first.undefined()
    sign = properties.sign(first - last)
    if sign is None:
        product = _exponential(first - last)
        sign = None if product is None else np.sign(product.factor)
    return None if sign is None else getattr(operator, op.name)(sign, 0)


# Each gives a simpler form of an operation, or None. The first that applies is taken.
_ON_FLOATS = (_linear, _as_exponential, _of_exponentials, _normal_distribution)


def _on_columns(op: Op, *columns: Column) -> Column:
    """Apply an operation to data, padded so that nearby lengths share its compiled code."""
    length = len(columns[0])
    [result] = op.apply(*(padded(column, table_size(length)) for column in columns))
    return np.asarray(result)[:length]


def read_expression(program: Program, centre: np.ndarray) -> Sum:
    """An unrolled program of (t, x), as an expression in x - centre, for a centre (P, d)."""

    def apply(op: Op, *values: Any) -> list[Any]:
        if op.name == "row":
            return op.apply(*values)
        if op.name == "component":
            [entry] = dict(op.params)["index"] or [0]
            return [Sum(centre[:, entry], {entry: np.ones(len(centre))})]
        if all(isinstance(value, np.ndarray) for value in values):
            return [_on_columns(op, *values)]
        rules = _ON_FLOATS if op.dtype == np.float64 else ()
        for rule in (*rules, _decided):
            result = rule(op, *values)
            if result is not None:
                return [result]
        return [_result(op, *values)]

    with np.errstate(all="ignore"):
        return as_sum(program.run((np.arange(len(centre)), None), apply))
