"""The priors that `pfk.posterior` gives a ready model's parameters, unless the user gives others.

Each function takes the parameter's first guess and the scale of the state, and gives a frozen SciPy
distribution. A model's `Facts` say which parameter has which.
"""

from collections.abc import Callable
from typing import Any

DefaultPrior = Callable[[float, float], Any]


def _stats() -> Any:
    """`scipy.stats`, which is slow to import."""
    from scipy import stats

    return stats


def mean(guess: float, unit: float) -> Any:
    """A wide normal law about the data's level."""
    return _stats().norm(guess, 10 * unit)


def deviation(guess: float, unit: float) -> Any:
    """A half-normal law on the scale of the state."""
    return _stats().halfnorm(scale=unit)


def slope_deviation(guess: float, unit: float) -> Any:
    """A narrower half-normal law, since a slope's noise is summed twice."""
    return _stats().halfnorm(scale=unit / 10)


def variance(guess: float, unit: float) -> Any:
    """The law of the square of `deviation`."""
    return _stats().gamma(0.5, scale=2 * unit**2)


def persistence(guess: float, unit: float) -> Any:
    """A law from -1 to 1 that favours a slowly changing state."""
    return _stats().beta(5, 1.5, -1, 2)


def coefficient(guess: float, unit: float) -> Any:
    """The uniform law from -1 to 1."""
    return _stats().uniform(-1, 2)


def leverage(guess: float, unit: float) -> Any:
    """A law that avoids -1 and 1, where the moves have too little noise for any sum or grid."""
    return _stats().beta(4, 4, -1, 2)


def shape(guess: float, unit: float) -> Any:
    """A law for degrees of freedom, or for a size or a shape: Gamma(2) with the mean 20."""
    return _stats().gamma(2, scale=10)
