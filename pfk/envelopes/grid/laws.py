"""The laws of noise that the grid envelope serves. Each density p is even, and peaks at 0.

The proofs also need p never to rise with the distance from 0.
"""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.base.randomness.normal import normal_from_bits
from pfk.base.randomness.streams import Label, uniform
from pfk.base.runtime.arrays import Number, Table
from pfk.base.runtime.elementary import log_student_constant, positive_log, small_exp

_EDGE = 1 + 1e-15  # the end of the uniform law, with room for the rounding of a residual


def positive(x: Array) -> Array:
    """The larger of x and 0, or 0 for NaN. It is cheaper than `jnp.maximum`, which keeps NaN."""
    return jnp.where(x > 0, x, 0)


class Law:
    """A law of standard noise with density p. Its methods take absolute residuals e >= 0."""

    # A residual that changes by more than this across a cell is bounded by a plain supremum.
    widest: ClassVar[float] = 3.0

    def __init__(self, df: Number, log_constant: Number) -> None:
        self.df = df
        self.log_constant = log_constant

    @staticmethod
    def log_constant_for(df: float) -> float:
        """The log of p's normalising constant, on the host. Only Student's law uses `df`."""
        raise NotImplementedError

    def log_shape(self, e: Array) -> Array:
        """The log density at e, without its normalising constant."""
        raise NotImplementedError

    def curvature(self, nearest: Table) -> Table | float:
        """An upper bound on -(log p)'' for residuals of at least `nearest`."""
        raise NotImplementedError

    def gap(self, into: Array, out: Array, e: Array) -> Table:
        """Bound how far log p rises above its interpolation between knots, near residual e.

        The residual changes by `into` across the cell that the move enters, and by `out` across the
        cell that it leaves.
        """
        return self.curvature(positive(e - into - out)) * (into**2 / 8 + out**2 / 8)

    def typical_curvature(self) -> Number | float:
        """A typical value of -(log p)'', used only to place knots."""
        return self.curvature(np.zeros(()))

    def tail(self, e: Array) -> tuple[Table, Table | float]:
        """Bound the tail beyond e by a stretched copy of p, and return (log T, stretch).

        They satisfy p(e + stretch d) <= 2 T p(d) / stretch for all d >= 0.
        """
        return self.log_shape(e) - math.log(2), 1.0

    def sample(self, label: Label) -> Array:
        """Draw one variable from this law for each label."""
        raise NotImplementedError


class Normal(Law):
    """The standard normal law."""

    @staticmethod
    def log_constant_for(df: float) -> float:
        """The log of the normal density's constant, 1 / sqrt(2 pi)."""
        return -math.log(2 * math.pi) / 2

    def log_shape(self, e: Array) -> Array:
        """The normal log density without its constant, -e^2 / 2."""
        return -0.5 * e * e

    def curvature(self, nearest: Table) -> float:
        """The normal law has -(log p)'' = 1 everywhere."""
        return 1.0

    def sample(self, label: Label) -> Array:
        """Draw standard normals by inverting the distribution function."""
        return normal_from_bits(label.move_bits)


class Student(Law):
    """Student's t, which for one degree of freedom is Cauchy's law."""

    widest = 2.0

    @staticmethod
    def log_constant_for(df: float) -> float:
        """The log of the constant of Student's density with `df` degrees of freedom."""
        return log_student_constant(df)

    def log_shape(self, e: Array) -> Array:
        """Student's log density without its constant."""
        return -(self.df + 1) / 2 * positive_log(1 + e * e * (1 / self.df))

    def curvature(self, nearest: Table) -> Table:
        """Bound -(log p)'' beyond `nearest`. It peaks at 0, and is negative past sqrt(df)."""
        return (1 + 1 / self.df) * positive(1 - nearest * nearest * (1 / self.df))

    def typical_curvature(self) -> Number:
        """The curvature used to place knots, which is a little above the normal law's."""
        return 1 + 0.2 / self.df

    def tail(self, e: Array) -> tuple[Table, Table]:
        """Bound the tail beyond e by a wider Student density, and return (log T, stretch)."""
        square = 1 + e * e / self.df
        return -self.df / 2 * positive_log(square) - math.log(2), jnp.sqrt(square)

    def sample(self, label: Label) -> Array:
        """Draw Student variables by the polar method, from a radius and an angle (Bailey 1994)."""
        square = self.df * jnp.expm1(-2 / self.df * jnp.log(uniform(label.move_bits)))
        return jnp.sqrt(square) * jnp.cos(math.pi * uniform(label.count_bits))


class Laplace(Law):
    """The double exponential law."""

    widest = 2.0

    @staticmethod
    def log_constant_for(df: float) -> float:
        """The log of the Laplace density's constant, 1 / 2."""
        return -math.log(2)

    def log_shape(self, e: Array) -> Array:
        """The Laplace log density without its constant, -e."""
        return -e

    def gap(self, into: Array, out: Array, e: Array) -> Array:
        """Bound how far log p rises above its interpolation, which it does only at its kink."""
        return jnp.where(e <= into + out, (into + out) / 2, 0)

    def typical_curvature(self) -> float:
        """A curvature that would cost about as much acceptance as the kink at 0 does."""
        return 8.0

    def sample(self, label: Label) -> Array:
        """Draw Laplace variables, each as the difference of two exponential variables."""
        return jnp.log(uniform(label.move_bits) / uniform(label.count_bits))


class Logistic(Law):
    """The standard logistic law."""

    @staticmethod
    def log_constant_for(df: float) -> float:
        """The log constant is 0, since `log_shape` is the whole log density."""
        return 0.0

    def log_shape(self, e: Array) -> Array:
        """The logistic log density, in a form that cannot overflow."""
        return -e - 2 * positive_log(1 + small_exp(-e))

    def curvature(self, nearest: Table) -> float:
        """The largest value of -(log p)'', which is 1 / 2 at a residual of 0."""
        return 0.5

    def tail(self, e: Array) -> tuple[Array, float]:
        """Bound the tail beyond e as `Law.tail` does, using exp(-e) / 4 <= p(e) <= exp(-e)."""
        return math.log(2) - e, 1.0

    def sample(self, label: Label) -> Array:
        """Draw logistic variables by inverting the distribution function."""
        u = uniform(label.move_bits)
        return jnp.log(u / (1 - u))


class Uniform(Law):
    """The uniform law on [-1, 1], for the first state only.

    Its density jumps at the ends, so every cell is bounded by a plain supremum.
    """

    widest = 0.0

    @staticmethod
    def log_constant_for(df: float) -> float:
        """The log of the uniform density, 1 / 2."""
        return -math.log(2)

    def log_shape(self, e: Array) -> Array:
        """The log density without its constant: 0 within [-1, 1], and -inf outside."""
        return jnp.where(e <= _EDGE, 0.0, -jnp.inf)

    def curvature(self, nearest: Table) -> float:
        """The log density is flat within [-1, 1], so its curvature is 0."""
        return 0.0

    def sample(self, label: Label) -> Array:
        """Draw uniform variables on [-1, 1]."""
        return 2 * uniform(label.move_bits) - 1


LAWS: dict[str, type[Law]] = {
    "normal": Normal,
    "t": Student,
    "laplace": Laplace,
    "logistic": Logistic,
    "uniform": Uniform,
}
