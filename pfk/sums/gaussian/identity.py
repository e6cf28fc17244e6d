"""A check that a weighted Gaussian chain, times its constant, has the user's path density.

Paths are compared through their noise, which has a density even where the state has none. The
twisted noise z gives the user's noise e, which must lead the user's own moves along the path.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.base.runtime import backend
from pfk.base.runtime.chunks import in_chunks, times_in_a_chunk
from pfk.sums.gaussian.algebra import Twist, times
from pfk.sums.gaussian.mode import mean_of_move

_ROUNDING = 1e-12  # of a sum, as a share of its terms
_MISS = 1e-6  # by which a move may miss a path, as a share of the spread of the paths
# In deviations of the twisted noise: three paths like draws, and two far out.
REACHES = np.array([1.0, 1.0, 1.0, 4.0, 30.0])
_TOLERANCE = 2e-3  # in the log density at one time


class Probes(NamedTuple):
    """The test paths of the weighted chain, one for each scale of noise in `REACHES`."""

    noise: np.ndarray  # (P, n, k) z
    paths: np.ndarray  # (P, n, d)
    log_potentials: np.ndarray  # (P, n) the twisted ones


def probe_noise(length: int, size: int) -> np.ndarray:
    """Make the fixed normal noise (P, n, size) of the test paths, scaled by `REACHES`."""
    return np.random.default_rng(0).normal(size=(length, len(REACHES), size)) * REACHES[:, None]


@backend.host_jit("once")
def _replay(
    model: ModelPrograms,
    t: Array,
    centre: Array,
    twist: Twist,
    z: Array,
    before: Array,
    paths: Array,
) -> tuple[Array, ...]:
    """Run the user's model along the test paths, at some times.

    Returns the log potential, half the squared norm of the user's noise, by how much the user's
    move misses the path, and the size of the numbers in that move.
    """
    first, later = (jnp.zeros(s or ()) for s in (model.initial_noise, model.transition_noise))

    def at(
        t: Array, centre: Array, twist: Twist, z: Array, before: Array, x: Array
    ) -> tuple[Array, ...]:
        mean = jnp.where(t > 0, mean_of_move(model, t, before), model.initial(first).ravel())
        e = times(twist.gain, mean - centre) + twist.shift + times(twist.spread, z)
        moved = model.transition(
            e[: later.size].reshape(later.shape), t, before.reshape(model.shape)
        )
        moved = jnp.where(t > 0, moved, model.initial(e[: first.size].reshape(first.shape))).ravel()
        size = jnp.abs(moved - mean) + jnp.abs(mean) + jnp.abs(centre)
        return model.log_potential(t, x.reshape(model.shape)), (e**2).sum() / 2, moved - x, size

    return jax.vmap(jax.vmap(at, (None, None, None, 0, 0, 0)))(t, centre, twist, z, before, paths)


def identity_error(
    model: ModelPrograms,
    centre: np.ndarray,
    twist: Twist,
    probes: Probes,
    log_mass: float,
    factors: np.ndarray | None = None,
) -> float:
    """Measure how far the two log densities differ on typical paths; inf if the check fails.

    `factors` (P, n) take the place of the model's log potentials, if the twist was by those.
    """
    before = np.roll(probes.paths, 1, axis=0)
    inputs = np.arange(model.length), centre, twist, probes.noise, before, probes.paths
    replay = partial(_replay, model.padded())
    own, energy, miss, size = in_chunks(replay, inputs, times_in_a_chunk(centre.shape[1]))
    own = own if factors is None else factors
    with np.errstate(all="ignore"):
        log_det = np.linalg.slogdet(twist.spread)[1][:, None]
        twisted = probes.log_potentials - (probes.noise**2).sum(axis=2) / 2
        error = np.abs((own - energy + log_det - twisted).sum(axis=0) - log_mass)
        rounding = _ROUNDING * (np.abs(own) + energy + np.abs(twisted)).sum(axis=0)
        agree = error <= _TOLERANCE * np.sqrt(model.length) * REACHES**2 + rounding * (REACHES > 1)
        spread = np.ptp(probes.paths[:, REACHES == 1], axis=1, keepdims=True)
        room = _MISS * spread + _ROUNDING * size.max(axis=1, keepdims=True)
        agree &= (np.abs(miss) <= room).all(axis=(0, 2))
        # Where a potential is 0 or overflows, both densities must say so.
        finite = [np.isfinite(a).all(axis=0) for a in (own, probes.log_potentials)]
        agree |= ~finite[0] & ~finite[1]
    return float(np.nan_to_num(error[REACHES == 1]).max()) if agree.all() else np.inf
