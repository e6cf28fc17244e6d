"""Bound the model on the two half-lines beyond the outermost knots.

Each half-line is cut into a *ladder* of ever wider cells, which interval arithmetic bounds. An
expansion at infinity covers what intervals cannot. Under Gaussian moves the potential G may grow as
exp(growth * distance). A move into such a half-line is tilted to match, and its weight then grows
with the mean of the move. So the time before must bound that factor too, or pass the growth further
back.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfk.analysis.intervals.asymptotics import Expansion
from pfk.analysis.intervals.spans import with_margin
from pfk.analysis.intervals.tails import bound_tails
from pfk.analysis.tracing.program import Program
from pfk.analysis.tracing.unroll import NotUnrolled, unroll
from pfk.base.runtime.arrays import Table
from pfk.base.runtime.workers import DeviceThreads
from pfk.envelopes.grid.cells import all_cells
from pfk.envelopes.grid.form import Form
from pfk.envelopes.grid.magnitudes import HUGE
from pfk.envelopes.grid.tables import SIDES, TILE

_RUNGS = TILE // 2 - 1
# The cuts' distances beyond the outermost knot, in units of the width that the knots span.
# Expansions take over after the last.
_LADDER = np.append(0, np.geomspace(1 / 100, 8, _RUNGS - 1))


class HalfLines(NamedTuple):
    """Bounds on log G, the move's mean and r = 1 / sd, over each time's two half-lines.

    Each array is (P, 2), for the lower and the upper. `log_top` is infinite where nothing is
    proved. `growth` and `crossing` are as in `Times`.
    """

    log_top: np.ndarray
    mean_lo: np.ndarray
    mean_hi: np.ndarray
    r_low: np.ndarray
    log_r: np.ndarray  # sup (log G + log r), less `log_top`
    growth: np.ndarray
    crossing: np.ndarray  # (P, 2, 2)


class Expanded(NamedTuple):
    """The model's functions rewritten as scalar operations, or None where that is not possible."""

    potential: Program | None
    mean: Program | None
    sd: Program | None


def expand(form: Form, length: int) -> Expanded:
    """Rewrite the model's functions as scalar operations, which expansions at infinity need."""

    def attempt(program: Program) -> Program | None:
        try:
            return unroll(program, (), length)
        except NotUnrolled:
            return None

    return Expanded(
        attempt(form.potential), attempt(form.mean), attempt(form.sd) if form.varying else None
    )


class _Prover:
    """Bounds the model beyond the outermost knots `edges` (P, 2), by expansions at infinity."""

    def __init__(self, expanded: Expanded, edges: np.ndarray) -> None:
        self.expanded = expanded
        self.edges = edges
        self.reach = np.diff(edges) / 2 * SIDES

    def beyond(
        self,
        where: np.ndarray,
        rung: float,
        pull: np.ndarray | None = None,
        by_sd: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bound log G by top + growth * distance on the half-lines marked in `where` (P, 2).

        The bound starts `rung` times the knots' whole width beyond the edge. With `pull` (P,) it is
        on log G + pull * mean, and with `by_sd` on log G - log sd. Returns (top, growth).
        """
        potential, mean, sd = self.expanded
        times = np.nonzero(where)[0]
        if potential is None or (pull is not None and mean is None) or (by_sd and sd is None):
            return np.full(len(times), np.inf), np.zeros(len(times))

        def formula(at: Callable[..., Expansion], lanes: np.ndarray) -> Expansion:
            t = times[lanes]
            if pull is not None:
                return at(mean, t) * pull[t] + at(potential, t)
            return at(potential, t) - (at(sd, t).log() if by_sd else 0.0)

        edges = (self.edges + 2 * rung * self.reach)[where]
        reach = ((1 + 2 * rung) * self.reach)[where]
        top, growth = bound_tails(formula, edges, reach)
        return with_margin(top), growth


def _on_ladder(
    form: Form, prover: _Prover, times: np.ndarray, threads: DeviceThreads
) -> list[np.ndarray]:
    """Bound the half-lines at these times by cutting each into ever wider cells.

    Returns the bounds `log_top`, `mean_lo`, `mean_hi` and `r_low` of `HalfLines`, and one on log G
    + log r. Each is (len(times), 2).
    """
    edges = prover.edges[times]
    width = np.diff(prover.edges[times])
    ends = np.full((len(times), 1), np.inf)
    x = np.hstack(
        [-ends, edges[:, :1] - width * _LADDER[::-1], edges[:, 1:] + width * _LADDER, ends]
    )
    cells = all_cells(form, x, times, threads)

    def outward(values: Table) -> np.ndarray:
        """Arrange each half-line's cells from the edge outward, as (n, 2, rungs)."""
        return np.stack([values[:, _RUNGS - 1 :: -1], values[:, _RUNGS + 1 : -1]], axis=1)

    top = outward(cells.cell_top)
    weighted = np.where(top < -HUGE, -np.inf, top + np.log(outward(cells.cell_r.hi)))
    for values, by_sd in ((top, False), (weighted, True))[: 1 + form.varying]:
        open_ = values[..., -1] > values[..., :-1].max(axis=2) + 0.1
        where = np.zeros(prover.edges.shape, bool)
        where[times] = open_
        last, growth = prover.beyond(where, _LADDER[-1], by_sd=by_sd)
        values[open_, -1] = np.minimum(values[open_, -1], np.where(growth > 0, np.inf, last))
    means = outward(cells.cell_mean.lo).min(axis=2), outward(cells.cell_mean.hi).max(axis=2)
    return [top.max(axis=2), *means, outward(cells.cell_r.lo).min(axis=2), weighted.max(axis=2)]


def prove_half_lines(
    form: Form,
    expanded: Expanded,
    edges: np.ndarray,
    plain: HalfLines,
    loose: np.ndarray,
    at_edges: np.ndarray,
    threads: DeviceThreads,
) -> HalfLines:
    """Tighten the `plain` bounds on the half-lines, and allow for a potential that grows there.

    The half-lines are cut into cells at the times marked `loose` (P,). A bound on log G far above
    those at the outermost knots, `at_edges` (P, 2), may be the fault of interval arithmetic, so an
    expansion is tried too.
    """
    prover = _Prover(expanded, edges)
    top, lo, hi, low, log_r, growth, crossing = plain
    weighted = top + log_r
    times = np.flatnonzero(loose)
    if len(times):
        better = _on_ladder(form, prover, times, threads)
        for own, new, pick in zip(
            (top, lo, hi, low, weighted),
            better,
            (np.fmin, np.fmax, np.fmin, np.fmax, np.fmin),
            strict=True,
        ):
            own[times] = pick(own[times], new)
    open_ = (top > at_edges + 3) | (top == np.inf)
    if open_.any():
        new, rate = prover.beyond(open_, 0)
        taken = (top[open_] == np.inf) | ((rate == 0) & (new < top[open_]))
        top[open_] = np.where(taken, new, top[open_])
        growth[open_] = rate * taken
    if form.varying:
        log_r = np.where(
            top > -np.inf, np.where(growth > 0, log_r, np.fmin(log_r, weighted - top)), 0
        )
    changed = growth > 0
    while changed[1:].any():
        before = growth.copy()
        for side, sign in enumerate(SIDES):
            rate = np.append(growth[1:, side], 0)
            unbounded = (hi if side else -lo) >= HUGE
            where = np.append(changed[1:, side], False)[:, None] & unbounded & (top > -np.inf)
            if where.any():
                t = np.nonzero(where)[0]
                weight, more = prover.beyond(where, 0, sign * rate)
                weight += (rate[t] / low[where]) ** 2 / 2 - sign * rate[t] * edges[t + 1, side]
                crossing[..., side][where] = weight - top[where]
                growth[where] = np.maximum(growth[where], more)
        changed = growth > before
    tilted = [form.noises.names[t > 0] == "normal" for t in range(len(top))]
    unproved = (
        ((growth > 0) & ~np.array(tilted)[:, None])
        | (crossing == np.inf).any(axis=2)
        | ~(log_r < np.inf)
    )
    return HalfLines(np.where(unproved, np.inf, top), lo, hi, low, log_r, growth, crossing)
