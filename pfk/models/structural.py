"""Structural time series: a level, a slope, seasons, an AR(1) and regressors."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pfk.errors import InputError, LimitError
from pfk.model import FeynmanKac
from pfk.models.families import FAMILIES, Family, refuse_future
from pfk.models.observations import Observed, as_values, observed, reject
from pfk.runtime import memory
from pfk.runtime.checks import as_choice, as_count, as_mapping, as_number, as_positive

_WIDE = 100.0  # the default deviation of a first state, in units of the signal
MOST_STATES = 2000  # in one season
_MANY_STATES = 12  # a season with more is worth naming when the model is refused
BY_PERIOD = re.compile(r"(season|harmonics)_(\d+(?:\.\d+)?)")


@dataclass(frozen=True, eq=False)
class Signal:
    """How the observations at some times depend on the state."""

    loadings: np.ndarray  # (P, d), with the regressors last
    family: Family
    regressors: tuple[str, ...]

    def of(self, paths: np.ndarray) -> np.ndarray:
        return (paths * self.loadings).sum(axis=-1)

    def simulate(self, generator: np.random.Generator, paths: np.ndarray) -> np.ndarray:
        return self.family.simulate(generator, self.of(paths))

    def ahead(self, steps: int, **future: Any) -> "Signal":
        loadings, names = np.tile(self.loadings[-1], (steps, 1)), list(self.regressors)
        if not names:
            refuse_future(future.keys() & {"regressors"})
        else:
            given = future.pop("regressors", None)
            wanted = f"regressors, with {steps} rows of future values of {', '.join(names)}"
            if given is None:
                raise InputError(f"A forecast of this model needs {wanted}.")
            if hasattr(given, "columns"):
                given = given.rename(columns=str)
                if not set(names) <= set(given.columns):
                    raise InputError(f"Give {wanted}; got the columns {list(given.columns)}.")
                given = given[names]
            values = as_values(given, "regressors", scalar=False)
            if (
                values.reshape(len(values), -1).shape != (steps, len(names))
                or np.isnan(values).any()
            ):
                raise InputError(f"Give {wanted}, none missing; got the shape {values.shape}.")
            loadings[:, -len(names) :] = values.reshape(steps, -1)
        return Signal(loadings, self.family.ahead(steps, **future), self.regressors)


@dataclass(frozen=True, kw_only=True, eq=False)
class Structural(FeynmanKac):
    """A model whose observations depend on the state through one signal."""

    emission: Signal = field(repr=False)

    def advice(self) -> str:
        """Internal: a long season is far cheaper as a few sine waves."""
        seasons = [name for name in self.components or () if BY_PERIOD.fullmatch(name)]
        sizes = {
            season: sum(f"{state}_".startswith(f"{season}_") for state in self.names or ())
            for season in seasons
        }
        longest = max(sizes, key=sizes.__getitem__, default="")
        if sizes.get(longest, 0) <= _MANY_STATES:
            return ""
        period = longest.removeprefix("season_")
        return (
            f"The season of {period} takes {sizes[longest]} states. With harmonics={{{period}: 3}} "
            f"(--param harmonics_{period}=3) it is a sum of three sine waves, which take 6."
        )

    def signal(self, draws: object) -> np.ndarray:
        """(n, P): the sum of the components and the regressors' effects, without the exposure."""
        return self.emission.of(np.asarray(getattr(draws, "paths", draws)))

    def mean(self, draws: object) -> np.ndarray:
        """(n, P): the mean of each observation given the state. For volatility, of its square."""
        return self.emission.family.mean(self.signal(draws))


class _Block(NamedTuple):
    """One component, with m states."""

    name: str
    states: list[str]
    matrix: np.ndarray  # (m, m)
    noise: np.ndarray  # (m,) deviations
    loadings: np.ndarray  # (m,) or (P, m)
    shown: list[int]  # the states whose sum is the component
    first_sd: float  # in units of the signal's, unless the block is stationary


def _deviation(name: str, value: object) -> float:
    if (sd := as_number(name, value)) < 0:
        raise InputError(
            f"{name} must be a deviation of at least 0, where 0 means constant; got {value!r}."
        )
    return sd


def by_periods(name: str, given: object, meaning: str) -> dict[Any, Any]:
    """A mapping from periods to values, as a new dict."""
    return as_mapping(name, given, f"each period to {meaning}")


def _check_size(period: float, size: int) -> None:
    if size > MOST_STATES:
        raise LimitError(
            f"A season of {period:g} would take {size:,} states, and the limit is {MOST_STATES:,}. "
            f"Make it a sum of a few sine waves, as with harmonics={{{period:g}: 3}}."
        )


def _single(name: str, gain: float, sd: float, loadings: ArrayLike, first_sd: float) -> _Block:
    return _Block(
        name, [name], np.array([[gain]]), np.array([sd]), np.asarray(loadings, float), [0], first_sd
    )


def _season(period: float, sd: float, harmonics: int | None, wide: float) -> _Block:
    name = f"season_{period:g}"
    if period < 2:
        raise InputError(f"A season needs a period of at least 2; got {period:g}.")
    if harmonics is None and period.is_integer():
        _check_size(period, int(period) - 1)
        first = np.eye(1, int(period) - 1)[0]
        matrix = np.eye(len(first), k=-1) - first[:, None]
        states = [name, *(f"{name}_lag{i}" for i in range(1, len(first)))]
        return _Block(name, states, matrix, sd * first, first, [0], wide)
    count = int(period // 2) if harmonics is None else as_count("harmonics", harmonics)
    if count > period / 2:
        raise InputError(
            f"A period of {period:g} has at most {int(period // 2)} harmonics; got {count}."
        )
    size = 2 * count - (2 * count == period)
    _check_size(period, size)
    matrix = np.zeros((2 * count, 2 * count))
    for i, angle in enumerate(2 * np.pi * np.arange(1, count + 1) / period):
        cos, sin = math.cos(angle), math.sin(angle)
        matrix[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = [[cos, sin], [-sin, cos]]
    states = [f"{name}_{('cos', 'sin')[i % 2]}{i // 2 + 1}" for i in range(size)]
    seen = np.arange(size) % 2 == 0
    return _Block(
        name,
        states,
        matrix[:size, :size],
        np.full(size, sd),
        1.0 * seen,
        np.flatnonzero(seen).tolist(),
        wide,
    )


def _regressors(regressors: object, series: Observed, wide: float) -> list[_Block]:
    y = series.values
    values = as_values(
        series.beside("regressors", regressors, scalar=False), "regressors", scalar=False
    )
    values = values.reshape(len(y), -1)
    reject("regressors", values, np.isnan(values) & ~np.isnan(y)[:, None], "known wherever y is")
    own = getattr(regressors, "columns", [getattr(regressors, "name", None)] * values.shape[1])
    names = [f"x{i + 1}" if name is None else str(name) for i, name in enumerate(own)]
    sizes = np.abs(np.nan_to_num(values)).max(axis=0)
    return [
        _single(n, 1, 0, v[:, None], wide / (size or 1))
        for n, v, size in zip(names, values.T, sizes, strict=True)
    ]


def _prior(name: str, given: object, blocks: list[_Block], usual: list[float]) -> np.ndarray:
    """One value for each state, from one for all or from some by component."""
    names = [block.name for block in blocks]
    if given is None or isinstance(given, Mapping):
        for unknown in (given or {}).keys() - set(names):
            raise InputError(f"{name} has no component {unknown!r}. They are {', '.join(names)}.")
        values = [(given or {}).get(n, value) for n, value in zip(names, usual, strict=True)]
    else:
        values = [
            own if block.name == "ar" else given for block, own in zip(blocks, usual, strict=True)
        ]
    return np.repeat([as_number(name, value) for value in values], [len(b.states) for b in blocks])


def structural(
    y: ArrayLike,
    *,
    family: str = "poisson",
    level: float | None = 0.0,
    slope: float | None = None,
    seasons: Mapping[float, float] | None = None,
    harmonics: Mapping[float, int] | None = None,
    ar: float | None = None,
    rho: float | None = None,
    regressors: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    dispersion: float | None = None,
    initial_mean: float | Mapping[str, float] | None = None,
    initial_sd: float | Mapping[str, float] | None = None,
    **by_period: float,
) -> Structural:
    """Observations whose signal is a sum of components. Paths are (P, d), with named states.

    `level`, `slope`, `ar` and the values of `seasons` are the deviations of the components' noise.
    0 means that the component is constant, and None that there is none.

    Args:
        y: (P,) with NaN where missing.
        family: "poisson", "negative-binomial" and "gamma" have the mean exp(signal); "binomial"
            has the log odds signal; "gaussian" the mean signal; and "volatility" the variance
            exp(signal).
        seasons: by period. They sum to 0 over a period, up to their noise.
        harmonics: by period, how many sine waves make up that season. A fractional period always
            has sine waves, and by default all of them.
        ar, rho: a stationary AR(1) component, with the coefficient rho.
        regressors: (P,) or (P, k), each with a constant effect that takes its column's name.
        exposure: multiplies a mean of exp(signal). One number or (P,).
        trials: for "binomial". One number or (P,).
        dispersion: the size of "negative-binomial", the shape of "gamma", or the variance of
            "gaussian".
        initial_mean, initial_sd: of the first state; one number for all but the AR(1), or some by
            name. By default the level starts at the data's, and each deviation is 100 signals wide.
        by_period: `season_12=0.0` is short for `seasons={12: 0.0}`, and `harmonics_12` likewise.

    >>> model = structural([3, 5, 2, 6, 4, 7], level=0.1, seasons={2: 0.0}, regressors=range(6))
    >>> model.names
    ('level', 'season_2', 'x1')
    """
    series = observed(y)
    values, times = series.values, series.times
    exposure, trials = series.beside("exposure", exposure), series.beside("trials", trials)
    seen = FAMILIES[as_choice("family", family, FAMILIES)](values, exposure, trials, dispersion)
    wide = _WIDE * seen.unit
    seasons = by_periods("seasons", seasons, "its noise, as in seasons={12: 0.0}")
    harmonics = by_periods("harmonics", harmonics, "its number of waves, as in harmonics={52: 3}")
    for name, value in by_period.items():
        if not (found := BY_PERIOD.fullmatch(name)):
            raise InputError(
                f"structural has no argument {name!r}. A season is named as season_12."
            )
        number = as_number(name, value)
        if found[1] == "season":
            seasons[float(found[2])] = number
        else:
            harmonics[float(found[2])] = int(number) if number.is_integer() else number
    if (ar is None) != (rho is None) or (rho is not None and not abs(as_number("rho", rho)) < 1):
        raise InputError(
            "An AR(1) component needs both ar, its noise, and rho, strictly between -1 and 1."
        )
    if harmonics.keys() - seasons.keys() or (slope is not None and level is None):
        raise InputError("harmonics needs a season of the same period, and a slope needs a level.")
    blocks = [
        _single(name, 1, _deviation(name, sd), [name == "level"], wide)
        for name, sd in (("level", level), ("slope", slope))
        if sd is not None
    ]
    for period, sd in seasons.items():
        blocks.append(
            _season(
                as_positive("period", period),
                _deviation("seasons", sd),
                harmonics.get(period),
                wide,
            )
        )
    if rho is not None:
        blocks.append(
            _single(
                "ar", rho, _deviation("ar", ar), [1], _deviation("ar", ar) / math.sqrt(1 - rho**2)
            )
        )
    effects = [] if regressors is None else _regressors(regressors, series, wide)
    blocks += effects
    names = tuple(state for block in blocks for state in block.states)
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"A model needs at least one component, and no two of one name; got {names}."
        )

    need = 3 * memory.FLOAT * len(names) * (len(names) + len(values))
    memory.require(need, f"A model of {len(names):,} states", "Use harmonics, or fewer regressors.")
    ends = np.cumsum([len(block.states) for block in blocks])
    matrix, loadings, components = (
        np.zeros((len(names),) * 2),
        np.zeros((len(values), len(names))),
        {},
    )
    for block, end in zip(blocks, ends.tolist(), strict=True):
        own = slice(end - len(block.states), end)
        matrix[own, own], loadings[:, own] = block.matrix, block.loadings
        components[block.name] = [own.start + i for i in block.shown]
    if slope is not None:
        matrix[0, 1] = 1
    noise, known = np.concatenate([block.noise for block in blocks]), np.nan_to_num(loadings)
    start = _prior(
        "initial_mean", initial_mean, blocks, [seen.level * (b.name == "level") for b in blocks]
    )
    start_sd = _prior("initial_sd", initial_sd, blocks, [block.first_sd for block in blocks])
    if (start_sd < 0).any():
        raise InputError(f"initial_sd must be at least 0; got {initial_sd!r}.")

    def log_potential(t: Array, x: Array) -> Array:
        return seen.log_likelihood(t, jnp.asarray(known)[t] @ x)

    return Structural(
        length=len(values),
        initial=lambda key: start + start_sd * jax.random.normal(key, start.shape),
        transition=lambda key, t, x: matrix @ x + noise * jax.random.normal(key, start.shape),
        log_potential=log_potential,
        times=times,
        names=names,
        components=components,
        emission=Signal(loadings, seen, tuple(block.name for block in effects)),
    )
