"""The scales c_t, which multiply the potentials. Any are exact, so they are chosen for speed.

The *level* scales keep the mean population constant. With those, a particle on the peak of G_t has
a mean a little above 1, and rounding that at random adds variance and siblings at every time. So
each peak mean is moved to a whole number. At most times it is 1: particles can only die, and no
spine has a sibling. When the population has about halved, it is 2. That shrinks the bound, and lets
particles stay in their slots.
"""

from typing import Any, NamedTuple

import numpy as np

from pfk.base.runtime import generic
from pfk.base.runtime.arrays import Number, Table

# Peak means stay this far below their whole number, which covers the margins of the bounds.
_CLEARANCE = 1e-5
# Rounding a peak mean gains nothing once its log is above this.
_LOG_LARGE = 10.0


def log_boosts(log_peaks: Table) -> Table:
    """What to add to each level log c_t to make the peak mean whole, given its log (P,).

    The boosts sum to 0, so a root still has one leaf on average. On the way the mean population
    stays within a factor of about sqrt(2) of level.
    """
    xp = generic.namespace(log_peaks)

    def step(surplus: Any, log_peak: Number) -> tuple[Any, tuple[Number]]:
        levelling = xp.exp(xp.minimum(log_peak - surplus, _LOG_LARGE))
        nearest = xp.floor(0.5 + xp.sqrt(levelling**2 + 0.25))  # the whole number nearest in ratio
        boost = (xp.log(nearest) - _CLEARANCE - log_peak) * (log_peak - surplus < _LOG_LARGE)
        return surplus + boost, (boost,)

    boosts = generic.scan(xp, step, np.float64(0), log_peaks)[1][0][:-1]
    return xp.append(boosts, -boosts.sum())


class Schedule(NamedTuple):
    """When the particles of a pool are packed together again. It changes no draw."""

    stops: Table  # (P,) the first time, from this one on, after which the children are laid out
    most_children: Table  # (P,) a particle that has more is reported as breaking its bound


def schedule(most_children: Table, boosts: Table) -> Schedule:
    """Cut time into segments, within which each particle stays in its slot.

    A segment must end wherever `most_children` exceeds 1. Laying the children out also closes the
    gaps that deaths have left. It is done for that alone once they have wasted about what it costs,
    which is one generation.
    """
    xp = generic.namespace(most_children, boosts)

    def step(segment: tuple[Number, ...], most: Number, boost: Number) -> tuple[tuple, tuple]:
        log_share = xp.minimum(segment[0] + boost, 0.0)
        wasted = segment[1] - xp.expm1(log_share)
        goes_on = ~((most > 1) | (wasted > 1))
        return (log_share * goes_on, wasted * goes_on), (goes_on,)

    [goes_on] = generic.scan(xp, step, (np.float64(0), np.float64(0)), most_children, boosts)[1]
    ends = xp.where(goes_on, len(boosts) - 1, xp.arange(len(boosts)))
    return Schedule(xp.minimum.accumulate(ends[::-1])[::-1], most_children)
