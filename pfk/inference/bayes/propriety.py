"""Returns of exactly 0, which can make a posterior improper.

The log potential of such a return is a straight line, which rises for ever as the log variance
falls. So log Z grows as the square of the moves' deviation, and only the prior can hold it down.
With leverage it grows faster, since the return before a zero can push the log variance down.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.tracing.noise_model import NoiseModel, traced_noise_model
from pfk.analysis.tracing.user_functions import functions_of
from pfk.base.errors import OUT_OF_RANGE, InputError, Unsuited
from pfk.base.runtime import backend
from pfk.inference.bayes.likelihoods import Builder
from pfk.inference.bayes.priors import Priors
from pfk.models.model import FeynmanKac
from pfk.sums.gaussian.scalar import log_density

_FAR = (1e4, 1e6)  # values of a parameter, in its prior's widths, between which the growth is seen
_LEVELS = (0.001, 0.5, 0.999)  # of each bounded parameter's range, at which it is tried
_FLAT = np.array([-50.0, -10.0, 0.0])  # states at which a straight potential has one slope
_PUSHING = np.linspace(-100, 20, 6001)  # states that are tried just before a straight potential


@backend.host_jit()
def _about_zero(model: NoiseModel) -> tuple[Array, ...]:
    """Along the path of zeros: the log density, its gradient, and its Hessian's three diagonals
    by their places modulo 3; and each log potential's slopes at `_FLAT`."""
    density = functools.partial(log_density, model)
    zeros = jnp.zeros(model.size)
    combs = 1.0 * (np.arange(model.size) % 3 == np.arange(3)[:, None])
    gradient, linear = jax.linearize(jax.grad(density), zeros)
    slope = jax.vmap(jax.vmap(jax.jacfwd(model.log_potential, 1), (None, 0)), (0, None))
    return density(zeros), gradient, jax.vmap(linear)(combs), slope(model.times(), _FLAT)


_log_density = backend.host_jit()(log_density)


@backend.host_jit()
def _departures(model: NoiseModel, times: Array, states: Array) -> tuple[Array, ...]:
    """The log potential, and the next move's mean and deviation, each as (times, states)."""

    def one(t: Array, x: Array) -> tuple[Array, ...]:
        return model.log_potential(t, x), *model.move(t, x)

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(times, states)


def _pushed(
    model: NoiseModel, path: np.ndarray, straight: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, float]:
    """Improve a path by choosing the state before each run of straight potentials, which is 0.

    That state shifts the mean of the run's first move. The log density is quadratic within a run,
    so the run's best response is known. Returns the new path, and the gain in its log density.
    """
    is_first = np.diff(straight, prepend=-1) > 1
    firsts = straight[is_first]
    if not len(firsts):
        return path, 0.0
    found = _departures(model, firsts - 1, np.append(0, _PUSHING))
    potential, mean, sd = jax.device_get(found)
    response = np.linalg.solve(curvature, 1.0 * is_first)  # to a unit of force on each first state
    shift = mean - mean[:, :1]
    force = shift / sd**2
    offset = path[firsts, None] - mean[:, :1]
    gains = potential - potential[:, :1]
    gains += force * (offset + (force * response[is_first, None] - shift) / 2)
    gains = np.where(np.isfinite(gains) & (sd == sd[:, :1]), gains, 0)
    best = np.arange(len(firsts)), gains.argmax(axis=1)
    pushed = path.copy()
    pushed[firsts - 1] = np.append(0, _PUSHING)[best[1]]
    pushed[straight] += response * np.append(0, force[best])[is_first.cumsum()]
    return pushed, float(gains[best].sum())


def _highest(build: Builder, values: np.ndarray) -> tuple[float, int]:
    """The largest log density of a path that stays near 0 wherever the potential is not a straight
    line, and the number of straight ones. It is above log Z by no more than some logs."""
    model = build(values.tolist())
    if not isinstance(model, FeynmanKac):
        raise Unsuited
    if model.within is not None and np.isfinite(model.within[0]).all():  # no state can fall far
        raise Unsuited
    own = traced_noise_model(functions_of(model), model.length)
    if not own.is_scalar() or own.laws[1] != "normal":
        raise Unsuited
    value, gradient, bands, slopes = jax.device_get(_about_zero(own))
    straight = np.flatnonzero(((np.ptp(slopes, axis=1) == 0) & (slopes[:, 0] != 0))[: model.length])
    is_near = np.abs(straight - straight[:, None]) <= 1
    curvature = -bands[straight[:, None] % 3, straight] * is_near
    path = np.zeros(own.size)
    path[straight] = np.linalg.solve(curvature, gradient[straight])
    top = value + gradient @ path / 2
    path, gain = _pushed(own, path, straight, curvature)
    # A line may bend farther out, as at a kink. So ask the model too, unless it overflows.
    return float(np.fmin(top + gain, _log_density(own, path))), len(straight)


def _tried(priors: Priors, centre: np.ndarray) -> np.ndarray:
    """Rows of parameters. Each bounded one crosses its range, while the other bounded ones stay
    at `centre`, or at the middles of their ranges, where a correlation is 0."""
    bounded = {i: axis for i, axis in enumerate(priors.axes) if np.isfinite(axis).all()}
    middle = centre.copy()
    middle[list(bounded)] = [(axis.lower + axis.upper) / 2 for axis in bounded.values()]
    rows = [centre]
    for i, axis in bounded.items():
        is_own = np.arange(len(centre)) == i
        for level in _LEVELS:
            value = axis.lower + level * (axis.upper - axis.lower)
            rows += [np.where(is_own, value, others) for others in (centre, middle)]
    return np.unique(rows, axis=0)


def check_proper(build: Builder, priors: Priors, centre: np.ndarray) -> None:
    """Raise if the likelihood outgrows the prior of some parameter. `centre` holds usual values."""
    usual = _tried(priors, centre)
    for i, (name, prior) in enumerate(priors.each.items()):
        if priors.axes[i].upper < np.inf or priors.axes[i].lower == -np.inf:
            continue
        is_own = np.arange(len(centre)) == i
        median = priors.coordinates[i].usual(0.5)
        for values in usual:
            far = [np.where(is_own, median * factor, values) for factor in _FAR]
            try:
                with np.errstate(all="ignore"):
                    (near, count), (farther, _) = (_highest(build, own) for own in far)
                    before = max(near + prior.logpdf(far[0][i]), 0)
                    rise = farther + prior.logpdf(far[1][i]) - before
            except OUT_OF_RANGE:
                continue
            if count and rise > _FAR[0]:
                raise InputError(
                    f"The posterior is improper. Returns of exactly 0 ({count} here) make the "
                    f"likelihood grow with {name} faster than its prior falls. If they are "
                    "holidays, mark them as missing. Otherwise subtract the returns' mean, or "
                    f"give {name} a bounded prior."
                )
