"""The one door: which method runs, and what every method returns."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pfk
from tests import cases
from tests.cases import MULTIPLIED, key


@pytest.mark.parametrize(
    ("model", "options", "method"),
    [
        (cases.polymer(), {}, "direct"),
        (cases.polymer(), {"bound": "sum", "capacity": 9, "batch_size": 3}, "direct"),
        (cases.polymer(), {"offspring": "rounding"}, "forests"),
        (cases.polymer(), {"num_roots": 2}, "forests"),
        (cases.gaussian(), {}, "direct"),
        (cases.gaussian(), {"guide": True}, "forests"),
        (cases.gaussian(), {"method": "envelope"}, "envelope"),
        (cases.volatility(), {"cell_width": 0.1, "work_limit": 1e3}, "envelope"),
        (MULTIPLIED, {}, "forests"),
    ],
)
def test_which_method_runs(model, options, method):
    draws = pfk.sample(key(0), model, 7, **options)
    assert draws.details["method"] == method
    assert method in repr(draws)
    released = {
        "key",
        "key_impl",
        "offspring",
        "num_roots",
        "guided",
        "particle_steps",
        "occupancy",
    }
    assert released <= draws.details.keys()
    assert draws.coupling_steps.shape == (7,)
    assert 0 < draws.details["occupancy"] <= 1


def test_auto_runs_no_pilot_where_another_method_plainly_serves(monkeypatch):
    monkeypatch.setattr(pfk.forests.method, "ForestOptions", None)
    for model in (cases.polymer(), cases.gaussian(), cases.volatility()):
        few, many = (pfk.sample(key(0), model, n).paths for n in (3, 3000))
        np.testing.assert_array_equal(few, many[:3])


@pytest.mark.quick
def test_prepare_keeps_the_forests_as_its_default():
    assert cases.plan("polymer").method == "forests"
    assert pfk.prepare(key(0), cases.polymer(), method="auto").method == "direct"


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (cases.volatility(), {"method": "direct"}, "quadratic"),
        (cases.polymer(), {"method": "envelope"}, "real states"),
        (MULTIPLIED, {"method": "envelope"}, "jax.random.normal"),
        (cases.polymer(), {"method": "direct", "guide": False}, "guide is for the forests"),
    ],
)
def test_a_method_says_what_it_lacks(model, options, message):
    with pytest.raises(pfk.InputError, match=message):
        pfk.sample(key(0), model, 1, **options)


def test_a_refusal_says_what_each_method_lacked():
    model = pfk.FeynmanKac(**vars(MULTIPLIED) | {"log_potential": lambda t, x: jnp.exp(x)})
    with pytest.raises(pfk.BoundError, match=r"(?s)No method.*direct.*envelope.*forests.*time 0"):
        pfk.sample(key(0), model, 1)


def test_only_the_forests_have_a_metropolis_step(x64):
    plan = pfk.prepare(key(0), cases.gaussian(), method="direct")
    with pytest.raises(pfk.InputError, match="method='forests'"):
        pfk.metropolis_step(key(0), plan, np.zeros(8))
    with pytest.raises(pfk.InputError, match="fixed the method"):
        pfk.sample(key(0), plan, 1, method="forests")


@pytest.mark.parametrize(
    "family",
    [cases.volatility, lambda y: pfk.models.structural(np.ceil(abs(y)), level=0.1, slope=0.01)],
)
def test_many_series_of_many_lengths_share_their_code(family, compilations):
    series = {n: np.resize(cases.RETURNS, n) for n in (9, 17, 30)}
    first = pfk.sample(jax.random.fold_in(key(0), 0), family(series[9]), 20)
    compilations.clear()
    found = pfk.sample_many(key(0), series, 20, model=family)
    assert not [name for name in compilations if name.startswith("jit(_") or "sweep" in name]
    assert [draws.paths.shape[1] for draws in found.values()] == list(found)
    np.testing.assert_array_equal(found[9].paths, first.paths)


def test_the_columns_of_a_frame():
    frame = pd.DataFrame({"a": cases.SERIES, "b": cases.SERIES}, index=range(2000, 2008))
    found = pfk.sample_many(key(0), frame, 5, model=cases.gaussian)
    assert found["b"].times.equals(frame.index)
    assert (found["a"].paths != found["b"].paths).all()
    listed = pfk.sample_many(key(0), [cases.gaussian()] * 2, 5)
    np.testing.assert_array_equal(listed[1].paths, found["b"].paths)
    with pytest.raises(pfk.InputError, match="Series 'b': y must be finite"):
        pfk.sample_many(key(0), frame.assign(b=np.inf), 5, model=cases.gaussian)


def test_prepare_takes_another_method_where_the_forests_do_not_reach():
    deaths = pd.read_csv(cases.NILE_FILE.replace("nile", "road_deaths"), index_col="month")
    model = pfk.models.structural(
        deaths["van_drivers"], level=0.0245, seasons={12: 0.0}, regressors=deaths[["law"]]
    )
    plan = pfk.prepare(key(0), model)
    direct, planned = (pfk.sample(key(0), each, 5) for each in (model, plan.with_capacity(9)))
    assert plan.method == "envelope"
    assert list(planned.components) == ["level", "season_12", "law"]
    assert planned.times.equals(deaths.index)
    assert planned.details == direct.details
    np.testing.assert_array_equal(planned.paths, direct.paths)
    with pytest.raises(pfk.LimitError, match="out of reach"):
        pfk.prepare(key(0), model, method="forests")


def test_a_plan_of_the_forests_keeps_its_labels():
    y = pd.Series(cases.SERIES, range(2000, 2008))
    plan = pfk.prepare(key(1), cases.gaussian(y)).with_capacity(512)
    assert pfk.sample(key(0), plan, 2).times.equals(y.index)
