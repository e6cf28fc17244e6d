"""The pilot on real states: the guide, the scales, the proofs of bounds, and the cells."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pfk.errors import BoundError, LimitError
from pfk.forests import offspring, scales
from pfk.forests.bounds.box_bound import CellBound, make_cells
from pfk.forests.bounds.level_sets import LevelSets, level_of, make_level_sets
from pfk.forests.bounds.peaks import Tails, compile_search, prove_peaks
from pfk.forests.continuous import ContinuousDynamics
from pfk.forests.guide import Guide, Guided, absorbed, make_guide
from pfk.forests.pilot import filtering
from pfk.forests.pilot.survey import Outcome, compiling_ahead, grow_nothing, pilot_pool, survey
from pfk.forests.pilot.tuning import Survey, check_reach, tune
from pfk.forests.pool import NoRoom, Pool
from pfk.forests.system import NoSiblings, System
from pfk.gaussian.posterior import linear_gaussian_posterior
from pfk.intervals.spans import with_margin
from pfk.model import impossible, undefined, wrong_bound
from pfk.randomness import streams
from pfk.randomness.streams import Label
from pfk.runtime.options import Options
from pfk.runtime.workers import DeviceThreads
from pfk.tracing.reading import Reading, Traced

_FILTER_SIZES = (2048, 65536)
_BOX_WEIGHT = 2.5


def _advice(options: Options) -> str:
    guide = "" if options.guide else ", guide=True"
    return (
        f"Look for an outlier or a very sharp observation there. Heavier-tailed noise{guide} or a "
        "shorter series lowers the cost; or raise work_limit."
    )


class _Scaled(NamedTuple):
    guided: Guided
    filtered: filtering.Filtered
    log_peak: np.ndarray  # (P,)
    tails: Tails

    def excess(self) -> float:
        """About how many siblings a spine on the peaks has. It ranks the guide and no guide."""
        log_means = np.nan_to_num(self.log_peak - self.filtered.log_mean, nan=np.inf, posinf=np.inf)
        return float(np.expm1(np.minimum(log_means, 500)).sum())


def _scale(guided: Guided, seed: Label) -> _Scaled:
    for size in _FILTER_SIZES:
        with DeviceThreads(1) as thread:  # so that the two are compiled side by side
            running = thread.submit(filtering.point_filter, guided.model, seed, size)
            compile_search(guided.model.log_potential, guided.model.shape)
            filtered = running.result()
        centre = np.nan_to_num(filtered.centre, nan=0, posinf=0, neginf=0)
        scale = np.nan_to_num(filtered.scale, nan=0, posinf=0)
        scale = np.where(scale > 1e-12 * np.abs(centre), scale, 1 + np.abs(centre))
        log_peak, tails = prove_peaks(guided.model.log_potential, centre, scale, filtered.log_mean)
        log_peak = np.where(log_peak < -1e300, -np.inf, log_peak)
        if not np.isneginf(filtered.log_mean).any() or np.isneginf(log_peak).any():
            break
    return _Scaled(guided, filtered._replace(centre=centre, scale=scale), log_peak, tails)


def _best_twist(guide: Guide, seed: Label) -> _Scaled | None:
    """The guide at as many times as it is proved bounded."""
    where = np.ones(guide.model.length, bool)
    while where.any() and (guided := guide.twisted(where)) is not None:
        scaled = _scale(guided, seed)
        unbounded = np.isposinf(scaled.log_peak)
        if not unbounded.any():
            return scaled
        if not guide.affine:
            break
        if not guide.temper():
            if not (where & unbounded).any():
                break
            where &= ~unbounded
    return None


def _guided_or_plain(model: Traced, seed: Label, wanted: bool) -> _Scaled:
    """The guided model where it does no worse; else the plain one."""
    guide = make_guide(model) if wanted else None
    best = None if guide is None else _best_twist(guide, seed)
    if best is not None and best.excess() <= model.length / 2:
        return best
    # A guide that twists nothing is the plain scheme, and is compiled already.
    idle = guide.twisted(np.zeros(model.length, bool)) if guide and guide.affine else None
    plain = _scale(idle or Guided(model, 0.0, twisted=False), seed)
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
            "no guide (which needs Gaussian moves) mends that. It is computed at "
            f"{scaled.guided.model.log_potential.line()}. Change the model or the observation "
            "there, or cap it with jnp.minimum at a value that you know it never exceeds."
        )
    for t in np.flatnonzero(log_mean > log_peak)[:1].tolist():
        raise wrong_bound(f"the potential at time {t} exceeds its supremum")


def _best_cells(
    system: System, cells: Callable[..., CellBound], seed: Label, side: float
) -> tuple[CellBound, Survey] | None:
    """Refine the cells for as long as that lowers the cost. None if no bound fits the pilot."""
    assert isinstance(system.dynamics, ContinuousDynamics)
    dimension, length = math.prod(system.dynamics.model.shape), system.dynamics.length
    best, lowest = None, np.inf
    for per_axis in {1: (1, 4, 16, 64, 256), 2: (1, 4, 16), 3: (1, 3, 6)}.get(dimension, (1, 2)):
        bound = cells(per_axis=per_axis)
        try:
            measured = survey(pilot_pool(system._replace(bound=bound), True), seed, _BOX_WEIGHT)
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


def _flat(model: Traced, options: Options) -> System:
    """Every mean is 1, so every particle has one child."""
    zeros, ones = np.zeros(model.length), np.ones(model.length)
    dynamics = ContinuousDynamics(model, zeros, zeros, scales.schedule(ones, zeros))
    return System(dynamics, offspring.make_law(options.offspring, ones), NoSiblings())


def _flat_pilot(guided: Guided, options: Options) -> Outcome:
    tuning = tune(Survey(np.zeros(1), 0.0, 1.0), 0.0, guided.model.length, options.num_roots)
    check_reach(tuning.cost, 0, options.work_limit, "Lower num_roots or raise work_limit.")
    return _flat(guided.model, options), tuning, guided.log_mass, True


def _points(scaled: _Scaled, options: Options) -> tuple[System, np.ndarray]:
    """The system without its bound, and the peak means (P,)."""
    log_mean, length = scaled.filtered.log_mean, len(scaled.log_peak)
    top, boosts = np.asarray(with_margin(scaled.log_peak)), np.zeros(length)  # as the boxes see it
    if options.offspring == "rounding":
        boosts = scales.log_boosts(top - log_mean)
    log_scale = boosts - log_mean
    peaks = np.exp(np.minimum(top + log_scale, 600)) * (1 + 1e-6)
    least_cost = float((peaks - 1) @ np.arange(length, 0, -1))
    check_reach(least_cost, int(peaks.argmax()), options.work_limit, _advice(options))
    law = offspring.make_law(options.offspring, peaks)
    schedule = scales.schedule(offspring.most_children(law, peaks), boosts)
    dynamics = ContinuousDynamics(scaled.guided.model, log_scale, scaled.log_peak, schedule)
    return System(dynamics, law, NoSiblings()), peaks


def _proved_level_sets(dynamics: ContinuousDynamics, scaled: _Scaled, seed: Label) -> LevelSets:
    """Hand-written bounds are part of the proof, so they are tried on random boxes."""
    _, centre, scale, _ = scaled.filtered
    level_sets = make_level_sets(
        dynamics.model.log_potential, centre, scale, scaled.tails, scaled.log_peak
    )
    if "hand_bound" in dynamics.operations():
        for t in np.flatnonzero(filtering.audit_boxes(dynamics, level_sets, scale, seed))[:1]:
            raise wrong_bound(f"at time {t} a value lies outside the bounds given for its box")
    return level_sets


def continuous_pilot(seed: Label, reading: Reading, options: Options) -> Outcome:
    if options.guide and (posterior := linear_gaussian_posterior(reading)) is not None:
        return _flat_pilot(absorbed(reading.traced, posterior), options)
    with compiling_ahead(Pool.compile_paths, _flat(reading.traced, options), options.capacity):
        scaled = _guided_or_plain(reading.traced, streams.child(seed, 0, 0), options.guide)
    reading.check_near(scaled.filtered.centre)
    _check_scaled(scaled)
    system, peaks = _points(scaled, options)
    with compiling_ahead(grow_nothing, system, options.capacity):
        return _bounded(seed, scaled, system, peaks, options)


def _bounded(
    seed: Label, scaled: _Scaled, system: System, peaks: np.ndarray, options: Options
) -> Outcome:
    guided, (log_mean, _, scale, pairs), *_ = scaled
    dynamics, length, rounding = system.dynamics, len(peaks), options.offspring == "rounding"
    assert isinstance(dynamics, ContinuousDynamics)
    births = offspring.mean_siblings(system.law, peaks)
    side = float(pairs.sum() if rounding else births.sum())

    def cells(**size: Any) -> CellBound:
        with np.errstate(all="ignore"):
            birth_level = level_of(peaks, np.full(length, float(rounding)))
        return make_cells(level_sets, scale, birth_level, **size)

    worst_time = int(peaks.argmax())
    level_sets = _proved_level_sets(dynamics, scaled, streams.child(seed, 1, 0))
    if (found := _best_cells(system, cells, seed, side)) is None:
        log_sizes = filtering.box_filter(dynamics, level_sets, births, streams.child(seed, 2, 0))
        sizes = np.exp(np.minimum(log_sizes, 300))
        worst_time = int(np.diff(np.log(np.asarray(sizes) + 1e3), prepend=np.log(1e3)).argmax())
        found = cells(), Survey(np.array(sizes[-1:]), float(sizes.mean()), _BOX_WEIGHT)
    bound, measured = found
    tuning = tune(measured, side, length, options.num_roots)
    check_reach(tuning.cost, worst_time, options.work_limit, _advice(options))
    if options.cell_width is not None:
        bound = cells(width=options.cell_width)
        try:
            own = survey(pilot_pool(system._replace(bound=bound), True), seed, _BOX_WEIGHT)
            tuning = tune(own, side, length, int(tuning.num_roots))
        except NoRoom:
            pass  # the limits still guard the run
    log_unit = guided.log_mass + log_mean.sum()
    return system._replace(bound=bound), tuning, log_unit, guided.twisted
