"""A quadratic log potential, read as a sum of squares.

Squares that the user wrote are kept as they are. A Hessian would lose them: next to a sharp
observation, its rounding drowns whatever else is known.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from pfk.analysis.tracing.expressions import Sum, as_sum
from pfk.analysis.tracing.program import Program
from pfk.analysis.tracing.simplification import read_expression
from pfk.base.runtime.arrays import Table

_EPS = np.finfo(float).eps
_SOLVED = 1e3 * _EPS  # the relative error that a pseudo-inverse may leave


class Squares(NamedTuple):
    """constant + slope.u - sum_k sign_k (rows_k.u - targets_k)^2 / 2, for each time."""

    constant: Table  # (P,)
    slope: Table  # (P, d)
    rows: Table  # (P, k, d)
    targets: Table  # (P, k)
    signs: Table  # (P, k) 1, or -1 for a convex term


class _Product(NamedTuple):
    """A weighted product of two affine functions, each (P, 1 + d): its value at 0, then slopes."""

    weight: np.ndarray  # (P,)
    left: np.ndarray
    right: np.ndarray


def _affine(value: Sum, size: int) -> np.ndarray:
    """Return a sum's constant and then its slopes, as one array (P, 1 + size)."""
    return np.column_stack([value.constant, value.gradient(size)])


def _products(whole: Sum, size: int) -> list[_Product] | None:
    """The terms of an expression, if each is a product of two affine functions."""
    products = []
    for term, weight in whole.weights.items():
        is_square = term.op.name == "integer_pow" and dict(term.op.params)["y"] == 2
        if term.depth > 1 or not (is_square or term.op.name == "mul"):
            return None
        left, right = (as_sum(term.operands[i]).only(weight != 0) for i in (0, -1))
        products.append(_Product(weight, _affine(left, size), _affine(right, size)))
    return products


def signed_root(matrix: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows (P, d, d) and signs whose signed squares sum to symmetric matrices (P, d, d).

    `size` (P, d) is that of the terms on the diagonal. It removes the units, and says which
    eigenvalues are only their rounding.
    """
    units = np.sqrt(np.where(size > 0, size, 1))
    values, vectors = np.linalg.eigh(matrix / units[:, None] / units[..., None])
    values[np.abs(values) < 4 * matrix.shape[1] * _EPS] = 0
    rows = np.sqrt(np.abs(values))[..., None] * vectors.transpose(0, 2, 1) * units[:, None]
    return rows, np.where(values < 0, -1.0, 1.0)


def _completed(squares: Squares, curvature: np.ndarray, size: np.ndarray) -> Squares:
    """Add -u.curvature.u / 2 as more squares, and absorb the slope that lies along them."""
    rows, signs = signed_root(curvature, size)
    units = np.sqrt(np.where(size > 0, size, 1))
    inverse = np.linalg.pinv((rows / units[:, None]).mT)
    along = (inverse @ (squares.slope / units)[..., None])[..., 0]
    parts = along[..., None] * rows
    left = squares.slope - parts.sum(axis=1)
    left[np.abs(left) <= _SOLVED * np.abs(parts).sum(axis=1)] = 0
    return Squares(
        squares.constant + (signs * along**2).sum(axis=1) / 2,
        left,
        np.concatenate([squares.rows, rows], axis=1),
        np.hstack([squares.targets, signs * along]),
        np.hstack([squares.signs, signs]),
    )


def read_squares(potential: Program, centre: np.ndarray) -> Squares | None:
    """Write an unrolled log potential as squares in u = x - centre, for a centre (P, d).

    Returns None unless it is finite and quadratic.
    """
    length, entries = centre.shape
    whole = read_expression(potential, centre)
    affine = _affine(whole, entries)
    products = _products(whole, entries)
    if products is None or not all(np.isfinite(a).all() for a in (affine, *chain(*products))):
        return None
    constant = affine[:, 0]
    slope = affine[:, 1:]
    curvature = np.zeros((length, entries, entries))  # of the products that are no squares
    size = np.zeros((length, entries))  # of the terms on its diagonal
    roots = []
    signs = []
    for weight, a, b in products or [_Product(np.zeros(length), 0 * affine, 0 * affine)]:
        pivot = np.arange(length), np.abs(a[:, 1:]).argmax(axis=1) + 1
        ratio = np.nan_to_num(b[pivot] / a[pivot], posinf=0, neginf=0)
        excess = b - ratio[:, None] * a
        excess[np.abs(excess) <= 8 * _EPS * np.abs(b)] = 0
        square = ~excess[:, 1:].any(axis=1)  # then b is ratio * a, plus a constant
        roots.append(np.sqrt(2 * np.abs(weight * ratio * square))[:, None] * a)
        signs.append(np.where(weight * ratio * square > 0, -1.0, 1.0))
        a = weight[:, None] * a
        b = np.where(square[:, None], excess, b)
        constant += a[:, 0] * b[:, 0]
        slope += a[:, :1] * b[:, 1:] + b[:, :1] * a[:, 1:]
        if not square.all():
            outer = a[:, 1:, None] * b[:, None, 1:]
            curvature -= outer + outer.mT
            size += 2 * np.abs(a[:, 1:] * b[:, 1:])
    stacked = np.stack(roots, axis=1)
    squares = Squares(constant, slope, stacked[..., 1:], -stacked[..., 0], np.stack(signs, axis=1))
    return _completed(squares, curvature, size) if curvature.any() else squares
