"""The Metropolis step and coupling from the past: pure and traceable.

Going back in time, find a step whose slack covers the bound, so that it moves every path to
its proposal. Start there, and apply the later steps with the same labels.

Both are written for n chains that share one pool. `vmap` adds its lanes to those n.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pfk.errors import InputError
from pfk.forests import kernel
from pfk.forests.history import History
from pfk.forests.rounds import in_rounds
from pfk.forests.steps import Steps, step_label
from pfk.forests.system import Tuned
from pfk.plan import CouplingInfo, Status, unless_failed
from pfk.randomness import streams
from pfk.randomness.streams import Label
from pfk.runtime import backend
from pfk.runtime.arrays import Number, Table, take
from pfk.runtime.kernels import kept_jit
from pfk.runtime.lanes import pooled

_REMEMBERED_VALUES = 1 << 22


class StepInfo(NamedTuple):
    """What a Metropolis step did."""

    ok: Array  # whether the step could be completed
    status: Array  # a Status
    accepted: Array
    proposed: Array  # leaves of the proposal
    bystanders: Array  # leaves from the other N_1 - 1 roots of the conditional forest
    side: Array  # leaves from the spine's siblings


def steps_of(plan: Tuned, labels: Label, active: Array) -> Steps:
    """The steps with these labels, for a plan of one model."""
    return Steps(labels, active, jnp.zeros(len(active), int), jnp.full(len(active), plan.num_roots))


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
    """The user's path; where it is unfinished, values that no path can hold."""
    return unless_failed(plan.system.dynamics.show(states), ok)


class _Pool:
    """The three kinds of forest, for the steps that n chains want."""

    def __init__(self, plan: Tuned, chains: int) -> None:
        self.plan = plan
        self.like = kernel.state_like(plan.system.dynamics)
        self.capacity = backend.shared_capacity(plan.capacity, chains, plan.length)
        self.load = min(self.capacity / 2.5, backend.usual_load())  # particles in a usual round
        self.width = kernel.usual_width(plan.length, self.capacity)

    def history(self) -> History:
        """An empty history that no forest within the capacity can fill."""
        return kernel.full_history(self.plan.system.dynamics, self.capacity)

    def no_forests(self, count: int) -> tuple[Array, kernel.Free]:
        """The status and the free forests of so many steps that have not been grown."""
        none = jnp.zeros(count, jnp.int32)
        paths = jnp.zeros((count, *self.like.shape), self.like.dtype)
        return none, kernel.Free(none, none, paths)

    def free(
        self, labels: Label, wanted: Array, known: tuple, history: History, lazy: bool
    ) -> tuple[tuple[Array, kernel.Free], History]:
        """What is `known`, with the free forests of the wanted steps filled in."""
        dynamics, law, _ = self.plan.system

        def work(items: Array, active: Array, history: History) -> tuple:
            steps = steps_of(self.plan, take(labels, items), active)
            return kernel.free_forests(dynamics, law, steps, history, self.capacity, lazy=lazy)

        width = min(self.width, len(wanted))
        most = self.load / 1.5 / self.plan.num_roots
        return in_rounds(work, wanted, known, width=width, most=most, scratch=history)

    def _counts(
        self, work: Any, wanted: Array, width: int, most: Number | float
    ) -> tuple[Array, Array]:
        """The status and one count for each wanted step."""
        none = jnp.zeros(len(wanted), jnp.int32)
        return in_rounds(work, wanted, (none, none), width=min(width, len(wanted)), most=most)[0]

    def sides(self, labels: Label, wanted: Array, paths: Array, rows: Array) -> tuple[Array, Array]:
        """The status and side(z) of each step, where z is that row of the paths."""
        dynamics, law, _ = self.plan.system

        def work(items: Array, active: Array, _: None) -> tuple:
            steps = steps_of(self.plan, take(labels, items), active)
            spines = take(paths, rows[items])
            return *kernel.sides(dynamics, law, steps, spines, self.capacity), None

        return self._counts(
            work,
            wanted,
            kernel.most_spines(self.width),
            self.load / (1 + self.plan.tuning.mean_side),
        )

    def bounds(self, labels: Label, wanted: Array) -> tuple[Array, Array]:
        """The status and the bound of each wanted step."""
        dynamics, law, bound = self.plan.system.for_pool(self.capacity)

        def work(items: Array, active: Array, _: None) -> tuple:
            steps = steps_of(self.plan, take(labels, items), active)
            return *bound(dynamics, law, steps, self.capacity), None  # type: ignore[arg-type]

        fitting = self.load / (1 + 2 * self.plan.tuning.bound_size)
        most = jnp.minimum(bound.slots // bound.num_cells(), fitting)
        return self._counts(work, wanted, bound.width, most)


@pooled
def _metropolis(plan: Tuned, labels: Label, states: Array, valid: Array) -> tuple[Array, StepInfo]:
    """One step from each of n paths of states."""
    pool = _Pool(plan, len(valid))
    rows = jnp.arange(len(valid))
    (first, free), _ = pool.free(labels, valid, pool.no_forests(len(valid)), pool.history(), False)
    second, side = pool.sides(labels, valid, states, rows)
    status = jnp.where(valid, jnp.maximum(first, second), int(Status.INVALID_PATH))
    accepted = valid & (side <= steps_of(plan, labels, valid).slack(free.proposed, free.bystanders))
    info = StepInfo(status == 0, status, accepted, free.proposed, free.bystanders, side)
    return jax.vmap(jnp.where)(accepted, free.paths, states), info


@kept_jit
def metropolis_step(key: Array, plan: Tuned, path: Array) -> tuple[Array, StepInfo]:
    """The pure core of `pfk.metropolis_step`."""
    states, valid = read_path(plan, path)
    states, info = take(_metropolis(plan, streams.from_key(key), states[None], valid[None]), 0)
    return _shown(plan, states, info.ok), info


class _Chains(NamedTuple):
    """A chain's `age` goes back until a step coalesces, and then forward to -1.

    It remembers its last M steps, that of age a in place a % M, and grows the others again.
    """

    age: Array  # (n,) of the next step to consider
    depth: Array  # (n,) of the step that coalesced, counted from 1; 0 during the search
    status: Array  # (n,)
    states: Array  # (n, P, ...) the path, once there is one
    ages: Array  # (n, M) of the steps that are remembered
    known: tuple[Array, kernel.Free]  # (n M, ...) their status and their free forests
    slack: Table  # (n M,)
    bound: Array  # (n M,) NaN until it is computed, and infinite if that overflows
    history: History


class _Coupler:
    """The stages of coupling from the past. Each takes the chains, and gives them back."""

    def __init__(self, plan: Tuned, labels: Label, max_steps: Array) -> None:
        self.plan = plan
        self.labels = labels
        self.max_steps = max_steps
        self.pool = _Pool(plan, len(max_steps))
        self.rows = jnp.arange(len(max_steps))
        room = _REMEMBERED_VALUES * backend.widening() / self.pool.like.size / len(self.rows)
        self.memory = 2 ** int(np.clip(math.log2(room), 2, 6))

    def start(self) -> _Chains:
        """Chains that know of no step yet."""
        count = len(self.rows)
        size = len(self.rows) * self.memory
        like = self.pool.like
        zero = jnp.zeros(count, int)
        states = jnp.zeros((count, *like.shape), like.dtype)
        ages = jnp.full((count, self.memory), -1)
        known = self.pool.no_forests(size)
        slack = jnp.zeros(size)
        return _Chains(
            zero, zero, jnp.int32(zero), states, ages, known, slack, slack, self.pool.history()
        )

    def place(self, age: Array) -> Array:
        """In the arrays (n M, ...), for ages (n,) or (k, n)."""
        return self.rows * self.memory + (age & self.memory - 1)

    def remembers(self, c: _Chains, age: Array) -> Array:
        """Whether each chain has the step of this age in its memory."""
        return take(c.ages.ravel(), self.place(age)) == age

    def going(self, c: _Chains) -> Array:
        """Whether each chain has neither failed nor reached the present."""
        return (c.status == Status.OK) & (c.age >= 0)

    def skip(self, c: _Chains) -> _Chains:
        """Pass over the steps that need no more work. A failed one counts only if it is reached."""
        searching = c.depth == 0
        going = self.going(c)
        ages = c.age + jnp.where(searching, 1, -1) * jnp.arange(self.memory + 1)[:, None]
        failure, slack, bound = take((c.known[0], c.slack, c.bound), self.place(ages))
        idle = self.remembers(c, ages) & (ages >= 0) & (ages < self.max_steps) & (failure == 0)
        idle &= slack < jnp.where(searching, jnp.fmax(self.plan.tuning.min_slack, bound), 0)
        age = jnp.where(going, ages[idle.argmin(axis=0), self.rows], c.age)
        status = jnp.where(self.remembers(c, age) & (age >= 0), c.known[0][self.place(age)], 0)
        status = jnp.where(age >= self.max_steps, int(Status.TOO_MANY_STEPS), status)
        return c._replace(age=age, status=jnp.where(going, status, c.status))

    def explore(self, c: _Chains) -> _Chains:
        """Grow free forests. Few chains take several steps each, since a round has a fixed cost."""
        blocked = self.going(c) & ~self.remembers(c, c.age)
        tuning = self.plan.tuning
        load = jnp.maximum(blocked.sum(), 1) * tuning.num_roots
        ahead = 0.5 + jnp.sqrt(
            backend.round_cost(self.pool.capacity) * (tuning.mean_steps - 1) / load
        )
        ahead = jnp.maximum(jnp.maximum(ahead, tuning.mean_steps / 8), 1 + c.age // 8)
        way = jnp.where(c.depth == 0, 1, -1)[:, None]
        distance = (jnp.arange(self.memory) - c.age[:, None]) * way & self.memory - 1
        ages = c.age[:, None] + way * distance
        wanted = blocked[:, None] & (distance + 1 <= ahead[:, None]) & (ages >= 0)
        wanted &= (ages < self.max_steps[:, None]) & (ages != c.ages)
        # A step that may prove needless must not push out one that the way forward will need.
        wanted &= (ages < self.memory) | (c.age >= self.memory)[:, None]
        ages = jnp.where(wanted, ages, c.ages)
        wanted = wanted.ravel()
        labels = jax.tree.map(jnp.ravel, step_label(self.labels.take(np.s_[:, None]), ages))
        known, history = self.pool.free(labels, wanted, c.known, c.history, True)
        slack = steps_of(self.plan, labels, wanted).slack(known[1].proposed, known[1].bystanders)
        bound = jnp.where(wanted, jnp.nan, c.bound)
        return c._replace(ages=ages, known=known, slack=slack, bound=bound, history=history)

    def prove(self, c: _Chains) -> _Chains:
        """Bounds, once enough candidates wait. On a GPU, spare room takes the next ones too."""
        tuning = self.plan.tuning
        searching = self.going(c) & (c.depth == 0)
        ready = searching & self.remembers(c, c.age)
        load = ready.sum() * tuning.bound_size
        is_due = (load >= self.pool.load / 2) | (ready == searching).all()
        ages = c.age + jnp.arange(self.memory if backend.fills_spare_room() else 1)[:, None]
        places = self.place(ages)
        wanted = ready & is_due & self.remembers(c, ages) & jnp.isnan(c.bound[places])
        wanted &= c.slack[places] >= tuning.min_slack
        wanted &= wanted.cumsum(axis=0) <= jnp.maximum(self.pool.load / (1 + 2 * load), 1)
        labels = jax.tree.map(jnp.ravel, step_label(self.labels, ages))
        failure, value = self.pool.bounds(labels, wanted.ravel())
        value = jnp.where(failure == 0, value, jnp.inf).reshape(ages.shape)
        return c._replace(bound=c.bound.at[places].set(jnp.where(wanted, value, c.bound[places])))

    def coalesce(self, c: _Chains) -> _Chains:
        """Each chain whose step has a slack that covers its bound takes that step's path."""
        here = self.place(c.age)
        searching = self.going(c) & (c.depth == 0) & self.remembers(c, c.age)
        passed = searching & (c.bound[here] <= c.slack[here])
        return c._replace(
            age=c.age - passed,
            depth=jnp.where(passed, c.age + 1, c.depth),
            states=jax.vmap(jnp.where)(passed, c.known[1].paths[here], c.states),
        )

    def move(self, c: _Chains) -> _Chains:
        """Once all have coalesced, each tries its next step on its path."""
        going = self.going(c)
        here = self.place(c.age)
        wanted = going & self.remembers(c, c.age) & ~(going & (c.depth == 0)).any()
        failure, side = self.pool.sides(step_label(self.labels, c.age), wanted, c.states, self.rows)
        failure = jnp.where(
            (failure == 0) & (side > c.bound[here]), int(Status.WRONG_BOUND), failure
        )
        accepted = wanted & (side <= c.slack[here])
        return c._replace(
            age=c.age - wanted,
            status=jnp.where(wanted, failure, c.status),
            states=jax.vmap(jnp.where)(accepted, c.known[1].paths[here], c.states),
        )

    def turn(self, c: _Chains) -> _Chains:
        """Each stage once, passing over idle steps in between."""
        c = self.prove(self.skip(self.explore(c)))
        c = self.skip(c) if backend.fills_spare_room() else c  # past the bounds that failed
        return self.skip(self.move(self.skip(self.coalesce(c))))


@pooled
def _couple(plan: Tuned, labels: Label, max_steps: Array) -> tuple[Array, CouplingInfo]:
    """The states of n exact draws, and how each was reached."""
    coupler = _Coupler(plan, labels, max_steps)
    c = lax.while_loop(lambda c: coupler.going(c).any(), coupler.turn, coupler.start())
    searched = jnp.minimum(c.age + 1, max_steps)
    return c.states, CouplingInfo(
        c.status == 0, c.status, jnp.where(c.depth > 0, c.depth, searched)
    )


def cftp(plan: Tuned, chain: Label, max_steps: Array) -> tuple[Array, CouplingInfo]:
    """One exact draw, as the user's path."""
    states, info = take(_couple(plan, chain, jnp.full(1, max_steps, int)), 0)
    return _shown(plan, states, info.ok), info
