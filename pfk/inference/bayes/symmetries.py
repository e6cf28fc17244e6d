"""Points at which a posterior may have a copy of a known mode: by changed signs or labels."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from pfk.inference.bayes.priors import Priors

_MOST_IMAGES = 128  # of one point by several changes at once. Of more, so many are taken at random.


def _mirrored(priors: Priors, values: np.ndarray) -> np.ndarray:
    """Each value negated; or, in a bounded range of one sign, reflected about the middle."""
    lower, upper = np.transpose(priors.axes)
    with np.errstate(invalid="ignore"):
        mirrored = np.where((lower < 0) & (upper > 0), -values, lower + upper - values)
    return np.where((lower < mirrored) & (mirrored < upper), mirrored, values)


def _groups(priors: Priors, count: int) -> list[list[int]]:
    """The numbers of the first `count` parameters, grouped by their range.

    Equal priors have equal ranges. Unequal ones are let in too, as their labels can still switch.
    """
    by_range: dict[tuple[float, float], list[int]] = {}
    for i, axis in enumerate(priors.axes[:count]):
        by_range.setdefault(axis, []).append(i)
    return list(by_range.values())


def _exchanged(size: int, pairs: Sequence[Sequence[int]]) -> np.ndarray:
    """The order of so many numbers, once each of some pairs is exchanged."""
    order = np.arange(size)
    for i, j in pairs:
        order[[i, j]] = order[[j, i]]
    return order


def _some_products(choices: list[list], generator: np.random.Generator) -> list[Sequence]:
    """Each way to take one item from every list; or, if they are very many, some at random."""
    if math.prod(map(len, choices)) <= _MOST_IMAGES:
        return list(itertools.product(*choices))
    return [[own[generator.integers(len(own))] for own in choices] for _ in range(_MOST_IMAGES)]


def images(
    priors: Priors, point: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """The points (n, k) that come of changing signs or labels among the first `count` parameters.

    They have any set of signs changed; or one pair exchanged in each of any groups, as when two
    states trade both their means and their deviations.
    """
    values = priors.values(point[None])[0]
    size = len(values)
    mirrored = _mirrored(priors, values)
    mirrored[count:] = values[count:]
    signs = [sorted({own, other}) for own, other in zip(values, mirrored, strict=True)]
    pairs = [list(itertools.combinations(group, 2)) for group in _groups(priors, count)]
    exchanges: list[Sequence] = [[pair] for own in pairs for pair in own]
    exchanges += _some_products([[(0, 0), *own] for own in pairs], generator)
    found = np.vstack(
        [
            mirrored,
            np.where(np.eye(size, dtype=bool), mirrored, values),
            _some_products(signs, generator),
            [values[_exchanged(size, own)] for own in exchanges],
        ]
    )
    found = np.unique(found[(found != values).any(axis=1)], axis=0)
    return np.where(found == values, point, priors.points(found))
