"""A user's disorder: the energy of a site as a function of a uniform."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.errors import InputError
from pfk.runtime import checks
from pfk.runtime.arrays import Table

_GROUPS = 16
_POINTS = 1 << 20


@dataclass(frozen=True)
class OwnDisorder:
    """A user's function, which is compared by what it computes."""

    function: Callable[[Any], Any] = field(compare=False)
    digest: str  # of its values to 8 digits, so that other machines agree
    code: str  # of its program and its exact values, under which compiled code is kept

    def __call__(self, u: Table) -> Array:
        return _applied(self.function, u)


def _applied(function: Callable[[Any], Any], u: Table) -> Array:
    """The function of each entry of u, in float64."""
    values = jax.vmap(lambda one: jnp.asarray(function(one)).reshape(()))(u.ravel())
    return values.astype(jnp.float64).reshape(u.shape)


def own_disorder(function: Callable[[Any], Any]) -> OwnDisorder:
    """The digest is part of the stored format. It sees a change on a millionth of the uniforms."""
    tail = 2.0 ** -np.arange(22, 54)
    u = np.concatenate([tail, (np.arange(_POINTS) + 0.381966) / _POINTS, 1 - tail])
    try:
        with checks.float64():
            traced = jax.jit(lambda u: _applied(function, u)).trace(u)
            values = np.asarray(traced.lower().compile()(u))
    except Exception as error:
        raise InputError(
            "disorder must be a JAX function from one uniform to one energy, such as "
            f"lambda u: jnp.log(u). This one failed: {str(error).partition(chr(10))[0]}"
        ) from error
    wrong = ~np.isfinite(values)
    if wrong.any():
        raise InputError(
            f"The disorder gives {values[wrong][0]} at u = {u[wrong][0]:.17g}. It must be finite "
            "for 0 < u < 1: give a forbidden site a large energy."
        )
    # Sums of one sign lose no digits. The uneven weights keep them off the edges of rounding.
    parts = np.maximum([values, -values], 0) * np.sqrt(2 + np.arange(len(u)) % 1009)
    text = " ".join(f"{s:.7e}" for s in parts.reshape(2 * _GROUPS, -1).sum(axis=1) + 0.0)
    code = hashlib.sha256(values.tobytes() + str(traced.jaxpr).encode()).hexdigest()
    return OwnDisorder(function, hashlib.sha256(text.encode()).hexdigest()[:16], code)
