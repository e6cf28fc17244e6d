"""Every choice that depends on the back end. None of them changes a draw."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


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
    chosen = jax.config.jax_default_device
    devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices()
    if not _on_cpu():
        return list(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return [devices[i % len(devices)] for i in range(max(cores or 1, len(devices)))]


def host_jit(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for functions that only the host calls. Importing starts no back end."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def compiled() -> Callable[..., Any]:
            wide = {"xla_cpu_prefer_vector_width": 512} if _on_cpu() else None
            return jax.jit(function, compiler_options=wide, **options)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return compiled()(*args, **kwargs)

        return call

    return decorate


def _running(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    def step(total: Array, value: Array) -> tuple[Array, Array]:
        total = combine(total, value)
        return total, total

    return lax.scan(step, jnp.zeros((), values.dtype), values)[1]


def running_sum(values: Array) -> Array:
    """`cumsum`, which on a CPU is fastest as a plain loop."""
    return lax.platform_dependent(
        values, cpu=functools.partial(_running, lax.add), default=lax.cumsum
    )


def running_max(values: Array) -> Array:
    """`cummax` of non-negative values."""
    return lax.platform_dependent(
        values, cpu=functools.partial(_running, lax.max), default=lax.cummax
    )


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
