"""The one door: a model is read, a method is chosen, and that method draws."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pfk.direct import direct_plan
from pfk.draws import Draws
from pfk.envelopes import envelope_plan
from pfk.errors import BoundError, InputError, LimitError, PfkError, Unsuited
from pfk.forests import coupling
from pfk.forests.pilot import forest_plan
from pfk.forests.plan import ForestPlan
from pfk.model import FeynmanKac, FiniteModel, Model
from pfk.plan import CouplingInfo, Plan
from pfk.randomness import streams
from pfk.runtime import checks
from pfk.runtime.lanes import per_shard
from pfk.runtime.options import COMPARED_DRAWS, METHODS, Options, checked
from pfk.runtime.progress import progress_bar
from pfk.runtime.workers import DeviceThreads
from pfk.tracing.reading import Reading, read

_OF_FORESTS = ("offspring", "num_roots", "guide")
# In steps of plain scalar code: the pilot and its compilation, and one particle step.
_FOREST_SET_UP, _FOREST_STEP = 4e8, 0.8


def _by_method(key: Array, model: FiniteModel | Reading, method: str, options: Options) -> Plan:
    if method == "forests":
        return forest_plan(key, model, options)
    return direct_plan(model) if method == "direct" else envelope_plan(model, options)


def _fastest(key: Array, model: FiniteModel | Reading, options: Options) -> Plan:
    """The plan that is expected to give 1,000 draws first. No option has a say in that."""
    lacks = []
    try:
        return direct_plan(model)
    except Unsuited as error:
        lacks.append(str(error))
    try:
        envelope = envelope_plan(model, options)
    except (Unsuited, BoundError, LimitError) as error:
        lacks.append(str(error))
    else:
        affordable = (envelope.effort(COMPARED_DRAWS) - _FOREST_SET_UP) / (
            COMPARED_DRAWS * _FOREST_STEP
        )
        try:
            if affordable < envelope.length:
                return envelope
            forest_plan(key, model, Options(work_limit=affordable))
        except (BoundError, LimitError):
            return envelope
    try:
        return forest_plan(key, model, options)
    except (BoundError, LimitError) as error:
        reasons = "".join(f"\n- {lack}" for lack in (*lacks, f"The forests: {error}"))
        raise type(error)(f"No method can draw from this model.{reasons}") from None


def _plan(key: Array, model: Model | Plan, method: str, **given: object) -> tuple[Plan, Options]:
    options, method = checked(**given), checks.as_choice("method", method, METHODS)
    if isinstance(model, Plan):
        for name in (*_OF_FORESTS, "cell_width", "bound"):
            if getattr(options, name) != getattr(Options, name):
                raise InputError(
                    f"A plan has already fixed {name}. Give it to pfk.prepare instead."
                )
        if method not in ("auto", model.method):
            raise InputError(f"This plan has already fixed the method, as {model.method!r}.")
        if np.ndim(model.log_unit):
            raise InputError(
                "This plan is stacked. Use jax.vmap(pfk.cftp), or sample each in turn."
            )
        return jax.device_get(model), options
    if isinstance(model, list | tuple | dict) or hasattr(model, "columns"):
        raise InputError("model must be one model. For several, or a frame, use pfk.sample_many.")
    if not isinstance(model, FeynmanKac | FiniteModel):
        raise InputError(f"model must be a pfk.FeynmanKac or come from pfk.models; got {model!r}.")
    if isinstance(model, FiniteModel) and options.cell_width is not None:
        raise InputError("cell_width is for real states. On finite states, leave it as None.")
    for name in (name for name in _OF_FORESTS if given[name] is not None):
        if method not in ("auto", "forests"):
            raise InputError(f"{name} is for the forests. Leave it out, or use method='forests'.")
        method = "forests"
    with DeviceThreads(1) as spare:  # every method needs the labels' code
        spare.submit(streams.host_labels, key)
        found = model if isinstance(model, FiniteModel) else read(model)
    plan = (
        _fastest(key, found, options)
        if method == "auto"
        else _by_method(key, found, method, options)
    )
    return plan, options


def prepare(
    key: Array,
    model: Model,
    *,
    method: str = "forests",
    offspring: str | None = None,
    num_roots: int | None = None,
    cell_width: float | None = None,
    capacity: int | None = None,
    bound: str = Options.bound,
    guide: bool | None = None,
    work_limit: float = Options.work_limit,
    progress: bool | None = None,
) -> Plan:
    """Do all that comes before drawing, and return a plan for `sample` and `cftp`.

    The options are those of `sample`. `metropolis_step` needs the default method.

    >>> import pfk
    >>> model = pfk.models.linear_gaussian([0.1, 0.4], a=0.9, b=1.0, c=1.0)
    >>> prepare(jax.random.key(0), model).length
    2
    """
    given = {name: value for name, value in locals().items() if hasattr(Options, name)}
    if isinstance(model, Plan):
        raise InputError("model must be a pfk.FeynmanKac or come from pfk.models; got a plan.")
    with checks.float64():
        return _plan(checks.as_key(key), model, method, **given)[0]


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
    bound: str = Options.bound,
    guide: bool | None = None,
    memory_limit: float = Options.memory_limit,
    work_limit: float = Options.work_limit,
) -> Draws:
    """Draw exact, independent paths, in float64 whatever JAX's global setting.

    Draw i depends only on the key, i and the plan, so asking for more extends the sequence.

    Args:
        key: a JAX key of either kind.
        model: a model, or a plan from `prepare` to skip the set-up.
        num_samples: how many paths.
        method: "forests", "envelope", "direct", or "auto" for the one that is expected to give
            1,000 draws first. Giving `offspring`, `num_roots` or `guide` means "forests".
        offspring: "rounding" (the default), or the paper's "uniform".
        num_roots: N_1, the roots of each forest. None leaves it to the pilot.
        guide: False gives the paper's plain scheme. The default is True.
        cell_width: the paper's delta, for real states. It does not change the draws.
        capacity: the slots with which each pool starts. It does not change the draws.
        batch_size: the draws that are made together. It does not change the draws.
        progress: whether to show a bar on standard error. None: on a terminal or in a notebook.
        bound: on finite states "best-path", or the paper's "sum". It does not change the draws.
        memory_limit: bytes for the work and the output.
        work_limit: particle steps for each draw, on average over a batch.

    Raises:
        InputError, BoundError, LimitError: and never returns part of a sample.

    >>> import pfk
    >>> model = pfk.models.linear_gaussian([0.1, 0.4, 0.2], a=0.9, b=1.0, c=1.0)
    >>> sample(jax.random.key(0), model, 5).paths.shape
    (5, 3)
    """
    given = {name: value for name, value in locals().items() if hasattr(Options, name)}
    key, count = checks.as_key(key), checks.as_count("num_samples", num_samples)
    with checks.float64():
        plan, options = _plan(key, model, method, **given)
        draws = plan.sample(key, count, options)
    details = {
        "method": plan.method,
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "key_impl": str(jax.random.key_impl(key)),
        # Without forests there is one root, which has one child and follows the whole future.
        "offspring": Options.offspring,
        "num_roots": int(plan.num_roots),
        "guided": True,
    }
    if isinstance(model, FeynmanKac) and model.names is not None:
        own = model.components or {name: [i] for i, name in enumerate(model.names)}
        details |= {"names": list(model.names), "components": dict(own)}
    return dataclasses.replace(
        draws, times=getattr(model, "times", None), details=details | draws.details
    )


def sample_many(
    key: Array,
    series: Iterable[Any] | Mapping[Any, Any],
    num_samples: int,
    *,
    model: Callable[[Any], Model] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Draws] | dict[Any, Draws]:
    """`sample` for each of many series, with one progress bar. Their lengths may differ.

    `series` is a list or a dict of models. With `model`, a function from a series to its model,
    it is a list or a dict of series, or a frame with one in each column. The result is a list, or a
    dict by name. Series i gets the key `fold_in(key, i)`, and the other options of `sample`.

    >>> import pfk
    >>> def level(y):
    ...     return pfk.models.linear_gaussian(y, a=1.0, b=1.0, c=1.0)
    >>> found = sample_many(jax.random.key(0), {"a": [0.1, 0.4], "b": [0.3]}, 5, model=level)
    >>> found["b"].paths.shape
    (5, 1)
    """
    key, named = checks.as_key(key), hasattr(series, "items")
    if not isinstance(series, Iterable) or not (model is None or callable(model)):
        raise InputError("Give a list of models; or some series, and a function as model=.")
    pairs = list(series.items() if hasattr(series, "items") else enumerate(series))
    if len(dict(pairs)) < len(pairs):
        raise InputError("Two columns have the same name. Rename one.")
    models, found = {}, {}
    try:
        for name, one in pairs:  # so that a slip in the last series shows before any work
            models[name] = one if model is None else model(one)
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


def _on_device(plan: Plan) -> Plan:
    if not isinstance(plan, Plan):
        raise InputError(f"Expected a plan from pfk.prepare(key, model); got {type(plan)}.")
    if not jax.enable_x64.value or plan.log_unit.dtype != np.float64:
        raise InputError(
            "Exact draws need float64. Turn it on before the plan is stacked or traced: call "
            'jax.config.update("jax_enable_x64", True), or work inside `with '
            "jax.enable_x64(True):`. pfk.sample does that by itself."
        )
    if plan.log_unit.ndim:
        raise InputError("This plan is stacked. Map over it with jax.vmap.")
    return jax.tree.map(jnp.asarray, plan)


@jax.jit
def _draw(key: Array, plan: Plan, max_steps: Array) -> tuple[Array, CouplingInfo]:
    return plan.draw(streams.from_key(key), max_steps)


def cftp(key: Array, plan: Plan, *, max_steps: int = 100_000) -> tuple[Array, CouplingInfo]:
    """One exact draw, of shape (P,) or (P, d). Pure and fixed-shape, and needs float64.

    Where `info.ok` is false the path is all NaN, or all the least int64. Never drop such a
    chain, since the survivors are biased: replay its key with more room, as `pfk.sample` does.
    `cftp(jax.random.fold_in(key, i), plan)` is draw i of `pfk.sample(key, plan, n)`.

    >>> import pfk
    >>> environment = pfk.models.bernoulli_environment(jax.random.key(0), 16, 0.5)
    >>> plan = pfk.prepare(jax.random.key(1), pfk.models.directed_polymer(environment, beta=1.0))
    >>> keys = jax.random.split(jax.random.key(2), 24)
    >>> with jax.enable_x64(True):
    ...     paths, info = jax.jit(jax.vmap(cftp, in_axes=(0, None)))(keys, plan)
    >>> paths.shape, bool(info.ok.all())
    ((24, 16), True)
    """
    plan = _on_device(plan)
    with checks.float64():
        return per_shard(_draw, checks.as_key(key), plan, jnp.asarray(max_steps))


def metropolis_step(key: Array, plan: Plan, path: ArrayLike) -> tuple[Array, coupling.StepInfo]:
    """One step of the paper's Markov chain, which leaves the path law invariant.

    Pure, and needs float64. `path` and the result have the shape (P,) or (P, d). Where
    `info.ok` is false the result is filled as in `cftp`.

    >>> import pfk
    >>> environment = pfk.models.bernoulli_environment(jax.random.key(0), 16, 0.5)
    >>> plan = pfk.prepare(jax.random.key(1), pfk.models.directed_polymer(environment, beta=1.0))
    >>> with jax.enable_x64(True):
    ...     path, info = metropolis_step(jax.random.key(2), plan, np.arange(16) % 2)
    >>> path.shape, bool(info.ok)
    ((16,), True)
    """
    if not isinstance(plan := _on_device(plan), ForestPlan):
        raise InputError("The Metropolis step grows forests. Prepare with method='forests'.")
    with checks.float64():
        return per_shard(coupling.metropolis_step, checks.as_key(key), plan, jnp.asarray(path))
