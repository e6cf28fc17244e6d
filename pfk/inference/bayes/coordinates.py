"""One parameter's prior, as a law of a coordinate that ranges over the whole line.

The coordinate is the log or the logit u of a bounded parameter. A vague prior, such as
Gamma(0.001, 0.001), spreads u over thousands, so its coordinate is an inverse sinh of u. It may
also hold much of its mass nearer to an end of its range than float64 can tell from that end.
There u has an exponential tail with just that mass, which is exact if the density is a power.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pfk.inference.fitting.axis import Axis

_LARGEST_LOG = 660.0  # of a value at which SciPy's densities still neither overflow nor underflow
_NEAREST = 1e-11  # times a bound: a distance from it that is still known to five digits
_VAGUE = 30.0  # a prior is vague if the central 99.8% of u spans more than this
_KNEE = 3.0  # a vague prior's coordinate is about u itself, up to this size
_NO_MASS = -50.0  # a log density of u at which the tail beyond has no mass to speak of


class _Tail(NamedTuple):
    """The exponential law of u beyond the point where the prior's own density can be computed."""

    rim: float  # that point
    log_density: float  # there
    rate: float

    @property
    def mass(self) -> float:
        """The prior's probability beyond the rim."""
        return math.exp(self.log_density) / self.rate

    def depth(self, chance: np.ndarray) -> np.ndarray:
        """How far beyond the rim the points lie that have these probabilities beyond them."""
        return np.log(self.mass / chance) / self.rate


class Coordinate:
    """A prior, with the maps between its parameter and the coordinate that is drawn."""

    def __init__(self, prior: Any) -> None:
        self.prior = prior
        self.axis = Axis(*map(float, prior.support()))
        with np.errstate(all="ignore"):
            self.lower = self._tail(-1)
            self.upper = self._tail(1)
            self.is_vague = self.axis.stretched and bool(
                np.ptp(self._u_at_levels(np.array([0.001, 0.999]))) > _VAGUE
            )

    def _tail(self, side: int) -> _Tail:
        """The tail at the lower end of the range for the side -1, and at the upper for 1."""
        if not self.axis.stretched:
            return _Tail(side * math.inf, -math.inf, 1.0)
        end = self.axis[side > 0]
        rim = side * _LARGEST_LOG
        if math.isfinite(end) and end != 0:
            gap = min(_NEAREST * abs(end), (self.axis.upper - self.axis.lower) / 4)
            rim = self.axis.coordinate(end - side * max(gap, math.ulp(end)))
        log_density = float(self._own_log_density(np.array(rim)))
        if log_density < _NO_MASS:
            return _Tail(rim, log_density, 1.0)
        beyond = self.prior.sf if side > 0 else self.prior.cdf
        mass = float(beyond(self.axis.value(rim)))
        return _Tail(rim, log_density, math.exp(log_density) / mass if mass > 0 else 1.0)

    def _own_log_density(self, u: np.ndarray) -> np.ndarray:
        """The log density of u, from the prior's own. It is right only between the rims."""
        logs = self.prior.logpdf(self.axis.values(u)) + self.axis.log_rate(u)
        return np.where(logs < np.inf, logs, -np.inf)

    def _u_of(self, values: np.ndarray) -> np.ndarray:
        """The logs or logits of some values, kept between the rims."""
        if not self.axis.stretched:
            return values
        gaps = (values - self.axis.lower, self.axis.upper - values)
        below, above = (
            np.log(np.maximum(gap, 0)) if math.isfinite(end) else 0
            for gap, end in zip(gaps, self.axis, strict=True)
        )
        return np.clip(below - above, self.lower.rim, self.upper.rim)

    def _u_at_levels(self, levels: np.ndarray) -> np.ndarray:
        """The quantiles of u."""
        u = self._u_of(self.prior.ppf(levels))
        u = np.where(levels < self.lower.mass, self.lower.rim - self.lower.depth(levels), u)
        rest = 1 - levels
        return np.where(rest < self.upper.mass, self.upper.rim + self.upper.depth(rest), u)

    def logs(self, points: np.ndarray) -> np.ndarray:
        """The log or logit u at some coordinates; for an unbounded parameter, its value."""
        with np.errstate(over="ignore"):
            return _KNEE * np.sinh(points / _KNEE) if self.is_vague else points

    def from_logs(self, u: np.ndarray) -> np.ndarray:
        """The inverse of `logs`."""
        return _KNEE * np.arcsinh(u / _KNEE) if self.is_vague else u

    def values(self, points: np.ndarray) -> np.ndarray:
        """The parameter at some coordinates. Far out, it rounds to the end of its range."""
        return self.axis.values(self.logs(points))

    def points(self, values: np.ndarray) -> np.ndarray:
        """The coordinates of some values of the parameter."""
        with np.errstate(all="ignore"):
            return self.from_logs(self._u_of(values))

    def at_levels(self, levels: np.ndarray) -> np.ndarray:
        """The coordinates at which the prior's distribution function has these values."""
        with np.errstate(all="ignore"):
            return self.from_logs(self._u_at_levels(levels))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """The prior's log density of the coordinate."""
        u = self.logs(points)
        with np.errstate(all="ignore"):
            logs = self._own_log_density(u)
            for tail, side in ((self.lower, -1), (self.upper, 1)):
                depth = side * (u - tail.rim)
                logs = np.where(depth > 0, tail.log_density - tail.rate * depth, logs)
        if not self.is_vague:
            return logs
        return logs + np.logaddexp(points / _KNEE, -points / _KNEE) - math.log(2)

    def usual(self, level: float) -> float:
        """A value at which to try a model: a quantile, or for a vague prior a moderate value."""
        point = self.at_levels(np.array(level))
        moderate = np.clip(point, -1, 1)
        is_moderate = self.is_vague and self.log_density(moderate) > _NO_MASS
        return float(self.values(moderate if is_moderate else point))
