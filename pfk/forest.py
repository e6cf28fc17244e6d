"""Many branching forests grown together in one padded array, for points and boxes alike.

Time is cut into *runs*, in which only the last generation can have more than one child. Through
a run each particle stays in its slot, so a tile of slots is taken from end to end while it is in
the cache. Then the children are laid out without gaps, in the order of their genealogy. Only the
tiles that hold particles are visited: capacity costs memory, not time.

Each particle carries a tag that says whose leaves it adds to. The arrays have two halves, which
take turns to hold the parents and the children. The first slots of a half are kept for spines.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array, lax

from pfk import backend, streams
from pfk.offspring import Law
from pfk.scales import Schedule
from pfk.streams import Label

Carry = TypeVar("Carry")

NEVER = -1
MAX_CAPACITY = 1 << 28
# A slot's fate is its count of children if that is positive. Down to _FAULT / 2 it is minus the
# generations that it sat empty. Else it is _FAULT + 2 t, for a NaN at t, or one more for a breach.
_FAULT = -(1 << 62)
_LOW = 0xFFFFFFFF


class Species(Protocol):
    """How particles branch and move. States have a leading axis of particles."""

    @property
    def schedule(self) -> Schedule: ...

    def mean(self, t: Array, state: Any) -> Array:
        """Mean offspring count; NaN if undefined, negative if it breaks its proved bound."""

    def advance(self, t: Array, label: Label, parent: Any, threshold: Array) -> Any:
        """The state at t of a child that exists where the parent's mean reaches `threshold`."""


class Particles(NamedTuple):
    state: ArrayTree  # (n, ...)
    line: Label  # (n,)
    tag: Array  # (n,) int32


class Roots(NamedTuple):
    """The founders of K forests. Forest k gets the tag k."""

    line: Label  # (K,) the roots are its offshoots
    number: Array  # (K,)
    place: Callable[[Label, Array], Any]  # (root labels, their tags) -> states


# At the last time of a run: the spine particles, and how many siblings each has.
Spines = Callable[[Array], tuple[Particles, Array]]


class History(NamedTuple):
    """The runs, end to end, and then the leaves. Within a run: by tile, then time, then slot."""

    state: Any  # (H, ...)
    parent: Any  # (H,) int32, at a run's first time: a slot of the run before, spine slots first


class Usage(NamedTuple):
    """What growing took, and whether its counts can be trusted."""

    overflow_time: Array  # NEVER, or when the particles outgrew the capacity
    history_full: Array  # 0 or 1
    nan_time: Array  # NEVER, or when a state or a potential was NaN
    breach_time: Array  # NEVER, or when a potential exceeded its bound
    live: Array  # particle steps
    slots: Array  # particle steps with gaps and padding

    def then(self, other: "Usage") -> "Usage":
        """What both took."""
        troubles = map(jnp.maximum, self[:-2], other[:-2])
        return Usage._make([*troubles, self.live + other.live, self.slots + other.slots])


UNUSED = Usage._make(np.array([NEVER, False, NEVER, NEVER, 0, 0], np.int64))


class Run(NamedTuple):
    first: Array  # its first time
    last: Array
    offset: Array  # where it starts in the history
    size: Array  # the slots that it has there at each time


class Grown(NamedTuple):
    leaves: Array  # (num_tags,)
    usage: Usage
    history: History | None
    runs: Array  # (P + 1, 4) the Run that ends at each time, if one does; then the leaves'
    stops: Array  # (P,)


class _Pool(NamedTuple):
    """A generation of parents, and where their children go."""

    particles: Particles
    marks: Array  # for each child, (the slot of its eldest sibling << 32) | its parent's slot
    end: Array  # the first slot of `marks` that is not yet given out
    tally: Array  # (tile,) the fates below 0: their sum, or the least fault
    history: History | None


def take(values: Any, index: Array) -> Any:
    """Rows of each array, for indices known to be in range."""
    return jax.tree.map(
        lambda a: a.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), values
    )


def _write(buffers: Any, values: Any, start: Array | int) -> Any:
    return jax.tree.map(
        lambda a, v: lax.dynamic_update_slice_in_dim(
            a, v.astype(a.dtype), start, 0, allow_negative_indices=False
        ),
        buffers,
        values,
    )


def _whole(counts: Array) -> Array:
    return jnp.minimum(counts, MAX_CAPACITY + 1).astype(jnp.int64)


def _tile_size(capacity: int) -> int:
    return min(backend.tile_size(), capacity)


def _in_history(run: Run, t: Array, start: Array, tile: int) -> Array:
    """Where the tile from slot `start` of this run is kept at time t."""
    earlier = jnp.minimum(start, run.size) * (run.last + 1 - run.first)
    return run.offset + earlier + (t - run.first) * jnp.clip(run.size - start, 0, tile)


class _Grower:
    """The stages of growth, for fixed shapes. `half` is the one that holds the parents."""

    def __init__(self, species: Species, law: Law, capacity: int, reserved: int) -> None:
        self.species, self.law, self.reserved = species, law, reserved
        self.tile = _tile_size(capacity)
        self.padded = -(-capacity // self.tile) * self.tile

    def empty(self, like: Particles, history: History | None) -> _Pool:
        size = 2 * (self.reserved + self.padded)
        particles = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), like)
        marks = jnp.zeros(2 * self.first_mark(1), jnp.int64)
        return _Pool(particles, marks, jnp.int64(0), jnp.zeros(self.tile, jnp.int64), history)

    def first_slot(self, half: Array | int) -> Any:
        return half * (self.reserved + self.padded)

    def first_mark(self, half: Array | int) -> Any:
        return half * (self.padded + 2 * self.tile)

    def tiles(self, size: Array, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
        end = backend.lanes_max(size)
        return lax.while_loop(
            lambda c: c[0] < end, lambda c: (c[0] + self.tile, body(*c)), (jnp.int64(0), carry)
        )[1]

    def slots(self, start: Array) -> Array:
        return start + jnp.arange(self.tile)

    def read(self, values: Array, start: Array) -> Array:
        return lax.dynamic_slice_in_dim(values, start, self.tile, allow_negative_indices=False)

    def place(self, pool: _Pool, counts: Array, first: Array) -> _Pool:
        """Mark the first two children of each parent, from slot `first` of its half on."""
        marks, end = backend.place_children(pool.marks, counts, first, pool.end)
        return pool._replace(marks=marks, end=end)

    def clear(self, marks: Array, half: Array, size: Array) -> Array:
        def body(start: Array, marks: Array) -> Array:
            return _write(marks, jnp.zeros(self.tile, int), self.first_mark(half) + start)

        return self.tiles(size, body, marks)

    def fill(self, marks: Array, half: Array, size: Array) -> Array:
        """Give the children beyond the second their marks, if `clear` left 0 there."""

        def body(start: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            here = self.first_mark(half) + start
            filled = backend.running_max(self.read(carry[0], here), carry[1])
            return _write(carry[0], filled, here), filled[-1]

        return self.tiles(size, body, (marks, jnp.int64(0)))[0]

    def lineage(self, pool: _Pool, half: Array, start: Array) -> tuple[Array, Array]:
        """The rank and the parent's slot of each child in a tile."""
        here = self.slots(self.first_mark(half) + start)
        marks = take(pool.marks, here)
        return here - (marks >> 32), marks & _LOW

    def plant(self, pool: _Pool, roots: Roots, size: Array) -> _Pool:
        """Make each root the only child of a copy of itself, in half 0."""
        ends, spacing = jnp.cumsum(roots.number), streams.spacing(0)

        def body(start: Array, pool: _Pool) -> _Pool:
            slots = self.slots(start)
            tag = jnp.minimum(jnp.searchsorted(ends, slots, side="right"), ends.shape[0] - 1)
            rank = slots - take(ends - roots.number, tag)
            line = streams.offshoot(take(roots.line, tag), rank, spacing)
            new = Particles(roots.place(streams.at(line, 0), tag), line, tag)
            return pool._replace(
                particles=_write(pool.particles, new, self.reserved + start),
                marks=_write(pool.marks, (slots << 32) | (self.reserved + slots), start),
            )

        return self.tiles(size, body, pool)

    def travel(
        self,
        run: Run,
        parents: Particles,
        rank: Array,
        of_spine: Array,
        alive: Array,
        history: History | None,
        start: Array,
    ) -> tuple[Particles, Array, History | None]:
        """Take a tile of children through a run. Returns them at its end, and their fates."""
        line = streams.offshoot(parents.line, rank, streams.spacing(run.first))

        def generation(t: Array, carry: tuple[Any, Array, History | None]) -> Any:
            state, fate, history = carry
            opens, label = t == run.first, streams.at(line, t)
            before = jax.tree.map(lambda a, b: jnp.where(opens, a, b), parents.line, line)
            threshold = self.law.threshold(
                t - 1, streams.at(before, t - 1), rank * opens, of_spine & opens
            )
            moved = self.species.advance(t, label, state, threshold)
            state = jax.tree.map(lambda a, b: jnp.where(t > 0, a, b), moved, state)
            mean = self.species.mean(t, state)
            count = _whole(self.law.children(t, mean, label))
            new = jnp.where(count > 0, count, t - run.last)
            new = jnp.where(mean >= 0, new, _FAULT + 2 * t + (mean < 0))
            if history is not None:
                here = _in_history(run, t, start, self.tile)
                history = history._replace(state=_write(history.state, state, here))
            return state, jnp.where(fate > 0, new, fate), history

        # Any positive fate would do. A second use of the tags makes XLA gather them before the
        # loop; else it reads and writes them in one pass, for which it copies the whole array.
        fate = jnp.where(alive, 1 + parents.tag.astype(jnp.int64), 0)
        carry = (parents.state, fate, history)
        state, fate, history = lax.fori_loop(run.first, run.last + 1, generation, carry)
        return Particles(state, line, parents.tag), fate, history

    def cross(self, pool: _Pool, run: Run, half: Array, size: Array) -> _Pool:
        """Take `size` marked children through a run, into the other half, and mark theirs."""

        def body(start: Array, pool: _Pool) -> _Pool:
            rank, parent = self.lineage(pool, half, start)
            parents = take(pool.particles, self.first_slot(half) + parent)
            alive, history = self.slots(start) < size, pool.history
            children, fate, history = self.travel(
                run, parents, rank, parent < self.reserved, alive, history, start
            )
            if history is not None:
                here = run.offset + jnp.minimum(start, run.size)
                history = history._replace(parent=_write(history.parent, parent, here))
            first = self.reserved + start
            particles = _write(pool.particles, children, self.first_slot(1 - half) + first)
            least = jnp.minimum(pool.tally, fate)
            tally = jnp.where(least < _FAULT // 2, least, pool.tally + jnp.minimum(fate, 0))
            pool = pool._replace(particles=particles, tally=tally, history=history)
            return self.place(pool, jnp.maximum(fate, 0), first)

        return self.tiles(size, body, pool)

    def harvest(
        self, pool: _Pool, run: Run, half: Array, size: Array, num_tags: int
    ) -> tuple[Array, History | None]:
        """Count the marked children, which are the leaves, by their tags."""

        def body(start: Array, carry: tuple[Array, History | None]) -> Any:
            (leaves, history), parent = carry, self.lineage(pool, half, start)[1]
            tags = take(pool.particles.tag, self.first_slot(half) + parent)
            if history is not None:
                here = run.offset + jnp.minimum(start, run.size)
                history = history._replace(parent=_write(history.parent, parent, here))
            return leaves.at[tags].add(self.slots(start) < size, mode="drop"), history

        return self.tiles(size, body, (jnp.zeros(num_tags, jnp.int32), pool.history))


def grow(
    species: Species,
    law: Law,
    *,
    capacity: int,
    num_tags: int,
    roots: Roots | None = None,
    spines: Spines | None = None,
    history: History | None = None,
    record: Array | bool = True,
) -> Grown:
    """Grow the descendants of `roots` and of the siblings of `spines` through all P times.

    With `record` false the history is scratch space, so that one compilation serves both uses.
    If the usage reports an overflow or a fault, nothing else in the result is meaningful.
    """
    zero, schedule = jnp.int64(0), jax.tree.map(jnp.asarray, species.schedule)
    stops, crowded = -backend.lanes_max(-schedule.stops), backend.lanes_max(schedule.crowded)
    length = len(stops)
    if spines is not None:
        like = jax.eval_shape(spines, zero)[0]
    else:
        assert roots is not None
        tags = jnp.zeros(roots.number.shape, jnp.int32)
        like = Particles(jax.eval_shape(roots.place, roots.line, tags), roots.line, tags)
    grower = _Grower(species, law, capacity, 0 if spines is None else like.tag.shape[0])

    def fitting(born: Array) -> Array:
        return jnp.where(born <= capacity, born, 0)

    def body(carry: Any) -> Any:
        first, half, offset, born, reach, pool, runs, births = carry
        size, last = fitting(born), take(stops, first)
        run = Run(first, last, offset, backend.lanes_max(size) * record)
        reach, base = jnp.maximum(reach, size + 2), grower.first_mark(1 - half)
        marks = grower.clear(pool.marks, 1 - half, reach * take(crowded, last))
        pool = pool._replace(marks=marks, end=base)
        if spines is not None:
            spine, siblings = spines(last)
            particles = _write(pool.particles, spine, grower.first_slot(1 - half))
            pool = grower.place(pool._replace(particles=particles), _whole(siblings), zero)
        pool = grower.cross(pool, run, half, size)
        runs, births = _write((runs, births), (jnp.stack(run)[None], born[None]), last)
        born, offset = pool.end - base, offset + run.size * (last + 1 - first)
        marks = grower.fill(pool.marks, 1 - half, fitting(born) * take(crowded, last))
        return last + 1, 1 - half, offset, born, reach, pool._replace(marks=marks), runs, births

    pool, born = grower.empty(like, history), zero
    if roots is not None:
        born = roots.number.sum()
        pool = grower.plant(pool, roots, fitting(born))
    tables = jnp.zeros((length + 1, 4), int), jnp.zeros(length + 1, int)
    end, half, offset, born, _, pool, runs, births = lax.while_loop(
        lambda carry: carry[0] < length, body, (zero, zero, zero, born, zero, pool, *tables)
    )
    run = Run(end, end, offset, backend.lanes_max(fitting(born)) * record)
    runs, births = _write((runs, births), (jnp.stack(run)[None], born[None]), length)
    leaves, history = grower.harvest(pool, run, half, fitting(born), num_tags)
    return Grown(leaves, _usage(pool, Run(*runs.T), births, capacity), history, runs, stops)


def _usage(pool: _Pool, runs: Run, births: Array, capacity: int) -> Usage:
    tile, length = len(pool.tally), len(births) - 1
    overflow = jnp.where(births > capacity, jnp.maximum(runs.first - 1, 0), length).min()
    # An overflow spoils the marks, so that what follows it can seem to be at fault.
    fault = jnp.where(overflow < length, 0, pool.tally.min())
    time = jnp.where(fault < _FAULT // 2, (fault - _FAULT) // 2, NEVER)
    sizes, times = (
        jnp.where(births > capacity, 0, births),
        (runs.last + 1 - runs.first).at[-1].set(0),
    )
    room = jnp.inf if pool.history is None else len(pool.history.parent)
    return Usage(
        overflow_time=jnp.where(overflow < length, overflow, NEVER),
        history_full=jnp.int64(runs.offset[-1] + runs.size[-1] + tile > room),
        nan_time=jnp.where(fault % 2 == 0, time, NEVER),
        breach_time=jnp.where(fault % 2 == 1, time, NEVER),
        live=(sizes * times).sum() + jnp.where(pool.tally < _FAULT // 2, 0, pool.tally).sum(),
        slots=((sizes + tile - 1) // tile * times).sum() * tile,
    )


def ancestral_paths(grown: Grown, leaf: Array, paths: Array, count: Array, capacity: int) -> Array:
    """Write into `paths` (K, P, ...) the ancestry of at least the first `count` of these leaves.

    The forests must be free, and recorded.
    """
    assert grown.history is not None
    history, length, tile = grown.history, len(grown.stops), _tile_size(capacity)
    count, rows = backend.lanes_max(count), min(len(leaf), backend.tile_size() // 16)

    def back(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, slot, slots = carry
        run = Run(*take(grown.runs, last))
        slot = history.parent.at[run.offset + slot].get(mode="clip")
        return run.first - 1, slot, _write(slots, slot[None], run.first - 1)

    start = (
        length * (count > 0),
        leaf.astype(jnp.int32),
        jnp.zeros((length, len(leaf)), jnp.int32),
    )
    slots = lax.while_loop(lambda c: c[0] > grown.stops[0], back, start)[2]
    run = Run(*take(grown.runs, grown.stops).T)

    def collect(i: Array, paths: Array) -> Array:
        slot = take(lax.dynamic_slice_in_dim(slots, i * rows, rows, 1), grown.stops).T
        start = lax.div(slot, np.int32(tile)) * tile
        index = _in_history(run, jnp.arange(length), start, tile) + slot - start
        return _write(paths, history.state.at[index].get(mode="clip"), i * rows)

    return lax.fori_loop(0, (count + rows - 1) // rows, collect, paths)
