"""The interquartile range of a sample, which measures a spread even where no variance exists."""

import numpy as np

_ROUNDING = 1e-9  # relative: values that agree so well are tied
_FEWEST = 8  # values. With fewer, the quartiles are among the extremes.
_PIECE = 2**16  # values that are compared at once, to save memory


def _rises(ordered: np.ndarray) -> np.ndarray:
    """Mark each sorted value that the next one exceeds by more than rounding."""
    pieces = (ordered[i : i + _PIECE + 1] for i in range(0, len(ordered), _PIECE))
    return np.concatenate([np.diff(own) > _ROUNDING * (1 + np.abs(own[1:])) for own in pieces])


def interquartile_ranges(
    values: np.ndarray, resamples: int, rng: np.random.Generator
) -> np.ndarray:
    """The range of the sample, and then that of each resample. NaN if its middle half is tied.

    Tied values stand at the middle of their ranks, and quantiles are interpolated between those.
    So the range of whole numbers, such as ground energies, does not grow in jumps.

    A resample's quartiles are the sample's quantiles at the quartiles of as many uniforms. Those
    cut the unit interval by a Dirichlet law, so no resample need be made.
    """
    count = len(values)
    unknown = np.full(1 + resamples, np.nan)
    if count < _FEWEST:
        return unknown
    ordered = np.sort(values)
    is_rise = _rises(ordered)
    if not is_rise[count // 4 : 3 * count // 4].any():
        return unknown
    edges = np.flatnonzero(np.r_[True, is_rise, True])
    shares = np.array([0.25, 0.5, 0.25])
    levels = np.vstack([shares, rng.dirichlet(count * shares, resamples)]).cumsum(axis=1)[:, :2]
    ranks = count * levels.T
    # Only the runs of ties about those ranks matter, and a large study has millions of others.
    about = np.searchsorted(edges, ranks.astype(int))[..., None] + np.arange(-2, 3)
    runs = np.unique(np.clip(about, 0, len(edges) - 2))
    lower, upper = np.interp(ranks, (edges[runs] + edges[runs + 1]) / 2, ordered[edges[runs]])
    return upper - lower
