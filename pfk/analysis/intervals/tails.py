"""Upper bounds on a scalar function over half-lines, from its expansion at infinity."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.intervals import spans
from pfk.analysis.intervals.asymptotics import (
    LINEAR,
    ONE,
    SURELY_NAN,
    UPWARD,
    Expansion,
    Mask,
    Range,
    Split,
    common,
)
from pfk.analysis.intervals.interpreter import enclose
from pfk.analysis.intervals.rules import Enclosure
from pfk.analysis.intervals.spans import Span
from pfk.analysis.tracing.program import Op, Program, Value
from pfk.base.runtime import backend
from pfk.base.runtime.chunks import in_chunks

_OVERFLOWED = 1e300  # a limit beyond this is infinite, and was only rounded inward
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2
_LANES = 1024
_MOST_RUNS = 6000


@backend.host_jit(static_argnums=0)
def _by_intervals(op: Op, *boxes: Span) -> tuple[Span, Span, Array]:
    """Bound one operation's value and slope on a chunk of boxes, and flag infinity or NaN."""
    one = spans.point(jnp.ones(_LANES))
    [result] = enclose(op, [Enclosure(box, one) for box in boxes])
    doubt = jnp.zeros(_LANES) + (0 if result.doubt is None else result.doubt)
    return jax.tree.map(lambda a: a + jnp.zeros(_LANES), (result.range, result.slope, doubt))


def _enclosed(op: Op, *ranges: Range) -> tuple[Range, Range, np.ndarray]:
    """Bound one operation on NumPy ranges. Return its range, its slope and where it may be NaN."""
    op = op._replace(inputs=(), outputs=())
    boxes = tuple(Span(*ends) for ends in ranges)
    value, slope, doubt = in_chunks(functools.partial(_by_intervals, op), boxes, _LANES)
    return Range(*value), Range(*slope), doubt > 1


def _plain(op: Op, *values: Expansion) -> Expansion:
    """Bound an operation that has no rule for expansions, by interval arithmetic."""
    a = values[0]
    value, _, nan = _enclosed(op, *(each.range() for each in values))
    if len(values) == 1 and common(a.is_infinite()):  # rounding outward would make a limit finite
        value = Range(*np.where(np.abs(value) > _OVERFLOWED, np.sign(value) * np.inf, value))
    elif len(values) == 1 and a.lead() <= ONE:
        return a.smooth(lambda x: _enclosed(op, x)[0], lambda x: _enclosed(op, x)[1]).doubted(nan)
    return a.like({ONE: value}, *values).doubted(nan)


def _truth(a: Expansion, certainly: Mask, possibly: Mask) -> Expansion:
    """Make a comparison's result, 0 or 1, from where it is certain and where it is possible.

    It is false where `a` is NaN.
    """
    ends = (1.0 * (certainly & (a.nan == 0)), 1.0 * (possibly & (a.nan < SURELY_NAN)))
    return Expansion({ONE: Range(*ends)}, a.unit)


def _positive(a: Expansion, strictly: bool) -> Expansion:
    """Bound the truth of a > 0 or, unless `strictly`, of a >= 0."""
    lo, hi = a.relative()
    return _truth(a, lo > 0, hi > 0) if strictly else _truth(a, lo >= 0, hi >= 0)


def _equal(a: Expansion, b: Expansion) -> Expansion:
    """Bound the truth of a == b."""
    lo, hi = (0 * a.unit,) * 2 if a is b else (a - b).relative()
    return _truth(a.like({}, b), (lo == 0) & (hi == 0), (lo <= 0) & (hi >= 0))


def _select(which: Expansion, *cases: Expansion) -> Expansion:
    """Expand the case that `which` picks or, if that is uncertain, cover all that it may pick."""
    lo, hi = which.range()
    result = cases[0]
    for i, case in enumerate(cases[1:], 1):
        result = result.unless(i <= hi, result.hull(case)).unless(i <= lo, case)
    return result


def _maximum(a: Expansion, b: Expansion) -> Expansion:
    """Expand max(a, b), which is simply one of them if their difference keeps its sign."""
    lo, hi = (a - b).relative()
    open_ = a.like(a.hull(b).terms, b)
    if a.lead() <= ONE and b.lead() <= ONE:
        open_ = a.like({ONE: Range(*np.maximum(a.range(), b.range()))}, b)
    return a.like(open_.unless(lo >= 0, a).unless(hi <= 0, b).terms, b)


def _logaddexp(a: Expansion, b: Expansion) -> Expansion:
    """Expand log(exp a + exp b) as the operand that is larger far out, plus a correction."""
    if common((a - b).coefficient((a - b).lead()).hi < 0):
        a, b = b, a
    return a + ((b - a).exp() + 1).log()


def _logistic(a: Expansion) -> Expansion:
    """Expand the sigmoid, 1 / (1 + exp(-a))."""
    return ((-a).exp() + 1).power(-1)


def _power(a: Expansion, b: Expansion) -> Expansion:
    """Expand a ** b. Unless b is constant, nothing is proved where a may not be positive."""
    lo, hi = b.range()
    if (lo == hi).all() and not b.nan.any():
        return a.power(common(lo))
    unknown = a.between(-np.inf, np.inf).doubted(np.True_)
    return (b * a.log()).exp().unless((a.relative().lo <= 0) | (a.nan + b.nan > 0), unknown)


def _special(op: Op, a: Expansion) -> Expansion | None:
    """Expand a special function by its asymptotic form, or return None if none applies."""
    lo, hi = a.range()
    lead = a.lead()
    name = op.name
    if name == "lgamma" and lead > ONE and common(lo > 0):
        return (a - 0.5) * a.log() - a + _HALF_LOG_TWO_PI + a.power(-1) * a.between(0, 1 / 11.9)
    if name == "lgamma" and lead < ONE and common(a.relative().lo > 0):
        return _plain(op, a + 1) - a.log()
    if name == "log_ndtr" and lead > ONE and common(hi < -1):
        return a.power(2) * -0.5 - (-a).log() - _HALF_LOG_TWO_PI + a.power(-2) * a.between(-1, 0)
    if name == "bessel_i0e" and lead > ONE and common(lo > 1):
        return a.power(-0.5) * a.between(0.398, 0.47)
    if name == "asinh" and lead > ONE and common((lo > 0) | (hi < 0)):
        sign = common(np.sign(lo))
        return (a * sign + (a.power(2) + 1).power(0.5)).log() * sign
    if name in ("floor", "ceil", "round") and lead > ONE:
        return a + a.between(-1, 1)
    return None


_RULES: dict[str, Callable[..., Expansion]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "neg": lambda a: -a,
    "mul": lambda a, b: a.power(2) if a is b else a * b,
    "div": lambda a, b: a * b.power(-1),
    "pow": _power,
    "sqrt": lambda a: a.power(0.5),
    "rsqrt": lambda a: a.power(-0.5),
    "exp": Expansion.exp,
    "expm1": lambda a: a.exp() - 1,
    "log": Expansion.log,
    "log1p": lambda a: (a + 1).log(),
    "logaddexp": _logaddexp,
    "logistic": _logistic,
    "tanh": lambda a: _logistic(a * 2) * 2 - 1,
    "sinh": lambda a: (a.exp() - (-a).exp()) * 0.5,
    "cosh": lambda a: (a.exp() + (-a).exp()) * 0.5,
    "abs": lambda a: _maximum(a, -a),
    "max": _maximum,
    "min": lambda a, b: -_maximum(-a, -b),
    "or": _maximum,
    "and": lambda a, b: a * b,
    "not": lambda a: -a + 1,
    "gt": lambda a, b: _positive(a - b, True),
    "ge": lambda a, b: _positive(a - b, False),
    "lt": lambda a, b: _positive(b - a, True),
    "le": lambda a, b: _positive(b - a, False),
    "eq": _equal,
    "ne": lambda a, b: -_equal(a, b) + 1,
    "is_finite": lambda a: _truth(
        a, np.isfinite([a.unit, *(e for c in a.terms.values() for e in c)]).all(0), np.True_
    ),
    "select_n": _select,
}
_EXACT_ON_INTEGERS = {"select_n", "max", "min"}


def _apply(x: Expansion, op: Op, *values: Value) -> list[Value]:
    """Apply one scalar operation of a program to expansions. `x` is the expansion of the state."""
    if op.name == "component":
        return [x]
    if op.name == "row":
        return op.apply(*values)
    lifted = {id(value): x.lift(value) for value in values}
    inputs = [lifted[id(value)] for value in values]
    a = inputs[0]
    kind = np.dtype(op.dtype)
    if op.name == "convert_element_type" and kind in (np.float64, np.bool_):
        return [a if kind == np.float64 else -_equal(a, x.lift(0.0)) + 1]
    if kind.kind in "iu" and op.name not in _EXACT_ON_INTEGERS:
        lo, hi = np.trunc(a.range())
        safe = (op.name == "convert_element_type") & (lo >= 0) & (hi < 128) & (a.nan == 0)
        limits = np.iinfo(kind)
        return [
            x.between(np.where(safe, lo, 1.0 * limits.min), np.where(safe, hi, 1.0 * limits.max))
        ]
    if kind.kind == "f" and kind != np.float64:
        return [x.between(-np.inf, np.inf).doubted(np.True_)]
    if op.name == "integer_pow":
        return [a.power(dict(op.params)["y"])]
    if op.name in _RULES:
        return [_RULES[op.name](*inputs)]
    return [_special(op, a) or _plain(op, *inputs)]


# The function to bound, as `formula(at, lanes)`. `lanes` indexes some of the half-lines, and
# `at(program, t)` expands an unrolled program on them. `at(None, t)` is the state itself.
Formula = Callable[[Callable[[Program, np.ndarray], Expansion], np.ndarray], Expansion]


def bound_tails(
    formula: Formula, edge: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bound a function beyond each edge, as formula(x) <= top + growth |x - edge|.

    Returns the arrays (top, growth), with growth >= 0.

    `reach` is about the signed distance from the bulk to the edge, and says which side is meant.
    The growth is 0 if the function is proved bounded. The top is infinite if nothing is proved.
    """
    top = np.full(len(edge), np.inf)
    growth = np.zeros(len(edge))
    units = 2.0 ** np.round(np.log2(np.abs(reach)))  # so that dividing by one is exact
    pending = [np.flatnonzero(reach < 0), np.flatnonzero(reach > 0)]
    for _ in range(_MOST_RUNS):
        if not pending:
            break
        lanes = pending.pop()
        if not len(lanes):
            continue
        unit = units[lanes]
        step = np.sign(reach[lanes]) * unit
        terms = {LINEAR: Range(step, step), ONE: Range(*[edge[lanes] - step] * 2)}
        x = Expansion(terms, unit)

        def at(program: Program | None, t: np.ndarray, x: Expansion = x) -> Expansion:
            return (
                x if program is None else x.lift(program.run((t, x), functools.partial(_apply, x)))
            )

        try:
            with np.errstate(all="ignore"):
                value = formula(at, lanes)
                rate = 0 * unit
                if value.lead() == LINEAR:
                    rate = value.part(lambda o: o > ONE).relative().hi
                    rate = np.where(np.isfinite(rate) & (rate > 0), rate * UPWARD, 0)
                rest = (value - x.lift(rate).shifted(LINEAR) + rate).range().hi
        except Split as split:
            pending += [lanes[split.labels == label] for label in np.unique(split.labels)]
        else:
            known = (value.nan < SURELY_NAN) & ~np.isnan(rest)
            top[lanes] = np.where(known, rest, np.inf)
            growth[lanes] = rate / unit
    return top, growth
