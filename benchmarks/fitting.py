"""Fits, their intervals, and many series."""

import warnings

import numpy as np

import pfk
from benchmarks import measure
from benchmarks.measure import key, show

MANY = """
series = [measure.returns(None, n) for n in {}]
job = lambda: pfk.sample_many(key(0), series, 100, model=measure.volatility)
"""


def fits(clock, options):
    fit = "job = lambda: pfk.fit(key(0), pfk.models.stochastic_volatility, measure.returns({!r}))"
    jobs = {
        "Volatility fit, with no start": fit.format(options.rates),
        "50 series of length 300": MANY.format([300] * 50),
        "50 series of lengths 104 to 496": MANY.format(list(range(104, 500, 8))),
    }
    rows = [[name, *measure.fresh(clock, job)] for name, job in jobs.items()]
    show("In a new process", ["Job", "Seconds", clock.name], rows)


def coverage(clock, options):
    """An interval that does not exist counts as a miss."""
    rng = np.random.default_rng(0)
    rows = []
    repeats = 100

    def chain(length, mu, rho, sigma):
        x = [mu + sigma / np.sqrt(1 - rho**2) * rng.normal()]
        for noise in rng.normal(size=length - 1):
            x.append(mu + rho * (x[-1] - mu) + sigma * noise)
        return np.array(x)

    def level(b, c):
        return b * rng.normal(size=200).cumsum() + c * rng.normal(size=200)

    for family, truth, simulate, fixed in [
        ("linear_gaussian", {"b": 0.5, "c": 1.0}, level, {"a": 1}),
        (
            "poisson_counts",
            {"mu": 2, "rho": 0.6, "sigma": 0.4},
            lambda **p: rng.poisson(np.exp(chain(120, **p))),
            {},
        ),
    ]:
        hits = dict.fromkeys(truth, 0)
        for _ in range(repeats):
            with warnings.catch_warnings(action="ignore"):
                found = pfk.fit(key(0), getattr(pfk.models, family), simulate(**truth), fixed=fixed)
            for name, (low, high) in found.conf_int().items():
                hits[name] += low < truth[name] < high
        rows += [[family, name, count / repeats] for name, count in hits.items()]
    show(f"95% intervals in {repeats} simulations", ["Family", "Parameter", "Coverage"], rows)


PARTS = (fits, coverage)
