"""A picture of the parameters' posterior."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pfk.base.errors import InputError
from pfk.plots.axes import BLUE, RED
from pfk.results.draws import Draws

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.axes import Axes

_COLUMNS = 3
_MARGIN = 0.25  # the share of the draws' range that is shown to either side


def parameters(draws: Draws, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Each parameter's draws as a histogram, beside its prior's density.

    Args:
        draws: from `pfk.posterior`.
        axes: one for each parameter. By default pyplot makes new ones.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> draws = Draws(np.eye(4, 3), np.zeros(4), 0.0, 0.0, parameters={"mu": np.arange(4.0)})
        >>> parameters(draws, [Figure().subplots()])[0].get_xlabel()
        'mu: 1.5 ± 1.1'
    """
    from scipy import stats

    if not getattr(draws, "parameters", None):
        raise InputError("These draws have no parameters. Make them with pfk.posterior.")
    count = len(draws.parameters)
    if axes is None:
        import matplotlib.pyplot as plt

        shape = math.ceil(count / _COLUMNS), min(count, _COLUMNS)
        figure = plt.figure(figsize=(3 * shape[1], 2.4 * shape[0]), layout="constrained")
        axes = [figure.add_subplot(*shape, i + 1) for i in range(count)]
    for (name, values), ax in zip(draws.parameters.items(), axes, strict=True):
        ax.hist(values, bins=40, density=True, color=BLUE, alpha=0.4, label="posterior")
        prior = draws.details.get("priors", {}).get(name)
        law = prior and getattr(stats, prior["name"], None)
        if law is not None:
            margin = _MARGIN * np.ptp(values)
            x = np.linspace(values.min() - margin, values.max() + margin, 300)
            ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
            ax.plot(x, law.pdf(x, *prior["args"], **prior["kwds"]), color=RED, label="prior")
        ax.set_xlabel(f"{name}: {values.mean():.3g} ± {values.std():.2g}", parse_math=False)
    axes[0].legend(frameon=False, fontsize="small")
    return axes
