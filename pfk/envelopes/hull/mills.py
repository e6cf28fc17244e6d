"""Normal tails by Mills's ratio M(a) = P(Z > a) / density(a), which keeps its digits far out."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from pfk.base.runtime.elementary import polynomial, positive_log

_MIDDLE = 4.0  # the value of a at which the polynomial's variable is 0
_DEGREE = 23
_STRANDS = 4  # the polynomial is split into this many, which a processor can evaluate together
_NEWTON_STEPS = 4
_HAZARD_SLOPE = 0.8  # the slope of 1 / M runs from 0.64 at 0 up to 1


@functools.cache
def _coefficients() -> list[float]:
    """Fit (a + 4) M(a) by a polynomial in (a - 4) / (a + 4), and return its coefficients.

    The highest power comes first. The fit is good to 2e-15.
    """
    from scipy.special import erfcx

    def scaled(q: Any) -> Any:
        a = _MIDDLE * (1 + q) / (1 - q)
        return (a + _MIDDLE) * np.sqrt(np.pi / 2) * erfcx(a / np.sqrt(2))

    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, _DEGREE))[::-1].tolist()


def mills(a: Array) -> Array:
    """Mills's ratio P(Z > a) / density(a) of a standard normal Z, for a >= 0."""
    inverse = 1 / (a + _MIDDLE)
    q = 1 - 2 * _MIDDLE * inverse
    strands = [polynomial(_coefficients()[i::_STRANDS], q**_STRANDS) for i in range(_STRANDS)]
    return polynomial(strands, q) * inverse


def log_beyond(a: Array, distance: Array) -> Array:
    """log P(Z > a + distance | Z > a) for a standard normal Z and a >= 0."""
    return positive_log(mills(a + distance) / mills(a)) - distance * (a + distance / 2)


def distance_at(a: Array, log_chance: Array) -> Array:
    """Solve log P(Z > a + distance | Z > a) = `log_chance` for the distance.

    The left side is concave in the distance, so Newton's method converges from any start.
    """
    ratio = mills(a)
    hazard = 1 / ratio
    distance = -2 * log_chance / (hazard + jnp.sqrt(hazard**2 - 2 * _HAZARD_SLOPE * log_chance))
    for _ in range(_NEWTON_STEPS):
        there = mills(a + distance)
        miss = positive_log(there * hazard) - distance * (a + distance / 2) - log_chance
        distance = jnp.maximum(distance + miss * there, 0)
    return distance
