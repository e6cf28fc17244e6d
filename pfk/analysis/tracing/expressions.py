"""A function of the state as algebra: a weighted sum of its entries and of other terms.

Every number here is a *column*, with one value for each of the P times. So one expression stands
for the log potentials at all times, and its weights are the data.
"""

import functools
import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pfk.analysis.tracing.program import Op

Column = np.ndarray  # (P,)


@dataclass(frozen=True, eq=False)
class Sum:
    """constant + sum_i slopes[i] x_i + sum_j weights[j] term_j, in float64."""

    constant: Column
    slopes: dict[int, Column] = field(default_factory=dict)
    weights: dict["Term", Column] = field(default_factory=dict)

    def __add__(self, other: "Sum") -> "Sum":
        return Sum(
            self.constant + other.constant,
            _merged(self.slopes, other.slopes),
            _merged(self.weights, other.weights),
        )

    def __neg__(self) -> "Sum":
        return self.scaled(-1.0)

    def __sub__(self, other: "Sum") -> "Sum":
        return self + -other

    def scaled(self, factor: Column | float) -> "Sum":
        """Multiply the sum by a number, or by one number for each time."""
        return Sum(
            self.constant * factor,
            {entry: _kept(slope * factor, slope) for entry, slope in self.slopes.items()},
            {term: _kept(weight * factor, weight) for term, weight in self.weights.items()},
        )

    def only(self, kept: Column) -> "Sum":
        """Keep the sum at the marked times, and make it 0 at the others, even where it was NaN."""
        return Sum(
            np.where(kept, self.constant, 0),
            {entry: np.where(kept, slope, 0) for entry, slope in self.slopes.items()},
            {term: np.where(kept, weight, 0) for term, weight in self.weights.items()},
        )

    def columns(self) -> list[Column]:
        """List the constant, the slopes and the weights, but not the numbers inside the terms."""
        return [self.constant, *self.slopes.values(), *self.weights.values()]

    def undefined(self) -> Column:
        """The times at which one of its numbers is NaN."""
        return np.logical_or.reduce(np.isnan(self.columns()))

    def unreliable(self) -> Column:
        """The times at which it was scaled by an infinity, which does not distribute over a sum."""
        return np.logical_or.reduce(np.isinf(self.columns()[1:] or [np.zeros_like(self.constant)]))

    def gradient(self, size: int) -> np.ndarray:
        """Return the slopes as an array (P, size), for a state with `size` entries."""
        found = np.zeros((len(self.constant), size))
        for entry, slope in self.slopes.items():
            found[:, entry] = slope
        return found


class Term:
    """The result of one operation that is not linear. Terms that say the same are equal."""

    def __init__(self, op: Op, *operands: "Expression") -> None:
        self.op = op._replace(inputs=(), outputs=())
        self.operands = operands
        self.depth: int = 1 + max((term.depth for term in self.inner()), default=0)
        self.unreliable: Column = np.any(list(map(_unreliable, operands)), axis=0)
        digest = hashlib.sha256(repr((op.name, op.params, np.dtype(op.dtype))).encode())
        for operand in operands:
            digest.update(repr(_spelling(operand)).encode())
        self.digest: bytes = digest.digest()

    def inner(self) -> Iterator["Term"]:
        """The terms that its operands are made of."""
        for operand in self.operands:
            yield from _terms_of(operand)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self.digest == other.digest


# A column does not depend on the state. A bare term does, and is of a type other than float64.
Expression = Sum | Term | Column


def _kept(result: Column, *sources: Column) -> Column:
    """Make a result infinite wherever a source is, so that NaN cannot hide an unreliable time."""
    return np.where(np.isinf(sources).any(axis=0), np.inf, result)


def _merged(first: dict[Any, Column], second: dict[Any, Column]) -> dict[Any, Column]:
    """The sum of two sparse rows of coefficients."""
    pairs = {name: (first[name], second[name]) for name in second if name in first}
    shared = {name: _kept(a + b, a, b) for name, (a, b) in pairs.items()}
    return first | second | shared


def _terms_of(value: Expression) -> Iterable[Term]:
    """The terms at the top of an expression."""
    if isinstance(value, Sum):
        return value.weights
    return [value] if isinstance(value, Term) else []


def _unreliable(value: Expression) -> Column:
    """The times at which an infinity has spoilt the algebra of an expression."""
    return value.unreliable if isinstance(value, Term) else as_sum(value).unreliable()


def _spelling(value: Expression) -> object:
    """Compute a short fingerprint that only equal expressions share."""
    if isinstance(value, Term):
        return value.digest
    if isinstance(value, Sum):
        terms = [term.digest for term in value.weights]
        return list(value.slopes), terms, _spelling(np.array(value.columns()))
    return value.dtype, hashlib.sha256(value.tobytes()).digest()


def as_sum(value: Expression) -> Sum:
    """Convert a float expression, or a column of constants, to a `Sum`."""
    assert not isinstance(value, Term), "only a conversion makes a float of another type"
    return value if isinstance(value, Sum) else Sum(value.astype(np.float64))


def total(parts: Iterable[Sum]) -> Sum:
    """Add up one or more sums."""
    return functools.reduce(Sum.__add__, parts)


def terms_within(*values: Expression) -> list[Term]:
    """All the terms that these are made of, each after those that it needs."""
    pending = [term for value in values for term in _terms_of(value)]
    found: dict[Term, None] = {}
    while pending:
        term = pending.pop()
        if term not in found:
            found[term] = None
            pending.extend(term.inner())
    return sorted(found, key=lambda term: term.depth)
