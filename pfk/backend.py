"""Every choice that depends on the back end. None of them changes a draw."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_CPU_MODES: dict[str, dict[str, Any]] = {
    # The older code generator compiles in half the time. It is as fast on points, not on boxes.
    "quick": {"xla_cpu_prefer_vector_width": 512, "xla_cpu_use_fusion_emitters": False},
    "default": {},
    # Never for a user's functions: in jaxlib 0.10.2 this mode computes atan wrongly.
    "wide": {"xla_cpu_prefer_vector_width": 512},
}
_UNROLL = 4
_FIRST_CALL = threading.Lock()


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def tile_size() -> int:
    """Slots processed at once: a cache-sized strip on a CPU, enough to fill a GPU."""
    return 512 if _on_cpu() else 1 << 15


def pool_size() -> int:
    """The number of live particles that a pool aims to hold."""
    return 1 << 13 if _on_cpu() else 1 << 18


def workers() -> list[Any]:
    """One device for each host thread. A CPU device is listed again for each spare core."""
    chosen = jax.default_device.value
    devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices()
    if not _on_cpu():
        return list(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return [devices[i % len(devices)] for i in range(max(cores or 1, len(devices)))]


@functools.cache
def _compiler_options(mode: str) -> dict[str, Any] | None:
    """For one compilation, never for the process. A jaxlib that lacks them does without."""
    if not _on_cpu() or not _CPU_MODES[mode]:
        return None
    try:
        jax.jit(lambda: 0, compiler_options=_CPU_MODES[mode]).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return _CPU_MODES[mode]


def host_jit(
    mode: str = "quick", **options: Any
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for functions that only the host calls. Importing starts no back end."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled() -> Callable[..., Any]:
            return jax.jit(function, compiler_options=_compiler_options(mode), **options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            with _FIRST_CALL:  # two threads must not each make their own
                jitted = compiled()
            return jitted(*args, **kwargs)

        return call

    return decorate


def _loop_on_cpu(loop: Callable[..., Any], parallel: Callable[..., Any]) -> Callable[..., Any]:
    """Two forms of one function. XLA compiles a small scalar loop whole, and on a CPU that
    beats its prefix scans severalfold; under `vmap` the loop is no longer small."""

    @jax.custom_batching.custom_vmap
    def function(*arguments: Any) -> Any:
        return lax.platform_dependent(*arguments, cpu=loop, default=parallel)

    @function.def_vmap
    def _(size: int, batched: list[bool], *arguments: Any) -> tuple[Any, Any]:
        result = jax.vmap(parallel, in_axes=[0 if b else None for b in batched])(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return function


def _running_max_loop(values: Array, start: Array) -> Array:
    return lax.scan(lambda top, v: (lax.max(top, v),) * 2, start, values, unroll=_UNROLL)[1]


def _running_max_parallel(values: Array, start: Array) -> Array:
    return jnp.maximum(lax.associative_scan(jnp.maximum, values), start)


def _place_loop(marks: Array, counts: Array, first: Array, born: Array) -> tuple[Array, ...]:
    rows = jnp.pad(counts, (0, -len(counts) % _UNROLL)).reshape(-1, _UNROLL)

    def step(row: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        marks, born, least = carry
        for i, count in enumerate(
            lax.dynamic_index_in_dim(rows, row, 0, False, allow_negative_indices=False)
        ):
            # The 0 of a childless parent is overwritten by the next parent, if there is one.
            mark = jnp.where(count > 0, (born << 32) | (first + _UNROLL * row + i), 0)
            marks = lax.dynamic_update_index_in_dim(
                marks, mark, born, 0, allow_negative_indices=False
            )
            born, least = born + jnp.maximum(count, 0), jnp.minimum(least, count)
        return marks, born, least

    return lax.fori_loop(0, len(rows), step, (marks, born, jnp.zeros_like(born)))


def _place_parallel(marks: Array, counts: Array, first: Array, born: Array) -> tuple[Array, ...]:
    ends = born + lax.associative_scan(jnp.add, jnp.maximum(counts, 0))
    starts = ends - counts
    new = (starts << 32) | (first + jnp.arange(len(counts)))
    marks = marks.at[jnp.where(counts > 0, starts, len(marks))].set(new, mode="drop")
    return marks, ends[-1], counts.min(initial=0)


# (values, start): the running maximum, from `start`.
running_max = _loop_on_cpu(_running_max_loop, _running_max_parallel)
# (marks, counts, first, born): lay out the children of the parents in slots first, first + 1,
# ..., after the `born` already there. The slot of a parent's first child gets the mark
# (that slot << 32) | the parent's slot. A negative count is a fault code, and has no children.
# Returns the marks, whose last is spare, the new total, and the least fault code or 0.
place_children = _loop_on_cpu(_place_loop, _place_parallel)


@jax.custom_batching.custom_vmap
def lanes_max(value: Array) -> Array:
    """The identity; under `vmap`, the maximum over all lanes.

    A loop whose trip count is shared by the lanes updates its buffers in place. Otherwise
    `vmap` would copy them whole on every trip.
    """
    return value


@lanes_max.def_vmap
def _lanes_max_rule(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return lanes_max(value.max(axis=0)), False
