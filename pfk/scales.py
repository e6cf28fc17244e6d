"""The scales c_t. Any are exact, so they are chosen for speed.

With a level population, a particle on the peak of G_t has a mean a little above 1, and rounding
that at random adds variance and siblings at every time. So each peak mean is moved to a whole
number. At most times it is 1: particles can only die, and no spine has a sibling. When the
population has about halved, it is 2. That shrinks the bound, and lets forests move in place.
"""

import math

import numpy as np

# Peak means stay this far below their whole number, which covers the margins of the bounds.
_CLEARANCE = 1e-5
# Beyond this, rounding a peak mean gains nothing.
_LOG_LARGE = 10.0


def log_boosts(log_peaks: np.ndarray) -> np.ndarray:
    """What to add to the level log c_t, given the peak means (P,) that those would have.

    The boosts sum to 0, so a root still has one leaf on average. On the way the mean population
    stays within a factor of about sqrt(2) of level.
    """
    boosts, surplus = np.zeros(len(log_peaks)), 0.0
    for t, log_peak in enumerate(log_peaks[:-1].tolist()):
        if log_peak - surplus < _LOG_LARGE:
            levelling = math.exp(log_peak - surplus)
            nearest = math.floor(0.5 + math.sqrt(levelling**2 + 0.25))  # as a ratio
            boosts[t] = math.log(nearest) - _CLEARANCE - log_peak
        surplus += boosts[t]
    boosts[-1] = -surplus
    return boosts


def stops(peaks: np.ndarray, boosts: np.ndarray) -> np.ndarray:
    """For each time, the first time from it on after which the particles are laid out anew.

    A layout is needed wherever a peak mean exceeds 1. It also closes the gaps that deaths have
    left, and is done for that alone once they have wasted about what it costs: one generation.
    """
    result = np.empty(len(peaks), np.int64)
    first, log_share, wasted = 0, 0.0, 0.0
    for t, (peak, boost) in enumerate(zip(peaks.tolist(), boosts.tolist(), strict=True)):
        log_share = min(log_share + boost, 0.0)
        wasted -= math.expm1(log_share)
        if peak > 1 or wasted > 1 or t == len(peaks) - 1:
            result[first : t + 1] = t
            first, log_share, wasted = t + 1, 0.0, 0.0
    return result
