"""Draws in files, in other libraries and in pictures."""

import dataclasses
import os
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfk
from pfk.plots.axes import detached_axes
from tests import cases
from tests.cases import key

pytestmark = pytest.mark.quick

DATES = pd.date_range("2020-01-01", periods=8, name="day")


@pytest.fixture(scope="module")
def draws():
    return pfk.sample(key(0), cases.gaussian(pd.Series(cases.SERIES, DATES)), 400)


@pytest.mark.parametrize(
    "times",
    [
        None,
        DATES,
        DATES.tz_localize("Europe/Paris"),
        DATES.to_period("D"),
        pd.Index(list("abcdefgh")),
        np.arange(8.0),
    ],
)
def test_round_trip(draws, times, tmp_path):
    saved = dataclasses.replace(draws, times=times, inputs={"y": cases.SERIES})
    saved.save(tmp_path / "draws")
    loaded = pfk.load(tmp_path / "draws")
    np.testing.assert_equal(vars(loaded) | {"times": 0}, vars(saved) | {"times": 0})
    assert loaded.times is None if times is None else (loaded.times == times).all()
    assert getattr(loaded.times, "name", None) == getattr(times, "name", None)
    assert len(pfk.plots.bands(loaded, cases.SERIES, detached_axes()).lines) == 3


def test_format_1_stays_readable():
    stored = pfk.load(os.path.join(os.path.dirname(__file__), "stored", "draws-1.npz"))
    assert stored.paths.shape == (3, 4)
    assert stored.times.tolist() == [2001, 2002, 2003, 2004]
    np.testing.assert_array_equal(stored.inputs["y"], [1.5, np.nan, 0.25, 2])
    model = pfk.models.linear_gaussian(stored.inputs["y"], **stored.details["parameters"])
    assert stored.log_z == pytest.approx(pfk.direct.kalman(key(0), model, 1).log_z)


def test_files_that_cannot_be_loaded(draws, tmp_path):
    path = tmp_path / "a.npz"
    draws.save(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(pfk.InputError, match="damaged"):
        pfk.load(path)
    np.savez(path, format_version=99)
    with pytest.raises(pfk.InputError, match="newer pfk"):
        pfk.load(path)


def test_a_failed_save_keeps_the_old_file(draws, tmp_path):
    draws.save(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="pickle"):
        dataclasses.replace(draws, inputs={"bad": np.array([{}])}).save(tmp_path / "a.npz")
    assert os.listdir(tmp_path) == ["a.npz"]
    assert (pfk.load(tmp_path / "a.npz").paths == draws.paths).all()


def test_xarray_and_arviz(draws):
    arviz = pytest.importorskip("arviz")
    data = draws.to_xarray()
    assert data["paths"].sel(time="2020-01-03").values.tolist() == draws.paths[:, 2].tolist()
    summary = arviz.summary(draws.to_arviz(), kind="stats", round_to="none")
    np.testing.assert_allclose(summary["mean"].astype(float), draws.paths.mean(axis=0))
    assert len(arviz.summary(draws.to_arviz())) == 8


def test_summaries(draws):
    assert repr(draws).startswith("Draws(400 exact paths of length 8, log_z=")
    assert repr(cases.plan("polymer")).startswith("Plan(length=16, offspring='rounding'")


def test_plots_take_and_return_axes(draws):
    ax = plt.subplots()[1]
    assert pfk.plots.bands(draws, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), draws.paths.mean(axis=0))
    environment = np.arange(6.0).reshape(2, 3)
    image = pfk.plots.polymer([[0, 1]], environment).images[0].get_array()
    assert image.filled(-1).T.tolist() == [[-1, 1, 1, -1], [3, 3, 5, 5]]
    plt.close("all")


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-25", periods=8, tz="Europe/London"),
        pd.period_range("2020-01", periods=8, freq="M"),
    ],
)
def test_what_comes_after_the_draws(index):
    model = cases.gaussian(pd.Series(cases.SERIES, index))
    draws = pfk.sample(cases.key(0), model, 50)
    assert repr(model).startswith("linear_gaussian(length=8, a=0.9, b=1, c=1")
    assert draws.summary().index.equals(index)
    np.testing.assert_allclose(draws.summary()["95%"], np.quantile(draws.paths, 0.95, axis=0))
    np.testing.assert_array_equal(draws.to_pandas().T, draws.paths)
    assert "<table" in draws._repr_html_()
    data = draws.to_arviz()
    np.testing.assert_array_equal(data.observed_data["y"], cases.SERIES)
    seen = ~np.isnan(cases.SERIES)
    expected = stats.norm.logpdf(cases.SERIES, draws.paths)[:, seen]
    np.testing.assert_allclose(data.log_likelihood["y"][0], expected)
    assert len(pytest.importorskip("arviz").summary(data, kind="stats")) == 8
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(draws)).paths, draws.paths)
