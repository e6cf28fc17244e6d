"""log Z of a model, as the search for a maximum needs it."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from pfk import dispatch
from pfk.errors import InputError, Unsuited
from pfk.model import FeynmanKac, FiniteModel, Model
from pfk.sampler import sample


class Value(NamedTuple):
    """The log likelihood at some parameters."""

    log_z: float
    error: float
    method: str
    # log Z of a model with nearly the same parameters, with nearly the same error.
    nearby: Callable[[Model], float]
    jitter: float = 0.0  # by how much `nearby` fails to be smooth


class Evaluator(NamedTuple):
    """Computes log Z by the most accurate means that a model allows. Needs float64."""

    key: jax.Array
    num_samples: int  # the size of a Monte Carlo sample, where one is needed
    memory_limit: float
    may_draw: bool = True  # whether to fall back on the estimate that comes with draws

    def __call__(self, model: Model) -> Value:
        if not isinstance(model, FeynmanKac | FiniteModel):
            raise InputError(
                f"family must return a model, such as a pfk.FeynmanKac; got {model!r}."
            )
        read = dispatch.read_model(model, self.memory_limit)
        found = dispatch.likelihood(self.key, read, self.num_samples)
        if found is None:
            return self._by_drawing(model)
        method, estimate = found

        def nearby(other: Model) -> float:
            if estimate.nearby is None:
                return self(other).log_z
            return estimate.nearby(method.form(dispatch.read_model(other, self.memory_limit)))

        return Value(estimate.log_z, estimate.error, estimate.algorithm, nearby)

    def _by_drawing(self, model: Model) -> Value:
        """The estimate that comes with draws, for a model that has no other."""
        if not self.may_draw:
            raise Unsuited("The likelihood cannot be computed at these parameters.")
        draws = sample(
            self.key, model, self.num_samples, progress=False, memory_limit=self.memory_limit
        )
        error = draws.log_z_se
        method = draws.details["method"]
        return Value(draws.log_z, error, method, lambda other: self(other).log_z, jitter=error)
