"""Which parameters of a family are estimated, between what bounds, and from where."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pfk import models
from pfk.errors import InputError
from pfk.fitting.search import Axis
from pfk.model import Model
from pfk.models.families import FAMILIES
from pfk.models.observations import observed
from pfk.models.structural import BY_PERIOD
from pfk.runtime import checks
from pfk.series.timeline import TimesWarning

Parameters = dict[str, Any]
Bounds = Mapping[str, tuple[float | None, float | None]]
_POSITIVE = [
    "b",
    "c",
    "sigma",
    "scale",
    "sd",
    "initial_sd",
    "level",
    "slope",
    "season",
    "ar",
    "dispersion",
]
_RANGES = dict.fromkeys(_POSITIVE, Axis(0, math.inf)) | {
    "rho": Axis(-0.9999, 0.9999),
    "leverage": Axis(-0.9999, 0.9999),
    "df": Axis(0, 200),  # beyond that, the data cannot tell t from normal
}
_LINE = Axis(-math.inf, math.inf)


class Problem(NamedTuple):
    family: Callable[..., Model]
    held: Parameters
    start: dict[str, float]
    axes: list[Axis]
    order: list[str]  # of all the parameters

    def parameters(self, u: np.ndarray) -> Parameters:
        own = (axis.value(x) for axis, x in zip(self.axes, u, strict=True))
        return dict.fromkeys(self.order) | dict(zip(self.start, own, strict=True)) | self.held


def _spreads(seen: np.ndarray) -> tuple[float, float]:
    return float(seen.std()), float(np.sqrt(np.mean(np.diff(seen) ** 2)))


def _linear(seen: np.ndarray, fixed: Parameters) -> Parameters:
    a, jitter = seen[2:] @ seen[:-2] / (seen[1:-1] @ seen[:-2] or np.inf), _spreads(seen)[1]
    return {"a": float(np.clip(a, -1, 1)), "b": jitter / 3, "c": jitter / 2}


def _student(seen: np.ndarray, fixed: Parameters) -> Parameters:
    jitter = _spreads(seen)[1]
    state = {"mu": float(np.median(seen)), "rho": 0.8, "sigma": jitter / 3}
    return state | {"scale": jitter / 2, "df": 5.0}


def _volatility(seen: np.ndarray, fixed: Parameters, **more: float) -> Parameters:
    return {"mu": math.log(np.mean(seen**2)), "rho": 0.9, "sigma": 0.25, **more}


def _counts(seen: np.ndarray, fixed: Parameters) -> Parameters:
    level = (np.abs(seen).sum() + 0.5) / len(seen)
    if "trials" in fixed:
        trials = np.nanmean(checks.as_array("trials", fixed["trials"]))
        level /= max(trials - level, 0.5 / len(seen))
    return {"mu": math.log(level), "rho": 0.8, "sigma": 0.3}


def _structural(seen: np.ndarray, given: Parameters) -> Parameters:
    """`given` names the components: all that is fixed or has a start."""
    family = checks.as_choice("family", given.get("family", "poisson"), FAMILIES)
    unit = _spreads(seen)[1] if family == "gaussian" else 0.2
    guess = {"level": unit / 4} | {n: unit / 20 for n in given if n.startswith("season_")}
    if "slope" in given:
        guess["slope"] = unit / 100
    if "ar" in given or "rho" in given:
        guess |= {"ar": unit / 3, "rho": 0.5}
    if "dispersion" in FAMILIES[family].takes:
        guess["dispersion"] = unit**2 / 4 if family == "gaussian" else 10.0
    return guess


_GUESSES: dict[Any, Callable[[np.ndarray, Parameters], Parameters]] = {
    models.linear_gaussian: _linear,
    models.student_t: _student,
    models.stochastic_volatility: _volatility,
    models.leverage_volatility: functools.partial(_volatility, leverage=-0.1),
    models.student_t_volatility: functools.partial(_volatility, df=10.0),
    models.poisson_counts: _counts,
    models.binomial_counts: _counts,
    models.structural: _structural,
}


def unwrapped(family: object, fixed: Mapping[str, Any] | None) -> tuple[Any, Parameters]:
    """The keywords of a `functools.partial` count as fixed."""
    fixed = checks.as_named("fixed", fixed, "values, as in {'a': 1}")
    if isinstance(family, functools.partial) and not family.args:
        fixed, family = family.keywords | fixed, family.func
    if not callable(family) or family in (models.confined_walk, models.bernoulli_environment):
        raise InputError(
            "family must be a function from (y, **parameters) to a model, such as "
            f"pfk.models.stochastic_volatility; got {family!r}."
        )
    return family, fixed


def check_names(family: Any, names: set[str]) -> list[str]:
    """The family's own parameters, in their order, if it takes all of these and needs no other."""
    own = list(inspect.signature(family).parameters.values())[1:]
    known = [p.name for p in own if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    for name in sorted(names.difference(known)):
        if not any(p.kind == p.VAR_KEYWORD for p in own) or (
            family is models.structural and not BY_PERIOD.fullmatch(name)
        ):
            raise InputError(
                f"Cannot fix or start {name!r}. The parameters are {', '.join(known)}."
            )
    for name in (p.name for p in own if p.name in known and p.default is p.empty):
        if name not in names:
            raise InputError(
                "The number of trials cannot be estimated. Give it as a fixed parameter."
                if name == "trials"
                else f"{name} has no value. Give it in fixed, or in start to have it estimated."
            )
    return known


def _observed(y: object) -> np.ndarray:
    with warnings.catch_warnings(action="ignore", category=TimesWarning):  # the model will warn
        values = observed(y).values
    if len(seen := values[~np.isnan(values)]) < 5:
        raise InputError("Fitting needs at least 5 observations that are not missing.")
    if seen.min() == seen.max():
        raise InputError("The observations are all equal, so they determine no parameters.")
    return seen


def _axis(name: str, usual: Axis, bounds: Bounds) -> Axis:
    try:
        lower, upper = bounds.get(name, usual)
        axis = Axis(
            usual.lower if lower is None else float(lower),
            usual.upper if upper is None else float(upper),
        )
    except (TypeError, ValueError):
        axis = Axis(0, 0)
    if not axis.lower < axis.upper:
        raise InputError(
            f"The bounds of {name} must be (lower, upper), with None for no bound; "
            f"got {bounds[name]!r}."
        )
    return axis


def _inside(name: str, axis: Axis, given: object, guess: float | None) -> float:
    """A start. One on a bound, or a guess beyond it, moves a little way in."""
    value = checks.as_number(f"The start of {name}", guess if given is None else given)
    if given is not None and not axis.lower <= value <= axis.upper:
        raise InputError(f"The start of {name} must lie in {tuple(axis)}; got {value:g}.")
    if axis.lower < value < axis.upper:
        return value
    side = 1 if value <= axis.lower else -1
    end, width = axis[side < 0], axis.upper - axis.lower
    return end + side * 0.02 * (width if width < math.inf else abs(end) or abs(guess or 1))


def problem(
    family: object,
    y: object,
    fixed: Mapping[str, Any] | None,
    start: Mapping[str, float | None] | None,
    bounds: Bounds | None,
) -> Problem:
    start = checks.as_named("start", start, "numbers, as in {'sigma': 0.2}")
    bounds = checks.as_named("bounds", bounds, "pairs, as in {'sigma': (0, None)}")
    guess = {}
    function, held = unwrapped(family, fixed)
    if both := start.keys() & dict(fixed or {}).keys():
        raise InputError(f"{min(both)} is both fixed and given a start. Leave out one of the two.")
    if function is models.structural:
        seasons = held.pop("seasons", None) or {}
        for period in seasons if np.iterable(seasons) else [seasons]:
            name = f"season_{checks.as_positive('period', period):g}"
            if name not in held and name not in start:
                own = seasons[period] if isinstance(seasons, Mapping) else None
                (start if own is None else held)[name] = own
    held = {name: value for name, value in held.items() if name not in start}
    if function in _GUESSES:
        guess = _GUESSES[function](seen := _observed(y), held | start)
        if function is models.linear_gaussian:
            first = {"initial_mean": float(seen[0]), "initial_sd": 2 * _spreads(seen)[0]}
            held = {n: v for n, v in first.items() if n not in start} | held
    free = [name for name in guess | start if name not in held]
    known = check_names(function, {*held, *free})
    for name in bounds.keys() - set(free):
        raise InputError(f"{name} has bounds, but is not estimated. Give it a start.")
    if not free:
        remedy = f"Leave out one of {', '.join(guess)}" if guess else "Give each parameter a start"
        raise InputError(f"Nothing is left to estimate. {remedy}.")
    free.sort(key=lambda name: known.index(name) if name in known else len(known))
    ready = str(getattr(function, "__module__", "")).startswith("pfk.")
    usual = _RANGES if ready else {}
    axes = [
        _axis(n, usual.get("season" if BY_PERIOD.fullmatch(n) else n, _LINE), bounds) for n in free
    ]
    values = {n: _inside(n, a, start.get(n), guess.get(n)) for n, a in zip(free, axes, strict=True)}
    return Problem(function, held, values, axes, [n for n in known if n in held or n in free])
