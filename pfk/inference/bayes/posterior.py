"""The public `posterior`."""

import contextlib
import functools
import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from pfk.analysis.tracing.user_functions import state_shape
from pfk.base.errors import InputError
from pfk.base.runtime import checks, devices, interrupts
from pfk.base.runtime.options import checked
from pfk.base.runtime.progress import Phases
from pfk.base.runtime.workers import DeviceThreads, beside
from pfk.inference.bayes.accepting import Accepted, accept
from pfk.inference.bayes.adapting import ProposalFitter
from pfk.inference.bayes.climbing import Density
from pfk.inference.bayes.compiled import likelihoods_for
from pfk.inference.bayes.likelihoods import Likelihoods
from pfk.inference.bayes.modes import find_modes, mixture_at
from pfk.inference.bayes.priors import described
from pfk.inference.bayes.propriety import check_proper
from pfk.inference.bayes.tails import Tails
from pfk.inference.bayes.task import Target, Task, checked_task, first_point, target_of
from pfk.inference.fitting.objective import quietly
from pfk.likelihood.evaluator import Evaluator
from pfk.models.model import FeynmanKac, Model
from pfk.models.observations import as_values
from pfk.models.ready import Parameters
from pfk.results.draws import POINTWISE, Draws
from pfk.results.plan import require_paths
from pfk.results.route import SAMPLES
from pfk.sampling.sampler import labelled, log_potentials

_CHECKED = 3  # draws at which the likelihood is computed again, with the full checks
_PROVED = "Each path is exact given its parameters."
_AUDITED = (
    "The bound over the parameters was found by search, and checked at every proposal. A mode that "
    "no proposal came near is missed."
)
_NO_LIKELIHOOD = (
    "The likelihood is 0 or cannot be computed at every parameter that was tried. Check that the "
    "priors cover values that can explain the data, or give start."
)


def _has_zeros(y: Any) -> bool:
    """Whether some observation is exactly 0, as far as the data's form shows."""
    with contextlib.suppress(InputError):
        return bool((as_values(y) == 0).any())
    return False


def _plain(held: Parameters) -> Parameters:
    """The fixed values that a file can keep."""
    kept = {}
    for name, given in held.items():
        value = given.item() if isinstance(given, np.generic) else given
        with contextlib.suppress(TypeError, ValueError):
            if json.loads(json.dumps(value, allow_nan=False)) == value:
                kept[name] = value
    return kept


def _pointwise(
    task: Task, y: object, parameters: dict[str, np.ndarray], paths: np.ndarray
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


def _counted(density: Density, phases: Phases) -> Density:
    """The same density, which also reports at how many points it has been computed."""

    def counting(points: np.ndarray) -> np.ndarray:
        heights = density(points)
        phases.note_work(len(points))
        return heights

    return counting


def _paths(likelihoods: Likelihoods, found: Accepted, key: jax.Array, phases: Phases) -> np.ndarray:
    """Draw a path for each accepted parameter that did not come with one."""
    paths = found.paths.copy()
    lacking = np.flatnonzero([path is None for path in paths])
    phases.begin("Drawing paths", "paths", len(paths))
    phases.advance(len(paths) - len(lacking))
    if len(lacking):
        drawn = likelihoods.paths(key, found.computed[lacking], phases.advance)
        for i, path in zip(lacking, drawn, strict=True):
            paths[i] = path
    return np.stack(list(paths))


def _drawn(
    key: jax.Array,
    task: Task,
    target: Target,
    y: object,
    count: int,
    with_paths: bool,
    memory: float,
    phases: Phases,
) -> tuple[Accepted, np.ndarray | None, str]:
    """Draw the parameters and any paths. Also give the name of the likelihood's method."""
    for_sums, for_paths = jax.random.split(devices.moved_here(key))
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    priors = target.priors
    start = first_point(task, priors)
    evaluator = Evaluator(for_sums, SAMPLES, memory)

    def check_zeros() -> None:
        if _has_zeros(y):
            check_proper(target.build, priors, priors.values(start[None])[0])

    with DeviceThreads() as threads:
        phases.begin("Compiling the likelihood")
        with beside(check_zeros) as checking:
            likelihoods = likelihoods_for(target.build, priors, start, evaluator, threads)
            checking.result()
        with beside(likelihoods.warm_up, start, with_paths):
            phases.begin("Seeking modes", "likelihoods")
            rough = _counted(Tails(likelihoods.rough, priors, start).log_density, phases)
            modes = find_modes(rough, priors, start, target.varied, generator)
            if not modes:
                likelihoods.refuse_if_only_drawn(start)
                raise InputError(_NO_LIKELIHOOD)
            likelihoods.note_mode(max(modes, key=lambda mode: mode.log_mass).point)
            phases.begin("Fitting the proposals", "likelihoods")
            tails = Tails(likelihoods.quick, priors, start, modes)
            density = _counted(tails.log_density, phases)
            fitter = ProposalFitter(density, mixture_at(modes, priors), generator)
            law = fitter.adapted()
            phases.begin("Drawing parameters", "draws", count)
            found = accept(law, fitter, likelihoods, tails, count, phases.reach)
            phases.begin("Checking the likelihood")
            if with_paths:
                is_bare = np.array([path is None for path in found.paths])
                found.computed[is_bare] = likelihoods.drawable(found.computed[is_bare], tails)
            likelihoods.check(np.vstack([found.computed[:_CHECKED], found.suspects]))
            paths = _paths(likelihoods, found, for_paths, phases) if with_paths else None
            return found, paths, likelihoods.method


def _results(
    task: Task, target: Target, found: Accepted, paths: np.ndarray | None
) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """The parameters by name, with every regressor's effect among them; and the family's paths."""
    values, paths = target.results(target.priors.values(found.computed), paths)
    # Where another point stood in for a draw, the draw itself is reported.
    is_own = [name in task.priors or name in task.effects for name in target.priors.names]
    values = np.where(is_own, target.priors.values(found.points), values)
    parameters = dict(zip(target.priors.names, values.T.copy(), strict=True))
    for name, entry in _effects_in_paths(task, target).items():
        assert paths is not None
        parameters[name] = paths[:, 0, entry].copy()
    return parameters, paths


def _effects_in_paths(task: Task, target: Target) -> dict[str, int]:
    """The entry of the state that holds each regressor's effect which is drawn with the path."""
    states = getattr(target.model, "names", ())
    return {
        name: states.index(regressor)
        for regressor, name in task.effect_names.items()
        if name not in target.priors.names
    }


def posterior(
    key: jax.Array,
    family: Callable[..., Model],
    y: ArrayLike,
    num_samples: int,
    *,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    start: Mapping[str, float | None] | None = None,
    paths: bool = True,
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
        priors: a SciPy distribution for each unknown parameter, by name. A ready model has
            defaults, and None asks for one. A regressor's effect takes a prior under its own name.
        fixed: parameters to hold, as in `pfk.fit`.
        start: values from which to seek a mode, as in `pfk.fit`. Others are tried as well.
        paths: if false, only the parameters and the evidence are kept, which is often much faster.
            The draws' `paths` then have the shape (n, 0).
        memory_limit: bytes for the paths, and for the likelihoods that are computed at once.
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
    instead = "pfk.log_z in a sampler of the parameters, and pfk.prepare and pfk.cftp for the paths"
    checks.require_host("posterior", instead, key, y, fixed, start)
    key = checks.as_key(key)
    count = checks.as_count("num_samples", num_samples)
    if not isinstance(paths, bool | np.bool_):
        raise InputError(f"paths must be True or False; got {paths!r}. Each draw has at most one.")
    options = checked(progress=progress, memory_limit=memory_limit)
    task = checked_task(family, y, priors, fixed, start)
    with checks.float64(), devices.on_host(), interrupts.never_lost():
        target = target_of(task, y)
        model = target.model
        with_paths = bool(paths or _effects_in_paths(task, target))
        if with_paths and isinstance(model, FeynmanKac):
            require_paths(count, (model.length, *state_shape(model)), options)
        with quietly(), contextlib.closing(Phases(progress)) as phases:
            memory = options.memory_limit
            found, drawn, method = _drawn(key, task, target, y, count, with_paths, memory, phases)
            parameters, drawn = _results(task, target, found, drawn)
    computed = dict(zip(target.priors.names, target.priors.values(found.computed).T, strict=True))
    about = labelled(model)
    details = {
        "method": "posterior",
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "key_impl": str(jax.random.key_impl(key)),
        "likelihood": method,
        "proved": _PROVED if paths else "",
        "audited": _AUDITED,
        "title": getattr(model, "title", ""),
        "arguments": list(task.priors),
        "fixed": _plain(task.held),
        "unsaved": sorted(task.held.keys() - _plain(task.held).keys()),
        "priors": {
            name: described(prior, parameters[name]) for name, prior in target.shown.items()
        },
        "computed_within": {
            name: [float(computed[name].min()), float(computed[name].max())]
            for name in task.priors
            if (computed[name] != parameters[name]).any()
        },
    }
    draws = Draws(
        drawn if paths and drawn is not None else np.empty((count, 0)),
        found.proposals,
        found.log_evidence,
        found.error,
        about.times,
        details | dict(about.details) | found.details,
        dict(about.inputs),
        parameters,
    )
    if paths:
        POINTWISE[draws] = functools.partial(_pointwise, task, y, computed)
    return draws
