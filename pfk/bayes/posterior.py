"""`pfk.posterior`."""

import contextlib
import functools
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from pfk.bayes import effects
from pfk.bayes.accepting import Accepted, accept
from pfk.bayes.adapting import Survey, at_modes
from pfk.bayes.compiled import weigher_for
from pfk.bayes.priors import Priors, checked_prior, default_prior, described
from pfk.bayes.propriety import check_proper
from pfk.bayes.weighing import Builder, Weigher
from pfk.draws import POINTWISE, Draws
from pfk.errors import InputError
from pfk.evaluator import SAMPLES, Evaluator
from pfk.fitting.objective import quietly
from pfk.fitting.parameters import NO_FACTS, check_names, observations, unwrapped
from pfk.model import FeynmanKac, Model
from pfk.models.observations import as_values
from pfk.models.ready import ANY_NUMBER, Parameters, facts_of
from pfk.models.structural_facts import regressors_of
from pfk.models.structural_state import Structural
from pfk.plan import require_paths
from pfk.runtime import checks, devices, interrupts
from pfk.runtime.options import checked
from pfk.runtime.progress import progress_bar
from pfk.runtime.workers import DeviceThreads, beside
from pfk.sampler import labelled, log_potentials
from pfk.tracing.reading import state_shape

_CHECKED = 3  # draws at which the likelihood is computed again, with the full checks
_PROVED = "Each path is exact given its parameters."
_AUDITED = (
    "The bound over the parameters was found by search, and checked at every proposal. A mode that "
    "no proposal came near is missed."
)


class _Task(NamedTuple):
    """What the user asked for."""

    family: Callable[..., Model]
    held: Parameters
    priors: dict[str, Any]  # of the family's own arguments
    effects: dict[str, Any]  # the priors that are given for a structural model's first states
    guess: Parameters


def _task(family: object, y: object, priors: object, fixed: Mapping[str, Any] | None) -> _Task:
    """Check what the user gave, and add a ready model's default priors."""
    given = checks.as_named("priors", priors, "SciPy's frozen distributions")
    function, held = unwrapped(family, fixed)
    both = given.keys() & dict(fixed or {}).keys()
    if both:
        raise InputError(f"{min(both)} is both fixed and given a prior. Leave out one of the two.")
    facts = facts_of(function) or NO_FACTS
    names = [*regressors_of(held), effects.INTERCEPT] if facts.has_effects else []
    own = {n: given.pop(n) for n in list(given) if n in names or (names and n.startswith("first_"))}
    held, given = facts.spelt_out(held, given)
    seen = observations(y, 1) if facts.guess else np.zeros(0)
    with np.errstate(all="ignore"):
        guess = facts.guess(seen, held | dict.fromkeys(given)) if facts.guess else {}
    held = (facts.assumed(seen) if facts.assumed else {}) | held
    held = {name: value for name, value in held.items() if name not in given}
    free = [name for name in guess | given if name not in held]
    order = check_names(function, {*held, *free}, "priors")
    free.sort(key=lambda name: order.index(name) if name in order else len(order))

    def prior(name: str) -> Any:
        if given.get(name) is None and name in guess:
            is_variance = held.get("family") == "gaussian"
            return default_prior(name, guess[name], facts.unit(name, seen, held), is_variance)
        return checked_prior(name, given[name], facts.range_of(name))

    own = {name: checked_prior(name, value, ANY_NUMBER) for name, value in own.items()}
    return _Task(function, held, {name: prior(name) for name in free}, own, guess)


class _Target(NamedTuple):
    """The parameters that are drawn, and the model of the paths at each."""

    priors: Priors
    build: Builder
    model: Model  # the family's own, at usual parameters
    # From the parameters (n, k) and the paths of `build`'s models to those of the family's.
    whole_paths: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda values, paths: paths


def _target(task: _Task, y: object) -> _Target:
    """The family itself; or for a structural one, with its constants among the parameters."""
    count = len(task.priors)

    def family(parameters: Parameters) -> Model:
        return task.family(y, **task.held | parameters)

    def arguments(values: Any) -> Parameters:
        return dict(zip(task.priors, values[:count], strict=True))

    model = family({name: float(prior.ppf(0.6)) for name, prior in task.priors.items()})
    constants = effects.regression(model) if facts_of(task.family) else None
    known = model.emission.regressors if isinstance(model, Structural) else []
    strangers = task.effects.keys() - set(known if constants is None else constants.names)
    if strangers:
        raise InputError(
            f"{min(strangers)} cannot take a prior in this model. Give its first state by "
            "initial_mean and initial_sd."
        )
    if constants is not None:
        return _Target(
            Priors(task.priors | constants.priors(model) | task.effects),
            lambda values: constants.scalar_model(family(arguments(values)), values[count:]),
            model,
            lambda values, paths: constants.whole_paths(model, values[:, count:], paths),
        )
    if not task.priors and not task.effects:
        raise InputError("No parameter is unknown. Give one a prior, or use pfk.sample.")
    if not task.effects:
        return _Target(Priors(task.priors), lambda values: family(arguments(values)), model)
    assert isinstance(model, Structural)
    held = effects.holding(family, model, task.held)

    def build(values: Any) -> Model:
        return held(arguments(values), dict(zip(task.effects, values[count:], strict=True)))

    return _Target(Priors(task.priors | task.effects), build, model)


def _start(priors: Priors, guess: Parameters) -> np.ndarray:
    """A ready model's guess where the priors allow it, and else their medians."""
    values = []
    for name, prior in priors.each.items():
        own = guess.get(name, np.nan)
        values.append(own if np.isfinite(prior.logpdf(own)) else prior.ppf(0.5))
    return priors.points(np.array([values], float))[0]


def _has_zeros(y: Any) -> bool:
    """Whether some observation is exactly 0, as far as the data's form shows."""
    with contextlib.suppress(InputError):
        return bool((as_values(y) == 0).any())
    return False


def _plain(held: Parameters) -> Parameters:
    """Those that a file can keep."""
    kept = {}
    for name, value in held.items():
        with contextlib.suppress(TypeError, ValueError):
            if json.loads(json.dumps(value, allow_nan=False)) == value:
                kept[name] = value
    return kept


def _pointwise(
    task: _Task, y: object, parameters: dict[str, np.ndarray], paths: np.ndarray
) -> np.ndarray:
    """The log potentials (n, P) of each path, under its own parameters."""
    with quietly():
        models = (
            task.family(y, **task.held | {n: float(parameters[n][i]) for n in task.priors})
            for i in range(len(paths))
        )
        return np.concatenate(
            [log_potentials(own, path[None]) for own, path in zip(models, paths, strict=True)]
        )


def _paths(
    weigher: Weigher, found: Accepted, key: jax.Array, report: Callable[[int], object]
) -> np.ndarray:
    """One for each draw of the parameters, unless it came with its own."""
    paths = found.paths.copy()
    lacking = np.flatnonzero([path is None for path in paths])
    report(len(paths) - len(lacking))
    if len(lacking):
        drawn = weigher.paths(key, found.points[lacking], report)
        for i, path in zip(lacking, drawn, strict=True):
            paths[i] = path
    return np.stack(list(paths))


def _drawn(
    key: jax.Array, task: _Task, target: _Target, y: object, count: int, memory: float, bar: Any
) -> tuple[Accepted, np.ndarray, str]:
    """The parameters, the paths of the target's models at them, and the likelihood's method."""
    for_sums, for_paths = jax.random.split(devices.moved_here(key))
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    priors = target.priors
    start = _start(priors, task.guess)
    evaluator = Evaluator(for_sums, SAMPLES, memory)

    def check_zeros() -> None:
        if _has_zeros(y):
            check_proper(target.build, priors, priors.values(start[None])[0])

    with DeviceThreads() as threads:
        with beside(check_zeros) as checking:
            weigher = weigher_for(target.build, priors, start, evaluator, threads)
            checking.result()
        with beside(weigher.warm_up, start):
            quick = functools.partial(weigher.rough, is_search=True)
            survey = Survey(weigher.rough, at_modes(quick, priors, start, generator), generator)
            found = accept(survey, weigher, count, generator, lambda done: bar.update(done - bar.n))
            weigher.check(found.points[:_CHECKED])
            return found, _paths(weigher, found, for_paths, bar.update), weigher.method


def posterior(
    key: jax.Array,
    family: Callable[..., Model],
    y: ArrayLike,
    num_samples: int,
    *,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    memory_limit: float | None = None,
    progress: bool | None = None,
) -> Draws:
    """Draw parameters from their posterior, each with one exact path. The draws are independent.

    A path is proved exact given its parameters. The parameters come by rejection, against a bound
    that is found by search and checked at every proposal. A mode that none comes near is missed.

    Args:
        key: a JAX key.
        family: a function from `(y, **parameters)` to a model, as in `pfk.fit`.
        y: the observations.
        num_samples: how many draws.
        priors: a frozen SciPy distribution for each unknown parameter, by name. A ready model has
            defaults, and None asks for one. A regressor's effect takes a prior under its own name.
        fixed: parameters to hold, as in `pfk.fit`.
        memory_limit: bytes for the paths, and for one model's set-up.
        progress: as in `pfk.sample`.

    Returns:
        Draws whose `parameters` maps each name to an array (n,). Their `log_z` is the log
        evidence, and their `details` say how the bound fared.

    Raises:
        PfkError: if the posterior is improper, its bound does not settle, or the model is refused
            at some parameters that were proposed. Part of a sample is never returned.

    Examples:
        >>> import pfk
        >>> from scipy import stats
        >>> y = np.random.default_rng(0).normal(size=200) * 2
        >>> family = pfk.models.linear_gaussian
        >>> priors = {"c": stats.halfnorm(scale=5)}
        >>> fixed = {"a": 0, "b": 1}
        >>> draws = posterior(jax.random.key(0), family, y, 400, priors=priors, fixed=fixed)
        >>> draws.parameters["c"].shape, draws.paths.shape
        ((400,), (400, 200))
    """
    key = checks.as_key(key)
    count = checks.as_count("num_samples", num_samples)
    options = checked(progress=progress, memory_limit=memory_limit)
    task = _task(family, y, priors, fixed)
    with checks.float64(), devices.on_host(), interrupts.never_lost():
        target = _target(task, y)
        model = target.model
        if isinstance(model, FeynmanKac):
            require_paths(count, (model.length, *state_shape(model)), options)
        with quietly(), progress_bar(2 * count, progress, desc="Posterior", unit="step") as bar:
            found, paths, method = _drawn(key, task, target, y, count, options.memory_limit, bar)
    values = target.priors.values(found.points)
    paths = target.whole_paths(values, paths)
    parameters = dict(zip(target.priors.names, values.T.copy(), strict=True))
    if isinstance(model, Structural):
        assert model.names is not None
        firsts = {
            name: paths[:, 0, model.names.index(name)].copy() for name in model.emission.regressors
        }
        parameters |= {name: own for name, own in firsts.items() if name not in parameters}
    about = labelled(model)
    details = {
        "method": "posterior",
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "key_impl": str(jax.random.key_impl(key)),
        "likelihood": method,
        "proved": _PROVED,
        "audited": _AUDITED,
        "title": getattr(model, "title", ""),
        "arguments": list(task.priors),
        "fixed": _plain(task.held),
        "unsaved": sorted(task.held.keys() - _plain(task.held).keys()),
        "priors": {name: described(prior) for name, prior in target.priors.each.items()},
    }
    draws = Draws(
        paths,
        found.proposals,
        found.log_evidence,
        found.error,
        about.times,
        details | dict(about.details) | found.details,
        dict(about.inputs),
        parameters,
    )
    POINTWISE[draws] = functools.partial(_pointwise, task, y, parameters)
    return draws
