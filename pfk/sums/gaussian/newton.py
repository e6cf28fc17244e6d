"""Damped Newton steps to a mode, inside JAX."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Tree

_DAMPINGS = np.array([16, 2, 1, 0.4, 0.1, 0.01, 1e-3, 1e-5])  # the shares of a step that are tried
_SETTLED = 1e-9  # a gain in log density that ends the search
_LARGE = 1e4  # beyond this size of log density, a gain is measured as a share of it
_MOST_STEPS = 50


def climbed(
    height: Callable[[Tree], Array],
    aim: Callable[[Tree], Tree],
    start: Tree,
    settled: float = _SETTLED,
) -> tuple[Tree, Array, Array]:
    """Maximise `height` by damped steps towards `aim(point)`. It has no reverse-mode derivative.

    Returns:
        The last point, its height, and whether the search came to rest at a finite one.
    """

    def step(carry: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        point, best, _ = carry
        target = aim(point)

        def between(share: Array) -> Tree:
            return jax.tree.map(lambda a, b: a + share * (b - a), point, target)

        heights = jax.vmap(lambda share: height(between(share)))(_DAMPINGS)
        heights = jnp.where(heights < np.inf, heights, -np.inf)
        share = jnp.asarray(_DAMPINGS)[heights.argmax()]
        gain = (heights.max() - best) / (1 + jnp.abs(heights.max()) / _LARGE)
        point = jax.tree.map(lambda a, b: jnp.where(gain > 0, a, b), between(share), point)
        return point, jnp.maximum(best, heights.max()), gain

    first = height(start)
    carry = start, jnp.where(first < np.inf, first, -np.inf), jnp.float64(np.inf)
    point, best, gain = backend.bounded_loop(lambda c: c[2] > settled, step, carry, _MOST_STEPS)
    return point, best, ~(gain > settled) & jnp.isfinite(best)
