"""The components of a structural model, each a block of a linear state."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pfk.errors import InputError, LimitError
from pfk.models.observations import Observed, as_values, reject
from pfk.runtime.checks import as_count, as_number

MOST_STATES = 2000  # in one season


class Block(NamedTuple):
    """One component, with m states."""

    name: str
    states: list[str]
    matrix: np.ndarray  # (m, m): the mean of the next states, from these
    noise: np.ndarray  # (m,) deviations
    loadings: np.ndarray  # (m,) or (P, m): the weights of the states in the signal
    shown: list[int]  # the states whose sum is the component
    first_sd: float  # of each state at time 0, unless the user gives another


def as_deviation(name: str, value: object) -> float:
    """The deviation of a component's noise, which may be 0."""
    sd = as_number(name, value)
    if sd < 0:
        raise InputError(
            f"{name} must be a deviation of at least 0, where 0 means constant; got {value!r}."
        )
    return sd


def single(name: str, gain: float, sd: float, loadings: ArrayLike, first_sd: float) -> Block:
    """A component of one state."""
    matrix = np.array([[gain]])
    return Block(name, [name], matrix, np.array([sd]), np.asarray(loadings, float), [0], first_sd)


def _check_size(period: float, size: int) -> None:
    """Refuse a season before its matrix is made."""
    if size > MOST_STATES:
        raise LimitError(
            f"A season of {period:g} would take {size:,} states, and the limit is {MOST_STATES:,}. "
            f"Make it a sum of a few sine waves, as with harmonics={{{period:g}: 3}}."
        )


def _lagged_season(name: str, period: int, sd: float, first_sd: float) -> Block:
    """The states are the latest effects. The next is minus their sum, plus noise."""
    _check_size(period, period - 1)
    first = np.eye(1, period - 1)[0]
    matrix = np.eye(period - 1, k=-1) - first[:, None]
    states = [name, *(f"{name}_lag{lag}" for lag in range(1, period - 1))]
    return Block(name, states, matrix, sd * first, first, [0], first_sd)


def _wave_season(name: str, period: float, count: int, sd: float, first_sd: float) -> Block:
    """Each wave is a pair of states that turns. A wave of period 2 has no sine."""
    if count > period / 2:
        raise InputError(
            f"A period of {period:g} has at most {int(period // 2)} harmonics; got {count}."
        )
    size = 2 * count - (2 * count == period)
    _check_size(period, size)
    matrix = np.zeros((2 * count, 2 * count))
    for wave, angle in enumerate(2 * np.pi * np.arange(1, count + 1) / period):
        cos = math.cos(angle)
        sin = math.sin(angle)
        pair = slice(2 * wave, 2 * wave + 2)
        matrix[pair, pair] = [[cos, sin], [-sin, cos]]
    states = [f"{name}_{('cos', 'sin')[i % 2]}{i // 2 + 1}" for i in range(size)]
    is_cosine = np.arange(size) % 2 == 0
    return Block(
        name=name,
        states=states,
        matrix=matrix[:size, :size],
        noise=np.full(size, sd),
        loadings=1.0 * is_cosine,
        shown=np.flatnonzero(is_cosine).tolist(),
        first_sd=first_sd,
    )


def season(period: float, sd: float, harmonics: int | None, first_sd: float) -> Block:
    """A whole period has one effect for each step, unless `harmonics` asks for sine waves."""
    name = f"season_{period:g}"
    if period < 2:
        raise InputError(f"A season needs a period of at least 2; got {period:g}.")
    if harmonics is None and period.is_integer():
        return _lagged_season(name, int(period), sd, first_sd)
    count = int(period // 2) if harmonics is None else as_count("harmonics", harmonics)
    return _wave_season(name, period, count, sd, first_sd)


def effects(regressors: object, series: Observed, wide: float) -> list[Block]:
    """A constant state for each regressor, whose prior is `wide` in units of the signal."""
    y = series.values
    aligned = series.beside("regressors", regressors, scalar=False)
    values = as_values(aligned, "regressors", scalar=False).reshape(len(y), -1)
    reject("regressors", values, np.isnan(values) & ~np.isnan(y)[:, None], "known wherever y is")
    labels = getattr(regressors, "columns", [getattr(regressors, "name", None)] * values.shape[1])
    names = [f"x{i + 1}" if label is None else str(label) for i, label in enumerate(labels)]
    sizes = np.abs(np.nan_to_num(values)).max(axis=0)
    return [
        single(name, 1, 0, column[:, None], wide / (size or 1))
        for name, column, size in zip(names, values.T, sizes, strict=True)
    ]


def prior(name: str, given: object, blocks: list[Block], usual: list[float]) -> np.ndarray:
    """One value for each state, from one for all or from some by component."""
    by_name: dict[str, object] = {b.name: value for b, value in zip(blocks, usual, strict=True)}
    if isinstance(given, Mapping):
        unknown = [component for component in given if component not in by_name]
        if unknown:
            known = ", ".join(by_name)
            raise InputError(f"{name} has no component {unknown[0]!r}. They are {known}.")
        by_name |= given
    elif given is not None:
        stationary = {"ar": by_name["ar"]} if "ar" in by_name else {}
        by_name = dict.fromkeys(by_name, given) | stationary
    values = [as_number(name, by_name[block.name]) for block in blocks]
    return np.repeat(values, [len(block.states) for block in blocks])


class Joined(NamedTuple):
    """All the components as one state of d entries."""

    matrix: np.ndarray  # (d, d)
    noise: np.ndarray  # (d,)
    loadings: np.ndarray  # (P, d)
    components: dict[str, list[int]]  # the entries that add up to each


def joined(blocks: list[Block], length: int) -> Joined:
    """Put the blocks along the diagonal."""
    size = sum(len(block.states) for block in blocks)
    matrix = np.zeros((size, size))
    loadings = np.zeros((length, size))
    components = {}
    first = 0
    for block in blocks:
        own = slice(first, first + len(block.states))
        matrix[own, own] = block.matrix
        loadings[:, own] = block.loadings
        components[block.name] = [first + i for i in block.shown]
        first = own.stop
    noise = np.concatenate([block.noise for block in blocks])
    return Joined(matrix, noise, loadings, components)
