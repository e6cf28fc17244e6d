"""The reported error of a likelihood holds its true error, on hard models of every route."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import pfk
from pfk import models
from tests import quadrature

RNG = np.random.default_rng(0)
Y = np.array([0.31, -0.47, 0.83, 1.29, 0.11, -0.73, -0.23, 0.57])
COUNTS = RNG.poisson(6, 30).astype(float)
PAIRS = RNG.normal(size=(8, 2))


def walk(y, log_likelihood, **changes):
    usual = {"mean": lambda t, x: 0.6 * x, "sd": 0.8, "initial_mean": 0.0, "initial_sd": 1.0}
    return models.state_space(y, log_likelihood=log_likelihood, **usual | changes)


def on_grid(y, log_likelihood, move=lambda x, z: stats.norm.pdf(z, 0.6 * x, 0.8), reach=8):
    return quadrature.smooth(y, log_likelihood, stats.norm.pdf, move, -reach, reach, 3000).log_z


def constant_rate():
    def counts(x, n):
        return n * x - jnp.exp(x) - jax.scipy.special.gammaln(n + 1)

    x, step = np.linspace(-2, 6, 8001, retstep=True)
    logs = stats.norm.logpdf(x) + stats.poisson.logpmf(COUNTS[:, None], np.exp(x)).sum(axis=0)
    model = walk(COUNTS, counts, mean=lambda t, x: x, sd=lambda t, x: 0.0)
    return model, special.logsumexp(logs) + np.log(step)


def narrow_peak():
    def either(x, y):
        return jnp.logaddexp(norm.logpdf(y, x, 1e-4), norm.logpdf(y, x, 2.0))

    prior = 0.6 ** np.abs(np.subtract.outer(*[np.arange(len(Y))] * 2))
    labelled = [
        stats.multivariate_normal.logpdf(Y, cov=prior + np.diag(np.square(sds)))
        for sds in itertools.product([1e-4, 2.0], repeat=len(Y))
    ]
    return walk(Y, either), special.logsumexp(labelled)


def kinks():
    return walk(Y, lambda x, y: -abs(y - x) / 0.3), on_grid(Y, lambda x, y: -abs(y - x) / 0.3)


def squares():
    def likelihood(x, y):
        return -0.5 * ((y - x**2) / 0.3) ** 2

    return walk(4 + Y, likelihood), on_grid(4 + Y, likelihood)


def jumps():
    y = np.append(Y, 9 + Y)
    model = walk(
        y, lambda x, y: norm.logpdf(y, x, 0.5), mean=lambda t, x: x, sd=0.2, noise="cauchy"
    )
    move = lambda x, z: stats.cauchy.pdf(z, x, 0.2)  # noqa: E731
    return model, on_grid(y, lambda x, y: stats.norm.logpdf(y, x, 0.5), move, 14)


def pairs_with_kinks():
    return walk(PAIRS, lambda x, y: -abs(y - x).sum() / 0.3, initial_mean=np.zeros(2))


def rare_counts():
    y = np.array([0, 0, 1, 0, 0, 0, 3, 0, 0, 0.0])
    model = models.structural(y, level=0.8, initial_mean=0, initial_sd=1)
    move = lambda x, z: stats.norm.pdf(z, x, 0.8)  # noqa: E731
    return model, on_grid(y, lambda x, y: stats.poisson.logpmf(y, np.exp(x)), move, 16)


HARD = [constant_rate, narrow_peak, kinks, squares, jumps, rare_counts]


@pytest.mark.parametrize("case", HARD, ids=lambda case: case.__name__)
def test_the_true_error_is_within_a_few_reported_ones(case):
    model, expected = case()
    value, info = pfk.log_z(model, return_info=True)
    assert info.ok
    assert abs(value - expected) < 4 * info.error + 1e-4 < 0.2


def two_modes(scale):
    def likelihood(x, y):
        return -0.5 * (((y - x**2) / scale) ** 2).sum()

    return walk(4 + 0.3 * PAIRS, likelihood, initial_mean=np.full(2, 0.05))


@pytest.mark.usefixtures("x64")
def test_a_trace_gives_nan_for_two_modes():
    (value, info), slope = jax.jit(
        jax.value_and_grad(lambda s: pfk.log_z(two_modes(s), return_info=True), has_aux=True)
    )(0.3)
    assert np.isnan([value, slope]).all()
    assert info.status == pfk.Status.UNRESOLVED


@pytest.mark.parametrize("model", [two_modes(0.3), pairs_with_kinks()], ids=["modes", "kinks"])
def test_the_host_says_when_nothing_vouches_for_a_value(model):
    with pytest.warns(RuntimeWarning, match="cannot be vouched for"):
        info = pfk.log_z(model, return_info=True)[1]
    assert (info.ok, info.error) == (False, np.inf)


@pytest.mark.quick
def test_the_errors_of_importance_sampling_are_calibrated():
    model, expected = rare_counts()
    found = [pfk.log_z(model, key=jax.random.key(i), return_info=True) for i in range(40)]
    z = np.array([(value - expected) / info.error for value, info in found])
    assert 0.2 < np.sqrt(np.mean(z**2)) < 1.5
