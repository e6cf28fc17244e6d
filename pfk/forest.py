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
    def stops(self) -> Any:
        """(P,) the last time of each time's run. At other times no mean exceeds 1."""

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
    history_full: Array
    nan_time: Array  # NEVER, or when a state or a potential was NaN
    breach_time: Array  # NEVER, or when a potential exceeded its bound
    live: Array  # particle steps
    slots: Array  # particle steps with gaps and padding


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
    marks: Array  # at a parent's first child, (that slot << 32) | the parent's slot; else 0
    born: Array  # how many children are marked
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


class _Grower:
    """The stages of growth, for fixed shapes. `half` is the one that holds the parents."""

    def __init__(self, species: Species, law: Law, capacity: int, reserved: int) -> None:
        self.species, self.law, self.reserved = species, law, reserved
        self.tile = _tile_size(capacity)
        self.padded = -(-capacity // self.tile) * self.tile

    def empty(self, like: Particles, history: History | None) -> _Pool:
        size = 2 * (self.reserved + self.padded)
        particles = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), like)
        marks = jnp.zeros(2 * (self.padded + 1), jnp.int64)
        return _Pool(particles, marks, jnp.int64(0), jnp.zeros(self.tile, jnp.int64), history)

    def first_slot(self, half: Array | int) -> Any:
        return half * (self.reserved + self.padded)

    def first_mark(self, half: Array | int) -> Any:
        return half * (self.padded + 1)

    def tiles(self, size: Array, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
        end = backend.lanes_max(size)
        return lax.while_loop(
            lambda c: c[0] < end, lambda c: (c[0] + self.tile, body(*c)), (jnp.int64(0), carry)
        )[1]

    def slots(self, start: Array) -> Array:
        return start + jnp.arange(self.tile)

    def place(self, pool: _Pool, counts: Array, half: Array, first: Array) -> _Pool:
        """Mark the children of the parents from slot `first` of this half on."""
        base = self.first_mark(half)
        marks, end = backend.place_children(pool.marks, counts, first, base + pool.born)
        return pool._replace(marks=marks, born=end - base)

    def lineage(self, marks: Array, start: Array, latest: Array) -> tuple[Array, ...]:
        """The rank and the parent of a tile of children, and the last mark that they used."""
        own = lax.dynamic_slice_in_dim(marks, start, self.tile, allow_negative_indices=False)
        mark = backend.running_max(own, latest)
        return self.slots(start) - (mark >> 32), mark & _LOW, mark[-1]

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
        offset = run.offset + start * (run.last + 1 - run.first) * (run.size > 0)
        stride = jnp.clip(run.size - start, 0, self.tile)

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
                here = offset + (t - run.first) * stride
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

        def body(start: Array, carry: tuple[_Pool, Array]) -> tuple[_Pool, Array]:
            pool, latest = carry
            rank, parent, latest = self.lineage(pool.marks, self.first_mark(half) + start, latest)
            marks = _write(pool.marks, jnp.minimum(parent, 0), self.first_mark(half) + start)
            parents = take(pool.particles, self.first_slot(half) + parent)
            alive, history = self.slots(start) < size, pool.history
            children, fate, history = self.travel(
                run, parents, rank, parent < self.reserved, alive, history, start
            )
            if history is not None:
                here = run.offset + start * (run.size > 0)
                history = history._replace(parent=_write(history.parent, parent, here))
            first = self.reserved + start
            particles = _write(pool.particles, children, self.first_slot(1 - half) + first)
            least = jnp.minimum(pool.tally, fate)
            tally = jnp.where(least < _FAULT // 2, least, pool.tally + jnp.minimum(fate, 0))
            pool = _Pool(particles, marks, pool.born, tally, history)
            return self.place(pool, jnp.maximum(fate, 0), 1 - half, first), latest

        return self.tiles(size, body, (pool, jnp.int64(0)))[0]

    def harvest(
        self, pool: _Pool, run: Run, half: Array, size: Array, num_tags: int
    ) -> tuple[Array, History | None]:
        """Count the marked children, which are the leaves, by their tags."""

        def body(start: Array, carry: tuple[Array, History | None, Array]) -> Any:
            leaves, history, latest = carry
            _, parent, latest = self.lineage(pool.marks, self.first_mark(half) + start, latest)
            tags = take(pool.particles.tag, self.first_slot(half) + parent)
            if history is not None:
                here = run.offset + start * (run.size > 0)
                history = history._replace(parent=_write(history.parent, parent, here))
            return leaves.at[tags].add(self.slots(start) < size, mode="drop"), history, latest

        carry = (jnp.zeros(num_tags, jnp.int32), pool.history, jnp.int64(0))
        return self.tiles(size, body, carry)[:2]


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
    zero, never = jnp.int64(0), jnp.int64(NEVER)
    stops = -backend.lanes_max(-jnp.asarray(species.stops))
    length = len(stops)
    if spines is not None:
        like = jax.eval_shape(spines, zero)[0]
    else:
        assert roots is not None
        tags = jnp.zeros(roots.number.shape, jnp.int32)
        like = Particles(jax.eval_shape(roots.place, roots.line, tags), roots.line, tags)
    grower = _Grower(species, law, capacity, 0 if spines is None else like.tag.shape[0])

    def admit(born: Array, usage: Usage, first: Array, last: Array, offset: Array) -> Any:
        """Open a run for the marked children, or for none if they do not fit."""
        overflows = (born > capacity) & (usage.overflow_time == NEVER)
        overflow_time = jnp.where(overflows, jnp.maximum(first - 1, 0), usage.overflow_time)
        size, times = jnp.where(overflow_time == NEVER, born, 0), last + 1 - first
        usage = usage._replace(
            overflow_time=overflow_time,
            live=usage.live + size * times,
            slots=usage.slots + (size + grower.tile - 1) // grower.tile * grower.tile * times,
        )
        return size, usage, Run(first, last, offset, backend.lanes_max(size) * record)

    def body(carry: Any) -> Any:
        first, half, offset, pool, usage, runs = carry
        size, usage, run = admit(pool.born, usage, first, take(stops, first), offset)
        pool = pool._replace(born=zero)
        if spines is not None:
            spine, siblings = spines(run.last)
            particles = _write(pool.particles, spine, grower.first_slot(1 - half))
            pool = pool._replace(particles=particles)
            pool = grower.place(pool, _whole(siblings), 1 - half, zero)
        pool = grower.cross(pool, run, half, size)
        offset += run.size * (run.last + 1 - first)
        runs = _write(runs, jnp.stack(run)[None], run.last)
        return run.last + 1, 1 - half, offset, pool, usage, runs

    pool, usage = grower.empty(like, history), Usage(never, False, never, never, zero, zero)
    if roots is not None:
        born = roots.number.sum()
        pool = grower.plant(pool, roots, born * (born <= capacity))._replace(born=born)
    carry = (zero, zero, zero, pool, usage, jnp.zeros((length + 1, 4), jnp.int64))
    end, half, offset, pool, usage, runs = lax.while_loop(lambda c: c[0] < length, body, carry)
    size, final, run = admit(pool.born, usage, end, end, offset)
    leaves, history = grower.harvest(pool, run, half, size, num_tags)

    fault = pool.tally.min()
    time = jnp.where(fault < _FAULT // 2, (fault - _FAULT) // 2, NEVER)
    room = jnp.inf if history is None else len(history.parent)
    usage = Usage(
        overflow_time=final.overflow_time,
        history_full=offset + run.size + grower.tile > room,
        nan_time=jnp.where(fault % 2 == 0, time, NEVER),
        breach_time=jnp.where(fault % 2 == 1, time, NEVER),
        live=usage.live + pool.tally.sum(),
        slots=usage.slots,
    )
    return Grown(leaves, usage, history, _write(runs, jnp.stack(run)[None], length), stops)


def ancestral_paths(grown: Grown, leaf: Array, capacity: int) -> Array:
    """The states (K, P, ...) along the ancestry of the given leaves of recorded free forests."""
    assert grown.history is not None
    history, length, tile = grown.history, len(grown.stops), _tile_size(capacity)

    def back(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, slot, slots = carry
        run = Run(*take(grown.runs, last))
        slot = history.parent.at[run.offset + slot].get(mode="clip")
        return run.first - 1, slot, _write(slots, slot[None], run.first - 1)

    start = (jnp.int64(length), leaf.astype(jnp.int32), jnp.zeros((length, len(leaf)), jnp.int32))
    slots = lax.while_loop(lambda c: c[0] > grown.stops[0], back, start)[2]
    slot, run = take(slots, grown.stops).T, Run(*take(grown.runs, grown.stops).T)
    start = lax.div(slot, np.int32(tile)) * tile
    along = (jnp.arange(length) - run.first) * jnp.minimum(run.size - start, tile)
    index = run.offset + start * (run.last - run.first) + slot + along
    return history.state.at[index].get(mode="clip")
