"""`pfk.filter`, against statsmodels and a filter on a fine grid."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import stats

import pfk
from pfk import models
from tests import cases, laws


def on_grid(y, law, mu, rho, sigma):
    """Rows of the filtered mean and sd, the predicted ones, the log density and the two ranks."""
    x, step = np.linspace(mu - 9, mu + 9, 1500, retstep=True)
    mass = stats.norm.pdf(x, mu, sigma / np.sqrt(1 - rho**2)) * step
    kernel = stats.norm.pdf(x, mu + rho * (x[:, None] - mu), sigma) * step
    own = law(x)
    rows = []
    for value in y:
        density = getattr(own, "pmf" if hasattr(own.dist, "pmf") else "pdf")
        after = mass * (1 if np.isnan(value) else density(value))
        moments = [(p @ x / p.sum(), np.sqrt(np.cov(x, aweights=p, ddof=0))) for p in (after, mass)]
        ranks = mass @ own.cdf(value - 1e-9), mass @ own.cdf(value)
        rows.append([*moments[0], *moments[1], np.log(after.sum()), *ranks])
        mass = after / after.sum() @ kernel
    return np.array(rows).T


def arrays(found):
    return found.mean, found.sd, found.predicted_mean, found.predicted_sd, found.log_predictive


STATE = {"mu": 0.5, "rho": 0.8, "sigma": 0.4}
COUNTS = np.array([3, 0, 5, np.nan, 2, 7, 1, 4])
SCALAR = {
    "stochastic_volatility": (cases.RETURNS, {}, lambda x: stats.norm(0, np.exp(x / 2))),
    "student_t": (4 * cases.SERIES, {"df": 3, "scale": 0.5}, lambda x: stats.t(3, x, 0.5)),
    "binomial_counts": (COUNTS, {"trials": 7}, lambda x: stats.binom(7, 1 / (1 + np.exp(-x)))),
}


@pytest.mark.parametrize("name", SCALAR)
def test_a_scalar_state_is_filtered_exactly(name):
    y, more, law = SCALAR[name]
    found = pfk.filter(getattr(models, name)(y, **STATE, **more))
    *expected, below, above = on_grid(y, law, **STATE)
    assert found.exact
    np.testing.assert_allclose(arrays(found), expected, atol=1e-6)
    ranks = stats.norm.cdf(found.residuals)
    np.testing.assert_allclose(ranks, np.clip(ranks, below, above), atol=1e-5)
    np.testing.assert_array_equal(np.isnan(ranks), np.isnan(y))


@pytest.mark.parametrize(
    ("family", "law"),
    [
        ("negative-binomial", lambda x: stats.nbinom(4, 4 / (4 + np.exp(x)))),
        ("gamma", lambda x: stats.gamma(4, scale=np.exp(x) / 4)),
    ],
)
def test_an_approximate_filter_says_so_and_is_close(family, law):
    y = COUNTS + (family == "gamma") / 2
    found = pfk.filter(
        models.structural(y, family=family, dispersion=4, level=None, ar=0.4, rho=0.8)
    )
    *expected, below, above = on_grid(y, law, 0.0, 0.8, 0.4)
    assert (found.exact, found.error) == (False, np.inf)
    np.testing.assert_allclose([np.ravel(own) for own in arrays(found)], expected, atol=0.04)
    ranks = stats.norm.cdf(found.residuals)
    np.testing.assert_allclose(ranks, np.clip(ranks, below, above), atol=0.01)


@pytest.mark.quick
def test_kalman_against_statsmodels_and_its_picture():
    y = pd.Series(cases.NILE, pd.period_range("1871", periods=100, freq="Y"))
    prior = {"initial_mean": 1000, "initial_sd": 300}
    found = pfk.filter(models.structural(y, family="gaussian", level=38, dispersion=15000, **prior))
    theirs = sm.tsa.UnobservedComponents(cases.NILE, "llevel", loglikelihood_burn=0)
    theirs.initialize_known(np.array([1000.0]), np.array([[300.0**2]]))
    expected = theirs.filter([15000, 38**2])
    np.testing.assert_allclose(found.mean.T, expected.filtered_state, rtol=1e-7)
    np.testing.assert_allclose(
        found.predicted_sd[:, 0] ** 2, expected.predicted_state_cov[0, 0, :-1]
    )
    np.testing.assert_allclose(found.log_predictive, expected.llf_obs, rtol=1e-7)
    np.testing.assert_allclose(found.residuals, expected.standardized_forecasts_error[0], atol=1e-7)
    axes = pfk.plots.diagnostics(found, Figure().subplots(2, 2))
    np.testing.assert_array_equal(axes[0, 0].lines[0].get_ydata(), found.residuals)


def test_the_residuals_of_counts_are_normal_only_under_the_right_model():
    rng = np.random.default_rng(0)
    x = 0.5 + sm.tsa.arma_generate_sample([1, -0.8], [1], 1500, 0.4, rng.standard_normal, burnin=99)
    y = rng.poisson(np.exp(x))
    for mu, is_right in ((0.5, True), (1.5, False)):
        residuals = pfk.filter(models.poisson_counts(y, **STATE | {"mu": mu})).residuals
        assert (stats.kstest(residuals, "norm").pvalue > laws.LEVEL) == is_right


def test_finite_states_end_in_the_last_marginal():
    model = models.hidden_markov(*cases.TINY)
    found = pfk.filter(model)
    np.testing.assert_allclose(found.probabilities[-1], pfk.marginals(model)[-1])
    np.testing.assert_allclose(found.predicted_probabilities[1], [0.827273, 0.172727], atol=1e-6)
    assert found.log_predictive.sum() == pytest.approx(pfk.log_z(model))
    with pytest.raises(pfk.InputError, match="no residuals"):
        pfk.plots.diagnostics(found)


@pytest.mark.usefixtures("x64")
def test_it_is_pure():
    def total(sigma):
        return pfk.filter(cases.volatility(sigma=sigma)).log_predictive.sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.array([0.4, -1.0]))
    up, here, down = (pfk.log_z(cases.volatility(sigma=0.4 + step)) for step in (1e-3, 0, -1e-3))
    np.testing.assert_allclose([values[0], slopes[0]], [here, (up - down) / 2e-3], atol=1e-3)
    assert np.isnan(values[1])
