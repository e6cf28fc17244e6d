"""log Z on any finite states, in JAX alone. Its gradient in the log potentials is the marginals."""

import jax.numpy as jnp
from jax import Array, lax

from pfk.base.runtime.arrays import Table

LARGEST_LOG = 2.0**36  # from here on, a log weight is rounded by more than 1e-5
_LARGEST_EXPONENT = 700.0


def log_total(terms: Array, weights: Array | float = 1.0) -> Array:
    """log(sum(weights * exp(terms))) over the last axis. A sum of 0 passes on no derivative."""
    top = lax.stop_gradient(jnp.where(weights > 0, terms, -jnp.inf).max(axis=-1))
    is_dead = top == -jnp.inf
    excess = jnp.minimum(terms - jnp.where(is_dead, 0, top)[..., None], _LARGEST_EXPONENT)
    return top + jnp.log(jnp.where(is_dead, 1, (weights * jnp.exp(excess)).sum(axis=-1)))


def log_z(log_potentials: Array, initial: Array, successors: Array, probabilities: Array) -> Array:
    """Compute log Z of a chain on finite states, given the arrays of a `FiniteModel`."""

    def step(future: Array, t: Array) -> tuple[Array, None]:
        moves = probabilities[t] if probabilities.ndim == 3 else probabilities
        return log_potentials[t - 1] + log_total(future[successors], moves), None

    times = jnp.arange(1, len(log_potentials))
    return log_total(lax.scan(step, log_potentials[-1], times, reverse=True)[0], initial)


def keeps_digits(log_z: Table, log_potentials: Table) -> Array:
    """Whether no partial sum along a likely path is too large to be weighed exactly."""
    gains = log_potentials.reshape(len(log_potentials), -1).max(axis=1, initial=0).sum()
    return jnp.abs(log_z) + gains < LARGEST_LOG
