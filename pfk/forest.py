"""Many branching forests grown together in one padded array, for points and boxes alike.

Each particle carries a tag that says whose leaves it adds to. Live particles fill a prefix of
the array, and a generation visits only the tiles that hold them: capacity costs memory, not
time. The first slots are reserved for spines, which are placed anew at every time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax

from pfk import backend
from pfk.offspring import Law
from pfk.streams import Label, child

Carry = TypeVar("Carry")

NEVER = -1
MAX_CAPACITY = 1 << 28


class Species(Protocol):
    """How particles branch and move. States have a leading axis of particles."""

    @property
    def length(self) -> int: ...

    def mean(self, t: Array, state: Any) -> Array:
        """Mean offspring count; NaN if undefined, negative if it breaks its proved bound."""

    def advance(self, t: Array, label: Label, parent: Any, threshold: Array) -> Any:
        """The state at t of a child that exists where the parent's mean reaches `threshold`."""


class Particles(NamedTuple):
    state: ArrayTree  # (n, ...)
    label: Label  # (n,)
    tag: Array  # (n,) int32


class Roots(NamedTuple):
    """The founders of K forests. Forest k gets the tag k."""

    label: Label  # (K,)
    number: Array  # (K,)
    place: Callable[[Label, Array], Any]  # (root labels, their tags) -> states


# At time t: the spine particles, and how many siblings each has.
Spines = Callable[[Array], tuple[Particles, Array]]


class History(NamedTuple):
    """Every generation, end to end. The last one is the leaves, which have only parents."""

    state: Any  # (H, ...)
    parent: Any  # (H,) int32, a slot of the generation before, spine slots first


class Usage(NamedTuple):
    """What a run took, and whether its counts can be trusted."""

    overflow_time: Array  # NEVER, or when the particles outgrew the capacity
    history_full: Array
    nan_time: Array  # NEVER, or when a state or a potential was NaN
    breach_time: Array  # NEVER, or when a potential exceeded its bound
    live: Array  # particle steps
    slots: Array  # particle steps with padding
    peak: Array  # the largest generation


class Grown(NamedTuple):
    leaves: Array  # (num_tags,)
    usage: Usage
    history: History | None
    offsets: Array  # (P + 2,) where each generation starts in the history


class _Pool(NamedTuple):
    size: Array
    particles: Particles
    inherited: Particles  # for each child, a copy of its parent
    marks: Array  # at a parent's first child, (that slot << 32) | the parent's slot; else 0
    lineage: Array  # for each child, (its rank << 32) | the parent's slot
    faults: Array  # the least fault code, 2 (t - P) for NaN and one more for a breach; or 0
    history: History | None
    offsets: Array
    usage: Usage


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


class _Grower:
    """The stages of one generation, for fixed shapes."""

    def __init__(
        self, species: Species, law: Law, capacity: int, reserved: int, record: Array | bool
    ) -> None:
        self.species, self.law, self.record = species, law, record
        self.capacity, self.reserved = capacity, reserved
        self.tile = min(backend.tile_size(), capacity)

    def tiles(self, size: Array, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
        trips = lax.div(backend.lanes_max(size) + (self.tile - 1), jnp.int64(self.tile))
        return lax.fori_loop(0, trips, lambda i, c: body(i * self.tile, c), carry)

    def read(self, buffers: Any, start: Array) -> Any:
        return jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, start, self.tile, allow_negative_indices=False),
            buffers,
        )

    def slots(self, start: Array) -> Array:
        return start + jnp.arange(self.tile)

    def admit(self, pool: _Pool, t: Array | int, size: Array) -> _Pool:
        """Take `size` as the size of generation t, or stop the run if it does not fit."""
        usage, fits = pool.usage, size <= self.capacity
        size = jnp.where(fits & (usage.overflow_time == NEVER), size, 0)
        end = pool.offsets[t] + backend.lanes_max(size) * self.record
        full = usage.history_full
        if pool.history is not None:
            full |= end + self.tile > pool.history.parent.shape[0]
        first_overflow = ~fits & (usage.overflow_time == NEVER)
        usage = usage._replace(
            overflow_time=jnp.where(first_overflow, jnp.maximum(t - 1, 0), usage.overflow_time),
            history_full=full,
            live=usage.live + size,
            slots=usage.slots + (size + self.tile - 1) // self.tile * self.tile,
            peak=jnp.maximum(usage.peak, size),
        )
        return pool._replace(size=size, usage=usage, offsets=_write(pool.offsets, end[None], t + 1))

    def plant(self, pool: _Pool, roots: Roots) -> _Pool:
        ends = jnp.cumsum(roots.number)
        pool = self.admit(pool, 0, ends[-1])

        def body(start: Array, carry: tuple[Particles, History | None]) -> Any:
            particles, history = carry
            slots = self.slots(start)
            tag = jnp.minimum(jnp.searchsorted(ends, slots, side="right"), ends.shape[0] - 1)
            label = child(take(roots.label, tag), slots - take(ends - roots.number, tag), 0)
            new = Particles(roots.place(label, tag), label, tag)
            if history is not None:
                history = history._replace(state=_write(history.state, new.state, start))
            return _write(particles, new, self.reserved + start), history

        particles, history = self.tiles(pool.size, body, (pool.particles, pool.history))
        return pool._replace(particles=particles, history=history)

    def count(self, pool: _Pool, t: Array, born: Array) -> _Pool:
        """Draw the offspring counts of generation t and mark where the children go."""
        length = self.species.length

        def body(start: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            marks, born, faults = carry
            state, label, _ = self.read(pool.particles, self.reserved + start)
            mean = self.species.mean(t, state)
            fault = 2 * (t - length) + (mean < 0)
            counts = jnp.where(mean >= 0, _whole(self.law.children(t, mean, label)), fault)
            counts = jnp.where(self.slots(start) < pool.size, counts, 0)
            first = self.reserved + start
            marks, born, least = backend.place_children(marks, counts, first, born)
            return marks, born, jnp.minimum(faults, least)

        marks, born, faults = self.tiles(pool.size, body, (pool.marks, born, pool.faults))
        return self.admit(pool._replace(marks=marks, faults=faults), t + 1, born)

    def inherit(self, pool: _Pool) -> _Pool:
        """Give each child its rank and a copy of its parent."""

        def body(start: Array, carry: tuple[Particles, Array, Array]) -> Any:
            inherited, lineage, latest = carry
            mark = backend.running_max(self.read(pool.marks, start), latest)
            rank = self.slots(start) - (mark >> 32)
            lineage = _write(lineage, (rank << 32) | (mark & 0xFFFFFFFF), start)
            parent = self.read(lineage, start) & 0xFFFFFFFF
            return _write(inherited, take(pool.particles, parent), start), lineage, mark[-1]

        carry = (pool.inherited, pool.lineage, jnp.int64(0))
        inherited, lineage, _ = self.tiles(pool.size, body, carry)
        return pool._replace(inherited=inherited, lineage=lineage)

    def move(self, pool: _Pool, t: Array) -> _Pool:
        """Label and move generation t + 1. The states that leaves get are never read."""
        arrival = jnp.minimum(t + 1, self.species.length - 1)
        offset = pool.offsets[t + 1]

        def body(start: Array, carry: tuple[Particles, History | None, Array]) -> Any:
            particles, history, marks = carry
            (state, label, tag), lineage = self.read((pool.inherited, pool.lineage), start)
            rank, parent = lineage >> 32, lineage & 0xFFFFFFFF
            threshold = self.law.threshold(t, label, rank, parent < self.reserved)
            here = self.reserved + start
            # Reading the labels back keeps XLA from hashing them again for each use.
            labels = _write(particles.label, child(label, rank, t + 1), here)
            state = self.species.advance(arrival, self.read(labels, here), state, threshold)
            states = _write(particles.state, state, here)
            if history is not None:
                history = _write(history, History(self.read(states, here), parent), offset + start)
            particles = Particles(states, labels, _write(particles.tag, tag, here))
            return particles, history, _write(marks, jnp.zeros_like(lineage), start)

        carry = (pool.particles, pool.history, pool.marks)
        particles, history, marks = self.tiles(pool.size, body, carry)
        return pool._replace(particles=particles, history=history, marks=marks)

    def harvest(self, pool: _Pool, num_tags: int) -> Array:
        def body(start: Array, leaves: Array) -> Array:
            tags = self.read(pool.inherited.tag, start)
            return leaves.at[tags].add(self.slots(start) < pool.size, mode="drop")

        return self.tiles(pool.size, body, jnp.zeros(num_tags, jnp.int32))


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
    length, zero = species.length, jnp.int64(0)
    if spines is not None:
        like = jax.eval_shape(spines, zero)[0]
    else:
        assert roots is not None
        tags = jnp.zeros(roots.number.shape, jnp.int32)
        like = Particles(jax.eval_shape(roots.place, roots.label, tags), roots.label, tags)
    reserved = 0 if spines is None else like.tag.shape[0]
    grower = _Grower(species, law, capacity, reserved, record)
    padded = -(-capacity // grower.tile) * grower.tile

    def buffers(size: int) -> Particles:
        return jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), like)

    never = jnp.int64(NEVER)
    pool = _Pool(
        size=zero,
        particles=buffers(reserved + padded),
        inherited=buffers(padded),
        marks=jnp.zeros(padded + 1, jnp.int64),
        lineage=jnp.zeros(padded, jnp.int64),
        faults=zero,
        history=history,
        offsets=jnp.zeros(length + 2, jnp.int64),
        usage=Usage(never, jnp.bool_(False), never, never, zero, zero, zero),
    )
    if roots is not None:
        pool = grower.plant(pool, roots)

    def generation(t: Array, pool: _Pool) -> _Pool:
        born = zero
        if spines is not None:
            spine, siblings = spines(t)
            marks, born, _ = backend.place_children(pool.marks, _whole(siblings), zero, born)
            pool = pool._replace(particles=_write(pool.particles, spine, 0), marks=marks)
        return grower.move(grower.inherit(grower.count(pool, t, born)), t)

    pool = lax.fori_loop(zero, length, generation, pool)
    fault = pool.faults
    time = jnp.where(fault < 0, length + fault // 2, NEVER)
    usage = pool.usage._replace(
        nan_time=jnp.where(fault % 2 == 0, time, NEVER),
        breach_time=jnp.where(fault % 2 == 1, time, NEVER),
    )
    return Grown(grower.harvest(pool, num_tags), usage, pool.history, pool.offsets)


def ancestral_paths(grown: Grown, leaf: Array, wanted: Array | bool = True) -> Array:
    """The states (K, P, ...) along the ancestry of the given leaves of recorded free forests."""
    assert grown.history is not None
    history, length = grown.history, grown.offsets.shape[0] - 2

    def step(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, paths = carry
        t = length - 1 - i
        slot = history.parent.at[grown.offsets[t + 1] + slot].get(mode="clip")
        state = history.state.at[grown.offsets[t] + slot].get(mode="clip")
        return slot, _write(paths, state[None], t)

    paths = jnp.zeros((length, *leaf.shape, *history.state.shape[1:]), history.state.dtype)
    paths = lax.fori_loop(0, length * wanted, step, (leaf.astype(jnp.int32), paths))[1]
    return jnp.swapaxes(paths, 0, 1)
