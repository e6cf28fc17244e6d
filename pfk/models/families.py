"""How an observation depends on its signal. Each log likelihood is concave in it."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pfk.errors import InputError
from pfk.models.observations import as_values, check_counts, reject
from pfk.runtime.checks import as_positive

LOG_TWO_PI = math.log(2 * math.pi)
_LARGEST_MEAN = 1e18  # NumPy draws counts as 64-bit integers


def log_gamma(values: np.ndarray) -> np.ndarray:
    """SciPy's, which is imported only by the families that need it."""
    from scipy.special import gammaln

    return gammaln(values)


def for_each_time(name: str, value: ArrayLike, y: np.ndarray) -> np.ndarray:
    """One number or one for each time, as an array like y."""
    values = as_values(value if np.iterable(value) else [value] * len(y), name)
    if values.shape != y.shape:
        raise InputError(f"{name} must be one number or {len(y)}; got {len(values)}.")
    reject(name, values, np.isnan(values) & ~np.isnan(y), "known wherever y is")
    return values


def _check_exposure(name: str, values: np.ndarray) -> None:
    """An exposure must be positive."""
    reject(name, values, values <= 0, "greater than 0")


def refuse_future(names: Iterable[str]) -> None:
    """Refuse future values of anything that is named, since the model has no use for them."""
    unused = sorted(names)
    if unused:
        raise InputError(f"This model takes no {unused[0]}. Leave that out.")


class Steady(NamedTuple):
    """An emission that is the same at all times: the state plus noise, or a volatility."""

    simulate: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    is_volatility: bool = False

    def mean(self, paths: np.ndarray) -> np.ndarray:
        """As `Emission.mean`."""
        return np.exp(paths) if self.is_volatility else paths

    def ahead(self, steps: int, **future: object) -> Self:
        """As `Emission.ahead`."""
        refuse_future(future)
        return self


def _counts(generator: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """Poisson counts with these means."""
    if (mean > _LARGEST_MEAN).any():
        raise InputError(
            "A predicted count has a mean above 1e18. Forecast fewer steps, or narrow the prior "
            "of a component that the data do not determine."
        )
    return generator.poisson(mean)


class Family:
    """By default the mean is the exposure times exp(signal)."""

    takes: ClassVar[tuple[str, ...]] = ("exposure",)
    unit = 1.0  # of the signal
    is_volatility = False

    def __init__(
        self,
        y: np.ndarray,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        dispersion: float | None = None,
    ) -> None:
        for name, value in (("exposure", exposure), ("trials", trials), ("dispersion", dispersion)):
            unwanted = value is not None and name not in self.takes
            lacking = value is None and name in self.takes and name != "exposure"
            if unwanted or lacking:
                verb = "needs" if value is None else "takes no"
                raise InputError(
                    f"This family {verb} {name}. It takes {' and '.join(self.takes) or 'only y'}."
                )
        self.y = y
        self.missing = np.isnan(y)
        self.size = np.ones(len(y))  # the exposure or the trials
        if exposure is not None:
            self.size = for_each_time("exposure", exposure, y)
            _check_exposure("exposure", np.where(self.missing & (self.size == 0), 1, self.size))
        if trials is not None:
            self.size = for_each_time("trials", trials, y)
        self.dispersion = 1.0 if dispersion is None else as_positive("dispersion", dispersion)
        with np.errstate(all="ignore"):
            self.table = np.where(self.missing[:, None], 0, np.column_stack(self.columns()))

    @property
    def level(self) -> float:
        """A signal that suits the data as a whole."""
        return math.log((np.nansum(self.y) or 0.5) / (self.size[~self.missing].sum() or 1))

    def mean(self, signal: np.ndarray) -> np.ndarray:
        """Of each observation, given its signal."""
        return self.size * np.exp(signal)

    def simulate(self, generator: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        """NaN where the exposure, the trials or a regressor is unknown."""
        known = ~np.isnan(signal + self.size)
        size = np.broadcast_to(self.size, known.shape)[known]
        values = np.full(known.shape, np.nan)
        with np.errstate(over="ignore"):
            values[known] = self.draw(generator, signal[known], size)
        return values

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """One observation for each signal, with its exposure or its trials."""
        raise NotImplementedError

    def ahead(self, steps: int, **future: Any) -> Self:
        """For `mean` and `simulate` at the times that follow."""
        name = next((name for name in ("exposure", "trials") if name in self.takes), "")
        refuse_future(future.keys() - {name})
        if name not in future and np.nanmin(self.size) < np.nanmax(self.size):
            raise InputError(f"The {name} varies, so a forecast needs its next {steps} values.")
        result = copy.copy(self)
        result.size = for_each_time(name, future.get(name, np.nanmax(self.size)), np.zeros(steps))
        (check_counts if name == "trials" else _check_exposure)(name, result.size)
        return result

    def columns(self) -> list[np.ndarray]:
        """Check the data, and give what `formula` needs at each time."""
        raise NotImplementedError

    def formula(self, signal: Array, *row: Array) -> Array:
        """The log density of one observation, from the signal and its row of `columns`."""
        raise NotImplementedError

    def log_likelihood(self, t: Array, signal: Array) -> Array:
        """At time t; 0 where the observation is missing."""
        return jnp.where(
            jnp.asarray(self.missing)[t], 0.0, self.formula(signal, *jnp.asarray(self.table)[t])
        )


class Poisson(Family):
    """Counts whose variance is their mean."""

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """As `Family.draw`."""
        return _counts(generator, size * np.exp(signal))

    def columns(self) -> list[np.ndarray]:
        """The count, the exposure and the constant."""
        check_counts("y", self.y)
        return [self.y, self.size, self.y * np.log(self.size) - log_gamma(self.y + 1)]

    def formula(self, signal: Array, *row: Array) -> Array:
        """As `Family.formula`."""
        count, exposure, constant = row
        return count * signal - exposure * jnp.exp(signal) + constant


class Binomial(Family):
    """Successes in some trials, with the signal as their log odds."""

    takes = ("trials",)

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """As `Family.draw`."""
        return generator.binomial(size.astype(np.int64), np.exp(-np.logaddexp(0, -signal)))

    @property
    def level(self) -> float:
        """The log odds of all the trials together."""
        return math.log((np.nansum(self.y) + 0.5) / (np.nansum(self.size - self.y) + 0.5))

    def mean(self, signal: np.ndarray) -> np.ndarray:
        """The trials times the chance."""
        return self.size * (1 + np.tanh(signal / 2)) / 2

    def columns(self) -> list[np.ndarray]:
        """The successes, the failures and the constant."""
        check_counts("y", self.y)
        check_counts("trials", self.size)
        reject("y", self.y, self.y > self.size, "at most the number of trials")
        misses = self.size - self.y
        return [
            self.y,
            misses,
            log_gamma(self.size + 1) - log_gamma(self.y + 1) - log_gamma(misses + 1),
        ]

    def formula(self, signal: Array, *row: Array) -> Array:
        """As `Family.formula`."""
        hits, misses, constant = row
        return constant - hits * jax.nn.softplus(-signal) - misses * jax.nn.softplus(signal)


class NegativeBinomial(Family):
    """Counts with the variance mean + mean^2 / dispersion."""

    takes = ("exposure", "dispersion")

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """A Poisson count with a gamma rate."""
        return _counts(
            generator, generator.gamma(self.dispersion, size * np.exp(signal) / self.dispersion)
        )

    def columns(self) -> list[np.ndarray]:
        """The count, the offset of the log odds, and the constant."""
        check_counts("y", self.y)
        constant = (
            log_gamma(self.y + self.dispersion)
            - log_gamma(self.y + 1)
            - math.lgamma(self.dispersion)
        )
        return [self.y, np.log(self.size / self.dispersion), constant]

    def formula(self, signal: Array, *row: Array) -> Array:
        """As `Family.formula`."""
        count, offset, constant = row
        odds = signal + offset
        return constant - count * jax.nn.softplus(-odds) - self.dispersion * jax.nn.softplus(odds)


class Gamma(Family):
    """Positive amounts, with the dispersion as their shape."""

    takes = ("exposure", "dispersion")

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """As `Family.draw`."""
        return generator.gamma(self.dispersion, size * np.exp(signal) / self.dispersion)

    def columns(self) -> list[np.ndarray]:
        """The amount times the shape over the exposure, and the constant."""
        reject("y", self.y, self.y <= 0, "greater than 0")
        scaled = self.dispersion * self.y / self.size
        return [
            scaled,
            self.dispersion * np.log(scaled) - np.log(self.y) - math.lgamma(self.dispersion),
        ]

    def formula(self, signal: Array, *row: Array) -> Array:
        """As `Family.formula`."""
        scaled, constant = row
        return constant - self.dispersion * signal - scaled * jnp.exp(-signal)


class Gaussian(Family):
    """Normal, with the signal as the mean and the dispersion as the variance."""

    takes = ("dispersion",)

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """As `Family.draw`."""
        return generator.normal(signal, math.sqrt(self.dispersion))

    @property
    def level(self) -> float:
        """The mean of the data."""
        return float(np.nansum(self.y) / ((~self.missing).sum() or 1))

    def mean(self, signal: np.ndarray) -> np.ndarray:
        """The signal itself."""
        return signal

    def columns(self) -> list[np.ndarray]:
        """The observation. This also sets the unit of the signal."""
        # A fit needs a prior that does not move with the dispersion.
        reach = float(np.nan_to_num(np.abs(self.y - self.level)).max())
        self.unit = max(reach, math.sqrt(self.dispersion))
        return [self.y]

    def formula(self, signal: Array, *row: Array) -> Array:
        """As `Family.formula`."""
        return -0.5 * (
            (row[0] - signal) ** 2 / self.dispersion + (math.log(self.dispersion) + LOG_TWO_PI)
        )


class Volatility(Family):
    """Normal, with the mean 0 and the variance exp(signal)."""

    takes = ()
    is_volatility = True

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """As `Family.draw`."""
        return generator.normal(0, np.exp(signal / 2))

    @property
    def level(self) -> float:
        """The log of the mean square."""
        return math.log((np.nansum(self.y**2) or 1) / ((~self.missing).sum() or 1))

    def columns(self) -> list[np.ndarray]:
        """The square of the observation."""
        return [self.y**2]

    def formula(self, signal: Array, *row: Array) -> Array:
        """As `Family.formula`."""
        return -0.5 * (signal + row[0] * jnp.exp(-signal) + LOG_TWO_PI)


FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "negative-binomial": NegativeBinomial,
    "gamma": Gamma,
    "gaussian": Gaussian,
    "volatility": Volatility,
}
