"""What a fit found, and its table."""

import math
import textwrap
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

from pfk.base.errors import InputError
from pfk.base.runtime.checks import as_number
from pfk.inference.fitting.axis import Axis
from pfk.inference.fitting.search import INTERIOR
from pfk.models.model import Model

if TYPE_CHECKING:  # pandas is slow to import
    from pandas import DataFrame


@dataclass(frozen=True)
class Fit:
    """A maximum of the likelihood. Printing it gives a table.

    Attributes:
        parameters: all of them, so that `family(y, **parameters)` is `model`.
        log_z, log_z_se: the log likelihood, and the numerical error in computing it by `method`.
        converged, rounds: whether the search came to rest, and after how many steps.
        standard_errors: of each estimated parameter, from the curvature; NaN unless it is interior.
        covariance: of those, as a pandas frame.
        status: of each: "interior", "boundary", "not determined" or "runs away".
        effects: the posterior mean and deviation of each regressor's effect, given the parameters.
        notes: what a reader of the table should know.
        aic, bic: for comparing fits to the same data; the least is best. Diffuse first states are
            maximised over and counted as parameters, so the width of their prior has no say.
    """

    parameters: dict[str, Any]
    model: Model = field(repr=False)
    log_z: float
    log_z_se: float
    converged: bool
    rounds: int
    standard_errors: dict[str, float] = field(default_factory=dict)
    covariance: "DataFrame" = field(default=None, compare=False)
    status: dict[str, str] = field(default_factory=dict)
    effects: dict[str, tuple[float, float]] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    method: str = ""
    notes: tuple[str, ...] = ()
    aic: float = math.nan
    bic: float = math.nan

    def conf_int(self, alpha: float = 0.05) -> dict[str, tuple[float, float]]:
        """Confidence intervals. Each is symmetric on the log or logit scale of its bounds.

        Args:
            alpha: the intervals have the level 1 - alpha.

        Returns:
            The two ends by name, for each estimated parameter and each regressor. They are NaN
            for a parameter that is not interior.

        Examples:
            >>> import jax, numpy as np, pfk
            >>> y = np.random.default_rng(0).normal(size=200) * 2
            >>> family = pfk.models.linear_gaussian
            >>> found = pfk.fit(jax.random.key(0), family, y, fixed={"a": 0.0, "b": 1.0})
            >>> [round(end, 1) for end in found.conf_int()["c"]]
            [1.4, 1.9]
        """
        if not 0 < as_number("alpha", alpha) < 1:
            raise InputError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}.")
        z = NormalDist().inv_cdf(1 - alpha / 2)
        found = {}
        for name, error in self.standard_errors.items():
            axis = Axis(*self.bounds[name])
            value = self.parameters[name]
            found[name] = (math.nan, math.nan)
            if math.isfinite(error):
                u = axis.coordinate(value)
                reach = z * error / axis.rate(value)
                found[name] = (axis.value(u - reach), axis.value(u + reach))
        return found | {n: (mean - z * sd, mean + z * sd) for n, (mean, sd) in self.effects.items()}

    def to_pandas(self, alpha: float = 0.05) -> "DataFrame":
        """The estimates as a frame.

        Args:
            alpha: the intervals have the level 1 - alpha.

        Returns:
            A row for each estimated parameter and each regressor.

        Examples:
            >>> import jax, numpy as np, pfk
            >>> y = np.random.default_rng(0).normal(size=200) * 2
            >>> family = pfk.models.linear_gaussian
            >>> found = pfk.fit(jax.random.key(0), family, y, fixed={"a": 0.0, "b": 1.0})
            >>> found.to_pandas().columns.tolist()
            ['estimate', 'se', 'lower', 'upper', 'status']
        """
        import pandas as pd

        rows = {
            n: (self.parameters[n], se) for n, se in self.standard_errors.items()
        } | self.effects
        ends = self.conf_int(alpha)
        return pd.DataFrame.from_dict(
            {n: (*row, *ends[n], self.status.get(n, "effect")) for n, row in rows.items()},
            orient="index",
            columns=["estimate", "se", "lower", "upper", "status"],
        )

    def summary(self, alpha: float = 0.05) -> str:
        """The table that printing a fit shows.

        Args:
            alpha: the intervals have the level 1 - alpha.

        Returns:
            The estimates with their errors and intervals, and the notes, as text.

        Examples:
            >>> import jax, numpy as np, pfk
            >>> y = np.random.default_rng(0).normal(size=200) * 2
            >>> family = pfk.models.linear_gaussian
            >>> found = pfk.fit(jax.random.key(0), family, y, fixed={"a": 0.0, "b": 1.0})
            >>> found.summary(alpha=0.1).startswith("Times: 200")
            True
        """
        frame = self.to_pandas(alpha)
        head = ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", ""]
        table = [head]
        for name, (value, error, lower, upper, status) in frame.iterrows():
            # A test of 0 means nothing where 0 is a bound.
            low, high = self.bounds.get(name, (-1, 1))
            z = value / error if low < 0 < high and error > 0 else math.nan
            numbers = (value, error, z, math.erfc(abs(z) / math.sqrt(2)), lower, upper)
            layouts = (".5g", ".3g", ".2f", ".3f", ".4g", ".4g")
            cells = [
                "" if math.isnan(v) else format(v, f) for v, f in zip(numbers, layouts, strict=True)
            ]
            table.append([name, *cells, "" if status == INTERIOR else status])
        first = max(len(row[0]) for row in table)
        lines = [
            f"{name:<{first}}{''.join(f' {cell:>10}' for cell in cells)}  {status}".rstrip()
            for name, *cells, status in table
        ]
        width = max(map(len, lines))
        top = [
            f"Times: {self.model.length}    Log likelihood: {self.log_z:.3f}    "
            f"AIC: {self.aic:.2f}    BIC: {self.bic:.2f}",
            f"Its numerical error, which std err leaves out: {self.log_z_se:.1g} ({self.method})",
        ]
        notes = [line for note in self.notes for line in textwrap.wrap(note, width)]
        return "\n".join(
            [*top, "=" * width, lines[0], "-" * width, *lines[1:], "=" * width, *notes]
        )

    def __repr__(self) -> str:
        return self.summary()
