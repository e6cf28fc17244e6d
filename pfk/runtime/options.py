"""The options of a run that all methods share, with their defaults and their checks.

A run that passes a limit stops with an error, and returns nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pfk.runtime import checks

COMPARED_DRAWS = 1000  # "auto" takes the method that is expected to give so many first
MEMORY_LIMIT = 4 * 2**30  # bytes
WORK_LIMIT = 1e10  # particle steps for each draw


@dataclass(frozen=True)
class Options:
    """`pfk.sample` describes each. `own` holds the options of a single method, by name."""

    batch_size: int | None = None
    progress: bool | None = None
    memory_limit: float = MEMORY_LIMIT
    work_limit: float = WORK_LIMIT
    own: Mapping[str, Any] = field(default_factory=dict)


def checked(
    *,
    batch_size: int | None = None,
    progress: bool | None = None,
    memory_limit: float | None = None,
    work_limit: float | None = None,
    own: Mapping[str, Any] | None = None,
) -> Options:
    """The options as a user gave them. None stands for the default."""
    memory_limit = MEMORY_LIMIT if memory_limit is None else memory_limit
    work_limit = WORK_LIMIT if work_limit is None else work_limit
    return Options(
        batch_size=None if batch_size is None else checks.as_count("batch_size", batch_size),
        progress=None if progress is None else bool(progress),
        memory_limit=checks.as_limit("memory_limit", memory_limit),
        work_limit=checks.as_limit("work_limit", work_limit),
        own=own or {},
    )
