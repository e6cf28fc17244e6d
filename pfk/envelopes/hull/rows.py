"""Propose paths from the hull by integrating over all of its pieces at every step.

One step's integrals are a *row*. Their sum is h, so these proposals know their chance of
acceptance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.base.randomness import streams
from pfk.base.randomness.streams import Label, uniform
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import take
from pfk.envelopes.hull.build import Built
from pfk.envelopes.hull.pieces import Hull, as_column, point_in, weights
from pfk.envelopes.rejection import NEVER, ROUNDING, Verdict


class Landing(NamedTuple):
    """The new states of n proposals after one step, with two terms of their log acceptance."""

    x: Array
    log_hull: Array  # log U there
    log_mass: Array  # log h of the state that was left


def by_row(hull: Hull, mean: Array, sd: Array, label: Label) -> Landing:
    """Draw one step for each of n labels, from a normal density times the hull.

    `mean` has n entries, or one that all share.
    """
    found = weights(as_column(hull), mean, sd)
    running = backend.staged(np.tri(len(hull.knot)) @ found.shares)
    level = uniform(label.count_bits) * running[-1]
    piece = backend.staged((running[:-1] <= level).sum(axis=0))
    x = backend.staged(point_in(hull, piece, mean, sd, jnp.asarray(uniform(label.move_bits))))
    knot, value, slope = take(hull[:3], piece)
    return Landing(x, value + slope * (x - knot), found.log_total())


def by_rows(model: NoiseModel, built: Built, labels: Label) -> tuple[Verdict, Array]:
    """Propose a path for each label, and return their log chances and the paths (n, N).

    A chance is a product of factors G h / U. If one is above 1, it is returned in place of the
    product, so that the caller sees the wrong bound.
    """

    def step(before: Array, row: tuple) -> tuple[Array, Landing]:
        t, hull, move = row
        landing = by_row(
            hull, move.gain * before + move.drift, move.sd, backend.staged(streams.at(labels, t))
        )
        return landing.x, landing

    start = jnp.zeros(len(labels.count_bits))
    rows = jnp.arange(model.size), built.hulls, built.moves
    x, log_hull, log_mass = backend.scan_some(step, start, rows, model.length)[1]
    potentials = jax.vmap(jax.vmap(model.log_potential, (None, 0)))(model.times(), x)
    ahead = jnp.pad(log_mass[1:], ((0, 1), (0, 0)))  # which is 0 from the last time on
    factors = potentials + ahead - built.hulls.level[:, None] - log_hull
    factors = jnp.where((jnp.arange(model.size) < model.length)[:, None], factors, 0)
    is_undefined = jnp.isnan(factors)
    worst = factors.max(axis=0)
    log_ratio = jnp.where(worst > ROUNDING, worst, jnp.minimum(factors.sum(axis=0), 0))
    nan_time = jnp.where(is_undefined.any(axis=0), is_undefined.argmax(axis=0), NEVER)
    return Verdict(log_ratio, nan_time.astype(jnp.int32)), x.T
