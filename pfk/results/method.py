"""The interface of a sampling method: a test of which models it serves, and a plan builder."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from jax import Array

from pfk.analysis.tracing.reading import Reading
from pfk.base.runtime.options import Options
from pfk.models.model import FiniteModel
from pfk.results.plan import Plan

# The input to every method: a finite model as it is, or any other with its functions traced.
Read = FiniteModel | Reading
Form = TypeVar("Form")


@dataclass(frozen=True)
class Method(Generic[Form]):
    """One exact way to draw paths. Its functions raise a `PfkError` if the model is unsuited.

    Attributes:
        name: the value of the user's `method=` argument that selects it.
        form: converts a model to the method's own representation, or raises with what it lacks.
        plan: builds a plan from a key, the result of `form` and the options.
        set_up: the rough cost of building a plan, in steps of plain scalar code.
    """

    name: str
    form: Callable[[Read], Form]
    plan: Callable[[Array, Form, Options], Plan]
    set_up: float
