"""A log potential as a sum of functions of linear signals of the state.

    log G_t(x) = constant_t + slope_t.x + sum_j f_jt(z_jt.x)

Each f_j comes back as a program of its own, of the time and the signal.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import lax

from pfk.analysis.tracing.expressions import Column, Expression, Sum, Term, terms_within
from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.analysis.tracing.program import Builder, Program
from pfk.analysis.tracing.properties import is_concave
from pfk.analysis.tracing.simplification import read_expression
from pfk.analysis.tracing.unroll import NotUnrolled, unroll
from pfk.base.runtime.padding import repeated, table_size

_ROUNDING = 16 * np.finfo(float).eps
_SIGNAL = 1  # the register of a function's second argument


class Signals(NamedTuple):
    """A log potential, as an affine part plus k functions that each take one linear signal."""

    constant: np.ndarray  # (P,)
    slope: np.ndarray  # (P, d)
    directions: np.ndarray  # (P, k, d) z_jt; 0 where f_jt is a constant
    functions: list[Program]  # k of them
    concave: np.ndarray  # (P, k) whether algebra proves f_jt concave


def _along(vector: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The multiple of each `direction` that `vector` is, if it is one."""
    pivot = np.abs(direction).argmax(axis=1)[:, None]
    ratio = np.take_along_axis(vector, pivot, 1) / np.take_along_axis(direction, pivot, 1)
    return np.where(direction.any(axis=1), ratio[:, 0], 0)


def _common(a: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """Find the direction that a and b share at each time, or None. Zeros and NaN in b fit any."""
    b = np.where(np.isfinite(b).all(axis=1, keepdims=True), b, 0)
    a = np.where(a.any(axis=1, keepdims=True), a, b)
    return a if (np.abs(b - _along(b, a)[:, None] * a) <= _ROUNDING * np.abs(b)).all() else None


def _directions(whole: Sum, size: int) -> dict[Term, np.ndarray] | None:
    """The signal (P, d) of each term. None if one of them depends on two."""
    found: dict[Term, np.ndarray] = {}
    for term in terms_within(whole):
        used = [found[operand] for operand in term.operands if isinstance(operand, Term)]
        for operand in term.operands:
            if isinstance(operand, Sum):
                used.append(operand.gradient(size))
                used += [found[t] * (w != 0)[:, None] for t, w in operand.weights.items()]
        found[term] = np.zeros((len(whole.constant), size))
        for other in used:
            direction = _common(found[term], other)
            if direction is None:
                return None
            found[term] = direction
    return found


class _Group(NamedTuple):
    """The terms of one signal."""

    direction: np.ndarray  # (P, d)
    weights: dict[Term, Column]


def _grouped(whole: Sum, directions: dict[Term, np.ndarray]) -> list[_Group]:
    """The terms, gathered by the signal that each depends on."""
    groups: list[_Group] = []
    for term, weight in whole.weights.items():
        own = directions[term] * (weight != 0)[:, None]
        for i, group in enumerate(groups):
            direction = _common(group.direction, own)
            if direction is not None:
                groups[i] = _Group(direction, group.weights | {term: weight})
                break
        else:
            groups.append(_Group(own, {term: weight}))
    return groups


class _Writer(Builder):
    """Writes expressions of one signal as a program of (t, the signal)."""

    def __init__(self, direction: np.ndarray) -> None:
        super().__init__(2)
        self.direction = direction
        self.terms: dict[Term, int] = {}
        self.sums: dict[Sum, int] = {}  # so that an operand that is given twice stays one

    def column(self, values: Column) -> int:
        """The register that holds a column's value at the time t."""
        table = repeated(values, table_size(len(values) + 1))
        return self.row(self.table(table), values.dtype)

    def times(self, factor: Column, register: int) -> int:
        """The register of a column times a register."""
        return self.emit("mul", lax.mul, self.column(factor), register)

    def plus(self, first: int, second: int) -> int:
        """The register of a sum of two."""
        return self.emit("add", lax.add, first, second)

    def weighted(self, weight: Column, term: Term) -> int:
        """Add weight * term, which is 0 where the weight is 0, even if the term is NaN."""
        zero = self.column(np.zeros(len(weight)))
        product = self.times(weight, self.terms[term])
        return self.emit("select_n", lax.select_n, self.column(weight != 0), zero, product)

    def inner(self, weight: Column, term: Term) -> int:
        """Add weight * term in as few operations as possible, since each loosens a bound."""
        if (weight == 1).all():
            return self.terms[term]
        return self.times(weight, self.terms[term]) if weight.all() else self.weighted(weight, term)

    def operand(self, value: Expression) -> int:
        """The register of an expression whose terms have been written already."""
        if not isinstance(value, Sum):
            return self.terms[value] if isinstance(value, Term) else self.column(value)
        if value not in self.sums:
            parts = [self.inner(weight, term) for term, weight in value.weights.items()]
            if value.slopes:
                slope = _along(value.gradient(self.direction.shape[1]), self.direction)
                parts.append(self.times(slope, _SIGNAL))
            if value.constant.any() or not value.weights:
                parts.append(self.column(value.constant))
            self.sums[value] = functools.reduce(self.plus, parts)
        return self.sums[value]


def _function(group: _Group, slope: Column) -> Program:
    """slope * u plus the group's terms, as a function of its signal u."""
    writer = _Writer(group.direction)
    for term in terms_within(*group.weights):
        inputs = tuple(map(writer.operand, term.operands))
        [writer.terms[term]] = writer.add(term.op._replace(inputs=inputs))
    parts = [writer.weighted(weight, term) for term, weight in group.weights.items()]
    return writer.program(functools.reduce(writer.plus, parts, writer.times(slope, _SIGNAL)))


def _shares(slope: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As much of a slope (P, d) as lies along each signal (P, k), and what is left of it."""
    units = np.abs(directions).max(axis=1, initial=0)
    units[units == 0] = 1
    inverse = np.linalg.pinv((directions / units[:, None]).mT)
    shares = (inverse @ (slope / units)[..., None])[..., 0]
    left = slope - (shares[..., None] * directions).sum(axis=1)
    left[np.abs(left) <= _ROUNDING * units * np.abs(shares).sum(axis=1, keepdims=True)] = 0
    return shares, left


def read_signals(potential: Program, length: int, size: int) -> Signals | None:
    """Split an unrolled potential of a state with `size` entries, if it has that form.

    The affine part goes into the functions as far as it lies along their signals.
    """
    whole = read_expression(potential, np.zeros((length, size)))
    slope = whole.gradient(size)
    with np.errstate(all="ignore"):
        of_terms = _directions(whole, size)
        if of_terms is None or not np.isfinite(slope).all() or whole.unreliable().any():
            return None
        groups = _grouped(whole, of_terms)
        directions = np.zeros((length, len(groups), size))
        concave = np.zeros((length, len(groups)), bool)
        for j, group in enumerate(groups):
            directions[:, j] = group.direction
            concave[:, j] = is_concave(Sum(whole.constant, weights=group.weights))
        shares, left = _shares(slope, directions)
        functions = list(map(_function, groups, shares.T))
    return Signals(whole.constant, left, directions, functions, concave)


def is_proved_concave(model: ModelPrograms) -> bool:
    """Whether algebra proves the log potential concave in the state, at every time."""
    try:
        potential = unroll(model.log_potential, model.shape, model.length)
    except NotUnrolled:
        return False
    whole = read_expression(potential, np.zeros((model.length, math.prod(model.shape))))
    with np.errstate(all="ignore"):
        return bool(is_concave(whole).all() and not whole.unreliable().any())
