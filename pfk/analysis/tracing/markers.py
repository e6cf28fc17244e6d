"""`with_bounds`, and the primitives by which it shows in a trace.

They are primitives with their own batching rule, so `vmap` cannot separate a value from its
bounds. Each returns its first operand.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike


def _marker(name: str) -> core.Primitive:
    """A primitive that returns its first operand, and that survives `vmap` and `jvp`."""
    primitive = core.Primitive(name)
    primitive.def_impl(lambda value, *ends: jnp.asarray(value))
    primitive.def_abstract_eval(lambda value, *ends: value)
    mlir.register_lowering(primitive, lambda context, value, *ends: [value])

    def batched(operands: list[Array], axes: list[int | None]) -> tuple[Array, int]:
        pairs = list(zip(operands, axes, strict=True))
        aligned = (a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
        return primitive.bind(*jnp.broadcast_arrays(*aligned)), 0

    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = lambda values, tangents: (primitive.bind(*values), tangents[0])
    return primitive


_POINT, _LOWER, _UPPER, _BOUND = (
    _marker(f"hand_{part}") for part in ("point", "lower", "upper", "bound")
)


def with_bounds(
    function: Callable[..., ArrayLike],
    bounds: Callable[..., tuple[ArrayLike, ArrayLike]],
    *,
    argnum: int = -1,
) -> Callable[..., Array]:
    """Attach hand-written bounds to a function that pfk cannot bound by itself.

    Args:
        function: a whole function of a model, or any part of one.
        bounds: takes the arguments of `function`, with number `argnum` replaced by two: the lower
            and the upper corner of a box, which may be infinite. It returns `(least, greatest)`,
            which must enclose the function on that box, and should tighten as the box shrinks.
        argnum: the argument that depends on the state.

    Returns:
        A function with the same values, to use in the model in place of `function`.

    Examples:
        >>> from jax.scipy.special import i0e  # even, and falling away from 0
        >>> def ends(lower, upper):
        ...     return i0e(jnp.maximum(-lower, upper)), i0e(jnp.clip(0.0, lower, upper))
        >>> round(float(with_bounds(i0e, ends)(1.0)), 4)
        0.4658
    """

    def bounded(*arguments: Any) -> Array:
        position = range(len(arguments))[argnum]
        before = arguments[:position]
        after = arguments[position + 1 :]
        x = jnp.asarray(arguments[position], float)
        value = jnp.asarray(function(*before, _POINT.bind(x), *after), float)
        ends = bounds(*before, _LOWER.bind(x), _UPPER.bind(x), *after)
        return _BOUND.bind(
            value, *(jnp.broadcast_to(jnp.asarray(end, float), value.shape) for end in ends)
        )

    return bounded
