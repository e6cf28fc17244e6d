"""Draw the manual's forest and heat map, and the README's picture, into docs/images."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pfk
from pfk.plots.axes import detached_axes, save_figure, stacked_axes

ROOT = Path(__file__).parents[1]
SPINE = [(0, 0), (1, 0.3), (2, -0.1), (3, 0.2), (4, 0)]
SIBLINGS = [
    [(0, 0), (1, -0.6), (2, -0.9), (3, -0.7), (4, -0.9)],
    [(1, -0.6), (2, -1.4)],
    [(2, -0.1), (3, 0.8), (4, 0.6)],
    [(3, 0.8), (4, 1.1)],
]
BYSTANDERS = [
    [(0, 1.7), (1, 1.5), (2, 1.9), (3, 1.7), (4, 2.0)],
    [(1, 1.5), (2, 1.1)],
    [(0, 2.4), (1, 2.6)],
]


def forest():
    ax = detached_axes((7, 3.2))
    for lines, colour, label in [
        (BYSTANDERS, "#888888", "bystanders: 1 leaf"),
        (SIBLINGS, "#1f5fa8", "the spine's siblings and their\ndescendants: side(z) = 3 leaves"),
        ([SPINE], "#c8372d", "the spine z"),
    ]:
        for i, line in enumerate(lines):
            t, x = np.transpose(line)
            ax.plot(t, x, "o-", color=colour, label=None if i else label)
            if t[-1] == 4:
                ax.plot([4, 4.5], x[[-1, -1]], ":*", color=colour, markevery=[1], markersize=11)
    ax.set_xticks([0, 1, 2, 3, 4, 4.5], ["0 (roots)", "1", "2", "3", "4", "leaves"])
    ax.set(xlabel="time", ylabel="state", yticks=[])
    ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=1.2)
    return ax


def van_drivers():
    deaths = pd.read_csv(ROOT / "pfk/data/road_deaths.csv", index_col="month", parse_dates=True)
    model = pfk.models.structural(
        deaths["van_drivers"], level=0.0245, seasons={12: 0.0}, regressors=deaths[["law"]]
    )
    draws = pfk.sample(jax.random.key(0), model, 1000)
    return pfk.plots.components(draws, stacked_axes(Figure(), 3))[0]


def marginals():
    environment = pfk.models.bernoulli_environment(jax.random.key(0), 100, p=0.5)
    model = pfk.models.directed_polymer(environment, beta=1.0)
    return pfk.plots.marginals(pfk.marginals(model), detached_axes((7, 3.4)))


if __name__ == "__main__":
    for draw in (forest, marginals, van_drivers):
        save_figure(draw(), ROOT / "docs" / "images" / f"{draw.__name__}.png")
