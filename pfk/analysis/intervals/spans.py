"""Interval arithmetic on arrays, rounded outward.

A span holds real numbers; an infinite end means "no limit on that side". So zero times
anything is zero, and inf - inf at an end is that end's infinity. XLA offers no directed
rounding, so each result is widened by a few units in the last place. Overflow and underflow
round outward too: an upper end is never -inf, nor 0 for a value that can be positive.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pfk.base.runtime.arrays import SomeTable, Table

# Relative widening, in units of the machine epsilon. The tests hold XLA to it against mpmath.
ARITHMETIC_ULPS = 2
LIBRARY_ULPS = 512
# Bounds hold for the real function. A log potential computed in floats may differ.
MARGIN = 1e-9
_RELATIVE_MARGIN = MARGIN / 1e3


# An end is an array, or a plain number that stands for one of any shape.
End = Any


class Span(NamedTuple):
    """The real numbers from `lo` to `hi`, for each entry of an array."""

    lo: End
    hi: End

    @property
    def is_point(self) -> bool:
        """Whether both ends are one object, so that the span is a single value even when traced."""
        return self.lo is self.hi

    def map(self, function: Callable[[End], End]) -> "Span":
        """Apply a function to both ends. A point stays a point."""
        return point(function(self.lo)) if self.is_point else Span(*map(function, self))


def point(value: End) -> Span:
    """The span of a single value."""
    return Span(value, value)


def choose(condition: Table | bool, a: Span, b: Span) -> Span:
    """Take the span `a` where the condition holds, and `b` elsewhere."""
    return Span(jnp.where(condition, a.lo, b.lo), jnp.where(condition, a.hi, b.hi))


EVERYTHING = Span(-jnp.inf, jnp.inf)
ZERO = point(0.0)


# Functions under `jit` here are traced once for each shape, and not once for each use.
@functools.partial(jax.jit, static_argnums=2)
def outward(lo: Array, hi: Array, ulps: int = ARITHMETIC_ULPS) -> Span:
    """Widen [lo, hi] by `ulps` units in the last place. An end that is NaN becomes infinite."""
    if not jnp.issubdtype(lo.dtype, jnp.floating):
        return Span(lo, hi)
    step = ulps * float(jnp.finfo(lo.dtype).eps)
    huge = float(jnp.finfo(lo.dtype).max)
    return Span(
        jnp.where(
            lo > 0, jnp.where(lo < huge, lo, huge) * (1 - step), _or(lo * (1 + step), -jnp.inf)
        ),
        jnp.where(
            hi < 0, jnp.where(hi > -huge, hi, -huge) * (1 - step), _or(hi * (1 + step), jnp.inf)
        ),
    )


def _or(value: Array, default: float) -> Array:
    """Replace NaN by `default`."""
    return jnp.where(lax.ne(value, value), default, value)


def without_underflow(a: Span, positive: Array | bool, negative: Array | bool = False) -> Span:
    """Move an end that is 0 to the smallest normal float, where the value can have that sign."""
    tiny = float(jnp.finfo(a.hi.dtype).tiny)
    lo = a.lo if negative is False else jnp.where(negative & (a.lo == 0), -tiny, a.lo)
    return Span(lo, jnp.where(positive & (a.hi == 0), tiny, a.hi))


def hull(a: Span, b: Span) -> Span:
    """The smallest span that holds both spans."""
    return Span(jnp.minimum(a.lo, b.lo), jnp.maximum(a.hi, b.hi))


def meet(a: Span, b: Span) -> Span:
    """The intersection of two spans."""
    return Span(jnp.maximum(a.lo, b.lo), jnp.minimum(a.hi, b.hi))


def negate(a: Span) -> Span:
    """The range of -a, which needs no rounding."""
    return point(-a.lo) if a.is_point else Span(-a.hi, -a.lo)


def _rounded(lo: Array, hi: Array, a: Span, b: Span, keep_constants: bool) -> Span:
    """Round outward the ends of a result of `a` and `b`.

    With `keep_constants`, entries at which both operands are single values are not rounded.
    """
    result = outward(lo, hi)
    if not keep_constants:
        return result
    # Slopes that do not vary over the box are coefficients, computed as any constant is.
    # That lets -x / 2 + x / 2 have the slope 0, and so a bound out to infinity.
    return choose((a.lo == a.hi) & (b.lo == b.hi), Span(lo, hi), result)


def add(a: Span, b: Span, *, keep_constants: bool = False) -> Span:
    """The range of a + b. With `keep_constants`, a sum of two single values is not widened."""
    if a.is_point and b.is_point:
        return point(jnp.add(a.lo, b.lo))
    return _sum(a, b, keep_constants)


@functools.partial(jax.jit, static_argnums=2)
def _sum(a: Span, b: Span, keep_constants: bool) -> Span:
    """Add two spans that are not both single values, and round outward."""
    return _rounded(jnp.add(a.lo, b.lo), jnp.add(a.hi, b.hi), a, b, keep_constants)


def _times(a: End, b: End) -> Array:
    """Multiply two ends, taking zero times infinity to be zero."""
    return jnp.where((a == 0) | (b == 0), 0, jnp.multiply(a, b))


def multiply(a: Span, b: Span, *, keep_constants: bool = False) -> Span:
    """The range of a * b. With `keep_constants`, a product of single values is not widened."""
    if a.is_point and b.is_point:
        return point(_times(a.lo, b.lo))
    return _product(*((b, a) if b.is_point else (a, b)), a.is_point or b.is_point, keep_constants)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _product(a: Span, b: Span, by_point: bool, keep_constants: bool) -> Span:
    """Multiply two spans. If `by_point`, `a` is a single value, and two products will do."""
    if by_point:
        a = point(a.lo)
        p = _times(a.lo, b.lo)
        q = _times(a.lo, b.hi)
        product = choose(a.lo >= 0, Span(p, q), Span(q, p))
    else:
        p, q, r, s = (_times(x, y) for x in a for y in b)
        lo = jnp.minimum(jnp.minimum(p, q), jnp.minimum(r, s))
        product = Span(lo, jnp.maximum(jnp.maximum(p, q), jnp.maximum(r, s)))
    positive = ((a.hi > 0) & (b.hi > 0)) | ((a.lo < 0) & (b.lo < 0))
    negative = ((a.hi > 0) & (b.lo < 0)) | ((a.lo < 0) & (b.hi > 0))
    return _rounded(*without_underflow(product, positive, negative), a, b, keep_constants)


def has_pole(a: Span) -> Array:
    """Whether 1 / a can have either sign."""
    return ((a.lo < 0) & (a.hi > 0)) | ((a.lo == 0) & (a.hi == 0))


def reciprocal(a: Span) -> Span:
    """The range of 1 / a, which has no limits where `a` spans 0."""
    if a.is_point:
        return point(jnp.divide(1, a.lo))
    lo = jnp.where(a.hi == 0, -jnp.inf, 1 / a.hi)
    hi = jnp.where(a.lo == 0, jnp.inf, 1 / a.lo)
    return choose(has_pole(a), EVERYTHING, without_underflow(outward(lo, hi), a.hi > 0, a.lo < 0))


def magnitude(a: Span) -> Span:
    """The range of |a|."""
    return Span(jnp.maximum(jnp.maximum(a.lo, -a.hi), 0), jnp.maximum(-a.lo, a.hi))


def rising(function: Callable[[Array], Array], a: Span, ulps: int = LIBRARY_ULPS) -> Span:
    """The range of a function that never falls."""
    return without_underflow(outward(function(a.lo), function(a.hi), ulps), a.hi != 0)


def falling(function: Callable[[Array], Array], a: Span) -> Span:
    """The range of a positive function that never rises."""
    return without_underflow(outward(function(a.hi), function(a.lo), LIBRARY_ULPS), True)


def integer_power(a: Span, power: int) -> Span:
    """The range of a ** power, for a constant integer power."""
    if power < 0:
        return reciprocal(integer_power(a, -power))
    if power <= 1:
        return a if power else point(jnp.ones_like(a.lo))
    base = a if power % 2 else magnitude(a)
    ends = outward(base.lo**power, base.hi**power, ARITHMETIC_ULPS * power)
    return without_underflow(ends, base.hi > 0, base.lo < 0)


def total(a: Span, function: Callable[[Array], Array]) -> Span:
    """The range of the sum that `function` takes over some axes.

    A sum's rounding error is relative to its terms, so they are widened first.
    """
    terms = outward(jnp.asarray(a.lo), jnp.asarray(a.hi), jnp.size(a.lo))
    return outward(function(terms.lo), function(terms.hi))


def wave(function: Callable[[Array], Array], crest: float, a: Span) -> Span:
    """The range of sin or cos, whichever `function` is. It has the value 1 at `crest`."""
    at_lo = function(a.lo)
    at_hi = function(a.hi)
    ends = outward(jnp.minimum(at_lo, at_hi), jnp.maximum(at_lo, at_hi), LIBRARY_ULPS)
    doubt = LIBRARY_ULPS * jnp.finfo(at_lo.dtype).eps * (1 + magnitude(a).hi)

    def misses(phase: float) -> Array:
        first = jnp.ceil((a.lo - phase) / (2 * jnp.pi) - doubt)
        return first > (a.hi - phase) / (2 * jnp.pi) + doubt

    return Span(
        jnp.where(misses(crest + jnp.pi), jnp.maximum(ends.lo, -1), -1),
        jnp.where(misses(crest), jnp.minimum(ends.hi, 1), 1),
    )


def with_margin(log_potential: SomeTable) -> SomeTable:
    """Raise a bound on a log potential slightly, so that it holds for the computed floats too."""
    return log_potential * (1 + _RELATIVE_MARGIN * (2 * (log_potential > 0) - 1)) + MARGIN
