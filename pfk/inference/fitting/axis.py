"""The map between a bounded parameter and an unbounded coordinate, by a log or a logit."""

import math
from typing import NamedTuple

import numpy as np


class Axis(NamedTuple):
    """The range of one parameter, and its coordinate u."""

    lower: float
    upper: float

    @property
    def stretched(self) -> bool:
        """Whether there is a bound, so that u is a log or a logit."""
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    def values(self, u: np.ndarray) -> np.ndarray:
        """The parameter at each coordinate u."""
        lower, upper = self
        with np.errstate(over="ignore"):
            if math.isfinite(upper - lower):
                return lower + (upper - lower) / (1 + np.exp(-u))
            if math.isfinite(lower):
                return lower + np.exp(u)
            return upper - np.exp(-u) if math.isfinite(upper) else u

    def value(self, u: float) -> float:
        """Convert one unbounded coordinate u to the parameter's value."""
        return float(self.values(np.asarray(u)))

    def coordinate(self, value: float) -> float:
        """Convert a parameter's value to its unbounded coordinate u."""
        gaps = (value - self.lower, self.upper - value)
        logs = [math.log(gap) if gap < math.inf else 0.0 for gap in gaps]
        return logs[0] - logs[1] if self.stretched else value

    def log_rate(self, u: np.ndarray) -> np.ndarray:
        """The log of d value / du, at some coordinates. It keeps its digits beside a bound."""
        lower, upper = self
        if math.isfinite(upper - lower):
            return math.log(upper - lower) - np.logaddexp(0, u) - np.logaddexp(0, -u)
        return u * (math.isfinite(lower) - math.isfinite(upper))

    def rate(self, value: float) -> float:
        """The derivative of the parameter with respect to its coordinate u, at this value."""
        gaps = (value - self.lower, self.upper - value)
        return 1 / sum(1 / gap for gap in gaps) if self.stretched else 1.0
