"""Tables of where each potential can be high, which are proved once for a model.

A *level set* holds the states at which the potential reaches some level. The *summit* of a scalar
potential is an interval outside which it only falls away.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pfk.analysis.intervals.spans import MARGIN, Span
from pfk.analysis.tracing.program import Program
from pfk.analysis.tracing.structure import uses_state_once
from pfk.base.runtime.arrays import Table
from pfk.forests.bounds.peaks import Search, Tails

# A mean this far below its peak, in logs, is 0 in float64. Peaks are below exp(700).
_UNDERFLOW_DEPTH = 1500.0
_NARROW = 1e-3  # in deviations: a summit that is known no better than this is not used

# Level k is the peak divided by 1 + odds[k]. The odds are floats with a short mantissa, so
# that the level for a threshold can be read from its bits. A last level is the whole support.
_MANTISSA_BITS = 2
_SHIFT = 52 - _MANTISSA_BITS
_FIRST = int(np.float64(2.0**-9).view(np.int64)) >> _SHIFT
_ODDS = (np.arange(_FIRST, _FIRST + (17 << _MANTISSA_BITS)) << _SHIFT).view(np.float64)


class LevelSets(NamedTuple):
    """For each time, a bound on the potential, and boxes that hold its level sets."""

    log_peak: Table  # (P,) at least sup log G_t; +inf if no bound was found
    centre: Table  # (P, ...) a typical state
    levels: Span  # (P, L, ...) boxes that hold the level sets
    # (P,) where scalar potentials are proved to rise up to `lo` and to fall from `hi` on
    summit: Span | None


def level_of(peak: Table, threshold: Table) -> Table:
    """The index of the smallest tabulated set that holds {G >= threshold}, if sup G <= peak."""
    xp = np if isinstance(peak, np.ndarray) else jnp
    odds = xp.maximum(peak / threshold * (1 + MARGIN) - 1, 0.0)
    index = (odds.view(np.int64) >> _SHIFT) + 1 - _FIRST
    return xp.where(threshold > 0, xp.clip(index, 0, len(_ODDS)), len(_ODDS))


def make_level_sets(
    potential: Program, centre: np.ndarray, scale: np.ndarray, tails: Tails, log_peak: np.ndarray
) -> LevelSets:
    """Prove the level sets below each `log_peak`, and the summit of a scalar potential.

    `centre` and `scale` say where to search, and affect only how tight the sets are.
    """
    depths = np.append(np.log1p(_ODDS) + MARGIN, _UNDERFLOW_DEPTH)
    search = Search(potential, centre, scale, tails, len(depths))
    levels = search.level_sets(log_peak[:, None] - depths)
    levels = levels.map(lambda a: a.reshape(len(centre), len(depths), *centre.shape[1:]))
    summit = None
    if centre.ndim == 1 and not uses_state_once(potential):
        summit = Search(potential, centre, scale, None).summit()
        if not (summit.hi <= summit.lo + _NARROW * scale).all():
            summit = None
    return LevelSets(log_peak, centre, levels, summit)
