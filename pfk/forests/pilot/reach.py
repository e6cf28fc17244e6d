"""Tell early that a model with real states is beyond the forests, and say why in its own terms."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import source_info_util

from pfk.analysis.intervals import refine
from pfk.analysis.intervals.spans import Span
from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.analysis.tracing.program import READY_LINE
from pfk.analysis.tracing.structure import dependents
from pfk.base.errors import BoundError, LimitError
from pfk.base.randomness.streams import Label
from pfk.base.runtime.arrays import first_true
from pfk.forests import offspring
from pfk.forests.options import ForestOptions
from pfk.forests.pilot.filtering import FilterSummary
from pfk.forests.pilot.measuring import PILOT_BOXES
from pfk.forests.pilot.population import (
    BOXES,
    LARGEST_LOG,
    SampledPotential,
    log_population,
    log_potentials,
    unobserved,
)
from pfk.forests.pilot.scouting import named
from pfk.forests.pilot.tuning import out_of_reach

# A mean number of boxes this large will not fit in the pilot, even allowing for its heavy tail.
LOG_TOO_MANY_BOXES = math.log(16 * PILOT_BOXES)
_LOG_MANY = math.log(1e3)  # boxes, below which a population is no trouble
_STEEP_RISE = 50.0  # a log potential that rises by this much is taken to overflow further out
# A draw takes several steps with free forests, and proved boxes are larger and dearer than sampled.
_UNDERSTATED = 30
_FAR = 4.0 ** np.arange(16)  # deviations, at which a potential is tried for NaN


class UnboundedMove(BoundError):
    """A move draws from a law that depends on the state, so no box can be moved by it."""


class Rough(NamedTuple):
    """What values at a few points show of the boxes, before any proof."""

    cost: float  # about the particle steps for a draw, and more likely too few than too many
    refusal: LimitError | None  # the error that the proofs would end in, if that is already sure


def check_moves(model: ModelPrograms) -> None:
    """Raise a `BoundError` unless the moves of a box can be bounded. Nothing is compiled."""
    program = model.transition
    noise = (
        jax.random.key(0) if model.transition_noise is None else np.zeros(model.transition_noise)
    )
    box = Span(np.zeros(model.shape), np.ones(model.shape))
    try:
        jax.eval_shape(lambda *own: refine.image(program, own[:2], own[2]), noise, np.int64(1), box)
    except BoundError as error:
        random = dependents(program, 0)
        varying = dependents(program, 2)
        for op in program.code.ops:
            is_sampler = op.name in ("while", "random_gamma") and random.intersection(op.inputs)
            if is_sampler and varying.intersection(op.inputs):
                line = source_info_util.summarize(program.code.sources[op.outputs[0]])
                raise UnboundedMove(
                    f"The move at {line} draws from a law whose parameters depend on the state, "
                    "as jax.random.poisson, binomial and gamma do, and no box can follow such a "
                    "draw. For whole numbers, leave `offspring` to the pilot. Otherwise write the "
                    "move as a function of noise that does not depend on the state, such as "
                    "mean + sd * jax.random.normal(key)."
                ) from error
        raise


def unbounded(model: ModelPrograms, filtered: FilterSummary, time: int) -> BoundError:
    """The error for a potential that was not proved bounded. It names a state that gives NaN."""
    centre, scale = (np.ravel(a[time]) for a in (filtered.centre, filtered.scale))
    steps = np.concatenate([np.diag(scale), -np.diag(scale)])
    states = centre + np.multiply.outer(_FAR, steps)
    values = log_potentials(model, time, states)
    # Along a ray on which the potential rises steeply, NaN is only the overflow that follows.
    is_steep = np.fmax.reduce(values, axis=0) > np.fmax.reduce(values[0]) + _STEEP_RISE
    is_nan = np.isnan(values) & ~is_steep
    line = model.log_potential.line()
    if is_nan.any():
        state = ", ".join(f"{x:.3g}" for x in states[is_nan][0])
        return BoundError(
            f"The log potential at time {time} is NaN at the state ({state}), as for a rate or a "
            "count below 0, and pfk must bound it at all real states, reachable or not. It is "
            f"computed at {line}. Keep its arguments in their range with jnp.maximum, or return "
            "-inf outside it with jnp.where."
        )
    if line == READY_LINE:
        return BoundError(
            f"The potential at time {time} is unbounded, or pfk could not prove a bound. If the "
            "observation there is a return of exactly 0, you can mark it as missing with NaN."
        )
    return BoundError(
        f"The potential at time {time} is unbounded, or pfk could not prove a bound for it, and "
        f"no guide (which needs Gaussian moves) mends that. It is computed at {line}. Change the "
        "model or the observation there, or cap it with jnp.minimum at a value that you know it "
        "never exceeds."
    )


def sharp_advice(model: ModelPrograms, peaks: np.ndarray, options: ForestOptions) -> str:
    """The advice for a model in which a particle on a peak has too many children.

    `peaks` (P,) are the largest mean numbers of children.
    """
    guide = "" if options.guide else ", guide=True"
    size = math.prod(model.shape)
    if size > 1 and np.median(peaks) > 10:
        return (
            f"At most times the observation is far sharper than what the moves predict for a state "
            f"of {size} entries, so almost no simulated path fits the data. Fewer states, a "
            f"narrower first state{guide} or noisier observations lower the cost."
        )
    return (
        f"Look for an outlier or a very sharp observation there. Heavier-tailed noise{guide} or a "
        "shorter series lowers the cost; or raise work_limit."
    )


def growth_advice(
    model: ModelPrograms, filtered: FilterSummary, log_sizes: np.ndarray, levels: Span | None = None
) -> str:
    """The advice for a model whose number of boxes keeps growing with time.

    Args:
        model: as the forests would grow it.
        filtered: its particle filter.
        log_sizes: (P,) the logs of the numbers of boxes.
        levels: (P, L, ...) its level sets, if they have been proved.
    """
    hidden = unobserved(model, filtered.centre, filtered.scale)
    cause = "the moves do not draw different states together as fast as the data tell them apart"
    if levels is not None:
        open_sides = np.isinf(levels.hi[:, 0] - levels.lo[:, 0]).reshape(model.length, -1)
        loose = open_sides.mean(axis=0) > 0.5
        if loose.any():
            cause = f"pfk cannot prove that the observations confine {named(loose)} to a range"
    if hidden.any():
        cause = f"no observation depends on {named(hidden)} directly, and the moves carry that on"
    rate = math.exp(min(log_sizes.max() / len(log_sizes), 100))
    served = first_true(log_sizes > math.log(PILOT_BOXES))
    # Without the proofs, the sizes are too low to promise anything.
    is_sure = levels is not None and served is not None and served > 1
    remedy = f" They would serve about the first {served} times." if is_sure else ""
    return (
        f"The forests' boxes must allow for every path that a draw could take, and {cause}. So the "
        f"cost grows by a factor of about {rate:.2g} with each time.{remedy}"
    )


def least_cost(peaks: np.ndarray) -> float:
    """The particle steps taken by the siblings of a spine that stays on the peak means (P,)."""
    return float((peaks - 1) @ np.arange(len(peaks), 0, -1))


def steepest_time(log_sizes: np.ndarray) -> int:
    """The time at which a number of boxes that is already large grows most, given its logs."""
    floored = np.logaddexp(log_sizes, _LOG_MANY)
    return int(np.diff(floored, prepend=_LOG_MANY).argmax())


def rough_cost(
    model: ModelPrograms,
    filtered: FilterSummary,
    mode: np.ndarray,
    seed: Label,
    options: ForestOptions,
) -> Rough:
    """Estimate the cost of a vector's boxes, if each axis is cut into two cells.

    `mode` (P, d) is a path on which the potentials are high.
    """
    log_scale = -filtered.log_mean
    if not np.isfinite(log_scale).all():
        return Rough(math.inf, None)
    times = np.arange(model.length)
    seen = log_potentials(model, times, np.stack([mode, filtered.centre]))
    peaks = np.exp(np.clip(np.fmax(*seen) + log_scale, 0, LARGEST_LOG))
    least = least_cost(peaks)
    if least > 10 * options.work_limit:
        advice = sharp_advice(model, peaks, options)
        refusal = out_of_reach(least, int(peaks.argmax()), options.work_limit, advice)
        return Rough(_UNDERSTATED * least, refusal)

    def orthants(t: int, generator: np.random.Generator) -> Span:
        upper = generator.random((BOXES, *model.shape)) < 0.5
        centre = filtered.centre[t]
        return Span(np.where(upper, centre, -np.inf), np.where(upper, np.inf, centre))

    hidden = unobserved(model, filtered.centre, filtered.scale)
    sampled = SampledPotential(model, log_scale, filtered.centre, filtered.scale, hidden)
    births = offspring.mean_siblings(offspring.Rounding(), np.nan_to_num(peaks, nan=1))
    log_sizes = log_population(sampled, np.asarray(births), orthants, seed)
    cost = float(np.exp(np.minimum(log_sizes, LARGEST_LOG)).sum())
    likely = _UNDERSTATED * (max(cost, least) + model.length)
    if log_sizes.max() < LOG_TOO_MANY_BOXES or cost <= options.work_limit:
        return Rough(likely, None)
    advice = growth_advice(model, filtered, log_sizes)
    return Rough(likely, out_of_reach(cost, steepest_time(log_sizes), options.work_limit, advice))
