"""Scalar models from the literature, written as a user would, each with its quadrature."""

from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats as jstats
from scipy import stats

import pfk
from tests import quadrature

# Plain formulas, since SciPy's take several times as long on a large grid.
NOISES = {
    "normal": (jax.random.normal, lambda e: np.exp(-e * e / 2) / np.sqrt(2 * np.pi)),
    "t": (lambda key: jax.random.t(key, 3.0), lambda e: 6 * np.sqrt(3) / np.pi / (3 + e * e) ** 2),
    "cauchy": (jax.random.cauchy, lambda e: 1 / np.pi / (1 + e * e)),
    "laplace": (jax.random.laplace, lambda e: np.exp(-np.abs(e)) / 2),
    "logistic": (jax.random.logistic, lambda e: 0.25 / np.cosh(e / 2) ** 2),
}


class Case(NamedTuple):
    """The functions take the array library first, and the likelihood its densities too."""

    y: np.ndarray
    first: tuple  # the mean and the deviation
    mean: object
    sd: object
    log_likelihood: object
    window: tuple  # and the size, for the quadrature
    noise: str = "normal"

    def spread(self, m, x):
        return self.sd(m, x) if callable(self.sd) else self.sd

    def model(self):
        y, noise = np.asarray(self.y, float), NOISES[self.noise][0]
        return pfk.FeynmanKac(
            length=len(y),
            initial=lambda key: self.first[0] + self.first[1] * jax.random.normal(key),
            transition=lambda key, t, x: self.mean(jnp, t, x) + self.spread(jnp, x) * noise(key),
            log_potential=lambda t, x: jnp.where(
                jnp.isnan(jnp.asarray(y)[t]),
                0,
                self.log_likelihood(jnp, jstats, x, jnp.asarray(y)[t]),
            ),
        )

    def reference(self):
        def move(t, x, z):
            sd = self.spread(np, x)
            return NOISES[self.noise][1]((z - self.mean(np, t, x)) / sd) / sd

        steady = all(self.mean(np, t, 0.3) == self.mean(np, 1, 0.3) for t in range(1, len(self.y)))
        return quadrature.smooth(
            self.y,
            lambda x, y: self.log_likelihood(np, stats, x, y),
            stats.norm(*self.first).pdf,
            (lambda x, z: move(1, x, z)) if steady else move,
            *self.window,
        )


def data(name, column):
    return pd.read_csv(resources.files("pfk") / "data" / f"{name}.csv")[column].to_numpy(float)


def walk(m, t, x):
    return x


def counts(m, s, x, y):
    return s.poisson.logpmf(y, m.exp(x))


def growth_mean(m, t, x):
    return x / 2 + 25 * x / (1 + x**2) + 8 * m.cos(1.2 * t)


def ricker_mean(m, t, x):
    return 3.8 + x - m.exp(x)


def index_mean(m, t, x):
    return -0.4 + 0.98 * (x + 0.4)


def simulated(mean, sd, length, observe):
    rng, x = np.random.default_rng(0), [0.0]
    for t in range(1, length):
        x.append(mean(np, t, x[-1]) + sd * rng.normal())
    return observe(rng, np.array(x))


def panel(growth=None, ricker=None, index=None):
    """The three series that pfk does not ship are simulated unless they are given."""
    if growth is None:
        growth = simulated(growth_mean, 10**0.5, 100, lambda rng, x: rng.normal(x**2 / 20))
        ricker = simulated(ricker_mean, 0.3, 50, lambda rng, x: rng.poisson(10 * np.exp(x)))
        index = simulated(
            index_mean,
            0.2,
            2516,
            lambda rng, x: np.round(np.exp(x / 2) * rng.standard_t(8, len(x)), 3),
        )
    nile, flow = data("nile", "volume"), (1100, 200)
    return {
        "Earthquakes": Case(
            data("earthquakes", "count"),
            (2.88, 0.307),
            lambda m, t, x: 2.88 + 0.89 * (x - 2.88),
            0.14,
            counts,
            (1, 5),
        ),
        "Van drivers": Case(
            data("road_deaths", "van_drivers"), (2, 1), walk, 0.0245, counts, (0.5, 3.5)
        ),
        "Coal": Case(data("coal", "disasters"), (1, 1), walk, 0.15, counts, (-5, 3)),
        "Nile, t observations": Case(
            nile, flow, walk, 38.33, lambda m, s, x, y: s.t.logpdf(y, 4, x, 100), (200, 1800)
        ),
        "Nile, Cauchy moves": Case(
            nile,
            flow,
            walk,
            4,
            lambda m, s, x, y: s.norm.logpdf(y, x, 125),
            (-300, 2200, 3000),
            "cauchy",
        ),
        "Growth": Case(
            growth,
            (0, 5**0.5),
            growth_mean,
            10**0.5,
            lambda m, s, x, y: s.norm.logpdf(y, x**2 / 20),
            (-30, 30, 1200),
        ),
        "Ricker": Case(
            ricker,
            (0, 1),
            ricker_mean,
            0.3,
            lambda m, s, x, y: s.poisson.logpmf(y, 10 * m.exp(x)),
            (-35, 5, 4000),
        ),
        "Index, t returns": Case(
            index,
            (-0.4, 1),
            index_mean,
            0.2,
            lambda m, s, x, y: s.t.logpdf(y, 8, 0, m.exp(x / 2)),
            (-7, 6, 500),
        ),
    }
