"""The search for a maximum, by SciPy's trust regions, and what can be told of where it ends.

The slope is exact where the family can be traced, and the curvature comes from its differences.
Otherwise both come from differences of values. Each bounded parameter is stretched over the whole
line, by a log or a logit. A maximum on a boundary then lies at infinity, and shows as a side on
which the likelihood never falls.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pfk.inference.fitting.axis import Axis

INTERIOR = "interior"
BOUNDARY = "boundary"
UNDETERMINED = "not determined"
RUNAWAY = "runs away"
_SMALL = 1e-100  # keeps a divisor above 0
_LEAST_CURVATURE = 1e-12  # keeps an eigenvalue above 0
_SINGULAR = 1e-9  # an eigenvalue of the correlations below this is only rounding
_LEAST_WIDTH = 1e-3  # of a first difference, along an axis with no bounds
_RADIUS = 1.5  # of a first step, along an axis on a log or logit scale
_LARGEST_RADIUS = 50.0
_MOST_REJECTED = 8  # steps in a row
_MOST_WALLS = 2  # steps, far from the start, to points where the model fails
_REACHES = (2, 4, 8, 16)  # of the walks out from a maximum, in unit steps
_LOOSE = 0.02  # an eigenvalue of the correlations below this may belong to a ridge or a saddle
_FLAT = 0.01  # a fall in log likelihood that is too small to mean anything


class Point(NamedTuple):
    """The log likelihood at u."""

    u: np.ndarray
    value: float  # -inf where the model is invalid
    error: float = 0.0
    jitter: float = 0.0  # by how much the value fails to be smooth in u
    slope: np.ndarray | None = None  # its exact gradient in u, where that can be had


class Maximum(NamedTuple):
    """Where a search ended, and what kind of place that is."""

    u: np.ndarray  # infinite on a boundary
    last: np.ndarray  # where the search ended
    covariance: np.ndarray  # of u; NaN unless both parameters are interior
    status: list[str]
    converged: bool
    rounds: int


class Search:
    """A search for a maximum from one start. `at` evaluates the log likelihood at coordinates."""

    def __init__(
        self,
        at: Callable[[np.ndarray], Point],
        axes: list[Axis],
        start: Point,
        tolerance: float,
        max_rounds: int,
        tick: Callable[[], object],
    ) -> None:
        self.max_rounds = max_rounds
        self.tick = tick  # called after each round
        self.rounds = 0
        self.rejected = 0
        self.at = at
        self.axes = axes
        self.start = start.u
        self.here = start
        self.stretched = np.array([a.stretched for a in axes])
        self.tolerance = tolerance
        self.widths = np.where(self.stretched, 0.02, 0.01 * np.abs(start.u) + _LEAST_WIDTH)
        self.open: dict[int, list[int]] = {}  # the sides on which an axis is flat
        self.walls = 0  # steps, far from the start, to points where the model failed

    @property
    def bend(self) -> float:
        """The second difference to aim at: a tenth of a standard error, or well above the noise."""
        return max(0.01, 25 * self.here.jitter)

    @property
    def units(self) -> np.ndarray:
        """The length of a unit step along each axis."""
        return np.where(self.stretched, 1, 10 * self.widths / math.sqrt(self.bend))

    def _pair(self, shift: np.ndarray) -> tuple[Point, Point, float]:
        """Evaluate the points at plus and minus `shift` from here, and their second difference."""
        up, down = (self.at(self.here.u + side * shift) for side in (1, -1))
        return up, down, up.value + down.value - 2 * self.here.value

    def _along(self, i: int) -> tuple[Point, Point, float]:
        """Take a second difference along axis i, adjusting the step until it is near `bend`."""
        widest = math.sqrt(self.bend) if self.stretched[i] else math.inf
        for tries_left in range(5, -1, -1):
            up, down, second = self._pair(self.widths * np.eye(len(self.axes))[i])
            if not math.isfinite(second):  # the model ends close by
                up = down = self.here
                second = 0.0
                widest = self.widths[i] / 8
            factor = np.clip(math.sqrt(self.bend / (abs(second) + _SMALL)), 0.01, 30)
            factor = min(factor, widest / self.widths[i])
            if 0.3 < factor < 3 or not tries_left:
                break
            self.widths[i] *= factor
        return up, down, second

    def differentiate(self) -> None:
        """Set the slope and the curvature, in `units`."""
        size = len(self.axes)
        ups, downs, seconds = zip(*map(self._along, range(size)), strict=True)
        widths = self.widths
        if all(point.slope is not None for point in (self.here, *ups, *downs)):
            slope = self.here.slope * widths
            changes = (np.array([p.slope for p in downs]) - [p.slope for p in ups]) * widths
            curvature = (changes + changes.T) / 4
        else:
            slope = (np.array([p.value for p in ups]) - [p.value for p in downs]) / 2
            curvature = -np.diag(seconds)
            for i, j in itertools.combinations(range(size), 2):
                both = -self._pair(widths * np.eye(size)[[i, j]].sum(axis=0))[2]
                cross = (both - curvature[i, i] - curvature[j, j]) / 2
                curvature[i, j] = curvature[j, i] = cross if math.isfinite(cross) else 0
        ratio = self.units / widths
        self.slope = slope * ratio
        self.curvature = curvature * np.outer(ratio, ratio)

    @property
    def left(self) -> float:
        """The gain in log likelihood still expected from one step of at most the first radius."""
        values, vectors = np.linalg.eigh(self.curvature)
        values = np.abs(values) + _LEAST_CURVATURE
        slope = self.slope @ vectors
        step = np.clip(slope / values, -_RADIUS, _RADIUS)
        return float(step @ (slope - values * step / 2))

    def _is_over(self) -> bool:
        """Whether the climb should end here."""
        goal = self.tolerance / (100 if self.here.slope is None else 1000) + 4 * self.here.jitter
        is_stuck = self.walls >= _MOST_WALLS or self.rejected >= _MOST_REJECTED
        return self.left < goal or is_stuck or self.rounds >= self.max_rounds

    def _try(self, u: np.ndarray) -> Point:
        """Evaluate the point at u, and move there if it is higher."""
        here = self.here
        trial = self.at(u)
        far = np.abs((here.u - self.start) * self.stretched).max() > 2 and self.left > 10
        self.walls += bool(far and trial.value == -math.inf)
        self.rejected += 1
        if trial.value > here.value:
            self._move(trial)
        return trial

    def _move(self, point: Point) -> None:
        """Begin a round at this point."""
        self.here = point
        self.rejected = 0
        self.rounds += 1
        self.differentiate()
        self.tick()

    def climb(self) -> None:
        """Run SciPy's trust region method from the present point, in this point's units."""
        from scipy import optimize

        origin = self.here.u
        units = self.units

        @functools.cache
        def expansion(*z: float) -> tuple[float, np.ndarray, np.ndarray]:
            point = self._try(origin + units * z) if any(z) else self.here
            if point is not self.here:  # SciPy rejects it, and reads nothing but its value
                return min(-point.value, 1 / _SMALL), np.ones(len(z)), np.eye(len(z))
            ratio = units / self.units
            return -point.value, -self.slope * ratio, self.curvature * np.outer(ratio, ratio)

        def stop_if_over(_: np.ndarray) -> None:
            if self._is_over():
                raise StopIteration

        radii = {"initial_trust_radius": _RADIUS, "max_trust_radius": _LARGEST_RADIUS}
        optimize.minimize(
            lambda z: expansion(*z)[:2],
            np.zeros(len(origin)),
            jac=True,
            hess=lambda z: expansion(*z)[2],
            method="trust-exact",
            callback=stop_if_over,
            options=radii | {"gtol": 0.0, "eta": 0.0},
        )

    def _is_higher(self, trial: Point) -> bool | None:
        """Whether a point is clearly higher than this one, or clearly lower; else None."""
        margin = _FLAT + 4 * self.here.jitter + trial.error + self.here.error
        return (
            None if abs(trial.value - self.here.value) <= margin else trial.value > self.here.value
        )

    def look_around(self) -> Point | None:
        """Walk out along each axis that barely curves. Gives a higher point, if one is met."""
        here = self.here
        self.open = {}
        for i in np.flatnonzero(np.diag(self.curvature) < 0.5).tolist():
            for side in (-1, 1):
                for reach in _REACHES:
                    trial = self.at(here.u + side * reach * self.units * np.eye(len(here.u))[i])
                    if self._is_higher(trial):
                        return trial
                    if self._is_higher(trial) is not None:
                        break
                # Far out, a model may fail for no better reason than rounding.
                if self._is_higher(trial) is None or (
                    trial.value == -math.inf and (reach > 2 or side * (here.u - self.start)[i] > 4)
                ):
                    self.open.setdefault(i, []).append(side)
        return None

    def _loose_directions(self, kept: np.ndarray) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """Yield the directions among these axes in which the likelihood barely curves down.

        Each is a small eigenvalue of the scaled curvature, its vector, and that as a shift of u.
        """
        sizes = np.sqrt(np.abs(np.diag(self.curvature)[kept])) + _SMALL
        values, vectors = np.linalg.eigh(
            self.curvature[np.ix_(kept, kept)] / np.outer(sizes, sizes)
        )
        for value, vector in zip(values[values < _LOOSE], vectors.T, strict=False):
            shift = np.zeros(len(self.axes))
            shift[kept] = vector / sizes
            yield value, vector, shift * self.units

    def off_the_saddle(self) -> Point | None:
        """A higher point along a direction in which the likelihood does not curve down."""
        kept = np.array([i for i in range(len(self.axes)) if i not in self.open], int)
        for _, _, shift in self._loose_directions(kept):
            shift /= max(np.abs(shift * self.stretched).max(), 1)
            for reach, side in itertools.product(_REACHES, (1, -1)):
                trial = self.at(self.here.u + side * reach / 4 * shift)
                if self._is_higher(trial):
                    return trial
        return None

    def _ridges(self, kept: np.ndarray) -> np.ndarray:
        """Which of these axes take part in a direction that the likelihood does not determine."""
        loose = np.zeros(len(kept), bool)
        for value, vector, shift in self._loose_directions(kept):
            # A strong correlation still falls away as predicted. A ridge does not, even if bent.
            shift *= math.sqrt(self.bend / max(value, _LEAST_CURVATURE))
            if value < _SINGULAR or not 0.5 < -self._pair(shift)[2] / self.bend < 2:
                loose |= np.abs(vector) > 0.05
        return loose

    def run(self) -> Maximum:
        """Climb until no direction leads higher, or the rounds are used up."""
        higher: Point | None = self.here
        converged = False
        while higher is not None and self.rounds < self.max_rounds:
            self._move(higher)
            if not self._is_over():
                self.climb()
            converged = self.left < self.tolerance + 4 * self.here.jitter
            higher = (self.look_around() or self.off_the_saddle()) if converged else None
        return self._verdict(self.here.u, converged and higher is None, self.rounds)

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
