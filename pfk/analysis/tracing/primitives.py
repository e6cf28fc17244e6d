"""What kind of thing each primitive does. This is the one place that says so.

Other facts about a primitive have one table each, and docs/contributing.md lists them.
"""

from pfk.analysis.tracing.program import Op

# These give the same entries in another shape.
LAYOUTS = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "copy")
# These only move data. Each has the operands that are data and not indices; None means all.
_REARRANGING: dict[str, tuple[int, ...] | None] = {
    **dict.fromkeys([*LAYOUTS, "rev", "slice"]),
    **dict.fromkeys(["concatenate", "stack", "unstack", "split", "pad", "tile"]),
    **dict.fromkeys(["broadcast", "pick", "index", "component"]),
    "dynamic_slice": (0,),
    "gather": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
}
# These are linear in some operands together, for fixed values of the others; None means all.
_LINEAR: dict[str, tuple[int, ...] | None] = {
    **_REARRANGING,
    **dict.fromkeys(["add", "add_any", "sub", "neg", "reduce_sum", "cumsum"]),
    "scatter-add": (0, 2),
    "div": (0,),
    "triangular_solve": (1,),
}
READS = ("dynamic_slice", "gather")  # of a table, which comes first, at some indices
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
ORDERINGS = ("lt_to", "le_to")  # the comparisons of a sort, which give NaN a place
# These never fall in any operand, and are constant between jumps.
STEPWISE = ("floor", "ceil", "round", "sign", "and", "or")
# These work entry by entry. `intervals` needs a rule for each, and a test sees to that.
ELEMENTWISE = frozenset(
    {*COMPARISONS, *ORDERINGS, *STEPWISE, "not", "is_finite", "select_n", "convert_element_type"}
    | {"add", "sub", "neg", "mul", "div", "rem", "abs", "max", "min"}
    | {"pow", "integer_pow", "sqrt", "rsqrt", "cbrt"}
    | {"exp", "expm1", "log", "log1p", "logaddexp", "logistic"}
    | {"sin", "cos", "asin", "atan", "sinh", "cosh", "tanh", "asinh"}
    | {"erf", "erfc", "erf_inv", "ndtr", "log_ndtr"}
    | {"lgamma", "digamma", "bessel_i0e", "igamma", "igammac"}
)
# These have every derivative wherever they are finite. A callback has those that its author gave.
SMOOTH = frozenset(
    {"mul", "div", "integer_pow", "square", "one_minus_square", "fma", "fmuladd", "polynomial"}
    | {"dot_general", "reduce_prod", "cumprod", "conv_general_dilated", "cumlogsumexp"}
    | {"exp", "exp2", "exp2m1", "expm1", "log", "log2", "log1p", "log2p1", "logaddexp", "logistic"}
    | {"sin", "cos", "tan", "sinpi", "cospi", "asin", "acos", "atan", "hypot"}
    | {"sinh", "cosh", "tanh", "asinh", "acosh", "atanh"}
    | {"erf", "erfc", "erf_inv", "ndtr", "ndtri", "log_ndtr"}
    | {"lgamma", "digamma", "polygamma", "zeta", "gamma", "betaln", "igamma", "igammac"}
    | {"regularized_incomplete_beta", "cholesky", "triangular_solve", "custom_linear_solve", "lu"}
    | {"draw", "seam", "pure_callback", "stop_gradient", "hand_point", "hand_bound"}
)


def _listed(table: dict[str, tuple[int, ...] | None], op: Op) -> tuple[int, ...] | None:
    """The operands that a table names for this operation; None if it is not listed."""
    if op.name not in table:
        return None
    return table[op.name] or tuple(range(len(op.inputs)))


def is_elementwise(op: Op) -> bool:
    """Whether each entry of the result depends on the same entry of each operand alone."""
    return op.name in ELEMENTWISE


def data_operands(op: Op) -> tuple[int, ...] | None:
    """For an operation that only moves data, which operands are the data. Else None."""
    return _listed(_REARRANGING, op)


def linear_operands(op: Op) -> tuple[int, ...]:
    """The operands in which an operation is linear, while the others stay fixed."""
    if op.name == "select_n":
        return tuple(range(1, len(op.inputs)))
    return _listed(_LINEAR, op) or ()
