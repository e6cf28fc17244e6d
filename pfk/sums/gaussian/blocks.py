"""The square-root filter of a structural model, a block of times at once.

The moves do not vary. So a block's observations and the state that follows it are known linear
functions of the state before it and of the noise. One QR factorisation of those gives the block's
likelihood and the next root. That is a few large operations in place of hundreds of small ones.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.sums.gaussian.factorisations import in_turn, upper_root
from pfk.sums.gaussian.latent import Factors, Latent

EPS = 4 * np.finfo(float).eps
_LARGE = 16  # states, from which a longer block pays
_SOLVE = functools.partial(lax.linalg.triangular_solve, left_side=True, transpose_a=True)


def by_blocks(latent: Latent, factors: Factors) -> tuple[Array, Array]:
    """Compute log Z of normal observations, less their constants, and its rounding error."""
    assert latent.banded is not None
    banded = latent.banded
    length, size, _ = latent.rows.spread.shape
    block = math.gcd(length, 32 if size > _LARGE else 16)
    last, powers = lax.scan(
        lambda power, _: (banded.times(power), power), jnp.eye(size), length=block
    )
    echoes = powers @ latent.rows.spread[0]  # (block, d, m): of the noise, so many moves later
    lags = np.subtract.outer(np.arange(block), np.arange(block)) - 1
    is_seen = factors.weight.reshape(-1, block)
    loadings = latent.rows.loadings.reshape(-1, block, size) * is_seen[..., None]
    of_state = jnp.einsum("nid,ide->nei", loadings, powers)
    of_noise = jnp.einsum(
        "nid,ijdm->njmi", loadings, echoes[np.maximum(lags, 0)] * (lags >= 0)[..., None, None]
    )
    carried = echoes[::-1].transpose(0, 2, 1).reshape(-1, size)
    own = jnp.sqrt(factors.variance).reshape(-1, block, 1) * np.eye(block, block + size)

    def beside(seen: Array, later: Array) -> Array:
        return jnp.concatenate([seen, jnp.broadcast_to(later, (len(seen), *later.shape))], axis=2)

    noises = jnp.concatenate([beside(of_noise.reshape(len(own), -1, block), carried), own], axis=1)

    def step(state: Array, row: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        effects, noise, target = row
        moved = state @ effects  # the root's transpose, and then the mean
        upper = upper_root(jnp.concatenate([moved[:-1], noise]))
        miss = (target - moved[-1, :block])[:, None]
        z = in_turn(_SOLVE, upper[:block, :block], miss)
        mean = moved[-1:, block:] + (z * upper[:block, block:]).sum(axis=0)
        return jnp.concatenate([upper[block:, block:], mean]), (
            jnp.diag(upper)[:block],
            z[:, 0],
            state,
        )

    start = jnp.concatenate([latent.root.T, latent.mean[None]])
    targets = factors.target.reshape(-1, block) * is_seen
    sds, z, states = lax.scan(step, start, (beside(of_state, last.T), noises, targets))[1]
    # A large prior leaves its rounding in the root, where the next block meets it too.
    sizes = jnp.abs(states).max(axis=1)
    sizes = jnp.maximum(sizes, jnp.concatenate([sizes[:1], sizes[:-1]]))
    slips = (jnp.abs(of_state) * sizes[..., None]).sum(axis=1) / jnp.abs(sds)
    return -(jnp.log(jnp.abs(sds)) + z**2 / 2).sum(), EPS * (slips * (1 + jnp.abs(z)) + z**2).sum()
