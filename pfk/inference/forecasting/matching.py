"""Rebuild the models that draws were made from, and refuse any other."""

import math
import reprlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pfk.analysis.tracing.reading import read
from pfk.analysis.tracing.signature import differences
from pfk.analysis.tracing.user_functions import state_shape
from pfk.base.errors import InputError
from pfk.inference.fitting.objective import quietly
from pfk.inference.fitting.parameters import NO_FACTS, check_names, unwrapped
from pfk.models.model import FeynmanKac, FiniteModel, Model
from pfk.models.pytrees import built
from pfk.models.ready import Parameters, facts_of, parameters_of
from pfk.results.draws import Draws


def _other_model(finding: str) -> InputError:
    """The error for draws that do not belong to the model."""
    return InputError(
        f"These draws are not of this model: {finding}. Give the model that they were drawn "
        "from, or draw again from this one."
    )


def checked_paths(draws: Draws, model: Model) -> np.ndarray:
    """Return the paths of the draws, or raise if they can be seen to come from another model."""
    if not isinstance(draws, Draws) or not isinstance(model, FeynmanKac | FiniteModel):
        raise InputError("Give the key, then the Draws from pfk.sample, then their model.")
    is_finite = isinstance(model, FiniteModel)
    state = model.values.shape[2:] if isinstance(model, FiniteModel) else state_shape(model)
    if draws.paths.shape[1:] != (model.length, *state):
        shapes = f"{draws.paths.shape[1:]}, and its paths {(model.length, *state)}"
        raise _other_model(f"their paths have the shape {shapes}")
    if isinstance(model, FiniteModel) and not np.isin(draws.paths[:, -1], model.values[-1]).all():
        raise _other_model("their paths hold values that are none of its states")
    data = getattr(model, "y", None)
    if (
        draws.parameters
        and data is not None
        and not np.array_equal(draws.inputs.get("y", data), data, equal_nan=True)
    ):
        raise _other_model("it has other data")
    if draws.details.get("title", getattr(model, "title", "")) != getattr(model, "title", ""):
        raise _other_model(f"they are of {draws.details['title']}")
    stored = draws.details.get("signature")
    if stored:
        if ("states" in stored) == is_finite:
            raise _other_model("one has finite states, and the other real ones")
        own = (
            model if isinstance(model, FiniteModel) else read(model, math.inf, check_indices=False)
        )
        parts = differences(stored, own)
        if parts:
            raise _other_model(f"it differs from theirs in its {' and its '.join(parts)}")
    elif (
        "names" in draws.details
        and list(getattr(model, "names", None) or ()) != draws.details["names"]
    ):
        raise _other_model("its states have other names")
    return draws.paths


def _agrees(given: Any, known: Any) -> bool:
    """Whether `given` equals `known` up to float32 rounding. A given list may be longer."""
    if isinstance(known, Mapping):
        is_alike = isinstance(given, Mapping) and given.keys() == known.keys()
        return is_alike and all(_agrees(given[name], known[name]) for name in known)
    if isinstance(known, list | tuple) or np.ndim(known):
        own = np.atleast_1d(np.asarray(given, object))
        return len(own) >= len(known) and all(map(_agrees, own, known))
    if known is None or isinstance(known, str) or callable(known):
        return isinstance(given, type(known)) and given == known
    try:
        return bool(np.allclose(np.asarray(given, float), known, rtol=1e-6, atol=0))
    except (TypeError, ValueError):
        return False


def _fixed_values(
    draws: Draws, family: Callable[..., Model], fixed: Mapping[str, Any] | None
) -> Parameters:
    """The fixed values of the draws' model. Those that are given again must not contradict them."""
    function, given = unwrapped(family, fixed)
    stored, unsaved, drawn = (draws.details[name] for name in ("fixed", "unsaved", "arguments"))
    given, listed = (facts_of(function) or NO_FACTS).spelt_out(given, dict.fromkeys(drawn))
    check_names(function, {*stored, *unsaved, *given, *drawn}, "priors")
    for name in drawn:
        if name in (fixed or {}):  # a keyword of a partial gives way to a prior
            raise _contradiction(name, "each draw has its own value")
    for name in listed.keys() - {*stored, *unsaved, *drawn}:
        raise _contradiction(name, "their model has none")
    defaults = {p.name: p.default for p in parameters_of(function) if p.default is not p.empty}
    known = defaults | stored
    for name, value in given.items():
        if name in drawn or name in unsaved:
            continue
        if name not in known:
            raise _contradiction(name, "their model has none")
        if not _agrees(value, known[name]):
            raise _contradiction(name, f"they were made with {reprlib.repr(known[name])}")
    return stored | given


def _contradiction(name: str, finding: str) -> InputError:
    """The error for a fixed value that the draws were not made with."""
    return InputError(
        f"The fixed {name} contradicts these draws: {finding}. Leave it out, or give it to "
        "pfk.posterior and draw again."
    )


def own_models(
    draws: Draws, family: Callable[..., Model], y: object, fixed: Mapping[str, Any] | None
) -> Iterator[Model]:
    """Yield one model for each posterior draw, built with that draw's parameters."""
    function = unwrapped(family, fixed)[0]
    held = _fixed_values(draws, family, fixed)
    lacking = [name for name in draws.details["unsaved"] if name not in held]
    if lacking or (y is None and "y" not in draws.inputs):
        wanted = f"fixed, with {' and '.join(lacking)}" if lacking else "y"
        raise InputError(
            f"These draws do not hold all of their model. Give {wanted}, as to pfk.posterior."
        )
    # A draw that has underflowed to 0 may have no model. It takes the value that its path took.
    within = draws.details.get("computed_within", {})
    columns = {
        name: np.clip(draws.parameters[name], *within.get(name, (-np.inf, np.inf)))
        for name in draws.details["arguments"]
    }
    for i in range(len(draws.paths)):
        with quietly():
            own = {name: float(column[i]) for name, column in columns.items()}
            model = function(draws.inputs["y"] if y is None else y, **held | own)
        yield built(model)
