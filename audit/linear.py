"""The references for a linear state. They write the whole path as a function of its noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize, special, stats

from audit.reference import Reference, Steps
from audit.verdicts import Unconverged

WIDE = 100  # units of the signal: the default deviation of a structural model's first state


@dataclass(frozen=True)
class Linear:
    """x_t = matrix x_{t-1} + noise, with d entries. The signal is loadings[t] x_t."""

    matrix: np.ndarray  # (d, d)
    noise_sd: np.ndarray  # (d,)
    first_mean: np.ndarray  # (d,)
    first_root: np.ndarray  # (d, d), which turns standard noise into the first state's
    loadings: np.ndarray  # (P, d)
    diffuse: int = 0  # how many of the leading states have a wide prior

    def path(self) -> tuple[np.ndarray, np.ndarray]:
        """The states' means (P, d), and their weights (P, d, P d) on standard normal noise."""
        length, size = self.loadings.shape
        means = [self.first_mean]
        roots = [self.first_root @ np.eye(size, length * size)]
        for t in range(1, length):
            fresh = self.noise_sd[:, None] * np.eye(size, length * size, t * size)
            means.append(self.matrix @ means[-1])
            roots.append(self.matrix @ roots[-1] + fresh)
        return np.array(means), np.array(roots)

    def signal(self) -> tuple[np.ndarray, np.ndarray]:
        """The signal's means (P,), and its weights (P, P d) on the same noise."""
        means, roots = self.path()
        return (self.loadings * means).sum(axis=1), np.einsum("td,tdn->tn", self.loadings, roots)

    def draw_signal(self, generator: np.random.Generator) -> np.ndarray:
        """Draw a signal, with the wide priors narrowed to one unit."""
        mean, root = self.signal()
        noise = generator.standard_normal(root.shape[1:])
        noise[: self.diffuse] /= WIDE
        return mean + root @ noise


@dataclass(frozen=True)
class Gaussian:
    """A linear state whose signal is seen with normal noise."""

    state: Linear
    sd: float

    def simulate(self, generator: np.random.Generator, push: np.ndarray) -> np.ndarray:
        """Draw data. A push of 1 is five deviations of a move and an observation together."""
        unit = 5 * np.hypot(self.sd, self.state.noise_sd.max())
        return generator.normal(self.state.draw_signal(generator) + unit * push, self.sd)

    def solve(self, y: np.ndarray, with_residuals: bool) -> Reference:
        """Filter twice, with the noise in opposite orders, to see what rounding costs."""
        steps = self._filter(y, 1)
        error = abs(steps.log_predictive - self._filter(y, -1).log_predictive).sum()
        total = steps.log_predictive.sum()
        if not error < 1e-7 * (1 + abs(total)):
            raise Unconverged(f"Rounding moves the log likelihood by {error:.2g}.")
        return Reference(total, error, steps)

    def _filter(self, y: np.ndarray, order: int) -> Steps:
        """Rotate the noise by a QR factorisation, so that observation k reveals its entry k."""
        seen = np.flatnonzero(~np.isnan(y))
        means, roots = self.state.path()
        centre, root = self.state.signal()
        whole = np.hstack([root[seen], self.sd * np.eye(len(seen))])
        rotation, triangle = linalg.qr(whole.T[::order])
        roots = roots @ rotation[::order][: root.shape[1]]
        revealed = linalg.solve_triangular(triangle[: len(seen)].T, (y - centre)[seen], lower=True)
        scales = np.diag(triangle)
        log_predictive = np.zeros(len(y))
        log_predictive[seen] = stats.norm.logpdf(revealed) - np.log(abs(scales))
        states = []
        for side in ("right", "left"):
            counts = seen.searchsorted(np.arange(len(y)), side)
            is_known = np.arange(len(rotation)) < counts[:, None, None]
            states.append(means + (roots * is_known)[..., : len(seen)] @ revealed)
            states.append(np.linalg.norm(roots * ~is_known, axis=-1))
        residuals = np.full((len(y), 2), np.nan)
        residuals[seen] = (revealed * np.sign(scales))[:, None]
        # An observation that shows a new direction of the diffuse states has no residual.
        diffuse = root[seen, : self.state.diffuse]
        ranks = [np.linalg.matrix_rank(diffuse[: k + 1]) for k in range(len(seen)) if diffuse.size]
        residuals[seen[np.flatnonzero(np.diff([0, *ranks]))]] = np.nan
        return Steps._make([log_predictive, *states, residuals])


@dataclass(frozen=True)
class Poisson:
    """A linear state whose signal is the log mean of counts."""

    state: Linear

    def simulate(self, generator: np.random.Generator, push: np.ndarray) -> np.ndarray:
        """Draw counts whose log mean is moved by `push`."""
        signal = self.state.draw_signal(generator) + push
        return generator.poisson(np.exp(np.minimum(signal, 12))).astype(float)

    def solve(self, y: np.ndarray, with_residuals: bool) -> Reference:
        """Sample by importance, from a Student-t law about the mode of the noise."""
        seen = ~np.isnan(y)
        counts = y[seen]
        centre, root = (part[seen] for part in self.state.signal())
        root = linalg.qr(root.T, mode="economic")[1].T

        def log_joint(noise: np.ndarray) -> np.ndarray:
            signal = centre + noise @ root.T
            terms = counts * signal - np.exp(signal) - special.gammaln(counts + 1)
            return (terms + stats.norm.logpdf(noise)).sum(axis=-1)

        def slope(noise: np.ndarray) -> np.ndarray:
            return (counts - np.exp(centre + root @ noise)) @ root - noise

        def curvature(noise: np.ndarray) -> np.ndarray:
            return np.eye(len(noise)) + root.T * np.exp(centre + root @ noise) @ root

        mode = _highest(log_joint, slope, curvature, len(counts))
        whitening = linalg.inv(linalg.cholesky(curvature(mode)))
        proposal = stats.multivariate_t(np.zeros(len(mode)), df=30, seed=0)
        points = proposal.rvs(20_000)
        logs = log_joint(mode + points @ whitening.T) - proposal.logpdf(points)
        weights = np.exp(logs - logs.max())
        error = stats.sem(weights) / weights.mean()
        if not error < 0.02:
            raise Unconverged(f"The importance weights give an error of {error:.2g}.")
        volume = np.log(np.diag(whitening)).sum()
        return Reference(logs.max() + np.log(weights.mean()) + volume, error)


def _highest(
    value: Callable[..., Any], slope: Callable[..., Any], curvature: Callable[..., Any], size: int
) -> np.ndarray:
    """The mode of a concave function, given its gradient and minus its Hessian."""
    return optimize.minimize(
        lambda z: -value(z),
        np.zeros(size),
        jac=lambda z: -slope(z),
        hess=curvature,
        method="trust-exact",
        options={"initial_trust_radius": 0.01},
    ).x
