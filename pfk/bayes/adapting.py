"""Find the posterior of the parameters roughly, and fit the proposals' law to it.

Nothing here affects the law of the draws, but for a mode that is never found.
"""

import itertools
from collections.abc import Callable

import numpy as np

from pfk.bayes.mixture import Mixture
from pfk.bayes.priors import Priors
from pfk.errors import InputError

# From points (n, k) to the posterior's log density there, roughly; -inf where it cannot be had.
Density = Callable[[np.ndarray], np.ndarray]
_SCOUTS = 64  # points from the prior
_STARTS = 4  # of those, from which modes are sought
_STEP = 1e-3  # of a difference, as a share of the prior's or the posterior's width
_DEPTH = 15.0  # a mode whose log mass is so much below the best gets no part
_RUNAWAY = -1e6  # a search that ends at such a log density of the prior has found no mode
_ROUNDS = 3
_POINTS = 80  # in each of those, for each parameter and one more
_FEWEST_WORTH = 8  # times k + 1: the weighted points with which a part is worth fitting
_MOST_PATCHES = 6
_USUAL = 0.8  # the posterior's quantile of the log ratio, to which a patch brings its place down
_SLACK = 0.2  # by which a log ratio may exceed that with no patch
_SPARE = 0.5  # in logs: how much more than is needed at its centre a patch gets
_LARGEST_PATCH = 0.15
# The search for the largest ratio: rounds, the best points of each, and new points for each of
# those and each parameter, so many deviations away.
_GENERATIONS = 2
_PARENTS = 4
_CHILDREN = 4
_STRIDE = 2.0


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


def _at_modes(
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


def _patched(
    mixture: Mixture,
    density: Density,
    points: np.ndarray,
    heights: np.ndarray,
    generator: np.random.Generator,
) -> Mixture:
    """With a small part at each place that it covers worst, such as the tip of a curved tail.

    The largest ratio alone sets the cost of a draw, and a fit by weights cares little for it.
    """
    size = points.shape[1]
    ratios = heights - mixture.log_density(points)
    usual = np.quantile(
        ratios, _USUAL, weights=_tempered(ratios, _FEWEST_WORTH), method="inverted_cdf"
    )
    for _ in range(_MOST_PATCHES):
        for _ in range(_GENERATIONS):
            best = points[np.argsort(-ratios)[:_PARENTS]].repeat(_CHILDREN * size, axis=0)
            new = best + generator.normal(size=best.shape) @ mixture.root_near(best[0]).T * (
                _STRIDE / np.sqrt(size)
            )
            points = np.vstack([points, new])
            heights = np.append(heights, density(new))
            ratios = heights - mixture.log_density(points)
        worst = ratios.argmax()
        if ratios[worst] < usual + _SLACK:
            break
        root = mixture.root_near(points[worst])
        alone = mixture.with_part(points[worst], root, 1 - 1e-9).log_density(points[worst, None])[0]
        share = np.exp(min(heights[worst] - usual - alone + _SPARE, np.log(_LARGEST_PATCH)))
        mixture = mixture.with_part(points[worst], root, share)
        ratios = heights - mixture.log_density(points)
    return mixture


def improved(
    mixture: Mixture,
    density: Density,
    points: np.ndarray,
    log_ratios: np.ndarray,
    generator: np.random.Generator,
) -> Mixture:
    """By what some of its own proposals have shown."""
    heights = log_ratios + mixture.log_density(points)
    return _patched(_refitted(mixture, points, log_ratios), density, points, heights, generator)


def adapted(
    density: Density,
    quick: Density,
    priors: Priors,
    guess: np.ndarray,
    generator: np.random.Generator,
) -> Mixture:
    """From the modes of the quicker density, by a few rounds of importance sampling."""
    mixtures = [_at_modes(quick, priors, guess, generator)]
    points = np.zeros((0, len(guess)))
    heights = np.zeros(0)
    for _ in range(_ROUNDS):
        new = mixtures[-1].draw(generator, _POINTS * (len(guess) + 1))
        points = np.vstack([points, new])
        heights = np.append(heights, density(new))
        proposed = np.logaddexp.reduce([mixture.log_density(points) for mixture in mixtures])
        mixtures.append(_refitted(mixtures[-1], points, heights - proposed))
    return _patched(mixtures[-1], density, points, heights, generator)
