"""What the sign and the curvature of a result are, given those of its operands."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pfk.analysis.tracing.program import Value


class Facts(NamedTuple):
    """What holds of a value v for every state. False means only that it is not known.

    A truth value is `positive` if it is always true, and `negative` if it is always false.
    """

    convex: Any = False
    concave: Any = False
    positive: Any = False  # v >= 0
    negative: Any = False  # v <= 0
    log_convex: Any = False  # of |v|, for a v that has one sign and is 0 always or never
    log_concave: Any = False
    floor: Any = np.nan  # |v| is this plus the exponential of an affine function
    ceiling: Any = np.nan  # |v| is this times a logistic or normal distribution function of one
    nonzero: Any = False

    @property
    def real(self) -> Any:
        """Whether it is a finite number, as whatever has a curvature is."""
        return self.convex | self.concave | self.log_convex | self.log_concave

    @property
    def affine(self) -> Any:
        """Whether it is both convex and concave."""
        return self.convex & self.concave

    def completed(self) -> "Facts":
        """With all that follows from these facts."""
        is_exponential = self.log_convex & self.log_concave
        return self._replace(
            convex=self.convex | (self.positive & self.log_convex),
            concave=self.concave | (self.negative & self.log_convex),
            floor=jnp.where(is_exponential, 0.0, self.floor),
        )


def of_constant(value: Value) -> Facts:
    """Return the facts of a constant, which has a known sign and is affine unless it is NaN."""
    if jnp.issubdtype(jnp.result_type(value), np.bool_):
        return Facts(positive=value, negative=~value)
    is_real = ~jnp.isnan(value)
    none = jnp.full(jnp.shape(value), np.nan)
    return Facts(
        is_real, is_real, value >= 0, value <= 0, is_real, is_real, none, none, abs(value) > 0
    )


def _oriented(rising: Any, falling: Any, factor: Any) -> tuple[Any, Any]:
    """Update two opposite facts, such as convex and concave, for a value times `factor`."""
    return tuple(
        (factor == 0) | ((factor > 0) & same) | ((factor < 0) & other)
        for same, other in ((rising, falling), (falling, rising))
    )


def scaled(v: Facts, factor: Any) -> Facts:
    """Derive the sign and curvature of factor * v, for a constant factor."""
    return Facts(
        *_oriented(v.convex, v.concave, factor),
        *_oriented(v.positive, v.negative, factor),
        v.log_convex | (factor == 0),
        v.log_concave | (factor == 0),
        v.floor * abs(factor),
        v.ceiling * abs(factor),
        v.nonzero & (factor != 0),
    )


def product(a: Facts, b: Facts) -> Facts:
    """Derive the sign and curvature of a * b, where both depend on the state."""
    return Facts(
        positive=(a.positive & b.positive) | (a.negative & b.negative),
        negative=(a.positive & b.negative) | (a.negative & b.positive),
        log_convex=a.log_convex & b.log_convex,
        log_concave=a.log_concave & b.log_concave,
    )


def summed(a: Facts, b: Facts) -> Facts:
    """Derive the facts of a + b. Log-convex terms of one sign have a log-convex sum."""
    positive = a.positive & b.positive
    negative = a.negative & b.negative
    log_convex = (positive | negative) & a.log_convex & b.log_convex
    nonzero = (positive | negative) & (a.nonzero | b.nonzero)
    curvatures = a.convex & b.convex, a.concave & b.concave
    return Facts(*curvatures, positive, negative, log_convex, nonzero=nonzero)


def shifted(v: Facts, constant: Any) -> Facts:
    """Derive the facts of v + constant. 1 - F is a symmetric distribution function F, mirrored."""
    plain = summed(v, of_constant(constant))
    is_opposite = jnp.where(constant > 0, v.negative, v.positive)
    is_mirrored = is_opposite & (abs(constant) == v.ceiling)
    mirrored = Facts(
        positive=constant > 0, negative=constant < 0, log_concave=True, ceiling=v.ceiling
    )
    floor = jnp.where(plain.positive | plain.negative, v.floor + abs(constant), np.nan)
    return chosen(constant == 0, v, chosen(is_mirrored, mirrored, plain._replace(floor=floor)))


def chosen(condition: Any, then: Facts, otherwise: Facts) -> Facts:
    """Take each fact from `then` where the condition holds, and from `otherwise` elsewhere."""
    return Facts(*map(functools.partial(jnp.where, condition), then, otherwise))


def power(v: Facts, exponent: Any) -> Facts:
    """Derive the sign and curvature of v ** exponent, for a constant exponent."""
    is_even = exponent % 2 == 0
    is_real = v.positive | (exponent % 1 == 0)
    bowl = (is_even & (v.affine | (v.negative & v.concave))) | (v.positive & v.convex)
    log_convex, log_concave = _oriented(v.log_convex, v.log_concave, exponent)
    result = Facts(
        convex=bowl & (exponent >= 1),
        positive=is_even | v.positive,
        negative=(exponent % 2 == 1) & v.negative,
        log_convex=is_real & log_convex,
        log_concave=is_real & log_concave,
        ceiling=jnp.where((exponent == -1) & (v.floor > 0), 1 / v.floor, np.nan),
    )
    return chosen(exponent == 1, v, result)


def exponential(v: Facts) -> Facts:
    """Derive the sign and curvature of exp(v)."""
    return Facts(positive=True, log_convex=v.convex, log_concave=v.concave)


def _log(v: Facts) -> Facts:
    """Derive the sign and curvature of log(v)."""
    is_chance = v.positive & (v.ceiling > 0) & (v.ceiling <= 1)
    curvatures = v.positive & v.log_convex, v.positive & v.log_concave
    return Facts(*curvatures, negative=is_chance, nonzero=is_chance)


def distribution(v: Facts) -> Facts:
    """Derive the facts of the logistic or the normal distribution function of v."""
    return Facts(positive=True, log_concave=v.concave, ceiling=jnp.where(v.affine, 1.0, np.nan))


def _absolute(v: Facts) -> Facts:
    """Derive the sign and curvature of the absolute value of v."""
    unsigned = Facts(convex=v.affine, positive=True)
    return chosen(v.positive, v, chosen(v.negative, scaled(v, -1.0), unsigned))


def larger(a: Facts, b: Facts) -> Facts:
    """Derive the facts of max(a, b), which hold for log(exp(a) + exp(b)) too."""
    return Facts(convex=a.convex & b.convex, positive=a.positive | b.positive)


OF_ONE: dict[str, Callable[[Facts], Facts]] = {
    "neg": lambda v: scaled(v, -1.0),
    "abs": _absolute,
    "exp": exponential,
    "expm1": lambda v: shifted(exponential(v).completed(), -1.0),
    "log": _log,
    "log1p": lambda v: _log(shifted(v, 1.0)),
    "square": lambda v: power(v, 2.0),
    "sqrt": lambda v: power(v, 0.5),
    "rsqrt": lambda v: power(v, -0.5),
    "cosh": lambda v: Facts(positive=True, log_convex=v.affine),
    "logistic": distribution,
    "ndtr": distribution,
    "erfc": lambda v: scaled(distribution(scaled(v, -1.0)), 2.0),
    "log_ndtr": lambda v: Facts(concave=v.concave, negative=True),
}
