"""Refuse work in a forked process, where JAX would wait for ever for its parent's threads."""

import os
import sys

import jax

from pfk.base.errors import PfkError

# JAX's event between lowering a function and compiling it.
BEFORE_COMPILING = "/jax/core/compile/jaxpr_to_mlir_module_duration"
_forked_from_jax = False


def _refuse_to_compile(event: str, duration_secs: float, **details: object) -> None:
    """Raise in place of a compilation, which would hang. Even making a key may need one."""
    if event == BEFORE_COMPILING:
        refuse_if_forked()


def _note_fork() -> None:
    """In a forked child, remember whether the parent had started JAX."""
    # JAX has no public way to ask. If this one goes, only the error message is lost.
    bridge = sys.modules.get("jax._src.xla_bridge")
    global _forked_from_jax
    _forked_from_jax = getattr(bridge, "backends_are_initialized", bool)()
    if _forked_from_jax:
        jax.monitoring.register_event_duration_secs_listener(_refuse_to_compile)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_if_forked() -> None:
    """Raise in a process that was forked after JAX had started."""
    if _forked_from_jax:
        raise PfkError(
            "This worker was forked from a process that had started JAX, and would hang. Start "
            'workers with multiprocessing.get_context("spawn"): use its Pool, or pass it as '
            "mp_context to a ProcessPoolExecutor."
        )
