"""Standard normals from 64 random bits, in operations that XLA vectorises.

One bit is the sign. The other 63 are a tail probability, inverted by Wichura's rational
approximations (algorithm AS 241, relative error near 1e-16). Draws reach 9.1 standard
deviations; those of `jax.random.normal` reach 8.3.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.base.runtime.elementary import polynomial, positive_log, small_float

# Numerator and denominator, highest power first.
# fmt: off
_CENTRE = (
    (2509.0809287301227, 33430.57558358813, 67265.7709270087,
     45921.95393154987, 13731.69376550946, 1971.5909503065513,
     133.14166789178438, 3.3871328727963665),
    (5226.495278852854, 28729.085735721943, 39307.89580009271,
     21213.794301586597, 5394.196021424751, 687.1870074920579,
     42.31333070160091, 1.0),
)
_SHOULDER = (
    (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506,
     1.2704582524523684, 3.6478483247632045, 5.769497221460691,
     4.630337846156546, 1.4234371107496835),
    (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457,
     0.14810397642748008, 0.6897673349851, 1.6763848301838038,
     2.053191626637759, 1.0),
)
_TAIL = (
    (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784,
     0.026532189526576124, 0.29656057182850487, 1.7848265399172913,
     5.463784911164114, 6.657904643501103),
    (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05,
     0.0007868691311456133, 0.014875361290850615, 0.1369298809227358,
     0.599832206555888, 1.0),
)
# fmt: on


@jax.jit  # so that it is traced once for each shape, and not for each use
def normal_from_bits(bits: Array) -> Array:
    """Turn each uint64 of random bits into one standard normal."""
    high = small_float(bits >> np.uint64(33))
    low = small_float(bits >> np.uint64(1) & np.uint64(0xFFFFFFFF))
    tail = (high * 2.0**32 + low + 0.5) * 2.0**-64
    inner = 0.5 - tail
    radius = jnp.sqrt(-positive_log(tail))

    def piecewise(part: int, central_factor: Array | float) -> Array:
        outer = jnp.where(
            radius <= 5,
            polynomial(_SHOULDER[part], radius - 1.6),
            polynomial(_TAIL[part], radius - 5),
        )
        central = central_factor * polynomial(_CENTRE[part], 0.180625 - inner * inner)
        return jnp.where(inner <= 0.425, central, outer)

    sign = jnp.where(bits & np.uint64(1), 1.0, -1.0)
    return sign * piecewise(0, inner) / piecewise(1, 1.0)
