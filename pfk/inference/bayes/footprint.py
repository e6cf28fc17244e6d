"""How many parameters' likelihoods are computed in one call, and the memory that this takes."""

import math
from typing import NamedTuple

from pfk.analysis.tracing.user_functions import state_shape
from pfk.base.runtime import memory
from pfk.envelopes.hull import build as hull
from pfk.models.model import FiniteModel, Model
from pfk.models.structural_state import parts_of
from pfk.sums.gaussian.algebra import algebra_bytes

_HULL_LOSS = 4.5  # the most log acceptance that a hull for a single draw may lose
ONLY_HULL_LOSS = 1.5  # the same where each rejected path costs a new hull
_HULL_BYTES = 100  # for each time and knot
_BATCH_BYTES = 2**29  # a batch is made smaller than 16 if its models would take more


class Footprint(NamedTuple):
    """The size of one batch. It follows from the model alone, so no limit changes a draw."""

    lanes: int  # parameters in the batch
    size: float  # in bytes


def hull_knots(length: int, loss: float = _HULL_LOSS) -> int:
    """The number of knots at each time, in a hull that is to give a single path."""
    return hull.knots_for(hull.most_loss(length), loss)


def _bytes(model: Model) -> tuple[float, float]:
    """About the bytes that each model of a batch takes, and those of the one being summed."""
    if isinstance(model, FiniteModel):
        tables = memory.FLOAT * (model.log_potentials.size + model.probabilities.size)
        return 2 * tables, tables
    size = math.prod(state_shape(model))
    if size == 1:
        return _HULL_BYTES * model.length * hull_knots(model.length), 0
    parts = parts_of(model)
    noises = size if parts is None else parts.state.noisy.sum()
    tables = memory.FLOAT * model.length * size * (noises + 2)
    return tables, algebra_bytes(model.length, size) / (1 if parts is None else 3)


def footprint(model: Model, limit: float) -> Footprint:
    """The batch for a family of such models. Raises unless it fits within the limit."""
    each, work = _bytes(model)
    lanes = next((count for count in (16, 4) if count * each < _BATCH_BYTES), 1)
    found = Footprint(lanes, lanes * each + work)
    what = f"The posterior's likelihoods, for {model.length:,} times,"
    memory.require(found.size, what, "Use a shorter series, or fewer states.", limit)
    return found
