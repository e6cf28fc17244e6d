"""Refuse work that would not fit, before any of it is allocated."""

import contextlib
import functools
import math
import os
from pathlib import Path

from pfk.base.errors import TooLarge

FLOAT = 8  # bytes


@functools.cache
def machine_memory() -> float:
    """The bytes of this machine, or of the container around this process; infinite if unknown."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int((Path("/sys/fs/cgroup") / name).read_text()))
    return min(sizes)


def in_words(size: float) -> str:
    """Write a number of bytes in MiB or GiB, to three digits."""
    unit, name = (2**30, "GiB") if size >= 2**30 else (2**20, "MiB")
    return f"{float(f'{size / unit:.3g}'):,.12g} {name}"


def require(size: float, what: str, remedy: str, limit: float = math.inf) -> None:
    """Raise unless so many bytes fit, both in `memory_limit` and in the machine.

    Args:
        size: the bytes that are needed.
        what: the work that needs them, as the subject of a sentence.
        remedy: a sentence on how to need less.
        limit: the caller's `memory_limit`, if it has one.
    """
    need = f"{what} would take about {in_words(size)}"
    if size > machine_memory():
        raise TooLarge(f"{need}, and this machine has {in_words(machine_memory())}. {remedy}")
    if size > limit:
        raise TooLarge(
            f"{need}, and memory_limit is {in_words(limit)}. {remedy} Or raise memory_limit."
        )
