"""Directed polymers: a simple random walk from 0, weighted by a random environment.

A walk in D dimensions is stored by how many of its steps went up along each of D diagonal
axes. After t steps those counts lie in {0..t}^D, so no state is wasted on parity. In two
dimensions a step along both diagonals at once is one step of the walk on the square lattice. In
three, six of the eight such steps are those of the cubic lattice.
"""

import dataclasses
import itertools
import math

import jax
import numpy as np
from numpy.typing import ArrayLike

from pfk.errors import InputError
from pfk.model import FiniteModel, undefined
from pfk.runtime import checks, memory

TIE = 2.0**-44  # sums of energies that differ by less than this share are taken to be equal
_SITE_BYTES = 50  # for each time, state and dimension, while a model is made
_DRAWN_BYTES = 24  # for each entry of an environment, while it is drawn
_SHORTER = "Use a shorter one, or pfk.study, which keeps no whole environment."
_AXES = {2: [[1, 1], [1, -1]], 3: [[0, 1, 1], [1, -1, 0], [1, 0, -1]]}


def lattice_moves(dimension: int) -> np.ndarray:
    """(2 D, D): what a step can add to the counts. The first is all 0, and the last all 1."""
    moves = itertools.product((0, 1), repeat=dimension)
    return np.array([move for move in moves if move not in ((1, 0, 0), (0, 1, 1))])


def positions(ups: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Lattice positions (..., D) from the counts of upward steps (..., D) at times t (...)."""
    dimension = ups.shape[-1]
    if dimension == 1:
        return 2 * ups - t[..., None]
    return ups @ np.array(_AXES[dimension]) - t[..., None] * (np.arange(dimension) == 0)


def as_beta(beta: object) -> float:
    """A number, which may be infinite."""
    value = checks.as_array("beta", beta)
    return float(value) if value.shape == () and np.isinf(value) else checks.as_number("beta", beta)


def pinned_end(length: int, dimension: int) -> tuple[int, ...]:
    """The counts at a pinned end: the origin, or x = 1 beside it if the steps are odd."""
    return (length // 2,) * dimension


def lattice_model(log_weights: np.ndarray, pinned: bool = False) -> FiniteModel:
    """The polymer with `log_weights[t, *ups]`, of shape (P,) * (1 + D)."""
    length = len(log_weights)
    dimension = log_weights.ndim - 1
    shape = (length,) * dimension
    ups = np.indices(shape).reshape(dimension, -1).T
    moves = lattice_moves(dimension)
    successors = np.ravel_multi_index(
        tuple((ups[:, None] + moves).transpose(2, 0, 1)), shape, "clip"
    )
    log_potentials = log_weights.reshape(length, -1).copy()
    log_potentials[ups.max(axis=1) > np.arange(length)[:, None]] = -np.inf
    if pinned:
        log_potentials[-1, (ups != pinned_end(length, dimension)).any(axis=1)] = -np.inf
    values = positions(ups[None], np.arange(length)[:, None])
    return FiniteModel(
        initial=(ups == 0).all(axis=1).astype(float),
        successors=successors,
        probabilities=np.full(successors.shape, 1 / len(moves)),
        log_potentials=log_potentials,
        values=values[..., 0] if dimension == 1 else values,
        lattice=length > 1,
    )


def _ground_states(model: FiniteModel) -> FiniteModel:
    """The chain that is uniform on the paths of the greatest gain, which becomes its log Z."""
    gains = model.log_potentials
    successors = model.successors
    best = gains[-1]
    log_count = np.zeros(len(successors))
    probabilities = np.full((model.length, *successors.shape), 1 / successors.shape[1])
    for t in range(model.length - 1, 0, -1):
        top = best[successors].max(axis=1, keepdims=True)
        tied = best[successors] >= top - TIE * np.abs(top)
        log_counts = np.where(tied, log_count[successors], -np.inf)
        log_count = np.logaddexp.reduce(log_counts, axis=1)
        probabilities[t] = np.exp(log_counts - log_count[:, None])
        best = gains[t - 1] + top[:, 0]
    log_potentials = np.where(gains > -np.inf, 0.0, -np.inf)
    if best[0] > -np.inf:
        log_potentials[0, 0] = best[0]
    return dataclasses.replace(
        model, probabilities=probabilities, log_potentials=log_potentials, lattice=False
    )


def require_sites(length: int, dimension: int, limit: float = math.inf) -> None:
    """Refuse a polymer whose model would not fit in memory while it is made."""
    need = _SITE_BYTES * dimension * float(length) ** (dimension + 1)
    memory.require(need, f"A polymer of length {length:,}", _SHORTER, limit)


def site_index(length: int, dimension: int) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Which (t, *ups) a walk can reach, and where those lie in an environment (P, 2P-1, ...)."""
    t, *counts = np.indices((length,) * (1 + dimension), np.int32)
    x = positions(np.stack(counts, axis=-1), t)
    reached = np.abs(x).sum(axis=-1) <= t
    return reached, (t[reached], *(x[reached] + length - 1).T)


def directed_polymer(environment: ArrayLike, beta: float) -> FiniteModel:
    """The polymer with G_t(x) = exp(-beta * environment[t, x]). Paths hold x, from x_0 = 0.

    Args:
        environment: the energies (P, 2P-1), with x = 0 in column P-1. Two or three transverse
            dimensions take as many axes of that size.
        beta: the inverse temperature. With `inf` the paths are uniform among those of the least
            energy, and `log_z` is minus that energy.

    Returns:
        The model, for `pfk.sample`.

    Examples:
        >>> directed_polymer(bernoulli_environment(jax.random.key(0), 10, 0.5), beta=1.0).length
        10
    """
    field = checks.as_array("environment", environment)
    beta = as_beta(beta)
    if not 2 <= field.ndim <= 4 or set(field.shape[1:]) != {2 * len(field) - 1}:
        raise InputError(
            "environment must have the shape (P, 2P-1), with x = 0 in column P-1, or up to two "
            f"more axes of 2P-1; got {field.shape}. pfk.models.bernoulli_environment makes one."
        )
    require_sites(len(field), field.ndim - 1)
    reached, index = site_index(len(field), field.ndim - 1)
    log_weights = np.full(reached.shape, -np.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        log_weights[reached] = -(np.sign(beta) if math.isinf(beta) else beta) * field[index]
    wrong = ~(log_weights < np.inf)
    if wrong.any():
        raise undefined(int(np.argwhere(wrong)[0, 0]))
    model = lattice_model(log_weights)
    return _ground_states(model) if math.isinf(beta) else model


def bernoulli_environment(key: jax.Array, length: int, p: float) -> np.ndarray:
    """A random environment of obstacles, for `directed_polymer`.

    Args:
        key: a JAX key.
        length: P, the number of times.
        p: the probability of an obstacle at each site.

    Returns:
        An array (P, 2P-1) with 1 at each obstacle, and 0 elsewhere.

    Examples:
        >>> bernoulli_environment(jax.random.key(0), 3, 0.5).shape
        (3, 5)
    """
    length = checks.as_count("length", length)
    p = checks.as_probability("p", p)
    memory.require(_DRAWN_BYTES * 2 * length**2, f"An environment of length {length:,}", _SHORTER)
    with checks.float64():
        sites = jax.random.bernoulli(checks.as_key(key), p, (length, 2 * length - 1))
    return np.asarray(sites, np.float64)
