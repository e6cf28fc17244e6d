"""The pilot for boxes: the twist, the scales, the proofs of bounds, and the cells."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pfk.analysis.intervals.spans import with_margin
from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.analysis.tracing.reading import Reading
from pfk.base.randomness import streams
from pfk.base.randomness.streams import Label
from pfk.base.runtime.arrays import first_true
from pfk.base.runtime.workers import beside
from pfk.forests import offspring, scales
from pfk.forests.bounds.box_bound import CellBound, make_cells
from pfk.forests.bounds.level_sets import LevelSets, level_of, make_level_sets
from pfk.forests.bounds.peaks import Tails, compile_search, prove_peaks
from pfk.forests.continuous import ContinuousDynamics
from pfk.forests.guide import Guide, Guided, untwisted
from pfk.forests.options import ForestOptions
from pfk.forests.pilot import filtering, reach
from pfk.forests.pilot.measuring import (
    PilotResult,
    compile_growth,
    compiling_ahead,
    measure_bounds,
    pilot_pool,
)
from pfk.forests.pilot.population import BOXES, LARGEST_LOG, ProvedPotential, log_population
from pfk.forests.pilot.tuning import MeasuredBounds, check_reach, tune
from pfk.forests.pools.host_pool import NoRoom, Pool
from pfk.forests.system import NoSiblings, System
from pfk.models.model import impossible, wrong_bound

_FILTER_SIZES = (2048, 65536)
_BOX_WEIGHT = 2.5  # the cost of growing a box, in units of a point's
_CELLS_PER_AXIS = {1: (1, 4, 16, 64, 256), 2: (1, 4, 16), 3: (1, 3, 6)}  # by the state's size
_LOG_ZERO = -1e300  # outward rounding gives about this for a log peak of -inf
_PEAK_MARGIN = 1 + 1e-6  # covers the rounding of a peak mean
_HALVED = (1, 2)  # the cells per axis that are tried for any larger state
_LEVEL_BYTES = 12_000  # for each time and each entry of the state, while level sets are proved


class _ProvedModel(NamedTuple):
    """A model, with the summary of its particle filter and proved bounds on its potentials."""

    guided: Guided
    filtered: filtering.FilterSummary
    log_peak: np.ndarray  # (P,) at least sup log G_t
    tails: Tails

    def excess(self) -> float:
        """About how many siblings a spine on the peaks has. Of two models, fewer is cheaper."""
        log_means = np.nan_to_num(self.log_peak - self.filtered.log_mean, nan=np.inf, posinf=np.inf)
        return float(np.expm1(np.minimum(log_means, 500)).sum())


class Boxed(NamedTuple):
    """A tuned system of boxes, before the user's limit on work and width of cells are applied."""

    cost: float  # particle steps for a draw
    # Given the limit on work, returns the pilot's result or raises.
    within: Callable[[float], PilotResult]


def _filter_and_prove(guided: Guided, seed: Label) -> _ProvedModel:
    """Filter the model, with more particles if all die, and prove its peaks."""
    for size in _FILTER_SIZES:
        with beside(filtering.point_filter, guided.model, seed, size) as running:
            compile_search(guided.model.log_potential, guided.model.shape)
            filtered = filtering.usable(running.result())
        log_peak, tails = prove_peaks(
            guided.model.log_potential, filtered.centre, filtered.scale, filtered.log_mean
        )
        log_peak = np.where(log_peak < _LOG_ZERO, -np.inf, log_peak)
        if not np.isneginf(filtered.log_mean).any() or np.isneginf(log_peak).any():
            break
    return _ProvedModel(guided, filtered, log_peak, tails)


def _best_twist(guide: Guide, seed: Label) -> _ProvedModel | None:
    """Twist the model at as many times as leave its potentials proved bounded; else None."""
    where = np.ones(guide.model.length, bool)
    while where.any():
        guided = guide.twisted(where)
        if guided is None:
            break
        proved = _filter_and_prove(guided, seed)
        unbounded = np.isposinf(proved.log_peak)
        if not unbounded.any():
            return proved
        if not guide.affine:
            break
        if not guide.move_tangents_inside():
            if not (where & unbounded).any():
                break
            where &= ~unbounded
    return None


def rough_cost(reading: Reading, guide: Guide | None, seed: Label, limit: float) -> reach.Rough:
    """Estimate the cost of a vector's boxes from a few points, with the guide if that is lower."""
    model = reading.traced
    twisted = guide and guide.twisted(np.ones(model.length, bool))
    options = ForestOptions(work_limit=limit, guide=guide is not None)
    found = []
    for guided in filter(None, (twisted, untwisted(model, guide))):
        filtered = filtering.usable(filtering.point_filter(guided.model, seed, _FILTER_SIZES[0]))
        mode = filtered.centre if guide is None else guide.centre
        found.append(reach.rough_cost(guided.model, filtered, mode, seed, options))
    return min(found, key=lambda rough: (rough.refusal is not None, rough.cost))


def _guided_or_plain(model: ModelPrograms, seed: Label, guide: Guide | None) -> _ProvedModel:
    """Choose between the guided model and the plain one, by the siblings that each gives."""
    best = None if guide is None else _best_twist(guide, seed)
    if best is not None and best.excess() <= model.length / 2:
        return best
    plain = _filter_and_prove(untwisted(model, guide), seed)
    return best if best is not None and best.excess() < plain.excess() else plain


def _check_finite(proved: _ProvedModel) -> None:
    """Raise, with the time and the cause, unless every mean and peak is finite."""
    log_mean = proved.filtered.log_mean
    log_peak = proved.log_peak
    t = first_true(~np.isfinite(log_mean) | np.isneginf(log_peak))
    if t is not None and log_mean[t] <= log_peak[t] == -np.inf:
        raise impossible(t)
    filtering.check_weights(log_mean, _FILTER_SIZES[-1])
    t = first_true(np.isposinf(log_peak))
    if t is not None:
        raise reach.unbounded(proved.guided.model, proved.filtered, t)
    t = first_true(log_mean > log_peak)
    if t is not None:
        raise wrong_bound(f"the potential at time {t} exceeds its supremum")


def _best_cells(
    system: System,
    cells: Callable[..., CellBound],
    log_sizes: Callable[[CellBound], np.ndarray],
    seed: Label,
    side: float,
) -> tuple[CellBound, MeasuredBounds] | None:
    """Refine the cells for as long as that lowers the cost. None if no bound fits the pilot."""
    assert isinstance(system.dynamics, ContinuousDynamics)
    size = math.prod(system.dynamics.model.shape)
    length = system.dynamics.length
    best = None
    lowest = np.inf
    for per_axis in _CELLS_PER_AXIS.get(size, _HALVED):
        bound = cells(per_axis=per_axis)
        # A vector's bound is slow to compile and often early_refusal, so an estimate comes first.
        if best is None and size > 1 and log_sizes(bound).max() > reach.LOG_TOO_MANY_BOXES:
            continue
        try:
            measured = measure_bounds(
                pilot_pool(system._replace(bound=bound), True), seed, _BOX_WEIGHT
            )
        except NoRoom:
            if best is None:
                continue
            break
        cost = tune(measured, side, length).cost + (_BOX_WEIGHT - 1) * measured.size * length
        if cost >= 0.9 * lowest:
            break
        best = (bound, measured)
        lowest = float(cost)
        if measured.bounds.mean() < 3 * side:
            break  # finer cells cost more than they could save
    return best


def _flat(model: ModelPrograms, options: ForestOptions) -> System:
    """The system of a model whose potentials are all 1, so that every particle has one child."""
    zeros = np.zeros(model.length)
    ones = np.ones(model.length)
    dynamics = ContinuousDynamics(model, zeros, zeros, scales.schedule(ones, zeros))
    return System(dynamics, offspring.make_law(options.offspring, ones), NoSiblings())


def flat_pilot(guided: Guided, options: ForestOptions) -> PilotResult:
    """Tune a model whose potentials are all 1, which needs no filter and no bound."""
    tuning = tune(
        MeasuredBounds(np.zeros(1), 0.0, 1.0), 0.0, guided.model.length, options.num_roots
    )
    check_reach(tuning.cost, 0, options.work_limit, "Lower num_roots or raise work_limit.")
    return _flat(guided.model, options), tuning, guided.log_mass, True


def _system_of_points(proved: _ProvedModel, options: ForestOptions) -> tuple[System, np.ndarray]:
    """Choose the scales. Return the system, still without a bound, and the peak means (P,)."""
    log_mean = proved.filtered.log_mean
    length = len(proved.log_peak)
    top = np.asarray(with_margin(proved.log_peak))  # as the boxes see it
    boosts = np.zeros(length)
    if options.offspring == "rounding":
        boosts = np.asarray(scales.log_boosts(top - log_mean))
    log_scale = boosts - log_mean
    peaks = np.exp(np.minimum(top + log_scale, LARGEST_LOG)) * _PEAK_MARGIN
    advice = reach.sharp_advice(proved.guided.model, peaks, options)
    check_reach(reach.least_cost(peaks), int(peaks.argmax()), options.work_limit, advice)
    law = offspring.make_law(options.offspring, peaks)
    schedule = scales.schedule(offspring.most_children(law, peaks), boosts)
    dynamics = ContinuousDynamics(proved.guided.model, log_scale, proved.log_peak, schedule)
    return System(dynamics, law, NoSiblings()), peaks


def _proved_level_sets(
    dynamics: ContinuousDynamics, proved: _ProvedModel, seed: Label
) -> LevelSets:
    """Prove the level sets. A user's own bounds are part of that, so try them on random boxes."""
    _, centre, scale, _ = proved.filtered
    level_sets = make_level_sets(
        dynamics.model.log_potential, centre, scale, proved.tails, proved.log_peak
    )
    if "hand_bound" in dynamics.operations():
        t = first_true(filtering.audit_boxes(dynamics, level_sets, scale, seed))
        if t is not None:
            raise wrong_bound(f"at time {t} a value lies outside the bounds given for its box")
    return level_sets


def box_pilot(
    seed: Label, reading: Reading, options: ForestOptions, guide: Callable[[], Guide | None]
) -> Boxed:
    """Choose the twist, the scales, the cells and N_1; or refuse, with the cause.

    `guide` finds the guide, which can take long.
    """
    reading.require(_LEVEL_BYTES * reading.length * reading.size, "The forests' pilot")
    if not reading.traced.is_affine():
        reach.check_moves(reading.traced)
    first = streams.child(seed, 0, 0)
    with compiling_ahead(Pool.compile_paths, _flat(reading.traced, options), options):
        if reading.size not in _CELLS_PER_AXIS and "offspring" in options.own:
            refusal = rough_cost(reading, guide(), first, options.work_limit).refusal
            if refusal is not None:
                raise refusal
        proved = _guided_or_plain(reading.traced, first, guide())
    reading.check_near(proved.filtered.centre)
    _check_finite(proved)
    system, peaks = _system_of_points(proved, options)
    with compiling_ahead(compile_growth, system, options):
        return _with_cells(seed, proved, system, peaks, options)


def _with_cells(
    seed: Label, proved: _ProvedModel, system: System, peaks: np.ndarray, options: ForestOptions
) -> Boxed:
    """Give a system the cheapest grid of cells for its bound, and choose N_1."""
    guided, (log_mean, _, scale, pairs), *_ = proved
    dynamics = system.dynamics
    length = len(peaks)
    rounding = options.offspring == "rounding"
    assert isinstance(dynamics, ContinuousDynamics)
    births = offspring.mean_siblings(system.law, peaks)
    side = float(pairs.sum() if rounding else births.sum())

    def cells(**size: Any) -> CellBound:
        with np.errstate(all="ignore"):
            birth_level = level_of(peaks, np.full(length, float(rounding)))
        return make_cells(level_sets, scale, np.asarray(birth_level), **size)

    def log_sizes(bound: CellBound) -> np.ndarray:
        potential = ProvedPotential(dynamics.model, np.asarray(dynamics.log_scale), level_sets)
        sample = partial(bound.random_cells, BOXES)
        return log_population(
            potential, births * bound.num_cells(), sample, streams.child(seed, 2, 0)
        )

    worst_time = int(peaks.argmax())
    advice = reach.sharp_advice(dynamics.model, peaks, options)
    level_sets = _proved_level_sets(dynamics, proved, streams.child(seed, 1, 0))
    found = _best_cells(system, cells, log_sizes, seed, side)
    if found is None:
        logs = log_sizes(cells())
        sizes = np.exp(np.minimum(logs, 300))
        found = cells(), MeasuredBounds(sizes[-1:], float(sizes.mean()), _BOX_WEIGHT)
        worst_time = reach.steepest_time(logs)
        if logs.max() > 2 * np.log(peaks.max()):  # no one observation accounts for it
            advice = reach.growth_advice(dynamics.model, proved.filtered, logs, level_sets.levels)
    bound, measured = found
    tuning = tune(measured, side, length, options.num_roots)
    check_reach(tuning.cost, worst_time, options.work_limit, advice)
    log_unit = guided.log_mass + log_mean.sum()

    def within(work_limit: float) -> PilotResult:
        check_reach(tuning.cost, worst_time, work_limit, advice)
        if options.cell_width is None:
            return system._replace(bound=bound), tuning, log_unit, guided.twisted
        own = system._replace(bound=cells(width=options.cell_width))
        try:
            again = measure_bounds(pilot_pool(own, True), seed, _BOX_WEIGHT)
        except NoRoom:  # the limits still guard the run
            return own, tuning, log_unit, guided.twisted
        return own, tune(again, side, length, int(tuning.num_roots)), log_unit, guided.twisted

    return Boxed(float(tuning.cost), within)
