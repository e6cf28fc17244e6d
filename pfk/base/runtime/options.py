"""The options of a run that all methods share, with their defaults and their checks.

A run that passes a limit stops with an error, and returns nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pfk.base.runtime import checks, devices

COMPARED_DRAWS = 1000  # "auto" takes the method that is expected to give this many draws first
WORK_LIMIT = 1e10  # particle steps for each draw


@dataclass(frozen=True)
class Options:
    """The checked options of `pfk.sample`. `own` holds those of a single method, by name."""

    batch_size: int | None = None
    progress: bool | None = None
    memory_limit: float = devices.CPU_LIMIT
    work_limit: float = WORK_LIMIT
    own: Mapping[str, Any] = field(default_factory=dict)


def checked_memory(memory_limit: float | None) -> float:
    """Check the user's `memory_limit`, or take the device's default if it is None."""
    given = devices.default_limit() if memory_limit is None else memory_limit
    return checks.as_limit("memory_limit", given)


def checked(
    *,
    batch_size: int | None = None,
    progress: bool | None = None,
    memory_limit: float | None = None,
    work_limit: float | None = None,
    own: Mapping[str, Any] | None = None,
) -> Options:
    """Check the options that a user gave, and put the default in place of each None."""
    work_limit = WORK_LIMIT if work_limit is None else work_limit
    return Options(
        batch_size=None if batch_size is None else checks.as_count("batch_size", batch_size),
        progress=None if progress is None else bool(progress),
        memory_limit=checked_memory(memory_limit),
        work_limit=checks.as_limit("work_limit", work_limit),
        own=own or {},
    )
