"""A model with Gaussian noise about a path, and the search for its posterior mode.

The mode only decides costs. Whatever is built on it is exact about any path.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.analysis.tracing.program import Program
from pfk.analysis.tracing.quadratic import Squares, signed_root
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Table
from pfk.base.runtime.chunks import in_chunks, times_in_a_chunk
from pfk.base.runtime.padding import table_size
from pfk.sums.gaussian.algebra import Chain, linear_factors, noisy_entries, tilt

_DAMPINGS = 0.25 ** np.arange(12)  # the shares of a Newton step that are tried in turn
_SETTLED = 1e-7  # a gain in log density that ends the search
_NEWTON_STEPS = 60


def mean_of_move(model: ModelPrograms, t: Array, x: Array) -> Array:
    """Compute the mean of x_t given x_{t-1} = x, with both states as flat vectors."""
    assert model.transition_noise is not None
    return model.transition(jnp.zeros(model.transition_noise), t, x.reshape(model.shape)).ravel()


@backend.host_jit()
def _linearise(model: ModelPrograms, times: Array, before: Array, path: Array) -> Chain:
    """Linearise the moves at some times, given the path's states then and one time before."""
    first, later = (jnp.zeros(s or ()) for s in (model.initial_noise, model.transition_noise))

    def spread(jacobian: Array) -> Array:
        matrix = jacobian.reshape(path.shape[1], -1)
        return jnp.pad(matrix, ((0, 0), (0, max(first.size, later.size) - matrix.shape[1])))

    def at(t: Array, before: Array, x: Array) -> Chain:
        matrix = jax.jacfwd(mean_of_move, 2)(model, t, before)
        mean = mean_of_move(model, t, before)
        moves = spread(jax.jacfwd(model.transition)(later, t, before.reshape(model.shape)))
        return Chain(
            jnp.where(t > 0, matrix, 0),
            jnp.where(t > 0, mean, model.initial(first).ravel()) - x,
            jnp.where(t > 0, moves, spread(jax.jacfwd(model.initial)(first))),
        )

    return jax.vmap(at)(times, before, path)


def linearise(model: ModelPrograms, path: np.ndarray) -> Chain:
    """The chain to first order, in the deviations u from a path (P, d)."""
    inputs = np.arange(len(path)), np.roll(path, 1, axis=0), path
    return in_chunks(partial(_linearise, model.padded()), inputs, times_in_a_chunk(path.shape[1]))


@backend.host_jit(static_argnums=1)
def _expand(
    potential: Program, shape: tuple[int, ...], times: Array, path: Array
) -> tuple[Array, ...]:
    """The log potentials along a path, with their gradients and minus their Hessians."""

    def at(t: Array, x: Array) -> tuple[Array, ...]:
        def value(x: Array) -> Array:
            return potential(t, x.reshape(shape))

        # Forward mode, since reverse mode spreads NaN out of a branch that `where` did not take.
        return value(x), jax.jacfwd(value)(x), -jax.jacfwd(jax.jacfwd(value))(x)

    return jax.vmap(at)(times, path)


def _newton_factors(model: ModelPrograms, path: np.ndarray) -> Squares:
    """Expand the log potentials to second order, with no convex part, and flat where undefined."""
    expand = partial(_expand, model.log_potential.padded(), model.shape)
    inputs = np.arange(len(path)), path
    value, slope, curvature = in_chunks(expand, inputs, times_in_a_chunk(path.shape[1]))
    usable = np.isfinite(slope).all(axis=1) & np.isfinite(curvature).all(axis=(1, 2))
    curvature = np.where(usable[:, None, None], curvature, 0)
    root, _ = signed_root(curvature, np.abs(np.diagonal(curvature, axis1=1, axis2=2)))
    return linear_factors(np.where(usable[:, None], slope, 0))._replace(constant=value, rows=root)


def _noise_energy(drift: Table, spread: Table) -> float:
    """Half the sum of squares of the least noise that makes up for these drifts."""
    units = np.linalg.norm(spread, axis=2, keepdims=True)
    units[units == 0] = np.inf
    noise = np.linalg.pinv(spread / units) @ (drift[..., None] / units)
    return float((noise**2).sum() / 2)


def _log_density(chain: Chain, factors: Squares) -> float:
    """Compute the log density, up to a constant, of the path about which these were expanded."""
    if not all(np.isfinite(part).all() for part in chain):
        return -math.inf
    first = _noise_energy(chain.drift[:1], chain.spread[:1])
    later = _noise_energy(chain.drift[1:], chain.spread[1:, :, noisy_entries(chain)])
    return float(factors.constant.sum()) - first - later


@backend.host_jit("once", static_argnums=1)
def _without_noise(model: ModelPrograms, length: int) -> Array:
    """The path (length, d) that the model takes when all of its noise is 0."""
    first = model.initial(jnp.zeros(model.initial_noise or ())).ravel()
    times = 1 + jnp.arange(length)
    return jax.lax.scan(lambda x, t: (mean_of_move(model, t, x), x), first, times)[1]


def find_mode(model: ModelPrograms) -> tuple[np.ndarray, Chain, Squares] | None:
    """Search for the posterior mode by damped Newton steps, from the path with no noise.

    Returns the last path, with the moves and the potentials expanded about it; or None if the
    moves are not finite at the start.
    """

    def about(path: np.ndarray) -> tuple[np.ndarray, Chain, Squares]:
        return path, linearise(model, path), _newton_factors(model, path)

    now = about(
        np.asarray(_without_noise(model.padded(), table_size(model.length)))[: model.length]
    )
    if not all(np.isfinite(part).all() for part in now[1]):
        return None
    best = _log_density(*now[1:])
    for _ in range(_NEWTON_STEPS):
        step = tilt(*now[1:]).mean
        for damping in _DAMPINGS:
            trial = about(now[0] + damping * step)
            value = _log_density(*trial[1:])
            if value > best:
                break
        else:
            break
        now = trial
        gain = value - best
        best = value
        if gain < _SETTLED:
            break
    return now
