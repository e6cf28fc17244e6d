"""Estimates of a study's time and memory, from rates measured on one server core.

Expect them to be off by up to a factor of two.
"""

import math

from pfk.studies.backlog import Backlog
from pfk.studies.disorder import Disorder
from pfk.studies.settings import Settings
from pfk.studies.sharding import path_bytes
from pfk.studies.shards import block_size
from pfk.studies.sweep import drawing

_PROCESS = 0.4 * 2**30  # Python, JAX and the compiled code
_NANOSECOND = 1e-9
_STEP = 10  # nanoseconds for a particle step of the forests
_FLOW = 10  # nanoseconds to take the marginals back through a site
# Nanoseconds to make the weight of a site.
_WEIGHT = {"bernoulli": 0.0, "gaussian": 8.0, "log-gamma": 60.0}


def seconds(settings: Settings, length: int, environments: int, shards: int = 1) -> float:
    """The time that one core takes for this many environments, in this many shards."""
    dimension = settings.dimension
    is_fast = (
        dimension == 1
        and abs(settings.beta) < 10
        and length > 400
        and Disorder.of(settings).is_uniform
    )
    site = _WEIGHT.get(settings.disorder, 5.0) + (0.8 if is_fast else 2.0 + dimension)
    # A sweep's boxes hold sites beyond the cone, and each path costs some at every time.
    sites = length * ((length + 20) ** dimension / (dimension + 1) + 60 * settings.paths)
    polymers = 1 + len(settings.twins)
    each = _NANOSECOND * sites * polymers * (site + settings.marginals * (2 * site + _FLOW))
    if settings.work_limit is not None:
        steps = min(settings.work_limit, 3.0 * length ** (dimension + 2.5))
        each += 0.02 + _STEP * _NANOSECOND * steps * settings.paths
    return 0.003 * shards + each * environments


def total_seconds(todo: list[Backlog]) -> float:
    """The time that one core takes for all of a run."""
    return sum(seconds(one.settings, one.length, one.environments, one.shards) for one in todo)


def _duration(seconds: float) -> str:
    """Write a duration in a suitable unit, to two digits."""
    units = ((365 * 86400, "years"), (86400, "days"), (3600, "hours"), (60, "minutes"), (1, "s"))
    size, name = next((unit for unit in units if seconds >= 2 * unit[0]), units[-1])
    return f"{float(f'{seconds / size:.2g}'):g} {name}"


def describe(todo: list[Backlog], threads: int | None, limit: float) -> str:
    """The line that tells a user what a run will take."""
    shards = sum(one.shards for one in todo)
    busy = min(threads or 1, shards)
    slowest = max(total_seconds([one]) / one.shards for one in todo)
    wall = 5 + max(total_seconds(todo) / busy, slowest)
    each = max(
        drawing.sweeps(settings, length, limit)[0].bytes()
        * (1 + settings.marginals * (2 + 2 * len(settings.twins)))
        + block_size(settings, length, limit) * path_bytes(settings, length)
        for settings, length in {(one.settings, one.length) for one in todo}
    )
    memory = math.ceil((_PROCESS + busy * each) / 2**30 * 10) / 10
    return (
        f"Shards to compute: {shards:,}. Expect about {_duration(wall)} and {memory:g} GiB "
        f"of memory, on {busy} core{'s' * (busy > 1)}."
    )
