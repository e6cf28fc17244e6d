"""Place the first knots when the potential is rough, but does not confine the state.

The posterior is then about as wide as the prior, and many moves wide, which is more than the coarse
grid of `survey` can resolve. The knots must reach further still. The envelope gives a path in a
half-line the potential's supremum at every step, and only the prior's cost of getting there keeps
such paths from outweighing the posterior.

Nothing here needs proof: the knots affect the cost of a draw, and never its law.
"""

from typing import NamedTuple

import numpy as np

from pfk.envelopes.grid.cells import Cells
from pfk.envelopes.grid.knots import EVEN, Knots, spread_out, whole_tiles
from pfk.envelopes.grid.magnitudes import HUGE
from pfk.envelopes.grid.tables import MOST_SLOTS, TILE

AIM = 1.5  # the log acceptance that a whole path is meant to lose
_MILD = 40.0  # a log potential that varies by more over the prior's window confines the state
_MOST_TIMES = 0.9  # the share of the times at which it must vary by less than that
_SAFETY = 1.6  # a factor on a half-line's gain, since it and the spread are rough estimates
_DEPTH = 12.0  # the log odds against a path that ends in a half-line
_CORE = 4.0  # in the prior's deviations: the cells widen from about here on


class Unconfined(NamedTuple):
    """The prior's centre and spread at each time, for a state that the potential leaves free.

    Each array is (P,).
    """

    centre: np.ndarray
    spread: np.ndarray
    sd: np.ndarray  # the least sd of the move out of this time
    gain: np.ndarray  # the log of the potential's supremum over its mean, which a half-line gains

    def knots(self) -> Knots:
        """Place knots so far out that reaching a half-line costs more than a path can gain."""
        length = len(self.centre)
        to_come = _SAFETY * self.gain[::-1].cumsum()[::-1]
        z = np.sqrt(2 * (to_come + _DEPTH))[:, None] * EVEN
        x = self.centre[:, None] + self.spread[:, None] * z
        window = Knots(x.ravel(), np.full(length, TILE))
        # A cell of width h loses h^2 / 8 on the way in, and as much on the way out.
        finest = 2 * self.sd[:, None] * np.sqrt(AIM / length)
        parts = window.widths() / (finest * np.sqrt(1 + (z / _CORE) ** 2)).ravel()
        size = np.minimum(whole_tiles(window.total(parts)), MOST_SLOTS // 2)
        return spread_out(window, parts, size)


def unconfined_windows(centre: np.ndarray, spread: np.ndarray, cells: Cells) -> Unconfined | None:
    """Describe the state as unconfined, or return None if the potential varies too much.

    `cells` (P, TILE) holds the bounds on a coarse grid across the prior's spread.
    """
    values = np.asarray(cells.log_potential)[:, 1:-1]
    top = np.asarray(cells.cell_top)[:, 1:-2].max(axis=1)
    least = values.min(axis=1, where=values > -HUGE, initial=np.inf)
    gain = -np.log(np.exp(values - top[:, None]).mean(axis=1))
    sd = 1 / np.asarray(cells.r)[:, 1:-1].max(axis=1)
    sd[-1] = sd[max(len(sd) - 2, 0)]  # no move leaves the last time
    is_mild = np.mean(top - least < _MILD) >= _MOST_TIMES
    if not is_mild or not np.isfinite(gain + sd).all() or not (sd > 0).all():
        return None
    return Unconfined(centre, np.maximum(spread, sd), sd, gain)
