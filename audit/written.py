"""Models as a user would write them for pfk. `audit.laws` has each one's twin."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy import stats

import pfk


def confined_walk(y: Any, *, sd: Any, upper: Any) -> pfk.FeynmanKac:
    """The ready walk between two walls. It takes only its length from the data."""
    return pfk.models.confined_walk(len(y), sd=sd, upper=upper)


def hidden_markov(y: Any, *, initial: Any, transition: Any, means: Any, sd: Any) -> Any:
    """A finite chain whose states have different means."""
    column = jnp.asarray(y)[:, None]
    logs = stats.norm.logpdf(jnp.nan_to_num(column), means, sd)
    return pfk.models.hidden_markov(initial, transition, jnp.where(column == column, logs, jnp.nan))


def two_states(y: Any, *, first: Any, second: Any, stay: Any) -> Any:
    """A symmetric chain, whose two means can be exchanged with no change in the likelihood."""
    transition = [[stay, 1 - stay], [1 - stay, stay]]
    means = jnp.array([first, second])
    return hidden_markov(y, initial=[0.5, 0.5], transition=transition, means=means, sd=1.0)


def nonlinear_mean(y: Any, *, gain: Any, sigma: Any, scale: Any) -> pfk.FeynmanKac:
    """A state that moves to gain tanh(x), seen with normal noise."""
    return pfk.models.state_space(
        y,
        mean=lambda t, x: gain * jnp.tanh(x),
        sd=sigma,
        log_likelihood=lambda x, value: stats.norm.logpdf(value, x, scale),
        initial_mean=0,
        initial_sd=1,
    )


def mirrored_growth(y: Any, *, gain: Any, sigma: Any, scale: Any) -> pfk.FeynmanKac:
    """A model whose paths have many modes, since the sign of each state is hidden."""
    return pfk.models.state_space(
        y,
        mean=lambda t, x: x / 2 + gain * x / (1 + x**2) + 2 * jnp.cos(1.2 * t),
        sd=sigma,
        log_likelihood=lambda x, value: stats.norm.logpdf(value, x**2 / 5, scale),
        initial_mean=0,
        initial_sd=1,
    )


def laplace_kink(y: Any, *, effect: Any, sigma: Any, scale: Any, z: Any) -> pfk.FeynmanKac:
    """Laplace noise, whose kink moves with a regressor's effect."""

    def log_likelihood(t: Any, x: Any, value: Any) -> Any:
        return stats.laplace.logpdf(value, x + effect * jnp.asarray(z)[t], scale)

    return pfk.models.state_space(
        y,
        mean=lambda t, x: 0.7 * x,
        sd=sigma,
        log_likelihood=log_likelihood,
        initial_mean=0,
        initial_sd=1,
        pass_time=True,
    )


def boxed_scalar(y: Any, *, rho: Any, sigma: Any, scale: Any, walls: Any) -> pfk.FeynmanKac:
    """An AR(1) whose `within` binds."""
    is_seen = ~jnp.isnan(y)
    filled = jnp.nan_to_num(y)
    return pfk.FeynmanKac(
        length=len(y),
        initial=lambda key: jax.random.normal(key),
        transition=lambda key, t, x: rho * x + sigma * jax.random.normal(key),
        log_potential=lambda t, x: jnp.where(is_seen[t], stats.norm.logpdf(filled[t], x, scale), 0),
        within=(walls[0], walls[1]),
    )


def uniform_start(y: Any, *, width: Any, sigma: Any, scale: Any) -> pfk.FeynmanKac:
    """A random walk whose first state has edges that move with a parameter."""
    is_seen = ~jnp.isnan(y)
    filled = jnp.nan_to_num(y)
    return pfk.FeynmanKac(
        length=len(y),
        initial=lambda key: jax.random.uniform(key, minval=-width, maxval=width),
        transition=lambda key, t, x: x + sigma * jax.random.normal(key),
        log_potential=lambda t, x: jnp.where(is_seen[t], stats.norm.logpdf(filled[t], x, scale), 0),
    )


def naive_gaps(y: Any, *, a: Any, b: Any, c: Any) -> pfk.FeynmanKac:
    """A linear Gaussian model that lets a missing value into its arithmetic, and then masks it."""
    y = jnp.asarray(y)
    return pfk.FeynmanKac(
        length=len(y),
        initial=lambda key: jax.random.normal(key),
        transition=lambda key, t, x: a * x + b * jax.random.normal(key),
        log_potential=lambda t, x: jnp.where(jnp.isnan(y[t]), 0, stats.norm.logpdf(y[t], x, c)),
    )
