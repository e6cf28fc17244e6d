"""What algebra proves of an expression, for every real state: its sign, and its concavity."""

from typing import NamedTuple

import numpy as np

from pfk.analysis.tracing.expressions import Column, Expression, Sum, Term, as_sum, terms_within

CONVEX = 1
CONCAVE = -1
UNKNOWN = 0


class _Function(NamedTuple):
    """The sign and curvature of an operation that is real wherever its operands are."""

    sign: int = UNKNOWN  # if it never is 0
    curvature: int = UNKNOWN
    rising: bool = False  # in each operand


_FUNCTIONS = {
    "exp": _Function(1, CONVEX, rising=True),
    "expm1": _Function(curvature=CONVEX, rising=True),
    "logaddexp": _Function(curvature=CONVEX, rising=True),
    "max": _Function(curvature=CONVEX, rising=True),
    "min": _Function(curvature=CONCAVE, rising=True),
    "log_ndtr": _Function(-1, CONCAVE, rising=True),
    "cosh": _Function(1, CONVEX),
    "abs": _Function(curvature=CONVEX),
    "logistic": _Function(1),
    "ndtr": _Function(1),
    **dict.fromkeys(["mul", "tanh", "sinh", "sin", "cos", "atan", "erf"], _Function()),
}


def lone_term(value: Expression, name: str) -> tuple[Column, Term] | None:
    """Return the weight and the term, if the value is a multiple of one operation `name`."""
    if not isinstance(value, Sum) or value.slopes or len(value.weights) != 1:
        return None
    [(term, weight)] = value.weights.items()
    alone = term.op.name == name and not np.nan_to_num(value.constant).any()
    return (weight, term) if alone else None


def is_softplus(term: Term) -> bool:
    """Whether the term is log(1 + exp u), for its first operand u."""
    last = term.operands[-1]
    return term.op.name == "logaddexp" and isinstance(last, np.ndarray) and not last.any()


def _is_log_gumbel(term: Term) -> bool:
    """Whether it is log(1 - exp(-exp u)) for an affine u, the log of Gumbel's distribution."""
    if term.op.name != "log":
        return False
    for name in ("expm1", "exp"):
        found = lone_term(term.operands[0], name)
        if found is None or (found[0] >= 0).any():
            return False
        if name == "expm1" and (found[0] < -1).any():
            return False
        term = found[1]
    return not as_sum(term.operands[0]).weights


def _function(term: Term) -> _Function | None:
    """Look up a term's sign and curvature; None if its operation is unknown or may be undefined."""
    if is_softplus(term):
        return _Function(1, CONVEX, rising=True)
    if _is_log_gumbel(term):
        return _Function(-1, CONCAVE)
    if term.op.name == "integer_pow":
        power = dict(term.op.params)["y"]
        return None if power < 0 else _Function(curvature=UNKNOWN if power % 2 else CONVEX)
    return _FUNCTIONS.get(term.op.name) if term.op.dtype == np.float64 else None


def passes_on_nan(term: Term) -> bool:
    """Whether the term is NaN if an operand is, and otherwise real if they are."""
    return _function(term) is not None


def is_real(value: Sum) -> bool:
    """Whether a sum is a real number for every state, at each time at which it holds no NaN."""
    terms = terms_within(value)
    if not all(map(passes_on_nan, terms)):
        return False
    parts = [value, *(as_sum(operand) for term in terms for operand in term.operands)]
    return not any(np.isinf(part.columns()).any() for part in parts)


def sign(value: Sum) -> Column | None:
    """Return a sum's sign at each time (-1, 0, 1 or NaN), or None if it may depend on the state."""
    if not is_real(value):
        return None
    signs = [np.sign(value.constant)]
    unknown = [slope != 0 for slope in value.slopes.values()]
    for term, weight in value.weights.items():
        own = (_function(term) or _Function()).sign
        signs.append(own * np.sign(weight))
        unknown.append((own == UNKNOWN) & (weight != 0))
    least = np.min(signs, axis=0)
    greatest = np.max(signs, axis=0)
    unknown.append(least * greatest < 0)
    if (np.any(unknown, axis=0) & ~value.undefined()).any():
        return None
    return np.where(value.undefined(), np.nan, np.sign(least + greatest))


def is_concave(value: Sum) -> Column:
    """Mark the times at which a sum is proved concave in the state.

    Affine functions are both convex and concave. A sum with weights of the right signs keeps
    either. A convex function keeps convexity if it rises, and makes an affine operand convex in
    any case; and likewise for a concave one.
    """
    never = np.zeros(len(value.constant), bool)
    proved: dict[tuple[Term, int], Column] = {}

    def has(curvature: int, part: Expression) -> Column:
        found = ~never
        for term, weight in as_sum(part).weights.items():
            kept = (weight > 0) & proved.get((term, curvature), never)
            flipped = (weight < 0) & proved.get((term, -curvature), never)
            found &= (weight == 0) | kept | flipped
        return found

    for term in terms_within(value):
        function = _function(term)
        if _is_log_gumbel(term):
            proved[term, CONCAVE] = ~never
        elif function is not None and function.curvature != UNKNOWN:
            needed = [function.curvature] if function.rising else [CONVEX, CONCAVE]
            each = [has(curvature, operand) for curvature in needed for operand in term.operands]
            proved[term, function.curvature] = np.all(each, axis=0)
    return has(CONCAVE, value)
