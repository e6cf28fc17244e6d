"""Which parameters of a family are estimated, between what bounds, and from where."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pfk import models
from pfk.base.errors import InputError
from pfk.base.runtime import checks
from pfk.base.runtime.notices import quietly
from pfk.inference.fitting.axis import Axis
from pfk.models.model import Model
from pfk.models.observations import observed
from pfk.models.ready import Facts, Parameters, facts_of, parameters_of

Bounds = Mapping[str, tuple[float | None, float | None]]
_FEWEST_OBSERVATIONS = 5
_WAY_IN = 0.02  # the share of its range by which a start moves in from a bound
NO_FACTS = Facts(ranges={})  # for a user's own family


class Problem(NamedTuple):
    """What a fit is to estimate."""

    family: Callable[..., Model]
    held: Parameters
    start: dict[str, float]
    axes: list[Axis]  # one for each start
    order: list[str]  # of all the parameters
    has_wide_start: bool  # whether pfk itself made the first state diffuse

    def parameters(self, u: np.ndarray) -> Parameters:
        """All the parameters, given the unbounded coordinates of those that are estimated."""
        values = [axis.value(x) for axis, x in zip(self.axes, u, strict=True)]
        estimated = dict(zip(self.start, values, strict=True))
        return dict.fromkeys(self.order) | estimated | self.held


def unwrapped(family: object, fixed: Mapping[str, Any] | None) -> tuple[Any, Parameters]:
    """Check a family, and return it with its fixed parameters, including those of a `partial`."""
    fixed = checks.as_named("fixed", fixed, "values, as in {'a': 1}")
    if isinstance(family, functools.partial) and not family.args:
        fixed = family.keywords | fixed
        family = family.func
    if not callable(family) or family in (models.confined_walk, models.bernoulli_environment):
        raise InputError(
            "family must be a function from (y, **parameters) to a model, such as "
            f"pfk.models.stochastic_volatility; got {family!r}."
        )
    return family, fixed


def check_names(family: Any, names: set[str], place: str = "start") -> list[str]:
    """Check that the family takes these names and needs no other, and list its parameters."""
    own = parameters_of(family)
    named = [p for p in own if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    known = [p.name for p in named]
    takes_any = any(p.kind == p.VAR_KEYWORD for p in own)
    facts = facts_of(family)
    for name in sorted(names.difference(known)):
        if not (facts.takes_keyword(name) if facts else takes_any):
            raise InputError(
                f"There is no parameter {name!r}. The parameters are {', '.join(known)}."
            )
    absent = [p.name for p in named if p.default is p.empty and p.name not in names]
    if "trials" in absent:
        raise InputError("The number of trials cannot be estimated. Give it as a fixed parameter.")
    if absent:
        raise InputError(
            f"{absent[0]} has no value. Give it in fixed, or in {place} to have it estimated."
        )
    return known


def observations(y: object, fewest: int = _FEWEST_OBSERVATIONS) -> np.ndarray:
    """Return the observations that are not missing, or raise if they are too few or all equal."""
    with quietly():  # the model will warn
        values = observed(y).values
    seen = values[~np.isnan(values)]
    if len(seen) < fewest:
        raise InputError(f"This needs at least {fewest} observations that are not missing.")
    if fewest > 1 and seen.min() == seen.max():
        raise InputError("The observations are all equal, so they determine no parameters.")
    return seen


def _axis(name: str, usual: Axis, bounds: Bounds) -> Axis:
    """A parameter's usual range, with any bounds that the user gave."""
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


def inside(name: str, axis: Axis, given: object, guess: float | None) -> float:
    """Choose a starting value strictly within the bounds, from the user's or else the guess.

    A value on a bound, or a guess beyond it, moves a little way in.
    """
    value = checks.as_number(f"The start of {name}", guess if given is None else given)
    if given is not None and not axis.lower <= value <= axis.upper:
        raise InputError(f"The start of {name} must lie in {tuple(axis)}; got {value:g}.")
    if axis.lower < value < axis.upper:
        return value
    side = 1 if value <= axis.lower else -1
    end = axis[side < 0]
    width = axis.upper - axis.lower
    return end + side * _WAY_IN * (width if width < math.inf else abs(end) or abs(guess or 1))


def problem(
    family: object,
    y: object,
    fixed: Mapping[str, Any] | None,
    start: Mapping[str, float | None] | None,
    bounds: Bounds | None,
) -> Problem:
    """Check what the user gave, and add what a ready model knows of itself."""
    starts = checks.as_named("start", start, "numbers, as in {'sigma': 0.2}")
    bounds = checks.as_named("bounds", bounds, "pairs, as in {'sigma': (0, None)}")
    function, held = unwrapped(family, fixed)
    both = starts.keys() & dict(fixed or {}).keys()
    if both:
        raise InputError(f"{min(both)} is both fixed and given a start. Leave out one of the two.")
    facts = facts_of(function) or NO_FACTS
    held, starts = facts.spelt_out(held, starts)
    seen = observations(y) if facts.guess or facts.assumed else np.zeros(0)
    guess = facts.guess(seen, held | starts) if facts.guess else {}
    assumed = facts.assumed(seen) if facts.assumed else {}
    has_wide_start = "initial_sd" in assumed.keys() - {*held, *starts}
    held = assumed | held
    held = {name: value for name, value in held.items() if name not in starts}
    free = [name for name in guess | starts if name not in held]
    known = check_names(function, {*held, *free})
    needless = bounds.keys() - set(free)
    if needless:
        raise InputError(f"{min(needless)} has bounds, but is not estimated. Give it a start.")
    if not free and function is not models.structural:  # whose first states are estimated still
        remedy = f"Leave out one of {', '.join(guess)}" if guess else "Give each parameter a start"
        raise InputError(f"Nothing is left to estimate. {remedy}.")
    free.sort(key=lambda name: known.index(name) if name in known else len(known))
    axes = [_axis(name, Axis(*facts.range_of(name)), bounds) for name in free]
    values = {
        name: inside(name, axis, starts.get(name), guess.get(name))
        for name, axis in zip(free, axes, strict=True)
    }
    order = [name for name in known if name in held or name in free]
    return Problem(function, held, values, axes, order, has_wide_start)
