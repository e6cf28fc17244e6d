"""What a study should take, from rates measured on one server core. Expect a factor of two."""

import math

from pfk.studies.disorder import Disorder
from pfk.studies.settings import Settings
from pfk.studies.sharding import Shard, path_bytes
from pfk.studies.shards import block_size
from pfk.studies.sweep import drawing

_PROCESS = 0.4 * 2**30  # Python, JAX and the compiled code
_NANOSECOND = 1e-9
_STEP = 10  # nanoseconds for a particle step of the forests
_FLOW = 10  # nanoseconds to take the marginals back through a site
# Nanoseconds to make the weight of a site.
_WEIGHT = {"bernoulli": 0.0, "gaussian": 8.0, "log-gamma": 60.0}


def seconds(settings: Settings, shard: Shard) -> float:
    """For one shard, on one core."""
    length = shard.length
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
    return 0.003 + each * shard.size


def _duration(seconds: float) -> str:
    """Some seconds in words, to two digits."""
    units = ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "s"))
    size, name = next((unit for unit in units if seconds >= 2 * unit[0]), units[-1])
    return f"{float(f'{seconds / size:.2g}'):g} {name}"


def describe(todo: list[tuple[Settings, Shard]], threads: int | None, limit: float) -> str:
    """The line that tells a user what a run will take."""
    work = [seconds(*task) for task in todo]
    busy = min(threads or 1, len(todo))
    wall = 5 + max(sum(work) / busy, *work)
    each = max(
        drawing.sweeps(settings, length, limit)[0].bytes()
        * (1 + settings.marginals * (2 + 2 * len(settings.twins)))
        + block_size(settings, length, limit) * path_bytes(settings, length)
        for settings, length in {(settings, shard.length) for settings, shard in todo}
    )
    memory = math.ceil((_PROCESS + busy * each) / 2**30 * 10) / 10
    return (
        f"Shards to compute: {len(todo):,}. Expect about {_duration(wall)} and {memory:g} GiB "
        f"of memory, on {busy} core{'s' * (busy > 1)}."
    )
