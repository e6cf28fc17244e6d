"""The public `sample`, `sample_many` and `prepare`: check the options, make a plan, and draw."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from pfk.analysis.tracing.flatten import flatten
from pfk.analysis.tracing.program import Program
from pfk.analysis.tracing.signature import Signature, signature
from pfk.analysis.tracing.user_functions import functions_of, is_traced_model, state_shape
from pfk.base.errors import InputError, LimitError, PfkError
from pfk.base.randomness import streams
from pfk.base.runtime import backend, checks, devices, generic, interrupts
from pfk.base.runtime.chunks import in_chunks
from pfk.base.runtime.meshes import per_shard
from pfk.base.runtime.options import WORK_LIMIT, Options, checked
from pfk.base.runtime.progress import progress_bar
from pfk.base.runtime.workers import beside
from pfk.forests.options import BOUNDS, OF_THE_LAW, ForestOptions, checked_own
from pfk.models.model import FeynmanKac, FiniteModel, Model, Polymer
from pfk.models.pytrees import built
from pfk.results.draws import POINTWISE, Draws
from pfk.results.method import Read
from pfk.results.plan import About, Plan, Status, require_paths
from pfk.sampling import dispatch
from pfk.sampling.rehearsal import rehearsing
from pfk.sampling.sides import sides_of

# All draws have had these details since the first release. The forests give their own.
_WITHOUT_FORESTS = {"offspring": ForestOptions.offspring, "num_roots": 1, "guided": True}
_TIMES = 64  # in one call for the log potentials


@backend.host_jit()
def _along(potential: Program, times: Array, states: Array) -> Array:
    """Evaluate a log potential at the states (P, n, ...) of n paths. The result is (P, n)."""
    return jax.vmap(jax.vmap(potential, (None, 0)))(times, states)


def _pointwise(found: FiniteModel | Program, paths: np.ndarray) -> np.ndarray:
    """Evaluate the log potentials (n, P) along paths, from a finite model or a traced potential."""
    times = np.arange(paths.shape[1])
    if isinstance(found, FiniteModel):
        return np.asarray(found.log_potentials)[times, paths]
    with checks.float64(), devices.on_host():
        states = np.asarray(paths, float).swapaxes(0, 1)
        return in_chunks(functools.partial(_along, found), (times, states), _TIMES).T


def log_potentials(model: Model, paths: np.ndarray) -> np.ndarray:
    """Evaluate a model's log potentials (n, P) along n paths."""
    if isinstance(model, FiniteModel):
        return _pointwise(model, paths)
    with checks.float64():
        return _pointwise(flatten(functions_of(model)[2].body), paths)


def labelled(model: Model) -> About:
    """Collect what draws record of their model: its times, its states' names and its data."""
    details: dict[str, Any] = {}
    if isinstance(model, FeynmanKac) and model.names is not None:
        parts = model.components or {name: [i] for i, name in enumerate(model.names)}
        details = {"names": list(model.names), "components": dict(parts)}
    y = getattr(model, "y", None)
    return About(model.times, details, {} if y is None else {"y": y})


def _about(model: Model, found: Read, own: Signature) -> About:
    """Collect what draws record of their model, with its signature and its log potential.

    Those two come from `found`, so they have the numbers that the model had when it was traced.
    """
    about = labelled(model)
    potential = found if isinstance(found, FiniteModel) else found.potential.program
    logs = None if isinstance(model, Polymer) else functools.partial(_pointwise, potential)
    sides = None if isinstance(found, FiniteModel) else sides_of(found)
    details = {"signature": own, **about.details}
    return about._replace(details=details, pointwise=logs, warn=sides.warn if sides else None)


@contextlib.contextmanager
def advised(model: Model | Plan) -> Iterator[None]:
    """Add the model's advice on how to make it cheaper, if it has any, to a `LimitError`."""
    try:
        yield
    except LimitError as error:
        if isinstance(model, FeynmanKac) and model.advice():
            raise type(error)(f"{error}\n{model.advice()}") from None
        raise


def _checked_plan(plan: Plan, method: str, options: Options) -> Plan:
    """Check a user's plan against the method and the options, and move it to the host."""
    for name, value in options.own.items():
        if name != "capacity" and value != getattr(ForestOptions, name):
            raise InputError(f"A plan has already fixed {name}. Give it to pfk.prepare instead.")
    if method not in ("auto", plan.method):
        raise InputError(f"This plan has already fixed the method, as {plan.method!r}.")
    if np.ndim(plan.log_unit):
        raise InputError("This plan is stacked. Use jax.vmap(pfk.cftp), or sample each in turn.")
    plan = jax.device_get(plan).described(plan.about)
    if plan.fault() != Status.OK:
        raise InputError(f"This plan's model has no law. {Status(int(plan.fault())).message}")
    return plan


def _method(model: Model, method: str | None, options: Options) -> str | None:
    """Name the method that the options imply. Raise if they clash with it or with the model."""
    if isinstance(model, list | tuple | dict) or hasattr(model, "columns"):
        raise InputError("model must be one model. For several, or a frame, use pfk.sample_many.")
    if isinstance(model, FiniteModel) and "cell_width" in options.own:
        raise InputError("cell_width is for real states. On finite states, leave it as None.")
    for name in filter(options.own.__contains__, OF_THE_LAW):
        if method not in (None, "auto", "forests"):
            raise InputError(f"{name} is for the forests. Leave it out, or use method='forests'.")
        method = "forests"
    return method


def _new_plan(
    key: Array, model: Model, method: str | None, options: Options, will_draw: bool = False
) -> Plan:
    """Trace the model, choose a method and make its plan, all on the CPU."""
    method = _method(model, method, options)
    with rehearsing(method, will_draw) as preview, devices.on_host():
        key = devices.moved_here(key)
        with beside(streams.host_labels, key):  # every method needs the labels' code
            found = dispatch.read_model(model, options.memory_limit, preview)
        with beside(signature, found) as signed:
            plan = dispatch.make_plan(key, found, method, options)
            return plan.described(_about(model, found, signed.result()))


def prepare(
    key: Array,
    model: Model,
    *,
    method: str | None = None,
    offspring: str | None = None,
    num_roots: int | None = None,
    cell_width: float | None = None,
    capacity: int | None = None,
    bound: str = BOUNDS[0],
    guide: bool | None = None,
    memory_limit: float | None = None,
    work_limit: float = WORK_LIMIT,
    progress: bool | None = None,
) -> Plan:
    """Choose a method for a model and do its set-up, so that many draws can share that work.

    This works inside `jit`, `vmap` and `scan` too, with float64 on, for finite states, a linear
    Gaussian model, or one that suits the hull envelope. On finite states the method is "direct",
    unless you ask for the forests. What would raise outside shows in the status of `cftp`.

    Args:
        key: a JAX key of either kind, for the forests' pilot run.
        model: a `FeynmanKac`, or a model from `pfk.models`.
        method: as in `sample`. By default it is the forests where they reach, since
            `metropolis_step` needs them, and otherwise what `sample` would take.
        offspring: as in `sample`.
        num_roots: as in `sample`.
        cell_width: as in `sample`.
        capacity: the slots that `cftp` has for one generation of particles.
        bound: as in `sample`.
        guide: as in `sample`.
        memory_limit: bytes for reading the model and for the set-up.
        work_limit: as in `sample`.
        progress: as in `sample`.

    Returns:
        A plan for `sample` and `cftp`.

    Examples:
        >>> import pfk
        >>> model = pfk.models.linear_gaussian([0.1, 0.4], a=0.9, b=1.0, c=1.0)
        >>> prepare(jax.random.key(0), model).length
        2
    """
    if isinstance(model, Plan):
        raise InputError("model must be a pfk.FeynmanKac or come from pfk.models; got a plan.")
    own = checked_own(
        offspring=offspring,
        num_roots=num_roots,
        guide=guide,
        cell_width=cell_width,
        bound=bound,
        capacity=capacity,
    )
    options = checked(progress=progress, memory_limit=memory_limit, work_limit=work_limit, own=own)
    if method is not None:
        checks.as_choice("method", method, dispatch.NAMES)
    return per_shard(_prepared, key, model, method, options)


def _prepared(key: Array, model: Model, method: str | None, options: Options) -> Plan:
    """Plan inside the user's trace if the key or the model is traced, or else on the host."""
    model = built(model)
    if generic.is_traced(key) or is_traced_model(model):
        checks.require_x64()
        with checks.float64():
            method = _method(model, method, options)
            return dispatch.make_traced_plan(checks.as_key(key), model, method, options)
    with checks.float64(), jax.core.eval_context(), interrupts.never_lost(), advised(model):
        return _new_plan(checks.as_key(key), model, method, options)


def sample(
    key: Array,
    model: Model | Plan,
    num_samples: int,
    *,
    method: str = "auto",
    offspring: str | None = None,
    num_roots: int | None = None,
    cell_width: float | None = None,
    capacity: int | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    bound: str = BOUNDS[0],
    guide: bool | None = None,
    memory_limit: float | None = None,
    work_limit: float = WORK_LIMIT,
) -> Draws:
    """Draw exact, independent paths, in float64 whatever JAX's global setting.

    Draw i depends only on the key, i and the plan, so asking for more extends the sequence.

    Args:
        key: a JAX key of either kind.
        model: a model, or a plan from `prepare` to skip the set-up.
        num_samples: how many paths.
        method: "forests", "envelope", "direct", or "auto" for the one that is expected to give
            1,000 draws first. Giving `offspring`, `num_roots` or `guide` means "forests".
        offspring: "rounding", the paper's "uniform", or "poisson", which suits vectors, regimes and
            counts. None leaves the choice between "rounding" and "poisson" to the pilot.
        num_roots: N_1, the roots of each forest. None leaves it to the pilot.
        guide: False gives the paper's plain scheme. The default is True.
        cell_width: the paper's delta, for real states. It does not change the draws.
        capacity: the slots with which each pool starts. It does not change the draws.
        batch_size: the draws that are made together. It does not change the draws.
        progress: whether to show a bar on standard error. None: on a terminal or in a notebook.
        bound: on finite states "best-path", or the paper's "sum". It does not change the draws.
        memory_limit: bytes for reading the model, the set-up, the drawing and the output. The
            default is 4 GiB on a CPU, and on a GPU 80% of the memory that JAX has free.
        work_limit: particle steps for each draw, on average over a batch.

    Returns:
        The paths, with an estimate of log Z. Part of a sample is never returned.

    Raises:
        PfkError: an `InputError`, a `BoundError` or a `LimitError`, with a cause and a remedy.

    Examples:
        >>> import pfk
        >>> model = pfk.models.linear_gaussian([0.1, 0.4, 0.2], a=0.9, b=1.0, c=1.0)
        >>> sample(jax.random.key(0), model, 5).paths.shape
        (5, 3)
    """
    checks.require_host("sample", "pfk.prepare and pfk.cftp", key, model)
    model = built(model)
    key = checks.as_key(key)
    count = checks.as_count("num_samples", num_samples)
    own = checked_own(
        offspring=offspring,
        num_roots=num_roots,
        guide=guide,
        cell_width=cell_width,
        bound=bound,
        capacity=capacity,
    )
    options = checked(
        batch_size=batch_size,
        progress=progress,
        memory_limit=memory_limit,
        work_limit=work_limit,
        own=own,
    )
    checks.as_choice("method", method, dispatch.NAMES)
    with checks.float64(), interrupts.never_lost(), advised(model):
        if isinstance(model, Plan):
            plan = _checked_plan(model, method, options)
        else:
            if isinstance(model, FeynmanKac):  # before a long set-up
                require_paths(count, (model.length, *state_shape(model)), options)
            plan = _new_plan(key, model, method, options, will_draw=True)
        with devices.memory_errors():
            draws = plan.sample(key, count, options)
        if plan.about.warn is not None:
            plan.about.warn(draws.paths)
    run = {
        "method": plan.method,
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "key_impl": str(jax.random.key_impl(key)),
    }
    details = run | _WITHOUT_FORESTS | dict(plan.about.details) | draws.details
    times, _, inputs, logs, _ = plan.about
    draws = dataclasses.replace(draws, times=times, details=details, inputs=dict(inputs))
    if logs is not None:
        POINTWISE[draws] = logs
    return draws


def sample_many(
    key: Array,
    series: Iterable[Any] | Mapping[Any, Any],
    num_samples: int,
    *,
    model: Callable[[Any], Model] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Draws] | dict[Any, Draws]:
    """Draw exact paths for each of many series, with one progress bar. Their lengths may differ.

    Args:
        key: a JAX key. Series i gets the key `fold_in(key, i)`.
        series: a list or a dict of models. With `model`, a list or a dict of series, or a frame
            with one in each column.
        num_samples: how many paths for each.
        model: a function from a series to its model.
        progress: as in `sample`.
        **options: the other options of `sample`.

    Returns:
        The draws of each, in a list, or in a dict by name.

    Examples:
        >>> import pfk
        >>> def level(y):
        ...     return pfk.models.linear_gaussian(y, a=1.0, b=1.0, c=1.0)
        >>> found = sample_many(jax.random.key(0), {"a": [0.1, 0.4], "b": [0.3]}, 5, model=level)
        >>> found["b"].paths.shape
        (5, 1)
    """
    checks.require_host("sample_many", "jax.vmap over pfk.prepare and pfk.cftp", key)
    key = checks.as_key(key)
    named = hasattr(series, "items")
    if not isinstance(series, Iterable) or not (model is None or callable(model)):
        raise InputError("Give a list of models; or some series, and a function as model=.")
    pairs = list(series.items() if hasattr(series, "items") else enumerate(series))
    if len(dict(pairs)) < len(pairs):
        raise InputError("Two columns have the same name. Rename one.")
    models = {}
    found = {}
    try:
        for name, one in pairs:  # so that a slip in the last series shows before any work
            models[name] = built(one if model is None else model(one))
            if not isinstance(models[name], FeynmanKac | FiniteModel | Plan):
                raise InputError(
                    "It is no model. Give model=, a function from a series to its model."
                )
        with progress_bar(len(models), progress, unit="series") as bar:
            for i, (name, one) in enumerate(models.items()):
                own = jax.random.fold_in(key, i)
                found[name] = sample(own, one, num_samples, progress=False, **options)
                bar.update()
    except PfkError as error:
        raise type(error)(f"Series {name!r}: {error}") from error
    return found if named else list(found.values())
