"""Find the posterior of the parameters roughly, and fit the proposals' law to it.

Nothing here affects the law of the draws, but for a mode that is never found.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from pfk.bayes.mixture import Mixture
from pfk.bayes.priors import Priors
from pfk.bayes.thinning import Guess, Thinned
from pfk.errors import InputError

# From points (n, k) to the posterior's log density there, roughly; -inf where it cannot be had.
Density = Callable[[np.ndarray], np.ndarray]
_SCOUTS = 64  # points from the prior
_STARTS = 4  # of those, from which modes are sought
_STEP = 1e-3  # of a difference, as a share of the prior's or the posterior's width
_DEPTH = 15.0  # a mode whose log mass is so much below the best gets no part
_RUNAWAY = -1e6  # a search that ends at such a log density of the prior has found no mode
_ROUNDS = 5  # of points at which the density is computed, and one more for each three parameters
_FURTHER_ROUNDS = 2  # after a run that did poorly
_POINTS = 40  # in each round, for each parameter and one more
_FEWEST_WORTH = 8  # times k + 1: the weighted points with which a part is worth fitting
_FLATTENING = 4  # the rounds aim at the density to the power k / (k + this), to reach its tails
# The proposals allow for a log Z so far above the highest yet. Any more would send some to where
# the prior has no mass and float64 no digits, such as a deviation of 1e-18, and end the run there.
_HEADROOM = 7.0
_FINAL_BATCHES = 6  # that give the last law's normaliser, whose error joins the evidence's


def _climbed(density: Density, start: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """A mode. Each gradient is one batch of differences."""
    from scipy import optimize

    size = len(start)
    shifts = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        values = density(start + widths * (z + shifts / 10))
        if not np.isfinite(values).all():
            return np.finfo(float).max ** 0.25, np.zeros(size)
        return -values[0], (values[-size:] - values[1:-size]) / (_STEP / 5)

    options = {"maxfun": 60 + 5 * size, "ftol": 1e-7, "maxcor": 20}
    return (
        start
        + widths
        * optimize.minimize(loss, np.zeros(size), jac=True, method="L-BFGS-B", options=options).x
    )


def _spread(density: Density, mode: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Cholesky's root of Laplace's covariance. It is nowhere much wider than the prior."""
    size = len(mode)
    steps = widths / 30
    for _ in range(3):  # until each step is about half a deviation
        values = density(mode + np.vstack([np.zeros(size), np.diag(steps), -np.diag(steps)]))
        bends = np.clip(
            np.nan_to_num(2 * values[0] - values[1:].reshape(2, -1).sum(axis=0)), 1e-3, 1e4
        )
        steps = np.minimum(steps * np.sqrt(0.25 / bends), widths / 2)
    pairs = np.array([*itertools.combinations_with_replacement(range(size), 2)])
    shifts = np.eye(size)[pairs].sum(axis=1) * steps / 2
    values = density(mode + np.vstack([np.zeros(size), shifts, -shifts]))
    both = np.zeros((size, size))
    both[*pairs.T] = both[*pairs.T[::-1]] = np.nan_to_num(
        2 * values[0] - values[1:].reshape(2, -1).sum(axis=0), posinf=1
    )
    curvature = (2 * both - (np.diag(both) + np.diag(both)[:, None]) / 2) * np.outer(
        widths / steps, widths / steps
    )
    values, vectors = np.linalg.eigh(curvature)
    root = widths[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 0.5))
    return np.linalg.cholesky(root @ root.T)


def at_modes(
    density: Density, priors: Priors, guess: np.ndarray, generator: np.random.Generator
) -> Mixture:
    """A part for each mode that a search from the guess, or from the prior's best points, finds."""
    size = len(guess)
    lower, middle, upper = priors.at_levels(np.repeat([[0.16], [0.5], [0.84]], size, axis=1))
    widths = (upper - lower) / 2
    scouts = np.vstack([guess, middle, priors.at_levels(generator.random((_SCOUTS, size)))])
    heights = density(scouts)
    if not np.isfinite(heights).any():
        raise InputError(
            "The likelihood is 0 or cannot be computed at every parameter that was tried. Check "
            "that the priors cover values that can explain the data."
        )
    modes: list[np.ndarray] = []
    roots: list[np.ndarray] = []
    best = [i for i in np.argsort(-heights)[:_STARTS] if np.isfinite(heights[i])]
    for start in scouts[best]:
        # A start from which the way to a known mode only rises needs no search of its own.
        ways = [start + np.linspace(0, 1, 8)[:, None] * (mode - start) for mode in modes]
        if any((np.diff(density(way)) > 0).all() for way in ways):
            continue
        mode = _climbed(
            density,
            start,
            np.minimum(widths, 1 + np.abs(start))
            if not roots
            else np.linalg.norm(roots[0], axis=1),
        )
        if priors.log_density(mode[None])[0] < _RUNAWAY:
            raise priors.unsettled(mode, (mode - middle) / widths)
        if all(
            np.linalg.norm(np.linalg.solve(r, mode - m)) > 2
            for m, r in zip(modes, roots, strict=True)
        ):
            modes.append(mode)
            roots.append(_spread(density, mode, widths))
    masses = density(np.array(modes)) + np.linalg.slogdet(np.array(roots))[1]
    kept = masses >= masses.max() - _DEPTH
    shares = np.exp(masses[kept] - masses.max()) + 0.1
    return Mixture(priors, shares / shares.sum(), np.array(modes)[kept], np.array(roots)[kept])


def _tempered(logs: np.ndarray, worth: float) -> np.ndarray:
    """Weights from their logs, flattened until they are worth at least so many points."""
    for power in 0.8 ** np.arange(30):
        weights = np.exp(power * (logs - logs.max()))
        if weights.sum() ** 2 >= worth * (weights**2).sum():
            break
    return weights


def _refitted(mixture: Mixture, points: np.ndarray, log_ratios: np.ndarray) -> Mixture:
    """To some proposals, with one part more if they are worth it."""
    least = _FEWEST_WORTH * (points.shape[1] + 1)
    weights = _tempered(log_ratios, least)
    is_rich = weights.sum() ** 2 / (weights**2).sum() > 2 * least * (len(mixture.shares) + 1)
    return (mixture.split() if is_rich else mixture).fitted(points, weights)


class Survey:
    """The points at which the density has been computed, and the law that they suggest."""

    def __init__(self, density: Density, mixture: Mixture, generator: np.random.Generator) -> None:
        self.density = density
        self.mixture = mixture
        self.generator = generator
        size = mixture.centres.shape[1]
        self.power = size / (size + _FLATTENING)
        self.count = _POINTS * (size + 1)
        self.points = np.zeros((0, size))
        self.heights = np.zeros(0)
        self.laws: list[Mixture | Thinned] = []  # that of each round

    def _add(self, points: np.ndarray, heights: np.ndarray) -> None:
        """Keep some more."""
        self.points = np.vstack([self.points, points])
        self.heights = np.append(self.heights, heights)

    def _explore(self, law: Mixture | Thinned) -> None:
        """One round."""
        points = law.draw(self.generator, self.count)
        self._add(points, self.density(points))
        self.laws.append(law)

    def _fitted(self, power: float, batches: int) -> Thinned:
        """Fit the mixture again, and thin it to this power of the density."""
        each = [law.log_density(self.points) for law in self.laws]
        proposed = np.logaddexp.reduce(each) - math.log(len(each))
        self.mixture = _refitted(self.mixture, self.points, self.power * self.heights - proposed)
        guess = Guess(self.mixture, self.points, self.heights)
        log_mass = np.logaddexp.reduce(power * self.heights - proposed) - math.log(len(proposed))
        prior = self.mixture.priors.log_density
        is_known = self.heights > -np.inf
        likeliest = (self.heights[is_known] - prior(self.points[is_known])).max()
        law = Thinned(
            self.mixture,
            aim=lambda points: power * guess(points) - log_mass,
            ceiling=lambda points: power * (prior(points) + likeliest + _HEADROOM) - log_mass,
        )
        return law.normalised(self.generator, batches)

    def _after(self, rounds: int) -> Thinned:
        """The law for the proposals that count, after so many more rounds."""
        for _ in range(rounds):
            self._explore(self._fitted(self.power, 1))
        return self._fitted(1, _FINAL_BATCHES)

    def adapted(self) -> Thinned:
        """The first such law."""
        self._explore(self.mixture)
        return self._after(_ROUNDS + self.points.shape[1] // 3 - 1)

    def improved(self, law: Thinned, points: np.ndarray, log_ratios: np.ndarray) -> Thinned:
        """A better one, given those of its proposals at which it fell shortest."""
        worst = np.argsort(-log_ratios)[: self.count]
        self._add(points[worst], log_ratios[worst] + law.log_density(points[worst]))
        self.laws.append(law)
        return self._after(_FURTHER_ROUNDS)
