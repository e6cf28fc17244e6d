"""Build the envelope, and refine it until its own marginals show that it is tight.

A cell costs log acceptance as the square of its width. So the knots' density should go as the
cube root of the marginal times the curvature. A coarse cell or a half-line also gains weight at
every step, and paths that linger there can outweigh the posterior. Such *phantom mass* shows in
the marginals, and is met by adding knots there. None is ever taken away.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from pfk.envelopes.grid import recursion
from pfk.envelopes.grid.cells import MOST_LOSS, prove_cells
from pfk.envelopes.grid.form import Form
from pfk.envelopes.grid.half_lines import Expanded, HalfLines, expand, prove_half_lines
from pfk.envelopes.grid.knots import Knots, empty_grid, spread_out, whole_tiles, widened
from pfk.envelopes.grid.magnitudes import HUGE, LARGE, SMALL, WORST_LOSS
from pfk.envelopes.grid.survey import Survey, survey
from pfk.envelopes.grid.tables import MOST_SLOTS, TILE, Grid
from pfk.errors import BoundError, LimitError
from pfk.runtime.arrays import Table, Tree, first_true, rows
from pfk.runtime.progress import stage_bar
from pfk.runtime.workers import DeviceThreads

_ROUNDS = 16
_MOST_FAILURES = 5  # rounds in which some bound is not proved
_DRAWS = 4000  # the knots are balanced for so many
_COARSEST = 0.25  # the loss of a cell that a path may linger in
_HOPELESS_LOSS = 12.0  # of a whole path: one proposal in 160,000 would be accepted
_STEEPEST = 1e3  # a cap on what one cell's potential counts for, in logs
_FLOAT32_LOSS = 1e30  # a cap that lets a loss be stored in float32
_BRIDGE = 1e-3  # the weight of an empty cell between two modes, so that the knots span it
_NEGLIGIBLE = 1e-3  # a cell that loses less than this share of the average is left whole
_SLIGHT = 1e-9  # keeps a share or a weight above 0
# In particle steps of plain scalar code: one pair of slots in one pass, one step of a proposal,
# and what a round costs whatever its size.
PAIR_COST = 0.08
STEP_COST = 1.8
_ROUND_COST = 2e5
_MOST_PAIRS = 1e11
_SLOT_BYTES = 115  # held at once in a round, as measured
# A batch of proposals shares one table of each move. It has at most so many, and so many points.
_MOST_LANES = 16384
BATCH_POINTS = 7e7


class Built(NamedTuple):
    """A finished envelope, and what it costs."""

    grid: Grid
    loss: np.ndarray  # (P,) about minus the log acceptance of each time
    pairs: float  # in one pass


class Bounded(NamedTuple):
    """An envelope without its recursion. The arrays are (N,), for the cell right of each slot."""

    grid: Grid
    loss: np.ndarray  # without that of the move into the cell
    rough: np.ndarray
    unproved: np.ndarray  # of the slot itself


def effort(
    pairs: float | np.ndarray, length: int, loss: float | np.ndarray, draws: int
) -> np.ndarray:
    """For the set-up and so many draws, in particle steps."""
    proposals = draws * np.exp(np.minimum(loss, 300))
    lanes = min(_MOST_LANES, BATCH_POINTS / length)
    return PAIR_COST * pairs * (5 + proposals / lanes) + STEP_COST * length * proposals


def _pairs(size: np.ndarray) -> float:
    """The pairs of slots at neighbouring times, which one pass of the recursion visits."""
    return float(size[1:] @ size[:-1])


def _entry_loss(form: Form, knots: Knots, mean_square_r: Table) -> np.ndarray:
    """The loss of the move into each cell, given the mean of r^2 (P,) out of each time."""
    rates = np.roll(mean_square_r, 1) * float(form.noises.law(True).typical_curvature())
    rates[0] = max(float(form.noises.law(False).typical_curvature()), 1) / form.first[1] ** 2
    return knots.widths() ** 2 * knots.each(rates / 8)


def _too_costly(loss: np.ndarray, reason: str) -> LimitError:
    """The error for an envelope that is out of reach, with the times of the largest `loss`."""
    worst = ", ".join(map(str, sorted(np.argsort(-loss, kind="stable")[:3].tolist())))
    return LimitError(
        f"The grid envelope {reason}. The times that cost most are {worst}. It needs fewer knots "
        "if the series is shorter, or if the moves' noise is larger beside the posterior's spread."
    )


def first_knots(form: Form, found: Survey, require: Callable[[float], None]) -> tuple[Knots, float]:
    """The knots that a survey asks for, and the loss that they aim at."""
    knots, cells, log_chance, live = found
    length = len(knots.size)
    chance = np.exp(log_chance)
    square_r = (chance * np.nan_to_num(cells.r**2, posinf=0))[:, 1:-1].sum(axis=1)
    move_loss = cells.move_loss * (np.arange(length) < length - 1)[:, None]
    loss = move_loss + _entry_loss(form, knots, square_r).reshape(live.shape)
    bend = np.where(cells.rough, _COARSEST, np.minimum(cells.potential_loss[..., 1], _STEEPEST))
    log_mass = np.logaddexp(log_chance, np.roll(log_chance, -1, axis=1)) - math.log(2)
    depth = np.minimum(log_mass.max(axis=1, keepdims=True) - log_mass, 100)
    worth = np.cbrt(np.exp(log_mass) * np.minimum(loss + bend, WORST_LOSS)) * live

    # Lingering D below the log marginal's top costs D (move's sd / marginal's sd)^2 / 4 a step,
    # and what G lacks there. A cell may gain a part of that.
    x = np.where(np.isfinite(knots.x), knots.x, 0).reshape(live.shape)
    variance = (chance * (x - (chance * x).sum(axis=1, keepdims=True)) ** 2)[:, 1:-1].sum(axis=1)
    allowed = np.full(live.shape, _COARSEST)
    if form.noises.names[1] != "t":
        allowed = np.minimum(allowed, 1 / length + depth / (8 * variance * square_r)[:, None])
    usual = (chance * np.clip(cells.log_potential, -LARGE, LARGE))[:, 1:-1].sum(
        axis=1, keepdims=True
    )
    allowed += (depth > 6) * np.clip(usual - cells.cell_top, 0, _STEEPEST) / 4
    fewest = np.sqrt(np.minimum(loss / allowed + bend / (_COARSEST + depth / 4), WORST_LOSS)) * live
    gaps = ~live & (live.cumsum(axis=1) > 0) & (live[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
    # Between two modes, a few knots keep the wide cell away from both.
    fewest = np.maximum(fewest, 0.2 * live) + gaps * (
        _BRIDGE + 3 * (np.roll(live, 1, 1) | np.roll(live, -1, 1))
    )

    totals = worth.sum(axis=1, keepdims=True) + SMALL
    squares = (totals**1.5).sum()
    aims = np.geomspace(0.1, 12, 40)
    aim = aims[effort(squares**2 / aims, length, aims, _DRAWS).argmin()]
    weights = np.maximum(worth * totals**-0.25 * math.sqrt(squares / aim), fewest)
    t = first_true(~(weights.sum(axis=1) > 0))
    if t is not None:
        raise LimitError(
            f"The grid envelope cannot place its knots at time {t}: the model's numbers overflow "
            "there. Check its parameters."
        )
    size = whole_tiles(weights.sum(axis=1) - TILE / 3)
    if size.max() <= 2 * MOST_SLOTS:
        require(_SLOT_BYTES * size.sum())
    if size.max() > 2 * MOST_SLOTS or _pairs(size) > _MOST_PAIRS:
        raise _too_costly(
            size, f"would need {size.max():,} knots at one time and {size.sum():.1e} in all"
        )
    return spread_out(knots, weights.ravel(), np.clip(size, TILE, MOST_SLOTS)), aim


def bound(form: Form, expanded: Expanded, knots: Knots, threads: DeviceThreads) -> Bounded:
    """The envelope on these knots."""
    grid = empty_grid(knots, np.asarray(form.first), form.varying)
    size = len(knots.x)
    length = len(knots.size)
    slots = _own(grid.slots, size)
    times = grid.times
    loss = np.empty(size, np.float32)
    rough = np.empty(size, bool)
    excess = np.empty(size + 1, np.float32)
    tile_times = np.repeat(np.arange(length), knots.size // TILE)
    r = np.ones((length, 2))
    for part, cells in prove_cells(form, knots.x, tile_times, threads):
        own = (slots.node, slots.mean_lo, slots.mean_hi, slots.turn, *(slots.spread or ()))
        for column, values in zip(own, (*cells[:4], *cells.spread), strict=False):
            column[part] = values
        t = tile_times[part.start // TILE : part.stop // TILE]
        r[t] = cells.spread.low[1::TILE, None]
        loss[part] = np.minimum(cells.move_loss, _FLOAT32_LOSS) * np.repeat(t < length - 1, TILE)
        rough[part] = cells.rough
        excess[part] = cells.potential_loss[:, 0]
    halves = knots.halves
    last = slice(knots.first[-1], None)
    excess[halves] = 0
    excess[-1] = 0
    loss += np.float32(math.log(2)) - np.logaddexp(-excess[:-1], -excess[1:])
    for column in jax.tree.leaves((slots.mean_lo, slots.mean_hi, slots.turn, slots.spread)):
        column[last] = 1  # no move leaves the last time
    r[-1] = 1
    for column, values in zip(times.spread[:3], (r, r, np.log(r)), strict=True):
        column[1 : length + 1] = values[:, 0]

    low, log_r = (
        (slots.spread.low[halves], slots.spread.log_high[halves])
        if slots.spread
        else (r, np.log(r))
    )
    plain = (slots.node[halves], slots.mean_lo[halves], slots.mean_hi[halves], low, log_r)
    inner = halves + np.array([1, -1])
    # One cell is as good as a ladder where G falls outward and the mean moves one way.
    slack = (
        1.5 * np.abs(slots.mean_hi[inner] - slots.mean_lo[inner]) + (1 + slots.turn[inner]) / low
    )
    one_way = (plain[1] >= slots.mean_lo[inner] - slack) | (
        plain[2] <= slots.mean_hi[inner] + slack
    )
    loose = ((plain[0] > slots.node[inner] + 0.1) | ~one_way).any(axis=1) | form.varying
    bounds = HalfLines._make([*plain, np.zeros((length, 2)), np.full((length, 2, 2), np.nan)])
    proved = prove_half_lines(
        form,
        expanded,
        knots.edges,
        bounds,
        np.asarray(loose),
        np.asarray(slots.node[inner]),
        threads,
    )
    slots.mean_lo[halves], slots.mean_hi[halves] = np.clip(
        [proved.mean_lo, proved.mean_hi], -HUGE, HUGE
    )
    times.growth[1 : length + 1] = proved.growth
    times.crossing[1 : length + 1] = proved.crossing
    area = knots.widths()
    area[1:] += area[:-1]
    slots.node[:] += np.log(area / 2)
    slots.node[area == 0] = -np.inf
    slots.node[halves] = np.where(proved.log_top < -HUGE, -np.inf, proved.log_top)
    unproved = ~(slots.node < np.inf)
    if slots.spread:
        slots.spread.low[halves] = proved.r_low
        slots.spread.log_high[halves] = proved.log_r
        slots.spread.log_high[slots.node == -np.inf] = 0
        unproved |= ~(slots.spread.log_high < np.inf)
    else:
        unproved |= knots.each(~(np.isfinite(r[:, 0]) & (r[:, 0] > 0)))
    return Bounded(grid, loss, rough, np.asarray(unproved))


def _own(columns: Tree, size: int) -> Tree:
    """Views without the time before the first, and without the padding."""
    return rows(columns, slice(TILE, TILE + size))


def _losses(
    form: Form, knots: Knots, bounded: Bounded, chance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chance of each cell, and its loss."""
    slots = bounded.grid.slots
    length = len(knots.size)
    square_r = bounded.grid.times.spread.low[1 : length + 1] ** 2
    if slots.spread:
        square_r = knots.total(chance * _own(slots.spread.low, len(chance)) ** 2)
    widths = knots.widths()
    density = np.nan_to_num(chance / (widths + np.roll(widths, 1)), posinf=0, copy=False)
    widths *= density + np.roll(density, -1)
    return widths, np.minimum(_entry_loss(form, knots, square_r) + bounded.loss, WORST_LOSS)


def _refined(
    knots: Knots, parts: np.ndarray, worth: np.ndarray, spills: np.ndarray, reach: np.ndarray
) -> Knots:
    """Cut each cell into `parts`, and widen the window where it spills (P, 2) by a share `reach`.

    The slots that are left over in the last tile go to the cells by their `worth`.
    """
    widths = knots.widths()
    extra = spills * reach * np.diff(knots.edges)
    more = spills * np.clip(
        np.ceil(extra / (1.5 * widths[knots.halves + np.array([1, -2])] + SMALL)), 4, TILE - 4
    )
    wider, parts = widened(knots, parts * (widths > 0), extra, np.nan_to_num(more))
    size = whole_tiles(wider.total(parts))
    worth = (widened(knots, worth, extra, 0 * extra)[1] + _SLIGHT) * (parts > 0)
    shares = wider.running(worth / wider.each(wider.total(worth)))
    given = np.floor(shares * wider.each(size - 3 - wider.total(parts)) + 0.5)
    parts[:-1] += np.maximum(np.diff(given), 0) * (parts[:-1] > 0)
    return spread_out(wider, parts, size)


def _parts(mass: np.ndarray, loss: np.ndarray, rough: np.ndarray, aim: float) -> np.ndarray:
    """Into how many to cut each cell, so that the total loss comes down to `aim`."""
    costly = np.flatnonzero(mass * np.minimum(loss, MOST_LOSS) > _NEGLIGIBLE * aim / len(mass))
    cost = mass[costly] * np.minimum(loss[costly], MOST_LOSS)
    # Phantom mass goes when its cells are a little finer, and a jump needs much finer ones.
    most = np.where(
        (rough | np.roll(rough, 1) | np.roll(rough, -1))[costly],
        32,
        np.maximum(3, np.sqrt(loss[costly])),
    )
    worth = np.cbrt(cost)
    parts = np.ones(len(mass))
    for factor in np.geomspace(1, 100, 25) / worth.max(initial=SMALL):
        parts[costly] = np.clip(
            np.rint(factor * worth * np.where(most == 32, 4, 1)), 1, np.minimum(np.ceil(most), 32)
        )
        if (cost / parts[costly] ** 2).sum() <= aim:
            break
    return parts


def _around_unproved(knots: Knots, unproved: np.ndarray, reach: np.ndarray) -> Knots:
    """Cut the first few cells with no bound at each time, and widen the window at such an end."""
    is_early = knots.running(unproved * 1.0) < 16
    parts = 1 + 7.0 * (unproved & np.roll(unproved, -1) & is_early)
    return _refined(knots, parts, parts, unproved[knots.halves], reach)


def _no_bound(bounded: Bounded) -> BoundError:
    """The error for an envelope that has slots with no bound."""
    first_slots = np.asarray(bounded.grid.times.first)
    row = int(np.searchsorted(first_slots, bounded.unproved.argmax() + TILE, "right")) - 1
    return BoundError(
        f"The grid envelope found no bound at time {row - 1}: the potential has a pole, or grows "
        "faster than the noise allows, or the sd of the move comes near 0."
    )


def build(
    form: Form, length: int, progress: bool | None, require: Callable[[float], None]
) -> Built:
    """The best envelope of some rounds. `require` raises if a round's bytes are too many."""
    best: Built | None = None
    least_cost = math.inf
    with (
        DeviceThreads() as threads,
        stage_bar(length, progress, "Finding the posterior") as bar,
        np.errstate(all="ignore"),
    ):
        expanded = threads.submit(expand, form, length)
        knots, aim = first_knots(form, survey(form, length, threads), require)
        reach = np.full((length, 2), 0.25)  # the share by which each end of a window would widen
        failures = 0
        for number in range(_ROUNDS):
            require(_SLOT_BYTES * len(knots.x))
            bar.reset()
            bar.set_description(f"Envelope, round {number + 1}")
            bounded = bound(form, expanded.result(), knots, threads)
            if bounded.unproved.any():
                failures += 1
                if failures > _MOST_FAILURES:
                    break
                spills = bounded.unproved[knots.halves]
                knots = _around_unproved(knots, bounded.unproved, reach)
                reach = reach * (1 + spills)
                continue

            log_chance = recursion.smooth(form.noises, bounded.grid, length, threads, bar.update)
            chance = _own(np.exp(log_chance, out=log_chance), len(knots.x))
            mass, loss = _losses(form, knots, bounded, chance)
            by_time = np.maximum(-np.log(knots.total(mass * np.exp(-loss)) + _SLIGHT), 0)
            built = Built(bounded.grid, by_time, _pairs(knots.size))
            cost = float(effort(built.pairs, length, by_time.sum(), _DRAWS))
            if np.isfinite(bounded.grid.slots.rest[0]) and (best is None or cost < least_cost):
                best = built
                least_cost = cost

            # Another round must save more than it costs.
            after_another = effort(1.5 * built.pairs, length, aim, _DRAWS) + _ROUND_COST
            if cost < after_another or by_time.sum() < 1.3 * aim:
                break
            outside = chance[knots.halves]
            spills = outside > max(0.02 * aim / length, outside.max() / 1000)
            # While the half-lines hold the mass, the marginals say little about the cells.
            worth_cutting = loss > _COARSEST / 2 * (outside.sum() > 1)
            parts = _parts(mass * worth_cutting, loss, bounded.rough, aim)
            knots = _refined(knots, parts, np.cbrt(mass * loss), spills, reach)
            reach = reach * (1 + 0.5 * spills)
            if knots.size.max() > MOST_SLOTS or _pairs(knots.size) > _MOST_PAIRS:
                break
    if best is None:
        raise _no_bound(bounded)
    if not best.loss.sum() < _HOPELESS_LOSS:
        digits = best.loss.sum() / math.log(10)
        raise _too_costly(best.loss, f"would accept about one path in 1e{digits:.0f}")
    return best
