"""Models that several test files use. Sharing their shapes shares their compilations."""

import functools
from importlib import resources

import jax
import numpy as np

import pfk

key = jax.random.key
by_forests = functools.partial(pfk.sample, method="forests")
NILE_FILE = str(resources.files("pfk") / "data" / "nile.csv")
NILE = np.loadtxt(NILE_FILE, delimiter=",", skiprows=1)[:, 1]
NILE_PARAMETERS = {"a": 1, "b": 38.33, "c": 122.88, "initial_mean": 1100, "initial_sd": 200}

# The example on which the paper's spine law is furthest off.
TINY = ([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], np.log([[1, 0.1], [0.1, 1], [1, 1]]))
SERIES = np.array([0.3, -0.5, 1.4, 2.0, np.nan, 0.2, -1.1, 0.4])
RETURNS = np.array([0.5, -0.3, 0.0, 1.4, -0.9, np.nan, 0.0, 0.2])
VOLATILITY = {"mu": -1.0, "rho": 0.9, "sigma": 0.4}
# Only the forests serve it.
MULTIPLIED = pfk.FeynmanKac(
    length=3,
    initial=lambda key: jax.random.uniform(key),
    transition=lambda key, t, x: x * jax.random.uniform(key),
    log_potential=lambda t, x: -4 * (x - 0.5) ** 2,
)


def polymer(seed=0, length=16, beta=1.0):
    environment = pfk.models.bernoulli_environment(key(seed), length, 0.5)
    return pfk.models.directed_polymer(environment, beta)


def gaussian(y=SERIES, **changes):
    return pfk.models.linear_gaussian(y, **{"a": 0.9, "b": 1.0, "c": 1.0, **changes})


def volatility(y=RETURNS, **changes):
    return pfk.models.stochastic_volatility(y, **{**VOLATILITY, **changes})


def outliers(y=SERIES):
    """Not concave, so the grid serves it and the hull does not."""
    return pfk.models.student_t(y, df=4, scale=0.5, **VOLATILITY)


@functools.cache
def plan(name, **options):
    if name == "gaussian":
        options = {"guide": False, **options}
    return pfk.prepare(key(1), globals()[name](), **options)
