"""The laws of the noise. Each density p is even and falls away from 0."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.randomness.normal import normal_from_bits
from pfk.randomness.streams import Label, uniform
from pfk.runtime.arrays import Number, Table
from pfk.runtime.elementary import log_student_constant, positive_log, small_exp

_EDGE = 1 + 1e-15  # of the uniform law, with room for the rounding of a residual


def positive(x: Array) -> Array:
    """The larger of x and 0. `jnp.maximum` takes more work, to pass on NaN."""
    return jnp.where(x > 0, x, 0)


class Law:
    """Residuals e are never negative here."""

    # A residual that changes by more than this across a cell is bounded by a plain supremum.
    widest: ClassVar[float] = 3.0

    def __init__(self, df: Number, log_constant: Number) -> None:
        self.df = df
        self.log_constant = log_constant

    @staticmethod
    def log_constant_for(df: float) -> float:
        """The log of the constant of p, on the host. Only Student's law uses `df`."""
        raise NotImplementedError

    def log_shape(self, e: Array) -> Array:
        """log p, less its constant."""
        raise NotImplementedError

    def curvature(self, nearest: Table) -> Table | float:
        """The supremum of -(log p)'' beyond `nearest`."""
        raise NotImplementedError

    def gap(self, into: Array, out: Array, e: Array) -> Table:
        """How far log p rises above its chords, around a residual that changes by so much."""
        return self.curvature(positive(e - into - out)) * (into**2 / 8 + out**2 / 8)

    def typical_curvature(self) -> Number | float:
        """For placing knots."""
        return self.curvature(np.zeros(()))

    def tail(self, e: Array) -> tuple[Table, Table | float]:
        """(log T, stretch) such that p(e + stretch d) <= 2 T p(d) / stretch for d >= 0."""
        return self.log_shape(e) - math.log(2), 1.0

    def sample(self, label: Label) -> Array:
        """One standard variable for each label."""
        raise NotImplementedError


class Normal(Law):
    """The standard normal law."""

    @staticmethod
    def log_constant_for(df: float) -> float:
        """Of the density."""
        return -math.log(2 * math.pi) / 2

    def log_shape(self, e: Array) -> Array:
        """A parabola."""
        return -0.5 * e * e

    def curvature(self, nearest: Table) -> float:
        """The same everywhere."""
        return 1.0

    def sample(self, label: Label) -> Array:
        """By inversion."""
        return normal_from_bits(label.move_bits)


class Student(Law):
    """Student's t, which for one degree of freedom is Cauchy's law."""

    widest = 2.0

    @staticmethod
    def log_constant_for(df: float) -> float:
        """Of the density."""
        return log_student_constant(df)

    def log_shape(self, e: Array) -> Array:
        """It falls as a power of e."""
        return -(self.df + 1) / 2 * positive_log(1 + e * e * (1 / self.df))

    def curvature(self, nearest: Table) -> Table:
        """It falls away from 0, and is negative beyond the root of df."""
        return (1 + 1 / self.df) * positive(1 - nearest * nearest * (1 / self.df))

    def typical_curvature(self) -> Number:
        """A little above the normal law's."""
        return 1 + 0.2 / self.df

    def tail(self, e: Array) -> tuple[Table, Table]:
        """The tail is a wider law of the same kind."""
        square = 1 + e * e / self.df
        return -self.df / 2 * positive_log(square) - math.log(2), jnp.sqrt(square)

    def sample(self, label: Label) -> Array:
        """The radius and the angle of a pair of such variables (Bailey 1994)."""
        square = self.df * jnp.expm1(-2 / self.df * jnp.log(uniform(label.move_bits)))
        return jnp.sqrt(square) * jnp.cos(math.pi * uniform(label.count_bits))


class Laplace(Law):
    """The double exponential law."""

    widest = 2.0

    @staticmethod
    def log_constant_for(df: float) -> float:
        """Of the density."""
        return -math.log(2)

    def log_shape(self, e: Array) -> Array:
        """A straight line."""
        return -e

    def gap(self, into: Array, out: Array, e: Array) -> Array:
        """Only the kink at 0 rises above a chord."""
        return jnp.where(e <= into + out, (into + out) / 2, 0)

    def typical_curvature(self) -> float:
        """The kink costs about as much as this curvature would."""
        return 8.0

    def sample(self, label: Label) -> Array:
        """The difference of two exponential variables."""
        return jnp.log(uniform(label.move_bits) / uniform(label.count_bits))


class Logistic(Law):
    """The standard logistic law."""

    @staticmethod
    def log_constant_for(df: float) -> float:
        """`log_shape` is the whole log density."""
        return 0.0

    def log_shape(self, e: Array) -> Array:
        """In a form that cannot overflow."""
        return -e - 2 * positive_log(1 + small_exp(-e))

    def curvature(self, nearest: Table) -> float:
        """Its largest value, which it has at 0."""
        return 0.5

    def tail(self, e: Array) -> tuple[Array, float]:
        """The density lies between exp(-e) / 4 and exp(-e)."""
        return math.log(2) - e, 1.0

    def sample(self, label: Label) -> Array:
        """By inversion."""
        u = uniform(label.move_bits)
        return jnp.log(u / (1 - u))


class Uniform(Law):
    """On [-1, 1], for the first state. It has edges, so every cell takes a plain supremum."""

    widest = 0.0

    @staticmethod
    def log_constant_for(df: float) -> float:
        """Of the density."""
        return -math.log(2)

    def log_shape(self, e: Array) -> Array:
        """0 inside, and -inf outside."""
        return jnp.where(e <= _EDGE, 0.0, -jnp.inf)

    def curvature(self, nearest: Table) -> float:
        """It is flat inside."""
        return 0.0

    def sample(self, label: Label) -> Array:
        """By inversion."""
        return 2 * uniform(label.move_bits) - 1


LAWS: dict[str, type[Law]] = {
    "normal": Normal,
    "t": Student,
    "laplace": Laplace,
    "logistic": Logistic,
    "uniform": Uniform,
}
