"""A plan's scalar Gaussian chain as plain tables, so that the rivals get the same guide."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Chain(NamedTuple):
    """x_t = gain x_{t-1} + shift + sd noise, with log(c_t G_t) = level + slope u
    - curvature u^2 / 2 - wall exp(-x), where u = x - centre. Each field is (P,)."""

    gain: np.ndarray
    shift: np.ndarray
    sd: np.ndarray
    centre: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    wall: np.ndarray
    log_peak: np.ndarray


def chain_of(plan, returns):
    """Of a volatility plan with these returns."""
    dynamics = plan.system.dynamics
    length = plan.length
    model = dynamics.model
    centre = plan.system.bound.level_sets.centre
    wall = np.nan_to_num(returns) ** 2 / 2
    with jax.enable_x64(True):
        model = jax.tree.map(jnp.asarray, model)
        times = jnp.arange(length)

        def move(noise, x):
            later = jax.vmap(lambda t: model.transition(noise, t, x))(times[1:])
            return np.append(model.initial(noise), later)

        def polynomial(u):
            values = np.asarray(jax.vmap(model.log_potential)(times, centre + u))
            return values + dynamics.log_scale + (wall * np.exp(-centre - u) if wall.any() else 0)

        shift = move(0.0, 0.0)
        (below, level, above) = map(polynomial, (-1, 0, 1))
        gain = move(0.0, 1.0) - shift
        sd = move(1.0, 0.0) - shift
    curvature = np.zeros(length)
    log_peak = dynamics.log_peak + dynamics.log_scale
    return Chain(gain, shift, sd, centre, level, (above - below) / 2, curvature, wall, log_peak)


def summits(chain):
    """Where each potential is highest. A flat one has its centre."""
    with np.errstate(all="ignore"):
        walled = np.log(chain.wall / -chain.slope)
        curved = chain.centre + chain.slope / chain.curvature
    return np.where(chain.wall > 0, walled, np.where(chain.curvature > 0, curved, chain.centre))
