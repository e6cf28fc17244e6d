"""Many branching forests grown together in one padded array, for points and boxes alike.

Time is cut into *runs*, in which only the last generation can have more than one child. Through
a run each particle stays in its slot, so a tile of slots is taken from end to end while it is in
the cache. Then the children are laid out without gaps, in the order of their genealogy. Only the
tiles that hold particles are visited: capacity costs memory, not time.

In *lockstep*, which suits a GPU, the whole pool is one tile and each generation is a run. Every
loop then has a known length. The times that are only padding give each particle one child.

Each particle carries a tag that says whose leaves it adds to.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array, lax

from pfk.forests import usage
from pfk.forests.history import History, Record, Run
from pfk.forests.layout import MAX_CAPACITY, Layout, write
from pfk.forests.offspring import Law
from pfk.forests.pools import placement
from pfk.forests.scales import Schedule
from pfk.forests.usage import Usage
from pfk.randomness import streams
from pfk.randomness.streams import Label
from pfk.runtime import backend
from pfk.runtime.arrays import Table, take
from pfk.runtime.lanes import lanes_max


class Species(Protocol):
    """How particles branch and move. States have a leading axis of particles."""

    @property
    def schedule(self) -> Schedule:
        """Where runs end, and the most children at each time."""

    def mean(self, t: Array, state: ArrayTree) -> Table:
        """Mean offspring count; NaN if undefined, negative if it breaks its proved bound."""

    def advance(self, t: Array, label: Label, parent: ArrayTree, threshold: Array) -> ArrayTree:
        """The state at t of a child that exists where the parent's mean reaches `threshold`."""


class Particles(NamedTuple):
    """n particles."""

    state: ArrayTree  # (n, ...)
    line: Label  # (n,)
    tag: Array  # (n,) int32


class Roots(NamedTuple):
    """The founders of K forests. Forest k gets the tag k."""

    line: Label  # (K,) the roots are its offshoots
    number: Array  # (K,)
    place: Callable[[Label, Array], ArrayTree]  # (root labels, their tags) -> states


# At the last time of a run: the spine particles, and how many siblings each has.
Spines = Callable[[Array], tuple[Particles, Array]]


class Grown(NamedTuple):
    """What is left of the forests once they have reached the last time."""

    leaves: Array  # (num_tags,)
    usage: Usage
    record: Record


class _Population(NamedTuple):
    """The arrays that growth updates in place."""

    particles: Particles
    links: Array
    end: Array  # the first link that is not yet given out
    tally: Array  # (tile,)
    history: History | None

    def placed(self, counts: Array, first: Array) -> "_Population":
        """With links for the children of the parents from slot `first` of their half on."""
        links, end = placement.place_children(self.links, counts, first, self.end)
        return self._replace(links=links, end=end)


class _Progress(NamedTuple):
    """Where growth stands between two runs."""

    first: Array  # the first time of the next run
    half: Array  # the one that holds the parents
    offset: Array  # of the next run in the history
    born: Array  # children who are linked
    reach: Array  # no link has been written beyond this many in either half
    runs: Array  # (P + 1, 5)


def _whole(counts: Array) -> Array:
    """Counts as integers. One that is too large for any pool stays too large."""
    return jnp.minimum(counts, MAX_CAPACITY + 1).astype(jnp.int64)


def run_ends(stops: Table) -> Array:
    """The last time of each time's run, as growth takes a schedule's `stops` on this device.

    Lanes of a vmap keep in step. Any run may be cut short, and any layout filled in.
    """
    if backend.lockstep():
        return jnp.arange(len(stops))
    return -lanes_max(-jnp.asarray(stops))


class _Grower:
    """The stages of growth."""

    def __init__(self, species: Species, law: Law, layout: Layout) -> None:
        self.species = species
        self.law = law
        self.layout = layout
        self.stops = run_ends(species.schedule.stops)
        self.final = jnp.asarray(species.schedule.stops)[-1]  # any later times are padding
        self.most = jnp.asarray(species.schedule.most_children)
        self.crowded = lanes_max(self.most > 2)
        self.spacings = streams.spacing(np.arange(len(self.stops)))  # a hash less to compile

    def empty(self, like: Particles, history: History | None) -> _Population:
        """A population with room for particles like these."""
        size = self.layout.first_slot(2)
        particles = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), like)
        links = jnp.zeros(self.layout.first_link(2), int)
        tally = jnp.zeros(self.layout.tile, int)
        return _Population(particles, links, jnp.int64(0), tally, history)

    def plant(self, population: _Population, roots: Roots) -> _Population:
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

    def outcome(self, t: Array, run: Run, state: ArrayTree, label: Label) -> Array:
        """The outcome of each slot after time t, as `usage` defines it."""
        mean = self.species.mean(t, state)
        count = self.law.children(t, jnp.asarray(mean), label)
        sound = (mean >= 0) & (count <= take(self.most, t))
        outcome = jnp.where(count > 0, _whole(count), t - run.last)
        outcome = jnp.where(sound, outcome, usage.fault(t, jnp.isnan(mean)))
        return jnp.where(t > self.final, 1, outcome) if self.layout.lockstep else outcome

    def cross(
        self, population: _Population, run: Run, half: Array, size: Array, start: Array
    ) -> _Population:
        """Take a tile of `size` children through a run, into the other half, and link theirs."""
        layout = self.layout
        rank, parent = layout.lineage(population.links, half, start)
        state, parent_line, tag = take(population.particles, layout.first_slot(half) + parent)
        spacing = jax.tree.map(
            lambda a: lax.dynamic_slice(a, (run.first,), (1,), allow_negative_indices=False),
            self.spacings,
        )
        line = streams.offshoot(parent_line, rank, spacing)

        def generation(t: Array, carry: tuple[ArrayTree, Array, History | None]) -> tuple:
            state, outcome, history = carry
            opens = t == run.first
            label = streams.at(line, t)
            before = jax.tree.map(lambda a, b: jnp.where(opens, a, b), parent_line, line)
            of_spine = opens & (parent < layout.reserved)
            threshold = self.law.threshold(t - 1, streams.at(before, t - 1), rank * opens, of_spine)
            moved = self.species.advance(t, label, state, threshold)
            state = jax.tree.map(lambda a, b: jnp.where(t > 0, a, b), moved, state)
            if history is not None:
                here = run.position(t, start, layout.tile)
                history = history._replace(state=write(history.state, state, here))
            return (
                state,
                jnp.where(outcome > 0, self.outcome(t, run, state, label), outcome),
                history,
            )

        # Any positive outcome would do. A second use of the tags makes XLA gather them before the
        # loop; else it reads and writes them in one pass, for which it copies the whole array.
        outcome = jnp.where(layout.slots(start) < size, 1 + tag.astype(jnp.int64), 0)
        carry = (state, outcome, run.with_parents(population.history, parent, start))
        if layout.lockstep:
            state, outcome, history = generation(run.first, carry)
        else:
            state, outcome, history = lax.fori_loop(run.first, run.last + 1, generation, carry)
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

    def open(
        self, now: _Progress, last: Array, record: Array | bool, row: Array | int
    ) -> tuple[Run, _Progress]:
        """Enter the linked children's run in that row of the tables."""
        size = lanes_max(self.layout.fitting(now.born)) * record
        run = Run(now.first, last, now.offset, size, now.born)
        return run, now._replace(runs=write(now.runs, jnp.stack(run)[None], row))

    def advance(
        self,
        population: _Population,
        now: _Progress,
        spines: Spines | None,
        spined: Array | None,
        record: Array | bool,
    ) -> tuple[_Population, _Progress]:
        """One run, and the layout of its children."""
        layout = self.layout
        half = now.half
        last = take(self.stops, now.first)
        run, now = self.open(now, last, record, last)
        size = layout.fitting(now.born)
        crowded = take(self.crowded, run.last)
        reach = jnp.maximum(now.reach, size + 2)
        base = layout.first_link(1 - half)
        population = population._replace(
            links=layout.clear(population.links, 1 - half, reach * crowded), end=base
        )

        is_spined = True if spined is None else spined

        def with_spines(_: object, population: _Population) -> _Population:
            assert spines is not None
            spine, siblings = spines(run.last)
            if layout.lockstep:
                siblings = jnp.where((run.last <= self.final) & is_spined, siblings, 0)
            particles = write(population.particles, spine, layout.first_slot(1 - half))
            return population._replace(particles=particles).placed(_whole(siblings), jnp.int64(0))

        if (
            spined is not None and not layout.lockstep
        ):  # a loop, since a `cond` would copy the arrays
            population = lax.fori_loop(0, spined.astype(int), with_spines, population)
        elif spines is not None:
            population = with_spines(0, population)
        population = layout.tiles(
            size, lambda start, p: self.cross(p, run, half, size, start), population
        )
        born = population.end - base
        offset = run.offset + run.size * (run.last + 1 - run.first)
        links = layout.fill(population.links, 1 - half, layout.fitting(born) * crowded)
        now = _Progress(run.last + 1, 1 - half, offset, born, reach, now.runs)
        return population._replace(links=links), now

    def harvest(
        self, population: _Population, now: _Progress, run: Run, num_tags: int
    ) -> tuple[Array, History | None]:
        """Count the linked children, which are the leaves, by their tags. And the history."""
        layout = self.layout
        size = self.layout.fitting(now.born)

        def body(start: Array, carry: tuple[Array, History | None]) -> tuple:
            parent = layout.lineage(population.links, now.half, start)[1]
            tags = take(population.particles.tag, layout.first_slot(now.half) + parent)
            leaves = carry[0].at[tags].add(layout.slots(start) < size, mode="drop")
            return leaves, run.with_parents(carry[1], parent, start)

        return layout.tiles(size, body, (jnp.zeros(num_tags, jnp.int32), population.history))


def grow(
    species: Species,
    law: Law,
    *,
    capacity: int,
    num_tags: int,
    roots: Roots | None = None,
    spines: Spines | None = None,
    spined: Array | None = None,
    history: History | None = None,
    record: Array | bool = True,
) -> Grown:
    """Grow the descendants of `roots` and of the siblings of `spines` through all P times.

    With `spined` false the spines are left out, and with `record` false only the history's last
    tile is written, as scratch space. So one compilation serves all uses.
    If the usage reports an overflow or a fault, nothing else in the result is meaningful.
    """
    zero = jnp.int64(0)
    if spines is not None:
        like = jax.eval_shape(spines, zero)[0]
    else:
        assert roots is not None
        tags = jnp.zeros(roots.number.shape, jnp.int32)
        like = Particles(jax.eval_shape(roots.place, roots.line, tags), roots.line, tags)
    layout = Layout(capacity, 0 if spines is None else like.tag.shape[0])
    grower = _Grower(species, law, layout)
    population = grower.empty(like, history)
    length = len(grower.stops)
    if roots is not None:
        population = grower.plant(population, roots)
    offset = zero if history is None else jnp.where(record, zero, len(history.parent) - layout.tile)
    runs = jnp.zeros((length + 1, len(Run._fields)), int)
    start = population, _Progress(zero, zero, offset, population.end, zero, runs)

    def advance(carry: tuple[_Population, _Progress]) -> tuple[_Population, _Progress]:
        return grower.advance(*carry, spines, spined, record)

    if layout.lockstep:
        population, now = lax.fori_loop(0, length, lambda _, carry: advance(carry), start)
    else:
        population, now = lax.while_loop(lambda c: c[1].first <= grower.stops[-1], advance, start)
    run, now = grower.open(now, now.first, record, length)
    leaves, history = grower.harvest(population, now, run, num_tags)
    kept = Record(history, now.runs, grower.stops, layout.tile, layout.reserved)
    return Grown(leaves, usage.summarise(kept, population.tally, capacity), kept)
