"""Draws in files, in other libraries and in pictures."""

import dataclasses
import json
import os
import pickle
from pathlib import Path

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

STORED = Path(__file__).parents[1] / "stored"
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
    stored = pfk.load(STORED / "draws-1.npz")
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


def content(draws):
    return vars(draws) | {"times": None if draws.times is None else list(draws.times)}


@pytest.mark.parametrize("version", [1, 2, 3])
def test_damage_gives_the_whole_content_or_an_error(version, tmp_path):
    whole = (STORED / f"draws-{version}.npz").read_bytes()
    expected = content(pfk.load(STORED / f"draws-{version}.npz"))
    # One bit of each byte of the directory, which has no checksum, and of some bytes before it.
    directory = whole.index(b"PK\1\2")
    places = [*range(0, directory, 7), *range(directory, len(whole))]
    flipped = (whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :] for at in places)
    # A longer comment on an entry hides those that follow it.
    comments = [at + 33 for at in places if whole.startswith(b"PK\1\2", at)]
    hidden = (whole[:at] + b"\4" + whole[at + 1 :] for at in comments)
    path = tmp_path / "spoilt.npz"
    for spoilt in [*flipped, *hidden, *(whole[:at] for at in places[::5])]:
        path.write_bytes(spoilt)
        try:
            found = pfk.load(path)
        except pfk.InputError as error:
            assert "spoilt.npz is damaged" in str(error)
        else:
            np.testing.assert_equal(content(found), expected)


@pytest.mark.parametrize(("version", "lost"), [(2, "parameter_"), (3, "input_"), (3, "times")])
def test_a_sound_zip_that_lacks_an_entry_is_refused(version, lost, tmp_path):
    arrays = dict(np.load(STORED / f"draws-{version}.npz"))
    del arrays[next(name for name in arrays if name.startswith(lost))]
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(pfk.InputError, match=f"a.npz is damaged.*lacks {lost}"):
        pfk.load(tmp_path / "a.npz")


def test_infinities_in_new_and_old_headers(tmp_path):
    details = {"limits": [-np.inf, np.inf, 2.5], "error": np.nan, "words": ["inf", "Infinity"]}
    stored = pfk.load(STORED / "draws-3.npz")
    np.testing.assert_equal(stored.details, details)
    assert list(stored.times) == list(DATES[:3].tz_localize("Europe/Paris"))
    np.testing.assert_equal(stored.parameters, {"b": np.arange(4.0), "c": np.ones(4)})
    stored.save(tmp_path / "new.npz")
    arrays = dict(np.load(tmp_path / "new.npz"))
    header = json.loads(str(arrays["header"]), parse_constant=pytest.fail)
    old = json.dumps({"details": details, "times": header["times"]})
    np.savez(tmp_path / "old.npz", **arrays | {"header": old, "format_version": 2})
    for name in ("new.npz", "old.npz"):
        np.testing.assert_equal(pfk.load(tmp_path / name).details, details)


def test_a_zone_with_no_name_loses_no_draws(draws, tmp_path):
    times = DATES.tz_localize("dateutil/Europe/Paris")
    dataclasses.replace(draws, times=times).save(tmp_path / "a.npz")
    with pytest.warns(UserWarning, match="in UTC"):
        assert (pfk.load(tmp_path / "a.npz").times == times).all()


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


def test_arviz_gets_one_likelihood_for_each_observation(draws):
    data = draws.to_arviz()
    assert np.isnan(cases.SERIES).any()
    assert list(data.observed_data["time"]) == list(DATES[~np.isnan(cases.SERIES)])
    assert data.log_likelihood["time"].equals(data.observed_data["time"])


def test_awkward_names_reach_arviz_1(monkeypatch):
    monkeypatch.setattr(pytest.importorskip("arviz"), "__version__", "1.0.0")
    names = ["GBP/USD", "GBP_USD", "x", "x_effect"]
    details = {"names": names, "components": {name: [i] for i, name in enumerate(names)}}
    draws = pfk.Draws(np.ones((2, 3, 1)) * np.arange(4), np.zeros(2), 0.0, 0.0, details=details)
    found = draws.to_arviz().posterior
    for i, name in enumerate(["GBP_USD_", "GBP_USD", "x_effect_", "x_effect"]):
        assert (found[name] == i).all()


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
    seen = ~np.isnan(cases.SERIES)
    np.testing.assert_array_equal(data.observed_data["y"], cases.SERIES[seen])
    expected = stats.norm.logpdf(cases.SERIES, draws.paths)[:, seen]
    np.testing.assert_allclose(data.log_likelihood["y"][0], expected)
    assert len(pytest.importorskip("arviz").summary(data, kind="stats")) == 8
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(draws)).paths, draws.paths)
