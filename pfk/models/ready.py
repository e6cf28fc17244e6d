"""What `pfk.fit`, `pfk.posterior` and `pfk smooth` know about a ready model.

A model's own file states these facts, in a `@ready` above the function that builds it. Fitting and
the command line look them up here, so neither has a list of models.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np

from pfk.models.default_priors import DefaultPrior
from pfk.models.model import Model

Parameters = dict[str, Any]
Range = tuple[float, float]
Builder = TypeVar("Builder", bound=Callable[..., Model])

ANY_NUMBER: Range = (-math.inf, math.inf)
POSITIVE: Range = (0, math.inf)
CORRELATION: Range = (-0.9999, 0.9999)  # a stationary start needs a gap below 1
DEGREES: Range = (0, 200)  # beyond that, the data cannot tell Student's t from a normal


@dataclass(frozen=True, kw_only=True)
class Facts:
    """A ready model's facts. A subclass can describe parameters that have no fixed name.

    Attributes:
        ranges: where a fit may look for each parameter. Any other parameter has no bounds.
        guess: starting values, from the observations that are not missing and from what the user
            gave. The parameters that it names are the ones that a fit estimates.
        priors: the default prior of each parameter that `guess` names.
        assumed: values that a fit holds unless the user gives others, from the same observations.
        commands: the model's names after `pfk smooth --model`, with the full name first.
        is_in_units_of_y: whether the state is, and so is no log or log odds.
    """

    ranges: Mapping[str, Range]
    guess: Callable[[np.ndarray, Parameters], Parameters] | None = None
    priors: Mapping[str, DefaultPrior] = field(default_factory=dict)
    assumed: Callable[[np.ndarray], Parameters] | None = None
    commands: tuple[str, ...] = ()
    is_in_units_of_y: bool = False
    has_effects: ClassVar[bool] = False  # whether its first states can take priors by name

    def unit(self, name: str, seen: np.ndarray, given: Parameters) -> float:
        """The scale of a parameter's default prior, from the observations that are not missing."""
        return (float(seen.std()) or 1.0) if self.is_in_units_of_y else 1.0

    def default_prior(self, name: str, given: Parameters) -> DefaultPrior | None:
        """A parameter's default prior, if it has one. `given` holds the fixed arguments."""
        return self.priors.get(name)

    def range_of(self, name: str) -> Range:
        """Where a fit may look for this parameter."""
        return self.ranges.get(name, ANY_NUMBER)

    def takes_keyword(self, name: str) -> bool:
        """Whether a name that is not in the signature is a parameter all the same."""
        return False

    def is_number(self, name: str) -> bool:
        """Whether `--param` can give this parameter of the signature."""
        return True

    def other_keywords(self) -> str:
        """Words that end a list of the parameters, for those of `takes_keyword`."""
        return ""

    def spelt_out(self, held: Parameters, start: Parameters) -> tuple[Parameters, Parameters]:
        """The fixed values and the starts of a fit, with one name for each number."""
        return held, start


_FACTS: dict[Callable[..., Model], Facts] = {}


def ready(facts: Facts) -> Callable[[Builder], Builder]:
    """A decorator that records the facts of the model that a function builds."""

    def record(builder: Builder) -> Builder:
        _FACTS[builder] = facts
        return builder

    return record


def facts_of(family: object) -> Facts | None:
    """The facts of a ready model, or None for a user's own family, which may be unhashable."""
    return next((facts for builder, facts in _FACTS.items() if builder is family), None)


def by_command() -> dict[str, tuple[Callable[..., Model], Facts]]:
    """Each name that `pfk smooth --model` takes, with its builder and facts."""
    return {name: (builder, facts) for builder, facts in _FACTS.items() for name in facts.commands}


def parameters_of(family: Callable[..., Model]) -> list[inspect.Parameter]:
    """The arguments of a family that follow the observations."""
    return list(inspect.signature(family).parameters.values())[1:]


def typical_step(seen: np.ndarray) -> float:
    """The root mean square of the changes in a series: a scale for first guesses."""
    return float(np.sqrt(np.mean(np.diff(seen) ** 2))) if len(seen) > 1 else 1.0
