"""log Z of a scalar model with the host's stronger checks, where no proof rules out a surprise.

The windows come from the grid's survey, whose interval bounds see every peak of the potential. The
nodes of each time are centre + scale sinh(u), for evenly spaced u. The same bounds then show
whether the potential rises between two nodes by more than its values there explain.

The survey can lose a mode of the paths, as the plain quadrature can, and each loss lowers the sum.
So where the two disagree, the nodes must cover the windows of both.
"""

import contextlib
from typing import NamedTuple

import jax
import numpy as np

from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.analysis.tracing.reading import Reading
from pfk.base.errors import Unsuited
from pfk.base.runtime import backend
from pfk.base.runtime.padding import repeated
from pfk.base.runtime.workers import DeviceThreads
from pfk.envelopes.grid.bounding import bound, refuse_if_divergent
from pfk.envelopes.grid.cells import all_cells, prove_cells
from pfk.envelopes.grid.form import Form, read_form
from pfk.envelopes.grid.half_lines import expand
from pfk.envelopes.grid.jumps import MANY_JUMPS
from pfk.envelopes.grid.knots import EVEN, Knots
from pfk.envelopes.grid.survey import CoarsePosterior, survey
from pfk.envelopes.grid.tables import TILE
from pfk.envelopes.grid.unconfined import Unconfined
from pfk.models.within import Box
from pfk.sums.nodes import SIDES, between, sinh_nodes
from pfk.sums.quadrature import Hosted
from pfk.sums.trapezoid import Rule, summed

NAME = "The grid envelope"
_SURVEY_BYTES = 40_000  # the measured memory of `survey` for each time
_CORE_DEPTH = 9.0  # slots with a log chance above minus this get nearly even nodes
_CORE_SHARE = 0.6  # of a window that is about Gaussian, the share that is as deep as that
_DOUBT = 3.0  # times their errors: how far two right sums may differ
_SLIGHT = 1e-5  # a difference that shows no missed mass
_GOAL = 1e-3  # an error that needs no finer rule
_TOLERANCE = 0.05  # the largest with which a value is given
_MOST_NODES = 2048
_MOST_PAIRS = 1e9
_LARGEST_RISE = 50.0  # a cap, whose exponential is finite


def require_survey(reading: Reading) -> None:
    """Raise unless the coarse search for the posterior would fit in memory."""
    reading.require(_SURVEY_BYTES * reading.length, NAME)


class _Range(NamedTuple):
    """Where the nodes of each time go. Each array is (2, P), for the lower and the upper end."""

    window: np.ndarray
    core: np.ndarray  # within which they are nearly even

    def joined(self, windows: np.ndarray) -> "_Range":
        """Widen this range to hold some other windows too."""
        middle = windows.mean(axis=0)
        other = windows, middle + _CORE_SHARE * (windows - middle)
        pairs = zip(self, other, strict=True)
        return _Range(*(SIDES * np.fmax(SIDES * a, SIDES * b) for a, b in pairs))

    def holds(self, other: "_Range") -> bool:
        """Whether the windows hold the other's cores."""
        return bool((SIDES * other.core <= SIDES * self.window).all())

    def rule(self, size: int, box: Box | None) -> Rule:
        """Place `size` nodes at each time."""
        window, core = (ends[..., None, None] for ends in self)
        walls = None if box is None else np.stack(np.broadcast_arrays(*box))[..., None]
        offsets = np.array([[0.5], [1.0]])
        return Rule(*sinh_nodes(between(window, walls), core, size, offsets, walls))


def _range_of(found: CoarsePosterior) -> _Range:
    """The range in which the survey found mass."""
    x = found.knots.x.reshape(found.live.shape)

    def extent(kept: np.ndarray) -> np.ndarray:
        own = np.where(kept & np.isfinite(x), x, np.nan)
        if np.isnan(own).all(axis=1).any():
            raise Unsuited("no window holds the posterior")
        return np.stack([np.nanmin(own, axis=1), np.nanmax(own, axis=1)])

    core = found.log_chance >= found.log_chance[:, 1:-1].max(axis=1, keepdims=True) - _CORE_DEPTH
    return _Range(
        extent(found.live | np.roll(found.live, 1, axis=1)),
        extent(core | np.roll(core, 1, axis=1) | np.roll(core, -1, axis=1)),
    )


def _hidden(form: Form, x: np.ndarray, chances: np.ndarray, threads: DeviceThreads) -> float:
    """Bound the share of Z that peaks of the potential between the nodes (P, K) could add."""
    slots = x.copy()
    slots[:, [0, -1]] = (-np.inf, np.inf)
    times = np.repeat(np.arange(len(x)), x.shape[1] // TILE)
    values = np.empty(x.size)
    excess = np.empty(x.size)  # of the bound around each node over its value
    for part, cells in prove_cells(form, slots.ravel(), times, threads):
        values[part] = cells.log_potential
        excess[part] = cells.potential_loss[:, 0]
    bends = np.nan_to_num(np.abs(np.diff(values.reshape(x.shape)[:, 1:-1], 2)), nan=np.inf)
    bends = np.pad(bends, ((0, 0), (2, 2)), "edge")
    explained = np.max([bends[:, :-2], bends[:, 1:-1], bends[:, 2:]], axis=0)
    rise = np.clip(excess.reshape(x.shape)[:, 1:-1] - explained, 0, _LARGEST_RISE)
    return float((chances[:, 1:-1] * np.expm1(rise)).sum())


@backend.host_jit("default")
def _summed(model: NoiseModel, rule: Rule) -> tuple[jax.Array, ...]:
    """Sum over the given nodes. Returns log Z, its error, and each node's posterior chance."""
    found, chances = summed(model, rule)
    return found.value, found.error(model), chances


class Sum(NamedTuple):
    """A value of log Z, and its error."""

    value: float
    error: float

    def exceeds(self, other: "Sum") -> bool:
        """Whether this value is clearly the higher, so that the other must have missed mass."""
        return self.value - other.value > _SLIGHT + _DOUBT * (self.error + other.error)


def _refined(form: Form, model: NoiseModel, where: _Range, threads: DeviceThreads) -> Sum:
    """Double the nodes until the error is small or stops falling, and give the best sum."""
    length = int(model.length)
    size = TILE
    hidden = np.inf
    best = Sum(np.nan, np.inf)
    while size <= _MOST_NODES and size**2 * length <= _MOST_PAIRS:
        rule = where.rule(size, model.box)
        padded = jax.tree.map(lambda a: repeated(a, model.size), rule)
        value, error, chances = jax.device_get(_summed(model, padded))
        before = hidden
        hidden = _hidden(form, rule.x[:, 0], chances[:length], threads)
        if error + hidden < best.error:
            best = Sum(float(value), float(error + hidden))
        if best.error < _GOAL or (hidden > _TOLERANCE and hidden > before / 2):
            break
        size *= 2
    return best


def _located(form: Form, plain: Hosted, threads: DeviceThreads) -> CoarsePosterior:
    """Locate the posterior by the survey; or if that fails, by an accurate plain quadrature."""
    length = plain.windows.shape[1]
    with contextlib.suppress(Unsuited):
        found = survey(form, length, threads)
        if not isinstance(found, Unconfined):
            return found
    if not plain.integral.error < _GOAL:
        raise Unsuited("no window holds the posterior")
    lower, upper = plain.windows[..., None]
    x = (lower + upper) / 2 + (upper - lower) / 2 * EVEN
    cells = all_cells(form, x, np.arange(length), threads)
    knots = Knots(x.ravel(), np.full(length, TILE))
    return CoarsePosterior(knots, cells, np.zeros(x.shape), np.isfinite(x + np.roll(x, -1, axis=1)))


def _surveyed_range(form: Form, plain: Hosted, threads: DeviceThreads) -> _Range:
    """Find the posterior's range. Raises if no quadrature can serve, or if Z may be infinite."""
    found = _located(form, plain, threads)
    length = len(found.live)
    if (found.cells.rough & found.live).sum() >= MANY_JUMPS * length:
        raise Unsuited("the potential is too rough for a quadrature")
    if (found.cells.cell_top[:, [0, -2]] == np.inf).any():  # no window would show a divergence
        expanded = expand(form, length)
        refuse_if_divergent(bound(form, expanded, found.knots, threads), expanded)
    return _range_of(found)


def _reconciled(form: Form, model: NoiseModel, plain: Hosted, threads: DeviceThreads) -> Sum | None:
    """An accurate sum that no other shows to have missed mass; None if there is none."""
    own = _surveyed_range(form, plain, threads)
    sums = [_refined(form, model, own, threads)]
    other = Sum(float(plain.integral.value), float(plain.integral.error))
    both = own.joined(plain.windows)
    is_vouched = max(sums[0].error, other.error) < _GOAL
    differs = other.exceeds(sums[0]) or sums[0].exceeds(other)
    if other.exceeds(sums[0]) or not (own.holds(both) or (is_vouched and not differs)):
        sums.append(_refined(form, model, both, threads))
    whole = [one for one in sums if not any(rival.exceeds(one) for rival in (other, *sums))]
    # The wider range comes last, and is preferred.
    return next((one for one in reversed(whole) if one.error < _TOLERANCE), None)


def surveyed(reading: Reading, model: NoiseModel, plain: Hosted) -> Sum | None:
    """Compute log Z and an error that allows for hidden peaks. None if that error stays large.

    `plain` is the result of the quadrature that makes no such check.
    """
    try:
        form = read_form(reading)
        require_survey(reading)
        with DeviceThreads() as threads, np.errstate(all="ignore"):
            return _reconciled(form, model, plain, threads)
    except Unsuited:
        return None
