"""What a method offers the dispatcher: which models it serves, and a plan."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from jax import Array

from pfk.model import FiniteModel
from pfk.plan import Plan
from pfk.runtime.options import Options
from pfk.tracing.reading import Reading

# A model as the methods get it. One with finite states needs no reading.
Read = FiniteModel | Reading
Form = TypeVar("Form")


@dataclass(frozen=True)
class Method(Generic[Form]):
    """One exact way to draw. Each function raises a `PfkError` that says what the model lacks.

    Attributes:
        name: the value of `method=` that asks for it.
        form: the model in the method's own terms. This decides which models it serves.
        plan: from a key, the form and the options.
        set_up: about what a plan costs, in steps of plain scalar code.
    """

    name: str
    form: Callable[[Read], Form]
    plan: Callable[[Array, Form, Options], Plan]
    set_up: float
