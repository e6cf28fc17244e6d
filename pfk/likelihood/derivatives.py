"""Find the derivatives of a computed log Z that would be wrong, and make them NaN.

The model's code shows which traced numbers move a jump or a kink. Only JAX knows which of those it
differentiates, and how often. So they pass through a primitive that counts its derivatives.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from pfk.analysis.tracing.flatten import unpacked
from pfk.analysis.tracing.kinks import (
    JUMP,
    KINK,
    Kink,
    Proviso,
    kinks_at_draws,
    kinks_at_nodes,
    movers_of_steps,
    provisos_of,
)
from pfk.analysis.tracing.program import Program, Value, tests_for_nan
from pfk.analysis.tracing.user_functions import Function, functions_of
from pfk.base.runtime.generic import is_traced
from pfk.models.model import FeynmanKac
from pfk.results.plan import Status
from pfk.results.route import Route
from pfk.sums.quadrature import GOAL

_STATES = np.array([-1.3, 0.37, 2.9])  # of no meaning: a gap spoils the gradient at every state


def _filled(x: Array, *, order: int, is_alarm: bool) -> Array:
    """Give zeros in the shape of x, or NaN if more derivatives were taken than `order` allowed."""
    return lax.full_like(x, 0 if order >= 0 else np.nan)


def _counted(values: list[Array], tangents: list[Array], *, order: int, is_alarm: bool) -> Any:
    """Differentiate the counting primitive, whose derivative allows one order fewer."""
    lower = _COUNTER.bind(*values, order=order - 1, is_alarm=is_alarm)
    if is_alarm:
        return lower, ad.Zero(jax.typeof(lower).to_tangent_aval())
    return _COUNTER.bind(*values, order=order, is_alarm=False), lower * tangents[0]


# A custom_jvp would not do: inside a scan, JAX drops it after the first derivative.
_COUNTER = core.Primitive("count_derivatives")
_COUNTER.def_impl(_filled)
_COUNTER.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_COUNTER, mlir.lower_fun(_filled, multiple_results=False))
ad.primitive_jvps[_COUNTER] = _counted
batching.primitive_batchers[_COUNTER] = lambda values, axes, **params: (
    _COUNTER.bind(*values, **params),
    axes[0],
)


def _traced_floats(numbers: Iterable[Value]) -> list[Array]:
    """Pick out the traced floats, which JAX could differentiate, without repeats."""
    found = {id(a): a for a in numbers if is_traced(a) and jnp.issubdtype(a.dtype, jnp.floating)}
    return list(found.values())


def _total(numbers: list[Array]) -> Array:
    """Sum some arrays to one number, which JAX differentiates if it differentiates any of them."""
    return sum((a.sum() for a in numbers), jnp.zeros(()))


def _is_exceeded(numbers: list[Array], order: int) -> Array:
    """Whether JAX is taking a derivative beyond this order in these numbers."""
    return jnp.isnan(_COUNTER.bind(_total(numbers), order=order, is_alarm=True))


class Limits(NamedTuple):
    """The jumps, kinks and missing data in a traced model that can spoil derivatives of log Z."""

    kinks: list[Kink]  # each with the traced floats that move it, which may be none
    gaps: list[tuple[Array, Array]]  # traced floats, and whether missing data spoil their gradient
    poles: list[tuple[list[Value], Array]]  # numbers, and whether they move a zero of a divisor
    steps: list[Value]  # the numbers that move a smooth step

    def given_error(self, error: Array, length: int) -> "Limits":
        """Count each smooth step as a jump if the error of log Z shows that it is too steep."""
        is_steep = error > GOAL * max(1, length / 1000) ** 2  # rounding grows as this square
        return self._replace(poles=[*self.poles, (self.steps, is_steep)])

    def without_kinks(self) -> "Limits":
        """Count each kink as a jump, for a sum whose derivatives make no allowance for kinks."""
        return self._replace(kinks=[kink._replace(order=JUMP) for kink in self.kinks])

    def applied(self, value: Array, status: Array) -> tuple[Array, Array]:
        """Make NaN each wrong derivative of `value`, and change the status if JAX is taking one."""
        faults = []
        for order in (JUMP, KINK):
            own = (kink.movers for kink in self.kinks if kink.order == order)
            movers = _traced_floats(number for each in own for number in each)
            if movers:
                value += _COUNTER.bind(_total(movers), order=order, is_alarm=False)
                faults.append((_is_exceeded(movers, order), Status.NOT_SMOOTH))
        for numbers, is_jump in self.poles:
            movers = _traced_floats(numbers)
            if movers:
                # The inner choice stops the NaN in reverse mode, and the outer in forward mode.
                total = jnp.where(is_jump, _total(movers), 0)
                value += jnp.where(is_jump, _COUNTER.bind(total, order=JUMP, is_alarm=False), 0)
                faults.append((is_jump & _is_exceeded(movers, JUMP), Status.NOT_SMOOTH))
        for number, is_spoiled in self.gaps:
            faults.append((is_spoiled & _is_exceeded([number], 0), Status.NAN_GRADIENT))
        for is_met, fault in faults:
            status = jnp.where(is_met & (status == Status.OK), np.int32(fault), status)
        return value, status


def _may_hide_gaps(program: Program) -> bool:
    """Whether a `where` may skip NaN in the data, in a way that `shielded` does not make safe."""
    has_choice = any(op.name == "select_n" for op in program.code.ops)
    floats = (a for a in program.tables if a.dtype == np.float64)
    may_have_nan = any(is_traced(a) or np.isnan(a).any() for a in floats)
    return has_choice and may_have_nan and not tests_for_nan(program.code)


def _gaps(potential: Function, length: int) -> list[tuple[Array, Array]]:
    """Pair each traced float of the potential with whether its gradient is NaN at every state."""
    body = potential.body
    numbers = _traced_floats(body.consts)
    shape = body.in_avals[1].shape

    def total(own: list[Array], x: Array) -> Array:
        replaced = dict(zip(map(id, numbers), own, strict=True))
        constants = [replaced.get(id(a), a) for a in body.consts]
        at = jax.vmap(lambda t: jax.core.eval_jaxpr(body.jaxpr, constants, t, x)[0])
        return at(jnp.arange(length)).sum()

    states = np.multiply.outer(_STATES, np.ones(shape))
    both = jax.vmap(jax.value_and_grad(total), (None, 0))
    values, slopes = both(lax.stop_gradient(numbers), states)
    is_spoiled = (jnp.isnan(a).all(axis=0).any() & jnp.isfinite(values).any() for a in slopes)
    return list(zip(numbers, is_spoiled, strict=True))


def _is_broken(proviso: Proviso, times: np.ndarray) -> Array:
    """Whether a divisor may reach 0 at one of these times, since a term has a negative weight."""

    def at(t: Array) -> Array:
        values = (w(*[None] * (w.code.num_arguments - 2), t, None) for w in proviso.weights)
        return jnp.stack([jnp.any(value < 0) for value in values])

    return jax.vmap(at)(jnp.asarray(times)).any()


def limits_of(model: Any, route: Route, with_gaps: bool = True) -> Limits:
    """Read from a traced model's code which derivatives this route gets wrong. Needs float64."""
    own = route.noise_model
    if own is None or not isinstance(model, FeynmanKac):
        # Finite states need no rule, and structural families are smooth.
        return Limits([], [], [], [])
    functions = functions_of(model)
    programs = [unpacked(function.body, for_kinks=True) for function in functions]
    may_spoil = with_gaps and functions[2].is_traced and _may_hide_gaps(programs[2])
    gaps = _gaps(functions[2], model.length) if may_spoil else []
    _, transition, potential = programs
    poles = [
        (proviso.movers, _is_broken(proviso, np.arange(first, model.length)))
        for program, first in ((potential, 0), (transition, 1))
        for proviso in provisos_of(program)
    ]
    if route.is_random:  # every number moves the draws past a pole
        numbers = [a for program in programs for a in (*program.scalars, *program.tables)]
        return Limits(kinks_at_draws(programs), gaps, [(numbers, pole[1]) for pole in poles], [])
    kinks = kinks_at_nodes(own.laws, programs)
    # Kinks, edges and heavy tails can keep the error above its goal, and then it says nothing.
    is_smooth = not kinks and set(own.laws) <= {"normal", "fixed"}
    steps = movers_of_steps(potential) + movers_of_steps(transition) if is_smooth else []
    return Limits(kinks, gaps, poles, steps)
