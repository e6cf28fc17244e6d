"""How particles with finite states start, branch and move.

Several models of one shape, called members, can share a pool: state s of member e is stored as
e * S + s. That is how a study batches its environments.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from pfk.base.randomness.streams import Label, uniform
from pfk.base.runtime import generic
from pfk.base.runtime.arrays import Number, Table, rows, take
from pfk.base.runtime.padding import shared_size, stretched
from pfk.forests import offspring, scales
from pfk.models.model import FiniteModel

# In choosing the scales, a state's log share is raised to this, so that it cannot underflow.
_LOG_FLOOR = -600.0
# A visited state keeps a positive mean even if it underflows: the bound must cover it.
# No bound that covers a mean of exp(200) can pass, so capping there changes no draw.
_LOG_MEANS = (-690, 200)


def _thresholds(probabilities: Table) -> Table:
    """Cumulative probabilities, set above 1 from the last possible outcome on, against rounding."""
    xp = generic.namespace(probabilities)
    is_possible = probabilities > 0
    later = xp.cumsum(is_possible[..., ::-1], axis=-1)[..., ::-1] - is_possible
    return xp.where(later == 0, 2.0, xp.cumsum(probabilities, axis=-1))


def _invert(thresholds: Table, start: Table | int, width: int, u: Table) -> Table:
    """The index of the first of `width` thresholds from `start` that exceeds u, by bisection."""
    position = start + jnp.zeros(u.shape, jnp.int32)
    while width > 1:
        half = width // 2
        position += jnp.where(take(thresholds, position + (half - 1)) <= u, half, 0)
        width -= half
    return position


@register_dataclass
@dataclass(frozen=True)
class FiniteDynamics:
    """Particles with finite states, as a `growth.Species`. Their mean count is c_t G_t."""

    initial: Table  # (S,) cumulative probabilities of the first state
    # (E * S, K) cumulative probabilities of the K moves, after an axis of P if they vary in time.
    thresholds: Table | None  # None on a lattice, where the moves are equally likely
    successors: Table  # (E * S, K) int32; an impossible move repeats a possible one
    means: Table  # (P, E * S) c_t G_t, and 0 for states that no whole path visits
    values: Table  # (P, S, ...) what the user sees for each state
    schedule: scales.Schedule

    @property
    def length(self) -> int:
        """P, the number of times."""
        return self.means.shape[0]

    @property
    def num_states(self) -> int:
        """S, the number of states of one member."""
        return self.initial.shape[0]

    def padded(self) -> "FiniteDynamics":
        """A copy with idle times at the end, so that nearby lengths share compiled code.

        It drops `values`, so it cannot convert states to the user's paths.
        """
        moves = self.thresholds, self.successors
        moves = stretched(moves) if self.successors.ndim == 3 else moves
        return FiniteDynamics(
            self.initial,
            *moves,
            stretched(self.means),
            np.zeros(0, np.int32),
            stretched(self.schedule),
        )

    def operations(self) -> set[str]:
        """The operations of the user's functions: an empty set, since tables replace them."""
        return set()

    def into(self, t: Array) -> tuple[Table, Table | None]:
        """The successors and the thresholds of the move into time t."""
        tables = (self.successors, self.thresholds)
        return tables if self.successors.ndim == 2 else rows(tables, t)

    def root(self, label: Label, member: Table) -> Array:
        """Draw the state of each root, among the states of its own member."""
        state = _invert(self.initial, 0, self.num_states, uniform(label.move_bits))
        return (member * self.num_states + state).astype(jnp.int32)

    def mean(self, t: Array, state: Array) -> Table:
        """The mean number of children of a particle in each of these states at time t."""
        return take(self.means.ravel(), t * self.means.shape[1] + state)

    def advance(self, t: Array, label: Label, parent: Array, threshold: Array) -> Table:
        """Draw each child's state at time t from its parent's. `threshold` is unused."""
        width = self.successors.shape[-1]
        if self.thresholds is None:  # all states move as state 0 does, so none is looked up
            move = (uniform(label.move_bits) * width).astype(jnp.int32)
            state = parent + lax.select_n(
                move, *(jnp.full_like(parent, s) for s in self.successors[0])
            )
            return jnp.minimum(state, len(self.successors) - 1)
        successors, thresholds = self.into(t)
        assert thresholds is not None
        move = _invert(thresholds.ravel(), parent * width, width, uniform(label.move_bits))
        return take(successors.ravel(), move)

    def show(self, states: Table, times: int | None = None) -> Table:
        """Convert states (..., P) to the user's paths, in NumPy or in JAX."""
        return self.values[
            np.arange(self.length) if times is None else times, states % self.num_states
        ].astype(np.int64)

    def read(self, path: Array) -> tuple[Array, Array]:
        """The states of a user's path, and whether the model allows it."""
        matches = (self.values == path[:, None]).reshape(*self.values.shape[:2], -1).all(-1)
        states = jnp.argmax(matches, axis=1).astype(jnp.int32)
        options = jax.vmap(lambda t: self.into(t)[0][states[t - 1]])(jnp.arange(1, self.length))
        linked = (options == states[1:, None]).any(axis=1).all()
        alive = (self.means[jnp.arange(self.length), states] > 0).all()
        return states, matches.any(axis=1).all() & linked & alive


class Scaled(NamedTuple):
    """The scales c_t of a finite model, and the mean numbers of children that they give."""

    means: Table  # (P, S) c_t G_t
    log_scale: Table  # (P,) log c_t
    boosts: Table  # (P,) the log of the population's mean growth
    filtered: Table  # (P, S) the share of the children whose parent is in each state


def scale(model: FiniteModel, whole_peaks: bool) -> Scaled:
    """Choose c_t from the predictive mean of G_t, which the forward recursion gives exactly.

    With `whole_peaks`, shift them so that the largest mean at each time is a whole number.
    """
    xp = model.xp
    alive = model.visited()
    log_potentials = xp.where(alive, model.log_potentials, -np.inf)

    def step(shares: Table, t: Number, log_potential: Table) -> tuple[Table, tuple[Table, Table]]:
        log_weights = xp.log(xp.maximum(shares, np.exp(_LOG_FLOOR))) + log_potential
        weights = xp.exp(log_weights - log_weights.max())
        filtered = weights / weights.sum()
        flow = filtered[:, None] * model.moves(t + 1)
        shares = generic.sum_into(model.successors, flow, len(shares))
        return shares, (-log_weights.max() - xp.log(weights.sum()), filtered)

    times = xp.arange(model.length)
    log_scale, filtered = generic.scan(xp, step, model.initial, times, log_potentials)[1]
    boosts = xp.zeros(model.length)
    if whole_peaks:
        boosts = scales.log_boosts(log_potentials.max(axis=1) + log_scale)
    log_scale += boosts
    means = xp.exp(xp.clip(log_potentials + log_scale[:, None], *_LOG_MEANS))
    return Scaled(xp.where(alive, means, 0), log_scale, boosts, filtered)


def finite_dynamics(
    model: FiniteModel, members: Sequence[Scaled], law: offspring.Law
) -> FiniteDynamics:
    """Join models into one set of tables. They share the moves of `model`, and differ in G_t."""
    xp = model.xp
    size = len(model.initial)
    # A lattice grows with its length, so it gets idle states, for code that nearby lengths share.
    spare = shared_size(size) - size if model.lattice else 0

    def widened(table: Table, axis: int) -> Table:
        return xp.pad(table, [(0, spare * (i == axis)) for i in range(table.ndim)])

    means = xp.concatenate([widened(member.means, 1) for member in members], axis=1)
    boosts = xp.stack([member.boosts for member in members]).mean(axis=0)
    successors = xp.broadcast_to(model.successors, model.probabilities.shape)
    likeliest = xp.take_along_axis(successors, model.probabilities.argmax(-1)[..., None], -1)
    successors = xp.where(model.probabilities > 0, successors, likeliest)
    shifted = [widened(successors, 0) + e * (size + spare) for e in range(len(members))]
    return FiniteDynamics(
        initial=_thresholds(widened(model.initial, 0)),
        thresholds=None
        if model.lattice
        else xp.tile(_thresholds(model.probabilities), (len(members), 1)),
        successors=xp.concatenate(shifted, axis=-2).astype(np.int32),
        means=means,
        values=widened(model.values, 1).astype(np.int32),
        schedule=scales.schedule(offspring.most_children(law, means.max(axis=1)), boosts),
    )
