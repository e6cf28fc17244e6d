"""The pilot's particle filters. They estimate costs and scales; no draw's law rests on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from pfk.analysis.intervals.spans import Span
from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.base.errors import LimitError
from pfk.base.randomness.streams import Label, child, uniform
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Table, first_true, rows
from pfk.base.runtime.padding import table_size
from pfk.forests.bounds.box_bound import Boxes
from pfk.forests.bounds.level_sets import LevelSets
from pfk.forests.continuous import ContinuousDynamics, log_potential_at, move, start
from pfk.models.model import undefined

_ROUNDING = 1e-9  # by which a point may lie outside its box, as a share of its size
_NO_SPREAD = 1e-12  # a deviation, as a share of the centre, that is only rounding


class FilterSummary(NamedTuple):
    """What the pilot's particle filter found, with one row for each time."""

    log_mean: np.ndarray  # (P,) log of the predictive mean of G_t; -inf if all weights were 0
    centre: np.ndarray  # (P, ...) the mean of the resampled particles
    scale: np.ndarray  # (P, ...) their standard deviation
    pairs: np.ndarray  # (P,) E[k (k - 1)] of the rounded counts, which sums to about the mean side


def usable(filtered: FilterSummary) -> FilterSummary:
    """Mend a filter's summary so that every time has a finite centre and a positive scale."""
    centre = np.nan_to_num(filtered.centre, nan=0, posinf=0, neginf=0)
    scale = np.nan_to_num(filtered.scale, nan=0, posinf=0)
    scale = np.where(scale > _NO_SPREAD * np.abs(centre), scale, 1 + np.abs(centre))
    return filtered._replace(centre=centre, scale=scale)


def check_weights(log_mean: np.ndarray, size: int) -> None:
    """Raise at the first time when a filter of `size` particles met NaN, or had no weight left."""
    t = first_true(~np.isfinite(log_mean))
    if t is None:
        return
    if log_mean[t] != -np.inf:
        raise undefined(t)
    raise LimitError(
        f"A draw is out of reach, or no path can explain the data: at time {t} all {size} "
        "particles of the pilot had potential 0. Check the observation there, widen the "
        "potential, or mark it as missing. If the model has a box, `within`, widen that."
    )


def _resample(weights: Array, offset: Table, size: int) -> Array:
    """The indices of `size` particles, chosen by systematic resampling from a uniform `offset`."""
    edges = jnp.ceil(jnp.cumsum(weights / weights.sum()) * size - offset)
    marks = jnp.zeros(size, int).at[edges.astype(int)].add(1, mode="drop")
    return jnp.minimum(jnp.cumsum(marks), len(weights) - 1)


def point_filter(model: ModelPrograms, seed: Label, size: int) -> FilterSummary:
    """Run a bootstrap filter of `size` particles. Where all weights are 0 it keeps them all."""
    found = _point_filter(
        model.padded(), seed, np.arange(table_size(model.length)), model.length, size
    )
    return FilterSummary._make(rows(jax.device_get(found), slice(model.length)))


@backend.host_jit(static_argnums=4)
def _point_filter(
    model: ModelPrograms, seed: Label, times: Array, length: Array, size: int
) -> tuple[Array, ...]:
    """The compiled part of `point_filter`. Only the first `length` of the times are filtered."""
    ranks = jnp.arange(size)

    def step(x: Array, t: Array) -> tuple[Array, tuple[Array, ...]]:
        log_weights = log_potential_at(model, t, x)
        log_mean = logsumexp(log_weights) - jnp.log(size)
        mean = jnp.where(jnp.isfinite(log_mean), jnp.exp(log_weights - log_mean), 1.0)
        label = child(seed, ranks, t + 1)
        kept = x[_resample(mean, uniform(label.count_bits[0]), size)]
        scale = jnp.maximum(kept.std(axis=0), x.std(axis=0) / 100)
        pairs = (jnp.floor(mean) * (2 * mean - jnp.floor(mean) - 1)).mean()
        x = move(model, jnp.minimum(t + 1, length - 1), label, kept)
        return x, (log_mean, kept.mean(axis=0), scale, pairs)

    return backend.scan_some(step, start(model, child(seed, ranks, 0)), times, length)[1]


@backend.host_jit()
def audit_boxes(
    dynamics: ContinuousDynamics, level_sets: LevelSets, scale: Array, seed: Label
) -> Array:
    """Try the bounds on random boxes. Returns (P,) whether a point was seen to break them."""
    boxes = Boxes(dynamics, level_sets)
    ranks = jnp.arange(256)
    shape = (len(ranks), *dynamics.model.shape)

    def at(t: Array) -> Array:
        label = child(seed, ranks, t)
        key = jax.random.key(label.count_bits[0].astype(jnp.int64), impl="threefry2x32")
        normals = jax.random.normal(key, (3, *shape))
        x = level_sets.centre[t] + 2 * scale[t] * normals[0]
        below, above = scale[t] * jnp.exp(3 * normals[1:] - 2)
        box = Span(x - below, x + above)
        mean = dynamics.mean(t, x)
        later = jnp.minimum(t + 1, dynamics.length - 1)
        moved = move(dynamics.model, later, label, x)
        image = boxes.advance(later, label, box, mean)
        doubt = _ROUNDING * (scale[t] + jnp.abs(moved))
        lost = (moved < image.lo - doubt) | (moved > image.hi + doubt)
        lost = lost.reshape(len(ranks), -1).any(axis=1) & (mean > 0) & (later > t)
        return ((mean < 0) | (mean > boxes.mean(t, box)) | lost).any()

    return lax.map(at, jnp.arange(dynamics.length))
