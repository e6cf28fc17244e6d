"""Fit a Gaussian approximation to a model that has a box, `within`.

The box only multiplies each importance weight by 0 or 1, so the approximation is made without it.
Outside the box the user's potential may be NaN, which the functions here keep out of the proposal.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from pfk.analysis.tracing.user_functions import without_box
from pfk.models.within import Box
from pfk.sums.gaussian import covariance
from pfk.sums.gaussian.covariance import Noise
from pfk.sums.gaussian.latent import Factors, Latent

_FIRMNESS = 100  # a start is held this many times closer to its target than that is to a side


def unconfined(latent: Latent) -> Latent:
    """Give the same chain with the user's own potential, which the box no longer cuts."""
    assert latent.potential is not None
    return replace(latent, potential=without_box(latent.potential))


def defined_start(latent: Latent, box: Box, usual: Noise) -> Noise:
    """Give `usual` if its path has finite log potentials, and else the noise of a path in the box.

    That path keeps one move's deviation away from each side, where the box is wide enough.
    """
    path = latent.paths(*usual)[..., 0]
    times = jnp.arange(len(path))
    lower, upper = (jnp.asarray(ends)[times % len(ends)] for ends in box)
    step = jnp.linalg.norm(latent.rows.spread, axis=2).max(axis=0)
    step = jnp.where(step > 0, step, jnp.linalg.norm(latent.root, axis=1))
    margin = jnp.minimum(step, (upper - lower) / 2)
    has_side = jnp.isfinite(lower) | jnp.isfinite(upper)
    is_held = has_side & (margin > 0) & latent.rows.is_seen[:, None]
    pulls = Factors(
        constant=jnp.zeros(len(path)),
        target=jnp.where(is_held, jnp.clip(path, lower + margin, upper - margin), 0),
        slope=jnp.zeros_like(path),
        weight=jax.vmap(jnp.diag)(jnp.where(is_held, (_FIRMNESS / margin) ** 2, 0)),
        variance=jnp.ones(len(path)),
    )
    inside = covariance.smoothed(latent, pulls, covariance.gains_of(latent, pulls))[0]
    is_defined = jnp.isfinite(jax.vmap(latent.log_potential)(times, path)).all()
    return jax.tree.map(lambda a, b: jnp.where(is_defined, a, b), usual, inside)


def flat_if_undefined(factors: Factors, roots: Array) -> tuple[Factors, Array]:
    """Replace an approximation that is not finite by the prior. The draws then show the cause."""
    is_finite = jnp.stack([jnp.isfinite(part).all() for part in factors]).all()
    flat, roots = jax.tree.map(lambda a: jnp.where(is_finite, a, 0), (factors, roots))
    return flat._replace(variance=factors.variance), roots
