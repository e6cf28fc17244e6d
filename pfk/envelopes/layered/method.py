"""The Gaussian envelope as a method. It serves affine moves with Gaussian noise."""

import math

from jax import Array

from pfk.envelopes.layered.build import NAME, layered_plan
from pfk.envelopes.layered.plan import LayeredPlan
from pfk.envelopes.rejection import real_states
from pfk.errors import Unsuited
from pfk.gaussian.algebra import algebra_bytes
from pfk.gaussian.importance import importance_estimate
from pfk.gaussian.mode import is_affine
from pfk.method import Estimate, Method, Read
from pfk.runtime.options import Options
from pfk.tracing.reading import Reading


def _form(model: Read) -> Reading:
    """The model, if its moves suit and their algebra would fit in memory."""
    reading = real_states(model)
    if not is_affine(reading.traced):
        raise Unsuited(f"{NAME} needs affine moves with Gaussian noise.")
    reading.require(algebra_bytes(reading.length, reading.size), NAME)
    return reading


def _likelihood(key: Array, reading: Reading, count: int) -> Estimate:
    """From the Laplace approximation that the layers surround. It needs no concavity."""

    def nearby(other: Reading) -> float:
        found = importance_estimate(key, other.traced, count)
        return math.nan if found is None else found[0]

    found = importance_estimate(key, reading.traced, count)
    if found is None or not math.isfinite(sum(found)):
        raise Unsuited("Importance sampling found no posterior mode with finite potentials.")
    return Estimate(*found, "importance sampling", nearby)


def _plan(key: Array, reading: Reading, options: Options) -> LayeredPlan:
    """The layers need no randomness."""
    return layered_plan(reading, options)


LAYERED = Method("envelope", _form, _plan, _likelihood, set_up=2e8)
