"""The scales c_t. Any are exact, so they are chosen for speed.

With a level population, a particle on the peak of G_t has a mean a little above 1, and rounding
that at random adds variance and siblings at every time. So each peak mean is moved to a whole
number. At most times it is 1: particles can only die, and no spine has a sibling. When the
population has about halved, it is 2. That shrinks the bound, and lets forests move in place.
"""

import math
from typing import NamedTuple

import numpy as np

from pfk.runtime.arrays import Table

# Peak means stay this far below their whole number, which covers the margins of the bounds.
_CLEARANCE = 1e-5
# Beyond this, rounding a peak mean gains nothing.
_LOG_LARGE = 10.0


def log_boosts(log_peaks: np.ndarray) -> np.ndarray:
    """What to add to the level log c_t, given the peak means (P,) that those would have.

    The boosts sum to 0, so a root still has one leaf on average. On the way the mean population
    stays within a factor of about sqrt(2) of level.
    """
    boosts = np.zeros(len(log_peaks))
    surplus = 0.0
    for t, log_peak in enumerate(log_peaks[:-1].tolist()):
        if log_peak - surplus < _LOG_LARGE:
            levelling = math.exp(log_peak - surplus)
            nearest = math.floor(0.5 + math.sqrt(levelling**2 + 0.25))  # as a ratio
            boosts[t] = math.log(nearest) - _CLEARANCE - log_peak
        surplus += boosts[t]
    boosts[-1] = -surplus
    return boosts


class Schedule(NamedTuple):
    """How the forests may be laid out. It changes no draw."""

    stops: Table  # (P,) the first time, from this one on, after which the children are laid out
    most_children: Table  # (P,) a particle that has more is reported as breaking its bound


def schedule(most_children: np.ndarray, boosts: np.ndarray) -> Schedule:
    """Cut time into runs, given the most children that a particle can have at each time.

    A run must end wherever that exceeds 1. A layout also closes the gaps that deaths have left,
    and is done for that alone once they have wasted about what it costs: one generation.
    """
    stops = np.empty(len(boosts), np.int64)
    first = 0
    log_share = 0.0
    wasted = 0.0
    for t, (most, boost) in enumerate(zip(most_children.tolist(), boosts.tolist(), strict=True)):
        log_share = min(log_share + boost, 0.0)
        wasted -= math.expm1(log_share)
        if most > 1 or wasted > 1 or t == len(boosts) - 1:
            stops[first : t + 1] = t
            first = t + 1
            log_share = 0.0
            wasted = 0.0
    return Schedule(stops, most_children)
