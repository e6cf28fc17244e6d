"""Monte Carlo EM, against likelihoods computed by other means."""

import numpy as np
import pytest
from scipy import optimize, stats

import pfk
from pfk.fitting import _Round
from tests import cases, quadrature
from tests.cases import key

FIXED = {"a": 1, "initial_mean": 1100, "initial_sd": 200}


@pytest.mark.parametrize("start", [None, {"b": 150.0, "c": 30.0}])
def test_the_nile_reaches_the_kalman_maximum(start):
    def log_likelihood(b, c):
        model = pfk.models.linear_gaussian(cases.NILE, b=b, c=c, **FIXED)
        return pfk.direct.kalman(key(0), model, 1).log_z

    best = optimize.minimize(lambda p: -log_likelihood(*np.exp(p)), [4, 5], method="Nelder-Mead")
    found = pfk.fit(key(0), pfk.models.linear_gaussian, cases.NILE, fixed=FIXED, start=start)
    assert found.converged
    assert found.log_z == pytest.approx(
        log_likelihood(found.parameters["b"], found.parameters["c"])
    )
    assert found.log_z > -best.fun - 0.1


def test_counts_reach_the_quadrature_maximum():
    rng, x = np.random.default_rng(0), [1.0]
    for _ in range(49):
        x.append(1 + 0.7 * (x[-1] - 1) + 0.5 * rng.normal())
    y = rng.poisson(np.exp(x))

    def log_likelihood(mu, rho, sigma):
        def counts(x, y):
            return y * x - np.exp(x) - constants[y]

        return quadrature.smooth_ar1(y, counts, mu, rho, sigma, 6, 100).log_z

    constants = -1 - stats.poisson.logpmf(np.arange(100), 1)
    limits = [(-2, 3), (-0.95, 0.95), (0.1, 2)]
    best = optimize.minimize(lambda p: -log_likelihood(*p), [1, 0.7, 0.5], bounds=limits)
    found = pfk.fit(key(0), pfk.models.poisson_counts, y, num_samples=500)
    assert found.converged
    assert log_likelihood(**found.parameters) > -best.fun - 0.1


def test_em_steps_maximise_the_complete_likelihood():
    rng = np.random.default_rng(0)
    paths = 3 + rng.normal(size=(5, 60)).cumsum(axis=1) / 4
    y = paths.mean(axis=0) + rng.standard_t(2, 60)
    y[7] = np.nan

    def student(mu, rho, sigma, scale, df):
        first = stats.norm.logpdf(paths[:, 0], mu, sigma / np.sqrt(1 - rho**2))
        moves = stats.norm.logpdf(paths[:, 1:], mu + rho * (paths[:, :-1] - mu), sigma)
        return first.sum() + moves.sum() + np.nansum(stats.t.logpdf(y, df, paths, scale))

    def gaussian(a, b, c):
        moves = stats.norm.logpdf(paths[:, 1:], a * paths[:, :-1], b)
        return moves.sum() + np.nansum(stats.norm.logpdf(y, paths, c))

    start = {"mu": 0, "rho": 0, "sigma": 1, "scale": 1, "df": 5}
    for function, p in ((student, start), (gaussian, {"a": 0, "b": 1, "c": 1})):
        steps, weights = _Round(paths, y, list(p)), np.full(5, 0.2)
        for _ in range(40):
            p = steps.student_step(weights, steps.gaussian_step(weights, p))
        for name in p:
            assert all(function(**{**p, name: p[name] * f}) < function(**p) for f in (0.999, 1.001))


def test_it_says_when_it_has_not_converged():
    with pytest.warns(RuntimeWarning, match="not converged"):
        found = pfk.fit(key(0), pfk.models.linear_gaussian, cases.NILE, max_rounds=2)
    assert not found.converged


@pytest.mark.parametrize(
    ("family", "y", "fixed", "message"),
    [
        (pfk.models.confined_walk, cases.NILE, {}, "family"),
        (pfk.models.linear_gaussian, cases.NILE, {"rho": 1}, "a, b, c"),
        (pfk.models.binomial_counts, cases.NILE, {}, "trials"),
        (pfk.models.linear_gaussian, [1, 2], {}, "at least 5"),
        (pfk.models.linear_gaussian, [2] * 9, {}, "all equal"),
    ],
)
def test_bad_requests(family, y, fixed, message):
    with pytest.raises(pfk.InputError, match=message):
        pfk.fit(key(0), family, y, fixed=fixed)
