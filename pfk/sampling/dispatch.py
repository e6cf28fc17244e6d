"""The list of the methods of drawing, and the choice among them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.analysis.tracing.reading import read, state_shape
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
from pfk.direct.kalman_filter import KALMAN
from pfk.direct.smoother import SmootherPlan, set_up
from pfk.direct.transfer import TRANSFER
from pfk.envelopes.gaussian.method import GAUSSIAN
from pfk.envelopes.grid.method import GRID
from pfk.envelopes.hull import build as hull
from pfk.envelopes.hull.method import HULL
from pfk.envelopes.hull.plan import traced_plan as traced_hull
from pfk.forests.method import FORESTS, could_beat, traced_plan
from pfk.models.model import FeynmanKac, FiniteModel, Model, traced_model
from pfk.results.method import Method, Read
from pfk.results.plan import Plan
from pfk.sums.routes import Kalman, Quadrature, traced_route

# The cheapest to set up come first.
METHODS: tuple[Method[Any], ...] = (TRANSFER, KALMAN, HULL, GRID, GAUSSIAN, FORESTS)
NAMES = ("auto", *sorted({method.name for method in METHODS}, reverse=True))
_LACKING = (Unsuited, BoundError, LimitError)  # of one method. Other errors are the model's.
_TRACED_LOSS = 2.0  # the most log acceptance that a traced hull may lose

Lacks = dict[Method[Any], PfkError]


def read_model(model: Model, memory_limit: float) -> Read:
    """Check a model, and trace its functions for the methods to read. Needs float64."""
    if not isinstance(model, FeynmanKac | FiniteModel):
        raise InputError(f"model must be a pfk.FeynmanKac or come from pfk.models; got {model!r}.")
    if isinstance(model, FiniteModel) and model.xp is not np:
        raise traced_model()
    return model if isinstance(model, FiniteModel) else read(model, memory_limit)


def _fastest(
    key: Array, model: Read, options: Options, methods: Sequence[Method[Any]], lacks: Lacks
) -> Plan | None:
    """The plan that is expected to give 1,000 draws first. No option has a say in that.

    What each method lacked is added to `lacks`. One that is in it already is not tried again.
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
            if method is FORESTS and effort is not None:
                return method.plan(key, form, options) if could_beat(key, form, effort) else best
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
    """One error with every method's reason. Its class is that of the last method that tried."""
    errors = [lacks[method] for method in METHODS if method in lacks]
    kind = next((type(e) for e in reversed(errors) if not isinstance(e, Unsuited)), Unsuited)
    reasons = [str(error) for error in errors]
    if len({method.name for method in lacks}) > 1:
        reasons[-1] = f"The forests: {reasons[-1]}"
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
    methods = [method for method in METHODS if name in (None, "auto", method.name)]
    plan = _fastest(key, model, options, methods, lacks)
    if plan is None:
        raise _refusal(lacks) from None
    return plan


def _not_traceable() -> InputError:
    """The error for a model whose set-up needs the host."""
    return InputError(
        "Inside jit or vmap, prepare serves finite states, by method='direct' or 'forests'; linear "
        "Gaussian models, by 'direct'; and a scalar state with affine Gaussian moves, by "
        "'envelope'. Prepare any other model outside, and pass its plan in."
    )


def _traced_real_plan(model: FeynmanKac, name: str | None) -> Plan:
    """Build the simulation smoother, or a hull. Under `jit` its number of knots is static, so it
    takes enough for the worst parameters."""
    try:
        route = jax.lax.stop_gradient(traced_route(model))
    except Unsuited:
        raise _not_traceable() from None
    if isinstance(route, Kalman) and name in (None, "auto", "direct"):
        return SmootherPlan(*set_up(route.latent), (model.length, *state_shape(model)))
    own = route.model if isinstance(route, Kalman | Quadrature) else None
    if isinstance(own, NoiseModel) and hull.suits(own) and name in (None, "auto", "envelope"):
        own = jax.tree.map(jnp.asarray, own)
        knots = hull.knots_for(hull.most_loss(model.length), _TRACED_LOSS)
        return traced_hull(own, hull.outline(own), model.length, knots)
    raise _not_traceable()


def make_traced_plan(key: Array, model: Model, name: str | None, options: Options) -> Plan:
    """Plan inside a trace: by the forests if they are named or given a capacity, else directly."""
    if isinstance(model, FeynmanKac):
        return _traced_real_plan(model, name)
    if not isinstance(model, FiniteModel) or name == "envelope":
        raise _not_traceable()
    constant = model.in_jax(lambda table: jax.lax.stop_gradient(jnp.asarray(table)))
    if name == "forests" or (name is None and "capacity" in options.own):
        return traced_plan(constant, options)
    return TRANSFER.plan(key, constant, options)
