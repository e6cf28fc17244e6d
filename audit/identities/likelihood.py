"""log Z is the same by every route, and its derivatives are those of the reference."""

import numpy as np

import pfk
from audit.cases import STEP, Case, estimate_of, require_ok
from audit.verdicts import Unconverged, agree, agree_in_log_z


def on_host(case: Case) -> None:
    """log Z of a model that is not traced is the reference's."""
    agree_in_log_z("log_z on the host", case.log_z(), case.reference()[:2])


def under_jit(case: Case) -> None:
    """log Z under `jit` is the reference's."""
    agree_in_log_z("log_z under jit", case.under_jit(), case.reference()[:2])


def from_sample(case: Case) -> None:
    """The estimate that comes with exact draws is the reference's log Z."""
    agree_in_log_z("log_z of the draws", estimate_of(case.draws()), case.reference()[:2])


def between_routes(case: Case) -> None:
    """log Z under `jit` and from draws is the host's. This holds with no reference too."""
    right = case.log_z()
    agree_in_log_z("log_z of the draws, beside the host's,", estimate_of(case.draws()), right)
    agree_in_log_z("log_z under jit, beside the host's,", case.under_jit(), right)


def _derivative(case: Case, order: int) -> None:
    """Compare the first or the second derivative with extrapolated central differences."""
    *found, info = case.derivatives()
    derivative = found[order - 1]
    if np.isnan(derivative):
        require_ok(info)
    references = case.neighbours()
    values = np.array([reference.log_z for reference in references])
    stencil = np.array([[-0.5, 0, 0.5], [1, -2, 1]][order - 1])
    fine = stencil @ values[1:4] / STEP**order
    coarse = stencil @ values[::2] / (2 * STEP) ** order
    right = fine + (fine - coarse) / 3
    # No error is stated for a derivative. It must keep half of the value's digits, up to three.
    error = info.error + references[2].error
    share = np.sqrt(error)
    if order == 1 and "kinks" in case.family.traits:  # half would pass a sum that ignores the kink
        share = min(share, 10 * error)
    allowed = (1e-3 + share) * (1 + abs(right))
    if not abs(fine - coarse) < allowed:
        raise Unconverged(f"Two steps give the differences {coarse:.6g} and {fine:.6g}.")
    name, unit = case.varied()
    agree(f"derivative {order} in {name} / {unit:.4g}", derivative, right, allowed)


def gradient(case: Case) -> None:
    """The slope in one parameter matches differences of the reference's value."""
    _derivative(case, 1)


def hessian(case: Case) -> None:
    """The curvature in one parameter matches differences of the reference's value."""
    _derivative(case, 2)


def permuted_labels(case: Case) -> None:
    """Renumbering a chain's states keeps log Z, and renumbers the marginals."""
    order = np.roll(np.arange(len(case.arguments["means"])), 1)
    renumbered = {
        "initial": case.arguments["initial"][order],
        "transition": case.arguments["transition"][np.ix_(order, order)],
        "means": case.arguments["means"][order],
    }
    agree_in_log_z("log_z with other labels", case.on_host(**renumbered), case.log_z())
    found = pfk.marginals(case.model(**renumbered))
    agree("a marginal with other labels", found, pfk.marginals(case.model())[:, order], 1e-7)
