"""Grow the forests of any number of steps from Python, with arrays that enlarge on demand.

A call that overflows is replayed with the same labels, first with fewer steps in the pool and then
with more room. Nothing is ever truncated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from pfk.base.errors import LimitError
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Number
from pfk.base.runtime.padding import padded
from pfk.base.runtime.workers import stop_if_cancelled
from pfk.forests.algorithm import Steps
from pfk.forests.bounds.candidates import Candidates, undefined_among_candidates
from pfk.forests.pools import kernel
from pfk.forests.pools.history import History, Segment
from pfk.forests.pools.host_calls import (
    Job,
    calls_for,
    new_history,
    new_workspace,
    pack_steps,
    picked,
    read_report,
)
from pfk.forests.pools.layout import MAX_CAPACITY, Layout
from pfk.forests.pools.particles import Workspace
from pfk.forests.pools.usage import NEVER, Usage
from pfk.forests.system import System
from pfk.models.model import undefined, wrong_bound

_CLEARED_FOR_ONE = 32  # slots that are cleared in the time that one line of particles is grown


class NoRoom(LimitError):
    """One forest alone needs more memory than is allowed."""


def check_faults(usage: Usage, system: System) -> None:
    """Raise if a forest met NaN, or something that its bound rules out."""
    has_candidates = isinstance(system.bound, Candidates)
    if usage.nan_time != NEVER:
        raise (undefined_among_candidates if has_candidates else undefined)(int(usage.nan_time))
    if usage.breach_time != NEVER:
        evidence = f"the potential at time {usage.breach_time} exceeds its supremum"
        if has_candidates:
            evidence += (
                ", or the density of the move does, or a coordinate that gets no normal noise is "
                "not a whole number"
            )
        raise wrong_bound(evidence)


@dataclass
class Meter:
    """Counts the work of a pool, and stops the run when it passes a limit."""

    live: int = 0  # particle steps
    slots: int = 0  # slots processed, the empty ones included
    kept: int = 0  # particle steps in the calls that did not overflow
    limit: float = math.inf  # on `live`

    def add(self, usage: Usage) -> None:
        """Count one call, and raise if the run has passed its limit or been cancelled."""
        self.live += int(usage.live)
        self.slots += int(usage.slots)
        stop_if_cancelled()
        if self.live > self.limit:
            raise LimitError(
                "The draws are taking more particle steps than work_limit allows. None are "
                "returned, since the ones that finished early are biased. Raise work_limit."
            )


class Pool:
    """Grows forests for one host thread on one device, and owns the arrays for that.

    A call uses `scale` times the usual room, where the scale is a power of 4 unless memory is
    short. Large arrays take time to clear, so only the calls that need them get them.
    """

    def __init__(
        self, system: System, *, capacity: int, memory: float, device: jax.Device | None = None
    ) -> None:
        self.length = system.dynamics.length
        system = system.padded()
        # Always a named device, or JAX would compile once for each way of placing the arrays.
        self.device = device or backend.workers()[0]
        self.system: System
        self.calls = calls_for(system)
        self.sizes = system  # its arrays stay on the host
        self.has_candidates = isinstance(system.bound, Candidates)
        self.like = kernel.state_like(system.dynamics)
        self.cells = int(system.bound.num_cells())
        self.memory = memory
        self.meter = Meter()
        self.histories: dict[int, History] = {}  # by scale
        self.workspace: Workspace | None = None
        self.max_capacity = MAX_CAPACITY
        self.history_size = min(
            (self.like.shape[0] + 2) * max(capacity // 2, 4), backend.history_limit()
        )
        self._set_capacity(system, capacity)
        while not self._fits(1, True) and self.capacity > 256:
            self._set_capacity(system, self.capacity // 2)
            self.history_size = self.history_size // 2
        if not self._fits(1, True):
            raise self._no_room(1, True, 0)
        self.system = jax.device_put(self.system, self.device)
        self.points = self.system.for_points()
        self.no_spines = jax.device_put(self._spines(), self.device)

    def _set_capacity(self, system: System, capacity: int) -> None:
        """Set the capacity, and the numbers of steps and particles that a call then aims for."""
        self.capacity = capacity
        self.system = system.for_pool(capacity)
        self.width = kernel.usual_width(self.like.shape[0], capacity)
        self.load = min(backend.forest_room(), capacity) / backend.ROOM_FOR_EACH  # particles a call
        self.round_cost = backend.round_cost(capacity)
        if self.has_candidates:  # the pool is as large as the bound needs, and takes long to clear
            self.load = capacity / backend.ROOM_FOR_EACH
            self.round_cost = max(self.round_cost, capacity / _CLEARED_FOR_ONE)

    def _spines(self) -> np.ndarray:
        """Zeros in the shape of one call's spines."""
        return np.zeros(
            (self.like.shape[0], kernel.most_spines(self.width), *self.like.shape[1:]),
            self.like.dtype,
        )

    def _bytes(self, scale: int, free: bool) -> int:
        """The bytes that a call holds at this scale. Only `free` forests need a larger history."""
        state = self.like.dtype.itemsize * math.prod(self.like.shape[1:])
        tables = self.length * (3 * self.width * state + 12 * self.system.bound.slots)
        histories = self.history_size * (1 + scale if free and scale > 1 else 1)
        slots = scale * self.capacity * (1 + self.has_candidates)
        return slots * (4 * state + 56) + histories * (state + 4) + tables

    def _fits(self, scale: int, free: bool) -> bool:
        """Whether a call at this scale is within the memory and the largest capacity."""
        return (
            self._bytes(scale, free) <= self.memory and scale * self.capacity <= self.max_capacity
        )

    def _no_room(self, scale: int, free: bool, time: int) -> NoRoom:
        """The error for a forest that needs this scale at that time."""
        return NoRoom(
            f"At time {time} a forest needs {self._bytes(scale, free) / 2**20:,.1f} MiB or more, "
            f"and memory_limit leaves {self.memory / 2**20:,.1f} MiB for each pool. No draws are "
            "returned, since the ones that fit are biased. Raise memory_limit."
        )

    def _grow(self, scale: int, free: bool, usage: Usage) -> int:
        """The next larger scale that fits the limits. It raises `NoRoom` if there is none."""
        for larger in (4 * scale, 2 * scale):
            if self._fits(larger, free):
                return larger
        raise self._no_room(2 * scale, free, max(int(usage.overflow_time), 0))

    def _parts(self, sizes: np.ndarray, most: int, free: bool) -> list[tuple[np.ndarray, int]]:
        """Split steps of these expected sizes into calls: the indices and the scale of each."""
        target = self.load
        load = np.cumsum(np.maximum(sizes, target / most))
        count = min(math.ceil(load[-1] / target), 4 * len(sizes))
        cuts = np.searchsorted(load, load[-1] * np.arange(1, count) / count, side="right")
        calls = []
        for part in np.split(np.arange(len(sizes)), np.unique(cuts)):
            scale = 1
            while (
                len(part)
                and scale * self.capacity < 2 * sizes[part].max()
                and self._fits(4 * scale, free)
            ):
                scale *= 4
            calls += [(part[i : i + most], scale) for i in range(0, len(part), most)]
        return calls

    def _run(
        self,
        call: Callable[[np.ndarray, np.ndarray, int], Array],
        steps: Steps,
        sizes: Number | float,
        width: int,
        *,
        most: int | None = None,
        free: bool = False,
    ) -> np.ndarray:
        """Pack steps of the expected `sizes` into calls of `width`, at `most` to a call.

        `call(which steps, those steps, scale)` gives a report. Returns a column for each step.
        """
        packed = pack_steps(steps)
        results = []
        pending = self._parts(np.broadcast_to(sizes, len(packed)), most or width, free)[::-1]
        while pending:
            part, scale = pending.pop()
            self.histories = {
                s: h for s, h in self.histories.items() if s == 1 or (free and s == scale)
            }
            usage, values = read_report(call(part, padded(packed[part], width), scale), width)
            check_faults(usage, self.system)
            self.meter.add(usage)
            if usage.overflow_time == NEVER and not usage.history_full:
                self.meter.kept += int(usage.live)
                results.append(values[: len(part)])
            elif len(part) > 1:
                pending += [(half, scale) for half in np.array_split(part, 2)[::-1]]
            else:
                pending.append((part, self._grow(scale, free, usage)))
        return np.concatenate(results).T

    def _history(self, scale: int) -> History:
        """Lend a history buffer, which the caller donates to a kernel and then returns."""
        history = self.histories.pop(scale, None)
        if history is None:
            last_tile = backend.largest_tile(scale * self.capacity)
            size = scale * self.history_size + last_tile
            with jax.default_device(self.device):
                history = jax.device_put(new_history(self.like, size), self.device)
        return history

    def _grow_points(
        self, packed: np.ndarray, spines: Array, job: Job, scale: int, history_scale: int
    ) -> tuple[Array, Array, History]:
        """Do a job, and return its report, its table of segments and its history."""
        history = self._history(history_scale)
        if self.has_candidates and scale == 1 and backend.on_cpu():  # a card pools its memory
            if self.workspace is None:
                with jax.default_device(self.device):
                    made = new_workspace(self.like, self.capacity)
                self.workspace = jax.device_put(made, self.device)
            history = history._replace(workspace=self.workspace)
        self.workspace = None
        report, segments, history = self.calls.points(
            self.points, packed, spines, np.int64(job), history, scale * self.capacity
        )
        self.workspace = history.workspace
        self.histories[history_scale] = history._replace(workspace=None)
        return report, segments, self.histories[history_scale]

    def _reserved(self, capacity: int) -> int:
        """The slots at the start of each half of the pool that hold spines or candidates."""
        return Layout(capacity, 0).padded if self.has_candidates else kernel.most_spines(self.width)

    def compile_paths(self) -> None:
        """Compile the picking of proposed paths, which depends only on the model's shapes."""
        stops = self.points.dynamics.schedule.stops
        packed = np.zeros((self.width, 5), np.int64)
        nothing = (
            np.zeros(len(Usage._fields) + 2 * self.width),
            np.zeros((len(stops) + 1, len(Segment._fields)), int),
        )
        report, segments = jax.device_put(nothing, self.device)
        reserved = self._reserved(self.capacity)
        picked(packed, report, self._history(1), segments, stops, self.capacity, reserved)

    def proposals(self, steps: Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Grow the free forests. Return each step's proposed leaves, slack and offered path."""
        paths = np.empty((len(steps.active), self.length, *self.like.shape[1:]), self.like.dtype)

        def call(part: np.ndarray, packed: np.ndarray, scale: int) -> Array:
            capacity = scale * self.capacity
            stops = self.points.dynamics.schedule.stops
            report, segments, history = self._grow_points(
                packed, self.no_spines, Job.FREE, scale, scale
            )
            reserved = self._reserved(capacity)
            report, found = picked(packed, report, history, segments, stops, capacity, reserved)
            paths[part] = np.asarray(found)[: len(part), : self.length]  # a replay overwrites them
            return report

        # On a long series it is the history that fills first.
        crowding = max(1, self.capacity / 2 * self.length / self.history_size)
        sizes = self.sizes.free_slots(steps.num_roots) * crowding
        proposed, slack = self._run(call, steps, sizes, self.width, free=True)
        return proposed, slack, paths

    def sides(self, steps: Steps, paths: np.ndarray, sizes: Number | float) -> np.ndarray:
        """Count side(z) for each step and its row of `paths`. `sizes` are the expected counts."""
        return self._siblings(steps, paths, self.sizes.side_slots(sizes))

    def _siblings(
        self, steps: Steps, paths: np.ndarray | None, slots: Number | float
    ) -> np.ndarray:
        """Count the leaves of each path's siblings or, without paths, of all the candidates."""

        def call(part: np.ndarray, packed: np.ndarray, scale: int) -> Array:
            spines = self._spines()
            if paths is not None:
                spines[: self.length, : len(part)] = paths[part].swapaxes(0, 1)
            own = scale if backend.lockstep() else 1  # a whole tile of it is scratch space
            job = Job.CANDIDATES if paths is None else Job.SIDES
            placed = jax.device_put(spines, self.device)
            return self._grow_points(packed, placed, job, scale, own)[0]

        return self._run(call, steps, slots, self.width, most=kernel.most_spines(self.width))[0]

    def bounds(self, steps: Steps, slots: Number | float) -> np.ndarray:
        """Compute each step's bound. `slots` is about the most that each fills at one time."""
        if self.has_candidates:
            return self._siblings(steps, None, slots)

        def call(part: np.ndarray, packed: np.ndarray, scale: int) -> Array:
            return self.calls.bounds(self.system, packed, scale * self.capacity)

        most = self.system.bound.slots // self.cells
        width = self.system.bound.width
        return self._run(call, steps, slots, width, most=min(width, most))[0]
