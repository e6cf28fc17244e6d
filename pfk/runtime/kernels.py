"""The compiled code that pfk keeps in memory, and its bound.

JAX keeps what it has compiled for as long as the function lives. Each compiled pass takes memory
maps, and at Linux's limit on those XLA ends the process. So each kernel here gets a function of
its own for each kind of argument, and pfk lets go of those that have gone unused the longest.
JAX's caches as a whole, which hold the user's code too, are never cleared.
"""

import functools
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax

from pfk.errors import LimitError
from pfk.runtime import devices

Kernel = Callable[..., Any]
MOST_KEPT = 256  # a kind of model takes 5 to 30
# Shares of the system's limit on memory maps. Beyond the first, old kernels go whatever their
# number. Beyond the second, one more compilation could end the process.
_CROWDED = 0.5
_FULL = 0.95
_FEWEST_KEPT = 32  # so that the model in hand is not compiled over and over
_FREED_TOGETHER = 32  # since each collection of garbage takes a while

_KEPT: OrderedDict[Hashable, Kernel] = OrderedDict()  # the one used last is at the end
_LOCK = threading.RLock()


def share_of_maps() -> float:
    """How much of its limit on memory maps this process has used; 0 where there is none."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def _free_oldest() -> None:
    """Let go of the kernels that have gone unused the longest."""
    for _ in range(min(_FREED_TOGETHER, len(_KEPT) - _FEWEST_KEPT)):
        _KEPT.popitem(last=False)
    gc.collect()  # a jitted function refers to itself


def _make_room() -> None:
    """Free old kernels until one more can be compiled, or refuse."""
    if len(_KEPT) >= MOST_KEPT:
        _free_oldest()
    share = share_of_maps()
    while share > _CROWDED and len(_KEPT) > _FEWEST_KEPT:
        _free_oldest()
        share = share_of_maps()
    if share > _FULL:
        raise LimitError(
            "This process has nearly used up its memory maps, and compiling more would crash it. "
            "pfk has freed what it can. Call jax.clear_caches() to free the rest."
        )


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
        function: it takes its arguments by position.
        static_argnums: as for `jax.jit`.
        options: gives more keywords for `jax.jit`. It is not called before the function is.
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
