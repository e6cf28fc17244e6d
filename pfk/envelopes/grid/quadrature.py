"""log Z of a scalar model by the trapezoid rule, for fitting. It proves nothing.

The knots of each time are centre + scale sinh(u), for evenly spaced u, across the window that the
survey finds. On a smooth model the error falls exponentially with their number. Knots that are
held fixed make log Z a smooth function of the parameters.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.envelopes.grid import recursion
from pfk.envelopes.grid.form import Form
from pfk.envelopes.grid.jumps import MANY_JUMPS
from pfk.envelopes.grid.knots import Knots, plain_grid
from pfk.envelopes.grid.magnitudes import HUGE
from pfk.envelopes.grid.roaming import Roaming
from pfk.envelopes.grid.survey import Survey, survey
from pfk.envelopes.grid.tables import MOST_SLOTS, TILE
from pfk.errors import Unsuited
from pfk.runtime import backend
from pfk.runtime.chunks import in_chunks
from pfk.runtime.workers import DeviceThreads

_CORE_DEPTH = 9.0  # slots with a log chance above minus this get nearly even knots
_TOLERANCE = 1e-3
_ROUNDING = 1e-9  # of log Z, for each time
_MOST_PAIRS = 1e9
_TILES = 256  # in one compiled call


class Rule(NamedTuple):
    """Each array is (P, K). The first and the last slot stand for the half-lines, and weigh 0."""

    x: np.ndarray
    log_weight: np.ndarray


def _rule(found: Survey, size: int) -> Rule:
    """The rule with `size` slots at each time, across the windows of a survey."""
    x = found.knots.x.reshape(found.live.shape)

    def extent(kept: np.ndarray) -> np.ndarray:
        own = np.where(kept & np.isfinite(x), x, np.nan)
        if np.isnan(own).all(axis=1).any():
            raise Unsuited("no window holds the posterior")
        return np.stack([np.nanmin(own, axis=1), np.nanmax(own, axis=1)])[..., None]

    core = found.log_chance >= found.log_chance[:, 1:-1].max(axis=1, keepdims=True) - _CORE_DEPTH
    lower, upper = extent(core | np.roll(core, 1, axis=1) | np.roll(core, -1, axis=1))
    centre = (lower + upper) / 2
    scale = (upper - lower) / 2
    first, last = np.arcsinh((extent(found.live | np.roll(found.live, 1, axis=1)) - centre) / scale)
    step = (last - first) / (size - 2)
    u = first + step * (np.arange(size) - 0.5)
    rule = Rule(centre + scale * np.sinh(u), np.log(step * scale * np.cosh(u)))
    rule.x[:, [0, -1]] = (-np.inf, np.inf)
    rule.log_weight[:, [0, -1]] = -np.inf
    return rule


@backend.host_jit()
def _at_knots(form: Form, times: Array, x: Array) -> tuple[Array, Array, Array]:
    """log G, the mean and 1 / sd, for some tiles of knots."""

    def at(t: Array, x: Array) -> tuple[Array, Array, Array]:
        return form.potential(t, x), form.mean(t, x), 1 / form.sd(t, x)

    return jax.vmap(jax.vmap(at, (None, 0)))(times, jnp.where(jnp.isfinite(x), x, 0))


def integrate(form: Form, rule: Rule) -> float:
    """The envelope's recursion, with the values at the knots in place of bounds around them."""
    length, size = rule.x.shape
    knots = Knots(rule.x.ravel(), np.full(length, size))
    times = np.repeat(np.arange(length), size // TILE)
    tiles = in_chunks(partial(_at_knots, form), (times, rule.x.reshape(-1, TILE)), _TILES)
    log_potential, mean, inverse_sd = (values.reshape(length, size) for values in tiles)
    with DeviceThreads() as threads, np.errstate(all="ignore"):
        log_weights = log_potential + rule.log_weight
        log_weights = np.where(log_weights > -HUGE, log_weights, -np.inf)
        mean = np.clip(np.nan_to_num(mean), -HUGE, HUGE)
        inverse_sd = np.where((inverse_sd > 0) & (inverse_sd < np.inf), inverse_sd, 1)
        first = np.asarray(form.first)
        grid = plain_grid(knots, first, form.varying, log_weights, (mean, mean), inverse_sd)
        recursion.smooth(form.noises, grid, length, threads, lambda _: None)
    return float(grid.slots.rest[0])


def quadrature(form: Form, length: int) -> tuple[Rule, float, float]:
    """A rule, its log Z, and by how much twice as many knots change that."""
    with DeviceThreads() as threads, np.errstate(all="ignore"):
        found = survey(form, length, threads)
    # The change between two rules would say little about the error of either.
    if isinstance(found, Roaming) or (found.cells.rough & found.live).sum() >= MANY_JUMPS * length:
        raise Unsuited("The potential is too rough for quadrature.")
    size = TILE
    rule = _rule(found, TILE)
    value = integrate(form, rule)
    while True:
        finer = _rule(found, 2 * size)
        better = integrate(form, finer)
        error = abs(better - value)
        if error <= _TOLERANCE:
            return rule, value, error + _ROUNDING * length
        size = 2 * size
        rule = finer
        value = better
        if 2 * size > MOST_SLOTS or 4 * size**2 * length > _MOST_PAIRS:
            return rule, value, error if math.isfinite(error) else math.inf
