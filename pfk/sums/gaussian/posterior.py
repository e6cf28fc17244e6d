"""The posterior of a linear Gaussian model, as a Gaussian chain."""

import math
from typing import NamedTuple

import jax
import numpy as np

from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.analysis.tracing.quadratic import Squares, read_squares
from pfk.analysis.tracing.reading import Reading
from pfk.analysis.tracing.unroll import NotUnrolled, unroll
from pfk.base.errors import LimitError
from pfk.sums.gaussian.algebra import Tilted, algebra_bytes, tilt
from pfk.sums.gaussian.identity import Probes, identity_error, probe_noise
from pfk.sums.gaussian.mode import linearise

_ROUNDING = 1e-12  # of log Z, for each time and as a share of its size


class Posterior(NamedTuple):
    """The law of the paths of a linear Gaussian model, given its data."""

    centre: np.ndarray  # (P, d) the chain is that of the deviations from this path
    tilted: Tilted
    error: float  # of log Z, from rounding


def too_fine() -> LimitError:
    """The error for a posterior that is narrower than the rounding of its states."""
    return LimitError(
        "float64 cannot hold this posterior: its paths do not reproduce the model's own "
        "density. Some direction is known to within the rounding of the state. Narrow a "
        "diffuse prior, widen a sharp observation, or centre the state and the data near 0."
    )


def squares_about(model: ModelPrograms, centre: np.ndarray) -> Squares | None:
    """Write the log potentials as squares about a path; None unless finite and quadratic."""
    try:
        if model.is_quadratic():
            with np.errstate(all="ignore"):
                return read_squares(unroll(model.log_potential, model.shape, model.length), centre)
    except NotUnrolled:
        pass
    return None


def probe(centre: np.ndarray, tilted: Tilted) -> Probes:
    """Draw the fixed test paths of a weighted chain, for `identity_error`."""
    matrix, drift, spread = map(np.asarray, tilted.chain)
    noise = probe_noise(len(centre), spread.shape[2])
    paths = drift[:, None] + noise @ spread.mT
    for t in range(1, len(paths)):
        paths[t] += paths[t - 1] @ matrix[t].T
    return Probes(noise, centre[:, None] + paths, np.zeros(noise.shape[:2]))


def linear_gaussian_posterior(reading: Reading) -> Posterior | None:
    """Compute and check the posterior; None unless the model is linear Gaussian with finite Z."""
    model = reading.traced
    if not (model.is_affine() and model.is_quadratic()):
        return None
    reading.require(algebra_bytes(model.length, reading.size), "The Kalman filter")
    centre = np.zeros((model.length, math.prod(model.shape)))
    tilted = None
    for _ in range(2):  # about the mean that the first round finds, every term is small
        centre = centre if tilted is None else centre + tilted.mean
        chain = linearise(model, centre)
        squares = squares_about(model, centre)
        if squares is None or not all(np.isfinite(part).all() for part in chain):
            return None
        tilted = tilt(chain, squares)
        if (squares.signs < 0).any() and not math.isfinite(tilted.log_mass):
            return None
    assert tilted is not None
    error = math.inf
    if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tilted)):
        probes = probe(centre, tilted)
        reading.check_near(probes.paths[:, 0].reshape(-1, *model.shape))
        error = identity_error(model, centre, tilted.twist, probes, tilted.log_mass)
    if error == math.inf:
        raise too_fine()
    return Posterior(centre, tilted, error + _ROUNDING * (model.length + abs(tilted.log_mass)))
