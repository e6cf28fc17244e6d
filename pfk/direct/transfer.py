"""The transfer matrix: sum over futures backwards, then draw forwards. It costs P S K."""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from pfk.direct.markov import NEEDS, MarkovPlan
from pfk.errors import LimitError, Unsuited
from pfk.method import Estimate, Method, Read
from pfk.model import FiniteModel
from pfk.randomness.streams import Label, uniform
from pfk.runtime.arrays import Number, Table
from pfk.runtime.options import Options

_MOST_ROUNDING = 1e-5  # in a log weight, below which a draw counts as exact
_NEGLIGIBLE = 40.0  # a choice this far below the best, in logs, is never made


@register_dataclass
@dataclass(frozen=True, repr=False)
class TransferPlan(MarkovPlan):
    """The posterior of a model with finite states, by the weights of all futures."""

    algorithm: ClassVar[str] = "transfer matrix"
    log_unit: Number
    log_z_se: Number
    # The log weight of all futures (P, S), the values (P, S, ...), and the moves' if they vary.
    by_time: tuple[Table, ...]
    # The first state's distribution function (S,), the successors and the moves' logs (S, K).
    fixed: tuple[Table, ...]

    def path_like(self) -> jax.ShapeDtypeStruct:
        """Paths are the model's integer values."""
        values = self.by_time[1]
        return jax.ShapeDtypeStruct((len(values), *values.shape[2:]), np.int64)

    def start(self, count: int) -> np.ndarray:
        """Any state will do, since the first step ignores it."""
        return np.zeros(count, np.int64)

    @staticmethod
    def step(
        fixed: tuple[Table, ...], row: tuple[Array, ...], t: Array, state: Array, label: Label
    ) -> tuple[Array, Array]:
        """Choose a successor in proportion to its move times its future."""
        future, values, *varying = row
        first, successors, steady = fixed
        options = successors[state]
        u = uniform(label.move_bits)
        log_weights = (varying[0] if varying else steady)[state] + future[options]
        cumulative = jnp.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
        move = (cumulative < u[:, None] * cumulative[:, -1:]).sum(axis=1)
        state = jnp.where(t > 0, options[jnp.arange(len(u)), move], jnp.searchsorted(first, u))
        return state, values[state].astype(jnp.int64)


def _log_sum(terms: np.ndarray) -> np.ndarray:
    """logsumexp over the last axis, which is -inf for a row of nothing else."""
    top = np.nan_to_num(terms.max(axis=-1), neginf=0)
    return top + np.log(np.exp(terms - top[..., None]).sum(axis=-1))


def _check_digits(model: FiniteModel, future: np.ndarray) -> None:
    """Refuse a close choice, on the likeliest path, between log weights that have lost digits."""
    options = np.arange(len(model.initial))
    log_weights = np.log(model.initial)
    for t in range(model.length):
        ahead = log_weights + future[t, options]
        best = ahead.argmax()
        rounding = np.spacing(np.abs(ahead[best]))
        rivals = options[ahead >= ahead[best] - _NEGLIGIBLE - model.length * rounding]
        if rounding > _MOST_ROUNDING and (rivals != options[best]).any():
            raise LimitError(
                f"At time {t}, paths with log weights near {ahead[best]:.1g} are nearly tied, and "
                "float64 cannot weigh them against each other. Use -inf for what is impossible, "
                "and beta=inf for a polymer's ground states."
            )
        state = options[best]
        options = model.successors[state]
        log_weights = np.log(model.moves(t + 1)[state])


def _form(model: Read) -> FiniteModel:
    """The model, if its states are finite."""
    if not isinstance(model, FiniteModel):
        raise Unsuited(NEEDS)
    return model


def _plan(key: Array, model: FiniteModel, options: Options) -> TransferPlan:
    """Sum over the futures, from the last time back."""
    model.require(1, "The transfer matrix", options.memory_limit)
    model, level = model.levelled()
    future = model.log_potentials.copy()
    with np.errstate(divide="ignore"):
        log_moves = np.log(model.probabilities)
        varying = log_moves.ndim == 3
        for t in range(model.length - 1, 0, -1):
            moves = log_moves[t] if varying else log_moves
            future[t - 1] += _log_sum(moves + future[t][model.successors])
        first = np.log(model.initial) + future[0]
        log_z = _log_sum(first)
        if log_z == -np.inf:
            model.visited()  # raises, naming the time
        if np.spacing(abs(log_z)) > _MOST_ROUNDING:
            _check_digits(model, future)
    cumulative = np.exp(first - log_z).cumsum()
    by_time = (future, model.values, log_moves) if varying else (future, model.values)
    fixed = cumulative / cumulative[-1], model.successors, log_moves[-1] if varying else log_moves
    rounding = np.spacing(abs(level + log_z))
    error = rounding * math.sqrt(model.length) if rounding > _MOST_ROUNDING else 0.0
    return TransferPlan(np.float64(level + log_z), np.float64(error), by_time, fixed)


def _likelihood(key: Array, model: FiniteModel, count: int) -> Estimate:
    """log Z, which the backward sum gives exactly."""
    plan = _plan(key, model, Options(memory_limit=math.inf))
    return Estimate(float(plan.log_unit), float(plan.log_z_se), plan.algorithm)


TRANSFER = Method("direct", _form, _plan, _likelihood, set_up=0.0)
