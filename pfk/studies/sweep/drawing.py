"""Draw the paths of some environments by the fastest sweep that holds their numbers."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.errors import InputError, LimitError
from pfk.models.polymer import lattice_moves, pinned_end, positions
from pfk.randomness.streams import Label, Stream, branch, uniform
from pfk.runtime import backend
from pfk.runtime.chunks import in_chunks
from pfk.studies.disorder import Disorder, patch_energies
from pfk.studies.settings import Settings
from pfk.studies.sweep import packed
from pfk.studies.sweep.patches import Patches
from pfk.studies.sweep.strips import Strips

_ORIGINS = 256  # in one compiled call
_LARGEST_LOG = 1e10  # a packed number of this size is good to 2e-6


class Swept(NamedTuple):
    """For E environments."""

    paths: np.ndarray  # (E, paths, P, D)
    free_energy: np.ndarray  # (E,)
    end_square: np.ndarray  # (E,) its exact mean


def sweeps(settings: Settings, length: int, memory: float) -> list[Strips | Patches]:
    """Those that apply, the fastest first. They give the same draws, up to rounding."""
    disorder = Disorder.of(settings)
    dimension = settings.dimension
    found: list[Strips | Patches] = [Patches(disorder, settings.beta, length, dimension)]
    if dimension == 1 and disorder.tie is None:
        fast = Strips(disorder, settings.beta, length)
        if fast.bytes() <= memory:
            found.insert(0, fast)
    return found


@backend.host_jit(static_argnums=0)
def _origins(disorder: Disorder, beta: Array, labels: Label) -> packed.Site:
    """The site at time 0 of each environment."""

    def one(label: Label) -> packed.Site:
        energy = patch_energies(disorder, label, jnp.arange(1), jnp.zeros(1, int), (1,))(0)[0]
        empty = (jnp.float64(0),) * (1 if disorder.tie is None else 2)
        return packed.extend([empty], energy, beta, disorder.tie)

    return jax.vmap(one)(labels)


def _ends(settings: Settings, last: packed.Site, own: Label) -> tuple[np.ndarray, ...]:
    """The `ups` (E, paths, D) of the ends, the free energy, and the exact mean of |end|^2."""
    length = last[0].shape[1]
    dimension = settings.dimension
    ups = np.indices((length,) * dimension, np.int32).reshape(dimension, -1).T
    if settings.end == "pinned":
        ups = np.array([pinned_end(length, dimension)])
        last = tuple(part[:, *ups[0]] for part in last)
    tie = Disorder.of(settings).tie
    law, total = packed.chances(tuple(part.reshape(-1, len(ups)) for part in last), tie)
    levels = zip(law.cumsum(axis=1), uniform(own.count_bits), strict=True)
    index = np.array([np.searchsorted(row, u * row[-1]) for row, u in levels])
    if tie is None:
        total -= (length - 1) * math.log(len(lattice_moves(dimension)))
    squares = (positions(ups, np.array(length - 1)).astype(float) ** 2).sum(axis=1)
    return ups[index].astype(np.int64), total, (law * squares).sum(axis=1)


def _draw(settings: Settings, ways: list[Strips | Patches], labels: Label) -> list[Swept]:
    """Batch by batch. One that the first sweep cannot hold goes to the next."""
    sweep = ways[0]
    count = len(labels.count_bits)
    origins = in_chunks(partial(_origins, sweep.disorder, sweep.beta), (labels,), _ORIGINS)
    parts = []
    for first in range(0, count, sweep.batch):
        chosen = slice(first, min(first + sweep.batch, count))
        some = labels.take(chosen)
        last, checkpoints = sweep.forward(some, tuple(part[chosen] for part in origins))
        if not all(np.isfinite(part).all() for part in last):
            if len(ways) == 1:
                raise InputError("The disorder gave a NaN or infinite energy. Keep it finite.")
            del checkpoints
            parts += _draw(settings, ways[1:], some)
            continue
        own = branch(some.take(np.s_[:, None]), Stream.PROPOSAL, np.arange(settings.paths))
        ends, free_energy, end_square = _ends(settings, last, own)
        ups = sweep.backward(some, own, checkpoints, ends)  # type: ignore[arg-type]
        del checkpoints
        ups = np.concatenate([ups, ends[:, :, None]], axis=2)
        parts.append(Swept(positions(ups, np.arange(sweep.length)), free_energy, end_square))
    return parts


def draw(settings: Settings, length: int, labels: Label, memory: float = math.inf) -> Swept:
    """The paths and the free energy of the environments with these labels."""
    parts = _draw(settings, sweeps(settings, length, memory), labels)
    found = Swept(*map(np.concatenate, zip(*parts, strict=True)))
    heavy = settings.disorder in ("pareto", "function") and math.isfinite(settings.beta)
    if heavy and np.abs(found.free_energy).max() > _LARGEST_LOG:
        raise LimitError(
            f"log Z reaches {np.abs(found.free_energy).max():.1g}, too much for float64 to weigh "
            "paths by. Use a smaller beta or a lighter tail, or beta = inf."
        )
    return found
