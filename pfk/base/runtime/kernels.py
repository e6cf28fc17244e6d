"""Limit how many compiled functions, or kernels, pfk keeps in memory.

JAX keeps what it has compiled for as long as the function lives. Each compiled pass takes memory
maps, and at Linux's limit on those XLA ends the process. So each kernel here gets a function of
its own for each kind of argument, and pfk lets go of those that have gone unused the longest.
It does so before the user's own compilations too, by how many maps the process has left.
JAX's caches as a whole, which hold the user's code too, are never cleared.
"""

import functools
import gc
import math
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax

from pfk.base.errors import LimitError
from pfk.base.runtime import devices
from pfk.base.runtime.forks import BEFORE_COMPILING

Kernel = Callable[..., Any]
MOST_KEPT = 256  # a kind of model takes 5 to 30
_MAPS_EACH = 100  # a kernel is kept only while this many maps are free for it. Most take fewer.
_RESERVE = 2500  # maps. The largest compilations take about 1,000, and two may run at once.
_FEWEST_KEPT = 32  # so that the model in hand is not compiled over and over
_FREED_TOGETHER = 32  # since each collection of garbage takes a while

_KEPT: OrderedDict[Hashable, Kernel] = OrderedDict()  # the one used last is at the end
_LOCK = threading.RLock()
_next_count = 0.0  # the time before which JAX's events do not lead to a count of the maps


def maps_left() -> float:
    """How many more memory maps this process may make; infinite if no limit is known."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return limit - Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return math.inf


def _free_oldest(count: int) -> None:
    """Free the `count` kernels that have gone unused the longest."""
    for _ in range(count):
        _KEPT.popitem(last=False)
    gc.collect()  # a jitted function refers to itself


def _free_excess() -> bool:
    """Free the kernels that this process has no room for. Returns whether it had to free all."""
    global _next_count
    left = maps_left()
    while len(_KEPT) > max(_FEWEST_KEPT, left / _MAPS_EACH):
        _free_oldest(min(_FREED_TOGETHER, len(_KEPT) - _FEWEST_KEPT))
        left = maps_left()
    # A count takes some milliseconds, so with room to spare one each second is enough.
    _next_count = time.monotonic() + (left > 8 * _RESERVE)
    if left < _RESERVE:
        _free_oldest(len(_KEPT))
    return left < _RESERVE


def _make_room() -> None:
    """Free old kernels until one more can be compiled, or refuse."""
    if len(_KEPT) >= MOST_KEPT:
        _free_oldest(_FREED_TOGETHER)
    # With room for no more than the reserve, a model's kernels would free each other for ever.
    if _free_excess() and maps_left() < 2 * _RESERVE:
        raise LimitError(
            "This process has nearly used up its memory maps, and compiling more would crash it. "
            "pfk has freed all its own code. Call jax.clear_caches() to free the rest, close "
            "mapped files, or raise vm.max_map_count."
        )


def _before_compiling(event: str, duration_secs: float, **details: object) -> None:
    """Make room for whatever JAX is about to compile, which may be the user's. It never raises."""
    is_due = event == BEFORE_COMPILING and _KEPT and time.monotonic() >= _next_count
    if is_due and _LOCK.acquire(blocking=False):  # else another thread is using _KEPT
        try:
            _free_excess()
        finally:
            _LOCK.release()


jax.monitoring.register_event_duration_secs_listener(_before_compiling)


def _kind(arguments: tuple[Any, ...], static: tuple[int, ...]) -> Hashable:
    """What compiled code depends on: the static arguments, the others' shapes, and the device."""
    leaves, structure = jax.tree.flatten([a for i, a in enumerate(arguments) if i not in static])
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    return structure, shapes, tuple(arguments[i] for i in static), devices.chosen()[0]


def kept_jit(
    function: Kernel,
    *,
    static_argnums: int | tuple[int, ...] = (),
    options: Callable[[], dict[str, Any]] = dict,
) -> Kernel:
    """`jax.jit`, with compiled code that is freed once it has long gone unused.

    Args:
        function: the function to compile, which takes its arguments by position.
        static_argnums: as for `jax.jit`.
        options: gives more keywords for `jax.jit`. It is first called when the function is.
    """
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    def fresh() -> Kernel:
        @functools.wraps(function)
        def copy(*arguments: Any) -> Any:
            return function(*arguments)

        return jax.jit(copy, static_argnums=static, **options())

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        kind = call, _kind(arguments, static)
        with _LOCK:
            if kind not in _KEPT:
                _make_room()
                _KEPT[kind] = fresh()
            _KEPT.move_to_end(kind)
            jitted = _KEPT[kind]
        return jitted(*arguments)

    return call
