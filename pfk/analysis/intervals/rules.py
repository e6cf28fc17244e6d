"""Interval rules for arithmetic and logic, which bound a value and its slope over a box.

Slopes come from these rules, never from a user's custom derivative, and are unlimited wherever
the function may jump. A slope of one sign therefore proves that the function is monotone.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pfk.analysis.intervals import spans
from pfk.analysis.intervals.spans import EVERYTHING, ZERO, Span, choose, point
from pfk.base.runtime.arrays import Table

_plus = functools.partial(spans.add, keep_constants=True)
_times = functools.partial(spans.multiply, keep_constants=True)
_ONE = point(1.0)
# The levels of `Enclosure.doubt`, which flags a value that may not be a real number. It is needed
# because an infinite end of a range only means that the real values have no limit.
MAYBE_INFINITE, MAYBE_NAN, SURELY_NAN = np.arange(1, 4, dtype=np.int8)


class Enclosure(NamedTuple):
    """Bounds on a value and on its slope, which hold for every state in a box.

    A boolean's range is (certainly true, possibly true).
    """

    range: Span
    slope: Span | None  # along one direction; None if it is zero or not asked for
    # slope / value, kept through products of exponentials so that their log has a tight slope
    rate: Span | None = None
    doubt: Table | None = None  # flags an infinity or NaN; 0 or None if real. `range` omits NaN.
    constant: bool = False


def lift(value: Enclosure | ArrayLike) -> Enclosure:
    """Wrap a constant as an `Enclosure` of that one value. An `Enclosure` is returned as it is."""
    if isinstance(value, Enclosure):
        return value
    value = jnp.asarray(value)
    doubt = None
    if jnp.issubdtype(value.dtype, jnp.floating):
        doubt = jnp.where(jnp.isnan(value), SURELY_NAN, jnp.isinf(value) * MAYBE_INFINITE)
    return Enclosure(point(value), None, doubt=doubt, constant=True)


def either(*doubts: Table | None) -> Table | None:
    """Combine flags for infinity or NaN by taking the worst. None stands for no flag."""
    present = [doubt for doubt in doubts if doubt is not None]
    return functools.reduce(jnp.maximum, present) if present else None


def clash(a: Enclosure, where: Table | None) -> Table | None:
    """Flag a result as possibly NaN where `a` may be infinite and `where` holds."""
    return None if a.doubt is None or where is None else ((a.doubt > 0) & (where > 0)) * MAYBE_NAN


def _may_vanish(a: Enclosure) -> Array:
    """Whether the range of each entry holds 0."""
    return (a.range.lo <= 0) & (a.range.hi >= 0)


def pole(a: Enclosure) -> Array | None:
    """Flag a result as possibly infinite where `a` may be 0, which an exponential never is."""
    return None if a.rate else _may_vanish(a) * MAYBE_INFINITE


def add_slopes(a: Span | None, b: Span | None) -> Span | None:
    """The sum of two slopes, where None stands for 0."""
    return (a or b) if a is None or b is None else _plus(a, b)


def scale_slope(slope: Span | None, factor: Span) -> Span | None:
    """Multiply a slope by a range, for the chain rule. None stands for a slope of 0."""
    return slope and _times(slope, factor)


def _with_rate(value: Span, rate: Span | None, doubt: Table | None) -> Enclosure:
    """Make an `Enclosure` from a value's range and the slope `rate` of its log."""
    return Enclosure(value, scale_slope(rate, value), rate, doubt)


def _may_jump(slope: Span | None, where: Array) -> Span | None:
    """Remove the limits on a slope where the value may jump."""
    return slope and choose(where, EVERYTHING, slope)


def add(a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound a + b."""
    doubt = either(a.doubt, b.doubt, clash(a, b.doubt))
    return Enclosure(spans.add(a.range, b.range), add_slopes(a.slope, b.slope), doubt=doubt)


def negate(a: Enclosure) -> Enclosure:
    """Bound -a."""
    return a._replace(range=spans.negate(a.range), slope=a.slope and spans.negate(a.slope))


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound a * b. A value times itself is a square, which is never negative."""
    if a is b:
        return integer_power(a, y=2)
    value = spans.multiply(a.range, b.range)
    doubt = either(a.doubt, b.doubt, clash(a, _may_vanish(b)), clash(b, _may_vanish(a)))
    if (a.rate or a.constant) and (b.rate or b.constant):
        return _with_rate(value, add_slopes(a.rate, b.rate), doubt)
    return Enclosure(
        value, add_slopes(scale_slope(a.slope, b.range), scale_slope(b.slope, a.range)), doubt=doubt
    )


def integer_power(a: Enclosure, *, y: int) -> Enclosure:
    """Bound a ** y, for a constant integer y."""
    if a.constant:
        return lift(lax.integer_pow(a.range.lo, y))
    if not y:
        return lift(jnp.ones_like(a.range.lo))
    value = spans.integer_power(a.range, y)
    doubt = either(a.doubt, pole(a) if y < 0 else None)
    if a.rate:
        return _with_rate(value, scale_slope(a.rate, point(float(y))), doubt)
    slope = scale_slope(
        a.slope, spans.multiply(point(float(y)), spans.integer_power(a.range, y - 1))
    )
    if y < 0:
        slope = _may_jump(slope, spans.has_pole(a.range))
    return Enclosure(value, slope, doubt=doubt)


def smooth(
    value: Callable[[Span], Span],
    derivative: Callable[[Span, Span], Span],
    *domain: float,
) -> Callable[[Enclosure], Enclosure]:
    """Make the interval rule for a continuous function from rules for its range and derivative.

    `domain` is empty, a lower limit, or a lower and an upper limit. The function is NaN outside it.
    """

    def rule(a: Enclosure) -> Enclosure:
        if not domain:
            y = value(a.range)
            return Enclosure(y, scale_slope(a.slope, derivative(a.range, y)), doubt=a.doubt)
        low, high = (*domain, math.inf)[:2]
        x = a.range.map(lambda end: jnp.clip(end, low, high))
        y = value(x)
        outside = (a.range.lo < low) | (a.range.hi > high)
        edge = (jnp.isinf(y.lo) & (x.lo == low)) | (
            jnp.isinf(y.hi) & (x.hi == high) & (high < math.inf)
        )
        doubt = either(a.doubt, outside * MAYBE_NAN, None if a.rate else edge * MAYBE_INFINITE)
        return Enclosure(y, _may_jump(scale_slope(a.slope, derivative(x, y)), outside), doubt=doubt)

    return rule


def rising(
    function: Callable[[Array], Array], lo: float = -math.inf, hi: float = math.inf
) -> Callable[[Span], Span]:
    """Make the range rule for a function that never falls, and whose values lie in [lo, hi]."""
    return lambda x: spans.meet(spans.rising(function, x), Span(lo, hi))


def positive_reciprocal(x: Span) -> Span:
    """The range of 1 / x, for x of at least 0."""
    return spans.falling(lambda end: 1 / jnp.abs(end), x)


def exp(a: Enclosure) -> Enclosure:
    """Bound exp(a), and record that its log has the slope of a."""
    return _with_rate(spans.rising(jnp.exp, a.range), a.slope, a.doubt)


def log(a: Enclosure) -> Enclosure:
    """Bound log(a). The log of an exponential gets the slope of the exponent."""
    result = smooth(rising(jnp.log), lambda x, y: positive_reciprocal(x), 0.0)(a)
    return result._replace(slope=_may_jump(a.rate, a.range.lo < 0)) if a.rate else result


def power(a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound a ** b, with NaN treated as floats treat it."""
    result = _power(a, b)
    doubt = either(result.doubt, b.doubt, pole(a))
    # NaN to the power 0 is 1, and so is 1 to any power.
    odd = (doubt >= MAYBE_NAN) if doubt is not None else jnp.bool_(False)
    value = choose(odd, spans.hull(result.range, _ONE), result.range)
    return result._replace(
        range=value, doubt=doubt if doubt is None else jnp.minimum(doubt, MAYBE_NAN)
    )


def _power(a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound a ** b, for operands that are not NaN."""
    if not b.constant:
        logarithm = lift(jnp.log(a.range.lo)) if a.constant else log(a)
        result = exp(multiply(b, logarithm))
        # A negative base has a value at whole exponents, of either sign.
        return unknown_where(result, a.range.lo < 0)
    p = b.range.lo.astype(a.range.lo.dtype)

    def raised(x: Span, exponent: Array) -> Span:
        ends = spans.hull(point(jnp.abs(x.lo) ** exponent), point(jnp.abs(x.hi) ** exponent))
        return spans.without_underflow(spans.outward(*ends, spans.LIBRARY_ULPS), x.hi > 0)

    rule = smooth(lambda x: raised(x, p), lambda x, y: _times(point(p), raised(x, p - 1)), 0.0)
    result = rule(a)
    if a.rate:
        result = _with_rate(result.range, scale_slope(a.rate, point(p)), result.doubt)
    # With a whole exponent the negative half-line is in the domain too.
    size = raised(spans.magnitude(a.range), p)
    whole = (p == jnp.round(p)) & (a.range.lo < 0)
    signed = choose(p % 2 == 0, size, Span(-size.hi, size.hi))
    return Enclosure(
        choose(whole, signed, result.range),
        _may_jump(result.slope, a.range.lo < 0),
        _may_jump(result.rate, a.range.lo < 0),
        result.doubt,
    )


def unknown_where(a: Enclosure, where: Array) -> Enclosure:
    """Drop all bounds where the mask holds, so that the value may be anything, or NaN."""
    value = choose(where, EVERYTHING, a.range)
    return Enclosure(value, _may_jump(a.slope, where), doubt=either(a.doubt, where * MAYBE_NAN))


def absolute(a: Enclosure) -> Enclosure:
    """Bound |a|."""
    sign = Span(jnp.where(a.range.lo >= 0, 1.0, -1.0), jnp.where(a.range.hi > 0, 1.0, -1.0))
    slope = scale_slope(a.slope, Span(sign.lo, jnp.maximum(*sign)))
    return Enclosure(spans.magnitude(a.range), slope, a.rate, a.doubt)


def _remainder(a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound the remainder a - b trunc(a / b), which is smaller than b and has the sign of a."""
    quotient = multiply(a, integer_power(b, y=-1))
    result = add(a, negate(multiply(b, stepwise(quotient.range.map(jnp.trunc), quotient))))
    size = spans.magnitude(b.range).hi
    limits = Span(jnp.where(a.range.lo < 0, -size, 0), jnp.where(a.range.hi > 0, size, 0))
    value = choose(jnp.isinf(size), limits, spans.meet(result.range, limits))
    doubt = either(a.doubt, b.doubt, clash(a, a.doubt), _may_vanish(b) * MAYBE_NAN)
    return Enclosure(value, result.slope, doubt=doubt)


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound the greater of a and b. Where either may be greater, the slope covers both."""
    x = a.range
    y = b.range
    slope = None
    if a.slope or b.slope:
        p = a.slope or ZERO
        q = b.slope or ZERO
        slope = choose(x.lo >= y.hi, p, choose(y.lo >= x.hi, q, spans.hull(p, q)))
    value = Span(jnp.maximum(x.lo, y.lo), jnp.maximum(x.hi, y.hi))
    return Enclosure(value, slope, doubt=either(a.doubt, b.doubt))


def minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound the smaller of a and b."""
    return negate(maximum(negate(a), negate(b)))


def stepwise(value: Span, *inputs: Enclosure) -> Enclosure:
    """Make an `Enclosure` for a step function of `inputs`, given its range.

    Its slope is 0 where that range is one value, and unlimited elsewhere.
    """
    slope = ZERO if any(a.slope for a in inputs) else None
    doubt = either(*(a.doubt for a in inputs))
    return Enclosure(value, _may_jump(slope, value.lo != value.hi), doubt=doubt)


def _truth(certainly: Array, possibly: Array, a: Enclosure, b: Enclosure) -> Enclosure:
    """Make a comparison's result from where it is certain and where possible. NaN gives false."""
    doubt = either(a.doubt, b.doubt)
    if doubt is not None:
        certainly = certainly & (doubt < MAYBE_NAN)
        possibly = possibly & (doubt < SURELY_NAN)
    return stepwise(Span(certainly, possibly), a, b)._replace(doubt=None)


def less(a: Enclosure, b: Enclosure) -> Enclosure:
    """Find where a < b is certain, and where it is possible."""
    return _truth(a.range.hi < b.range.lo, a.range.lo < b.range.hi, a, b)


def at_most(a: Enclosure, b: Enclosure) -> Enclosure:
    """Find where a <= b is certain, and where it is possible."""
    return _truth(a.range.hi <= b.range.lo, a.range.lo <= b.range.hi, a, b)


def _sorts_before(a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound the comparison of `searchsorted`, which also orders NaN and the two zeros.

    A tie may give either answer.
    """
    doubt = either(a.doubt, b.doubt)
    real = True if doubt is None else doubt < MAYBE_NAN
    answer = Span((a.range.hi < b.range.lo) & real, ~((a.range.lo > b.range.hi) & real))
    return stepwise(answer, a, b)._replace(doubt=None)


def equal(a: Enclosure, b: Enclosure) -> Enclosure:
    """Find where a == b is certain, and where it is possible."""
    x = a.range
    y = b.range
    if a is b:
        always = jnp.ones(jnp.shape(x.lo), bool)
        return _truth(always, always, a, b)
    return _truth((x.lo == y.hi) & (x.hi == y.lo), (x.lo <= y.hi) & (y.lo <= x.hi), a, b)


def _not(a: Enclosure) -> Enclosure:
    """Bound the negation of a boolean."""
    return stepwise(Span(~a.range.hi, ~a.range.lo), a)


def _is_finite(a: Enclosure) -> Enclosure:
    """Find where it is certain that the value is neither infinite nor NaN."""
    finite = jnp.isfinite(a.range.lo) & jnp.isfinite(a.range.hi)
    if a.doubt is not None:
        finite |= a.doubt == 0
    return _truth(finite | (a.doubt is None), jnp.ones_like(finite), a, a)


def _without_nan(a: Enclosure) -> Enclosure:
    """Give a NaN constant an empty range, so that a union with other ranges does not become NaN."""
    if not a.constant or a.doubt is None:
        return a
    return a._replace(range=choose(a.doubt == SURELY_NAN, Span(jnp.inf, -jnp.inf), a.range))


def select(which: Enclosure, *cases: Enclosure) -> Enclosure:
    """Bound the case that `which` picks or, if that is uncertain, all those that it may pick."""
    lo, hi = which.range.map(lambda end: end.astype(jnp.int32))
    cases = tuple(map(_without_nan, cases)) if not which.constant else cases
    value = cases[0].range
    slope = cases[0].slope or ZERO
    doubts = (c.doubt * ((lo <= i) & (i <= hi)) for i, c in enumerate(cases) if c.doubt is not None)
    doubt = either(*doubts)
    if doubt is not None:
        doubt = jnp.where(lo == hi, doubt, jnp.minimum(doubt, MAYBE_NAN))
    for i, case in enumerate(cases[1:], 1):
        kept = value if which.constant else choose(i <= hi, spans.hull(value, case.range), value)
        value = choose(i <= lo, case.range, kept)
        slope = choose(i <= lo, case.slope or ZERO, slope)
    if not any(a.slope for a in (which, *cases)):
        return Enclosure(value, None, doubt=doubt)
    return Enclosure(value, slope if which.constant else _may_jump(slope, lo != hi), doubt=doubt)


def _half_power(exponent: float) -> Callable[[Enclosure], Enclosure]:
    """The rule for the square root, or for its reciprocal if the exponent is negative."""

    def rule(a: Enclosure) -> Enclosure:
        root = smooth(rising(jnp.sqrt), lambda x, y: positive_reciprocal(spans.add(y, y)), 0.0)
        result = root(a)._replace(rate=_may_jump(scale_slope(a.rate, point(0.5)), a.range.lo < 0))
        return result if exponent > 0 else integer_power(result, y=-1)

    return rule


ARITHMETIC: dict[str, Callable[..., Enclosure]] = {
    "add": add,
    "sub": lambda a, b: add(a, negate(b)),
    "neg": negate,
    "mul": multiply,
    "div": lambda a, b: multiply(a, integer_power(b, y=-1)),
    "pow": power,
    "sqrt": _half_power(0.5),
    "rsqrt": _half_power(-0.5),
    "abs": absolute,
    "max": maximum,
    "min": minimum,
    "exp": exp,
    "log": log,
    "rem": _remainder,
    "lt": less,
    "le": at_most,
    "gt": lambda a, b: less(b, a),
    "ge": lambda a, b: at_most(b, a),
    "lt_to": _sorts_before,
    "le_to": _sorts_before,
    "eq": equal,
    "ne": lambda a, b: _not(equal(a, b)),
    "not": _not,
    "is_finite": _is_finite,
    "select_n": select,
}


def broadcast(a: Enclosure) -> Enclosure:
    """Broadcast the range, the slopes and the NaN flags to the shape of the value."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, a.range))
    parts = jax.tree.map(lambda part: jnp.broadcast_to(part, shape), (a.range, a.doubt))
    slope, rate = (s and s.map(lambda end: jnp.broadcast_to(end, shape)) for s in (a.slope, a.rate))
    return Enclosure(parts[0], slope, rate, parts[1])
