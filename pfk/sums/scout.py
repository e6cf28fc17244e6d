"""Look across a wide range of states for mass that Newton's searches have missed, in pure JAX.

A path may pass to either side of a barrier at any time, so a posterior can have far more modes than
any set of starts would find. Here each time's range is cut into a few cells, and all paths through
them are summed. A cell is a Gaussian bump times the potential, and it acts as one state at the peak
of that product. Its spread blurs the moves, so a coarse sum sees too wide a posterior, and not too
narrow a one. The range zooms in until the blur stops falling.

The sum is rough, and only says where the nodes of a quadrature should go.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import rows
from pfk.base.runtime.lanes import lanes_max
from pfk.models.noise_laws import NOTHING
from pfk.sums.nodes import SIDES, between, even_nodes

_CELLS = 32  # at each time
_DEPTH = 20.0  # a cell is *live* if its log chance is above minus this
_HALVINGS = 8  # of the search for a cell's peak, within two of its bump's deviations
_BEYOND = 0.5  # the share of the windows' whole range by which the first round looks past each end
_MOST_ROUNDS = 12
_SETTLED = 0.6  # a range that would shrink to no less than this share needs no further round
_WIDER = 1.3  # one that would grow by more does, since it has mass at an end
_ENOUGH = 6  # with so many cells across a window, a peak beside it would have been seen


class _Cells(NamedTuple):
    """The cells of all times. Each array is (N, K)."""

    x: Array  # the peak
    variance: Array  # about it
    log_weight: Array
    mean: Array  # of the move out of the cell
    move_variance: Array  # of that move, with the blur from the cell's spread


class _Look(NamedTuple):
    """The state of the zoom."""

    ranges: Array  # (2, N) that the next round covers
    wanted: Array  # (2, N) the given windows, extended to the mass that the last round saw
    rounds: Array  # that may still be made


def _cell(model: NoiseModel, t: Array, centre: Array, width: Array) -> _Cells:
    """Describe one cell, by Laplace's approximation to its bump times the potential."""
    spread = width / 2

    def height(z: Array) -> Array:
        return model.log_potential(t, centre + spread * z) - z**2 / 2

    def slope(z: Array) -> Array:
        return jax.jvp(height, (z,), (jnp.ones(()),))[1]

    def halve(i: Array, z: Array) -> Array:
        return z + jnp.nan_to_num(jnp.sign(slope(z))) * jnp.exp2(-1.0 * i)

    z = lax.fori_loop(0, _HALVINGS, halve, jnp.zeros(()))
    top, at_centre = jax.vmap(height)(jnp.stack([z, 0 * z]))
    z = jnp.where(top >= at_centre, z, 0)  # the search may have crossed a jump
    curvature = jnp.nan_to_num(-jax.jvp(slope, (z,), (jnp.ones(()),))[1], posinf=1)
    sd = spread * lax.rsqrt(jnp.maximum(curvature, 1))
    x = centre + spread * z
    means, scales = jax.vmap(model.move, (None, 0))(t, x + sd * np.array([0, -1, 1]))
    move_variance = scales[0] ** 2 + jnp.nanmean((means[1:] - means[0]) ** 2)
    can_move = jnp.isfinite(means[0] + move_variance) & (t < model.length - 1)
    log_weight = jnp.fmax(top, at_centre) + jnp.log(sd)
    has_weight = (abs(log_weight) < -NOTHING) & (can_move | (t == model.length - 1))
    return _Cells(
        x,
        sd**2,
        jnp.where(has_weight, log_weight, NOTHING),
        jnp.where(can_move, means[0], 0),
        jnp.where(can_move, move_variance, 1),
    )


def _log_chances(model: NoiseModel, cells: _Cells) -> Array:
    """Sum over all paths through the cells, for each cell's log chance (N, K)."""

    def through(t: Array, logs: Array, axis: int) -> Array:
        """Carry log weights across the move out of time t, summing over one of its two axes."""
        before = rows(rows(cells, t), np.s_[:, None])
        after = rows(cells, jnp.minimum(t + 1, model.length - 1))
        inverse_sd = lax.rsqrt(before.move_variance + after.variance)
        moves = model.move_law().log_shape((after.x - before.mean) * inverse_sd)
        terms = jnp.expand_dims(logs, 1 - axis) + moves
        top = terms.max(axis=axis, keepdims=True)
        total = (inverse_sd * jnp.exp(terms - top)).sum(axis=axis)
        return jnp.fmax(top.ravel() + jnp.log(total), NOTHING)

    def forth(reached: Array, t: Array) -> tuple[Array, Array]:
        own = reached + cells.log_weight[t]
        return through(t, own, 0), own

    def back(ahead: Array, t: Array) -> tuple[Array, Array]:
        return through(jnp.maximum(t - 1, 0), ahead + cells.log_weight[t], 1), ahead

    centre, scale = model.first()
    e = (cells.x[0] - centre) * lax.rsqrt(scale**2 + cells.variance[0])
    first = -(e**2) / 2 if model.laws[0] in ("uniform", "fixed") else model.first_law().log_shape(e)
    times = jnp.arange(model.size)
    past = backend.scan_some(forth, first, times, model.length)[1]
    future = backend.scan_some(back, jnp.zeros(_CELLS), times, model.length, reverse=True)[1]
    return jax.nn.log_softmax(past + future, axis=1)


def _looked(model: NoiseModel, windows: Array, look: _Look) -> _Look:
    """Sum over cells across the present ranges, and choose the next ranges."""
    centres, width = even_nodes(look.ranges[0, :, None], look.ranges[1, :, None], _CELLS)
    at_one_time = jax.vmap(_cell, (None, None, 0, None))
    cells = jax.vmap(at_one_time, (None, 0, 0, 0))(model, model.times(), centres, width[:, 0])
    log_chance = _log_chances(model, cells)
    is_seen = jnp.arange(model.size) < model.length
    is_live = (log_chance > -_DEPTH) & (cells.log_weight > NOTHING) & is_seen[:, None]

    def reach(marked: Array, x: Array) -> Array:
        """How far (2, N) the marked cells lie to each side; -inf if there are none."""
        return jnp.where(marked, SIDES[..., None] * x, -np.inf).max(axis=2)

    # Blur alone widens the posterior without giving it a new peak.
    beside = jnp.pad(log_chance, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_peak = is_live & (log_chance >= jnp.maximum(beside[:, :-2], beside[:, 2:]))
    is_missed = (reach(is_peak, cells.x) > SIDES * windows).any()
    outermost = reach(is_live, centres) + width[:, 0]
    wanted = jnp.where(is_missed, SIDES * jnp.maximum(outermost, SIDES * windows), windows)

    span = look.ranges[1] - look.ranges[0]
    # A heavy tail is live however far out, so with only one mode an end needs far more mass.
    least = -_DEPTH * jnp.where(is_missed, 3 / 4, 1 / 4)
    spills = (least < log_chance[:, [0, -1]].T) & is_live[:, [0, -1]].T
    ranges = jnp.where(is_live.any(axis=1), SIDES * (outermost + spills * span / 2), look.ranges)
    ranges = between(ranges, model.walls(model.times()))
    growth = jnp.log((ranges[1] - ranges[0]) / span)
    shrinks = growth.mean(where=is_seen) < np.log(_SETTLED)
    fineness = jnp.log((windows[1] - windows[0]) / width[:, 0]).mean(where=is_seen)
    is_clear = ~is_missed & (fineness > np.log(_ENOUGH))
    goes_on = (shrinks & ~is_clear) | (growth > np.log(_WIDER)).any()
    return _Look(ranges, wanted, goes_on * (look.rounds - 1))


def extended(model: NoiseModel, windows: Array, is_needed: Array) -> Array:
    """Extend the windows (2, N) to all the mass seen, if some marginal has a peak beyond them.

    At each time, the search starts from a range that holds the windows of all times. It takes no
    time unless `is_needed`.
    """

    def step(look: _Look) -> _Look:
        new = _looked(model, windows, look)
        return jax.tree.map(lambda a, b: jnp.where(look.rounds > 0, a, b), new, look)

    is_seen = jnp.arange(model.size) < model.length
    ends = jnp.nanmax(jnp.where(is_seen, SIDES * windows, -np.inf), axis=1, keepdims=True)
    ranges = SIDES * (ends + _BEYOND * ends.sum()) * jnp.ones(model.size)
    ranges = between(ranges, model.walls(model.times()))
    first = _Look(ranges, windows, is_needed * jnp.int64(_MOST_ROUNDS))
    return lax.while_loop(lambda look: lanes_max(look.rounds) > 0, step, first).wanted
