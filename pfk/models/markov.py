"""Hidden Markov models."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from pfk.errors import InputError
from pfk.model import FiniteModel, undefined
from pfk.models.observations import arranged
from pfk.runtime.checks import as_array
from pfk.series.alignment import index_of
from pfk.series.timeline import warn_if_disordered

_TOLERANCE = 1e-5  # float32 probabilities pass


def _normalised(name: str, probabilities: np.ndarray) -> np.ndarray:
    """Rows that must sum to 1 up to rounding, made to do so exactly."""
    sums = probabilities.sum(axis=-1, keepdims=True)
    wrong = ~(np.abs(sums[..., 0] - 1) <= _TOLERANCE) | (probabilities < 0).any(axis=-1)
    if wrong.any():
        row = int(np.argmax(wrong))
        matrix, within = divmod(row, probabilities.shape[-1])
        place = [name, f"Row {row} of {name}", f"Row {within} of {name}[{matrix}]"][wrong.ndim]
        raise InputError(
            f"{place} is not stochastic: it must hold probabilities of at least 0 that sum to 1, "
            f"and its sum is {sums.ravel()[row]:.6g}. Correct it, or divide it by its sum."
        )
    return probabilities / sums


def _uses_time(observe: Callable[[Array, Array, Array], Array] | None) -> bool:
    """Whether the function may depend on t."""
    if observe is None:
        return False
    try:
        jaxpr = jax.make_jaxpr(observe)(jax.random.key(0), 0, 0).jaxpr
    except (TypeError, IndexError):  # NumPy data with a traced index
        return True
    used = [*jaxpr.outvars, *(value for step in jaxpr.eqns for value in step.invars)]
    return any(value is jaxpr.invars[1] for value in used)


def _check_shapes(start: np.ndarray, matrix: np.ndarray, log_potentials: np.ndarray) -> None:
    """Raise unless the three arrays agree on a number of states and a number of times."""
    size = start.size
    length = len(log_potentials) if log_potentials.ndim else 0
    allowed = [(size, size), (length - 1, size, size), (length, size, size)]
    agree = start.ndim == 1 and log_potentials.shape == (length, size) and matrix.shape in allowed
    if not agree or not log_potentials.size:
        raise InputError(
            "initial, transition and log_likelihoods must have the shapes (S,), (S, S) or "
            f"(P-1, S, S), and (P, S), with P and S at least 1; got {start.shape}, {matrix.shape} "
            f"and {log_potentials.shape}."
        )


def hidden_markov(
    initial: ArrayLike,
    transition: ArrayLike,
    log_likelihoods: ArrayLike,
    *,
    observe: Callable[[Array, Array, Array], Array] | None = None,
) -> FiniteModel:
    """A chain on the states 0..S-1, with G_t(s) = exp(log_likelihoods[t, s]).

    Args:
        initial: (S,) the probabilities of the first state.
        transition: (S, S), with rows that sum to 1. Probabilities of 0 are allowed. For moves
            that vary it is (P-1, S, S), with `transition[t]` leading from time t to t + 1; or
            (P, S, S), with `transition[t]` leading into time t and the first unused.
        log_likelihoods: (P, S), which may hold -inf. A row of NaN is a missing observation.
        observe: `observe(key, t, state)` simulates an observation. Only predictions use it.

    Returns:
        The model, for `pfk.sample`. Its paths hold the numbers of the states.

    Examples:
        >>> hidden_markov([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], [[0.0, -2.0], [-2.0, 0.0]])
        FiniteModel(length=2, states=2)
    """
    start = as_array("initial", initial)
    matrix = as_array("transition", transition)
    log_potentials = as_array("log_likelihoods", log_likelihoods)
    times = index_of(log_likelihoods)
    if times is not None and (matrix.ndim == 3 or _uses_time(observe)):
        warn_if_disordered(times)
    elif times is not None:
        series = arranged(log_potentials, times, "log_likelihoods")
        log_potentials = series.values
        times = series.times
    _check_shapes(start, matrix, log_potentials)
    length, size = log_potentials.shape
    if matrix.ndim == 3 and len(matrix) == length:
        matrix[0] = np.eye(size)
    log_potentials[np.isnan(log_potentials).all(axis=1)] = 0
    wrong = ~(log_potentials < np.inf)
    if wrong.any():
        raise undefined(int(np.argwhere(wrong)[0, 0]))
    start = _normalised("initial", start)
    matrix = _normalised("transition", matrix)
    if matrix.ndim == 3:
        matrix = np.concatenate([np.eye(size)[None], matrix])[-length:]
    possible = (matrix > 0).reshape(-1, size, size).any(axis=0)
    successors = np.argsort(~possible, axis=1, kind="stable")[:, : possible.sum(axis=1).max()]
    return FiniteModel(
        initial=start,
        successors=successors,
        probabilities=matrix[..., np.arange(size)[:, None], successors],
        log_potentials=log_potentials,
        values=np.broadcast_to(np.arange(size), log_potentials.shape),
        times=times,
        observe=observe,
    )
