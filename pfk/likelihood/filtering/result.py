"""What a filter gives."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from jax.tree_util import register_dataclass

from pfk.base.runtime.arrays import Times

_STATIC = {"static": True}


class Steps(NamedTuple):
    """A filter's moments, log predictive densities and residuals, for all times or for one."""

    mean: Any
    sd: Any
    predicted_mean: Any
    predicted_sd: Any
    log_predictive: Any
    residual: Any = None
    probabilities: Any = None
    predicted_probabilities: Any = None


@register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Filtered:
    """The law of each state given the data so far, as `pfk.filter` returns it.

    It is a pytree, and its arrays are NumPy's unless the model is traced.

    Attributes:
        mean, sd: of each state given the observations up to its time, (P,) or (P, d).
        predicted_mean, predicted_sd: the same, given only those before its time.
        log_predictive: (P,) the log density of each observation given those before; 0 if missing.
        residuals: (P,) quantile residuals, which are independent standard normals if the model is
            right. They are NaN where missing or where a diffuse start leaves no forecast, and None
            unless the model is a ready one.
        probabilities, predicted_probabilities: (P, S) on finite states, and else None.
        exact: whether all these are exact, up to `error`. If not, they take each predicted state
            to be Gaussian.
        method: "transfer matrix", "Kalman", "quadrature" or "Gaussian approximation".
        error: the numerical error of the sum of `log_predictive`; infinite if it is not exact.
        status: a `Status`. Unless it is OK, the arrays are NaN, or else their derivatives are.
        times: the model's labels of the times. They do not pass through a trace.
    """

    mean: Any
    sd: Any
    predicted_mean: Any
    predicted_sd: Any
    log_predictive: Any
    residuals: Any
    probabilities: Any
    predicted_probabilities: Any
    error: Any
    status: Any
    exact: bool = field(metadata=_STATIC)
    method: str = field(metadata=_STATIC)
    times: ClassVar[Times] = None  # set on the instance, and so no part of the pytree

    def __repr__(self) -> str:
        return f"Filtered(shape={self.mean.shape}, method={self.method!r}, exact={self.exact})"
