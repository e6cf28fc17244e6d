"""The hull's set-up, which is pure: knots from a Gaussian approximation, then one pass backwards.

With h_{P-1} = 1, U_t is the hull of G_t h_t, and h_{t-1} is the mean of U_t under the move. U_t is
log-concave, so h_{t-1} is too, and the tangents of the next hull lie above it in turn.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.envelopes.hull.pieces import Hull, as_column, hull_of, weights
from pfk.gaussian import scalar
from pfk.gaussian.scalar import Move
from pfk.runtime import backend
from pfk.tracing.concavity import proved_concave
from pfk.tracing.exposed import Exposed

_STRETCH = math.sqrt(3)  # knots at the quantiles of a normal so much wider lose the least
_LOSS = 1.4  # a step loses about this times q / K^2 of the log acceptance
_REACH = 3.5  # deviations, at which the posterior's skew is measured
FEWEST_KNOTS = 16
MOST_KNOTS = 256
_FINEST = 1e-11  # the least spacing of knots, as a share of the move's sd or of their own size


class Outline(NamedTuple):
    """What the knots are placed by."""

    moves: Move
    mode: Array  # (N,)
    scales: Array  # (2, N) the posterior's deviation to either side
    loss: Array  # () of a path's log acceptance, times K^2
    is_proved: Array  # () whether the potentials are concave, and the moves have noise


class Built(NamedTuple):
    """The envelope."""

    moves: Move
    hulls: Hull
    log_mass: Array
    is_precise: Array  # () whether float64 tells the knots apart


def suits(model: Exposed) -> bool:
    """Whether the model's code has the hull's form. Its numbers decide the rest."""
    return model.is_scalar() and model.is_affine() and model.laws[0] == "normal"


def knots_for(loss: float, aim: float = 1.0) -> int:
    """The fewest, among powers of 2, that lose no more than `aim`."""
    return int(np.clip(2 ** math.ceil(math.log2(max(loss / aim, 1)) / 2), FEWEST_KNOTS, MOST_KNOTS))


def most_loss(length: int) -> float:
    """A bound on `Outline.loss`, for when it is traced."""
    return _LOSS * length


def outline_about(
    model: Exposed, about: scalar.Approximation, scales: Array, is_concave: Array
) -> Outline:
    """From the parts that `outline` finds, for a caller who has them already."""
    moves = scalar.affine_moves(model)
    is_seen = jnp.arange(model.size) < model.length
    bend = (1 / about.step_variance - 1 / moves.sd**2) * about.variance
    loss = _LOSS * jnp.where(is_seen, jnp.clip(jnp.nan_to_num(bend, nan=1), 0, 1), 0).sum()
    has_noise = ((moves.sd > 0) | ~is_seen).all()
    return Outline(moves, about.mode, scales, loss, has_noise & is_concave)


def outline(model: Exposed) -> Outline:
    """Of a model that `suits`."""
    about = scalar.approximation(model, scalar.first_guess(model))
    scales = scalar.reaches(model, about, _REACH) / _REACH
    return outline_about(model, about, scales, proved_concave(model.log_potential, model.times()))


def build(model: Exposed, plan: Outline, count: int) -> Built:
    """The envelope with so many knots at each time."""
    offsets = _STRETCH * np.array([NormalDist().inv_cdf((j + 0.5) / count) for j in range(count)])
    knots = plan.mode[:, None] + offsets * jnp.where(offsets < 0, *plan.scales[..., None])

    def tangents(t: Array, x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: model.log_potential(t, x), (x,), (jnp.ones(()),))

    values, slopes = jax.vmap(jax.vmap(tangents, (None, 0)))(model.times(), knots)

    def step(ahead: Array, row: tuple[Array, Array, Array, Array, Move]) -> tuple[Array, Hull]:
        knot, value, slope, before, move = row
        hull = backend.staged(hull_of(knot, value + ahead[0], slope + ahead[1]))
        found = weights(as_column(hull), move.gain * before + move.drift, move.sd)
        mean_slope = (hull.slope[:, None] * found.shares).sum(axis=0) / found.shares.sum(axis=0)
        return jnp.stack([found.log_total(), move.gain * mean_slope]), hull

    rows = knots, values, slopes, jnp.roll(knots, 1, axis=0), plan.moves
    first, hulls = backend.scan_some(step, jnp.zeros((2, count)), rows, model.length, reverse=True)
    finest = _FINEST * jnp.maximum(plan.moves.sd, jnp.abs(plan.mode))
    is_apart = jnp.diff(knots, axis=1).min(axis=1) > finest
    is_precise = (is_apart | (jnp.arange(model.size) >= model.length)).all()
    return Built(plan.moves, hulls, first[0, 0] + hulls.level.sum(), is_precise)
