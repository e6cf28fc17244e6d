"""The general sweep: any dimension and any beta, in packed numbers.

It keeps one row in every K as a checkpoint. A path is then drawn backwards, block by block. Within
a block it can only have come through a window about K wide, so only that window is computed again.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.models.polymer import lattice_moves
from pfk.randomness.streams import Label, child, uniform
from pfk.runtime import backend
from pfk.runtime.arrays import Table
from pfk.runtime.workers import stop_if_cancelled
from pfk.studies.disorder import WORD, Disorder, patch_energies
from pfk.studies.sweep import packed
from pfk.studies.sweep.packed import NOTHING, Site

_STAGES = 4
Shape = tuple[int, ...]


def _patch(size: int, dimension: int) -> Shape:
    """The shape of a patch that covers so many sites along each axis, in whole words."""
    return (size,) * (dimension - 1) + (size + -size % WORD * (size > WORD // 2),)


def _widened(row: Site, shape: Shape) -> Site:
    """A row with empty sites added, up to at least this shape."""
    room = [(0, max(new - old, 0)) for old, new in zip(row[0].shape, shape, strict=True)]
    return tuple(jnp.pad(part, room, constant_values=NOTHING) for part in row)


def _sweep(
    disorder: Disorder, beta: Array, label: Label, first: Site, corner: Array, times: Array
) -> tuple[Site, Site]:
    """The row after these times, and the row before each. A time of 0 is no step.

    Sites that need what lies before the patch come out wrong, and are never read.
    """
    shape = first[0].shape
    energy_at = patch_energies(disorder, label, times, corner, shape)
    moves = lattice_moves(len(shape))

    def step(carry: tuple[Site, Table], i: Array) -> tuple[tuple[Site, Table], Site]:
        # The border and the energies are carried so that XLA vectorises the row's update.
        bordered, energy = carry
        sources = [tuple(lax.slice(b, move, move + shape) for b in bordered) for move in moves]
        row = packed.extend(sources, energy, beta, disorder.tie)
        bordered = tuple(
            lax.dynamic_update_slice(b, jnp.where(times[i] > 0, new, old), (1,) * len(shape))
            for b, new, old in zip(bordered, row, sources[-1], strict=True)
        )
        return (bordered, energy_at(i + 1)), sources[-1]

    bordered = tuple(jnp.pad(p, [(1, 0)] * len(shape), constant_values=NOTHING) for p in first)
    (bordered, _), rows = lax.scan(step, (bordered, energy_at(0)), jnp.arange(len(times)))
    return tuple(b[(slice(1, None),) * len(shape)] for b in bordered), rows


def _advance(disorder: Disorder, beta: Array, labels: Label, rows: Site, times: Array) -> Site:
    """The rows of some environments after these times."""
    corner = jnp.zeros(rows[0].ndim - 1, int)
    return jax.vmap(lambda at, row: _sweep(disorder, beta, at, row, corner, times)[0])(labels, rows)


def _retreat(
    disorder: Disorder,
    beta: Array,
    labels: tuple[Label, Label],
    windows: tuple[Site, Array],
    ends: Array,
    times: Array,
) -> tuple[Array, Array]:
    """The `ups` (E, paths, K, D) before each time, and the first of those."""

    def one(label: Label, own: Label, first: Site, corner: Array, ups: Array) -> Array:
        def step(ups: Array, now: tuple[Array, Site, Table]) -> tuple[Array, Array]:
            t, row, u = now
            options = ups - lattice_moves(len(ups))
            inside = (options >= 0).all(1)
            index = tuple((options - corner).T)
            sources = list(zip(*(jnp.where(inside, p[index], NOTHING) for p in row), strict=True))
            ups = jnp.where(
                t > 0, options[packed.choose(sources, jnp.asarray(u), disorder.tie)], ups
            )
            return ups, ups

        before = _sweep(disorder, beta, label, first, corner, times)[1]
        uniforms = uniform(child(own, 0, times).count_bits)
        return lax.scan(step, ups, (times, before, uniforms), reverse=True)[1]

    path = jax.vmap(jax.vmap(one, (None, 0, 0, 0, 0)))(*labels, *windows, ends)
    return path, path[:, :, 0]


@backend.host_jit(static_argnums=(0, 1))
def _windows(window: Shape, reach: int, rows: Site, ups: Array) -> tuple[Site, Array]:
    """The part of its checkpoint from which each path can have come, and that part's corner."""

    def one(row: Site, ups: Array) -> tuple[Site, Array]:
        row = _widened(row, window)
        alignment = np.array((1,) * (len(window) - 1) + (WORD,))
        corner = (
            jnp.clip(ups - reach, 0, np.subtract(row[0].shape, window)) // alignment * alignment
        )
        return tuple(lax.dynamic_slice(part, corner, window) for part in row), corner

    return jax.vmap(jax.vmap(one, (None, 0)))(rows, ups)


class Patches:
    """Block b takes the row at time b K to the row at time (b + 1) K."""

    def __init__(self, disorder: Disorder, beta: float, length: int, dimension: int) -> None:
        self.disorder = disorder
        self.beta = np.float64(beta)
        self.length = length
        self.dimension = dimension
        self.shape = _patch(length, dimension)
        # Small enough that windows cost little, and large enough that checkpoints fit.
        wanted = max(WORD, length // 128) if dimension == 1 else max(8, length // 16)
        self.rows = min(wanted, length - 1)
        self.blocks = -(-(length - 1) // self.rows)
        self.batch = 2 ** max(0, (backend.pool_size() // length**dimension).bit_length() - 1)

    def _times(self, block: int) -> np.ndarray:
        """Those of a block, with 0 for any beyond the end."""
        times = block * self.rows + 1 + np.arange(self.rows)
        return times * (times < self.length)

    def _shape(self, block: int) -> Shape:
        """Early stages sweep only as far as paths reach."""
        stages = _STAGES if self.length ** (self.dimension + 1) > 1 << 21 else 1
        reach = self.rows * -(-(block * stages // self.blocks + 1) * self.blocks // stages) + 1
        return _patch(min(reach, self.length), self.dimension)

    def bytes(self) -> int:
        """Of the checkpoints."""
        sites = sum(int(np.prod(self._shape(block))) for block in range(self.blocks))
        return 8 * self.batch * sites * (1 if self.disorder.tie is None else 2)

    def forward(self, labels: Label, origin: Site) -> tuple[Site, list[Site]]:
        """From the origins (E,): the last rows (E, P, ...), and the checkpoints."""
        rows = tuple(o.reshape(-1, *(1,) * self.dimension) for o in origin)
        checkpoints = []
        advance = backend.compiled(_advance, self.disorder.mode, 0)
        for block in range(self.blocks):
            stop_if_cancelled(rows)
            room = np.subtract((len(rows[0]), *self._shape(block)), rows[0].shape)
            if room.any():
                edges = [(0, extra) for extra in room]
                rows = tuple(np.pad(part, edges, constant_values=NOTHING) for part in rows)
            rows = jax.device_put(rows)
            checkpoints.append(rows)
            rows = advance(self.disorder, self.beta, labels, rows, self._times(block))
        return tuple(np.asarray(part)[..., : self.length] for part in rows), checkpoints

    def backward(self, labels: Label, own: Label, checkpoints: list[Site], ends: Any) -> np.ndarray:
        """Paths (E, paths, P - 1, D) that lead to the ends (E, paths, D)."""
        wanted = (self.rows + 1,) * (self.dimension - 1) + (self.rows + -self.rows % WORD + WORD,)
        window = tuple(map(min, wanted, self.shape))
        pieces = []
        retreat = backend.compiled(_retreat, self.disorder.mode, 0)
        for block in reversed(range(self.blocks)):
            stop_if_cancelled(ends)
            windows = _windows(window, self.rows, checkpoints[block], ends)
            times = self._times(block)
            piece, ends = retreat(self.disorder, self.beta, (labels, own), windows, ends, times)
            pieces.append(piece)
        return np.concatenate(pieces[::-1], axis=2)[:, :, : self.length - 1]
