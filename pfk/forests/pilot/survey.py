"""What both kinds of pilot share: measuring bounds, and compiling meanwhile."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent import futures

import jax
import numpy as np

from pfk.forests.options import ForestOptions
from pfk.forests.pilot.tuning import Survey
from pfk.forests.pool import Pool
from pfk.forests.steps import Steps, step_label
from pfk.forests.system import NoSiblings, System, Tuning
from pfk.randomness.streams import Label
from pfk.runtime import backend
from pfk.runtime.arrays import Number
from pfk.runtime.devices import CPU_LIMIT
from pfk.runtime.workers import beside

# The system, its tuning, the plan's log_unit, and whether it is guided.
Outcome = tuple[System, Tuning, Number | float, bool]
# The most slots that a pilot's pool grows to.
PILOT_BOXES = 1 << 17
_PILOT_POINTS = 1 << 21
_SURVEY_WORK = 2e7  # particle steps for measuring bounds
_SPARE_BYTES = 2**28  # for a pool that is made only to compile its code
_COMPILED: deque[object] = deque(maxlen=16)  # the latest kinds of pool that were compiled ahead


def pilot_pool(system: System, boxes: bool = False) -> Pool:
    """Its sizes are the same on every device, since what fits in it can decide N_1."""
    pool = Pool(system, capacity=1 << 15, memory=CPU_LIMIT)
    pool.max_capacity = PILOT_BOXES if boxes else _PILOT_POINTS
    return pool


def grow_nothing(pool: Pool) -> None:
    """Propose for one idle step, only so that the code is compiled."""
    zero = np.zeros(1, np.int64)
    pool.proposals(Steps(Label(*np.zeros((2, 1), np.uint64)), zero > 0, zero, zero + 1))


@contextlib.contextmanager
def compiling_ahead(
    job: Callable[[Pool], None], system: System, options: ForestOptions
) -> Iterator[None]:
    """A spare core does this in the pool that will draw, unless it has for one of that kind."""
    capacity = options.capacity or backend.forest_room()
    points = system._replace(bound=NoSiblings())
    leaves, structure = jax.tree.flatten(points.padded())
    kind = job, structure, tuple(map(np.shape, leaves)), capacity

    def work() -> None:
        if len(backend.workers()) > 1 and kind not in _COMPILED:
            pool = Pool(points, capacity=capacity, memory=min(options.memory_limit, _SPARE_BYTES))
            if pool.capacity == capacity:  # or it is too large to make before it is known to serve
                job(pool)
                _COMPILED.append(kind)

    with beside(work) as started:
        yield
        futures.wait([started])  # if it failed, drawing will meet the same fault


def survey(
    pool: Pool, seed: Label, weight: float, member: int = 0, most: int = 32, size: float = 1.0
) -> Survey:
    """Measure bounds: two, of about the given `size`, and up to `most` if they are cheap."""

    def measure(ages: np.ndarray, size: float) -> np.ndarray:
        ones = np.ones(len(ages), np.int64)
        return pool.bounds(Steps(step_label(seed, ages), ones > 0, member * ones, ones), size)

    start = pool.meter.kept
    first = 2
    bounds = measure(np.arange(first), size)
    work = (pool.meter.kept - start) / first
    count = int(min(most, _SURVEY_WORK / (1 + work)))
    if count > first:
        bounds = np.append(bounds, measure(np.arange(first, count), work / pool.length))
    return Survey(bounds, (pool.meter.kept - start) / len(bounds) / pool.length, weight)
