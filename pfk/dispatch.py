"""The one place where a method is chosen, for draws and for a likelihood alike."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.direct.kalman_filter import KALMAN
from pfk.direct.transfer import TRANSFER
from pfk.envelopes.grid.method import GRID
from pfk.envelopes.layered.method import LAYERED
from pfk.errors import BoundError, InputError, LimitError, PfkError, TooLarge, Unsuited
from pfk.forests.method import FORESTS, could_beat, traced_plan
from pfk.method import Estimate, Method, Read
from pfk.model import FeynmanKac, FiniteModel, Model
from pfk.plan import Plan
from pfk.runtime.options import COMPARED_DRAWS, Options
from pfk.tracing.reading import read

# The cheapest to set up come first.
METHODS: tuple[Method[Any], ...] = (TRANSFER, KALMAN, GRID, LAYERED, FORESTS)
NAMES = ("auto", *sorted({method.name for method in METHODS}, reverse=True))
_LACKING = (Unsuited, BoundError, LimitError)  # of one method. Other errors are the model's.
_GOOD_ENOUGH = 0.01  # an error in log Z that no further method need improve on

Lacks = dict[Method[Any], PfkError]


def read_model(model: Model, memory_limit: float) -> Read:
    """A model as the methods get it. Needs float64."""
    if not isinstance(model, FeynmanKac | FiniteModel):
        raise InputError(f"model must be a pfk.FeynmanKac or come from pfk.models; got {model!r}.")
    if isinstance(model, FiniteModel) and model.xp is not np:
        raise InputError(
            "This model is traced. Inside jit or vmap, use pfk.prepare with pfk.cftp, pfk.log_z "
            "or pfk.marginals."
        )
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
        except _LACKING as error:
            lacks[method] = error
            continue
        if effort is None or plan.effort(COMPARED_DRAWS) < effort:
            best = plan
    return best


def _refusal(lacks: Lacks) -> PfkError:
    """Of the kind of the last method that took the model on."""
    errors = [lacks[method] for method in METHODS if method in lacks]
    kind = next((type(e) for e in reversed(errors) if not isinstance(e, Unsuited)), Unsuited)
    reasons = [str(error) for error in errors]
    if len({method.name for method in lacks}) > 1:
        reasons[-1] = f"The forests: {reasons[-1]}"
        reasons.insert(0, "No method can draw from this model.")
    return kind("\n- ".join(dict.fromkeys(reasons)))


def make_plan(key: Array, model: Read, name: str | None, options: Options) -> Plan:
    """By the named method; for "auto" by the fastest; and for None by the forests if they reach."""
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


def make_traced_plan(key: Array, model: Model, name: str | None, options: Options) -> Plan:
    """Inside a trace: by the forests if they are named or given room, and else directly."""
    if not isinstance(model, FiniteModel) or name == "envelope":
        raise InputError(
            "Inside jit or vmap, prepare serves finite states, by method='direct' or 'forests'. "
            "Prepare any other model outside, and pass its plan in."
        )
    constant = model.in_jax(lambda table: jax.lax.stop_gradient(jnp.asarray(table)))
    if name == "forests" or (name is None and "capacity" in options.own):
        return traced_plan(constant, options)
    return TRANSFER.plan(key, constant, options)


def likelihood(key: Array, model: Read, count: int) -> tuple[Method[Any], Estimate] | None:
    """The most accurate log Z that some method gives without drawing, and that method."""
    found: list[tuple[Method[Any], Estimate]] = []
    for method in METHODS:
        if method.likelihood is None or any(e.error < _GOOD_ENOUGH for _, e in found):
            continue
        try:
            found.append((method, method.likelihood(key, method.form(model), count)))
        except Unsuited:
            continue
    return min(found, key=lambda pair: pair[1].error, default=None)
