"""Find the posterior roughly, on one tile of knots for each time that zooms in on it.

Moves are blurred to the spacing of the knots, and a peak between two knots raises both. So a
coarse grid sees too wide a posterior, and does not miss a narrow one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.envelopes.grid import recursion
from pfk.envelopes.grid.cells import Cells, all_cells
from pfk.envelopes.grid.form import Form
from pfk.envelopes.grid.knots import Knots, empty_grid, spread_out, widened
from pfk.envelopes.grid.magnitudes import HUGE, LARGE, SMALL
from pfk.envelopes.grid.tables import TILE
from pfk.errors import Unsuited
from pfk.model import impossible, undefined
from pfk.runtime import backend
from pfk.runtime.arrays import first_true
from pfk.runtime.padding import table_size
from pfk.runtime.workers import DeviceThreads

_ROUNDS = 40
_NARROWEST = 1e-9  # a window, as a share of its centre, in which the knots are still distinct
_EVEN = np.concatenate([[-np.inf], np.linspace(-1, 1, TILE - 2), [np.inf]])
_NOISE = np.random.default_rng(0).normal(size=(64, 32))


class Survey(NamedTuple):
    """Where the posterior lies, as one tile of knots at each time shows it."""

    knots: Knots
    cells: Cells  # (P, TILE)
    log_chance: np.ndarray  # (P, TILE) of each slot
    live: np.ndarray  # (P, TILE) whether the cell to the right needs knots


@backend.host_jit(static_argnums=2)
def _prior_windows(form: Form, length: Array, size: int) -> Array:
    """(size, 2): the centre and the spread of a few paths from the prior, with normal noise."""

    def move(x: Array, t: Array) -> tuple[Array, Array]:
        mean, sd = (jnp.vectorize(program, excluded={0})(t, x) for program in (form.mean, form.sd))
        moved = mean + sd * jnp.asarray(_NOISE)[t % len(_NOISE)]
        return jnp.where(jnp.abs(moved) < LARGE, moved, x), jnp.stack([x.mean(), x.std()])

    return backend.scan_some(
        move, form.first[0] + form.first[1] * _NOISE[-1], jnp.arange(size), length
    )[1]


def _blurred(
    form: Form, knots: Knots, cells: Cells, threads: DeviceThreads
) -> tuple[np.ndarray, np.ndarray]:
    """The log chances of the slots, and by how much the moves from each were widened."""
    x = knots.x.reshape(-1, TILE)
    length = len(knots.size)
    spacing = np.median(np.diff(x[:, 1:-1]), axis=1, keepdims=True)
    value = np.array(cells.log_potential)
    top = cells.cell_top
    value[:, [0, -1]] = np.where(
        (value[:, [1, -2]] < -HUGE) & (top[:, [0, -2]] < np.inf),
        top[:, [0, -2]],
        value[:, [1, -2]],
    )
    top = np.where(top < np.inf, top, -np.inf)
    value[:, 1:-1] = np.where(
        cells.undefined[:, 1:-1] | (value[:, 1:-1] == np.inf), -np.inf, value[:, 1:-1]
    )
    # Intervals can be loose on a wide cell. A true peak also shows as a bend in the values.
    bend = np.abs(np.pad(np.diff(value[:, 1:-1], 2), ((0, 0), (1, 1)), "edge"))
    credible = (
        np.maximum(value[:, 1:-2], value[:, 2:-1]) + np.minimum(bend[:, :-1], bend[:, 1:]) / 4
    )
    peak = np.fmin(top[:, 1:-2], credible) - 2
    for end in (value[:, 1:-2], value[:, 2:-1]):
        np.maximum(end, peak, out=end)
    value[:, 1:-1] += np.log(spacing)
    value = np.where((value > -HUGE) & (value < np.inf), value, -np.inf)
    t = first_true(value.max(axis=1) == -np.inf)
    if t is not None:
        if cells.undefined[t].any():
            raise undefined(t)
        raise (
            impossible(t)
            if (cells.cell_top[t, :-1] < -HUGE).all()
            else Unsuited(f"The grid envelope found no bound on the potential at time {t}.")
        )
    inner = np.clip(np.arange(TILE), 1, TILE - 2)  # a half-line moves as its edge does
    mean = np.nan_to_num(cells.mean[:, inner], posinf=HUGE, neginf=-HUGE)
    r = cells.r[:, inner]
    # A knot stands for its two half cells. Where their means are far apart, so is its move's top.
    rise = np.abs(np.diff(mean[:, 1:-1]))
    rise = np.minimum(*(rise[:, np.clip(np.arange(TILE) - k, 0, TILE - 4)] for k in (1, 2)))
    sd = np.sqrt(np.nan_to_num(r**-2.0) + np.roll(spacing, -1) ** 2 / 4)
    flat = np.clip(rise - 2 * sd, 0, LARGE) / 2
    value[:-1] -= np.log1p(0.8 * flat / sd)[:-1]
    grid = empty_grid(
        knots, np.array([form.first[0], np.hypot(form.first[1], spacing[0, 0] / 2)]), form.varying
    )
    slots = grid.slots
    own = slice(TILE, TILE + x.size)
    slots.node[own], slots.mean_lo[own], slots.mean_hi[own] = np.reshape(
        [value, mean - flat, mean + flat], (3, -1)
    )
    spread, part, sds = (
        (slots.spread, own, sd.ravel())
        if slots.spread
        else (grid.times.spread, slice(1, length + 1), sd[:, 0])
    )
    spread.low[part] = 1 / sds
    spread.log_high[part] = -np.log(sds)
    spread.high[:] = 0
    log_chance = recursion.smooth(form.noises, grid, length, threads, lambda _: None)[own]
    if not np.isfinite(slots.rest[0]):
        raise Unsuited("The grid envelope found no path that explains the data.")
    return log_chance.reshape(x.shape), sd * r


def survey(form: Form, length: int, threads: DeviceThreads) -> Survey:
    """Start from the prior's windows, and zoom in until they stop changing."""
    centre, spread = np.asarray(_prior_windows(form, length, table_size(length)))[:length].T
    reach = np.maximum(8 * spread, _NARROWEST * np.abs(centre) + SMALL)
    knots = Knots((centre[:, None] + reach[:, None] * _EVEN).ravel(), np.full(length, TILE))
    depth = np.log(length) + 13
    before = np.full(length, np.inf)
    for number in range(_ROUNDS):
        x = knots.x.reshape(length, TILE)
        cells = all_cells(form, x, np.arange(length), threads)
        log_chance, blur = _blurred(form, knots, cells, threads)
        likely = log_chance > -depth
        likely[:, [1, -2]] |= likely[:, [0, -1]]
        widths = knots.widths().reshape(x.shape)
        live = (likely | np.roll(likely, -1, axis=1)) & (widths > 0)
        span = (widths * live).sum(axis=1)
        spills = np.maximum(log_chance[:, [0, -1]], log_chance[:, [1, -2]]) > 5 - depth
        blurred = np.nansum(np.exp(log_chance) * np.log(blur), axis=1)[:-1].max(initial=0) > 0.3
        coarse = (live.sum(axis=1) < 14) | (blurred and span.sum() < 0.8 * before.sum())
        if not (spills.any() or (coarse & (span < 0.8 * before)).any()) or number == _ROUNDS - 1:
            break
        # A cell on either side of what is likely keeps the next round off its edges.
        kept = (live | np.roll(live, 1, axis=1) | np.roll(live, -1, axis=1)) & (widths > 0)
        usual = np.median(widths[:, 1:-2], axis=1, keepdims=True)
        weights = np.where(live, widths, np.minimum(widths, 2 * usual)) * kept
        extra = spills * (span[:, None] * np.where(log_chance[:, [0, -1]] > -3, 3, 0.5))
        knots = spread_out(*widened(knots, weights.ravel(), extra, extra), knots.size)
        before = np.where(spills.any(axis=1), np.inf, span)
    beside = np.maximum(np.roll(log_chance, 1, axis=1), np.roll(log_chance, -1, axis=1))
    t = first_true((cells.undefined & (beside > -depth)).any(axis=1))
    if t is not None:
        raise undefined(t)
    return Survey(knots, cells, log_chance, live)
