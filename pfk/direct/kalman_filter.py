"""Linear Gaussian models: filter backwards in square-root form, then draw forwards."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from pfk.direct.markov import NEEDS, MarkovPlan
from pfk.errors import Unsuited
from pfk.gaussian.algebra import times
from pfk.gaussian.posterior import Posterior, linear_gaussian_posterior
from pfk.method import Estimate, Method, Read
from pfk.randomness import streams
from pfk.randomness.streams import Label
from pfk.runtime.arrays import Number, Table
from pfk.runtime.options import Options
from pfk.tracing.reading import Reading


@register_dataclass
@dataclass(frozen=True, repr=False)
class KalmanPlan(MarkovPlan):
    """The posterior of a linear Gaussian model, as a Gaussian chain to follow."""

    algorithm: ClassVar[str] = "Kalman"
    log_unit: Number
    log_z_se: Number
    by_time: tuple[Table, ...]  # the centre (P, ...), and the Chain of the deviations from it
    fixed: tuple[Table, ...] = ()

    def path_like(self) -> jax.ShapeDtypeStruct:
        """Paths are floats in the shape of the centre."""
        return jax.ShapeDtypeStruct(self.by_time[0].shape, np.float64)

    def start(self, count: int) -> np.ndarray:
        """No deviation from the centre."""
        return np.zeros((count, self.by_time[1].shape[-1]))

    @staticmethod
    def step(
        fixed: object, row: tuple[Array, ...], t: Array, state: Array, label: Label
    ) -> tuple[Array, Array]:
        """One Gaussian move of the deviations, shown with the centre added."""
        centre, matrix, drift, spread = row
        state = times(matrix, state) + drift + times(spread, streams.noise(label, spread.shape[1:]))
        return state, centre + state.reshape(-1, *centre.shape)


def _form(model: Read) -> tuple[Posterior, tuple[int, ...]]:
    """The posterior, and the shape of a state."""
    if isinstance(model, Reading):
        posterior = linear_gaussian_posterior(model)
        if posterior is not None:
            return posterior, model.traced.shape
    raise Unsuited(NEEDS)


def _plan(key: Array, form: tuple[Posterior, tuple[int, ...]], options: Options) -> KalmanPlan:
    """The posterior's tables as a plan."""
    (centre, tilted, error), shape = form
    tables = (centre.reshape(-1, *shape), *tilted.chain)
    return KalmanPlan(np.float64(tilted.log_mass), np.float64(error), tables)


def _likelihood(key: Array, form: tuple[Posterior, tuple[int, ...]], count: int) -> Estimate:
    """log Z, which the filter gives exactly."""
    posterior = form[0]
    return Estimate(posterior.tilted.log_mass, posterior.error, KalmanPlan.algorithm)


KALMAN = Method("direct", _form, _plan, _likelihood, set_up=0.0)
