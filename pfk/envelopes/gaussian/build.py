"""Build the Gaussian envelope: find the mode, bound each layer, and compute the layers' masses."""

import math
from typing import NamedTuple

import jax
import numpy as np

from pfk.analysis.intervals.refine import is_slow_to_bound
from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.analysis.tracing.quadratic import Squares
from pfk.analysis.tracing.reading import Reading
from pfk.analysis.tracing.signals import Signals, read_signals
from pfk.analysis.tracing.unroll import NotUnrolled, unroll
from pfk.base.errors import BoundError, LimitError, Unsuited
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Table, first_true
from pfk.base.runtime.memory import FLOAT
from pfk.base.runtime.options import Options
from pfk.base.runtime.padding import shared_size
from pfk.base.runtime.progress import stage_bar
from pfk.base.runtime.workers import DeviceThreads
from pfk.envelopes.gaussian.parabolas import (
    Parabolas,
    compile_proof,
    far_above_tangent,
    prove_parabolas,
)
from pfk.envelopes.gaussian.plan import GaussianPlan, Layers
from pfk.envelopes.gaussian.steering import (
    Steering,
    prior_moves,
    signal_deviations,
    steering_of,
    unsteered,
)
from pfk.models.model import undefined
from pfk.sums.gaussian.algebra import (
    Chain,
    Tilted,
    Twist,
    algebra_bytes,
    noisy_entries,
    tilt,
    times,
)
from pfk.sums.gaussian.identity import identity_error
from pfk.sums.gaussian.mode import find_mode, linearise
from pfk.sums.gaussian.posterior import probe, too_fine

_CLOSE = 2.5 * 1.12 ** np.arange(10)  # radii, in deviations of the Laplace approximation
_FAR = 21  # more radii, out to where the prior has no mass to speak of
_PRIOR_REACH = 60  # the last finite radius, in deviations of the prior
_LEAST_ACCEPTANCE = 1e-4
_PROOF_BYTES = 30_000  # the memory for each time, while the parabolas of one signal are proved
_THREADS = 2  # few, since each holds one layer's whole Gaussian chain in memory
NAME = "The Gaussian envelope"


class _Frame(NamedTuple):
    """The Laplace approximation, about which all the layers are laid out."""

    centre: np.ndarray  # (P, d) its mean
    chain: Chain  # the prior, in deviations from the centre
    noisy: np.ndarray  # the entries of the noise that its moves use
    unit: np.ndarray  # (P, k) the deviation of each signal
    log_z: float


class _Bounds(NamedTuple):
    """Quadratic upper bounds on the sum of the log potentials, one for each of J layers.

    That of layer j is height_j + slope.u - curvature_j signal^2 / 2, where u is the state less the
    centre.
    """

    height: np.ndarray  # (J,) for all times together
    slope: np.ndarray  # (P, d)
    curvature: np.ndarray  # (J, P, k)
    directions: np.ndarray  # (P, k, d) a signal is direction.u - origin
    origin: np.ndarray  # (P, k)

    def factors(self, layer: int) -> Squares:
        """Write one layer's bound as a Gaussian factor for each time, leaving out its height."""
        roots = np.sqrt(self.curvature[layer])
        rows = roots[..., None] * self.directions
        targets = roots * self.origin
        return Squares(np.zeros(len(roots)), self.slope, rows, targets, np.ones_like(targets))


def _signals(reading: Reading) -> Signals:
    """Split each log potential into functions of one signal each, or raise `Unsuited`."""
    model = reading.traced
    need = algebra_bytes(model.length, reading.size) + _PROOF_BYTES * model.length
    reading.require(need, NAME)
    try:
        unrolled = unroll(model.log_potential, model.shape, model.length)
        signals = read_signals(unrolled, model.length, reading.size)
    except NotUnrolled:
        signals = None
    if signals is None or not signals.functions:
        raise Unsuited(
            f"{NAME} needs each log potential to be a sum of concave functions, each of one "
            "linear function of the state."
        )
    faults = np.flatnonzero(~(signals.constant < np.inf))
    if len(faults):
        raise undefined(int(faults[0]))
    return signals


def _frame(reading: Reading, directions: np.ndarray) -> _Frame:
    """Find the Laplace approximation, and the standard deviation of each signal under it."""
    mode = find_mode(reading.traced)
    if mode is None or not np.isfinite(mode[2].constant).all():
        raise Unsuited(f"{NAME} found no posterior mode with finite potentials.")
    laplace = tilt(*mode[1:])
    centre = mode[0] + laplace.mean
    chain = linearise(reading.traced, centre)
    noisy = noisy_entries(chain)
    unit = signal_deviations(prior_moves(chain, noisy), steering_of(laplace, noisy), directions)
    return _Frame(centre, chain, noisy, unit, laplace.log_mass)


def _radii(close: np.ndarray, frame: _Frame, directions: np.ndarray) -> np.ndarray:
    """Choose each layer's outer radius. They spread out, since the inner layers hold the mass."""
    moves = prior_moves(frame.chain, frame.noisy)
    prior = signal_deviations(moves, unsteered(frame.chain, frame.noisy), directions)
    widest = np.nanmax(prior / np.where(frame.unit > 0, frame.unit, np.inf))
    reach = _PRIOR_REACH * max(widest, 1)
    far = close[-1] * (reach / close[-1]) ** (np.arange(1, _FAR + 1) / _FAR) ** 1.4
    return np.concatenate([close, far, [np.inf]])


def _not_concave(time: int) -> BoundError:
    """Make the error for a log potential that is not proved to lie below its tangent."""
    return BoundError(
        f"{NAME} could not prove that the log potential at time {time} lies below its tangent, "
        "as a concave one does."
    )


def _bounds(signals: Signals, frame: _Frame, origin: np.ndarray, radii: np.ndarray) -> _Bounds:
    """Prove a quadratic bound on the log potentials for each layer, or raise `BoundError`.

    The tangents touch at the centre's signals plus `origin` (P, k).
    """
    points = np.asarray(times(signals.directions, frame.centre)) + origin
    for i, function in enumerate(signals.functions):
        if is_slow_to_bound(function):
            t = first_true(far_above_tangent(function, points[:, i], frame.unit[:, i]))
            if t is not None:
                raise _not_concave(t)
    each = [
        prove_parabolas(function, points[:, i], frame.unit[:, i], radii, signals.concave[:, i])
        for i, function in enumerate(signals.functions)
    ]
    found: Parabolas = jax.tree.map(lambda *a: np.stack(a, axis=-1), *each)
    unproved = np.flatnonzero(~np.isfinite(found.height + found.slope).all(axis=(0, 2)))
    if len(unproved) and signals.concave[unproved[0]].all():
        raise BoundError(
            f"{NAME} needs a log potential that curves at the posterior mode. That at time "
            f"{unproved[0]} is straight there or has a kink, as a Laplace density does. A smooth "
            "one with the same tails, such as the logistic, is served."
        )
    if len(unproved):
        raise _not_concave(unproved[0])
    slope = signals.slope + (found.slope[..., None] * signals.directions).sum(axis=1)
    linear = signals.constant.sum() + (signals.slope * frame.centre).sum()
    height = (found.height - found.slope * origin).sum(axis=(1, 2)) + linear
    return _Bounds(height, slope, found.curvature, signals.directions, origin)


def _padded(table: Table, axis: int = 0, fill: float = 0.0) -> np.ndarray:
    """Pad the time axis of a table to a size that nearby lengths share."""
    room = shared_size(table.shape[axis]) - table.shape[axis]
    return np.pad(table, [(0, room * (i == axis)) for i in range(table.ndim)], constant_values=fill)


class _LayerChains(NamedTuple):
    """Each layer's Gaussian chain, which is the prior times that layer's bound, with its mass."""

    steering: Steering  # (J, ...), with its times padded
    log_mass: np.ndarray  # (J,) including the height of the layer's bound
    mean: np.ndarray  # (J, P, k) the mean of each signal


def _blank_steering(frame: _Frame, count: int) -> Steering:
    """Allocate the starts and the laws of noise of `count` layers, with their times padded."""
    length, size, first_noise = frame.chain.spread.shape
    tables = count, shared_size(length), len(frame.noisy)
    twist = Twist(np.zeros((*tables, size)), np.zeros(tables), np.zeros((*tables, tables[-1])))
    return Steering(np.zeros((count, size)), np.zeros((count, size, first_noise)), twist)


def _layer_chains(frame: _Frame, bounds: _Bounds, progress: bool | None) -> _LayerChains:
    """Compute each layer's Gaussian chain, keeping only the small part that proposals need."""
    count = len(bounds.height)
    steering = _blank_steering(frame, count)
    chains = _LayerChains(steering, np.empty(count), np.empty(bounds.curvature.shape))

    def fill(layer: int) -> None:
        tilted = tilt(frame.chain, bounds.factors(layer))
        own = steering_of(tilted, frame.noisy)
        steering.start_mean[layer] = own.start_mean
        steering.start_root[layer] = own.start_root
        for table, values in zip(steering.twist, own.twist, strict=True):
            table[layer, : len(values)] = values
        chains.log_mass[layer] = tilted.log_mass + bounds.height[layer]
        chains.mean[layer] = times(bounds.directions, tilted.mean) - bounds.origin

    with stage_bar(count, progress, "Layers") as bar, DeviceThreads(_THREADS) as threads:
        for _ in threads.finished(fill, range(count)):
            bar.update()
    return chains


def _layer_bytes(frame: _Frame, count: int) -> float:
    """Estimate the memory for `count` layers, a copy for each thread, and the Kalman algebra."""
    length, size = frame.centre.shape
    noise = len(frame.noisy)
    signals = frame.unit.shape[1]
    tables = FLOAT * count * shared_size(length) * (noise * (size + noise + 1) + 5 * signals)
    return (1 + len(backend.workers())) * tables + algebra_bytes(length, size)


def _masses(log_masses: np.ndarray, log_tail: np.ndarray, first: int) -> np.ndarray:
    """The log mass of each choice of layer, time, signal and side, as one flat array.

    Layer `first` is the central one: it covers the layers within it, and counts as a single choice.
    """
    masses = log_masses[:, None, None, None] + log_tail
    masses[: first + 1] = -np.inf
    masses[first, 0, 0, 0] = log_masses[first]
    return masses.ravel()


def _check_identity(reading: Reading, frame: _Frame, bounds: _Bounds, layer: int) -> None:
    """Check on sample paths that a layer's chain is the prior times its bound, or raise."""
    tilted: Tilted = tilt(frame.chain, bounds.factors(layer))
    probes = probe(frame.centre, tilted)
    states = probes.paths - frame.centre[:, None]
    signals = times(bounds.directions[:, None], states) - bounds.origin[:, None]
    factors = (bounds.slope[:, None] * states).sum(axis=2)
    factors -= (bounds.curvature[layer][:, None] * signals**2).sum(axis=2) / 2
    model = reading.traced
    reading.check_near(probes.paths[:, 0].reshape(-1, *model.shape))
    error = identity_error(model, frame.centre, tilted.twist, probes, tilted.log_mass, factors)
    if not math.isfinite(error):
        raise too_fine()


def _hopeless(log_acceptance: float, unit: np.ndarray, curvature: np.ndarray) -> LimitError:
    """The error for an acceptance that is too low, with its cause."""
    freedom = curvature * unit**2
    worst = ", ".join(map(str, sorted(np.argsort(-(freedom * unit).sum(axis=1))[:3].tolist())))
    return LimitError(
        f"{NAME} would accept about one path in 1e{-log_acceptance / math.log(10):.0f}: the data "
        "leave too much unknown for the posterior to be nearly Gaussian. The signals have "
        f"{freedom.sum():.0f} degrees of freedom, and a typical deviation of "
        f"{np.median(unit[unit > 0]):.2g}. The times that cost most are {worst}. It serves "
        "smoother states, larger counts and shorter series."
    )


class _Choices(NamedTuple):
    """The fields of `Layers` by which a proposal chooses its layer and its furthest signal."""

    inner: np.ndarray
    outer: np.ndarray
    log_tail: np.ndarray
    cumulative: np.ndarray


def _as_plan(
    model: ModelPrograms,
    frame: _Frame,
    bounds: _Bounds,
    steering: Steering,
    choices: _Choices,
    log_mass: float,
    log_acceptance: float,
) -> GaussianPlan:
    """Gather the envelope's tables in a plan, with their times padded."""
    layers = Layers(
        moves=Chain(*map(_padded, prior_moves(frame.chain, frame.noisy))),
        steering=steering,
        height=bounds.height,
        curvature=_padded(bounds.curvature, 1),
        directions=_padded(bounds.directions),
        origin=_padded(bounds.origin),
        unit=_padded(frame.unit),
        slope=_padded(bounds.slope),
        **choices._asdict(),
    )
    return GaussianPlan(
        potential=model.log_potential.padded(),
        centre=_padded(frame.centre),
        layers=layers,
        log_unit=np.float64(log_mass),
        acceptance=np.exp(np.float64(log_acceptance)),
        used=np.int64(model.length),
        state_shape=model.shape,
        times_shown=model.length,
    )


def gaussian_plan(
    reading: Reading, options: Options, *, close: np.ndarray = _CLOSE, nudge: float = 0.0
) -> GaussianPlan:
    """Build the Gaussian envelope for a model, or raise with the reason why it cannot be.

    The keywords are for tests. `close` sets the inner radii, and `nudge` moves the tangents off the
    mode. Both are in deviations of the Laplace approximation.
    """
    from scipy.special import log_ndtr, logsumexp

    model = reading.traced
    signals = _signals(reading)
    with np.errstate(all="ignore"):
        frame = _frame(reading, signals.directions)
        radii = _radii(close, frame, signals.directions)
        reading.require(_layer_bytes(frame, len(radii)), NAME)
        bounds = _bounds(signals, frame, nudge * frame.unit, radii)
        chains = _layer_chains(frame, bounds, options.progress)

        moves = prior_moves(frame.chain, frame.noisy)
        sd = signal_deviations(moves, chains.steering, signals.directions)
        inner = np.append(0, radii[:-1])
        margins = inner[:, None, None] * frame.unit + np.multiply.outer([1, -1], chains.mean)
        log_tail = np.moveaxis(np.where(frame.unit > 0, log_ndtr(-margins / sd), -np.inf), 0, -1)
        totals = [logsumexp(_masses(chains.log_mass, log_tail, j)) for j in range(len(close))]
        central = int(np.argmin(totals))
        log_mass = totals[central]
        inner[: central + 1] = -1

        if not math.isfinite(log_mass):
            raise too_fine()
        _check_identity(reading, frame, bounds, central)
        log_acceptance = min(frame.log_z - log_mass, 0)
        if log_acceptance < math.log(_LEAST_ACCEPTANCE):
            raise _hopeless(log_acceptance, frame.unit, bounds.curvature[0])
        log_tail = _padded(log_tail, 1, -np.inf)
        cumulative = np.exp(_masses(chains.log_mass, log_tail, central) - log_mass).cumsum()
    choices = _Choices(inner, radii, log_tail, cumulative / cumulative[-1])
    return _as_plan(model, frame, bounds, chains.steering, choices, log_mass, log_acceptance)


def compile_ahead(reading: Reading) -> None:
    """Compile the code for the bounds and for the proposals, by running it on blank tables."""
    model = reading.traced
    signals = _signals(reading)
    if any(map(is_slow_to_bound, signals.functions)):
        return  # such a model may yet be refused with no proof
    centre = np.zeros((model.length, reading.size))
    unit = np.zeros(signals.directions.shape[:2])
    chain = linearise(model, centre)
    frame = _Frame(centre, chain, noisy_entries(chain), unit, 0.0)
    radii = np.ones(len(_CLOSE) + _FAR + 1)
    count = len(radii)
    reading.require(2 * _layer_bytes(frame, count), NAME)
    for function in signals.functions:
        compile_proof(function, radii)
    bounds = _Bounds(radii, centre, np.zeros((count, *unit.shape)), signals.directions, unit)
    log_tail = _padded(np.zeros((count, *unit.shape, 2)), 1)
    choices = _Choices(radii, radii, log_tail, np.ones(log_tail.size))
    steering = _blank_steering(frame, count)
    _as_plan(model, frame, bounds, steering, choices, 0.0, 0.0).compile_proposals()
