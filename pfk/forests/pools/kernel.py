"""The forests of the Metropolis step, for a pool of steps.

A step compares the leaves of a free forest, the proposal, with those of a forest conditioned
on the current path z: the spine's own leaf, the bystanders' leaves, and side(z).
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.base.randomness.streams import at
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Flag, take
from pfk.base.runtime.lanes import lanes_max
from pfk.forests.algorithm import Free, Steps, moves_any
from pfk.forests.bounds.candidates import Candidates
from pfk.forests.continuous import ContinuousDynamics, SplitDynamics
from pfk.forests.finite import FiniteDynamics
from pfk.forests.offspring import Law
from pfk.forests.pools import growth
from pfk.forests.pools.growth import Newcomers, Roots, Spines
from pfk.forests.pools.history import History, Record, Segment, ancestral_paths, empty_history
from pfk.forests.pools.layout import Layout, write
from pfk.forests.pools.particles import Particles
from pfk.forests.pools.usage import UNUSED, Usage

Dynamics = FiniteDynamics | ContinuousDynamics


def state_like(dynamics: Dynamics) -> jax.ShapeDtypeStruct:
    """The shape and type of one path, in the forests' own encoding of states."""
    if isinstance(dynamics, FiniteDynamics):
        return jax.ShapeDtypeStruct((dynamics.length,), jnp.int32)
    return jax.ShapeDtypeStruct((dynamics.length, *dynamics.model.shape), jnp.float64)


def usual_width(length: int, capacity: int) -> int:
    """The number of steps that a pool takes at once.

    That is enough to fill it with small forests, and few enough that their paths stay cheap.
    """
    return min(max(2 ** (18 - length.bit_length()), 32), 1024) * backend.forest_widening(capacity)


def most_spines(width: int) -> int:
    """How many of a pool's `width` steps can have a spine."""
    return width // 4


def full_history(dynamics: Dynamics, capacity: int) -> History:
    """An empty history with room for every generation at full capacity."""
    return empty_history(state_like(dynamics), (dynamics.length + 2) * capacity)


def roots_of(dynamics: Dynamics, steps: Steps, proposal: Array | bool) -> Roots:
    """The N_1 roots of each step's proposal, or else the N_1 - 1 roots of its bystanders."""
    line, count = steps.roots(proposal)
    return Roots(line, count, lambda label, tag: dynamics.root(label, take(steps.member, tag)))


def spines_of(dynamics: Dynamics, law: Law, steps: Steps, by_time: Array) -> Spines:
    """Make the function that gives `growth` the spines and their numbers of siblings at a time.

    `by_time` (P, K, ...) holds one path for each step.
    """

    def spines(t: Array) -> tuple[Particles, Array]:
        line = steps.spine(t)
        mean = dynamics.mean(t, by_time[t])
        # A path that breaks a bound was caught as a proposal, before it could be a spine.
        siblings = jnp.where(steps.active & (mean > 0), law.siblings(t, mean, at(line, t)), 0)
        return Particles(by_time[t], line, jnp.arange(len(mean), dtype=jnp.int32)), siblings

    return spines


def siblings_of(
    dynamics: Dynamics,
    law: Law,
    bound: object,
    steps: Steps,
    by_time: Array,
    thinned: Flag | bool = True,
) -> Spines | Newcomers:
    """What `growth` needs to grow the siblings of the paths `by_time` (P, K, ...).

    Under the Poisson bound, the siblings are among its candidates. Unless `thinned`, all of those
    are grown.
    """
    if not isinstance(bound, Candidates):
        return spines_of(dynamics, law, steps, by_time)
    assert isinstance(dynamics, SplitDynamics)
    return bound.newcomers(dynamics, law, steps, by_time, thinned)


def picked_paths(steps: Steps, leaves: Array, record: Record) -> Array:
    """The path to a uniformly chosen leaf of each step's proposal, which has so many `leaves`.

    The leaves of one forest are consecutive in the record.
    """
    rank = steps.picked_leaf(leaves)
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
    spines: Spines | Newcomers | None = None,
    spined: Flag | bool = False,
) -> tuple[Array, Usage, Array, History]:
    """Grow the proposals and the bystanders of K steps, or else the siblings of their spines.

    Returns the numbers of leaves (2, K), the usage, and the proposals' table of segments and
    history. The first row of leaves is the proposals' and the second the bystanders'. If `spined`,
    the first row is side(z) instead. The three kinds share one compilation.

    If `lazy`, bystanders are not grown for a step that could move no path even without them.
    """
    chex.assert_equal_shape(jax.tree.leaves(steps))
    free = True if spines is None else jnp.logical_not(spined)
    size = len(steps.active)

    def grow(turn: Array, carry: tuple) -> tuple:
        leaves, usage, segments, history = carry
        first = turn == 0
        needed = free & (first | (not lazy) | moves_any(steps.slack(leaves[0], 0)))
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
            jnp.where(first, grown.record.segments, segments),
            grown.record.history,
        )

    turns = 1 + lanes_max(free & (steps.num_roots > 1).any())
    segments = jnp.zeros((dynamics.length + 1, len(Segment._fields)), int)
    start = jnp.zeros((2, size), jnp.int32), np.array([UNUSED] * 2), segments, history
    leaves, usage, segments, history = lax.fori_loop(0, turns, grow, start)
    return leaves, Usage(*usage[0]).then(Usage(*usage[1])), segments, history


def free_forests(
    dynamics: Dynamics, law: Law, steps: Steps, history: History, capacity: int, lazy: bool
) -> tuple[Free, Usage, History]:
    """Grow the proposals and the bystanders, and pick the proposed paths."""
    leaves, usage, segments, history = point_forests(
        dynamics, law, steps, history, capacity, lazy=lazy
    )
    stops = growth.segment_ends(dynamics.schedule.stops)
    record = Record(history, segments, stops, Layout(capacity, 0).tile, 0)
    return Free(leaves[0], leaves[1], picked_paths(steps, leaves[0], record)), usage, history


def sides(
    dynamics: Dynamics, law: Law, bound: object, steps: Steps, paths: Array, capacity: int
) -> tuple[Array, Usage]:
    """Count side(z) for each of K steps, where z is its row of `paths` (K, P, ...)."""
    chex.assert_shape(paths, (len(steps.active), *state_like(dynamics).shape))
    spines = siblings_of(dynamics, law, bound, steps, jnp.swapaxes(paths, 0, 1))
    grown = growth.grow(dynamics, law, capacity=capacity, num_tags=len(paths), spines=spines)
    return grown.leaves, grown.usage
