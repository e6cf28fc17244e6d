"""Grow many branching forests together in one padded array. A particle is a point or a box.

Time is cut into *segments*, in which only the last generation can have more than one child. Through
a segment each particle stays in its slot, so a tile of slots is taken from end to end while it is
in the cache. Then the children are laid out without gaps, in the order of their genealogy. Only the
tiles that hold particles are visited: capacity costs memory, not time.

In *lockstep*, which suits a GPU, the whole pool is one tile and each generation is a segment. Every
loop then has a known length. The times that are only padding give each particle one child.

Each particle carries a *tag*, which is the index of the count that its leaves are added to.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array, lax

from pfk.base.randomness import streams
from pfk.base.randomness.streams import Label
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Flag, Table, take
from pfk.base.runtime.lanes import lanes_max
from pfk.forests.offspring import Law
from pfk.forests.pools import placement, usage
from pfk.forests.pools.history import History, Record, Segment
from pfk.forests.pools.layout import MAX_CAPACITY, Layout, write
from pfk.forests.pools.particles import Particles, Workspace
from pfk.forests.pools.usage import Usage
from pfk.forests.scales import Schedule


class Species(Protocol):
    """How one kind of particle branches and moves. States have a leading axis of particles."""

    @property
    def schedule(self) -> Schedule:
        """The times at which segments end, and the most children of a particle at each time."""

    def mean(self, t: Array, state: ArrayTree) -> Table:
        """The mean number of children; NaN if undefined, negative if above its proved bound."""

    def advance(self, t: Array, label: Label, parent: ArrayTree, threshold: Array) -> ArrayTree:
        """The state at t of a child that exists where the parent's mean reaches `threshold`."""


class Roots(NamedTuple):
    """How to make the particles at time 0 of K forests. Forest k gets the tag k."""

    line: Label  # (K,) the label from which a forest's roots derive theirs
    number: Array  # (K,)
    place: Callable[[Label, Array], ArrayTree]  # (root labels, their tags) -> states


# Given the last time of a segment, returns the spine particles, and how many siblings each has.
Spines = Callable[[Array], tuple[Particles, Array]]


class Newcomers(NamedTuple):
    """Particles that have no parent in the pool, and any number of which can join at each time.

    They join at the end of a segment, and only their children are grown.
    """

    number: Array  # (P,) how many join at each time
    # Given a time and the ranks of some that join then, returns them and their outcomes: each a
    # number of children, or a fault as `usage` encodes it. Beyond `number` the outcome must be 0.
    make: Callable[[Array, Array], tuple[Particles, Array]]
    leaves: Array  # (K,) further leaves for the first K tags


class Grown(NamedTuple):
    """The result of growing a pool: the leaves of each tag, the work taken, and the history."""

    leaves: Array  # (num_tags,)
    usage: Usage
    record: Record


class _Population(NamedTuple):
    """The arrays that growth updates in place."""

    particles: Particles
    links: Array
    end: Array  # the first link that is not yet given out
    tally: Array  # (tile,) the outcomes so far, as `usage.tallied` sums them
    history: History | None

    def placed(self, counts: Array, first: Array) -> "_Population":
        """Link the children of the parents in slots `first`, `first` + 1, ... of their half."""
        links, end = placement.place_children(self.links, counts, first, self.end)
        return self._replace(links=links, end=end)


class _Progress(NamedTuple):
    """The counters that growth carries from one segment to the next."""

    first: Array  # the first time of the next segment
    half: Array  # 0 or 1: the half of the pool that holds the parents
    offset: Array  # of the next segment in the history
    born: Array  # the number of children with which the next segment begins
    reach: Array  # no link has been written beyond this many in either half
    segments: Array  # (P + 1, 5) as in `Record`


def whole_counts(counts: Array) -> Array:
    """Convert counts to integers. One that is too large for any pool stays too large."""
    return jnp.minimum(counts, MAX_CAPACITY + 1).astype(jnp.int64)


def segment_ends(stops: Table) -> Array:
    """For each time, the last time of its segment, given the schedule's `stops`.

    In lockstep every time ends a segment. Under `vmap` a segment ends as soon as any lane's does.
    Both are safe, since ending a segment early changes no count.
    """
    if backend.lockstep():
        return jnp.arange(len(stops))
    return -lanes_max(-jnp.asarray(stops))


class _Growth:
    """The stages that `grow` goes through, for one species, offspring law and layout."""

    def __init__(self, species: Species, law: Law, layout: Layout) -> None:
        self.species = species
        self.law = law
        self.layout = layout
        self.stops = segment_ends(species.schedule.stops)
        self.final = jnp.asarray(species.schedule.stops)[-1]  # any later times are padding
        self.most = jnp.asarray(species.schedule.most_children)
        self.crowded = lanes_max(self.most > 2)
        self.spacings = streams.spacing(np.arange(len(self.stops)))  # in NumPy, to compile less

    def empty(self, like: Particles, history: History | None) -> _Population:
        """Allocate a population with room for particles of the same types as `like`."""
        size = self.layout.first_slot(2)
        if history is not None and history.workspace is not None:
            particles = history.workspace.particles
            history = history._replace(workspace=None)
        else:
            particles = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), like)
        links = jnp.zeros(self.layout.first_link(2), int)
        tally = jnp.zeros(self.layout.tile, int)
        return _Population(particles, links, jnp.int64(0), tally, history)

    def place_roots(self, population: _Population, roots: Roots) -> _Population:
        """Make each root the only child of a copy of itself, in half 0."""
        layout = self.layout
        ends = backend.running_sum(roots.number)

        def body(start: Array, population: _Population) -> _Population:
            slots = layout.slots(start)
            search = "scan_unrolled" if layout.lockstep else "scan"
            tag = jnp.minimum(jnp.searchsorted(ends, slots, "right", method=search), len(ends) - 1)
            rank = slots - take(ends - roots.number, tag)
            line = streams.offshoot(take(roots.line, tag), rank, streams.spacing(0))
            new = Particles(roots.place(streams.at(line, 0), tag), line, tag)
            particles = write(population.particles, new, layout.reserved + start)
            return population._replace(
                particles=particles, links=layout.only_children(population.links, start)
            )

        return layout.tiles(layout.fitting(ends[-1]), body, population._replace(end=ends[-1]))

    def outcome(self, t: Array, segment: Segment, state: ArrayTree, label: Label) -> Array:
        """For each slot, its number of children at time t, or the code of a death or a fault.

        The module `usage` defines those codes.
        """
        mean = self.species.mean(t, state)
        count = self.law.children(t, jnp.asarray(mean), label)
        sound = (mean >= 0) & (count <= take(self.most, t))
        outcome = jnp.where(count > 0, whole_counts(count), t - segment.last)
        outcome = jnp.where(sound, outcome, usage.fault(t, jnp.isnan(mean)))
        return jnp.where(t > self.final, 1, outcome) if self.layout.lockstep else outcome

    def cross(
        self, population: _Population, segment: Segment, half: Array, size: Array, start: Array
    ) -> _Population:
        """Take one tile of the `size` children through a segment, and link their own children.

        The tile's parents are read from `half`, and its particles end up in the other half.
        """
        layout = self.layout
        rank, parent = layout.lineage(population.links, half, start)
        state, parent_line, tag = take(population.particles, layout.first_slot(half) + parent)
        spacing = jax.tree.map(
            lambda a: lax.dynamic_slice(a, (segment.first,), (1,), allow_negative_indices=False),
            self.spacings,
        )
        line = streams.offshoot(parent_line, rank, spacing)

        def generation(t: Array, carry: tuple[ArrayTree, Array, History | None]) -> tuple:
            state, outcome, history = carry
            opens = t == segment.first
            label = streams.at(line, t)
            before = jax.tree.map(lambda a, b: jnp.where(opens, a, b), parent_line, line)
            of_spine = opens & (parent < layout.reserved)
            threshold = self.law.threshold(t - 1, streams.at(before, t - 1), rank * opens, of_spine)
            moved = self.species.advance(t, label, state, threshold)
            state = jax.tree.map(lambda a, b: jnp.where(t > 0, a, b), moved, state)
            if history is not None:
                here = segment.position(t, start, layout.tile)
                history = history._replace(state=write(history.state, state, here))
            return (
                state,
                jnp.where(outcome > 0, self.outcome(t, segment, state, label), outcome),
                history,
            )

        # Any positive outcome would do. A second use of the tags makes XLA gather them before the
        # loop; else it reads and writes them in one pass, for which it copies the whole array.
        outcome = jnp.where(layout.slots(start) < size, 1 + tag.astype(jnp.int64), 0)
        carry = (state, outcome, segment.with_parents(population.history, parent, start))
        if layout.lockstep:
            state, outcome, history = generation(segment.first, carry)
        else:
            state, outcome, history = lax.fori_loop(
                segment.first, segment.last + 1, generation, carry
            )
        first = layout.reserved + start
        children = Particles(state, line, tag)
        particles = write(population.particles, children, layout.first_slot(1 - half) + first)
        population = _Population(
            particles,
            population.links,
            population.end,
            usage.tallied(population.tally, outcome),
            history,
        )
        return population.placed(jnp.maximum(outcome, 0), first)

    def with_spines(
        self, population: _Population, spines: Spines, t: Array, half: Array, is_wanted: Flag | bool
    ) -> _Population:
        """Write the spines of time t into the first slots of a half, and link their siblings."""

        def body(_: object, population: _Population) -> _Population:
            spine, siblings = spines(t)
            if self.layout.lockstep:
                siblings = jnp.where((t <= self.final) & is_wanted, siblings, 0)
            particles = write(population.particles, spine, self.layout.first_slot(half))
            population = population._replace(particles=particles)
            return population.placed(whole_counts(siblings), jnp.int64(0))

        if is_wanted is True or self.layout.lockstep:
            return body(0, population)
        # A loop of one trip or none, since a `cond` would copy the arrays.
        return lax.fori_loop(0, jnp.asarray(is_wanted, int), body, population)

    def with_newcomers(
        self, population: _Population, newcomers: Newcomers, t: Array, half: Array
    ) -> _Population:
        """Write the newcomers of time t into the first slots of a half, and link their children."""
        layout = self.layout
        number = take(newcomers.number, t)

        def body(start: Array, population: _Population) -> _Population:
            new, outcome = newcomers.make(t, layout.slots(start))
            return population._replace(
                particles=write(population.particles, new, layout.first_slot(half) + start),
                tally=usage.tallied(population.tally, outcome),
            ).placed(jnp.maximum(outcome, 0), start)

        population = layout.tiles(layout.fitting(number), body, population)
        # Too many newcomers are reported as too many children.
        return population._replace(end=population.end + number * (number > layout.capacity))

    def open(
        self, now: _Progress, last: Array, record: Array | bool, row: Array | int
    ) -> tuple[Segment, _Progress]:
        """Begin a segment that ends at time `last`, and write it in that `row` of the table."""
        size = lanes_max(self.layout.fitting(now.born)) * record
        segment = Segment(now.first, last, now.offset, size, now.born)
        return segment, now._replace(segments=write(now.segments, jnp.stack(segment)[None], row))

    def advance(
        self,
        population: _Population,
        now: _Progress,
        spines: Spines | Newcomers | None,
        spined: Flag | bool,
        record: Array | bool,
    ) -> tuple[_Population, _Progress]:
        """Take all the particles through the next segment, and lay out their children."""
        layout = self.layout
        half = now.half
        last = take(self.stops, now.first)
        segment, now = self.open(now, last, record, last)
        size = layout.fitting(now.born)
        crowded = take(self.crowded, segment.last)
        reach = jnp.maximum(now.reach, size + 2)
        base = layout.first_link(1 - half)
        population = population._replace(
            links=layout.clear(population.links, 1 - half, reach * crowded), end=base
        )
        if isinstance(spines, Newcomers):
            population = self.with_newcomers(population, spines, segment.last, 1 - half)
        elif spines is not None:
            population = self.with_spines(population, spines, segment.last, 1 - half, spined)
        population = layout.tiles(
            size, lambda start, p: self.cross(p, segment, half, size, start), population
        )
        born = population.end - base
        offset = segment.offset + segment.size * (segment.last + 1 - segment.first)
        links = layout.fill(population.links, 1 - half, layout.fitting(born) * crowded)
        now = _Progress(segment.last + 1, 1 - half, offset, born, reach, now.segments)
        return population._replace(links=links), now

    def count_leaves(
        self, population: _Population, now: _Progress, segment: Segment, num_tags: int
    ) -> tuple[Array, History | None]:
        """Count the children of the last time by their tags, and add them to the history."""
        layout = self.layout
        size = self.layout.fitting(now.born)

        def body(start: Array, carry: tuple[Array, History | None]) -> tuple:
            parent = layout.lineage(population.links, now.half, start)[1]
            tags = take(population.particles.tag, layout.first_slot(now.half) + parent)
            leaves = carry[0].at[tags].add(layout.slots(start) < size, mode="drop")
            return leaves, segment.with_parents(carry[1], parent, start)

        return layout.tiles(size, body, (jnp.zeros(num_tags, jnp.int32), population.history))


def grow(
    species: Species,
    law: Law,
    *,
    capacity: int,
    num_tags: int,
    roots: Roots | None = None,
    spines: Spines | Newcomers | None = None,
    spined: Flag | bool = True,
    history: History | None = None,
    record: Array | bool = True,
) -> Grown:
    """Grow the descendants of `roots` and of the siblings of `spines` through all P times.

    `Newcomers` may stand in for the spines. With `spined` false the spines are left out, and with
    `record` false only the history's last tile is written, as scratch space. So one compilation
    serves all uses.
    If the usage reports an overflow or a fault, nothing else in the result is meaningful.
    """
    zero = jnp.int64(0)
    layout = Layout(capacity, 0)
    if isinstance(spines, Newcomers):
        like = jax.eval_shape(spines.make, zero, layout.slots(zero))[0]
        layout = Layout(capacity, layout.padded)
    elif spines is not None:
        like = jax.eval_shape(spines, zero)[0]
        layout = Layout(capacity, like.tag.shape[0])
    else:
        assert roots is not None
        tags = jnp.zeros(roots.number.shape, jnp.int32)
        like = Particles(jax.eval_shape(roots.place, roots.line, tags), roots.line, tags)
    stages = _Growth(species, law, layout)
    population = stages.empty(like, history)
    length = len(stages.stops)
    if roots is not None:
        population = stages.place_roots(population, roots)
    offset = zero if history is None else jnp.where(record, zero, len(history.parent) - layout.tile)
    segments = jnp.zeros((length + 1, len(Segment._fields)), int)
    start = population, _Progress(zero, zero, offset, population.end, zero, segments)

    def advance(carry: tuple[_Population, _Progress]) -> tuple[_Population, _Progress]:
        return stages.advance(*carry, spines, spined, record)

    if layout.lockstep:
        population, now = lax.fori_loop(0, length, lambda _, carry: advance(carry), start)
    else:
        population, now = lax.while_loop(lambda c: c[1].first <= stages.stops[-1], advance, start)
    segment, now = stages.open(now, now.first, record, length)
    leaves, written = stages.count_leaves(population, now, segment, num_tags)
    if history is not None and written is not None and history.workspace is not None:
        written = written._replace(workspace=Workspace(population.particles, population.links))
    kept = Record(written, now.segments, stages.stops, layout.tile, layout.reserved)
    used = usage.summarise(kept, population.tally, capacity)
    if isinstance(spines, Newcomers):
        leaves = leaves.at[: len(spines.leaves)].add(spines.leaves.astype(leaves.dtype))
        joined = spines.number.sum()
        used = used._replace(live=used.live + joined, slots=used.slots + joined)
    return Grown(leaves, used, kept)
