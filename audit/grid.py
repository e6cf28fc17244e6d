"""The reference for a scalar state: a filter in logs, on a dense grid.

The grid is made of Gauss-Legendre panels that end at each kink and edge. It grows wider and finer
until two grids in a row agree.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from audit.reference import Reference, Steps, moments
from audit.verdicts import Unconverged

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_PANEL = 12  # deviations of a move, which is the most that one panel resolves
_MOST_PANELS = 100
_FARTHEST = 30.0  # SciPy's tails underflow soon beyond a residual of this size


@dataclass(frozen=True)
class Scalar:
    """A scalar state with normal moves. Each law is a frozen distribution of SciPy's."""

    first: Any  # the law of the first state
    move: Callable[[int, np.ndarray], tuple[Any, Any]]  # the mean and the deviation of state t
    seen: Callable[[Any, np.ndarray], Any] | None  # the law of observation t, given the state
    reach: tuple[float, float]  # the states that the prior, or else the data, make likely
    unit: float = 1.0  # a plain change of level
    kinks: Callable[[int], list[float]] = lambda t: []
    walls: tuple[float, float] = (-np.inf, np.inf)  # outside which the potential is 0
    largest: float = np.inf  # of the states that data are simulated from

    def simulate(self, generator: np.random.Generator, push: np.ndarray) -> np.ndarray:
        """Draw data whose state is moved by `push` units."""
        if self.seen is None:
            return np.full(len(push), np.nan)
        path = [self.first.rvs(random_state=generator)]
        for t in range(1, len(push)):
            path.append(generator.normal(*self.move(t, path[-1])))
        states = np.clip(path + self.unit * push, -self.largest, self.largest)
        return self.seen(np.arange(len(push)), states).rvs(random_state=generator).astype(float)

    def solve(self, y: np.ndarray, with_residuals: bool) -> Reference:
        """Filter on ever larger grids, until two agree and the filter stays clear of the ends."""
        low, high = np.clip(self.reach, *self.walls)
        narrowest = min(np.min(self.move(t, np.array([low, high]))[1]) for t in range(1, len(y)))
        panels = max(4, (high - low) / narrowest / _PANEL)
        before = None
        while panels <= _MOST_PANELS:
            steps = self._filter(y, np.linspace(low, high, int(panels) + 1), with_residuals)
            below = (steps.mean - 6 * steps.sd).min() < low and low > self.walls[0]
            above = (steps.mean + 6 * steps.sd).max() > high and high < self.walls[1]
            if before is not None and not (below or above) and _are_close(before, steps):
                error = abs(steps.log_predictive - before.log_predictive).sum()
                return Reference(steps.log_predictive.sum(), error, steps)
            before = steps
            growth = np.where([below, above], 0.5, 0.05)
            low, high = np.clip([low, high] + (high - low) * growth * [-1, 1], *self.walls)
            panels *= 1.3 * (1 + growth.sum())
        raise Unconverged(f"No two grids of up to {_MOST_PANELS} panels agree.")

    def _grid(self, t: int, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes at one time, and the logs of their weights."""
        edges = np.append(edges, np.clip(self.kinks(t), edges[0], edges[-1]))
        edges = np.unique(np.clip(edges, *self.first.support()) if t == 0 else edges)
        halves = np.diff(edges)[:, None] / 2
        nodes = edges[:-1, None] + halves * (1 + _NODES)
        return nodes.ravel(), np.log(halves * _WEIGHTS).ravel()

    def _filter(self, y: np.ndarray, edges: np.ndarray, with_residuals: bool) -> Steps:
        """Run the filter on panels with these edges."""
        rows = []
        residuals = np.full((len(y), 2), np.nan)
        x, logs = self._grid(0, edges)
        logs = logs + self.first.logpdf(x)
        predicted = self.first.mean(), self.first.std()
        for t, value in enumerate(y):
            if t > 0:
                means, sds = np.broadcast_arrays(*self.move(t, x))
                mean, spread = moments(np.exp(logs), means)
                predicted = mean, np.sqrt(spread**2 + np.exp(logs) @ sds**2)
                x, log_weights = self._grid(t, edges)
                logs = log_weights + _log_mixture(x, logs, means, sds)
            if self.seen is not None and not np.isnan(value):
                law = self.seen(t, x)
                if with_residuals:
                    residuals[t] = _residual_range(law, value, logs)
                logs = logs + log_density(law, value)
            total = special.logsumexp(logs)
            logs = logs - total
            rows.append((total, *moments(np.exp(logs), x), *predicted))
        return Steps._make([*np.transpose(rows), residuals])


def log_density(law: Any, value: Any) -> np.ndarray:
    """The log density of a continuous law, or the log probability of a count."""
    return law.logpmf(value) if hasattr(law.dist, "pmf") else law.logpdf(value)


def _log_mixture(x: np.ndarray, logs: np.ndarray, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """The log density at each x of a mixture of normal laws, whose weights are exp(logs)."""
    terms = x[:, None] - means
    terms *= terms
    terms *= -0.5 / sds**2
    terms += logs - np.log(sds * np.sqrt(2 * np.pi))
    peaks = terms.max(axis=1)
    terms -= peaks[:, None]
    np.maximum(terms, -100, out=terms)  # exp is slow where it underflows
    return peaks + np.log(np.exp(terms, out=terms).sum(axis=1))


def _residual_range(law: Any, value: float, logs: np.ndarray) -> tuple[float, float]:
    """The normal quantiles of the ranks just below and at a value, each from its smaller tail."""
    ends = []
    for at in (value - hasattr(law.dist, "pmf"), value):
        lower = special.logsumexp(logs + np.log(law.cdf(at)))
        upper = special.logsumexp(logs + np.log(law.sf(at)))
        ends.append(special.ndtri_exp(lower) if lower < upper else -special.ndtri_exp(upper))
    least = min(ends[0], _FARTHEST) if ends[0] > -_FARTHEST else -np.inf
    most = max(ends[1], -_FARTHEST) if ends[1] < _FARTHEST else np.inf
    return least, most


def _are_close(coarse: Steps, fine: Steps) -> bool:
    """Whether two filters differ by far less than any identity allows."""
    assert coarse.residuals is not None and fine.residuals is not None
    return (
        np.allclose(coarse.log_predictive, fine.log_predictive, rtol=0, atol=1e-7)
        and bool((abs(np.subtract(coarse[1:3], fine[1:3])) < 1e-5 * fine.sd).all())
        and np.allclose(coarse.residuals, fine.residuals, rtol=0, atol=1e-3, equal_nan=True)
    )
