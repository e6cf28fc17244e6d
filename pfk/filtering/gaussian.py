"""Filters that hold a Gaussian law: Kalman's, and its approximate form for any other potential."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from pfk.filtering.result import Steps
from pfk.gaussian import covariance, kalman
from pfk.gaussian.factorisations import inverted
from pfk.gaussian.latent import Factors, Latent, product
from pfk.gaussian.newton import climbed
from pfk.tracing.program import Program

_NODES = np.linspace(-8, 8, 401)  # in deviations, for an integral over one signal
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


def _laplace(latent: Latent, t: Array, signals: Array, spread: Array) -> Factors:
    """The potential about its mode under the predicted law of the signals, with no convex part."""

    def expansion(own: Latent, at: Array) -> Factors:
        factor = own.expansion(t, at)
        root = covariance.concave_root(factor.weight)
        return factor._replace(weight=product(root, root.T))

    def aim(own: Latent, centre: Array, spread: Array, pull: Array) -> Array:
        factor = expansion(own, centre + spread @ pull)
        total = jnp.eye(len(pull)) + factor.weight @ spread
        return inverted(total)[0] @ (factor.slope + factor.weight @ spread @ pull)

    known, centre, fixed = lax.stop_gradient((latent, signals, spread))
    pull = climbed(
        lambda a: known.log_potential(t, centre + fixed @ a) - a @ fixed @ a / 2,
        lambda a: aim(known, centre, fixed, a),
        jnp.zeros_like(centre),
    )[0]
    stepped = aim(latent, signals, spread, pull)  # for the mode's derivative
    return expansion(latent, signals + spread @ (pull + stepped - lax.stop_gradient(stepped)))


def _matched(latent: Latent, t: Array, spread: Array, factor: Factors) -> Factors:
    """For one signal: the factor that gives the same mass, mean and variance as the potential."""
    [[variance]] = spread
    [[weight]] = factor.weight
    usual = variance / (1 + weight * variance)
    u = jnp.sqrt(jnp.where(usual > 0, usual, 1)) * _NODES
    own = jax.vmap(lambda away: latent.log_potential(t, factor.target + away))(u)
    logs = own - (factor.constant + factor.slope * u - weight * u**2 / 2) + np.log(_WEIGHTS)
    chances = jax.nn.softmax(logs)
    mean = chances @ u
    extra = 1 / (chances @ (u - mean) ** 2) - 1 / jnp.where(usual > 0, usual, 1)
    # Times the Gaussian of Laplace's method, this further factor has the mass 1.
    tilt = mean * (extra + 1 / jnp.where(usual > 0, usual, 1))
    log_mass = (tilt * mean - jnp.log1p(extra * usual)) / 2
    constant = factor.constant + jax.nn.logsumexp(logs) - log_mass
    matched = factor._replace(
        constant=constant, slope=factor.slope + tilt, weight=factor.weight + extra
    )
    is_worth = (usual > 0) & ((weight != 0) | (factor.slope[0] != 0))
    return jax.tree.map(lambda a, b: jnp.where(is_worth, a, b), matched, factor)


def _normal_ranks(factor: Factors, signal: Array, variance: Array) -> Array:
    """Those of a normal observation of one signal."""
    [[weight]] = factor.weight
    miss = factor.slope[0] + weight * (factor.target[0] - signal)
    return jnp.full(
        2, special.ndtr(miss / jnp.sqrt(weight * (factor.variance + weight * variance)))
    )


def gaussian_steps(
    latent: Latent, factors: Factors | None, ranks: Program | None, length: int
) -> Steps:
    """Exact if the factors are given. `ranks` is of (t, one signal)."""

    def step(carry: tuple[Array, Array], now: tuple) -> tuple:
        mean, before = carry
        t, row, factor = now
        signals = product(row.loadings, mean)[:, 0]
        spread = product(product(row.loadings, before), row.loadings.T)
        chances = None
        if factor is None:
            factor = _laplace(latent, t, signals, spread)
            factor = _matched(latent, t, spread, factor) if len(signals) == 1 else factor
            if ranks is not None:
                nodes = lax.stop_gradient(signals + jnp.sqrt(spread[0]) * _NODES)
                chances = _WEIGHTS @ jax.vmap(ranks, (None, 0))(t, nodes)
        elif ranks is not None:
            chances = lax.stop_gradient(_normal_ranks(factor, signals[0], spread[0, 0]))
        after, gains = covariance.updated(before, row.loadings, factor)
        pull = factor.slope[:, None] + product(factor.weight, (factor.target - signals)[:, None])
        centre = mean + product(gains.cross, product(gains.inverse, pull))
        sds = (jnp.sqrt(jnp.maximum(jnp.diag(own), 0)) for own in (after, before))
        mass = covariance.log_mass(factor, gains, signals)
        found = Steps(centre[:, 0], next(sds), mean[:, 0], next(sds), mass, chances)
        moved = latent.moved(row, centre) + row.drift[:, None]
        return (moved, covariance.predicted(latent, row, after)), found

    start = latent.mean[:, None], product(latent.root, latent.root.T)
    tables = jax.tree.map(lambda a: a[:length], (latent.rows, factors))
    return lax.scan(step, start, (jnp.arange(length), *tables))[1]


def kalman_steps(latent: Latent, ranks: Program | None, length: int) -> tuple[Steps, Array]:
    """The exact filter, and its error as the square roots show it."""
    factors = kalman.factors_of(latent)
    steps = gaussian_steps(latent, factors, ranks, length)
    value, error = kalman.log_z(*lax.stop_gradient((latent, factors)))
    return steps, error + jnp.abs(value - lax.stop_gradient(steps.log_predictive.sum()))
