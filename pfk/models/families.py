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

from pfk.base.errors import InputError
from pfk.base.runtime.arrays import Table
from pfk.base.runtime.checks import as_parameter, as_scale
from pfk.base.runtime.elementary import log_rising
from pfk.base.runtime.generic import is_traced, log_gamma, namespace
from pfk.models.observations import as_counts, as_values, checked, is_missing
from pfk.models.tails import Tails, gamma_tails, log_beta_below, normal_tails, standardised

LOG_TWO_PI = math.log(2 * math.pi)
_LARGEST_MEAN = 1e12  # beyond it, a normal law is nearer to Poisson's than NumPy's draws are
_BLOCK = 1 << 16  # rows of a table that are computed together, so that little else is held


def for_each_time(name: str, value: Any, y: Table) -> Any:
    """One number or one for each time, as an array like y."""
    if is_traced(value) and not np.iterable(value):
        value = jnp.full(len(y), value)
    values = as_values(value if np.iterable(value) else [value] * len(y), name)
    if values.shape != y.shape:
        raise InputError(f"{name} must be one number or {len(y)}; got {len(values)}.")
    return checked(name, values, is_missing(values) & ~is_missing(y), "known wherever y is")


def _as_exposure(name: str, values: Any, may_be_zero: Any = False) -> Any:
    """An exposure must be positive."""
    wrong = (values < 0) | ((values == 0) > may_be_zero)
    return checked(name, values, wrong, "greater than 0")


def refuse_future(names: Iterable[str]) -> None:
    """Refuse future values of anything that is named, since the model has no use for them."""
    unused = sorted(names)
    if unused:
        raise InputError(f"This model takes no {unused[0]}. Leave that out.")


class Steady(NamedTuple):
    """An emission that is the same at all times: the state plus noise, or a volatility."""

    simulate: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    tails: Callable[[Array, Array], Tails]  # of the observation at a time, given the state
    is_volatility: bool = False
    name: str = ""  # of the state, if it is no plain level or log variance

    @property
    def meaning(self) -> str:
        """The name of what the state measures, such as "level"."""
        return self.name or ("log variance" if self.is_volatility else "level")

    def ranks(self, t: Array, state: Array) -> Array:
        """The log chances of a value below, equal to and above the observation at time t."""
        below, above = self.tails(t, state)
        return jnp.stack([below, -np.inf, above])

    def mean(self, paths: np.ndarray) -> np.ndarray:
        """Each observation's mean given these paths; for a volatility, its variance."""
        return np.exp(paths) if self.is_volatility else paths

    def ahead(self, steps: int, **future: object) -> Self:
        """Return this same emission for future times, and refuse any future values."""
        refuse_future(future)
        return self


def _counts(generator: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """Poisson counts with these means, as floats. A mean that overflowed gives infinity."""
    is_huge = ~(mean <= _LARGEST_MEAN)
    counts = generator.poisson(np.where(is_huge, 0, mean)).astype(float)
    huge = mean[is_huge]
    counts[is_huge] = np.rint(huge * generator.normal(1, huge**-0.5))
    return counts


class Family:
    """The law of an observation given its signal. By default its mean is exposure * e^signal."""

    takes: ClassVar[tuple[str, ...]] = ("exposure",)
    meaning = "log mean"  # of the signal
    is_volatility = False
    is_count = False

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
        self.missing = is_missing(y)
        self.size = np.broadcast_to(1.0, len(y))  # the exposure or the trials
        if exposure is not None:
            self.size = _as_exposure(
                "exposure", for_each_time("exposure", exposure, y), self.missing
            )
        if trials is not None:
            self.size = as_counts("trials", for_each_time("trials", trials, y))
        self.dispersion = 1.0 if dispersion is None else self.as_dispersion(dispersion)
        self.y = self.valid(y)
        self.xp = namespace(self.y, self.size, self.dispersion)
        self.table = self._table()

    def _rows(self, span: slice) -> Any:
        """Compute the table's rows for some times, with 0 where the observation is missing."""
        xp = self.xp
        missing = self.missing[span]
        # A missing value must not reach the arithmetic, whose derivatives would pass it on.
        filled = (xp.where(missing, 1.0, values[span]) for values in (self.y, self.size))
        with np.errstate(all="ignore"):
            return xp.where(missing[:, None], 0, xp.column_stack(self.columns(*filled)))

    def _table(self) -> Any:
        """Compute the table (P, k) of the numbers that the log density needs at each time."""
        if self.xp is not np or len(self.y) <= _BLOCK:
            return self._rows(slice(None))
        table = np.empty((len(self.y), self._rows(slice(1)).shape[1]))
        for start in range(0, len(table), _BLOCK):
            span = slice(start, start + _BLOCK)
            table[span] = self._rows(span)
        return table

    def as_dispersion(self, value: object) -> Any:
        """Check that the dispersion is one that this family allows, and return it."""
        return as_scale("dispersion", value)

    def valid(self, y: Any) -> Any:
        """Check that the observations are possible in this family, and return them."""
        return y

    def total(self, values: Any, otherwise: float) -> Any:
        """The sum over the observed times, or `otherwise` if that is 0."""
        found = self.xp.where(self.missing, 0, values).sum()
        return self.xp.where(found == 0, otherwise, found)

    @property
    def level(self) -> Any:
        """A signal that suits the data as a whole."""
        return self.xp.log(self.total(self.y, 0.5) / self.total(self.size, 1))

    @property
    def unit(self) -> Any:
        """The scale of the signal, by which the width of a diffuse prior is measured."""
        return 1.0

    def information(self) -> np.ndarray:
        """(P,): about how precisely each observation gives its signal, as an inverse variance."""
        raise NotImplementedError

    def tails(self, y: Array, signal: Array, size: Array) -> Tails:
        """The log chances of an observation below y and above it, for this exposure or trials."""
        raise NotImplementedError

    def ranks(self, t: Array, signal: Array) -> Array:
        """The log chances of a value below, equal to and above the observation at time t."""
        y = jnp.asarray(self.y)[t]
        below, above = self.tails(y, signal, jnp.asarray(self.size)[t])
        if not self.is_count:
            return jnp.stack([below, -np.inf, above])
        return jnp.stack([jnp.where(y > 0, below, -np.inf), self.log_likelihood(t, signal), above])

    def mean(self, signal: np.ndarray) -> np.ndarray:
        """The mean of each observation, given its signal."""
        return self.size * np.exp(signal)

    def simulate(self, generator: np.random.Generator, signal: np.ndarray) -> np.ndarray:
        """Draw an observation for each signal; NaN where its size or its signal is unknown."""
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
        """Copy the family, with the exposure or the trials of the next `steps` times."""
        name = next((name for name in ("exposure", "trials") if name in self.takes), "")
        refuse_future(future.keys() - {name})
        if name not in future and np.nanmin(self.size) < np.nanmax(self.size):
            raise InputError(f"The {name} varies, so a forecast needs its next {steps} values.")
        result = copy.copy(self)
        result.size = for_each_time(name, future.get(name, np.nanmax(self.size)), np.zeros(steps))
        (as_counts if name == "trials" else _as_exposure)(name, result.size)
        return result

    def columns(self, y: Any, size: Any) -> list[Table]:
        """Compute the parts of the log density that do not depend on the signal."""
        raise NotImplementedError

    def formula(self, signal: Array, *row: Array) -> Array:
        """The log density of one observation, from the signal and its row of `columns`."""
        raise NotImplementedError

    def log_likelihood(self, t: Array, signal: Array) -> Array:
        """The log density of the observation at time t given its signal; 0 if it is missing."""
        return jnp.where(
            jnp.asarray(self.missing)[t], 0.0, self.formula(signal, *jnp.asarray(self.table)[t])
        )


class Counts(Family):
    """A family whose observations are whole numbers."""

    is_count = True

    def valid(self, y: Any) -> Any:
        """Check that the observations are whole numbers of at least 0, and return them."""
        return as_counts("y", y)


class Poisson(Counts):
    """Counts whose variance is their mean."""

    def tails(self, y: Array, signal: Array, size: Array) -> Tails:
        """The log chances of a Poisson count below y and above it."""
        log_mean = signal + jnp.log(size)
        return gamma_tails(jnp.maximum(y, 1), log_mean)[1], gamma_tails(y + 1, log_mean)[0]

    def information(self) -> np.ndarray:
        """Each count's Fisher information at the data's overall level, which is its mean."""
        return self.mean(self.level)

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """Draw Poisson counts with the means size * exp(signal)."""
        return _counts(generator, size * np.exp(signal))

    def columns(self, y: Any, size: Any) -> list[Table]:
        """The count, the exposure and the constant."""
        return [y, size, y * self.xp.log(size) - log_gamma(y + 1)]

    def formula(self, signal: Array, *row: Array) -> Array:
        """The log probability of a Poisson count, given its signal."""
        count, exposure, constant = row
        return count * signal - exposure * jnp.exp(signal) + constant


class Binomial(Counts):
    """Successes in some trials, with the signal as their log odds."""

    takes = ("trials",)
    meaning = "log odds"

    def valid(self, y: Any) -> Any:
        """Check that the observations are counts of at most the trials, and return them."""
        return checked("y", super().valid(y), y > self.size, "at most the number of trials")

    def tails(self, y: Array, signal: Array, size: Array) -> Tails:
        """The log chances of fewer successes than y, and of more."""
        below = log_beta_below(size - y + 1, jnp.maximum(y, 1), -signal)
        above = log_beta_below(y + 1, jnp.maximum(size - y, 1), signal)
        return below, jnp.where(y < size, above, -np.inf)

    def information(self) -> np.ndarray:
        """Each count's Fisher information n p (1 - p), at the overall chance of success p."""
        return self.size / (2 * np.cosh(self.level / 2)) ** 2

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """Draw the numbers of successes in `size` trials, with these log odds."""
        return generator.binomial(size.astype(np.int64), np.exp(-np.logaddexp(0, -signal)))

    @property
    def level(self) -> Any:
        """The log odds of all the trials together."""
        return self.xp.log(
            (self.total(self.y, 0) + 0.5) / (self.total(self.size - self.y, 0) + 0.5)
        )

    def mean(self, signal: np.ndarray) -> np.ndarray:
        """The trials times the chance."""
        return self.size * (1 + np.tanh(signal / 2)) / 2

    def columns(self, y: Any, size: Any) -> list[Table]:
        """The successes, the failures and the constant."""
        misses = size - y
        return [y, misses, log_gamma(size + 1) - log_gamma(y + 1) - log_gamma(misses + 1)]

    def formula(self, signal: Array, *row: Array) -> Array:
        """The log probability of a number of successes, given the log odds."""
        hits, misses, constant = row
        return constant - hits * jax.nn.softplus(-signal) - misses * jax.nn.softplus(signal)


class NegativeBinomial(Counts):
    """Counts with the variance mean + mean^2 / dispersion."""

    takes = ("exposure", "dispersion")

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """A Poisson count with a gamma rate."""
        return _counts(
            generator, generator.gamma(self.dispersion, size * np.exp(signal) / self.dispersion)
        )

    def columns(self, y: Any, size: Any) -> list[Table]:
        """The count, the offset of the log odds, and the constant."""
        constant = log_rising(self.dispersion, y) - log_gamma(y + 1)
        return [y, self.xp.log(size / self.dispersion), constant]

    def tails(self, y: Array, signal: Array, size: Array) -> Tails:
        """The log chances of a negative binomial count below y and above it."""
        odds = signal + jnp.log(size / self.dispersion)
        below = log_beta_below(self.dispersion, jnp.maximum(y, 1), -odds)
        return below, log_beta_below(y + 1, self.dispersion, odds)

    def information(self) -> np.ndarray:
        """Each count's Fisher information about its signal, at the data's overall level."""
        return 1 / (1 / self.mean(self.level) + 1 / self.dispersion)

    def formula(self, signal: Array, *row: Array) -> Array:
        """The log probability of a negative binomial count, given its signal."""
        count, offset, constant = row
        odds = signal + offset
        return constant - count * jax.nn.softplus(-odds) - self.dispersion * jax.nn.softplus(odds)


class Gamma(Family):
    """Positive amounts, with the dispersion as their shape."""

    takes = ("exposure", "dispersion")

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """Draw gamma amounts with the means size * exp(signal)."""
        return generator.gamma(self.dispersion, size * np.exp(signal) / self.dispersion)

    def columns(self, y: Any, size: Any) -> list[Table]:
        """The amount times the shape over the exposure, and the constant."""
        log = self.xp.log
        scaled = self.dispersion * y / size
        return [scaled, self.dispersion * log(scaled) - log(y) - log_gamma(self.dispersion)]

    def valid(self, y: Any) -> Any:
        """Check that the observations are positive, and return them."""
        return checked("y", y, y <= 0, "greater than 0")

    def tails(self, y: Array, signal: Array, size: Array) -> Tails:
        """The log chances of a gamma amount below y and above it."""
        return gamma_tails(self.dispersion, jnp.log(self.dispersion * y / size) - signal)

    def information(self) -> np.ndarray:
        """Each amount's Fisher information about its signal, which is the shape."""
        return np.full(len(self.y), self.dispersion)

    def formula(self, signal: Array, *row: Array) -> Array:
        """The log density of a gamma amount, given its signal."""
        scaled, constant = row
        return constant - self.dispersion * signal - scaled * jnp.exp(-signal)


class Gaussian(Family):
    """Normal, with the signal as the mean and the dispersion as the variance."""

    takes = ("dispersion",)
    meaning = "mean"

    def as_dispersion(self, value: object) -> Any:
        """Check that the variance is at least 0. At 0 the observations are exact."""
        return as_parameter("dispersion", value, lambda number: number >= 0, "be at least 0")

    @property
    def unit(self) -> Any:
        """The data's greatest distance from their mean, or the noise's deviation if larger.

        A fit needs a prior that does not move with the dispersion.
        """
        xp = self.xp
        reach = xp.where(self.missing, 0, abs(self.y - self.level)).max()
        square = xp.maximum(reach**2, self.dispersion)
        return xp.sqrt(xp.where(square > 0, square, 1))

    def tails(self, y: Array, signal: Array, size: Array) -> Tails:
        """The log chances of a normal observation below y and above it."""
        return normal_tails((y - signal) / jnp.sqrt(self.dispersion))

    def information(self) -> np.ndarray:
        """Each observation's Fisher information, which is the inverse of its variance."""
        return np.full(len(self.y), 1 / self.dispersion if self.dispersion else np.inf)

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """Draw normal observations with the signals as their means."""
        return generator.normal(signal, math.sqrt(self.dispersion))

    @property
    def level(self) -> Any:
        """The mean of the data."""
        return self.total(self.y, 0) / self.total(1.0, 1)

    def mean(self, signal: np.ndarray) -> np.ndarray:
        """The signal itself."""
        return signal

    def columns(self, y: Any, size: Any) -> list[Table]:
        """The observation itself, which is all that the log density needs."""
        return [y]

    def formula(self, signal: Array, *row: Array) -> Array:
        """The log density of a normal observation, given its mean."""
        with np.errstate(divide="ignore"):
            constant = self.xp.log(self.dispersion) + LOG_TWO_PI
        return -0.5 * ((row[0] - signal) ** 2 / self.dispersion + constant)


class Volatility(Family):
    """Normal, with the mean 0 and the variance exp(signal)."""

    takes = ()
    meaning = "log variance"
    is_volatility = True

    def tails(self, y: Array, signal: Array, size: Array) -> Tails:
        """The log chances of a return below y and above it, given its log variance."""
        return normal_tails(standardised(y, signal))

    def information(self) -> np.ndarray:
        """Each return's Fisher information about its log variance, which is 1/2."""
        return np.full(len(self.y), 0.5)

    def draw(
        self, generator: np.random.Generator, signal: np.ndarray, size: np.ndarray
    ) -> np.ndarray:
        """Draw normal returns with the mean 0 and the variances exp(signal)."""
        return generator.normal(0, np.exp(signal / 2))

    @property
    def level(self) -> Any:
        """The log of the mean square."""
        return self.xp.log(self.total(self.table[:, 0], 1) / self.total(1.0, 1))

    def columns(self, y: Any, size: Any) -> list[Table]:
        """The square of the observation."""
        return [y**2]

    def formula(self, signal: Array, *row: Array) -> Array:
        """The log density of a return, given its log variance."""
        return -0.5 * (signal + row[0] * jnp.exp(-signal) + LOG_TWO_PI)


FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "binomial": Binomial,
    "negative-binomial": NegativeBinomial,
    "gamma": Gamma,
    "gaussian": Gaussian,
    "volatility": Volatility,
}
