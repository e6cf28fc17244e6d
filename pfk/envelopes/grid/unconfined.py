"""First knots for a state that roams: its potential is rough, but does not confine it.

The posterior is then about as wide as the prior, and many moves wide, which is more than the
survey can resolve. The window must be wider still. A path in a half-line gains the potential's
supremum at every step, and only the prior's cost of getting there keeps it from phantom mass.

This is estimation. It affects the cost of a draw, and never its law.
"""

from typing import NamedTuple

import numpy as np

from pfk.envelopes.grid.cells import Cells
from pfk.envelopes.grid.knots import EVEN, Knots, spread_out, whole_tiles
from pfk.envelopes.grid.magnitudes import HUGE
from pfk.envelopes.grid.tables import MOST_SLOTS, TILE

AIM = 1.5  # the loss of a whole path
_MILD = 40.0  # a log potential that varies by more over the prior's window confines the state
_MOST_TIMES = 0.9  # the share of the times at which it must be mild
_SAFETY = 1.6  # on the gain of a half-line, since it and the spread are rough estimates
_DEPTH = 12.0  # the log odds against a path that ends in a half-line
_CORE = 4.0  # in the prior's deviations: the cells widen from about here on


class Unconfined(NamedTuple):
    """What the prior and the potential say of each time. Each is (P,)."""

    centre: np.ndarray
    spread: np.ndarray
    sd: np.ndarray  # of a move
    gain: np.ndarray  # of a half-line over the posterior, in logs

    def knots(self) -> Knots:
        """Over a window out of which no gain to come can pay for the way."""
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
    """From the cells (P, TILE) of the prior's windows. None unless the potential is mild there."""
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
