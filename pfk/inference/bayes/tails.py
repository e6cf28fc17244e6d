"""The likelihood far out in a vague prior, where float64 may be unable to compute it.

For such a point, pfk follows the likelihood outward from the modes, through a ladder of nested
boxes. If it levels off, as when a variance goes to 0, the last point of the level stretch stands in
for the true one. If it falls until the point is of no account, the point is rejected. Otherwise the
point stays as it is, and the run is refused unless some other method serves it.

A sum can also fail much nearer the modes, as when a chaotic map has little noise. Such a point is
rejected if the likelihood falls far enough on the way to it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pfk.inference.bayes.coordinates import Coordinate
from pfk.inference.bayes.modes import Mode
from pfk.inference.bayes.priors import Priors

GOAL = 1e-3  # an error in log Z that is negligible
DOUBT = 10.0  # times a quick sum's error: how far off it is taken to be at most
FAR = 40.0  # a proposal whose log ratio is surely this far below the others' needs no finer sum
# By how much each box reaches beyond the modes: in the log or logit of a bounded parameter, and in
# two posterior deviations of any other.
_REACHES = np.array([4, 8, 12, 16, 20, 24, 32, 48, 64, 128, 256, np.inf])
_STEPS = np.array([0, 4, 8, 12, 16, 24, 32, 64])  # from a mode toward a point, in its deviations

# log Z and its error at n points, with NaN where it cannot be computed.
Sums = tuple[np.ndarray, np.ndarray]


class Followed(NamedTuple):
    """The likelihood at n points, each of which may have been replaced by one nearer the modes."""

    points: np.ndarray  # (n, k) each point, or the one that stands in for it
    sums: Sums  # at those
    is_negligible: np.ndarray  # (n,)


def _level_rung(values: np.ndarray, errors: np.ndarray) -> int:
    """The outermost rung at which log Z has levelled off and is at its most accurate; else -1."""
    level = -1
    for i in range(1, len(values)):
        if level >= 0 and abs(values[i] - values[level]) > GOAL + DOUBT * errors[i]:
            level = -1
        is_less_accurate = level >= 0 and errors[level] < GOAL <= errors[i]
        if abs(values[i] - values[i - 1]) < GOAL and not is_less_accurate:
            level = i
    return level


def _falls_below(values: np.ndarray, errors: np.ndarray, floor: float) -> bool:
    """Whether log Z falls below the floor along the ladder, and is not seen to come back."""
    is_below = (values + DOUBT * errors < floor) | (values == -np.inf)
    is_falling = np.append(False, values[1:] < values[:-1]) | (values == -np.inf)
    below = np.flatnonzero(is_below & is_falling)
    return len(below) > 0 and not (values - DOUBT * errors > floor)[below[-1] :].any()


class Tails:
    """The ladder of boxes about a posterior's modes.

    A vague prior can put a mode itself at a value that underflows. So along its axis the boxes lie
    about `start`. With no modes yet, they are unbounded along every other axis.
    """

    def __init__(
        self,
        sums: Callable[[np.ndarray], Sums],
        priors: Priors,
        start: np.ndarray,
        modes: Sequence[Mode] = (),
    ) -> None:
        self.sums = sums
        self.priors = priors
        self.modes = modes
        self.log_evidence = max((mode.log_mass for mode in modes), default=-np.inf)  # roughly
        is_vague = np.array([own.is_vague for own in priors.coordinates])
        centres = np.where(is_vague, start, [mode.point for mode in modes] or [start])
        centres = priors.by_column(Coordinate.logs, centres)
        units = np.where(is_vague, 1, np.inf)
        if modes:
            deviations = np.max([np.linalg.norm(mode.root, axis=1) for mode in modes], axis=0)
            units = np.where([axis.stretched for axis in priors.axes], 1, 2 * deviations)
        reaches = _REACHES[:, None] * units
        self.lower = priors.by_column(Coordinate.from_logs, centres.min(axis=0) - reaches)
        self.upper = priors.by_column(Coordinate.from_logs, centres.max(axis=0) + reaches)

    def is_remote(self, points: np.ndarray) -> np.ndarray:
        """Whether each point has at least two rungs of the ladder inside it."""
        return ((points < self.lower[1]) | (points > self.upper[1])).any(axis=1)

    def followed(self, points: np.ndarray, floors: np.ndarray) -> Followed:
        """Compute log Z at each point, following it outward to those that are remote and fail.

        A point is of no account if its log Z is below its floor.
        """
        values, errors = self.sums(points)
        is_remote = self.is_remote(points)
        with np.errstate(invalid="ignore"):
            is_low = is_remote & (values + DOUBT * errors < floors)
        found = Followed(points.copy(), (values, errors), is_low | (floors == np.inf))
        is_accurate = np.isfinite(values) & (errors < GOAL)
        remote = np.flatnonzero(is_remote & ~found.is_negligible & ~is_accurate)
        if not len(remote):
            return found
        rungs = np.clip(points[remote, None], self.lower, self.upper)
        distinct, places = np.unique(rungs.reshape(-1, rungs.shape[2]), axis=0, return_inverse=True)
        rung_values, rung_errors = self.sums(distinct)
        for i, own in zip(remote, places.reshape(rungs.shape[:2]), strict=True):
            ladder = np.array(list(dict.fromkeys(own)))
            along = rung_values[ladder], rung_errors[ladder]
            with np.errstate(invalid="ignore"):
                level = _level_rung(*along)
                found.is_negligible[i] = _falls_below(*along, floors[i])
            if level >= 0:
                found.points[i] = distinct[ladder[level]]
                values[i] = rung_values[ladder[level]]
                errors[i] = rung_errors[ladder[level]]
        return found

    def falls_toward(self, point: np.ndarray, floor: float) -> bool:
        """Whether log Z falls below the floor on the way to a point where it cannot be computed.

        The way runs along the one axis on which the point is farthest from its nearest mode. All
        the other parameters are the point's own, since they may be what gives it a high likelihood.
        """
        deviations = np.array([np.linalg.norm(mode.root, axis=1) for mode in self.modes])
        distances = (point - [mode.point for mode in self.modes]) / deviations
        nearest = np.linalg.norm(distances, axis=1).argmin()
        axis = np.abs(distances[nearest]).argmax()
        steps = _STEPS[np.abs(distances[nearest, axis]) > _STEPS]
        if len(steps) < 2:
            return False
        rungs = np.tile(point, (len(steps), 1))
        unit = np.copysign(deviations[nearest, axis], distances[nearest, axis])
        rungs[:, axis] = self.modes[nearest].point[axis] + unit * steps
        with np.errstate(invalid="ignore"):
            return _falls_below(*self.sums(rungs), floor)

    def nearer(self, points: np.ndarray) -> np.ndarray:
        """Move each remote point one rung inward, unless that would change its likelihood."""
        rungs = np.clip(points[:, None], self.lower[1:], self.upper[1:])
        moves = (rungs != points[:, None]).any(axis=2)
        inner = rungs[np.arange(len(points)), np.maximum(moves.sum(axis=1) - 1, 0)]
        before, after = self.sums(np.vstack([points, inner]))[0].reshape(2, -1)
        return np.where((np.abs(before - after) < GOAL)[:, None], inner, points)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The posterior's log density, roughly, with -inf where it is negligible or unknown."""
        prior = self.priors.log_density(points)
        with np.errstate(invalid="ignore"):
            floors = np.where(prior > -np.inf, self.log_evidence - 3 * FAR - prior, np.inf)
        found = self.followed(points, floors)
        with np.errstate(invalid="ignore"):
            heights = found.sums[0] + prior
        return np.where((heights < np.inf) & ~found.is_negligible, heights, -np.inf)
