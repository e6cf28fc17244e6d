"""Where the knots go: at first by the survey, and then by the envelope's own marginals.

A cell costs log acceptance as the square of its width. So the knots' density should go as the
cube root of the marginal times the curvature. A coarse cell or a half-line also gains weight at
every step, and paths that linger there can outweigh the posterior. Such *phantom mass* shows in
the marginals, and is met by adding knots there. None is ever taken away.

All of this is estimation. It affects the cost of a draw, and never its law.
"""

import math
from collections.abc import Callable

import numpy as np

from pfk.envelopes.grid import cost, jumps
from pfk.envelopes.grid.bounding import Bounded, own_slots
from pfk.envelopes.grid.cells import MOST_LOSS
from pfk.envelopes.grid.form import Form
from pfk.envelopes.grid.knots import Knots, spread_out, whole_tiles, widened
from pfk.envelopes.grid.magnitudes import LARGE, SMALL, WORST_LOSS
from pfk.envelopes.grid.survey import CoarsePosterior
from pfk.envelopes.grid.tables import MOST_SLOTS, TILE
from pfk.envelopes.grid.unconfined import AIM, Unconfined
from pfk.errors import LimitError
from pfk.runtime.arrays import Table, first_true

COARSEST = 0.25  # the loss of a cell that a path may linger in
SLIGHT = 1e-9  # keeps a share or a weight above 0
_STEEPEST = 1e3  # a cap on what one cell's potential counts for, in logs
_DEEPEST = 100  # a cap on how far below the top of its marginal a cell counts as lying, in logs
_BRIDGE = 1e-3  # the weight of an empty cell between two modes, so that the knots span it
_NEGLIGIBLE = 1e-3  # a cell that loses less than this share of the average is left whole
_MOST_PARTS = 32  # into which one cell is cut in a round
_ROOM_FOR_JUMPS = 0.8  # a share of the most slots. The rest is left for later rounds.
_NARROW = 0.01  # a cell of this share of the usual width has had its jump found
_AIMS = np.geomspace(0.1, 12, 40)  # the losses of a whole path that are weighed against each other


def _entry_loss(form: Form, knots: Knots, mean_square_r: Table) -> np.ndarray:
    """The loss of the move into each cell, given the mean of r^2 (P,) out of each time."""
    rates = np.roll(mean_square_r, 1) * float(form.noises.law(True).typical_curvature())
    rates[0] = max(float(form.noises.law(False).typical_curvature()), 1) / form.first[1] ** 2
    return knots.widths() ** 2 * knots.each(rates / 8)


def _expected(found: CoarsePosterior, values: Table) -> np.ndarray:
    """(P, 1): the mean of some values at the survey's knots, under its marginals."""
    return (np.exp(found.log_chance) * values)[:, 1:-1].sum(axis=1, keepdims=True)


def _allowed_loss(
    form: Form, found: CoarsePosterior, depth: np.ndarray, square_r: np.ndarray
) -> np.ndarray:
    """What each cell may gain at a step, before the paths that linger in it become phantom mass.

    Lingering at a `depth` D below the log marginal's top costs D (move's sd / marginal's sd)^2 / 4
    a step, and what G lacks there. A cell may gain a part of that.
    """
    allowed = np.full(depth.shape, COARSEST)
    if form.noises.names[1] != "t":
        x = np.where(np.isfinite(found.knots.x), found.knots.x, 0).reshape(depth.shape)
        centre = (np.exp(found.log_chance) * x).sum(axis=1, keepdims=True)
        variance = _expected(found, (x - centre) ** 2)
        allowed = np.minimum(allowed, 1 / len(depth) + depth / (8 * variance * square_r))
    usual = _expected(found, np.clip(found.cells.log_potential, -LARGE, LARGE))
    lacking = np.clip(usual - found.cells.cell_top, 0, _STEEPEST)
    return allowed + (depth > 6) * lacking / 4


def _between_modes(live: np.ndarray) -> np.ndarray:
    """A few knots for the cells between two modes, which keep the wide cell away from both."""
    after_one = live.cumsum(axis=1) > 0
    before_one = live[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    beside_one = np.roll(live, 1, axis=1) | np.roll(live, -1, axis=1)
    return (~live & after_one & before_one) * (_BRIDGE + 3 * beside_one)


def _wanted(form: Form, found: CoarsePosterior) -> tuple[np.ndarray, float]:
    """How many cells each cell of the survey should become, and the loss that this aims at."""
    knots, cells, log_chance, live = found
    length = len(knots.size)
    square_r = _expected(found, np.nan_to_num(cells.r**2, posinf=0))
    has_move = (np.arange(length) < length - 1)[:, None]
    entry_loss = _entry_loss(form, knots, square_r[:, 0]).reshape(live.shape)
    move_loss = cells.move_loss * has_move + entry_loss
    bend = np.where(cells.rough, COARSEST, np.minimum(cells.potential_loss[..., 1], _STEEPEST))
    log_mass = np.logaddexp(log_chance, np.roll(log_chance, -1, axis=1)) - math.log(2)

    # So many are needed against phantom mass, whatever the aim.
    depth = np.minimum(log_mass.max(axis=1, keepdims=True) - log_mass, _DEEPEST)
    allowed = _allowed_loss(form, found, depth, square_r)
    too_much = move_loss / allowed + bend / (COARSEST + depth / 4)
    fewest = np.maximum(np.sqrt(np.minimum(too_much, WORST_LOSS)) * live, 0.2 * live)
    fewest += _between_modes(live)

    worth = np.cbrt(np.exp(log_mass) * np.minimum(move_loss + bend, WORST_LOSS)) * live
    totals = worth.sum(axis=1, keepdims=True) + SMALL
    squares = (totals**1.5).sum()
    aim = _AIMS[cost.effort(squares**2 / _AIMS, length, _AIMS, cost.DRAWS).argmin()]
    return np.maximum(worth * totals**-0.25 * math.sqrt(squares / aim), fewest), aim


def first_knots(
    form: Form, found: CoarsePosterior | Unconfined, require: Callable[[float], None]
) -> tuple[Knots, float]:
    """The knots that a survey asks for, and the loss that they aim at."""
    if isinstance(found, Unconfined):
        return found.knots(), AIM
    wanted, aim = _wanted(form, found)
    t = first_true(~(wanted.sum(axis=1) > 0))
    if t is not None:
        raise LimitError(
            f"The grid envelope cannot place its knots at time {t}: the model's numbers overflow "
            "there. Check its parameters."
        )
    size = whole_tiles(wanted.sum(axis=1) - TILE / 3)
    too_wide = size.max() > 2 * MOST_SLOTS
    if not too_wide:
        require(cost.SLOT_BYTES * size.sum())
    if too_wide or cost.count_pairs(size) > cost.MOST_PAIRS:
        reason = f"would need {size.max():,} knots at one time and {size.sum():.1e} in all"
        raise cost.too_costly(size, reason)
    return spread_out(found.knots, wanted.ravel(), np.clip(size, TILE, MOST_SLOTS)), aim


def losses(
    form: Form, knots: Knots, bounded: Bounded, chance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chance of each cell and its loss, given the chance of each slot."""
    spread = own_slots(bounded.grid.slots.spread, len(chance))
    if spread:
        square_r: Table = knots.total(chance * spread.low**2)
    else:
        square_r = bounded.grid.times.spread.low[1 : len(knots.size) + 1] ** 2
    mass = knots.widths()
    density = np.nan_to_num(chance / (mass + np.roll(mass, 1)), posinf=0, copy=False)
    mass *= density + np.roll(density, -1)
    return mass, np.minimum(_entry_loss(form, knots, square_r) + bounded.loss, WORST_LOSS)


def parts_for(mass: np.ndarray, loss: np.ndarray, rough: np.ndarray, aim: float) -> np.ndarray:
    """Into how many to cut each cell, so that the total loss comes down to `aim`."""
    expected = mass * np.minimum(loss, MOST_LOSS)
    costly = np.flatnonzero(expected > _NEGLIGIBLE * aim / len(mass))
    expected = expected[costly]
    # Phantom mass goes when its cells are a little finer, and a jump needs much finer ones.
    near_jump = (rough | np.roll(rough, 1) | np.roll(rough, -1))[costly]
    most = np.where(near_jump, _MOST_PARTS, np.maximum(3, np.sqrt(loss[costly])))
    most = np.minimum(np.ceil(most), _MOST_PARTS)
    worth = np.cbrt(expected)
    parts = np.ones(len(mass))
    for factor in np.geomspace(1, 100, 25) / worth.max(initial=SMALL):
        parts[costly] = np.clip(np.rint(factor * worth * np.where(near_jump, 4, 1)), 1, most)
        if (expected / parts[costly] ** 2).sum() <= aim:
            break
    return parts


def refined(
    knots: Knots, parts: np.ndarray, worth: np.ndarray, spills: np.ndarray, reach: np.ndarray
) -> Knots:
    """Cut each cell into `parts`, and widen the window where it spills (P, 2) by a share `reach`.

    The slots that are left over in the last tile go to the cells by their `worth`.
    """
    widths = knots.widths()
    extra = spills * reach * np.diff(knots.edges)
    outermost = widths[knots.halves + np.array([1, -2])]
    extra_parts = spills * np.clip(np.ceil(extra / (1.5 * outermost + SMALL)), 4, TILE - 4)
    wider, parts = widened(knots, parts * (widths > 0), extra, np.nan_to_num(extra_parts))
    size = whole_tiles(wider.total(parts))

    left_over = size - 3 - wider.total(parts)
    worth = (widened(knots, worth, extra, 0 * extra)[1] + SLIGHT) * (parts > 0)
    shares = wider.running(worth / wider.each(wider.total(worth)))
    given = np.floor(shares * wider.each(left_over) + 0.5)
    parts[:-1] += np.maximum(np.diff(given), 0) * (parts[:-1] > 0)
    return spread_out(wider, parts, size)


def around_unproved(knots: Knots, unproved: np.ndarray, reach: np.ndarray) -> Knots:
    """Cut the first few cells with no bound at each time, and widen the window at such an end."""
    is_early = knots.running(unproved * 1.0) < 16
    parts = 1 + 7.0 * (unproved & np.roll(unproved, -1) & is_early)
    return refined(knots, parts, parts, unproved[knots.halves], reach)


def around_jumps(form: Form, knots: Knots, rough: np.ndarray) -> Knots | None:
    """With knots around the jumps in the `rough` cells. None if those are few."""
    widths = knots.widths()
    usual = knots.each(np.diff(knots.edges)[:, 0] / knots.size)
    cells = np.flatnonzero(rough & (widths > _NARROW * usual))
    if len(cells) < jumps.MANY_JUMPS * len(knots.size):
        return None
    slots, around = jumps.find_jumps(form, knots, cells)
    room = (_ROOM_FOR_JUMPS * MOST_SLOTS - knots.size) // jumps.KNOTS_FOR_A_JUMP
    kept = jumps.most_central(knots, slots, room)
    if not len(kept):
        return None
    more = jumps.with_knots(knots, slots[kept], around[kept])
    worth = more.widths()
    return refined(more, np.ones(len(worth)), worth, *np.zeros((2, len(more.size), 2)))
