"""Comparing fits, and the priors of a structural model's first state."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import pfk
from pfk import models
from tests import cases
from tests.cases import key

RNG = np.random.default_rng(0)
MONTH = np.arange(48) % 4
YEAR = np.arange(1950.0, 1998.0)
COUNTS = RNG.poisson(np.exp(1.5 + 0.3 * np.sin(MONTH) + 0.02 * (YEAR - 1970))).astype(float)
DESIGN = np.column_stack([np.eye(4)[MONTH], YEAR])


@pytest.mark.parametrize(
    ("fixed", "data", "law"),
    [
        ({"family": "poisson"}, COUNTS, sm.families.Poisson()),
        ({"family": "poisson", "initial_sd": 1e3}, COUNTS, sm.families.Poisson()),
        ({"family": "binomial", "trials": 30}, np.c_[COUNTS, 30 - COUNTS], sm.families.Binomial()),
    ],
)
def test_with_no_noise_the_criteria_are_those_of_a_regression(fixed, data, law):
    still = {"level": 0, "seasons": {4: 0}, "regressors": YEAR}
    found = pfk.fit(key(0), models.structural, COUNTS, fixed=fixed | still)
    expected = sm.GLM(data, DESIGN, law).fit()
    assert (found.aic, found.bic) == pytest.approx((expected.aic, expected.bic_llf), abs=1e-5)
    assert found.effects["x1"] == pytest.approx((expected.params[-1], expected.bse[-1]), rel=0.1)
    assert f"AIC: {expected.aic:.2f}" in str(found)


def test_the_criterion_of_a_local_level_does_not_depend_on_its_prior():
    fits = [
        pfk.fit(key(0), models.linear_gaussian, cases.NILE, fixed={"a": 1, "initial_sd": sd})
        for sd in (1e4, 1e6)
    ]
    b, c = (fits[0].parameters[name] for name in "bc")
    t = np.arange(100)
    covariance = b**2 * np.minimum.outer(t, t) + c**2 * np.eye(100)
    first = sm.GLS(cases.NILE, np.ones(100), covariance).fit().params[0]
    best = stats.multivariate_normal.logpdf(cases.NILE - first, cov=covariance)
    assert [found.aic for found in fits] == pytest.approx([6 - 2 * best] * 2, abs=0.01)


@pytest.mark.parametrize("intercept", [{"level": 0.0}, {"level": None}])
def test_no_shift_or_scale_of_a_regressor_has_a_say(intercept):
    y = 60 + 0.7 * (YEAR[:16] - 1950) + 2 * np.random.default_rng(1).normal(size=16)
    found = []
    for scale, x in ((1, YEAR[:16]), (-1e-3, -1e-3 * (YEAR[:16] - 1958))):
        regressors = x if intercept["level"] == 0 else np.c_[x, np.full(16, 2.0)]
        model = models.structural(
            y, family="gaussian", dispersion=4, regressors=regressors, **intercept
        )
        draws = pfk.sample(key(0), model, 4000)
        found.append((draws.log_z, scale * draws.components["x1"][:, 0].mean()))
    assert found[0][0] == pytest.approx(found[1][0], abs=1e-6)
    assert [effect for _, effect in found] == pytest.approx(
        [np.polyfit(YEAR[:16], y, 1)[0]] * 2, abs=0.01
    )


def test_a_stated_prior_is_kept_with_a_warning_if_it_outweighs_the_data():
    y = 0.7 * (YEAR[:8] - 1950)
    with pytest.warns(UserWarning, match="prior of level outweighs the data"):
        model = models.structural(
            y, family="gaussian", dispersion=4, regressors=YEAR[:8], initial_mean=0, initial_sd=10
        )
    covariance = 100 * (1 + np.outer(YEAR[:8], YEAR[:8])) + 4 * np.eye(8)
    assert pfk.log_z(model) == pytest.approx(stats.multivariate_normal.logpdf(y, cov=covariance))


def test_a_fractional_season_and_a_drifting_effect_against_statsmodels():
    period = 365.25 / 49
    rng = np.random.default_rng(2)
    x = pd.Series(rng.normal(size=90), name="price")
    y = np.sin(2 * np.pi * np.arange(90) / period) + (1 + rng.normal(0, 0.2, 90).cumsum()) * x
    y += 0.3 * rng.normal(size=90)
    fixed = {"family": "gaussian", "level": 0, "seasons": {period: 0}, "harmonics": {period: 1}}
    fixed |= {"regressors": x, "drifts": {"price": None}, "initial_mean": 0, "initial_sd": 5}
    found = pfk.fit(key(0), models.structural, y, fixed=fixed)
    waves = np.cos(2 * np.pi * np.subtract.outer(*[np.arange(90)] * 2) / period)
    steps = np.minimum.outer(*[np.arange(90)] * 2)

    def likelihood(drift, variance):
        effect = np.outer(x, x) * (25 + drift**2 * steps)
        return stats.multivariate_normal.logpdf(
            y, cov=25 + 25 * waves + effect + variance * np.eye(90)
        )

    best = np.array([found.parameters[name] for name in ("drift_price", "dispersion")])
    assert found.log_z == pytest.approx(likelihood(*best), abs=1e-6)
    assert all(
        likelihood(*best * change) < found.log_z
        for change in [(0.9, 1), (1.1, 1), (1, 0.9), (1, 1.1)]
    )


def test_a_variance_of_zero_is_reached_and_drawn_from():
    y = np.sin(np.arange(40) / 3).cumsum()
    with pytest.warns(RuntimeWarning, match="boundary of dispersion"):
        found = pfk.fit(key(0), models.structural, y, fixed={"family": "gaussian"})
    assert found.parameters["dispersion"] == 0
    assert found.parameters["level"] == pytest.approx(np.sqrt(np.mean(np.diff(y) ** 2)), rel=0.01)
    np.testing.assert_allclose(pfk.sample(key(0), found.model, 3).paths[..., 0], [y] * 3, atol=1e-8)
    assert np.isnan(found.aic)


def test_a_saddle_is_left():
    y = np.tile(np.repeat([-1.5, 1.5], 10), 5) + np.random.default_rng(0).normal(size=100)

    def family(y, *, low, high):
        moves = [[0.8, 0.2], [0.2, 0.8]]
        return models.hidden_markov([0.5, 0.5], moves, stats.norm.logpdf(y[:, None], [low, high]))

    found = pfk.fit(key(0), family, y, start={"low": y.mean(), "high": y.mean()})
    assert sorted(found.parameters.values()) == pytest.approx([-1.5, 1.5], abs=0.3)
    assert found.converged


def test_a_likelihood_can_read_the_time():
    shift = np.arange(8.0)
    usual = {"mean": lambda t, x: 0.9 * x, "sd": 1, "initial_mean": 0, "initial_sd": 1}
    model = models.state_space(
        cases.SERIES + shift,
        log_likelihood=lambda t, x, y: -((y - shift[t] - x) ** 2 + np.log(2 * np.pi)) / 2,
        pass_time=True,
        **usual,
    )
    assert pfk.log_z(model) == pytest.approx(pfk.log_z(cases.gaussian()))
