"""The families that are audited. A new one is a law in `audit.laws` and an entry here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from audit import laws, written
from audit.dense import laws as dense_laws
from audit.dense import written as dense_written
from audit.reference import Law
from pfk import models

LENGTH = 24  # of most series. With one length, a family's cases share their compiled code


@dataclass(frozen=True)
class Range:
    """Where a real parameter is drawn from. Derivatives are checked in such parameters."""

    low: float
    high: float

    def __call__(self, generator: np.random.Generator) -> float:
        return generator.uniform(self.low, self.high)

    def unit(self, value: float) -> float:
        """A change in the parameter that matters, and is still allowed."""
        return 0.3


class Positive(Range):
    """A parameter whose log is uniform."""

    def __call__(self, generator: np.random.Generator) -> float:
        return self.low * (self.high / self.low) ** generator.random()

    def unit(self, value: float) -> float:
        """The value itself."""
        return value


class Noise(Positive):
    """A deviation, which a twist may make tiny or huge, and which may be given a prior."""


class Correlation(Range):
    """A parameter between -1 and 1, which is often near an end of its range."""

    def __call__(self, generator: np.random.Generator) -> float:
        return float(np.tanh(generator.uniform(*np.arctanh([self.low, self.high]))))

    def unit(self, value: float) -> float:
        """The distance to -1 or 1."""
        return 1 - abs(value)


@dataclass(frozen=True, eq=False)
class Family:
    """A model in two forms that take the same arguments, as `f(y, **arguments)`."""

    build: Callable[..., Any]  # pfk's model
    law: Callable[..., Law]  # the reference's
    arguments: Mapping[str, Any]  # each a constant, or a function of a NumPy generator
    traits: str = "model residuals"  # words that say which identities apply
    length: int = LENGTH
    draws: int = 400
    offspring: str | None = None  # for `pfk.sample`, which otherwise chooses its method


def _regressor(generator: np.random.Generator) -> np.ndarray:
    """A column on any scale, which may be a step from 0 to 1."""
    if generator.random() < 0.3:
        return 1.0 * (np.arange(LENGTH) > generator.integers(8, LENGTH - 8))
    return generator.normal(generator.normal(), size=LENGTH) * 10 ** generator.uniform(-1, 2)


def _transition(generator: np.random.Generator) -> np.ndarray:
    """A matrix for three states that tend to stay. One move may be impossible."""
    weights = generator.exponential(size=(3, 3)) + 10 * np.eye(3)
    weights[0, 2] *= generator.integers(2)
    return weights / weights.sum(axis=1, keepdims=True)


_RHO = Correlation(-0.5, 0.998)
_RETURNS = {"mu": Range(-3, 1), "rho": _RHO, "sigma": Noise(0.03, 0.5)}
_COUNTS = _RETURNS | {"mu": Range(-1, 5.5), "sigma": Noise(0.01, 0.4)}
_LINEAR = {"a": Range(-0.5, 1.05), "b": Noise(0.1, 3), "c": Noise(0.1, 3)}
_START = {"initial_mean": Range(-3, 3), "initial_sd": Positive(0.3, 10)}
_LEVEL = {
    "level": Noise(0.04, 0.4),
    "dispersion": Positive(0.7, 50),
    "exposure": lambda generator: generator.uniform(0.5, 2, LENGTH),
    "initial_mean": Range(0, 4),
    "initial_sd": Positive(0.3, 1),
}
_STRUCTURE = {
    "family": "gaussian",
    "level": Noise(0.05, 2),
    "slope": Noise(0.005, 0.2),
    "season_4": Noise(0.02, 0.5),
    "dispersion": Noise(0.1, 10),
    "regressors": _regressor,
}
_REGRESSION = {
    "family": "poisson",
    "level": 0.0,
    "ar": Noise(0.05, 0.4),
    "rho": Correlation(-0.3, 0.8),
    "regressors": _regressor,
}
_MARKOV = {
    "initial": lambda generator: generator.dirichlet(np.ones(3)),
    "transition": _transition,
    "means": lambda generator: generator.normal(0, 2, 3),
    "sd": Noise(0.5, 1.5),
}
_NOISES = {"sigma": Noise(0.2, 0.8), "scale": Noise(0.3, 1.5)}
_KINK = _NOISES | {"effect": Range(-1, 1), "z": lambda generator: generator.normal(size=12)}
_DF = {"df": Positive(2.5, 30)}
_WALLS = _NOISES | {
    "rho": Range(0, 1),
    "walls": lambda generator: generator.uniform([-1.5, 0.2], [-0.2, 1.5]),
}
_POPULATION = {
    "survival": Range(0.3, 0.8),
    "arrivals": Positive(0.5, 2),
    "births": Range(0, 0.3),
    "scale": Noise(0.7, 2),
    "most": lambda generator: int(generator.integers(4, 10)),
}
_REGIMES = {
    "switch": Positive(0.05, 0.4),
    "rho": Correlation(-0.5, 0.9),
    "calm": Positive(0.3, 0.6),
    "wild": Noise(0.7, 1.5),
    "scale": Noise(0.4, 1.2),
}
_PLANE = {
    "gain": Range(-1.5, 1.5),
    "sigma": Noise(0.4, 0.8),
    "correlation": Correlation(-0.7, 0.7),
    "scale": Noise(0.4, 1.2),
    "box": lambda generator: generator.uniform(0.7, 1.8, (2, 2)) * [[-1], [1]],
}
# Few times and many draws, since even a plain particle filter passes a test of 500 draws.
_DENSE: dict[str, Any] = {"traits": "paths", "length": 8, "draws": 2000, "offspring": "poisson"}
# `pfk.posterior` can take minutes on a model that is not concave, so few of those are given to it.
_FAST = "model residuals posterior"
_OWN = "model"  # only a ready model has residuals
_KINKED = "model kinks"

# With the trait "effects", `pfk.posterior` has constant states to draw even when all else is fixed.
# The first three make their own dates, files and polymers, and take little but a seed from a case.
FAMILIES = {
    "calendar": Family(models.linear_gaussian, laws.linear_gaussian, _LINEAR, "calendar", 60),
    "stored-draws": Family(models.linear_gaussian, laws.linear_gaussian, _LINEAR, "file"),
    "polymer": Family(models.linear_gaussian, laws.linear_gaussian, _LINEAR, "polymer"),
    "linear-gaussian": Family(
        models.linear_gaussian, laws.linear_gaussian, _LINEAR | _START, _FAST
    ),
    "hidden-markov": Family(
        written.hidden_markov, laws.hidden_markov, _MARKOV, "model posterior labels", 100
    ),
    "gaussian-structure": Family(
        models.structural, laws.gaussian_structure, _STRUCTURE, f"{_FAST} regressors"
    ),
    "poisson-regression": Family(
        models.structural, laws.poisson_regression, _REGRESSION, "model regressors effects"
    ),
    "poisson-counts": Family(models.poisson_counts, laws.poisson_counts, _COUNTS, _FAST),
    "binomial-counts": Family(
        models.binomial_counts,
        laws.binomial_counts,
        _RETURNS | {"trials": lambda generator: float(generator.choice([1, 10, 200]))},
        _FAST,
    ),
    "stochastic-volatility": Family(
        models.stochastic_volatility, laws.stochastic_volatility, _RETURNS, _FAST
    ),
    "leverage-volatility": Family(
        models.leverage_volatility,
        laws.leverage_volatility,
        _RETURNS | {"leverage": Correlation(-0.8, 0.3)},
    ),
    "student-t-volatility": Family(
        models.student_t_volatility, laws.student_t_volatility, _RETURNS | _DF
    ),
    "student-t": Family(
        models.student_t, laws.student_t, _RETURNS | _DF | {"scale": Noise(0.1, 1)}
    ),
    "negative-binomial-level": Family(
        models.structural, laws.local_level, _LEVEL | {"family": "negative-binomial"}
    ),
    "gamma-level": Family(models.structural, laws.local_level, _LEVEL | {"family": "gamma"}),
    "confined-walk": Family(
        written.confined_walk,
        laws.confined_walk,
        {"sd": Noise(0.05, 0.5), "upper": Positive(0.5, 2)},
        _KINKED,
        8,
    ),
    "nonlinear-mean": Family(
        written.nonlinear_mean,
        laws.nonlinear_mean,
        _NOISES | {"gain": Range(0.5, 2.5)},
        "model posterior",
    ),
    "mirrored-growth": Family(
        written.mirrored_growth, laws.mirrored_growth, _NOISES | {"gain": Range(2, 6)}, _OWN
    ),
    "laplace-kink": Family(written.laplace_kink, laws.laplace_kink, _KINK, _KINKED, 12),
    "uniform-start": Family(
        written.uniform_start, laws.uniform_start, _NOISES | {"width": Positive(0.2, 3)}, _KINKED, 8
    ),
    "naive-gaps": Family(written.naive_gaps, laws.linear_gaussian, _LINEAR, _OWN),
    "boxed-scalar": Family(written.boxed_scalar, laws.boxed_scalar, _WALLS, _OWN, 12),
    "whole-chain": Family(dense_written.whole_chain, dense_laws.whole_chain, _POPULATION, **_DENSE),
    "regime-and-scalar": Family(
        dense_written.regime_and_scalar, dense_laws.regime_and_scalar, _REGIMES, **_DENSE
    ),
    "boxed-plane": Family(dense_written.boxed_plane, dense_laws.boxed_plane, _PLANE, **_DENSE),
}
