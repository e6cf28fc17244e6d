"""Structural time series: a level, a slope, seasons, an AR(1) and regressors."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pfk.errors import InputError
from pfk.model import FeynmanKac
from pfk.models import components
from pfk.models.components import Block, Joined, as_deviation
from pfk.models.families import FAMILIES, Family, refuse_future
from pfk.models.first_state import FirstState, first_state
from pfk.models.observations import as_values, is_missing, observed
from pfk.models.ready import CORRELATION, POSITIVE, Facts, Parameters, Range, ready, typical_step
from pfk.runtime import memory
from pfk.runtime.checks import as_choice, as_mapping, as_number, as_parameter, as_positive
from pfk.runtime.generic import namespace

_DRIFTS = "a regressor's name to the noise of its effect, as in drifts={'price': 0.01}"
_WIDE = 100.0  # the default deviation of a first state, in units of the signal
_MANY_STATES = 12  # a season with more is worth naming when the model is refused
_BY_PERIOD = re.compile(r"(season|harmonics)_(\d+(?:\.\d+)?)")
_DRIFT = "drift_"  # starts the keyword for the noise of a regressor's effect
_NUMBERS = ("level", "slope", "ar", "rho", "trials", "dispersion", "initial_mean", "initial_sd")


@dataclass(frozen=True, eq=False)
class Signal:
    """How the observations at some times depend on the state."""

    loadings: np.ndarray  # (P, d), with the regressors last
    family: Family
    regressors: tuple[str, ...]

    @property
    def is_volatility(self) -> bool:
        """Whether the signal is the log of a variance."""
        return self.family.is_volatility

    @property
    def meaning(self) -> str:
        """As `Emission.meaning`."""
        return self.family.meaning

    def ranks(self, t: Array, signal: Array) -> Array:
        """As `Emission.ranks`."""
        return self.family.ranks(t, signal)

    def of(self, paths: np.ndarray) -> np.ndarray:
        """The signal (n, P) of paths (n, P, d)."""
        return (paths * self.loadings).sum(axis=-1)

    def mean(self, paths: np.ndarray) -> np.ndarray:
        """As `Emission.mean`."""
        return self.family.mean(self.of(paths))

    def simulate(self, generator: np.random.Generator, paths: np.ndarray) -> np.ndarray:
        """As `Emission.simulate`."""
        return self.family.simulate(generator, self.of(paths))

    def _future_regressors(self, steps: int, given: Any) -> np.ndarray:
        """(steps, k), with the columns of a frame matched by name."""
        names = list(self.regressors)
        wanted = f"regressors, with {steps} rows of future values of {', '.join(names)}"
        if given is None:
            raise InputError(f"A forecast of this model needs {wanted}.")
        if hasattr(given, "columns"):
            given = given.rename(columns=str)
            if not set(names) <= set(given.columns):
                raise InputError(f"Give {wanted}; got the columns {list(given.columns)}.")
            given = given[names]
        values = as_values(given, "regressors", scalar=False)
        rows = values.reshape(len(values), -1)
        if rows.shape != (steps, len(names)) or np.isnan(rows).any():
            raise InputError(f"Give {wanted}, none missing; got the shape {values.shape}.")
        return rows

    def ahead(self, steps: int, **future: Any) -> "Signal":
        """As `Emission.ahead`."""
        loadings = np.tile(self.loadings[-1], (steps, 1))
        if self.regressors:
            given = future.pop("regressors", None)
            loadings[:, -len(self.regressors) :] = self._future_regressors(steps, given)
        else:
            refuse_future(future.keys() & {"regressors"})
        return Signal(loadings, self.family.ahead(steps, **future), self.regressors)


@dataclass(frozen=True, eq=False)
class Parts:
    """The numbers of a structural model, and its three functions. They may be traced."""

    first: FirstState
    state: Joined
    family: Family

    def initial(self, key: Array) -> Array:
        """As in `FeynmanKac`."""
        return self.first.mean + self.first.root @ jax.random.normal(key, self.first.mean.shape)

    @property
    def matrix(self) -> Any:
        """(d, d): the mean of the next state, from this one."""
        return self.state.matrix * self.state.gains

    def transition(self, key: Array, t: Array, x: Array) -> Array:
        """As in `FeynmanKac`."""
        return self.matrix @ x + self.state.noise * jax.random.normal(key, x.shape)

    @property
    def loadings(self) -> Any:
        """(P, d), with 0 where a regressor is unknown."""
        values = self.state.loadings
        return namespace(values).where(is_missing(values), 0, values)

    def log_potential(self, t: Array, x: Array) -> Array:
        """As in `FeynmanKac`."""
        return self.family.log_likelihood(t, jnp.asarray(self.loadings)[t] @ x)


def parts_of(model: object) -> Parts | None:
    """Those of a structural model, unless one of its functions has been replaced."""
    if not isinstance(model, Structural):
        return None
    parts = getattr(model.initial, "__self__", None)
    if not isinstance(parts, Parts) or model.length != len(parts.family.y):
        return None
    is_whole = (model.transition, model.log_potential) == (parts.transition, parts.log_potential)
    return parts if is_whole else None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Structural(FeynmanKac):
    """A model whose observations depend on the state through one signal."""

    emission: Signal = field(repr=False)

    def advice(self) -> str:
        """Internal: a long season is far cheaper as a few sine waves."""
        seasons = [name for name in self.components or () if _BY_PERIOD.fullmatch(name)]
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
        """The sum of the components and the regressors' effects, without the exposure.

        Args:
            draws: `Draws` from this model, or their paths (n, P, d).

        Returns:
            The signal of each path at each time, (n, P).

        Examples:
            >>> structural([3, 5], regressors=[0, 2]).signal(np.ones((1, 2, 2)))
            array([[1., 3.]])
        """
        return self.emission.of(np.asarray(getattr(draws, "paths", draws)))

    def mean(self, draws: object) -> np.ndarray:
        """The mean of each observation given the state. For volatility, that of its square.

        Args:
            draws: `Draws` from this model, or their paths (n, P, d).

        Returns:
            The mean for each path at each time, (n, P).

        Examples:
            >>> structural([3, 5], exposure=[1, 2]).mean(np.zeros((1, 2, 1)))
            array([[1., 2.]])
        """
        return self.emission.family.mean(self.signal(draws))


class _StructuralFacts(Facts):
    """A structural model has a parameter for each season, named as `season_12`."""

    has_effects = True

    def unit(self, name: str, seen: np.ndarray, given: Parameters) -> float:
        """That of the signal; for a drift, over the size of its regressor."""
        unit = float(seen.std()) or 1.0 if given.get("family") == "gaussian" else 1.0
        return (
            unit / _size_of(given.get("regressors"), name.removeprefix(_DRIFT))
            if name.startswith(_DRIFT)
            else unit
        )

    def range_of(self, name: str) -> Range:
        """The noise of a season or of an effect is a deviation."""
        return POSITIVE if self.takes_keyword(name) else super().range_of(name)

    def takes_keyword(self, name: str) -> bool:
        """Names such as `season_12`, `harmonics_12` and `drift_price`."""
        return bool(_BY_PERIOD.fullmatch(name)) or name.startswith(_DRIFT)

    def is_number(self, name: str) -> bool:
        """The others are columns, mappings or words, and have options of their own."""
        return name in _NUMBERS

    def other_keywords(self) -> str:
        """The seasons' parameters."""
        return ", season_12 and harmonics_12 for any period, and drift_NAME for any regressor"

    def spelt_out(self, held: Parameters, start: Parameters) -> tuple[Parameters, Parameters]:
        """A season or a drift with a value is held, and one that is only listed is estimated."""
        held = dict(held)
        start = dict(start)
        seasons = held.pop("seasons", None) or {}
        if not isinstance(seasons, Mapping):
            seasons = dict.fromkeys(seasons if np.iterable(seasons) else [seasons])
        for period, sd in seasons.items():
            name = components.season_name(as_positive("period", period))
            if name not in held and name not in start:
                (start if sd is None else held)[name] = sd
            if float(name.removeprefix("season_")) != period:  # the name has rounded it
                held["seasons"] = held.get("seasons", {}) | {period: 0.0}
        for regressor, sd in as_mapping("drifts", held.pop("drifts", None), _DRIFTS).items():
            name = f"{_DRIFT}{regressor}"
            if name not in held and name not in start:
                (start if sd is None else held)[name] = sd
        return held, start


def _columns(regressors: Any) -> dict[str, np.ndarray]:
    """Each regressor's values, by its name."""
    if regressors is None:
        return {}
    values = as_values(regressors, "regressors", scalar=False)
    columns = values.reshape(len(values), -1).T
    return dict(zip(components.regressor_names(regressors, len(columns)), columns, strict=True))


def regressors_of(given: Parameters) -> list[str]:
    """The names of the regressors among some arguments of `structural`."""
    return list(_columns(given.get("regressors")))


def _size_of(regressors: Any, name: str) -> float:
    """The root mean square of a regressor, or 1 if there is none of that name."""
    return float(np.sqrt(np.nanmean(_columns(regressors).get(name, np.ones(1)) ** 2))) or 1.0


def _guess(seen: np.ndarray, given: Parameters) -> Parameters:
    """A start for the level, and for each other component that `given` names."""
    family = as_choice("family", given.get("family", "poisson"), FAMILIES)
    unit = typical_step(seen) if family == "gaussian" else 0.2
    guess = {"level": unit / 4}
    guess |= {name: unit / 20 for name in given if name.startswith("season_")}
    for name in given:
        if name.startswith(_DRIFT):
            guess[name] = unit / 20 / _size_of(given.get("regressors"), name.removeprefix(_DRIFT))
    if "slope" in given:
        guess["slope"] = unit / 100
    if "ar" in given or "rho" in given:
        guess |= {"ar": unit / 3, "rho": 0.5}
    if "dispersion" in FAMILIES[family].takes:
        guess["dispersion"] = unit**2 / 4 if family == "gaussian" else 10.0
    return guess


def _seasons(
    seasons: object, harmonics: object, by_period: dict[str, float], wide: float
) -> list[Block]:
    """The seasons that the mappings and the keywords such as `season_12` ask for."""
    noises = as_mapping("seasons", seasons, "each period to its noise, as in seasons={12: 0.0}")
    waves = as_mapping(
        "harmonics", harmonics, "each period to its number of waves, as in harmonics={52: 3}"
    )
    for name, value in by_period.items():
        found = _BY_PERIOD.fullmatch(name)
        if not found:
            raise InputError(
                f"structural has no argument {name!r}. A season is named as season_12."
            )
        # A name stands for the period that it rounds, if one is given in full.
        in_full = {components.season_name(as_positive("period", p)): p for p in [*waves, *noises]}
        period = in_full.get(components.season_name(float(found[2])), float(found[2]))
        if found[1] == "season":
            noises[period] = as_deviation(name, value)
        else:
            number = as_number(name, value)
            waves[period] = int(number) if number.is_integer() else number
    if waves.keys() - noises.keys():
        raise InputError("harmonics needs a season of the same period. Add it to seasons.")
    return [
        components.season(
            as_positive("period", period), as_deviation("seasons", sd), waves.get(period), wide
        )
        for period, sd in noises.items()
    ]


def _trend(level: float | None, slope: float | None, wide: float) -> list[Block]:
    """The level and the slope. The slope is not in the signal: it only moves the level."""
    if slope is not None and level is None:
        raise InputError("A slope needs a level. Give level=0.0 for one with no noise of its own.")
    return [
        components.single(name, as_deviation(name, sd), np.array([1.0 * (name == "level")]), wide)
        for name, sd in (("level", level), ("slope", slope))
        if sd is not None
    ]


def _autoregression(ar: float | None, rho: float | None) -> list[Block]:
    """The stationary component, if there is one."""
    if ar is None and rho is None:
        return []
    if ar is None or rho is None:
        raise InputError("An AR(1) component needs both ar, its noise, and rho, its coefficient.")
    gain = as_parameter("rho", rho, lambda r: abs(r) < 1, "lie strictly between -1 and 1")
    sd = as_deviation("ar", ar)
    return [components.single("ar", sd, np.ones(1), sd / (1 - gain**2) ** 0.5, gain)]


@ready(
    _StructuralFacts(
        commands=("structural",),
        ranges=dict.fromkeys(("level", "slope", "ar", "dispersion", "initial_sd"), POSITIVE)
        | {"rho": CORRELATION},
        guess=_guess,
    )
)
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
    drifts: Mapping[str, float] | None = None,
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
        level: the deviation of the level's noise.
        slope: the deviation of the slope's noise.
        seasons: the deviation of each season's noise, by its period. A season's effects sum to 0
            over a period, up to that noise.
        harmonics: by period, how many sine waves make up that season. A fractional period always
            has sine waves, and by default all of them.
        ar: the deviation of the noise of a stationary AR(1) component.
        rho: that component's coefficient.
        regressors: (P,) or (P, k), each with an effect that takes its column's name.
        exposure: multiplies a mean of exp(signal). One number or (P,).
        trials: for "binomial". One number or (P,).
        dispersion: the size of "negative-binomial", the shape of "gamma", or the variance of
            "gaussian", which may be 0.
        initial_mean: of the first state: one number for all but the AR(1), or some by name. By
            default the level starts at the data's, and the rest at 0.
        initial_sd: of the first state, in the same way. By default each is 100 signals wide, and
            no shift or scale of a regressor changes the answer.
        drifts: by a regressor's name, the deviation of its effect's noise. Others are constant.
        **by_period: `season_12=0.0` is short for `seasons={12: 0.0}`. `harmonics_12` and
            `drift_price` are likewise.

    Returns:
        The model, for `pfk.sample`. Its `signal` and `mean` turn draws into those of the series.

    Examples:
        >>> model = structural([3, 5, 2, 6, 4, 7], level=0.1, seasons={2: 0.0}, regressors=range(6))
        >>> model.names
        ('level', 'season_2', 'x1')
    """
    series = observed(y)
    length = len(series.values)
    exposure = series.beside("exposure", exposure)
    trials = series.beside("trials", trials)
    kind = FAMILIES[as_choice("family", family, FAMILIES)]
    seen = kind(series.values, exposure, trials, dispersion)
    wide = _WIDE * seen.unit
    drifting = {str(n): sd for n, sd in as_mapping("drifts", drifts, _DRIFTS).items()}
    for name in [name for name in by_period if name.startswith(_DRIFT)]:
        drifting[name.removeprefix(_DRIFT)] = by_period.pop(name)
    effects = components.effects(regressors, drifting, series, wide)
    blocks = [
        *_trend(level, slope, wide),
        *_seasons(seasons, harmonics, by_period, wide),
        *_autoregression(ar, rho),
        *effects,
    ]
    names = tuple(state for block in blocks for state in block.states)
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"A model needs at least one component, and no two of one name; got {names}."
        )

    need = 3 * memory.FLOAT * len(names) * (len(names) + length)
    memory.require(need, f"A model of {len(names):,} states", "Use harmonics, or fewer regressors.")
    state = components.joined(blocks, length)
    if slope is not None:
        state.matrix[0, 1] = 1  # the slope adds to the level
    first = first_state(blocks, state.loadings, len(effects), seen, wide, initial_mean, initial_sd)
    parts = Parts(first, state, seen)
    shown = {"family": family} | {block.name: block.sd for block in blocks if block.noisy.any()}
    shown |= {"rho": rho, "dispersion": dispersion}
    return Structural(
        length=length,
        initial=parts.initial,
        transition=parts.transition,
        log_potential=parts.log_potential,
        times=series.times,
        names=names,
        components=state.components,
        emission=Signal(state.loadings, seen, tuple(block.name for block in effects)),
        y=series.values,
        title="structural",
        parameters={name: value for name, value in shown.items() if value is not None},
    )
