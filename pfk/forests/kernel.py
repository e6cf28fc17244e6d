"""The forests of the Metropolis step, for a pool of steps.

A step compares the leaves of a free forest, the proposal, with those of a forest conditioned
on the current path z: the spine's own leaf, the bystanders' leaves, and side(z).
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.forests import growth
from pfk.forests.continuous import ContinuousDynamics
from pfk.forests.finite import FiniteDynamics
from pfk.forests.growth import Particles, Roots, Spines
from pfk.forests.history import History, Record, Run, ancestral_paths, empty_history
from pfk.forests.layout import Layout, write
from pfk.forests.offspring import Law
from pfk.forests.steps import Steps
from pfk.forests.usage import UNUSED, Usage
from pfk.randomness.streams import Stream, at, child
from pfk.runtime import backend
from pfk.runtime.arrays import Table, take
from pfk.runtime.lanes import lanes_max

Dynamics = FiniteDynamics | ContinuousDynamics


class Free(NamedTuple):
    """The free forests of K steps: their leaves, and the path that each proposes."""

    proposed: Array  # (K,)
    bystanders: Array  # (K,)
    paths: Table  # (K, P, ...) meaningless for a proposal that died out


def state_like(dynamics: Dynamics) -> jax.ShapeDtypeStruct:
    """The shape and type of one path of states."""
    if isinstance(dynamics, FiniteDynamics):
        return jax.ShapeDtypeStruct((dynamics.length,), jnp.int32)
    return jax.ShapeDtypeStruct((dynamics.length, *dynamics.model.shape), jnp.float64)


def usual_width(length: int, capacity: int) -> int:
    """Steps in a pool: enough to fill it with small forests, few enough that paths stay cheap."""
    return min(max(2 ** (18 - length.bit_length()), 32), 1024) * backend.forest_widening(capacity)


def most_spines(width: int) -> int:
    """How many of a pool's `width` steps can have a spine."""
    return width // 4


def full_history(dynamics: Dynamics, capacity: int) -> History:
    """Room for every generation at full capacity."""
    return empty_history(state_like(dynamics), (dynamics.length + 2) * capacity)


def roots_of(dynamics: Dynamics, steps: Steps, proposal: Array | bool) -> Roots:
    """The N_1 roots of the proposal, or the N_1 - 1 of the bystanders."""
    stream = jnp.where(proposal, int(Stream.PROPOSAL), int(Stream.BYSTANDERS))
    count = jnp.where(steps.active, steps.num_roots - 1 + proposal, 0)
    return Roots(
        child(steps.label, 0, stream),
        count,
        lambda label, tag: dynamics.root(label, take(steps.member, tag)),
    )


def spines_of(dynamics: Dynamics, law: Law, steps: Steps, by_time: Array) -> Spines:
    """For paths (P, K, ...)."""

    def spines(t: Array) -> tuple[Particles, Array]:
        line = steps.spine(t)
        mean = dynamics.mean(t, by_time[t])
        # A path that breaks a bound was caught as a proposal, before it could be a spine.
        siblings = jnp.where(steps.active & (mean > 0), law.siblings(t, mean, at(line, t)), 0)
        return Particles(by_time[t], line, jnp.arange(len(mean), dtype=jnp.int32)), siblings

    return spines


def picked_paths(steps: Steps, leaves: Array, record: Record) -> Array:
    """The path to a uniform leaf of each forest. Leaves lie in the order of their genealogy."""
    rank = jnp.minimum((steps.decision()[1] * leaves).astype(leaves.dtype), leaves - 1)
    count = jnp.where(steps.active, jnp.arange(len(leaves)) + 1, 0).max()
    return ancestral_paths(record, backend.running_sum(leaves) - leaves + rank, count)


def point_forests(
    dynamics: Dynamics,
    law: Law,
    steps: Steps,
    history: History,
    capacity: int,
    *,
    lazy: bool = True,
    spines: Spines | None = None,
    spined: Array | None = None,
) -> tuple[Array, Usage, Array, History]:
    """The leaves (2, K) of the proposals and the bystanders; and the proposals' runs and history.

    If `lazy`, a step that can move no path even without bystanders gets none. If `spined`, the
    spines' siblings are grown instead, and give the first row. All three are compiled as one.
    """
    chex.assert_equal_shape(jax.tree.leaves(steps))
    free = True if spined is None else ~spined
    size = len(steps.active)

    def grow(turn: Array, carry: tuple) -> tuple:
        leaves, usage, runs, history = carry
        first = turn == 0
        needed = free & (first | (not lazy) | (steps.slack(leaves[0], 0) >= 0))
        roots = roots_of(dynamics, steps._replace(active=steps.active & needed), first)
        grown = growth.grow(
            dynamics,
            law,
            capacity=capacity,
            num_tags=size,
            roots=roots,
            spines=spines,
            spined=spined,
            history=history,
            record=first & free,
        )
        return (
            write(leaves, grown.leaves[None], turn),
            write(usage, jnp.stack(grown.usage)[None], turn),
            jnp.where(first, grown.record.runs, runs),
            grown.record.history,
        )

    turns = 1 + lanes_max(free & (steps.num_roots > 1).any())
    runs = jnp.zeros((dynamics.length + 1, len(Run._fields)), int)
    start = jnp.zeros((2, size), jnp.int32), np.array([UNUSED] * 2), runs, history
    leaves, usage, runs, history = lax.fori_loop(0, turns, grow, start)
    return leaves, Usage(*usage[0]).then(Usage(*usage[1])), runs, history


def free_forests(
    dynamics: Dynamics, law: Law, steps: Steps, history: History, capacity: int, lazy: bool
) -> tuple[Free, Usage, History]:
    """Grow the proposals and the bystanders, and pick the proposed paths."""
    leaves, usage, runs, history = point_forests(dynamics, law, steps, history, capacity, lazy=lazy)
    stops = growth.run_ends(dynamics.schedule.stops)
    record = Record(history, runs, stops, Layout(capacity, 0).tile, 0)
    return Free(leaves[0], leaves[1], picked_paths(steps, leaves[0], record)), usage, history


def sides(
    dynamics: Dynamics, law: Law, steps: Steps, paths: Array, capacity: int
) -> tuple[Array, Usage]:
    """side(z) for one path of states, (P, ...), for each step."""
    chex.assert_shape(paths, (len(steps.active), *state_like(dynamics).shape))
    spines = spines_of(dynamics, law, steps, jnp.swapaxes(paths, 0, 1))
    grown = growth.grow(dynamics, law, capacity=capacity, num_tags=len(paths), spines=spines)
    return grown.leaves, grown.usage
