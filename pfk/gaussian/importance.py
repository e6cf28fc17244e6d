"""log Z under affine Gaussian moves, by importance sampling from the Laplace approximation.

One key gives the same noise for every model, so the estimate is smooth in the parameters.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.gaussian.algebra import Chain, tilt
from pfk.gaussian.mode import find_mode
from pfk.runtime import backend
from pfk.runtime.padding import padded, table_size
from pfk.tracing.quadratic import Squares
from pfk.tracing.reading import Traced


@backend.host_jit(static_argnums=4)
def _log_weights(
    model: Traced, key: Array, tables: tuple[Array, Chain, Squares], length: Array, pairs: int
) -> Array:
    """(2 pairs,): each path's own log potentials less the Laplace approximation's."""

    def step(carry: tuple[Array, ...], row: tuple[Array, Chain, Squares]) -> tuple[tuple, None]:
        t, u, total = carry
        centre, move, factor = row
        noise = jax.random.normal(jax.random.fold_in(key, t), (pairs, move.spread.shape[1]))
        u = u @ move.matrix.T + move.drift + jnp.concatenate([noise, -noise]) @ move.spread.T
        own = jax.vmap(model.log_potential, (None, 0))(t, (centre + u).reshape(-1, *model.shape))
        approximate = factor.constant + u @ factor.slope - ((u @ factor.rows.T) ** 2).sum(1) / 2
        return (t + 1, u, total + own - approximate), None

    start = jnp.int64(0), jnp.zeros((2 * pairs, tables[0].shape[1])), jnp.zeros(2 * pairs)
    return backend.scan_some(step, start, tables, length)[0][2]


def importance_estimate(key: Array, model: Traced, count: int) -> tuple[float, float] | None:
    """log Z and its standard error, from antithetic pairs. None if there is no mode to be found."""
    with np.errstate(all="ignore"):
        mode = find_mode(model)
        if mode is None or not np.isfinite(mode[2].constant).all():
            return None
        centre, prior, factors = mode
        laplace = tilt(prior, factors)
        # Pivoting makes the twist's root jump between parameters. The Cholesky root does not.
        root = np.asarray(np.linalg.qr(laplace.twist.spread.mT, mode="r")).mT
        root = root * np.sign(np.diagonal(root, axis1=1, axis2=2))[:, None]
        tables = centre, laplace.chain._replace(spread=prior.spread @ root), factors
        tables = jax.tree.map(lambda a: padded(a, table_size(model.length)), tables)
        logs = np.asarray(_log_weights(model.padded(), key, tables, model.length, count // 2))
        weights = np.exp(logs - logs.max()).reshape(2, -1).mean(axis=0)
        error = weights.std(ddof=1) / weights.mean() / math.sqrt(len(weights))
        return float(laplace.log_mass + logs.max() + np.log(weights.mean())), float(error)
