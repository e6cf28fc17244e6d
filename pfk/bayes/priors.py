"""The parameters' priors, on the stretched scale on which they are drawn."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pfk.errors import InputError, LimitError
from pfk.fitting.axis import Axis
from pfk.models.ready import Range

_WIDE = 10.0  # the deviation of a mean's default prior, in units of the state
_EXAMPLE = "as in priors={'sigma': scipy.stats.halfnorm(scale=1)}"
_SLACK = 1e-3  # a fit's range stops this short of a correlation of 1, at most
_RIM = 1e-13  # no parameter comes nearer to a bound than this share of the bound's size


def default_prior(name: str, guess: float, unit: float, is_variance: bool) -> Any:
    """For a ready model's parameter. `unit` is the scale of the state."""
    from scipy import stats

    if name == "mu":
        return stats.norm(guess, _WIDE * unit)
    if name == "rho":
        return stats.beta(5, 1.5, -1, 2)
    if name == "leverage":  # near 1 or -1 the moves have too little noise for any sum or grid
        return stats.beta(4, 4, -1, 2)
    if name == "a":
        return stats.uniform(-1, 2)
    if name == "dispersion" and is_variance:
        return stats.gamma(0.5, scale=2 * unit**2)
    if name in ("df", "dispersion"):
        return stats.gamma(2, scale=10)
    return stats.halfnorm(scale=unit / _WIDE if name == "slope" else unit)


def checked_prior(name: str, prior: Any, allowed: Range) -> Any:
    """A frozen distribution of one real number, which keeps to what the model allows."""
    if not all(
        callable(getattr(prior, own, None)) for own in ("logpdf", "ppf", "support")
    ) or not hasattr(prior, "dist"):
        raise InputError(
            f"The prior of {name} must be a frozen continuous distribution of SciPy's, {_EXAMPLE}; "
            f"got {prior!r}. To hold a parameter, give it in fixed."
        )
    lower, upper = prior.support()
    if np.ndim(lower) or not lower < upper:
        raise InputError(f"The prior of {name} must be of one number, with valid parameters.")
    if lower < allowed[0] - _SLACK * abs(allowed[0]) or (
        abs(allowed[1]) <= 1 and upper > allowed[1] * (1 + _SLACK)
    ):
        raise InputError(
            f"The prior of {name} reaches from {lower:g} to {upper:g}, and the model does not "
            "allow all of that. Truncate it, or use halfnorm for a deviation and "
            "beta(a, b, -1, 2) for a correlation."
        )
    return prior


def described(prior: Any) -> dict[str, Any]:
    """As plain JSON: its name in `scipy.stats`, and its arguments."""
    numbers = {name: np.asarray(value).tolist() for name, value in prior.kwds.items()}
    return {"name": prior.dist.name, "args": np.asarray(prior.args).tolist(), "kwds": numbers}


class Priors:
    """Independent priors of k parameters. Points are rows (n, k) of stretched coordinates."""

    def __init__(self, each: Mapping[str, Any]) -> None:
        self.each = dict(each)
        self.names = list(each)
        self.axes = [Axis(*map(float, prior.support())) for prior in each.values()]

    def values(self, points: np.ndarray) -> np.ndarray:
        """The parameters (n, k). They stay strictly inside their supports."""
        columns = []
        for axis, column in zip(self.axes, points.T, strict=True):
            lower, upper = (
                end + side * (_RIM * abs(end) or _RIM**4) if math.isfinite(end) else end
                for end, side in zip(axis, (1, -1), strict=True)
            )
            columns.append(np.clip(axis.values(column), lower, upper))
        return np.column_stack(columns)

    def points(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`."""
        inside = self.values(np.array([[-np.inf], [np.inf]]).repeat(len(self.axes), axis=1))
        rows = np.clip(values, *inside).tolist()
        return np.array(
            [[a.coordinate(v) for a, v in zip(self.axes, row, strict=True)] for row in rows]
        ).reshape(values.shape)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """(n,), on the stretched scale."""
        total = np.zeros(len(points))
        for axis, prior, u, value in zip(
            self.axes, self.each.values(), points.T, self.values(points).T, strict=True
        ):
            with np.errstate(all="ignore"):
                total += np.nan_to_num(
                    prior.logpdf(value), nan=-np.inf, neginf=-np.inf
                ) + axis.log_rate(u)
        return total

    def at_levels(self, levels: np.ndarray) -> np.ndarray:
        """The points whose parameters have these distribution functions (n, k)."""
        columns = [prior.ppf(own) for prior, own in zip(self.each.values(), levels.T, strict=True)]
        return self.points(np.column_stack(columns))

    def unsettled(self, point: np.ndarray, away: np.ndarray) -> LimitError:
        """The error for a posterior that has too much mass at a point, so far away on each axis."""
        name = self.names[np.abs(away).argmax()]
        return LimitError(
            "The bound over the parameters does not settle: the posterior keeps showing more mass "
            f"than was proposed, most of all at {name} = {self.named(point)[name]:.4g}. It may be "
            f"improper. Give {name} a narrower prior, or fix it."
        )

    def named(self, point: np.ndarray) -> dict[str, float]:
        """The parameters at one point."""
        return dict(zip(self.names, self.values(point[None])[0].tolist(), strict=True))
