"""Values on a half-line, as sums of growing and dying terms with interval coefficients.

Intervals cannot see that n x - n softplus(x) stays bounded. Here a value at the distance v >= 0
beyond an edge is a sum of terms

    c(v) exp(q v) w^p (1 + log w)^r,    w = 1 + v / unit,

where c(v) lies in a known interval. Terms of one order cancel as algebra. An interval of one
point is a constant, taken as float64 computes it, and two constants that agree to 13 digits
cancel. Everything is in NumPy. Each entry of an array, or *lane*, is for one half-line.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_HUGE = 1e308  # an end that has overflowed is rounded outward from this
_CANCELLING = 1e3  # constant terms cancel only below this size, where 13 digits leave little out
UPWARD = 1 + 1e-9  # covers the rounding of a bound that takes a few operations
Mask = np.ndarray | np.bool_
Order = tuple[float, float, float]  # (q, p, r). The larger tuple is the faster-growing term.
ONE: Order = (0.0, 0.0, 0.0)
LINEAR: Order = (0.0, 1.0, 0.0)
LOGARITHM: Order = (0.0, 0.0, 1.0)
MAYBE_NAN = 1
SURELY_NAN = 2
_ROUNDING = 1e-13
_TINY = np.finfo(float).tiny
_KEPT = 5  # the most growing terms that are kept apart, and the most dying ones


class Split(Exception):
    """Raised when the half-lines in a batch need different algebra.

    The caller runs each group with equal `labels` again by itself.
    """

    def __init__(self, labels: np.ndarray) -> None:
        self.labels = labels


def common(labels: np.ndarray) -> float:
    """Return the value that all entries share, or raise `Split` if they differ."""
    if (labels != labels[0]).any():
        raise Split(labels)
    return labels[0].item()


class Range(NamedTuple):
    """An array of intervals in NumPy, one for each half-line in a batch."""

    lo: np.ndarray
    hi: np.ndarray

    def plus(self, other: "Range", growing: bool = False) -> "Range":
        """Add two ranges. Constants that nearly cancel give 0, if they are small or `growing`."""
        lo = self.lo + other.lo
        hi = self.hi + other.hi
        size = np.minimum(np.abs(self.lo), np.abs(other.lo))
        fixed = (self.lo == self.hi) & (other.lo == other.hi) & (growing | (size < _CANCELLING))
        gone = fixed & (np.abs(lo) <= _ROUNDING * size) & np.isfinite(lo)
        below, above = (
            _ROUNDING * np.minimum(*np.abs([a, b])) for a, b in zip(self, other, strict=True)
        )
        infinite = np.isinf(self.lo) | np.isinf(other.lo)
        result = Range(lo - below, hi + above).widened()
        return result.unless(
            (fixed & ~np.isnan(lo)) | (np.isinf(lo) & (lo == hi) & infinite),
            Range(*np.where(gone, 0.0, [lo, hi])),
        )

    def times(self, other: "Range") -> "Range":
        """Multiply two ranges. Zero times anything is zero, even times infinity."""
        products = []
        for a, b in ((a, b) for a in self for b in other):
            product = np.where(a * b == 0, np.sign(a) * np.sign(b) * _TINY, a * b)
            products.append(np.where((a == 0) | (b == 0), 0.0, product))
        exact = Range(np.min(products, axis=0), np.max(products, axis=0))
        fixed = (self.lo == self.hi) & (other.lo == other.hi)
        infinite = np.isinf(self.lo) | np.isinf(other.lo)
        sound = (exact.lo == 0) | infinite | ((np.abs(exact.lo) > _TINY) & np.isfinite(exact.lo))
        return exact.widened().unless(fixed & sound, exact)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Range":
        """The range of a monotone function over this range."""
        ends = function(self.lo), function(self.hi)
        exact = Range(np.minimum(*ends), np.maximum(*ends))
        return exact.widened().unless((self.lo == self.hi) & np.isfinite(exact.lo), exact)

    def widened(self) -> "Range":
        """Round outward, also past overflow and underflow. An end that is NaN becomes infinite."""
        lo = np.minimum(self.lo, _HUGE)
        hi = np.maximum(self.hi, -_HUGE)
        lo = np.where(lo == _TINY, 0, lo - _ROUNDING * np.abs(lo))
        hi = np.where(hi == -_TINY, 0, hi + _ROUNDING * np.abs(hi))
        return Range(np.where(np.isnan(lo), -np.inf, lo), np.where(np.isnan(hi), np.inf, hi))

    def unless(self, where: Mask, other: "Range") -> "Range":
        """Take `other` where the mask holds, and this range elsewhere."""
        return Range(np.where(where, other.lo, self.lo), np.where(where, other.hi, self.hi))

    def hull(self, other: "Range") -> "Range":
        """The smallest range that holds both this one and `other`."""
        return Range(np.minimum(self.lo, other.lo), np.maximum(self.hi, other.hi))


def _combined(a: Order, b: Order, factor: float = 1.0) -> Order:
    """Compute the exponents a + factor b, rounded so that nearly equal results are equal."""
    q, p, r = (
        0.0 if abs(x + factor * y) < _ROUNDING * abs(x) else float(f"{x + factor * y:.14g}")
        for x, y in zip(a, b, strict=True)
    )
    return q, p, r


class Expansion:
    """A function on each of a batch of half-lines, as a sum of terms of known growth.

    `terms` maps each term's exponents to the range of its coefficient. `nan` is 0, MAYBE_NAN or
    SURELY_NAN for each half-line.
    """

    def __init__(self, terms: dict[Order, Range], unit: np.ndarray, nan: np.ndarray | int = 0):
        self.unit = unit
        self.nan = np.broadcast_to(nan, unit.shape)
        self.terms = {o: terms[o] for o in sorted(terms, reverse=True) if np.any(terms[o])}
        for side in ([o for o in self.terms if o > ONE], [o for o in self.terms if o < ONE]):
            for order in side[_KEPT:]:  # the smallest terms join a larger one
                last = side[_KEPT - 1]
                extra = self.terms.pop(order).times(self.span_of(_combined(order, last, -1)))
                self.terms[last] = self.terms[last].plus(extra)

    def like(self, terms: dict[Order, Range], *others: "Expansion") -> "Expansion":
        """Make an expansion from these terms, which is NaN wherever this or any of `others` is."""
        return Expansion(terms, self.unit, np.max([each.nan for each in (self, *others)], axis=0))

    def between(self, lo: np.ndarray | float, hi: np.ndarray | float) -> "Expansion":
        """Make an expansion known only to lie in [lo, hi], which is NaN where this one is."""
        ones = np.ones(len(self.unit))
        return self.like({ONE: Range(lo * ones, hi * ones)})

    def lift(self, value: "Operand") -> "Expansion":
        """Turn a number, or one for each half-line, into a constant expansion."""
        if isinstance(value, Expansion):
            return value
        value = value * np.ones(len(self.unit))
        nan = np.isnan(value)
        value = np.where(nan, 0.0, value)
        return Expansion({ONE: Range(value, value)}, self.unit, SURELY_NAN * nan)

    def coefficient(self, order: Order) -> Range:
        """The range of the coefficient of the term of this order, or 0 if there is no such term."""
        return self.terms.get(order, Range(0 * self.unit, 0 * self.unit))

    def part(self, wanted: Callable[[Order], bool]) -> "Expansion":
        """Keep only the terms whose orders satisfy `wanted`."""
        return self.like({order: c for order, c in self.terms.items() if wanted(order)})

    def span_of(self, order: Order) -> Range:
        """The range over the half-line of the term of this order, with a coefficient of 1."""
        ones = np.ones(len(self.unit))
        if order > ONE:
            return Range(1 / self.span_of(_combined(ONE, order, -1)).hi, np.inf * ones)
        q, p, r = order
        # Both cases are z^power exp(-rate (z - 1)) for z >= 1, since 1 + log w <= w.
        rate, power = (-q * self.unit, p + max(r, 0)) if q else (-p * ones, r)
        top = np.exp(power * np.log(power / rate) + rate - power + _ROUNDING) if power > 0 else ones
        return Range(ones * (order == ONE), np.where(power > rate, top, 1.0))

    def shifted(self, order: Order, factor: float = 1.0) -> "Expansion":
        """Multiply by the term of this order raised to the power `factor`."""
        return self.like({_combined(o, order, factor): c for o, c in self.terms.items()})

    def lead(self) -> Order:
        """The order of the fastest-growing term. It raises `Split` if only some entries have it."""
        for order, coefficient in self.terms.items():
            common(np.any(coefficient, axis=0))
            return order
        return ONE

    def range(self) -> Range:
        """A range that holds every value of the function on the half-line."""
        total = self.coefficient(ONE)
        for side in (self.part(lambda o: o > ONE), self.part(lambda o: o < ONE)):
            if side.terms:
                lead = side.lead() if next(iter(side.terms)) > ONE else next(iter(side.terms))
                relative = side.coefficient(lead)
                for order in list(side.terms)[1:]:
                    share = self.span_of(_combined(order, lead, -1))
                    relative = relative.plus(side.terms[order].times(share))
                lo, hi = relative.times(self.span_of(lead))
                if lead > ONE and len(side.terms) > 1:
                    lo = np.fmax(lo, -(-side).summit())
                    hi = np.fmin(hi, side.summit())
                total = total.plus(Range(lo, hi))
        return total

    def summit(self) -> np.ndarray:
        """Bound above a sum of growing terms, whose first is negative but dominates only far out.

        Each other term is at most b M^share, where M is the first. b M^share - c M has a maximum.
        """
        (lead, first), *others = self.terms.items()
        c = -first.hi / len(others)
        total = 0 * self.unit
        for order, coefficient in others:
            share = next(1 - 0.75 * (1 - b / a) for a, b in zip(lead, order, strict=True) if a)
            if share >= 1:
                return total + np.inf
            b = np.maximum(coefficient.hi, 0) * self.span_of(_combined(order, lead, -share)).hi
            total += (1 - share) * b * (share * b / c) ** (share / (1 - share))
        return np.where(c > 0, total * UPWARD, np.inf)

    def relative(self) -> Range:
        """The range of the function divided by its leading term.

        This has the function's sign, even in the limit.
        """
        return self.shifted(self.lead(), -1).range()

    def __add__(self, other: "Operand") -> "Expansion":
        other = self.lift(other)
        terms = dict(self.terms)
        for order, c in other.terms.items():
            terms[order] = terms[order].plus(c, order != ONE) if order in terms else c
        total = self.like(terms, other)
        for each in (self, other):  # an infinite constant plus any real term is that constant
            infinite = each.is_infinite()
            if infinite.any():
                total = total.unless(infinite, total.part(lambda o: o == ONE))
        return total

    def is_infinite(self) -> np.ndarray:
        """Flag the half-lines on which the function is the constant +inf or -inf."""
        lo, hi = self.coefficient(ONE)
        return (lo == np.inf) | (hi == -np.inf)

    def __neg__(self) -> "Expansion":
        return self.like({order: Range(-c.hi, -c.lo) for order, c in self.terms.items()})

    def __sub__(self, other: "Operand") -> "Expansion":
        return self + -self.lift(other)

    def __mul__(self, other: "Operand") -> "Expansion":
        other = self.lift(other)
        terms: dict[Order, Range] = {}
        for a, first in self.terms.items():
            for b, second in other.terms.items():
                order = _combined(a, b)
                c = first.times(second)
                terms[order] = terms[order].plus(c, order != ONE) if order in terms else c
        return self.like(terms, other)

    def unless(self, where: Mask, other: "Expansion") -> "Expansion":
        """Take `other` on the half-lines where the mask holds, and this expansion elsewhere."""
        orders = self.terms | other.terms
        terms = {o: self.coefficient(o).unless(where, other.coefficient(o)) for o in orders}
        return Expansion(terms, self.unit, np.where(where, other.nan, self.nan))

    def hull(self, other: "Expansion") -> "Expansion":
        """An expansion that covers any function equal to this one or to `other` at each point."""
        terms = {}
        for order in self.terms | other.terms:
            a = self.coefficient(order)
            b = other.coefficient(order)
            terms[order] = a.hull(b)
            if order != ONE:
                terms[order] = (
                    terms[order].unless(self.is_infinite(), b).unless(other.is_infinite(), a)
                )
        return Expansion(terms, self.unit, np.where(self.nan == other.nan, self.nan, MAYBE_NAN))

    def doubted(self, where: Mask) -> "Expansion":
        """Mark the function as possibly NaN on the half-lines where the mask holds."""
        return Expansion(self.terms, self.unit, np.maximum(self.nan, MAYBE_NAN * where))

    def smooth(
        self, value: Callable[[Range], Range], slope: Callable[[Range], Range]
    ) -> "Expansion":
        """Apply a function f to a bounded expansion, given f's `value` and `slope` on a range.

        It uses the mean value theorem about the constant term.
        """
        constant = self.coefficient(ONE)
        whole = self.range()
        rate = slope(whole.hull(constant))
        start = value(constant)
        usable = np.isfinite(rate).all(axis=0) & np.isfinite(start).all(axis=0)
        result = self.between(*start) + self.part(lambda o: o < ONE) * self.between(*rate)
        return result.unless(~usable, self.between(*value(whole)))

    def log(self) -> "Expansion":
        """Take the log, as the log of the leading term plus the log of the bounded rest."""

        def value(x: Range) -> Range:
            return x.map(lambda end: np.log(np.maximum(end, 0)))

        def slope(x: Range) -> Range:
            return x.map(lambda end: 1 / np.maximum(end, 0))

        q, p, r = lead = self.lead()
        rest = self.shifted(lead, -1)
        rate = q * self.unit
        # q v = q unit (w - 1), and log(1 + log w) lies between 0 and the root of 1 + log w.
        result = rest.smooth(value, slope) + self.between(rate, rate).shifted(LINEAR) - rate
        result += self.between(p, p).shifted(LOGARITHM) - p
        result += self.between(min(r, 0), max(r, 0)).shifted(LOGARITHM, 0.5)
        return result.doubted(rest.range().lo < 0)

    def power(self, exponent: float) -> "Expansion":
        """Raise to a constant power. Small whole powers are multiplied out, which is tighter."""
        whole = float(exponent).is_integer()
        lead = self.lead()
        if whole and 0 <= exponent <= 4:
            result = self.lift(1.0)
            for _ in range(int(exponent)):
                result *= self
            sign = self.relative()
            if exponent % 2 or not common((sign.lo <= 0) & (sign.hi >= 0)):
                return result
        rest = self.shifted(lead, -1)
        sign = rest.range()
        if whole and common(sign.hi < 0):
            return (-self).power(exponent) * (-1.0) ** exponent

        def raised(p: float, factor: float) -> Callable[[Range], Range]:
            return lambda x: x.map(lambda end: factor * np.maximum(end, 0) ** p)

        result = rest.smooth(raised(exponent, 1), raised(exponent - 1, exponent))
        if whole:  # the base may then have either sign
            size = (
                np.maximum(-sign.lo, sign.hi) ** exponent * (1 + _ROUNDING)
                if exponent > 0
                else np.inf
            )
            result = result.unless(sign.lo < 0, self.between(-size if exponent % 2 else 0, size))
        return result.shifted(lead, exponent).doubted((sign.lo < 0) & (not whole))

    def exp(self) -> "Expansion":
        """Exponentiate: exactly if the growing terms are linear or logarithmic, else by bounds."""

        def value(x: Range) -> Range:
            ends = x.map(np.exp)
            return Range(ends.lo, np.where(x.hi > -np.inf, np.maximum(ends.hi, _TINY), 0))

        growing = self.part(lambda o: o > ONE)
        exact = all((c.lo == c.hi).all() for c in growing.terms.values())
        if exact and growing.terms.keys() <= {LINEAR, LOGARITHM}:
            a, b = (growing.coefficient(order).lo for order in (LINEAR, LOGARITHM))
            if np.isfinite(a + b).all():
                order = _combined(ONE, (common(a / self.unit), common(b), 0.0))
                return (self.part(lambda o: o <= ONE) + a + b).smooth(value, value).shifted(order)
        # No term has this rate of growth, so compare with a^4: from a = 4 on, exp(a) / a^4 rises.
        lo, hi = self.range()
        if common(hi < -4):
            return (-self).power(-4) * self.between(0, np.exp(4 * np.log(-hi) + hi) * 1.001 + _TINY)
        if common(lo > 4):
            return self.power(4) * self.between(
                np.exp(np.minimum(lo - 4 * np.log(lo), 50)) / 1.001, np.inf
            )
        return self.between(*value(Range(lo, hi)))


Operand = Expansion | np.ndarray | float
