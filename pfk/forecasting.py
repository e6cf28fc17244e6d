"""Predictive draws. Each continues one exact path, so they are exact and independent too."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pfk.draws import Draws
from pfk.errors import InputError, LimitError
from pfk.fitting.objective import quietly
from pfk.fitting.parameters import check_names, unwrapped
from pfk.model import FeynmanKac, FiniteModel, Model
from pfk.models.ready import facts_of
from pfk.runtime import backend, checks
from pfk.runtime.devices import CPU_LIMIT
from pfk.runtime.memory import in_words
from pfk.series.future import future_rows
from pfk.tracing.program import Program
from pfk.tracing.reading import read, read_simulator, state_shape
from pfk.tracing.signature import differences

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd


_COPIES = 4  # of a forecast's states, held at once


@dataclass(frozen=True, eq=False)
class Forecast:
    """Row i continues path i of the draws, for h steps.

    Attributes:
        paths: the states, (n, h) or (n, h, d).
        observations: (n, h, ...), or None if the model cannot simulate them.
        times: the labels of the h times.
        components: the named parts of a vector state, each (n, h).
    """

    paths: np.ndarray
    observations: np.ndarray | None
    times: "pd.Index | np.ndarray"
    components: dict[str, np.ndarray] = field(default_factory=dict)

    def __repr__(self) -> str:
        what = "states" if self.observations is None else "states and observations"
        return f"Forecast({len(self.paths)} draws of {what}, {self.times[0]} to {self.times[-1]})"


class _Source(NamedTuple):
    """The randomness for the draws of one model. Draws with parameters each have their own."""

    words: list[int]  # of the key
    number: int

    @property
    def is_first(self) -> bool:
        """Only the first model's functions are checked. The others have the same code."""
        return self.number == 0

    def generator(self, use: int) -> np.random.Generator:
        """NumPy's, since JAX draws counts in float32."""
        return np.random.default_rng([use, *self.words, *[self.number] * (not self.is_first)])


@backend.host_jit()
def _apply(program: Program, seeds: Array, t: Array, states: Array) -> Array:
    """A simulator of (key, t, x), on a batch of states with a seed for each."""
    keys = jax.random.wrap_key_data(seeds, impl="threefry2x32")
    return jax.vmap(program, (0, None, 0))(keys, t, states)


def _simulator(
    name: str,
    function: Callable[..., ArrayLike],
    times: np.ndarray,
    states: np.ndarray,
    is_checked: bool,
) -> Callable[[np.random.Generator, int, np.ndarray], np.ndarray]:
    """A user's function of (key, t, x), for a batch of states."""
    program = read_simulator(name, function, times, states[:4], is_checked)

    def simulate(generator: np.random.Generator, t: int, states: np.ndarray) -> np.ndarray:
        seeds = generator.integers(2**32, size=(len(states), 2), dtype=np.uint32)
        values = np.asarray(_apply(program, seeds, np.int64(t), jnp.asarray(states)))
        if not np.isfinite(values).all():
            raise InputError(
                f"{name} gives NaN or an infinity at time {t}. Give it data for that time, or "
                "forecast fewer steps."
            )
        return values

    return simulate


def _other_model(finding: str) -> InputError:
    """The error for draws that do not belong to the model."""
    return InputError(
        f"These draws are not of this model: {finding}. Give the model that they were drawn "
        "from, or draw again from this one."
    )


def _paths(draws: Draws, model: Model) -> np.ndarray:
    """Those of the draws, unless they can be seen to come from another model."""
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


def own_models(
    draws: Draws, family: Callable[..., Model], y: object, fixed: Mapping[str, Any] | None
) -> Iterator[Model]:
    """The model of each draw's own parameters."""
    function, held = unwrapped(family, fixed)
    facts = facts_of(function)
    held = draws.details["fixed"] | (facts.spelt_out(held, {})[0] if facts else held)
    lacking = [name for name in draws.details["unsaved"] if name not in held]
    if lacking or (y is None and "y" not in draws.inputs):
        wanted = f"fixed, with {' and '.join(lacking)}" if lacking else "y"
        raise InputError(
            f"These draws do not hold all of their model. Give {wanted}, as to pfk.posterior."
        )
    names = draws.details["arguments"]
    check_names(function, {*held, *names}, "priors")
    for i in range(len(draws.paths)):
        with quietly():
            own = {name: float(draws.parameters[name][i]) for name in names}
            model = function(draws.inputs["y"] if y is None else y, **held | own)
        yield model


def _groups(
    key: Array,
    draws: Draws,
    model: Model | Callable[..., Model],
    y: object,
    fixed: Mapping[str, Any] | None,
) -> Iterator[tuple[_Source, Model, np.ndarray]]:
    """Each model with its paths: one for all the draws, or one for each draw's parameters."""
    words = np.asarray(jax.random.key_data(key)).tolist()
    has_parameters = isinstance(draws, Draws) and bool(draws.parameters)
    if has_parameters != callable(model) or not (has_parameters or (y is None and fixed is None)):
        raise InputError(
            "Draws from pfk.posterior need their family in place of a model, since each has its "
            "own parameters. Draws from pfk.sample need their model, and neither y nor fixed."
        )
    if not callable(model):
        yield _Source(words, 0), model, _paths(draws, model)
        return
    for i, own in enumerate(own_models(draws, model, y, fixed)):
        yield _Source(words, i), own, (_paths(draws, own) if i == 0 else draws.paths)[i : i + 1]


def _moves(source: _Source, model: Model, last: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The states at these future times, from the last state of each path."""
    if isinstance(model, FeynmanKac):
        move = _simulator("transition", model.transition, times, last, source.is_first)
    elif model.lattice or model.probabilities.ndim == 3:
        raise InputError(
            "This model's moves or its environment end with its data, so it has no future. Make "
            "it longer, with missing observations at the new times, and sample that."
        )
    else:
        cumulative = model.probabilities.cumsum(axis=1)

        def move(generator: np.random.Generator, t: int, x: np.ndarray) -> np.ndarray:
            level = generator.random((len(x), 1)) * cumulative[x, -1:]
            return np.asarray(model.successors)[x, (cumulative[x] <= level).sum(axis=1)]

    generator = source.generator(0)
    states = [last]
    for t in times.tolist():
        states.append(move(generator, t, states[-1]))
    return np.stack(states[1:], axis=1)


def _observe(source: _Source, model: Model, paths: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The user's `observe` at each time of each path."""
    assert model.observe is not None
    observe = _simulator("observe", model.observe, times, paths[:, 0], source.is_first)
    generator = source.generator(1)
    return np.stack([observe(generator, t, paths[:, i]) for i, t in enumerate(times.tolist())], 1)


def forecast(
    key: Array,
    draws: Draws,
    model: Model | Callable[..., Model],
    steps: int,
    *,
    y: ArrayLike | None = None,
    fixed: Mapping[str, Any] | None = None,
    regressors: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
) -> Forecast:
    """Exact draws of the next `steps` states and observations, given the data and the parameters.

    Draws from `pfk.posterior` each go on under their own parameters.

    A ready model needs the future values of those of its data that vary. If they have a pandas
    index of times they are matched by it, and otherwise they have one row for each step.

    Args:
        key: a JAX key.
        draws: those that are seen to be of another model are refused.
        model: the model of the draws; for those of `pfk.posterior`, their family.
        steps: how far ahead.
        y: with a family, the data. The draws of a ready model hold them already.
        fixed: with a family, what was fixed. The draws hold those that are plain numbers or words.
        regressors: their future values.
        exposure: its future values.
        trials: their future numbers.

    Returns:
        One continuation of each path.

    Examples:
        >>> import pfk
        >>> model = pfk.models.poisson_counts([3, 0, 5], mu=1.0, rho=0.9, sigma=0.3)
        >>> draws = pfk.sample(jax.random.key(0), model, 50)
        >>> forecast(jax.random.key(1), draws, model, 4).observations.shape
        (50, 4)
    """
    key = checks.as_key(key)
    steps = checks.as_count("steps", steps)
    future = {"regressors": regressors, "exposure": exposure, "trials": trials}
    future = {name: value for name, value in future.items() if value is not None}
    states = []
    seen = []
    with checks.float64():
        for source, own, group in _groups(key, draws, model, y, fixed):
            emission = getattr(own, "emission", None)
            if source.is_first:
                need = _COPIES * steps * draws.paths[:, -1].nbytes
                if need > CPU_LIMIT:
                    raise LimitError(f"The forecast needs {in_words(need)}. Ask for fewer steps.")
                if emission is None and future:
                    raise InputError(f"This model takes no {', '.join(future)}. Leave that out.")
                labels = own.times if draws.times is None else draws.times
                ahead, future = future_rows(labels, steps, future)
                times = own.length + np.arange(steps)
            emission = emission and emission.ahead(steps, **future)
            states.append(_moves(source, own, group[:, -1], times))
            if own.observe is not None:
                seen.append(_observe(source, own, states[-1], times))
            elif emission is not None:
                seen.append(emission.simulate(source.generator(1), states[-1]))
    paths = np.concatenate(states)
    observations = np.concatenate(seen) if seen else None
    parts = Draws(paths, draws.coupling_steps, 0, 0, details=draws.details).components
    return Forecast(paths, observations, times if ahead is None else ahead, parts)


def posterior_predictive(
    key: Array,
    draws: Draws,
    model: Model | Callable[..., Model],
    *,
    y: ArrayLike | None = None,
    fixed: Mapping[str, Any] | None = None,
) -> np.ndarray:
    """New observations at the data's own times. Where one is missing, these are exact draws of it.

    Args:
        key: a JAX key.
        draws: those that are seen to be of another model are refused.
        model: the model of the draws; for those of `pfk.posterior`, their family.
        y: as in `forecast`.
        fixed: as in `forecast`.

    Returns:
        (n, P, ...): one series for each path.

    Examples:
        >>> import pfk
        >>> model = pfk.models.poisson_counts([3, np.nan, 5], mu=1.0, rho=0.9, sigma=0.3)
        >>> draws = pfk.sample(jax.random.key(0), model, 50)
        >>> posterior_predictive(jax.random.key(1), draws, model).shape
        (50, 3)
    """
    key = checks.as_key(key)
    seen = []
    with checks.float64():
        for source, own, paths in _groups(key, draws, model, y, fixed):
            emission = getattr(own, "emission", None)
            if own.observe is not None:
                seen.append(_observe(source, own, paths, np.arange(own.length)))
            elif emission is not None:
                seen.append(emission.simulate(source.generator(2), paths))
            else:
                raise InputError(
                    "This model cannot simulate observations. Give it observe(key, t, x)."
                )
    return np.concatenate(seen)
