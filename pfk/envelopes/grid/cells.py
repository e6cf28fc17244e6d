"""Bound the potential and the move on each cell between two knots, by interval arithmetic.

Each knot then takes the looser of the bounds from the two cells beside it.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.intervals import spans
from pfk.analysis.intervals.refine import Profile, profile
from pfk.analysis.intervals.spans import Span, with_margin
from pfk.analysis.tracing.program import Program
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Table, rows
from pfk.base.runtime.backend import staged
from pfk.base.runtime.chunks import chunks
from pfk.base.runtime.workers import DeviceThreads
from pfk.envelopes.grid.form import Form
from pfk.envelopes.grid.magnitudes import HUGE
from pfk.envelopes.grid.tables import TILE, Spread

_TILES = 128  # tiles in one compiled call
_WAITING = 32  # the most calls whose results wait in memory
MOST_LOSS = 3.0  # the log acceptance that a cell is taken to lose if nothing better is known
_MOST_EXCESS = 1e6  # a cap on the reported gap between a log bound and the value at its knot


class Cells(NamedTuple):
    """Proved bounds and plain values of the model, with one entry for each knot or half-line."""

    # Bounds that hold across both cells of a knot, as in `Slots`.
    log_top: Table  # an upper bound on log G
    mean_lo: Table
    mean_hi: Table
    turn: Table
    spread: Spread
    # Bounds on log G, the move's mean and 1 / sd, over the cell to the right.
    cell_top: Table
    cell_mean: Span
    cell_r: Span
    # Only for placing knots: the values at the knot, and the log acceptance lost in that cell.
    log_potential: Table
    mean: Table
    r: Table
    undefined: Table
    potential_loss: Table
    move_loss: Table
    rough: Table  # whether the potential or the move may jump in that cell


def _reciprocal(sd: Profile) -> Profile:
    """Derive bounds on 1 / sd from those on sd.

    The chord of 1 / sd lies above the reciprocal of the chord of sd, by at most `bulge`.
    """
    value, whole = (
        spans.reciprocal(spans.meet(s, Span(0.0, jnp.inf))) for s in (sd.value, sd.range)
    )
    bulge = (sd.range.hi - sd.range.lo) ** 2 * whole.hi**3 / 4
    above = sd.below * whole.hi**2
    below = sd.above * whole.hi**2 + bulge
    return Profile(
        value, 1 / sd.computed, sd.undefined, Span(jnp.maximum(whole.lo, 0), whole.hi), above, below
    )


def _change(value: Span) -> Array:
    """The most by which a value differs between the two ends of each cell."""
    return jnp.maximum(value.hi[1:] - value.lo[:-1], value.hi[:-1] - value.lo[1:])


def _steady(sd: Array, size: int) -> Profile:
    """The exact bounds on 1 / sd at `size` points, for an sd that does not depend on the state."""
    r = jnp.full(size, 1 / sd)
    zeros = jnp.zeros(size - 1)
    return Profile(spans.point(r), r, jnp.zeros(size, bool), spans.point(r[1:]), zeros, zeros)


def _tile(law: Array, x: Array, g: Profile, mean: Profile, sd: Profile | Array) -> Cells:
    """Combine the bounds on log G, the mean and the sd into `Cells` for one tile of knots.

    `x` holds the tile's positions, and one more on either side. `law` holds the noise law's
    `widest` and its typical curvature.
    """
    r = staged(_reciprocal(sd)) if isinstance(sd, Profile) else _steady(sd, len(x))
    own = x[1:-1]
    width = x[1:] - x[:-1]
    # A knot has the finite cells beside it, and a half-line has itself.
    has_left = jnp.isfinite(width[:-1]) | (own == jnp.inf)
    has_right = jnp.isfinite(width[1:]) | (own == -jnp.inf)

    def largest(at_left_end: Array, at_right_end: Array | None = None) -> Array:
        left = (at_left_end if at_right_end is None else at_right_end)[:-1]
        return jnp.maximum(
            jnp.where(has_left, left, -jnp.inf), jnp.where(has_right, at_left_end[1:], -jnp.inf)
        )

    def by_chord(chord: Array, ends: Array, gap: Array, plain: Array) -> Array:
        return largest(*(jnp.where(chord, end + gap, plain) for end in (ends[:-1], ends[1:])))

    peak = jnp.maximum(g.value.hi[:-1], g.value.hi[1:])
    chord = peak + g.above + jnp.log1p(
        jnp.exp(-jnp.abs(jnp.diff(g.value.hi)))
    ) < g.range.hi + np.log(2)
    log_top = with_margin(by_chord(chord, g.value.hi, g.above, g.range.hi))

    # The residual (x' - mean) r differs from its bilinear form by a share of itself, and a shift.
    widest, curvature = law
    high = r.range.hi
    rise = _change(mean.value)
    shear = _change(r.value)
    turn = _change(mean.value) * high
    share = jnp.maximum(r.above, r.below) / r.range.lo
    shift = (
        rise * shear / 4 + jnp.maximum(mean.above, mean.below) * high / (1 - share)
    ) / r.range.lo
    fine = (turn <= widest) & (shift * high <= 1) & (share <= 0.1) & (shear <= r.range.lo / 2)
    mean_hi = by_chord(fine, mean.value.hi, shift, mean.range.hi)
    mean_lo = -by_chord(fine, -mean.value.lo, shift, -mean.range.lo)
    low = -largest(
        *(
            -jnp.where(fine, end * (1 - share), r.range.lo)
            for end in (r.value.lo[:-1], r.value.lo[1:])
        )
    )
    # log r lies below the log of its chord, which bends by at most (shear / r)^2.
    log_gap = share + (shear / r.range.lo) ** 2 / 8
    log_high = by_chord(fine, jnp.log(r.value.hi), log_gap, jnp.log(high))
    spread = Spread(
        low, jnp.minimum(largest(high), HUGE), log_high, largest(jnp.where(fine, shear, 0))
    )

    # Hand-written bounds may have no lower end, and floats may overflow.
    value = jnp.where(jnp.isfinite(g.value.lo), g.value.lo, jnp.fmin(g.computed, g.value.hi))[1:-1]
    excess = jnp.where(log_top > -HUGE, jnp.minimum(log_top - value, _MOST_EXCESS), 0)
    bent = curvature * (turn**2 + (shear / r.range.lo) ** 2) / 8 + shift * high + 2 * log_gap
    middle = jnp.where(jnp.isfinite(own), mean.computed[1:-1], jnp.nan)
    return Cells(
        log_top=jnp.where(log_top < -HUGE, -jnp.inf, log_top),
        mean_lo=jnp.clip(mean_lo, -HUGE, HUGE),
        mean_hi=jnp.clip(mean_hi, -HUGE, HUGE),
        turn=largest(jnp.where(fine, turn, 0)),
        spread=spread,
        cell_top=with_margin(g.range.hi)[1:],
        cell_mean=rows(mean.range, slice(1, None)),
        cell_r=rows(r.range, slice(1, None)),
        log_potential=g.value.hi[1:-1],
        mean=middle,
        r=r.value.hi[1:-1],
        undefined=g.undefined[1:-1],
        potential_loss=jnp.stack([excess, g.above[1:]], axis=-1),
        move_loss=jnp.where(jnp.isfinite(bent), bent, MOST_LOSS)[1:],
        rough=~jnp.isfinite(g.above + mean.above + r.above)[1:],
    )


# Each function is compiled by itself, so that models share what they have in common.
@backend.host_jit("staged quick")
def _profiles(program: Program, times: Array, x: Array) -> Profile:
    """Bound a function of (t, x) at and between the points in each row of `x`."""
    return jax.vmap(lambda t, x: profile(program, (t,), x))(times, x)


@backend.host_jit()
def _at_zero(program: Program, times: Array) -> Array:
    """Evaluate at each time a function of (t, x) that does not depend on x."""
    return jax.vmap(program, (0, None))(times, 0.0)


_combined = backend.host_jit("staged quick")(jax.vmap(_tile, (None, 0, 0, 0, 0)))


def _tiles(form: Form, times: np.ndarray, x: np.ndarray) -> Cells:
    """Compute `Cells` for tiles of knots. Each row of `x` has one extra position at either end."""
    g, mean = (_profiles(program, times, x) for program in (form.potential, form.mean))
    sd = _profiles(form.sd, times, x) if form.varying else _at_zero(form.sd, times)
    law = form.noises.law(True)
    return _combined(np.array([law.widest, law.typical_curvature()]), x, g, mean, sd)


def prove_cells(
    form: Form, x: np.ndarray, tile_times: np.ndarray, threads: DeviceThreads
) -> Iterator[tuple[slice, Cells]]:
    """Bound the model around all the knots `x`, on several threads.

    It yields each slice of `x` with its bounds, in the order in which they finish.
    """
    wide = np.concatenate([[np.inf], x, [-np.inf]])
    windows = np.lib.stride_tricks.sliding_window_view(wide, TILE + 2)[::TILE]

    def work(chunk: tuple[slice, tuple[np.ndarray, np.ndarray]]) -> Cells:
        span, (times, slots) = chunk
        count = span.stop - span.start
        return jax.tree.map(
            lambda a: np.asarray(a)[:count].reshape(count * TILE, *a.shape[2:]),
            _tiles(form, times, slots),
        )

    pending = chunks((tile_times, windows), _TILES)
    for group in iter(lambda: list(itertools.islice(pending, _WAITING)), []):
        for (span, _), cells in threads.finished(work, group):
            yield slice(span.start * TILE, span.stop * TILE), cells


def all_cells(form: Form, x: np.ndarray, times: np.ndarray, threads: DeviceThreads) -> Cells:
    """Bound the model around the knots `x` (n, TILE), one row for each time, in that shape."""
    parts = [
        cells
        for _, cells in sorted(
            prove_cells(form, x.ravel(), times, threads), key=lambda p: p[0].start
        )
    ]
    return jax.tree.map(lambda *a: np.concatenate(a).reshape(*x.shape, *a[0].shape[1:]), *parts)
