"""Each family's model, written again from the manual with SciPy's distributions.

Each function takes the data, which are NaN before they are simulated, and the family's arguments.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, special, stats

from audit.finite import Finite
from audit.grid import Scalar
from audit.linear import WIDE, Gaussian, Linear, Poisson

_LARGEST_LOG = 12.0  # of a simulated mean or variance


def _reach(centre: float, sd: float, implied: np.ndarray | None = None) -> tuple[float, float]:
    """Nine deviations about a centre, and up to 40 towards the states that the data imply."""
    near = [] if implied is None else implied[np.isfinite(implied)]
    ends = [centre - 9 * sd, centre + 9 * sd, *np.clip(near, centre - 40 * sd, centre + 40 * sd)]
    return min(ends), max(ends)


def _stationary(
    seen: Callable[..., Any], implied: np.ndarray, mu: float, rho: float, sigma: float
) -> Scalar:
    """A stationary AR(1) that is the log of a mean, of a variance or of odds."""
    sd = sigma / np.sqrt(1 - rho**2)
    return Scalar(
        first=stats.norm(mu, sd),
        move=lambda t, x: (mu + rho * (x - mu), sigma),
        seen=seen,
        reach=_reach(mu, sd, implied),
        largest=_LARGEST_LOG,
    )


def stochastic_volatility(y: np.ndarray, **state: float) -> Scalar:
    """Normal returns whose log variance is the state."""
    implied = np.log(np.fmax(y**2, np.exp(state["mu"])))
    return _stationary(lambda t, x: stats.norm(0, np.exp(x / 2)), implied, **state)


def leverage_volatility(y: np.ndarray, leverage: float, **state: float) -> Scalar:
    """Stochastic volatility in which each return's noise is part of the next move."""
    plain = stochastic_volatility(y, **state)

    def move(t: int, x: np.ndarray) -> tuple[Any, Any]:
        mean, sd = plain.move(t, x)
        if np.isnan(y[t - 1]):
            return mean, sd
        return mean + sd * leverage * y[t - 1] * np.exp(-x / 2), sd * np.sqrt(1 - leverage**2)

    return replace(plain, move=move)


def student_t_volatility(y: np.ndarray, df: float, **state: float) -> Scalar:
    """Student-t returns whose log squared scale is the state."""
    plain = stochastic_volatility(y, **state)
    return replace(plain, seen=lambda t, x: stats.t(df, 0, np.exp(x / 2)))


def poisson_counts(y: np.ndarray, **state: float) -> Scalar:
    """Counts whose log mean is the state."""
    return _stationary(lambda t, x: stats.poisson(np.exp(x)), np.log(y + 0.5), **state)


def binomial_counts(y: np.ndarray, trials: float, **state: float) -> Scalar:
    """Successes whose log odds are the state."""
    implied = special.logit((y + 0.5) / (trials + 1))
    return _stationary(lambda t, x: stats.binom(int(trials), special.expit(x)), implied, **state)


def student_t(y: np.ndarray, df: float, scale: float, **state: float) -> Scalar:
    """The state plus Student-t noise."""
    law = _stationary(lambda t, x: stats.t(df, x, scale), y, **state)
    return replace(law, unit=5 * scale, largest=np.inf)


def local_level(
    y: np.ndarray, family: str, level: float, initial_mean: float, initial_sd: float, **more: Any
) -> Scalar:
    """A random walk that is the log mean of negative binomial counts, or of gamma amounts."""
    size = more["dispersion"]

    def seen(t: Any, x: np.ndarray) -> Any:
        mean = more["exposure"][t] * np.exp(x)
        if family == "gamma":
            return stats.gamma(size, scale=mean / size)
        return stats.nbinom(size, size / (size + mean))

    sd = np.sqrt(initial_sd**2 + len(y) * level**2)
    reach = _reach(initial_mean, sd, np.log(y / more["exposure"]))
    first = stats.norm(initial_mean, initial_sd)
    return Scalar(first, lambda t, x: (x, level), seen, reach, largest=_LARGEST_LOG)


def confined_walk(y: np.ndarray, sd: float, upper: float) -> Scalar:
    """A random walk between walls at 0 and `upper`. It has no data."""
    box = (0.0, upper)
    return Scalar(stats.uniform(*box), lambda t, x: (x, sd), None, box, walls=box)


def linear_gaussian(
    y: np.ndarray, a: float, b: float, c: float, initial_mean: float = 0, initial_sd: float = 1
) -> Gaussian:
    """An AR(1) plus normal noise."""
    one = np.ones(1)
    root = initial_sd * np.eye(1)
    state = Linear(a * np.eye(1), b * one, initial_mean * one, root, np.ones((len(y), 1)))
    return Gaussian(state, c)


def _with_regressor(
    blocks: list[Any],
    noise_sd: list[float],
    x: np.ndarray,
    y: np.ndarray,
    level: float,
    unit: float,
) -> Linear:
    """A level, further blocks of states and a regressor's effect, under the default wide priors.

    The level's prior is wide where the regressor takes its mean over the observed times.
    """
    matrix = linalg.block_diag(*blocks, 1)
    size = len(matrix)
    observed = x if np.isnan(y).all() else x[~np.isnan(y)]
    root = WIDE * unit * np.eye(size)
    root[-1, -1] /= abs(observed - observed.mean()).max()
    root[0, -1] = -observed.mean() * root[-1, -1]
    firsts = np.concatenate([np.eye(len(block))[0] for block in blocks])
    loadings = np.column_stack([np.tile(firsts, (len(y), 1)), x])
    return Linear(matrix, np.array([*noise_sd, 0]), level * np.eye(size)[0], root, loadings, size)


def gaussian_structure(
    y: np.ndarray,
    family: str,
    level: float,
    slope: float,
    season_4: float,
    dispersion: float,
    regressors: np.ndarray,
) -> Gaussian:
    """A trend, a season of four and a regressor, seen with normal noise."""
    seen = np.zeros(1) if np.isnan(y).all() else y[~np.isnan(y)]
    unit = max(abs(seen - seen.mean()).max(), np.sqrt(dispersion))
    blocks = [[[1, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]]]
    noise_sd = [level, slope, season_4, 0, 0]
    state = _with_regressor(blocks, noise_sd, regressors, y, seen.mean(), unit)
    return Gaussian(state, np.sqrt(dispersion))


def poisson_regression(
    y: np.ndarray, family: str, level: float, ar: float, rho: float, regressors: np.ndarray
) -> Poisson:
    """Counts whose log mean is a constant, a stationary AR(1) and a regressor's effect."""
    usual = 2.5 if np.isnan(y).all() else np.log((np.nansum(y) or 0.5) / (~np.isnan(y)).sum())
    state = _with_regressor([[[1]], [[rho]]], [level, ar], regressors, y, usual, 1.0)
    state.first_root[1, 1] = ar / np.sqrt(1 - rho**2)
    return Poisson(state)


def hidden_markov(
    y: np.ndarray, initial: np.ndarray, transition: np.ndarray, means: np.ndarray, sd: float
) -> Finite:
    """A finite chain whose states have different means."""
    return Finite(initial, transition, means, sd)


def nonlinear_mean(y: np.ndarray, gain: float, sigma: float, scale: float) -> Scalar:
    """A state that moves to gain tanh(x), and so has two wells if the gain is above 1."""
    return Scalar(
        first=stats.norm(),
        move=lambda t, x: (gain * np.tanh(x), sigma),
        seen=lambda t, x: stats.norm(x, scale),
        reach=_reach(0, max(1, sigma), y),
        unit=3 * scale,
    )


def mirrored_growth(y: np.ndarray, gain: float, sigma: float, scale: float) -> Scalar:
    """A state that is thrown from side to side, and of which only the square is seen."""
    return Scalar(
        first=stats.norm(),
        move=lambda t, x: (x / 2 + gain * x / (1 + x**2) + 2 * np.cos(1.2 * t), sigma),
        seen=lambda t, x: stats.norm(x**2 / 5, scale),
        reach=(-12 - 9 * sigma, 12 + 9 * sigma),
    )


def laplace_kink(y: np.ndarray, effect: float, sigma: float, scale: float, z: np.ndarray) -> Scalar:
    """An AR(1) and a regressor's effect, seen with Laplace noise."""
    kinks = y - effect * z
    return Scalar(
        first=stats.norm(),
        move=lambda t, x: (0.7 * x, sigma),
        seen=lambda t, x: stats.laplace(x + effect * z[t], scale),
        reach=_reach(0, max(1, 1.4 * sigma), kinks),
        unit=3 * scale,
        kinks=lambda t: [np.nan_to_num(kinks[t])],
    )


def boxed_scalar(
    y: np.ndarray, rho: float, sigma: float, scale: float, walls: np.ndarray
) -> Scalar:
    """An AR(1) between two walls, seen with normal noise. Its data are simulated without them."""
    box = walls[0], walls[1]
    return Scalar(
        first=stats.norm(),
        move=lambda t, x: (rho * x, sigma),
        seen=lambda t, x: stats.norm(x, scale),
        reach=box,
        unit=3 * scale,
        walls=box,
    )


def uniform_start(y: np.ndarray, width: float, sigma: float, scale: float) -> Scalar:
    """A random walk that starts within `width` of 0, seen with normal noise."""
    return Scalar(
        first=stats.uniform(-width, 2 * width),
        move=lambda t, x: (x, sigma),
        seen=lambda t, x: stats.norm(x, scale),
        reach=_reach(0, width / 9 + sigma * np.sqrt(len(y)), y),
        unit=3 * scale,
    )
