"""The Poisson bound: the siblings of every spine are among one set of points, the candidates.

Under the Poisson law, the siblings that a spine z has at time t + 1 are a Poisson process of
intensity c_t G_t(z_t) k(z_t, x'), for k the density of the move. The candidates are one of the
higher intensity c_t sup G_t sup k, which does not depend on z. Each is a sibling of z with the
ratio of the two as its chance. So

    side(z) = the leaves of the candidates that are siblings of z <= the leaves of them all.

Only candidates with children matter, and only those are drawn. Their children are the points below
the mean m(x') of a Poisson process of rate 1. In a cell where m <= g, a candidate is placed with
the chance that this process has a point below g.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from pfk.base.errors import InputError
from pfk.base.randomness import poisson, streams
from pfk.base.randomness.streams import Label, Stream
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Flag, Number, Table, take
from pfk.base.runtime.padding import stretched
from pfk.forests.algorithm import Steps
from pfk.forests.bounds.cover import Cover
from pfk.forests.continuous import SplitDynamics
from pfk.forests.offspring import Law, Poisson
from pfk.forests.pools import growth, usage
from pfk.forests.pools.growth import Newcomers
from pfk.forests.pools.particles import Particles
from pfk.forests.pools.usage import Usage

_ROUNDING = 1 + 1e-12  # by which two evaluations of one exponential may differ


class Cells(NamedTuple):
    """Where the candidates of each time lie: M boxes that hold every state with children."""

    lower: Table  # (P, M, d)
    upper: Table  # (P, M, d) included
    top: Table  # (P, M) g, which no mean number of children in the cell exceeds
    chance: Table  # (P, M) that a particle whose mean is g has a child
    shares: Table  # (P, M) of a time's candidates that lie in this cell or an earlier one


class Swell(NamedTuple):
    """The most particles that a forest has at one time, for each leaf that it has, on average."""

    free: Number
    of_candidates: Number


class _Draws(NamedTuple):
    """The uniforms of n candidates. None of them is used for a move or by a descendant."""

    cell: Table
    thinning: Table
    first_child: Table
    place: Array  # (n, d)


def _draws(line: Label, size: int) -> _Draws:
    """Derive the uniforms of candidates with these labels, for a state of `size` entries."""
    labels = (streams.branch(line, Stream.CANDIDATE, i) for i in range((size + 4) // 2))
    cell, thinning, first_child, *place = (streams.uniform(bits) for own in labels for bits in own)
    return _Draws(cell, thinning, first_child, jnp.stack(place[:size], axis=1))


def _position(ends: Table, values: Table) -> Array:
    """For each value, the first of the rising `ends` that exceeds it, or else the last."""
    method = "scan_unrolled" if backend.lockstep() else "scan"
    return jnp.minimum(jnp.searchsorted(ends, values, "right", method=method), len(ends) - 1)


@register_dataclass
@dataclass(frozen=True)
class Candidates:
    """Bounds side(z) by the leaves of all the candidates. Row t is for those of time t."""

    cells: Cells
    numbers: poisson.Tabulated  # the law of how many there are
    mean_numbers: Table  # (P,)
    log_density: Table  # (P,) a proved bound on log k, for the move into this time
    swell: Swell
    width: int = field(default=64, metadata={"static": True})  # the most steps in one call

    slots: ClassVar[int] = 1 << 12

    def widened(self, factor: int) -> "Candidates":
        """The same bound, which takes `factor` times the usual number of steps at once."""
        return replace(self, width=min(Candidates.width * factor, self.slots))

    def num_cells(self) -> int:
        """Return 1, since one set of candidates serves every spine."""
        return 1

    def most(self) -> Number:
        """The largest mean number of candidates at one time."""
        return self.mean_numbers.max()

    def padded(self) -> "Candidates":
        """A copy with idle times at the end, so that nearby lengths share compiled code."""
        tables = stretched((self.cells, self.numbers, self.mean_numbers, self.log_density))
        return Candidates(*tables, self.swell)

    def _placed(
        self, dynamics: SplitDynamics, t: Array, draws: _Draws
    ) -> tuple[Array, Table, Table]:
        """The states of some candidates of time t, and the `top` and `chance` of their cells."""
        cell = _position(take(self.cells.shares, t), draws.cell)
        lower, upper, top, chance = take(self.cells[:4], (t, cell))
        whole = np.array(dynamics.split.whole)[None]
        state = lower * (1 - draws.place) + (upper + whole) * draws.place
        state = jnp.clip(jnp.where(whole, jnp.floor(state), state), lower, upper)
        return state.reshape(-1, *dynamics.model.shape), top, chance

    def _sibling_chance(
        self, dynamics: SplitDynamics, t: Array, label: Label, parent: Array, state: Array
    ) -> Array:
        """The chance that each candidate of time t is a child of the spine's state `parent`.

        It exceeds 1 only if the bound on the density is wrong.
        """
        weight = dynamics.mean(t - 1, parent) / dynamics.peak(t - 1)
        log_density = dynamics.split.log_density(t, label, parent, state)
        density = jnp.exp(log_density - self.log_density[t])
        # A path that breaks a bound was caught as a proposal, before it could be a spine.
        return jnp.where(weight > 0, jnp.where(density > 1, jnp.inf, weight * density), 0)

    def _outcomes(
        self,
        dynamics: SplitDynamics,
        law: Poisson,
        t: Array,
        line: Label,
        parent: Array | None,
        thinned: Flag | bool,
    ) -> tuple[Array, Array]:
        """The state of each candidate, and its number of children or else the code of a fault.

        If `thinned`, only the children of the spine's state `parent` have children.
        """
        draws = _draws(line, len(dynamics.split.whole))
        label = streams.at(line, t)
        state, top, fertility = self._placed(dynamics, t, draws)
        mean = dynamics.mean(t, state)
        first = draws.first_child * fertility
        first = jnp.where(take(law.branches, t), -jnp.log1p(-first), first)
        children = jnp.where(first < mean, 1 + law.siblings(t, mean - first, label), 0)

        def tested() -> Array:
            assert parent is not None
            return jnp.where(thinned, self._sibling_chance(dynamics, t, label, parent, state), 1)

        chance = jnp.ones(len(mean))
        if parent is not None:
            chance = backend.if_any(jnp.asarray(thinned), tested, lambda: jnp.ones(len(mean)))
        outcome = growth.whole_counts(jnp.where(draws.thinning < chance, children, 0))
        is_sound = (mean >= 0) & (mean <= top * _ROUNDING) & (chance < jnp.inf)
        return state, jnp.where(is_sound, outcome, usage.fault(t, jnp.isnan(mean + chance)))

    def newcomers(
        self,
        dynamics: SplitDynamics,
        law: Law,
        steps: Steps,
        by_time: Array | None = None,
        thinned: Flag | bool = False,
    ) -> Newcomers:
        """The candidates of K steps or, if `thinned`, the siblings of the K paths `by_time`."""
        assert isinstance(law, Poisson)
        final = jnp.asarray(dynamics.schedule.stops)[-1]  # any later times are padding
        times = jnp.arange(dynamics.length)[:, None]
        lines = steps.spine(times)
        numbers = self.numbers.counts(streams.at(lines, times).count_bits)
        numbers = jnp.where(steps.active[None] & (times <= final), numbers, 0)
        ends = backend.running_sum(numbers.T).T

        def make(t: Array, ranks: Array) -> tuple[Particles, Array]:
            step = _position(take(ends, t), ranks)
            rank = ranks - take(ends, (t, step)) + take(numbers, (t, step))
            line = streams.branch(take(lines, (t, step)), Stream.CANDIDATE, rank)
            parent = None if by_time is None else take(by_time, (t - 1, step))
            state, outcome = self._outcomes(dynamics, law, t, line, parent, thinned)
            outcome = jnp.where(ranks < take(ends, t)[-1], outcome, 0)
            return Particles(state, line, step.astype(jnp.int32)), outcome

        # The siblings that the last time gives are leaves. Their number rises with their mean.
        mean = jnp.full(len(steps.active), dynamics.peak(final))
        if by_time is not None:
            mean = jnp.where(thinned, jnp.minimum(dynamics.mean(final, by_time[final]), mean), mean)
        leaves = law.siblings(final, mean * steps.active, steps.spine(final + 1))
        return Newcomers(ends[:, -1], make, leaves)

    def __call__(
        self, dynamics: SplitDynamics, law: Law, steps: Steps, capacity: int
    ) -> tuple[Array, Usage]:
        """Compute the bound of each of K steps, and report the work that this took."""
        everyone = self.newcomers(dynamics, law, steps)
        size = len(steps.active)
        grown = growth.grow(dynamics, law, capacity=capacity, num_tags=size, spines=everyone)
        return grown.leaves, grown.usage


def weighed_cells(
    cover: Cover, log_scale: np.ndarray, law: Poisson, log_density: np.ndarray
) -> tuple[Cells, np.ndarray]:
    """Share out the candidates among the cells of a cover, and give their mean numbers (P,).

    Args:
        cover: the cells, with their bounds on the potentials.
        log_scale: (P,) log c_t.
        law: says at which times a spine can have siblings.
        log_density: (P,) a bound on log k, for the move into each time.
    """
    branches = np.asarray(law.branches)
    is_used = np.append(False, branches[:-1])
    log_top = np.minimum(cover.log_top, cover.log_peak[:, None]) + log_scale[:, None]
    with np.errstate(all="ignore"):
        top = np.exp(log_top)
        chance = np.where(branches[:, None], -np.expm1(-top), top)
        log_intensity = np.roll(cover.log_peak + log_scale, 1) + log_density
        means = np.exp(log_intensity[:, None] + cover.log_volume + np.log(chance))
        totals = np.where(is_used[:, None], means, 0).cumsum(axis=1)
        shares = np.nan_to_num(totals / totals[:, -1:], nan=1)
    return Cells(cover.lower, cover.upper, top, chance, shares), totals[:, -1]


def undefined_among_candidates(time: int) -> InputError:
    """The error for a NaN in forests that also grow from states which the model cannot reach."""
    return InputError(
        f"The state, its move or its log potential is NaN or +inf at time {time}. The forests try "
        "every state that `within` allows, whether or not the model can reach it. Narrow `within` "
        "to the states that make sense, or return -inf from the log potential for the others. If "
        "they all do, check the data at that time."
    )
