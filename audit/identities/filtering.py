"""The filter agrees with log Z, with the smoother and with the reference's filter."""

import numpy as np

from audit.cases import Case
from audit.reference import Steps
from audit.verdicts import MARGIN, ROUNDING, Unconverged, Wrong, agree, agree_in_log_z


def _right_steps(case: Case) -> Steps:
    """The reference's filter."""
    found = case.reference().steps
    if found is None:
        raise Unconverged("The reference has no filter.")
    return found


def sums_to_log_z(case: Case) -> None:
    """The log predictive densities add up to log Z."""
    found = case.filtered()
    total = found.log_predictive.sum(), found.error
    agree_in_log_z("the sum of log_predictive", total, case.log_z())


def ends_at_the_smoother(case: Case) -> None:
    """The last filtered mean is that of the exact paths' last states."""
    found = case.filtered()
    last = case.draws().paths[:, -1]
    # The draws may miss a rare state, or hold one. The larger deviation allows for either.
    error = np.maximum(last.std(axis=0), found.sd[-1]) / np.sqrt(len(last))
    allowed = MARGIN * error + ROUNDING * (1 + abs(found.mean[-1]))
    agree("the last filtered mean", found.mean[-1], last.mean(axis=0), allowed)


def steps(case: Case) -> None:
    """Each predictive density, mean and deviation is the reference's."""
    found = case.filtered()
    right = _right_steps(case)
    error = MARGIN * (found.error + case.reference().error)
    allowed = error + ROUNDING * (1 + abs(right.log_predictive).sum())
    agree("log_predictive", found.log_predictive, right.log_predictive, allowed)
    for prefix in ("", "predicted_"):
        # No error is stated for the moments, so they get a thousandth of a deviation more.
        allowed = (1e-3 + error) * getattr(right, f"{prefix}sd") + ROUNDING
        for name in (f"{prefix}mean", f"{prefix}sd"):
            values = getattr(found, name).reshape(allowed.shape)
            agree(name, values, getattr(right, name), allowed)


def residuals(case: Case) -> None:
    """Each residual is the reference's in both tails, or NaN at a gap or a diffuse start."""
    found = case.filtered().residuals
    ranges = _right_steps(case).residuals
    assert ranges is not None
    is_absent = np.isnan(ranges[:, 0])
    misplaced = np.flatnonzero(np.isnan(found) != is_absent)
    if misplaced.size:
        t = misplaced[0]
        raise Wrong(f"the residual at [{t}] is {found[t]:.6g}, and its range is {ranges[t]}")
    nearest = np.clip(found, *ranges.T)
    allowed = 0.02  # as the manual states
    agree("the residual", np.where(is_absent, 0, found), np.where(is_absent, 0, nearest), allowed)
