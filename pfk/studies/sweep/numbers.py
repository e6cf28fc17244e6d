"""Four ways to represent a site's partition function, each with its rule for adding paths."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Table
from pfk.base.runtime.elementary import larger, small_exp
from pfk.base.runtime.generic import namespace
from pfk.models.model import TIE
from pfk.studies.settings import Settings
from pfk.studies.sweep import packed
from pfk.studies.sweep.packed import NOTHING

Site = tuple[Any, ...]
LARGEST = 2.0**1000  # a sweep whose last row holds more, or NaN, has failed
_SMALLEST = 2.0**-900
_LARGEST_LOG = 600.0  # the largest |log Z| for which ordinary floats are tried
# About the most that a step can gain or lose at beta = 1, along a whole path.
_STEEPEST = {"bernoulli": 1.0, "uniform": 1.0, "gaussian": 3.0, "exponential": 4.0}
_WITHOUT_TIES = ("gaussian", "log-gamma", "exponential", "uniform")


class Beta(NamedTuple):
    """The inverse temperature, and the weight of an energy of 1."""

    value: Any
    weight: Any
    factor: Any  # the weight is also this, times 2 to the exponent
    exponent: Any

    @classmethod
    def of(cls, beta: float) -> "Beta":
        """Precompute the weight exp(-beta). An infinite beta needs none, and gets 1."""
        log2 = -beta / math.log(2) if math.isfinite(beta) else 0.0
        with np.errstate(over="ignore"):
            return cls(*np.array([beta, np.exp2(log2), 2 ** (log2 % 1), log2 // 1]))


class Totals(NamedTuple):
    """The unnormalised law of the end point over S sites, in each of E environments."""

    weights: np.ndarray  # (E, S) in proportion to the law of the end
    log_unit: Any  # (E,) the log of what a weight of 1 stands for
    gain: np.ndarray | None = None  # (E,) of the ground state


@dataclass(frozen=True)
class Numbers:
    """The interface of a representation of partition functions.

    A site's value is a tuple of `parts` floats. Each is `empty` where no path arrives, and `origin`
    before the first step.
    """

    parts: ClassVar[int] = 1
    empty: ClassVar[float] = NOTHING
    origin: ClassVar[float] = 0.0

    def extend(self, sources: Sequence[Site], energy: Table, beta: Beta) -> Site:
        """Compute a site's value from its predecessors' and its energy, which may be boolean."""
        raise NotImplementedError

    def weights(self, sources: Sequence[Site]) -> list[Array]:
        """Plain floats, in proportion to the chance that a path came from each source."""
        raise NotImplementedError

    def totals(self, rows: Site) -> Totals:
        """Convert the last rows (E, S) to the end point's unnormalised law, in NumPy."""
        raise NotImplementedError

    def choose(self, sources: Sequence[Site], u: Table) -> Array:
        """The index of a source, drawn in proportion to its weight."""
        *sums, total = itertools.accumulate(self.weights(sources))
        return functools.reduce(jnp.add, ((own < u * total).astype(int) for own in sums))


class Plain(Numbers):
    """Partition functions as ordinary floats. One near underflow becomes inf, as a signal."""

    empty = 0.0
    origin = 1.0

    def extend(self, sources: Sequence[Site], energy: Table, beta: Beta) -> Site:
        """Add the predecessors' values, and multiply by exp(-beta * energy)."""
        if energy.dtype == bool:
            weight = jnp.where(energy, beta.weight, 1.0)
        else:
            log = -beta.value * energy
            weight = backend.staged(jnp.where(log < _LARGEST_LOG, small_exp(log), np.inf))
        total = functools.reduce(jnp.add, self.weights(sources))
        site = total * weight
        return (jnp.where((site > _SMALLEST) | (total == 0), site, np.inf),)

    def weights(self, sources: Sequence[Site]) -> list[Array]:
        """The predecessors' partition functions, as they are."""
        return [total for (total,) in sources]

    def totals(self, rows: Site) -> Totals:
        """Use the last rows as the end point's weights, with no scaling."""
        return Totals(rows[0], 0.0)


class Packed(Numbers):
    """Partition functions in the format of `packed`, which has the range of a logarithm."""

    def extend(self, sources: Sequence[Site], energy: Table, beta: Beta) -> Site:
        """Add the predecessors' values, and multiply by exp(-beta * energy), in packed form."""
        if energy.dtype == bool:
            weight = jnp.where(energy, beta.factor, 1.0), jnp.where(energy, beta.exponent, 0.0)
        else:
            weight = packed.split_exp(-beta.value * energy)
        return (packed.scaled_sum([total for (total,) in sources], *weight),)

    def weights(self, sources: Sequence[Site]) -> list[Array]:
        """The predecessors' partition functions as floats, scaled so that the largest is near 1."""
        return packed.relative([total for (total,) in sources])

    def totals(self, rows: Site) -> Totals:
        """Unpack the last rows to floats, with a scale for each environment."""
        return Totals(*packed.relative_rows(rows[0]))


class Best(Numbers):
    """For infinite beta and energies without ties: the greatest gain of a path to each site.

    A path's gain is minus its energy, or its energy if beta is negative.
    """

    def extend(self, sources: Sequence[Site], energy: Table, beta: Beta) -> Site:
        """Add the site's own gain to the greatest among its predecessors."""
        best = functools.reduce(larger, (gain for (gain,) in sources))
        return (best - jnp.sign(beta.value) * energy,)

    def weights(self, sources: Sequence[Site]) -> list[Array]:
        """1 for each predecessor with the greatest gain, and 0 for the others."""
        best = functools.reduce(larger, (gain for (gain,) in sources))
        return [(gain >= best).astype(float) for (gain,) in sources]

    def totals(self, rows: Site) -> Totals:
        """Give the weight 1 to each end point with the greatest gain, and report that gain."""
        best = rows[0].max(axis=1)
        return Totals((rows[0] >= best[:, None]).astype(float), 0.0, best)


@dataclass(frozen=True)
class Counted(Numbers):
    """For infinite beta with ties: the packed number of best paths to a site, and their gain."""

    parts = 2
    tie: float  # how close two gains must be to count as equal, as a share

    def _among_best(self, site: Site, best: Any) -> Table:
        """A site's number of paths if its gain ties with `best`, and otherwise a packed 0."""
        return namespace(best).where(site[1] >= best - self.tie * abs(best), site[0], NOTHING)

    def _best_counts(self, sources: Sequence[Site]) -> tuple[list[Any], Array]:
        """How many best paths come from each source, and their gain."""
        best = functools.reduce(larger, (gain for _, gain in sources))
        return [self._among_best(source, best) for source in sources], best

    def extend(self, sources: Sequence[Site], energy: Table, beta: Beta) -> Site:
        """Add the best predecessors' numbers of paths, and add the site's own gain to theirs."""
        counts, best = self._best_counts(sources)
        return packed.scaled_sum(counts), best - jnp.sign(beta.value) * energy

    def weights(self, sources: Sequence[Site]) -> list[Array]:
        """Floats in proportion to the number of best paths through each predecessor."""
        return packed.relative(self._best_counts(sources)[0])

    def totals(self, rows: Site) -> Totals:
        """Weigh each end point by its number of best paths, and report their gain."""
        best = rows[1].max(axis=1)
        return Totals(
            *packed.relative_rows(np.asarray(self._among_best(rows, best[:, None]))), best
        )


def sure_numbers(settings: Settings) -> Numbers:
    """Choose a representation whose range suffices for any environment of the study."""
    if math.isfinite(settings.beta):
        return Packed()
    if settings.disorder in _WITHOUT_TIES:
        return Best()
    return Counted(TIE * (settings.own is not None or settings.pinning != 0))


def fits_plain(settings: Settings, length: int) -> bool:
    """Whether ordinary floats are likely to have enough range. A wrong guess only costs time."""
    gain = abs(settings.beta) * (_STEEPEST.get(settings.disorder, math.inf) + abs(settings.pinning))
    entropy = math.log(2 * settings.dimension)
    only_costs = settings.disorder == "bernoulli" and settings.beta > 0 and not settings.pinning
    return length * (max(gain, entropy) if only_costs else gain + entropy) <= _LARGEST_LOG
