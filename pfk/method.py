"""What a method offers the dispatcher: which models it serves, a plan, and a likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from jax import Array

from pfk.model import FiniteModel
from pfk.plan import Plan
from pfk.runtime.options import Options
from pfk.tracing.reading import Reading

# A model as the methods get it. One with finite states needs no reading.
Read = FiniteModel | Reading
Form = TypeVar("Form")


class Estimate(NamedTuple):
    """log Z, computed without draws."""

    log_z: float
    error: float
    algorithm: str
    # log Z from the form of a model with nearly the same parameters, with nearly the same error.
    # None if it is as good to start afresh.
    nearby: Callable[[Any], float] | None = None


@dataclass(frozen=True)
class Method(Generic[Form]):
    """One exact way to draw. Each function raises a `PfkError` that says what the model lacks.

    Attributes:
        name: the value of `method=` that asks for it.
        form: the model in the method's own terms. This decides which models it serves.
        plan: from a key, the form and the options.
        likelihood: from a key, the form, and the size of a Monte Carlo sample if it needs one.
            None if log Z comes only with the draws.
        set_up: about what a plan costs, in steps of plain scalar code.
    """

    name: str
    form: Callable[[Read], Form]
    plan: Callable[[Array, Form, Options], Plan]
    likelihood: Callable[[Array, Form, int], Estimate] | None
    set_up: float
