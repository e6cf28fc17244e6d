"""The logs of both tails of the observations' laws, however far out a value lies.

Each function gives the log chance below a value, and the log chance above it. Where a chance
underflows, the first term of its continued fraction stands in. That far out it is good to 0.1%.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

Tails = tuple[Array, Array]
_SMALLEST = 1e-280  # a chance that still has all its digits


def _log_or(chance: Array, otherwise: Array) -> Array:
    """The log of a chance, or the other value where the chance is too small to trust."""
    return jnp.where(chance < _SMALLEST, otherwise, jnp.log(chance))


def normal_tails(z: Array) -> Tails:
    """The tails of a standard normal."""
    return special.log_ndtr(z), special.log_ndtr(-z)


def gamma_tails(shape: Any, log_x: Array) -> Tails:
    """The tails of a gamma law with the scale 1, at the value whose log is given."""
    log_x = jnp.minimum(log_x, 700)  # so that x is finite
    x = jnp.exp(log_x)
    front = shape * log_x - x - special.gammaln(shape)
    below = front - jnp.log(shape * (1 - x / (shape + 1)))
    above = front - jnp.log(x + 1 - shape)
    return _log_or(special.gammainc(shape, x), below), _log_or(special.gammaincc(shape, x), above)


def log_beta_below(a: Any, b: Any, log_odds: Array) -> Array:
    """The lower tail of a beta law, at the value whose log odds are given."""
    log_x = -jnp.logaddexp(0, -log_odds)
    x = jnp.exp(log_x)
    front = a * log_x + b * (log_x - log_odds) - special.betaln(a, b)
    return _log_or(special.betainc(a, b, x), front - jnp.log(a * (1 - (a + b) * x / (a + 1))))


def student_tails(df: Any, z: Array) -> Tails:
    """The tails of Student's t."""
    far = log_beta_below(df / 2, 0.5, jnp.log(df) - 2 * jnp.log(jnp.abs(z))) - np.log(2)
    near = jnp.log1p(-jnp.exp(far))
    return jnp.where(z > 0, near, far), jnp.where(z > 0, far, near)


def standardised(y: Array, log_variance: Array) -> Array:
    """A return over its scale. A return of 0 stays 0 even where the scale underflows."""
    return jnp.where(y == 0, 0, y * jnp.exp(-log_variance / 2))
