"""Draws of parameters alone."""

import functools
import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import pfk
from pfk import models
from pfk.cli import main
from pfk.inference.bayes import batched
from tests import cases
from tests.cases import key

NOISE = np.random.default_rng(0).normal(size=(2, 30))
DATED = pd.Series(NOISE[0].cumsum(), pd.period_range("2001-01", periods=30, freq="M"))
REGRESSORS = {"regressors": pd.DataFrame({"price": NOISE[1]})}


@functools.cache
def alone(is_dated=True):
    y = DATED if is_dated else DATED.to_numpy()
    return pfk.posterior(key(0), models.linear_gaussian, y, 50, fixed={"a": 1}, paths=False)


@pytest.mark.parametrize(
    ("family", "y", "fixed"),
    [
        (models.linear_gaussian, DATED, {"a": 1}),
        (models.structural, NOISE.sum(axis=0), {"family": "gaussian", "level": 0.1} | REGRESSORS),
        (models.structural, np.rint(np.exp(NOISE[1])), {"level": 0.1} | REGRESSORS),
    ],
)
def test_the_parameters_and_the_evidence_are_those_that_come_with_paths(family, y, fixed):
    both, bare = (pfk.posterior(key(0), family, y, 50, fixed=fixed, paths=p) for p in (True, False))
    np.testing.assert_equal(bare.parameters, both.parameters)
    assert (bare.log_z, bare.paths.shape, bare.components) == (both.log_z, (50, 0), {})
    assert bare.summary().to_dict() == both.summary().iloc[: len(both.parameters)].to_dict()


def test_no_path_is_drawn(monkeypatch):
    monkeypatch.delattr(batched, "_directly")
    assert "50 of b, c, without paths" in repr(alone.__wrapped__())


@pytest.mark.parametrize("is_dated", [True, False])
def test_they_are_saved_exported_and_plotted(tmp_path, is_dated):
    alone(is_dated).save(tmp_path / "draws.npz")
    draws = pfk.load(tmp_path / "draws.npz")
    b = alone(is_dated).parameters["b"]
    assert repr(draws) == repr(alone(is_dated))
    assert "without paths" in draws._repr_html_()
    for found in (draws.to_pandas().loc["b"], draws.to_xarray()["b"]):
        np.testing.assert_array_equal(found, b)
    exported = alone(is_dated).to_arviz()
    assert set(exported.posterior.data_vars) == {"b", "c"}
    np.testing.assert_array_equal(exported.observed_data["y"], DATED)
    assert f"{b.mean():.3g}" in pfk.plots.parameters(draws, Figure().subplots(2))[0].get_xlabel()
    dots = pfk.plots.pairs(draws, Figure().subplots(2, 2))[1, 0].lines[0]
    np.testing.assert_array_equal(dots.get_xdata(), b)


@pytest.mark.parametrize(
    "use",
    [
        lambda draws: pfk.forecast(key(1), draws, models.linear_gaussian, 2),
        lambda draws: pfk.posterior_predictive(key(1), draws, models.linear_gaussian),
        pfk.plots.bands,
        pfk.plots.components,
        lambda draws: models.structural([3, 5]).mean(draws),
    ],
)
def test_what_needs_paths_says_so(use):
    with pytest.raises(pfk.InputError, match=r"needs paths.*paths=False"):
        use(alone())


def test_the_command(tmp_path):
    words = ["smooth", str(cases.NILE_FILE), "--model", "linear-gaussian", "--no-paths"]
    outputs = ["--out", str(tmp_path / "a.npz"), "--plot", str(tmp_path / "a.png")]
    result = CliRunner().invoke(main, [*words, "--posterior", "--param", "a=1", *outputs])
    assert result.exit_code == 0, result.output
    table = pd.read_csv(io.StringIO(result.stdout), index_col="parameter")
    stored = pfk.load(tmp_path / "a.npz")
    assert table["mean"].to_dict() == pytest.approx(stored.to_pandas().mean(axis=1).to_dict())
    assert (tmp_path / "a.png").stat().st_size
    assert "is for --posterior" in CliRunner().invoke(main, [*words, "--fit"]).stderr
    assert "needs paths" in CliRunner().invoke(main, [*words, "--posterior", "--forecast=2"]).stderr
