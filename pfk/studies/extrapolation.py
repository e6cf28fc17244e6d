"""An exponent in the limit of long polymers, from its drift over finite lengths.

Each candidate is a weighted fit of log y = a + exponent log n + b n^-omega, for one omega and one
shortest length. They are averaged with Akaike's weights exp(-chi^2 / 2 - the lengths left out).
"""

from typing import Any, NamedTuple

import numpy as np

# 2/3 is what scaling expects in one dimension: a constant beside a variance of n^(2/3).
OMEGAS = {"1/3": 1 / 3, "2/3": 2 / 3, "1": 1.0}
FORM = "log y = a + exponent log n + b n^-omega, averaged over omega = 1/3, 2/3, 1"
_FEWEST_LENGTHS = 4
_LEAST_SPAN = 8
_FEWEST_ENVIRONMENTS = 50
_LEAST_ERROR = 1e-9  # so that no length has an infinite weight
_LEAST_P = 1e-3


class _Fit(NamedTuple):
    """One candidate: its omega, how many short lengths it leaves out, and what it finds."""

    exponent: float
    variance: float
    chi_square: float
    omega: str
    cut: int


def _fit(n: np.ndarray, y: np.ndarray, error: np.ndarray, omega: str, cut: int) -> _Fit:
    """Weighted least squares for one omega, without the `cut` shortest lengths."""
    design = np.column_stack([n**0, np.log(n), n ** -OMEGAS[omega]])[cut:] / error[cut:, None]
    inverse = np.linalg.pinv(design)
    target = y[cut:] / error[cut:]
    best = inverse @ target
    residuals = target - design @ best
    return _Fit(best[1], inverse[1] @ inverse[1], residuals @ residuals, omega, cut)


def extrapolate(
    lengths: np.ndarray, y: np.ndarray, error: np.ndarray, counts: np.ndarray
) -> dict[str, Any]:
    """Estimate the limiting exponent from the logs y of a statistic at each length.

    If there is no estimate, the result's entry `refusal` says why.
    """
    from scipy.special import chdtrc

    kept = (counts >= _FEWEST_ENVIRONMENTS) & np.isfinite(y + error)
    if len(y) and not np.isfinite(y).any():
        return {"refusal": "it does not vary"}
    lengths = lengths[kept]
    y = y[kept]
    error = np.maximum(error[kept], _LEAST_ERROR)
    if len(lengths) < _FEWEST_LENGTHS or lengths[-1] < _LEAST_SPAN * lengths[0]:
        return {
            "refusal": f"it takes {_FEWEST_LENGTHS} lengths that span a factor of {_LEAST_SPAN}, "
            f"with {_FEWEST_ENVIRONMENTS} environments each"
        }
    cuts = range(len(lengths) - _FEWEST_LENGTHS + 1)
    fits = [_fit(lengths - 1.0, y, error, omega, cut) for omega in OMEGAS for cut in cuts]
    scores = np.array([fit.chi_square / 2 + fit.cut for fit in fits])
    weights = np.exp(scores.min() - scores) / np.exp(scores.min() - scores).sum()
    best = fits[scores.argmin()]
    exponents = np.array([fit.exponent for fit in fits])
    freedom = len(lengths) - best.cut - 3
    p_value = float(chdtrc(freedom, best.chi_square))
    if p_value < _LEAST_P:
        return {"refusal": f"no form fits these lengths (p = {p_value:.1g}), so add longer ones"}
    value = weights @ exponents
    noise = weights @ [fit.variance for fit in fits]
    choice = weights @ (exponents - value) ** 2
    return {
        "value": float(value),
        "se": float(np.sqrt(noise + choice)),
        "statistical_se": float(np.sqrt(noise)),
        "choice_se": float(np.sqrt(choice)),
        "form": FORM,
        "omega": best.omega,
        "shortest": int(lengths[best.cut]),
        "chi_square": float(best.chi_square),
        "degrees_of_freedom": freedom,
        "p_value": p_value,
    }
