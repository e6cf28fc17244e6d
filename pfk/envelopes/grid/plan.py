"""The grid envelope's plan."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from pfk.envelopes.grid import ratios, sweep
from pfk.envelopes.grid.cost import BATCH_POINTS, PAIR_COST, STEP_COST, count_pairs, effort
from pfk.envelopes.grid.form import Form
from pfk.envelopes.grid.tables import CHUNK_TIMES, MOST_SLOTS, TILE, Grid
from pfk.envelopes.rejection import Batching, EnvelopePlan, Proposer, Verdict
from pfk.randomness.streams import Label
from pfk.runtime import backend
from pfk.runtime.arrays import Number
from pfk.runtime.padding import padded
from pfk.runtime.workers import stop_if_cancelled


@register_dataclass
@dataclass(frozen=True, repr=False)
class GridPlan(EnvelopePlan):
    """An envelope that is a hidden Markov model on knots."""

    kind: ClassVar[str] = "grid"
    form: Form
    grid: Grid
    log_unit: Number
    acceptance: Number
    most_slots: int = field(metadata={"static": True})  # at one time

    @property
    def length(self) -> int:
        """P, the number of times."""
        return self.grid.times.size.shape[-1] - 1 - CHUNK_TIMES

    def _pairs(self) -> float:
        """The pairs of slots at neighbouring times."""
        return count_pairs(np.asarray(self.grid.times.size))

    def effort(self, draws: int) -> float:
        """As `Plan.effort`."""
        return float(effort(self._pairs(), self.length, -np.log(self.acceptance), draws))

    def aligned(self, plans: Sequence[Self]) -> Self:
        """With as many slots as the largest of the plans."""
        size = max(len(plan.grid.slots.x) for plan in plans)
        grid = self.grid._replace(slots=jax.tree.map(lambda a: padded(a, size), self.grid.slots))
        return replace(self, grid=grid, most_slots=max(plan.most_slots for plan in plans))

    def propose(self, labels: Label) -> tuple[Verdict, Array]:
        """As `EnvelopePlan.propose`. A fixed first state replaces its stand-in."""
        end, paths = sweep.by_rows(self.form, self.grid, self.length, self.most_slots, labels)
        firsts = jnp.where(jnp.isnan(self.form.start), paths[:, 0], self.form.start)
        return Verdict(end.log_ratio - self.log_unit, end.nan_time), paths.at[:, 0].set(firsts)

    def _tiles(self) -> int:
        """Two sizes of table serve all models."""
        return (1024 if self.most_slots <= 1024 else MOST_SLOTS) // TILE

    def footprint(self) -> int:
        """A path with its labels and its slots, and one row of chances."""
        return 4 * self.length + self.most_slots

    def batching(self, memory: float, wanted: float) -> Batching:
        """On a CPU a batch pays once for the tables, so it is as large as memory allows."""
        if not backend.on_cpu():
            return super().batching(memory, wanted)
        room = min(memory - 16 * (self._tiles() * TILE) ** 2, 8 * BATCH_POINTS) / (8 * self.length)
        overhead = PAIR_COST * self._pairs() / (STEP_COST * self.length) + ratios.LANES / 2
        return Batching(int(min(room, 2 * backend.pool_size())), overhead, ratios.LANES)

    def proposer(self, wanted: float = math.inf) -> Proposer:
        """A table of each move saves arithmetic, but takes too many small steps for a GPU."""
        if not backend.on_cpu():
            return super().proposer(wanted)
        form = jax.device_put(self.form)
        chunks = list(self.grid.chunks(self.length))
        table = sweep.new_chances(self._tiles())
        lanes = 2 * backend.pool_size()

        recent = jax.device_put(ratios.Landing(*np.zeros((2, CHUNK_TIMES, lanes))))
        points = np.zeros((self.length, 0))

        def propose(
            labels: Label, report: Callable[[float], None]
        ) -> tuple[Verdict, Callable[..., None]]:
            nonlocal table, recent, points
            count = len(labels.count_bits)
            if points.shape[1] < count:
                points = np.empty((self.length, count))
            walkers, many = jax.device_put((sweep.walkers(lanes), ratios.initial_ratios(lanes)))
            # Lanes beyond the batch repeat it, so that they hold nothing unusual.
            labels = jax.device_put(Label(*(np.resize(half, lanes) for half in labels)))
            for t, times, part in chunks:
                stop_if_cancelled()
                bounds = np.array([t, times, count])
                table, walkers, recent = sweep.sweep(
                    form.noises, part, table, walkers, recent, labels, bounds
                )
                many, recent = ratios.extend_ratios(form, part, many, recent, labels, bounds)
                points[t : t + times, :count] = np.asarray(recent.x)[:times, :count]
                report(times / self.length)

            def write(which: np.ndarray, out: np.ndarray, rows: np.ndarray) -> None:
                for t, times, _ in chunks:
                    out[rows, t : t + times] = points[t : t + times].take(which, axis=1).T
                if not np.isnan(self.form.start):
                    out[rows, 0] = self.form.start

            log_ratio, nan_time = (np.asarray(a)[:count] for a in (many.log_ratio, many.nan_time))
            return Verdict(log_ratio - self.log_unit, nan_time), write

        return propose


def make_plan(form: Form, grid: Grid, loss: float) -> GridPlan:
    """The plan for a grid whose log acceptance is about minus `loss`."""
    acceptance = np.float64(np.exp(-loss))
    return GridPlan(
        form, grid, np.float64(grid.slots.rest[0]), acceptance, int(grid.times.size.max())
    )
