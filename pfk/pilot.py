"""The pilot run: the scales c_t, the guide, the cells, N_1 and a capacity.

A draw depends on the scales, the guide and N_1. They are therefore chosen with the default
bound in a pool of a standard size, whatever bound, capacity and limits the caller asked for.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from pfk import checks, filtering, finite, offspring, streams
from pfk.bounds import states
from pfk.bounds.boxes import CellBound, make_cells
from pfk.bounds.envelope import find_peaks, level_of, make_envelope
from pfk.continuous import ContinuousDynamics, Traced, trace_model
from pfk.errors import BoundError, InputError, LimitError
from pfk.guide import Guided, make_guide
from pfk.model import FeynmanKac, FiniteModel, Model, impossible, undefined
from pfk.offspring import LAWS
from pfk.plan import Plan, System, Tuning
from pfk.pool import NoRoom, Pool, default_capacity, wrong_bound
from pfk.steps import Steps, step_label
from pfk.streams import Label, Stream
from pfk.tuning import Survey, check_reach, tune

MEMORY_LIMIT = 4 * 2**30
WORK_LIMIT = 1e10

_FILTER_SIZES = (2048, 65536)
_BOX_WEIGHT = 2.5
_CONTINUOUS_ADVICE = (
    "Look for an outlier or a very sharp observation there. Heavier-tailed noise, guide=True or "
    "a shorter series lowers the cost; or raise work_limit."
)
_FINITE_ADVICE = (
    "pfk.direct.transfer_matrix draws from the same law exactly, at a far lower cost; or raise "
    "work_limit."
)


class Options(NamedTuple):
    offspring: str
    num_roots: int | None
    cell_width: float | None
    bound: str
    guide: bool
    work_limit: float


def survey(
    pool: Pool, seed: Label, weight: float, member: int = 0, most: int = 32, first: int = 2
) -> Survey:
    """Measure bounds: `first` of them, and up to `most` if they are cheap."""

    def measure(ages: np.ndarray, size: float) -> np.ndarray:
        ones = np.ones(len(ages), np.int64)
        return pool.bounds(Steps(step_label(seed, ages), ones > 0, member * ones, ones), size)

    start = pool.meter.kept
    bounds = measure(np.arange(first), 1.0)
    work = (pool.meter.kept - start) / first
    count = int(min(most, 2e7 / (1 + work)))
    if count > first:
        bounds = np.append(bounds, measure(np.arange(first, count), work / pool.length))
    return Survey(bounds, (pool.meter.kept - start) / len(bounds) / pool.length, weight)


class Outlook(NamedTuple):
    """What is known of a finite model without growing a forest."""

    side: float  # about the mean of side(z)
    bound: float  # the largest mean of side(z) over paths, which the mean bound exceeds
    size: float  # the mean number of live particles in a bound
    worst_time: int

    def survey(self) -> Survey:
        return Survey(np.array([self.bound]), self.size, 1.0)


def outlook(model: FiniteModel, levelled: finite.Levelled, law: offspring.Law) -> Outlook:
    means = levelled.means
    siblings = np.where(means > 0, offspring.mean_siblings(law, means), 0)
    possible = model.probabilities > 0
    leaves, steps, best = np.ones(means.shape[1]), np.ones(means.shape[1]), np.zeros(means.shape[1])
    side, work, worst = 0.0, 0.0, np.empty(model.length)
    for t in reversed(range(model.length)):
        # `leaves` and `steps` are means for one child of each state at time t.
        own = np.minimum(siblings[t] * leaves, 1e100)
        side += float(np.minimum(levelled.predicted[t] * means[t], 1) @ own)
        work += float(siblings[t] @ steps)
        ahead = np.where(possible, best[model.successors], 0).max(axis=1)
        best, worst[t] = np.where(means[t] > 0, own + ahead, 0), own.max()
        leaves, steps = (
            np.minimum(model.probabilities * value[model.successors], 1e40).sum(axis=1)
            for value in (means[t] * leaves, 1 + means[t] * steps)
        )
    return Outlook(side, float(best.max()), work / model.length, int(worst.argmax()))


def _finite_plan(
    seed: Label, model: FiniteModel, options: Options
) -> tuple[System, Tuning, float, bool]:
    if options.cell_width is not None:
        raise InputError("cell_width is for real states. On finite states, leave it as None.")
    levelled = finite.level(model)
    law = offspring.make_law(options.offspring, levelled.means.max(axis=1))
    ahead = outlook(model, levelled, law)
    rough = tune(ahead.survey(), ahead.side, model.length, options.num_roots)
    check_reach(rough.cost, ahead.worst_time, options.work_limit, _FINITE_ADVICE)
    dynamics, size = finite.finite_dynamics(model, [levelled.means]), len(model.initial)
    system = System(dynamics, law, states.StateBound(np.bool_(True), size))
    try:
        measured = survey(_pilot_pool(system), seed, 1.0)
    except NoRoom:
        measured = ahead.survey()
    tuning = tune(measured, ahead.side, model.length, options.num_roots)
    check_reach(tuning.cost, ahead.worst_time, options.work_limit, _FINITE_ADVICE)
    system = system._replace(bound=states.StateBound(np.bool_(options.bound == "best-path"), size))
    return system, tuning, -levelled.log_scale.sum(), False


def _pilot_pool(system: System, boxes: bool = False) -> Pool:
    pool = Pool(system, capacity=default_capacity(), memory=MEMORY_LIMIT)
    pool.max_capacity = 1 << (17 if boxes else 21)
    return pool


class _Scaled(NamedTuple):
    guided: Guided
    filtered: filtering.Filtered
    log_peak: np.ndarray

    def excess(self) -> float:
        """About how many siblings a spine on the peaks has. It ranks the guide and no guide."""
        log_means = np.nan_to_num(self.log_peak - self.filtered.log_mean, nan=np.inf, posinf=np.inf)
        return float(np.expm1(np.minimum(log_means, 500)).sum())


def _scale(guided: Guided, seed: Label) -> _Scaled:
    for size in _FILTER_SIZES:
        filtered = jax.device_get(filtering.point_filter(guided.model, seed, size))
        centre = np.nan_to_num(filtered.centre, nan=0, posinf=0, neginf=0)
        scale = np.nan_to_num(filtered.scale, nan=0, posinf=0)
        scale = np.where(scale > 1e-12 * np.abs(centre), scale, 1 + np.abs(centre))
        log_peak = np.asarray(find_peaks(guided.model.log_potential, centre, scale))
        log_peak = np.where(log_peak < -1e300, -np.inf, log_peak)
        if not np.isneginf(filtered.log_mean).any() or np.isneginf(log_peak).any():
            break
    return _Scaled(guided, filtered._replace(centre=centre, scale=scale), log_peak)


def _guided_or_plain(model: Traced, seed: Label, wanted: bool) -> _Scaled | Guided:
    """The guided model where it is proved bounded and does no worse; else the plain one."""
    guide = make_guide(model) if wanted else None
    best, where = None, np.ones(model.length, bool)
    while guide is not None and where.any() and (guided := guide.twisted(where)) is not None:
        if guided.flat:
            return guided
        scaled = _scale(guided, seed)
        unbounded = np.isposinf(scaled.log_peak)
        if not unbounded.any():
            best = scaled
            break
        if guide.can_skip_times and guide.temper():
            continue
        if not guide.can_skip_times or not (where & unbounded).any():
            break
        where &= ~unbounded
    if best is not None and best.excess() <= model.length / 2:
        return best
    plain = _scale(Guided(model, 0.0), seed)
    return best if best is not None and best.excess() < plain.excess() else plain


def _check_scaled(scaled: _Scaled) -> None:
    log_mean, log_peak = scaled.filtered.log_mean, scaled.log_peak
    for t in np.flatnonzero(~np.isfinite(log_mean) | np.isneginf(log_peak))[:1].tolist():
        if np.isnan(log_mean[t]) or log_mean[t] == np.inf:
            raise undefined(t)
        if log_mean[t] <= log_peak[t] == -np.inf:
            raise impossible(t)
        if log_mean[t] == -np.inf:
            raise LimitError(
                f"A draw is out of reach, or no path can explain the data: at time {t} all "
                f"{_FILTER_SIZES[-1]} particles of the pilot had potential 0. Check the "
                "observation there, widen the potential, or mark it as missing."
            )
    for t in np.flatnonzero(np.isposinf(log_peak))[:1].tolist():
        raise BoundError(
            f"The potential at time {t} is unbounded, or pfk could not prove a bound for it, and "
            "no guide mends that. Use guide=True with Gaussian transition noise, change the "
            "model or the observation there, or supply bounds with pfk.with_bounds."
        )
    for t in np.flatnonzero(log_mean > log_peak)[:1].tolist():
        raise wrong_bound(f"the potential at time {t} exceeds its supremum")


def _best_cells(
    system: System, cells: Any, seed: Label, side: float
) -> tuple[CellBound, Survey] | None:
    """Refine the cells for as long as that lowers the cost. None if no bound fits the pilot."""
    assert isinstance(system.dynamics, ContinuousDynamics)
    dimension, length = math.prod(system.dynamics.model.shape), system.dynamics.length
    best, lowest = None, np.inf
    for per_axis in {1: (1, 4, 16, 64, 256), 2: (1, 4, 16), 3: (1, 3, 6)}.get(dimension, (1, 2)):
        bound = cells(per_axis=per_axis)
        try:
            measured = survey(_pilot_pool(system._replace(bound=bound), True), seed, _BOX_WEIGHT)
        except NoRoom:
            if best is None:
                continue
            break
        cost = tune(measured, side, length).cost + (_BOX_WEIGHT - 1) * measured.size * length
        if cost >= 0.9 * lowest:
            break
        best, lowest = (bound, measured), cost
        if measured.bounds.mean() < 3 * side:
            break  # finer cells cost more than they could save
    return best


def _continuous_plan(
    seed: Label, model: FeynmanKac, options: Options
) -> tuple[System, Tuning, float, bool]:
    traced, length = trace_model(model), model.length
    scaled = _guided_or_plain(traced, streams.child(seed, 0, 0), options.guide)
    if isinstance(scaled, Guided):  # every mean is 1, so every particle has one child
        flat = ContinuousDynamics(scaled.model, np.zeros(length), np.zeros(length))
        tuning = tune(Survey(np.zeros(1), 0.0, 1.0), 0.0, length, options.num_roots)
        check_reach(tuning.cost, 0, options.work_limit, "Lower num_roots or raise work_limit.")
        law = offspring.make_law(options.offspring, np.ones(length))
        return System(flat, law, None), tuning, scaled.log_mass, True
    _check_scaled(scaled)
    guided, (log_mean, centre, scale, pairs), log_peak = scaled

    # The extra room covers the margin that boxes add to the peak.
    peaks = np.exp(np.minimum(log_peak - log_mean, 600)) * (1 + 1e-6)
    check_reach(
        float((peaks - 1) @ np.arange(length, 0, -1)),
        int(peaks.argmax()),
        options.work_limit,
        _CONTINUOUS_ADVICE,
    )
    law = offspring.make_law(options.offspring, peaks)
    births = offspring.mean_siblings(law, peaks)
    rounding = isinstance(law, offspring.Rounding)
    side = float(pairs.sum() if rounding else births.sum())
    dynamics = ContinuousDynamics(guided.model, -log_mean, log_peak)
    envelope = make_envelope(guided.model.log_potential, centre, scale, log_peak)
    programs = (guided.model.transition, guided.model.log_potential)
    if any(op.name == "hand_bound" for program in programs for op in program.code.ops):
        lost = filtering.audit_boxes(dynamics, envelope, scale, streams.child(seed, 1, 0))
        for t in np.flatnonzero(lost)[:1]:
            raise wrong_bound(f"at time {t} a value lies outside the bounds given for its box")

    def cells(**size: Any) -> CellBound:
        birth_level = np.asarray(level_of(peaks, np.full(length, float(rounding))))
        return make_cells(envelope, scale, birth_level, **size)

    system, worst_time = System(dynamics, law, None), int(peaks.argmax())
    if (found := _best_cells(system, cells, seed, side)) is None:
        log_sizes = filtering.box_filter(dynamics, envelope, births, streams.child(seed, 2, 0))
        sizes = np.exp(np.minimum(log_sizes, 300))
        worst_time = int(np.diff(np.log(np.asarray(sizes) + 1e3), prepend=np.log(1e3)).argmax())
        found = cells(), Survey(np.array(sizes[-1:]), float(sizes.mean()), _BOX_WEIGHT)
    bound, measured = found
    tuning = tune(measured, side, length, options.num_roots)
    check_reach(tuning.cost, worst_time, options.work_limit, _CONTINUOUS_ADVICE)
    if options.cell_width is not None:
        bound = cells(width=options.cell_width)
        try:
            own = survey(_pilot_pool(system._replace(bound=bound), True), seed, _BOX_WEIGHT)
            tuning = tune(own, side, length, int(tuning.num_roots))
        except NoRoom:
            pass  # the limits still guard the run
    log_unit = guided.log_mass + log_mean.sum()
    return system._replace(bound=bound), tuning, log_unit, guided.model is not traced


def _capacity(system: System, tuning: Tuning) -> int:
    """Room in which one chain seldom overflows. Coarse, so that similar models agree on it."""
    need = 3 * tuning.num_roots + 24 * tuning.mean_side + 6 * tuning.bound_size
    if isinstance(system.dynamics, finite.FiniteDynamics):
        need = max(need, 1024, min(2 * system.dynamics.means.size, 1 << 16))
    return min(4 ** math.ceil(math.log(max(need, 4), 4)), 1 << 26)


def prepare(
    key: jax.Array,
    model: Model,
    *,
    offspring: str = "rounding",
    num_roots: int | None = None,
    cell_width: float | None = None,
    capacity: int | None = None,
    bound: str = "best-path",
    guide: bool = True,
    work_limit: float = WORK_LIMIT,
) -> Plan:
    """Run the pilot, and return a plan for `sample`, `cftp` and `metropolis_step`.

    The options are those of `sample`. `None` means chosen from the pilot.

    >>> import pfk
    >>> model = pfk.models.linear_gaussian([0.1, 0.4], a=0.9, b=1.0, c=1.0)
    >>> prepare(jax.random.key(0), model).length
    2
    """
    if not isinstance(model, FeynmanKac | FiniteModel):
        raise InputError(f"model must be a pfk.FeynmanKac or come from pfk.models; got {model!r}.")
    options = Options(
        checks.as_choice("offspring", offspring, LAWS),
        None if num_roots is None else checks.as_count("num_roots", num_roots),
        None if cell_width is None else checks.as_positive("cell_width", cell_width),
        checks.as_choice("bound", bound, states.NAMES),
        checks.as_choice("guide", guide, (True, False)),
        checks.as_limit("work_limit", work_limit),
    )
    capacity = None if capacity is None else checks.as_count("capacity", capacity)
    with checks.float64():
        seed = streams.branch(streams.host_labels(checks.as_key(key)), Stream.PILOT)
        if isinstance(model, FiniteModel):
            system, tuning, log_unit, guided = _finite_plan(seed, model, options)
        else:
            system, tuning, log_unit, guided = _continuous_plan(seed, model, options)
    capacity = capacity or _capacity(system, tuning)
    return Plan(system, tuning, np.float64(log_unit), np.bool_(guided), capacity)
