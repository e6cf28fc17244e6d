"""Ensemble Rejection Sampling (Deligiannidis, Doucet and Rubenthaler 2020), in JAX.

It runs on pfk's guided chain, with Laplace marginals as proposals. The method needs bounded
weights, which Gaussian proposals cannot give, so each marginal is mixed with a uniform and the
state is confined to REACH of its deviations. That loses about 1e-8 of the mass at each time.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm

from benchmarks.chains import summits

REACH = 6.0
UNIFORM_SHARE = 0.2
CELLS = 128


def laplace(chain):
    """The mean and deviation at each time. The guided chain's mean is the posterior mode."""
    mean = np.zeros(len(chain.gain))
    for t in range(len(mean)):
        mean[t] = chain.gain[t] * mean[t - 1] + chain.shift[t]
    whitening = (np.eye(len(mean)) - np.diag(chain.gain[1:], -1)) / chain.sd[:, None]
    precision = whitening.T @ whitening + np.diag(chain.curvature + chain.wall * np.exp(-mean))
    return mean, np.sqrt(np.diag(np.linalg.inv(precision))), summits(chain)


def _potential(row, x):
    u = x - row.centre
    return jnp.exp(row.level + u * (row.slope - row.curvature * u / 2) - row.wall * jnp.exp(-x))


def _proposal(z, sd):
    return ((1 - UNIFORM_SHARE) * norm.pdf(z) + UNIFORM_SHARE / (2 * REACH)) / sd


def _kernel(row, gap):
    return jnp.exp(-0.5 * (gap * (1 / row.sd)) ** 2) * (1 / (row.sd * np.sqrt(2 * np.pi)))


@functools.partial(jax.jit, static_argnums=3)
def trial(key, chain, marginals, size):
    """A path, and the log of the probability with which to accept it."""
    mean, sd, _ = marginals
    length = len(mean)
    keys = jax.random.split(key, 4)
    shape = (length, size)
    wide = jax.random.uniform(keys[0], shape, minval=-REACH, maxval=REACH)
    narrow = jax.random.normal(keys[1], shape)
    z = jnp.where(jax.random.bernoulli(keys[2], UNIFORM_SHARE, shape), wide, narrow)
    x = mean[:, None] + sd[:, None] * z
    own = jax.vmap(_potential)(chain, x) / _proposal(z, sd[:, None]) * (jnp.abs(z) < REACH)
    aims = chain.gain[:, None] * jnp.roll(x, 1, axis=0) + chain.shift[:, None]

    def carried(row, aim, here, shares):
        return lax.map(lambda to: _kernel(row, to - aim) @ shares, here, batch_size=32)

    def forward(shares, now):
        row, aim, here, weight = now
        mass = carried(row, aim, here, shares) * weight
        return mass / mass.sum(), (mass / mass.sum(), jnp.log(mass.sum()))

    start = jnp.full(size, 1 / size)
    _, (filtered, log_masses) = lax.scan(forward, start, (chain, aims, x, own))

    def backward(ahead, now):
        key, shares, row, aim, here = now
        index = jax.random.choice(key, size, p=shares * ahead / (shares @ ahead))
        return _kernel(row, here[index] - aim), index

    rows = (jax.random.split(keys[3], length), filtered, chain, aims, x)
    chosen = lax.scan(backward, jnp.ones(size), rows, reverse=True)[1]

    def bounded(shares, now):
        row, aim, here, weight, (centre, spread, top), before, index = now
        z = jnp.linspace(-REACH, REACH, CELLS + 1)
        lo = centre + spread * z[:-1]
        hi = centre + spread * z[1:]
        least = jnp.minimum(_proposal(z[:-1], spread), _proposal(z[1:], spread))
        ceilings = _potential(row, jnp.clip(top, lo, hi)) / least
        gaps = jnp.clip(aim[:, None], lo, hi) - aim[:, None]
        into = (_kernel(row, gaps) * ceilings).max(axis=1)
        is_before = jnp.arange(size) == before
        held = shares @ is_before
        others = jnp.where(is_before, 0, shares)
        mass = (carried(row, aim, here, others) + held * _kernel(row, 0.0)) * weight
        mass = mass.at[index].set(others @ into + held * _kernel(row, 0.0) * ceilings.max())
        return mass / mass.sum(), jnp.log(mass.sum())

    rows = (chain, aims, x, own, marginals, jnp.append(-1, chosen[:-1]), chosen)
    log_bounds = lax.scan(bounded, start, rows)[1]
    return x[jnp.arange(length), chosen], log_masses.sum() - log_bounds.sum()
