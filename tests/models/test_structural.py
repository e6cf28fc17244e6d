"""Structural models: their matrices, their likelihoods and their names."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pfk
from pfk.models import structural
from tests import cases
from tests.cases import key

Y = np.array([3, np.nan, 1, 6])
SIZE = np.array([7, 8, 2, 6])


@pytest.mark.parametrize(
    ("options", "log_density", "mean"),
    [
        ({"exposure": SIZE}, lambda m: stats.poisson.logpmf(Y, m), lambda s: SIZE * np.exp(s)),
        (
            {"family": "binomial", "trials": SIZE},
            lambda m: stats.binom.logpmf(Y, SIZE, m / SIZE),
            lambda s: SIZE * special.expit(s),
        ),
        (
            {"family": "negative-binomial", "dispersion": 2.5, "exposure": 2},
            lambda m: stats.nbinom.logpmf(Y, 2.5, 2.5 / (2.5 + m)),
            lambda s: 2 * np.exp(s),
        ),
        (
            {"family": "gamma", "dispersion": 2.5},
            lambda m: stats.gamma.logpdf(Y, 2.5, scale=m / 2.5),
            np.exp,
        ),
        (
            {"family": "gaussian", "dispersion": 4},
            lambda m: stats.norm.logpdf(Y, m, 2),
            lambda s: s,
        ),
        ({"family": "volatility"}, lambda m: stats.norm.logpdf(Y, 0, m**0.5), np.exp),
    ],
)
def test_each_family(options, log_density, mean, x64):
    model = structural(Y, level=0.1, regressors=[1, np.nan, 0, 2], **options)
    path = np.tile([0.3, -0.2], (4, 1))
    expected = mean(0.3 - 0.2 * np.array([1, np.nan, 0, 2]))
    np.testing.assert_allclose(model.mean(path), expected)
    np.testing.assert_allclose(
        jax.vmap(model.log_potential)(np.arange(4), path), np.nan_to_num(log_density(expected))
    )
    assert pfk.prepare(key(0), model, method="envelope").cost < 4 * 100


def test_the_components_are_those_of_statsmodels():
    y, law = cases.NILE[:40] / 100, np.arange(40) > 25
    model = structural(
        y,
        family="gaussian",
        dispersion=1.5,
        level=0.3,
        slope=0.02,
        seasons={4: 0.1, 7.5: 0.05},
        harmonics={7.5: 2},
        ar=0.4,
        rho=0.6,
        regressors=law,
        initial_mean=0,
        initial_sd=30,
    )
    other = UnobservedComponents(
        y,
        "lltrend",
        seasonal=4,
        freq_seasonal=[{"period": 7.5, "harmonics": 2}],
        autoregressive=1,
        exog=law * 1.0,
        mle_regression=False,
        loglikelihood_burn=0,
    )
    other.update([1.5, 0.3**2, 0.02**2, 0.1**2, 0.05**2, 0.4**2, 0.6])
    other.ssm.initialize_known(np.zeros(11), np.diag([900.0] * 9 + [0.25, 900]))
    draws = pfk.sample(key(0), model, 10)
    assert draws.log_z == pytest.approx(other.ssm.filter().llf_obs.sum(), abs=1e-6)
    assert list(draws.components) == ["level", "slope", "season_4", "season_7.5", "ar", "x1"]
    parts = draws.components
    total = (
        parts["level"] + parts["season_4"] + parts["season_7.5"] + parts["ar"] + law * parts["x1"]
    )
    np.testing.assert_allclose(model.signal(draws), total)


@pytest.mark.quick
def test_names_reach_files_xarray_arviz_and_the_plot(tmp_path):
    frame = pd.DataFrame(
        {"y": [1.0, 2, 4, 3], "law": [0, 0, 1, 1], "x": [1, 0, 0, 2]},
        pd.period_range("2020", periods=4, freq="Q"),
    )
    model = structural(
        frame["y"], family="gaussian", dispersion=1, level=0.1, regressors=frame[["law", "x"]]
    )
    pfk.sample(key(0), model, 50).save(tmp_path / "draws.npz")
    draws = pfk.load(tmp_path / "draws.npz")
    np.testing.assert_array_equal(
        draws.to_xarray()["paths"].sel(component="law"), draws.paths[..., 1]
    )
    assert set(draws.to_arviz().posterior.data_vars) == {"x", "level", "law", "x_effect"}
    level, law, _ = pfk.plots.components(draws)
    assert level.get_ylabel() == "level"
    assert law.get_xlabel().startswith("law: ")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial"}, "needs trials"),
        ({"dispersion": 2}, "takes no dispersion"),
        ({"level": -1}, "at least 0"),
        ({"level": None}, "at least one component"),
        ({"ar": 0.1}, "rho"),
        ({"seasons": {1: 0}}, "at least 2"),
        ({"seasons": {4: 0}, "harmonics": {4: 3}}, "at most 2 harmonics"),
        ({"regressors": [1, 2]}, "one row for each"),
        ({"regressors": [np.nan, 1, 1, 1]}, "known wherever y is"),
        ({"exposure": 0}, "greater than 0"),
        ({"initial_sd": {"trend": 1}}, "no component 'trend'"),
    ],
)
def test_bad_structures(options, message):
    with pytest.raises(pfk.InputError, match=message):
        structural(Y, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seasons": 12}, r"seasons=\{12: 0.0\}"),
        ({"seasons": [12]}, r"seasons=\{12: 0.0\}"),
        ({"seasons": np.array([4, 12])}, "seasons must be a dict"),
        ({"seasons": {"year": 0.0}}, "period"),
        ({"seasons": {12: 0.0}, "harmonics": 3}, r"harmonics=\{52: 3\}"),
        ({"season_12": 0.0, "harmonics_12": "few"}, "harmonics_12"),
        ({"regressors": 3.0}, "regressors"),
        ({"regressors": {"a": [1, 2, 3]}}, "regressors"),
        ({"exposure": [[1], [2, 3], 4]}, "exposure"),
        ({"family": ["poisson"]}, "family"),
        ({"family": np.array(["a", "b"])}, "family"),
        ({"ar": 0.1, "rho": "0.5x"}, "rho"),
    ],
)
def test_arguments_of_the_wrong_kind_are_named(options, message):
    with pytest.raises(pfk.InputError, match=message):
        pfk.models.structural([1, 2, 3], **options)
