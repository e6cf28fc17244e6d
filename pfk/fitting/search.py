"""Newton's method on finite differences, and what it can tell of the maximum that it finds.

A model's numbers pass through the user's own Python, so there are no derivatives to be had. Each
bounded parameter is stretched over the whole line, by a log or a logit. A maximum on a boundary
then lies at infinity, and shows as a side on which the likelihood never falls.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

INTERIOR = "interior"
BOUNDARY = "boundary"
UNDETERMINED = "not determined"
RUNAWAY = "runs away"
_SMALL = 1e-100  # keeps a divisor above 0
_LEAST_CURVATURE = 1e-12  # the same for an eigenvalue
_SINGULAR = 1e-9  # an eigenvalue of the correlations below this is only rounding
_LEAST_WIDTH = 1e-3  # of a first difference, along an axis that is not stretched
_RADIUS = 1.5  # of a step, along a stretched axis
_FLAT = 0.01  # a fall in log likelihood that is too small to mean anything


class Axis(NamedTuple):
    """The range of one parameter, and its coordinate u."""

    lower: float
    upper: float

    @property
    def stretched(self) -> bool:
        """Whether there is a bound, so that u is a log or a logit."""
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    def value(self, u: float) -> float:
        """The parameter at the coordinate u."""
        lower, upper = self
        with np.errstate(over="ignore"):
            if math.isfinite(upper - lower):
                return float(lower + (upper - lower) / (1 + np.exp(-u)))
            if math.isfinite(lower):
                return float(lower + np.exp(u))
            return float(upper - np.exp(-u) if math.isfinite(upper) else u)

    def coordinate(self, value: float) -> float:
        """The inverse of `value`."""
        gaps = (value - self.lower, self.upper - value)
        logs = [math.log(gap) if gap < math.inf else 0.0 for gap in gaps]
        return logs[0] - logs[1] if self.stretched else value

    def rate(self, value: float) -> float:
        """d value / du."""
        gaps = (value - self.lower, self.upper - value)
        return 1 / sum(1 / gap for gap in gaps) if self.stretched else 1.0


class Point(NamedTuple):
    """The log likelihood at u, and how to get it close by."""

    u: np.ndarray
    value: float  # -inf where the model cannot be had
    error: float
    jitter: float
    nearby: Callable[[np.ndarray], float]


class Maximum(NamedTuple):
    """Where a search ended, and what kind of place that is."""

    u: np.ndarray  # infinite on a boundary
    last: np.ndarray  # where the search ended
    covariance: np.ndarray  # of u; NaN unless both parameters are interior
    status: list[str]
    converged: bool
    rounds: int


class Search:
    """The climb from one start. `at` gives the point at some coordinates."""

    def __init__(
        self, at: Callable[[np.ndarray], Point], axes: list[Axis], start: Point, tolerance: float
    ) -> None:
        self.at = at
        self.axes = axes
        self.start = start.u
        self.here = start
        self.stretched = np.array([a.stretched for a in axes])
        self.tolerance = tolerance
        self.widths = np.where(self.stretched, 0.02, 0.01 * np.abs(start.u) + _LEAST_WIDTH)
        self.open: dict[int, list[int]] = {}  # the sides on which an axis is flat
        self.walls = 0  # far-flung steps in a row whose aim lay where the model fails

    @property
    def bend(self) -> float:
        """The second difference to aim at: a tenth of a standard error, or well above the noise."""
        return max(0.01, 25 * self.here.jitter)

    @property
    def units(self) -> np.ndarray:
        """The length of a unit step along each axis."""
        return np.where(self.stretched, 1, 10 * self.widths / math.sqrt(self.bend))

    def _pair(self, shift: np.ndarray) -> tuple[float, float]:
        """The first and the second difference."""
        up, down = (self.here.nearby(self.here.u + side * shift) for side in (1, -1))
        return (up - down) / 2, up + down - 2 * self.here.value

    def differentiate(self) -> None:
        """Set the slope and the curvature, in `units`."""
        size = len(self.axes)
        widths = self.widths
        slope = np.zeros(size)
        curvature = np.zeros((size, size))
        for i in range(size):
            widest = math.sqrt(self.bend) if self.stretched[i] else math.inf
            for tries_left in range(5, -1, -1):
                first, second = self._pair(widths * np.eye(size)[i])
                if not math.isfinite(second):  # the model ends close by
                    first = 0.0
                    second = 0.0
                    widest = widths[i] / 8
                factor = np.clip(math.sqrt(self.bend / (abs(second) + _SMALL)), 0.01, 30)
                factor = min(factor, widest / widths[i])
                if 0.3 < factor < 3 or not tries_left:
                    break
                widths[i] *= factor
            slope[i] = first
            curvature[i, i] = -second
        for i, j in itertools.combinations(range(size), 2):
            both = -self._pair(widths * np.eye(size)[[i, j]].sum(axis=0))[1]
            cross = (both - curvature[i, i] - curvature[j, j]) / 2
            curvature[i, j] = curvature[j, i] = cross if math.isfinite(cross) else 0
        ratio = self.units / widths
        self.slope = slope * ratio
        self.curvature = curvature * np.outer(ratio, ratio)

    def _newton(self, radius: float) -> tuple[np.ndarray, float]:
        """A step in `units`, uphill even where the curvature is wrong, and what it should gain."""
        values, vectors = np.linalg.eigh(self.curvature)
        values = np.abs(values) + _LEAST_CURVATURE
        slope = self.slope @ vectors
        step = np.clip(slope / values, -radius, radius)
        return vectors @ step, float(step @ (slope - values * step / 2))

    def climb(self) -> bool:
        """Take one step, if any gains."""
        here = self.here
        radius = _RADIUS
        for _ in range(6):
            step, expected = self._newton(radius)
            trial = self.at(here.u + step * self.units)
            if radius == _RADIUS:
                far = np.abs((here.u - self.start) * self.stretched).max() > 2 and expected > 10
                self.walls = self.walls + 1 if far and trial.value == -math.inf else 0
            # Two estimates have different errors, which can outweigh a last small gain.
            if trial.value + min(trial.error + here.error, 0.1 * (expected < 0.1)) > here.value:
                break
            radius = float(np.abs(step).max()) / 4
        else:
            return False
        while (
            trial.value - here.value > 1.15 * expected
            and np.abs(step[self.stretched]).max(initial=0) < _RADIUS
        ):
            step = 2 * step
            expected = trial.value - here.value
            further = self.at(here.u + step * self.units)
            if not further.value > trial.value:
                break
            trial = further
        self.here = trial
        return True

    def look_around(self) -> bool:
        """Walk out along each axis that barely curves. Move, and say so, if it leads higher."""
        here = self.here
        flat = _FLAT + 4 * self.here.jitter
        self.open = {}
        for i in np.flatnonzero(np.diag(self.curvature) < 0.5).tolist():
            for side in (-1, 1):
                for reach in (2, 4, 8, 16):
                    trial = self.at(here.u + side * reach * self.units * np.eye(len(here.u))[i])
                    margin = flat + trial.error + here.error
                    if trial.value > here.value + margin:
                        self.here = trial
                        return True
                    if trial.value < here.value - margin:
                        break
                # Far out, a model may fail for no better reason than rounding.
                if trial.value >= here.value - margin or (
                    trial.value == -math.inf and (reach > 2 or side * (here.u - self.start)[i] > 4)
                ):
                    self.open.setdefault(i, []).append(side)
        return False

    def _ridges(self, kept: np.ndarray) -> np.ndarray:
        """Which of these axes take part in a direction that the likelihood does not determine."""
        sizes = np.sqrt(np.abs(np.diag(self.curvature)[kept])) + _SMALL
        values, vectors = np.linalg.eigh(
            self.curvature[np.ix_(kept, kept)] / np.outer(sizes, sizes)
        )
        loose = np.zeros(len(kept), bool)
        for value, vector in zip(values[values < 0.02], vectors.T, strict=False):
            # A strong correlation still falls away as predicted. A ridge does not, even if bent.
            shift = np.zeros(len(self.axes))
            shift[kept] = vector / sizes * math.sqrt(self.bend / max(value, _LEAST_CURVATURE))
            if value < _SINGULAR or not 0.5 < -self._pair(shift * self.units)[1] / self.bend < 2:
                loose |= np.abs(vector) > 0.05
        return loose

    def run(self, max_rounds: int, tick: Callable[[], object]) -> Maximum:
        """Climb for at most so many rounds, calling `tick` after each."""
        for rounds in range(1, max_rounds + 1):
            self.differentiate()
            tick()
            noise = 4 * self.here.jitter
            left = self._newton(_RADIUS)[1]
            centre = self.here
            more = rounds < max_rounds and self.walls < 2
            if left > self.tolerance / 100 + noise and more and self.climb():
                if left > self.tolerance + noise or self.here.value > centre.value + left / 4:
                    continue
                self.here = centre
            converged = left < self.tolerance + noise
            if not (converged and self.look_around()):
                break
            converged = False
        return self._verdict(centre.u, converged, rounds)

    def _verdict(self, last: np.ndarray, converged: bool, rounds: int) -> Maximum:
        """The status of each parameter, and the covariance of those that are interior."""
        u = last.copy()
        status = [INTERIOR] * len(last)
        for i, sides in self.open.items():
            bounded = math.isfinite(self.axes[i][sides[0] > 0])
            status[i] = UNDETERMINED if len(sides) > 1 else BOUNDARY if bounded else RUNAWAY
            u[i] = sides[0] * math.inf if status[i] == BOUNDARY else u[i]
        travelled = (last - self.start) * self.stretched
        if not converged and np.abs(travelled).max() > 2:
            for i in np.flatnonzero(
                (np.abs(travelled) > 2) & (travelled * self.slope > 0)
            ).tolist():
                status[i] = RUNAWAY
        kept = np.flatnonzero(np.array(status) == INTERIOR)
        covariance = np.full((len(u), len(u)), np.nan)
        if converged and len(kept):
            loose = self._ridges(kept)
            for i in kept[loose].tolist():
                status[i] = UNDETERMINED
            # What is left may depend on the ridge's own coordinates, so those are not held fixed.
            sizes = np.sqrt(np.abs(np.diag(self.curvature)[kept])) + _SMALL
            scaled = self.curvature[np.ix_(kept, kept)] / np.outer(sizes, sizes)
            inverse = np.linalg.pinv(scaled, 0.005 * loose.any(), hermitian=True)
            scale = np.where(loose, np.nan, self.units[kept] / sizes)
            covariance[np.ix_(kept, kept)] = inverse * np.outer(scale, scale)
        return Maximum(u, last, covariance, status, converged, rounds)
