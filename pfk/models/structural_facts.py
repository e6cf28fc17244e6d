"""What a fit, a posterior and the command line know of a structural model's parameters."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pfk.base.runtime.checks import as_choice, as_mapping, as_positive
from pfk.models import components, default_priors
from pfk.models.default_priors import DefaultPrior
from pfk.models.families import FAMILIES
from pfk.models.observations import as_values
from pfk.models.ready import POSITIVE, Facts, Parameters, Range, typical_step

DRIFTS = "a regressor's name to the noise of its effect, as in drifts={'price': 0.01}"
BY_PERIOD = re.compile(r"(season|harmonics)_(\d+(?:\.\d+)?)")
DRIFT = "drift_"  # starts the keyword for the noise of a regressor's effect
_NUMBERS = ("level", "slope", "ar", "rho", "trials", "dispersion", "initial_mean", "initial_sd")


class StructuralFacts(Facts):
    """A structural model has a parameter for each season, named as `season_12`."""

    has_effects = True

    def unit(self, name: str, seen: np.ndarray, given: Parameters) -> float:
        """The scale of the signal; for a drift, divided by the size of its regressor."""
        unit = (float(seen.std()) or 1.0) if given.get("family") == "gaussian" else 1.0
        if name.startswith(DRIFT):
            return unit / _size_of(given.get("regressors"), name.removeprefix(DRIFT))
        return unit

    def default_prior(self, name: str, given: Parameters) -> DefaultPrior | None:
        """The noise of a season or an effect is a deviation; a Gaussian's dispersion a variance."""
        if name == "dispersion" and given.get("family") == "gaussian":
            return default_priors.variance
        return default_priors.deviation if self.takes_keyword(name) else self.priors.get(name)

    def range_of(self, name: str) -> Range:
        """The noise of a season or of an effect is a deviation."""
        return POSITIVE if self.takes_keyword(name) else super().range_of(name)

    def takes_keyword(self, name: str) -> bool:
        """Whether the name is like `season_12`, `harmonics_12` or `drift_price`."""
        return bool(BY_PERIOD.fullmatch(name)) or name.startswith(DRIFT)

    def is_number(self, name: str) -> bool:
        """Whether an argument is one number. The others have command-line options of their own."""
        return name in _NUMBERS

    def other_keywords(self) -> str:
        """The words by which a list of the parameters mentions those of seasons and drifts."""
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
        for regressor, sd in as_mapping("drifts", held.pop("drifts", None), DRIFTS).items():
            name = f"{DRIFT}{regressor}"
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


def first_guess(seen: np.ndarray, given: Parameters) -> Parameters:
    """A start for the level, and for each other component that `given` names."""
    family = as_choice("family", given.get("family", "poisson"), FAMILIES)
    unit = typical_step(seen) if family == "gaussian" else 0.2
    guess = {"level": unit / 4}
    guess |= {name: unit / 20 for name in given if name.startswith("season_")}
    for name in given:
        if name.startswith(DRIFT):
            guess[name] = unit / 20 / _size_of(given.get("regressors"), name.removeprefix(DRIFT))
    if "slope" in given:
        guess["slope"] = unit / 100
    if "ar" in given or "rho" in given:
        guess |= {"ar": unit / 3, "rho": 0.5}
    if "dispersion" in FAMILIES[family].takes:
        guess["dispersion"] = unit**2 / 4 if family == "gaussian" else 10.0
    return guess
