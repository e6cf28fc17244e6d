"""The samplers that pfk is measured against are exact too."""

import jax
import numpy as np
import pytest

import pfk
from benchmarks import ensemble
from benchmarks.chains import chain_of
from pfk.base.randomness import streams
from tests import cases, laws, quadrature
from tests.cases import key


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def reference():
    return quadrature.smooth_ar1(
        cases.RETURNS, quadrature.volatility_likelihood, **cases.VOLATILITY
    )


def test_ensemble_rejection_sampling(reference):
    chain = chain_of(cases.plan("volatility"), cases.RETURNS)
    marginals = ensemble.laplace(chain)

    def trials(size, count):
        keys = jax.random.split(key(size), count)
        return jax.lax.map(lambda k: ensemble.trial(k, chain, marginals, size), keys)

    paths, log_ratios = map(np.asarray, trials(96, 8000))
    accepted = np.log(np.random.default_rng(0).random(len(paths))) < log_ratios
    assert (log_ratios <= 0).all()
    assert accepted.sum() > 1000
    assert reference.p_value(paths[accepted]) > laws.LEVEL
    assert reference.p_value(np.asarray(trials(2, 2000)[0])) < laws.LEVEL  # with no rejection


def test_the_scalar_samplers(reference):
    scalar = pytest.importorskip("benchmarks.scalar", exc_type=ImportError)
    plan = cases.plan("volatility")
    chain = chain_of(plan, cases.RETURNS)
    paths = scalar.rejection_draws(scalar.chain_table(chain), 5000, np.random.default_rng(0))
    assert reference.p_value(paths) > laws.LEVEL
    labels = np.column_stack(streams.host_labels(key(0), 0, 300))
    expected = pfk.sample(key(0), plan, 300).paths
    np.testing.assert_allclose(scalar.forest_draws(plan, labels, chain), expected, atol=1e-9)
