"""Random environments as functions of a label, so that any patch can be made again.

A site is (t, ups), with `ups` as in `pfk.models.polymer`. Its weight is exp(-beta * energy).
A patch is a box of sites whose corner along the last axis is a multiple of WORD.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.models.polymer import TIE
from pfk.randomness.normal import normal_from_bits
from pfk.randomness.streams import Label, child, uniform
from pfk.runtime import backend
from pfk.runtime.arrays import Table
from pfk.runtime.elementary import positive_log
from pfk.studies.own_disorder import OwnDisorder
from pfk.studies.settings import Settings

WORD = 64
_LEAST_ROOT = 1e-100  # keeps a log defined for a proposal that is rejected anyway
_STRIDES = {1: (), 2: (1 << 16,), 3: (1 << 20, 1 << 10)}


class Disorder(NamedTuple):
    """All of the settings that compiled code depends on."""

    name: str
    p: float | None
    shape: float | None
    theta: float | None
    own: OwnDisorder | None
    tie: float | None  # how close two ground energies must be to tie; None at a finite beta

    @classmethod
    def of(cls, settings: Settings) -> "Disorder":
        """The part of these settings that decides the energies and their ties."""
        tie = None if math.isfinite(settings.beta) else TIE * (settings.own is not None)
        return cls(settings.disorder, settings.p, settings.shape, settings.theta, settings.own, tie)

    @property
    def mode(self) -> str:
        """In which to compile it. The wide mode cannot be trusted with every function."""
        return "staged wide" if self.own is None else "staged default"


def environment_labels(seed: int, length: int, numbers: np.ndarray) -> Label:
    """Environments are independent across numbers and across lengths."""
    root = Label(np.full(1, seed, np.uint64), np.zeros(1, np.uint64))
    return child(root, numbers, length)


def _numbers(corner: Array, shape: tuple[int, ...], step: int) -> Array:
    """A number for every `step`-th site of a patch, unique within its time."""
    numbers = (corner[-1] + jnp.arange(0, shape[-1], step)) // step
    for axis, stride in reversed(list(enumerate(_STRIDES[len(shape)]))):
        numbers = jnp.add.outer((corner[axis] + jnp.arange(shape[axis])) * stride, numbers)
    return numbers


def bernoulli_words(p: float, label: Label, numbers: Array, t: Array) -> Table:
    """Words whose bits are 1 with probability p, from one fair word for each binary digit."""
    fixed = int(p * 2**64)
    if fixed in (0, 2**64):
        return jnp.full(jnp.broadcast_shapes(numbers.shape, t.shape), max(fixed - 1, 0), np.uint64)
    site = child(label, numbers, t)
    digits = np.array([int(d) for d in f"{fixed:064b}".rstrip("0")[-2::-1]], bool)

    def step(i: Array, word: Array) -> Array:
        fair = child(site, i, 0).count_bits
        return jnp.where(jnp.asarray(digits)[i], word | fair, word & fair)

    return lax.fori_loop(0, len(digits), step, site.count_bits) if len(digits) else site.count_bits


def _log_gamma(site: Label, shape: Any) -> Array:
    """log Gamma(shape): Marsaglia and Tsang's rejection for shape + 1, then one power of U."""
    d = shape + 2 / 3

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        i, value = carry
        bits = child(site, i, 0)
        z = normal_from_bits(bits.move_bits)
        root = 1 + z / jnp.sqrt(9 * d)
        log_v = 3 * positive_log(jnp.maximum(root, _LEAST_ROOT))
        level = z * z / 2 + d * (1 - root**3 + log_v)
        accepted = (root > 0) & (positive_log(uniform(bits.count_bits)) < level)
        return i + 1, jnp.where(jnp.isnan(value) & accepted, log_v, value)

    start = (jnp.int64(0), jnp.full(site.count_bits.shape, jnp.nan))
    log_v = lax.while_loop(lambda carry: jnp.isnan(carry[1]).any(), attempt, start)[1]
    return jnp.log(d) + log_v + positive_log(uniform(site.count_bits)) / shape


def site_energies(disorder: Disorder, label: Label, numbers: Array, t: Array) -> Table:
    """For any disorder but Bernoulli's."""
    site = child(label, numbers, t)
    shape = disorder.shape
    if disorder.name == "log-gamma" and shape is not None:
        if disorder.theta is None:
            return _log_gamma(site, shape)
        # The stationary polymer: its axes are the paths that only rise or only fall.
        inside = jnp.where(numbers == 0, shape - disorder.theta, shape)
        return jnp.where(
            t > 0, _log_gamma(site, jnp.where(numbers == t, disorder.theta, inside)), 0
        )
    bits = backend.staged(site.move_bits)
    if disorder.name == "gaussian":
        return normal_from_bits(bits)
    u = uniform(bits)
    if disorder.own is not None:
        return disorder.own(u)
    if disorder.name == "uniform":
        return -u
    return positive_log(u) if shape is None else -jnp.exp(-positive_log(u) / shape)


def patch_energies(
    disorder: Disorder, label: Label, times: Array, corner: Array, shape: tuple[int, ...]
) -> Callable[[Any], Table]:
    """A function from i to the patch at `times[i]`: booleans for Bernoulli disorder, or floats."""
    if disorder.p is None:
        return lambda i: site_energies(disorder, label, _numbers(corner, shape, 1), times[i])
    # All the words at once: XLA would otherwise hash each again for every one of its bits.
    column = times.reshape(-1, *(1,) * len(shape))
    words = bernoulli_words(disorder.p, label, _numbers(corner, shape, WORD), column)
    masks = np.uint64(1) << np.arange(min(WORD, shape[-1]), dtype=np.uint64)
    return lambda i: (words[i][..., None] & masks != 0).reshape(*shape[:-1], -1)[..., : shape[-1]]


@backend.host_jit(static_argnums=(0, 1, 2))
def whole_environments(disorder: Disorder, length: int, dimension: int, labels: Label) -> Array:
    """Energies (E, P, P, ...) by time and `ups`."""
    corner = jnp.zeros(dimension, int)
    times = jnp.arange(length)

    def whole(label: Label) -> Array:
        energy_at = patch_energies(disorder, label, times, corner, (length,) * dimension)
        return lax.map(energy_at, times).astype(float)

    return jax.vmap(whole)(labels)
