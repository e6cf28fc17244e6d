"""Run `algorithm` for one key inside a JAX trace, and convert between states and the user's paths.

The algorithm takes n chains at once. `vmap` over keys adds to that n, so that all the chains
keep their particles in one shared array.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pfk.base.errors import InputError
from pfk.base.randomness import streams
from pfk.base.randomness.streams import Label
from pfk.base.runtime.arrays import Table, take
from pfk.base.runtime.kernels import kept_jit
from pfk.base.runtime.lanes import pooled
from pfk.forests import algorithm
from pfk.forests.algorithm import BoundInfo, StepInfo
from pfk.forests.pools import kernel
from pfk.forests.pools.traced_past import TracedPast
from pfk.forests.pools.traced_pool import TracedPool, steps_of
from pfk.forests.system import Tuned
from pfk.results.plan import CouplingInfo, Status, first_failure, unless_failed


def read_path(plan: Tuned, path: ArrayLike) -> tuple[Array, Array]:
    """The states of a user's path, and whether the model allows it."""
    dynamics = plan.system.dynamics
    path = jnp.asarray(path)
    like = kernel.state_like(dynamics)
    expected = jax.eval_shape(dynamics.show, like).shape
    if path.shape != expected:
        raise InputError(f"The path must have the shape {expected}; it has {path.shape}.")
    return dynamics.read(path)


def _shown(plan: Tuned, states: Array, ok: Array) -> Array:
    """The user's path for these states; or, unless `ok`, values that no path can hold."""
    return unless_failed(plan.system.dynamics.show(states), ok)


@pooled
def _metropolis(plan: Tuned, labels: Label, states: Array, valid: Array) -> tuple[Array, StepInfo]:
    """Take one step from each of n paths of states. Those that are not `valid` fail."""
    pool = TracedPool(plan, len(valid))
    fault = plan.fault()
    steps = steps_of(plan, labels, valid & (fault == Status.OK))
    states, info = algorithm.metropolis_step(pool, steps, states)
    status = jnp.where(valid, info.status, int(Status.INVALID_PATH))
    status = first_failure(fault, status)
    return states, info._replace(ok=status == Status.OK, status=status)


@kept_jit
def metropolis_step(key: Array, plan: Tuned, path: Array) -> tuple[Array, StepInfo]:
    """Take one Metropolis step from a user's path. `pfk.metropolis_step` checks the plan."""
    states, valid = read_path(plan, path)
    states, info = take(_metropolis(plan, streams.held_by(key), states[None], valid[None]), 0)
    return _shown(plan, states, info.ok), info


@kept_jit
def step_key(key: Array, age: Array) -> Array:
    """The key of the step that lies `age` steps before the present, in the chain of `key`."""
    return streams.key_holding(algorithm.step_label(streams.from_key(key), age))


@pooled
def _bounded(plan: Tuned, labels: Label) -> tuple[Table, BoundInfo]:
    """The offered states of n steps, and whether each coalesces."""
    count = len(labels.count_bits)
    fault = plan.fault()
    is_sound = jnp.full(count, fault == Status.OK)
    states, info = algorithm.coupling_step(
        TracedPool(plan, count), steps_of(plan, labels, is_sound)
    )
    status = first_failure(fault, info.status)
    return states, info._replace(ok=status == Status.OK, status=status)


@kept_jit
def coupling_step(key: Array, plan: Tuned) -> tuple[Array, BoundInfo]:
    """Test one step for coalescence, and return its offer as the user's path."""
    states, info = take(_bounded(plan, streams.held_by(key)), 0)
    return _shown(plan, states, info.ok & (info.proposed > 0)), info


@pooled
def _couple(plan: Tuned, labels: Label, max_steps: Array) -> tuple[Array, CouplingInfo]:
    """The states of n exact draws, with the status of each and how far back its search went."""
    pool = TracedPool(plan, len(max_steps))
    past = TracedPast(pool, labels, max_steps)
    chains = algorithm.couple_from_the_past(pool, past, *past.start())
    searched = jnp.minimum(chains.age + 1, max_steps)
    depth = jnp.where(chains.depth > 0, chains.depth, searched)
    return chains.paths, CouplingInfo(chains.status == Status.OK, chains.status, depth)


def cftp(plan: Tuned, chain: Label, max_steps: Array) -> tuple[Array, CouplingInfo]:
    """Make one exact draw from the label `chain`, and return it as the user's path."""
    states, info = take(_couple(plan, chain, jnp.full(1, max_steps, int)), 0)
    return _shown(plan, states, info.ok), info
