"""Locate the posterior roughly, with a coarse grid at each time that zooms in on it.

Moves are blurred to the spacing of the knots, and a peak between two knots raises both. So a
coarse grid sees too wide a posterior, and does not miss a narrow one.
"""

import contextlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.base.errors import Unsuited
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import first_true
from pfk.base.runtime.padding import table_size
from pfk.base.runtime.workers import DeviceThreads
from pfk.envelopes.grid import recursion
from pfk.envelopes.grid.cells import Cells, all_cells
from pfk.envelopes.grid.form import Form
from pfk.envelopes.grid.knots import EVEN, Knots, plain_grid, spread_out, widened
from pfk.envelopes.grid.magnitudes import HUGE, LARGE, SMALL
from pfk.envelopes.grid.tables import SIDES, TILE
from pfk.envelopes.grid.unconfined import Unconfined, unconfined_windows
from pfk.models.model import impossible, undefined

_ROUNDS = 40
_NARROWEST = 1e-9  # the least half-width, as a share of the centre, that keeps knots distinct
_BLURRED = 0.3  # moves count as blurred if the log of their widening is above this
# After this many blurred rounds with mass at the grid's edges, the state may count as unconfined.
_MOST_UNSETTLED = 3
_RUNAWAY = 1e3  # paths have run away if they spread this much more than a walk with their steps
_ASTRAY = 3.0  # and may have, from this much more
_OUTSIDE = -3.0  # a half-line with a higher log chance holds the paths
_HELD = 3.0  # the spread that the search then starts from, in deviations of a move
_MARGIN = 0.25  # the share of its window by which a search that is lost moves an end outward
_WIDENINGS = 8
_NOISE_SHAPE = (1024, 128)  # (times, paths) of the prior's noise. Longer series reuse it.


class CoarsePosterior(NamedTuple):
    """The posterior's approximate marginals, on a grid of TILE states at each time."""

    knots: Knots
    cells: Cells  # (P, TILE)
    log_chance: np.ndarray  # (P, TILE) the log marginal of each knot and half-line
    live: np.ndarray  # (P, TILE) whether the cell to the right needs knots


@backend.host_jit("once", static_argnums=2)
def _prior_windows(form: Form, length: Array, size: int, noise: Array) -> Array:
    """Simulate the prior with normal noise. Gives (size, 3): its mean, its sd and a move's sd."""

    def move(x: Array, t: Array) -> tuple[Array, Array]:
        mean, sd = (jnp.vectorize(program, excluded={0})(t, x) for program in (form.mean, form.sd))
        moved = mean + sd * noise[t % len(noise)]
        return jnp.where(jnp.abs(moved) < LARGE, moved, x), jnp.stack([x.mean(), x.std(), sd.min()])

    return backend.scan_some(
        move, form.first[0] + form.first[1] * noise[-1], jnp.arange(size), length
    )[1]


def _first_windows(form: Form, length: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """List the centre and the spread (P,) of the states among which each search starts.

    They are the prior's, unless its paths run away, as under a mean with a term in exp(-x). Then
    only the potential holds the state in, and the search widens from where the paths began. If they
    stray less far, that is the second choice.
    """
    noise = np.random.default_rng(0).normal(size=_NOISE_SHAPE)
    noise -= noise.mean(axis=1, keepdims=True)
    prior = np.asarray(_prior_windows(form, length, table_size(length), noise))
    centre, spread, step = prior[:length].T
    of_a_walk = np.sqrt(spread[0] ** 2 + np.cumsum(step**2))
    if not (spread > _ASTRAY * of_a_walk).any():
        return [(centre, spread)]
    start = centre[0] if np.isnan(form.start) else form.start
    is_first = np.arange(length) == 0
    held = np.where(is_first, centre, start), np.where(is_first, spread, _HELD * np.median(step))
    return [held] if (spread > _RUNAWAY * of_a_walk).any() else [(centre, spread), held]


def _generous_potentials(cells: Cells, spacing: np.ndarray) -> np.ndarray:
    """Give each coarse knot a log weight (P, TILE), raised where a peak may lie beside it."""
    value = np.array(cells.log_potential)
    top = cells.cell_top
    at_edges = value[:, [1, -2]]
    outside = top[:, [0, -2]]
    value[:, [0, -1]] = np.where((at_edges < -HUGE) & (outside < np.inf), outside, at_edges)
    at_knots = value[:, 1:-1]  # a view
    at_knots[cells.undefined[:, 1:-1] | (at_knots == np.inf)] = -np.inf

    # Intervals can be loose on a wide cell. A true peak also shows as a bend in the values.
    left = at_knots[:, :-1]
    right = at_knots[:, 1:]
    bend = np.abs(np.pad(np.diff(at_knots, 2), ((0, 0), (1, 1)), "edge"))
    credible = np.maximum(left, right) + np.minimum(bend[:, :-1], bend[:, 1:]) / 4
    proved = np.where(top < np.inf, top, -np.inf)[:, 1:-2]
    peak = np.fmin(proved, credible) - 2
    for end in (left, right):
        np.maximum(end, peak, out=end)
    at_knots += np.log(spacing)
    return np.where((value > -HUGE) & (value < np.inf), value, -np.inf)


def _check_alive(cells: Cells, log_weights: np.ndarray) -> None:
    """Raise an error that gives the cause, if at some time every state has a weight of 0."""
    t = first_true(log_weights.max(axis=1) == -np.inf)
    if t is None:
        return
    if cells.undefined[t].any():
        raise undefined(t)
    if (cells.cell_top[t, :-1] < -HUGE).all():
        raise impossible(t)
    raise Unsuited(f"The grid envelope found no bound on the potential at time {t}.")


def _blurred(
    form: Form, knots: Knots, cells: Cells, threads: DeviceThreads
) -> tuple[np.ndarray, np.ndarray]:
    """Smooth the model on a coarse grid, with its moves widened to the spacing of the knots.

    Returns each state's log marginal, and the factor by which the sd of its move was widened.
    """
    x = knots.x.reshape(-1, TILE)
    spacing = np.median(np.diff(x[:, 1:-1]), axis=1, keepdims=True)
    log_weights = _generous_potentials(cells, spacing)
    _check_alive(cells, log_weights)

    inner = np.clip(np.arange(TILE), 1, TILE - 2)  # a half-line moves as its edge does
    mean = np.nan_to_num(cells.mean[:, inner], posinf=HUGE, neginf=-HUGE)
    r = cells.r[:, inner]
    sd = np.sqrt(np.nan_to_num(r**-2.0) + np.roll(spacing, -1) ** 2 / 4)
    # A knot stands for its two half cells. If their means are far apart, its move gets a flat top.
    rise = np.abs(np.diff(mean[:, 1:-1]))
    rise = np.minimum(*(rise[:, np.clip(np.arange(TILE) - k, 0, TILE - 4)] for k in (1, 2)))
    flat = np.clip(rise - 2 * sd, 0, LARGE) / 2
    log_weights[:-1] -= np.log1p(0.8 * flat / sd)[:-1]

    first = np.array([form.first[0], np.hypot(form.first[1], spacing[0, 0] / 2)])
    grid = plain_grid(knots, first, form.varying, log_weights, (mean - flat, mean + flat), 1 / sd)
    log_chance = recursion.smooth(form.noises, grid, len(x), threads, lambda _: None)
    if not np.isfinite(grid.slots.rest[0]):
        raise Unsuited("The grid envelope found no path that explains the data.")
    return log_chance[TILE : TILE + x.size].reshape(x.shape), sd * r


def _likely(knots: Knots, log_chance: np.ndarray, depth: float) -> tuple[np.ndarray, np.ndarray]:
    """Mark the cells (P, TILE) that need knots, and the edges (P, 2) that have too much mass."""
    likely = log_chance > -depth
    likely[:, [1, -2]] |= likely[:, [0, -1]]
    live = (likely | np.roll(likely, -1, axis=1)) & (knots.widths().reshape(likely.shape) > 0)
    spills = np.maximum(log_chance[:, [0, -1]], log_chance[:, [1, -2]]) > 5 - depth
    return live, spills


def _across(
    form: Form, edges: np.ndarray, depth: float, threads: DeviceThreads
) -> CoarsePosterior | None:
    """The posterior on even grids across all the windows (n, P, 2) tried; None if it spills.

    A half-line moves as its edge does, so paths that the moves pull away from the data can gain by
    passing through half-lines. The search then chases them, unless the edges are far off.
    """
    ends = np.stack([edges[..., 0].min(axis=0), edges[..., 1].max(axis=0)], axis=1)
    spills = np.ones(ends.shape, bool)
    for _ in range(_WIDENINGS):
        ends = ends + _MARGIN * SIDES * spills * np.diff(ends)
        x = ends.mean(axis=1, keepdims=True) + np.diff(ends) / 2 * EVEN
        knots = Knots(x.ravel(), np.full(len(x), TILE))
        cells = all_cells(form, x, np.arange(len(x)), threads)
        if cells.undefined.any():
            break
        log_chance, _ = _blurred(form, knots, cells, threads)
        live, spills = _likely(knots, log_chance, depth)
        if not spills.any():
            return CoarsePosterior(knots, cells, log_chance, live)
    return None


def _zoomed(
    form: Form, centre: np.ndarray, spread: np.ndarray, threads: DeviceThreads
) -> CoarsePosterior | Unconfined:
    """Zoom in from states with this centre and spread (P,), until the grids settle."""
    length = len(centre)
    reach = np.maximum(8 * spread, _NARROWEST * np.abs(centre) + SMALL)
    is_resolved = (8 * spread >= reach).all()  # else no window is narrow enough for the noise
    knots = Knots((centre[:, None] + reach[:, None] * EVEN).ravel(), np.full(length, TILE))
    depth = np.log(length) + 13
    before = np.full(length, np.inf)
    unsettled = 0
    unconfined = None
    tried = []
    for number in range(_ROUNDS):
        x = knots.x.reshape(length, TILE)
        cells = all_cells(form, x, np.arange(length), threads)
        log_chance, blur = _blurred(form, knots, cells, threads)
        if number == 0:
            unconfined = unconfined_windows(centre, spread, cells)
        live, spills = _likely(knots, log_chance, depth)
        widths = knots.widths().reshape(x.shape)
        span = (widths * live).sum(axis=1)
        tried.append(knots.edges)
        is_last = number == _ROUNDS - 1
        is_outside = log_chance[:, [0, -1]] > _OUTSIDE
        is_lost = is_outside.any() and (is_last or not span.all())
        if is_lost and is_resolved and (wide := _across(form, np.array(tried), depth, threads)):
            return wide
        log_blur = np.nansum(np.exp(log_chance) * np.log(blur), axis=1)[:-1]
        blurred = log_blur.max(initial=0) > _BLURRED
        unsettled += bool(blurred and spills.any())
        if unconfined is not None and unsettled >= _MOST_UNSETTLED:
            return unconfined
        coarse = (live.sum(axis=1) < 14) | (blurred and span.sum() < 0.8 * before.sum())
        if not (spills.any() or (coarse & (span < 0.8 * before)).any()) or is_last:
            break
        # Keep a cell on either side of the likely ones, so that no mass lies at the new edges.
        kept = (live | np.roll(live, 1, axis=1) | np.roll(live, -1, axis=1)) & (widths > 0)
        usual = np.median(widths[:, 1:-2], axis=1, keepdims=True)
        weights = np.where(live, widths, np.minimum(widths, 2 * usual)) * kept
        extra = spills * (span[:, None] * np.where(is_outside, 3, 0.5))
        knots = spread_out(*widened(knots, weights.ravel(), extra, extra), knots.size)
        before = np.where(spills.any(axis=1), np.inf, span)
    beside = np.maximum(np.roll(log_chance, 1, axis=1), np.roll(log_chance, -1, axis=1))
    t = first_true((cells.undefined & (beside > -depth)).any(axis=1))
    if t is not None:
        raise undefined(t)
    return CoarsePosterior(knots, cells, log_chance, live)


def survey(form: Form, length: int, threads: DeviceThreads) -> CoarsePosterior | Unconfined:
    """Locate the posterior, by zooming in from the prior's spread.

    If the grids do not settle and the potential varies little, it returns `Unconfined`.
    """
    *earlier, last = _first_windows(form, length)
    for start in earlier:
        with contextlib.suppress(Unsuited):
            found = _zoomed(form, *start, threads)
            if isinstance(found, Unconfined) or found.log_chance[:, [0, -1]].max() < _OUTSIDE:
                return found
    return _zoomed(form, *last, threads)
