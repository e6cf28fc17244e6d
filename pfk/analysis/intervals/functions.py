"""Interval rules for elementary and special functions, and the table of all elementwise rules."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from pfk.analysis.intervals import spans
from pfk.analysis.intervals.rules import (
    ARITHMETIC,
    MAYBE_NAN,
    Enclosure,
    absolute,
    add_slopes,
    clash,
    either,
    pole,
    positive_reciprocal,
    rising,
    scale_slope,
    smooth,
    unknown_where,
)
from pfk.analysis.intervals.spans import EVERYTHING, Span, point
from pfk.base.runtime.backend import staged

_NEAR_ZEROS = 1e-12  # the absolute error of lgamma, digamma and the Bessel functions
_LOG_NDTR_ERROR = 1e-8  # the absolute error of log_ndtr
_LEAST_GAMMA_AT = 1.4616321449683623  # where lgamma has its minimum


def _bell(function: Callable[[Array], Array]) -> Callable[[Span, Span], Span]:
    """Make the interval rule for a derivative that is even, and falls away from zero."""
    return lambda x, y: spans.falling(function, spans.magnitude(x))


def _logistic(a: Enclosure) -> Enclosure:
    """Bound the sigmoid, and also the slope of its log, so that log(sigmoid x) stays tight."""
    sigmoid = rising(lax.logistic, 0, 1)
    result = smooth(sigmoid, _bell(lambda x: lax.logistic(x) * lax.logistic(-x)))(a)
    return result._replace(rate=scale_slope(a.slope, sigmoid(spans.negate(a.range))))


def _logaddexp(a: Enclosure, b: Enclosure) -> Enclosure:
    """Bound log(exp a + exp b), which rises in each operand."""

    def end(x: Array, y: Array, side: int) -> Array:
        # The two terms may cancel, so each is widened before they are added.
        gap = jnp.where(x == y, 0, jnp.abs(x - y))
        excess = spans.rising(lambda g: jnp.log1p(jnp.exp(-g)), Span(gap, gap), 2048)[side]
        return jnp.maximum(x, y) + excess

    value = spans.outward(end(a.range.lo, b.range.lo, 0), end(a.range.hi, b.range.hi, 1))
    gap = spans.add(a.range, spans.negate(b.range))
    sigmoid = rising(lax.logistic, 0, 1)
    slope = add_slopes(
        scale_slope(a.slope, sigmoid(gap)), scale_slope(b.slope, sigmoid(spans.negate(gap)))
    )
    if a.slope and b.slope and slope:
        slope = spans.meet(slope, spans.hull(a.slope, b.slope))  # it is their weighted mean
    return Enclosure(value, slope, doubt=either(a.doubt, b.doubt))


def _loosely(a: Span) -> Span:
    """Widen a range by a fixed amount, for functions whose error near a zero is not relative."""
    return spans.add(a, Span(-_NEAR_ZEROS, _NEAR_ZEROS))


def _once(function: Callable[[Array], Array], x: Array) -> Array:
    """Evaluate a long formula behind barriers, so that XLA does not compile it for each use."""
    return staged(function(staged(x)))


def _lgamma(a: Enclosure) -> Enclosure:
    """Bound the log of the gamma function. Nothing is proved if the argument may be negative."""

    def value(x: Span) -> Span:
        def at(end: Array) -> Array:
            return jnp.where(jnp.isinf(end), jnp.inf, _once(lax.lgamma, end))

        lowest = at(jnp.clip(_LEAST_GAMMA_AT, x.lo, x.hi))
        return _loosely(spans.outward(lowest, jnp.maximum(at(x.lo), at(x.hi)), spans.LIBRARY_ULPS))

    rule = smooth(
        value, lambda x, y: _loosely(spans.rising(functools.partial(_once, lax.digamma), x))
    )
    result = rule(a)
    return unknown_where(result._replace(doubt=either(a.doubt, pole(a))), a.range.lo < 0)


def _digamma(a: Enclosure) -> Enclosure:
    """Bound the digamma function. Nothing is proved if the argument may be negative."""

    def value(x: Span) -> Span:
        return _loosely(
            spans.rising(lambda end: jnp.where(end > 0, _once(lax.digamma, end), -jnp.inf), x)
        )

    def slope(x: Span, y: Span) -> Span:
        """Bound digamma's slope 1 / x^2 + 1 / (x + 1)^2 + ... by five terms and a remainder."""

        def at(end: Array, cubic: float) -> Array:
            z = 1 / (end + 5)
            return sum(1 / (end + k) ** 2 for k in range(5)) + z + z**2 / 2 + cubic * z**3

        return spans.outward(at(x.hi, 0.16), at(x.lo, 1 / 6), spans.LIBRARY_ULPS)

    return unknown_where(smooth(value, slope)(a), a.range.lo < 0)


def _scaled_bessel(a: Enclosure) -> Enclosure:
    """Bound i0e, which is even and falls away from 0. For x > 0 its slope is i1e - i0e."""

    def slope(x: Span, y: Span) -> Span:
        return _loosely(spans.outward(*(lax.bessel_i1e(e) - lax.bessel_i0e(e) for e in x)))

    return smooth(lambda x: spans.falling(lax.bessel_i0e, x), slope)(absolute(a))


def _incomplete_gamma(
    function: Callable[[Array, Array], Array], sign: int
) -> Callable[..., Enclosure]:
    """Make the interval rule for igamma (`sign` = 1) or igammac (`sign` = -1).

    igamma rises in its argument and falls in its shape. igammac does the opposite.
    """

    def rule(shape: Enclosure, x: Enclosure) -> Enclosure:
        def at(a: Array, z: Array) -> Array:
            return function(jnp.maximum(a, 0.0), jnp.maximum(z, 0.0))

        ends = (at(shape.range.hi, x.range.lo), at(shape.range.lo, x.range.hi))[::sign]
        value = spans.without_underflow(spans.outward(*ends, 1 << 24), True)
        outside = (shape.range.lo <= 0) | (x.range.lo < 0)
        doubt = either(shape.doubt, x.doubt, outside * MAYBE_NAN)
        slope = EVERYTHING if shape.slope or x.slope else None
        return Enclosure(spans.meet(value, Span(0.0, 1.0)), slope, doubt=doubt)

    return rule


def _periodic(rule: Callable[[Enclosure], Enclosure]) -> Callable[[Enclosure], Enclosure]:
    """Extend the rule for sin or cos, to record that they are NaN at an infinity."""
    return lambda a: rule(a)._replace(doubt=either(a.doubt, clash(a, a.doubt)))


def _hazard(x: Span, y: Span) -> Span:
    """Bound the slope of log Phi, which falls and lies between max(-x, 0) and that plus 0.8."""

    def at(end: Array) -> Array:
        end = jnp.clip(end, -30, 30)
        return jnp.exp(-(end**2) / 2) / math.sqrt(2 * math.pi) / special.ndtr(end)

    close = spans.outward(at(x.hi) * (x.hi < 30), jnp.where(x.lo > -30, at(x.lo), jnp.inf), 1 << 18)
    return spans.meet(close, spans.outward(jnp.maximum(-x.hi, 0), jnp.maximum(-x.lo, 0) + 0.8))


def _cosh(x: Span) -> Span:
    """The range of cosh."""
    return spans.rising(jnp.cosh, spans.magnitude(x))


def _cos(x: Span) -> Span:
    """The range of cos."""
    return spans.wave(jnp.cos, 0.0, x)


def _sin(x: Span) -> Span:
    """The range of sin."""
    return spans.wave(jnp.sin, jnp.pi / 2, x)


def _gaussian(scale: float, width: float) -> Callable[[Span, Span], Span]:
    """Make the interval rule for a derivative of the form scale exp(-x^2 / width)."""

    def derivative(x: Span, y: Span) -> Span:
        exponent = spans.multiply(point(-1 / width), spans.integer_power(x, 2))
        return spans.multiply(point(scale), spans.rising(jnp.exp, exponent))

    return derivative


def _tail(function: Callable[[Array], Array], sign: int = 1) -> Callable[[Span], Span]:
    """Make the range rule for a rising normal tail function, applied to x times `sign`.

    Its margin is wide, since the relative error of such a function grows with its argument.
    """
    return lambda x: spans.rising(function, x if sign > 0 else spans.negate(x), 1 << 16)


def _log_ndtr(x: Span) -> Span:
    """The range of log Phi, the log of the standard normal distribution function."""
    return spans.add(_tail(special.log_ndtr)(x), Span(-_LOG_NDTR_ERROR, _LOG_NDTR_ERROR))


_ERF_SLOPE = 2 / math.sqrt(math.pi)
ELEMENTWISE: dict[str, Callable[..., Enclosure]] = {
    **ARITHMETIC,
    "expm1": smooth(rising(jnp.expm1, -1), lambda x, y: spans.rising(jnp.exp, x)),
    "log1p": smooth(
        rising(jnp.log1p), lambda x, y: positive_reciprocal(spans.add(x, point(1.0))), -1.0
    ),
    "logaddexp": _logaddexp,
    "logistic": _logistic,
    "tanh": smooth(rising(jnp.tanh, -1, 1), _bell(lambda x: 1 / jnp.cosh(x) ** 2)),
    "sinh": smooth(rising(jnp.sinh), lambda x, y: _cosh(x)),
    "cosh": smooth(_cosh, lambda x, y: spans.rising(jnp.sinh, x)),
    "asinh": smooth(rising(jnp.arcsinh), _bell(lambda x: 1 / jnp.hypot(1.0, x))),
    "atan": smooth(rising(jnp.arctan), _bell(lambda x: 1 / (1 + x * x))),
    "sin": _periodic(smooth(_sin, lambda x, y: _cos(x))),
    "cos": _periodic(smooth(_cos, lambda x, y: spans.negate(_sin(x)))),
    "asin": smooth(
        rising(jnp.arcsin),
        lambda x, y: positive_reciprocal(spans.meet(_cos(y), Span(0.0, 1.0))),
        -1.0,
        1.0,
    ),
    "cbrt": smooth(
        rising(jnp.cbrt),
        lambda x, y: positive_reciprocal(spans.multiply(point(3.0), spans.integer_power(y, 2))),
    ),
    "erf_inv": smooth(
        _tail(lax.erf_inv), lambda x, y: _gaussian(1 / _ERF_SLOPE, -1.0)(y, y), -1.0, 1.0
    ),
    "digamma": _digamma,
    "bessel_i0e": _scaled_bessel,
    "igamma": _incomplete_gamma(lax.igamma, 1),
    "igammac": _incomplete_gamma(lax.igammac, -1),
    "erf": smooth(rising(lax.erf, -1, 1), _gaussian(_ERF_SLOPE, 1.0)),
    "erfc": smooth(_tail(lambda x: lax.erfc(-x), -1), _gaussian(-_ERF_SLOPE, 1.0)),
    "ndtr": smooth(_tail(special.ndtr), _gaussian(1 / math.sqrt(2 * math.pi), 2.0)),
    "log_ndtr": smooth(_log_ndtr, _hazard),
    "lgamma": _lgamma,
}
