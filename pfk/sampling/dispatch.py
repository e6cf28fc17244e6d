"""The list of the methods, and every choice among them: of a plan, a likelihood and a filter."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.tracing.noise_model import traced_noise_model
from pfk.analysis.tracing.reading import Reading, read
from pfk.analysis.tracing.user_functions import Function, functions_of, state_shape
from pfk.base.errors import (
    BoundError,
    Declined,
    InputError,
    LimitError,
    PfkError,
    TooLarge,
    Unsuited,
)
from pfk.base.runtime.options import COMPARED_DRAWS, Options
from pfk.direct.method import KALMAN, TRANSFER
from pfk.envelopes.gaussian.method import GAUSSIAN
from pfk.envelopes.grid.method import GRID
from pfk.envelopes.hull.method import HULL
from pfk.forests.method import FORESTS
from pfk.models.model import FeynmanKac, FiniteModel, Model, traced_model
from pfk.models.structural_state import parts_of
from pfk.results.filtered import Filter
from pfk.results.method import Method, Numbers, Read
from pfk.results.plan import Plan
from pfk.results.route import Route
from pfk.sums.gaussian.latent import structural_latent

# The cheapest to set up come first. Their likelihoods are also the most accurate.
METHODS: tuple[Method[Any], ...] = (TRANSFER, KALMAN, HULL, GRID, GAUSSIAN, FORESTS)
NAMES = ("auto", *sorted({method.name for method in METHODS}, reverse=True))
_LACKING = (Unsuited, BoundError, LimitError)  # of one method. Other errors are the model's.

Lacks = dict[Method[Any], PfkError]


def read_model(
    model: Model, memory_limit: float, preview: Callable[[Reading], None] | None = None
) -> Read:
    """Check a model, and trace its functions for the methods to read. Needs float64.

    `preview` is shown the reading of a model with real states before that is checked.
    """
    if not isinstance(model, FeynmanKac | FiniteModel):
        raise InputError(f"model must be a pfk.FeynmanKac or come from pfk.models; got {model!r}.")
    if isinstance(model, FiniteModel) and model.xp is not np:
        raise traced_model()
    return model if isinstance(model, FiniteModel) else read(model, memory_limit, preview=preview)


def path_shape(model: Model) -> tuple[int, ...]:
    """The shape of one path of states: (P,), or (P, d) for a vector state."""
    return (model.length, *state_shape(model)) if isinstance(model, FeynmanKac) else (model.length,)


def named(name: str | None) -> list[Method[Any]]:
    """List the methods that have this name; or all of them, for "auto" or None."""
    return [method for method in METHODS if name in (None, "auto", method.name)]


def _fastest(
    key: Array, model: Read, options: Options, methods: Sequence[Method[Any]], lacks: Lacks
) -> Plan | None:
    """Find the plan that is expected to give 1,000 draws first, whatever the user's options.

    Each method's refusal is added to `lacks`. A method that is in it already is not tried again.
    """
    best: Plan | None = None
    for method in methods:
        effort = None if best is None else best.effort(COMPARED_DRAWS)
        if effort is not None and effort <= method.set_up:
            break
        if method in lacks:
            continue
        try:
            form = method.form(model)
            if method.could_beat is not None and effort is not None:
                if method.could_beat(key, form, effort):
                    best = method.plan(key, form, options)
                continue
            plan = method.plan(key, form, options)
        except TooLarge:
            raise
        except Declined:
            continue
        except _LACKING as error:
            lacks[method] = error
            continue
        if effort is None or plan.effort(COMPARED_DRAWS) < effort:
            best = plan
    return best


def _refusal(lacks: Lacks) -> PfkError:
    """Join all the methods' refusals in one error, of the class of the last that did any work."""
    refused = [method for method in METHODS if method in lacks]
    errors = [lacks[method] for method in refused]
    kind = next((type(e) for e in reversed(errors) if not isinstance(e, Unsuited)), Unsuited)
    reasons = [str(error) for error in errors]
    if len({method.name for method in lacks}) > 1:
        if FORESTS in refused:  # unlike the others, their refusals do not name them
            reasons[refused.index(FORESTS)] = f"The forests: {lacks[FORESTS]}"
        reasons.insert(0, "No method can draw from this model.")
    return kind("\n- ".join(dict.fromkeys(reasons)))


def make_plan(key: Array, model: Read, name: str | None, options: Options) -> Plan:
    """Plan by the named method; for "auto" by the fastest; for None by the forests if they can."""
    lacks: Lacks = {}
    if name is None:
        try:
            return FORESTS.plan(key, FORESTS.form(model), options)
        except _LACKING as error:
            lacks[FORESTS] = error
    plan = _fastest(key, model, options, named(name), lacks)
    if plan is None:
        raise _refusal(lacks) from None
    return plan


def _not_traceable() -> InputError:
    """Make the error for a traced model that no method can prepare inside a trace."""
    return InputError(
        "Inside jit or vmap, prepare serves finite states, by method='direct' or 'forests'; linear "
        "Gaussian models, by 'direct'; and a scalar state with affine Gaussian moves, by "
        "'envelope'. Prepare any other model outside, and pass its plan in."
    )


def _traced_numbers(model: Model) -> tuple[Numbers, tuple[Function, ...]]:
    """Read a model by its code alone. Gives its numbers, and any functions that were traced."""
    if isinstance(model, FiniteModel):
        return model, ()
    parts = parts_of(model)
    if parts is not None:
        return structural_latent(parts), ()
    functions = functions_of(model)
    return traced_noise_model(functions, model.length), functions


def make_traced_plan(key: Array, model: Model, name: str | None, options: Options) -> Plan:
    """Plan inside a trace, by the first method that can. The plan has no derivative.

    On finite states, a capacity with no method named asks for the forests.
    """
    numbers: Numbers
    if isinstance(model, FiniteModel):
        numbers = model.in_jax(lambda table: jax.lax.stop_gradient(jnp.asarray(table)))
        if name is None and "capacity" in options.own:
            name = FORESTS.name
    elif isinstance(model, FeynmanKac):
        try:
            numbers = jax.lax.stop_gradient(_traced_numbers(model)[0])
        except Unsuited:
            raise _not_traceable() from None
    else:
        raise _not_traceable()
    shape = path_shape(model)
    for method in named(name):
        plan = method.traced_plan and method.traced_plan(key, numbers, shape, options)
        if plan is not None:
            return plan
    raise _not_traceable()


def _likelihoods(numbers: Numbers) -> Iterator[tuple[Method[Any], Route]]:
    """Yield each method that can compute a model's log Z, with its route."""
    for method in METHODS:
        route = method.likelihood and method.likelihood(numbers)
        if route is not None:
            yield method, route


def routes_of(numbers: Numbers) -> Iterator[Route]:
    """Yield a model's routes to log Z, the most accurate first. None improves on a closed form."""
    for _, route in _likelihoods(numbers):
        yield route
        if route.is_closed_form:
            return


def _no_route() -> Unsuited:
    """Make the error for a model whose log Z can come only with draws."""
    return Unsuited(
        "This needs a scalar state that moves as mean + sd * noise, or affine moves with "
        "normal noise. For any other model, pfk.log_z and pfk.sample work outside a trace."
    )


def traced_route(model: Model) -> Route:
    """Choose the most accurate route to log Z for a model that may be traced. Needs float64."""
    numbers, functions = _traced_numbers(model)
    for route in routes_of(numbers):
        return route.in_trace(functions)
    raise _no_route()


def filter_of(model: Model) -> tuple[Filter, Route]:
    """Choose the most accurate filter for a model that may be traced, with the route it takes."""
    numbers, functions = _traced_numbers(model)
    for method, route in _likelihoods(numbers):
        if method.filter is not None:
            if route.is_random and isinstance(model, FeynmanKac) and model.is_confined():
                raise Unsuited(
                    "This model's filter would take each state to be Gaussian, which cannot obey "
                    "within. Leave within out, or use pfk.sample."
                )
            return method.filter, route.in_trace(functions)
    raise _no_route()
