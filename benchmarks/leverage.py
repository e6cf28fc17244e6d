"""Volatility with leverage, on ten years of daily returns of which one is exactly 0."""

import pathlib

import numpy as np
import pandas as pd

from benchmarks import measure
from benchmarks.measure import show

INDEX = {"mu": -0.45, "rho": 0.95, "sigma": 0.32, "leverage": -0.75}
SET_UP = """
from benchmarks.leverage import INDEX, index_returns
jax.config.update('jax_enable_x64', True)
y = index_returns({!r})
family = pfk.models.leverage_volatility
job = lambda: {}
"""
JOBS = {
    "log_z": ("pfk.log_z(family(y, **INDEX))", 5e8),
    "Its gradient": ("jax.grad(lambda own: pfk.log_z(family(y, **own)))(INDEX)", "none"),
    "fit": ("pfk.fit(key(0), family, y)", "none"),
    "200 paths": ("pfk.sample(key(0), family(y, **INDEX), 200)", 2e9),
    "200 parameters, on the last 1,000 returns": (
        "pfk.posterior(key(0), family, y[-1000:], 200, paths=False)",
        4e9,
    ),
    "The same with their paths": ("pfk.posterior(key(0), family, y[-1000:], 200)", "none"),
}


def index_returns(folder):
    """The S&P 500's returns from 2009 to 2018 if there is a folder of data; else simulated ones."""
    if folder:
        return pd.read_csv(pathlib.Path(folder) / "sp500_2009_2018.csv")["return"].to_numpy()
    mu, rho, sigma, pull = INDEX.values()
    x = mu
    y = []
    for own, other in np.random.default_rng(0).normal(size=(2516, 2)):
        y.append(np.exp(x / 2) * own)
        x = mu + rho * (x - mu) + sigma * (pull * own + np.sqrt(1 - pull**2) * other)
    y[2019] = 0
    return np.array(y)


def leverage(clock, options):
    rows = [
        [name, *measure.fresh(clock, SET_UP.format(options.data, job)), aim]
        for name, (job, aim) in JOBS.items()
    ]
    show("Leverage, in a new process", ["Job", "Seconds", clock.name, "Aim, in yardsticks"], rows)


PARTS = (leverage,)
