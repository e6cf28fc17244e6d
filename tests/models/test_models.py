"""Data as it comes, bad models, and bounds given by hand."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import i0e, zeta
from scipy import special, stats

import pfk
from tests import cases, laws, quadrature
from tests.cases import by_forests, key

CLEAN = [np.nan, 2, 0, np.nan, np.nan, 5, 1, np.nan]
GAPS = [None if np.isnan(v) else v for v in CLEAN]


@pytest.mark.parametrize(
    "y",
    [
        GAPS,
        [pd.NA if v is None else v for v in GAPS],
        np.array(CLEAN, np.float32),
        jnp.array(CLEAN),
        np.array(CLEAN)[:, None],
        np.ma.masked_equal([9, 2, 0, 9, 9, 5, 1, 9], 9),
        pd.Series(GAPS, dtype="Int64"),
        pd.Series(GAPS, dtype="Float32", index=list("abcdefgh")),
        pd.array(GAPS, dtype="Int64"),
        pd.DataFrame({"y": CLEAN}),
    ],
)
def test_data_as_it_comes(y):
    np.testing.assert_array_equal(cases.gaussian(y).y, CLEAN)


def test_nothing_observed_gives_the_prior():
    draws = by_forests(key(0), cases.volatility([np.nan] * 8), 4000)
    reference = quadrature.smooth_ar1([np.nan] * 8, None, **cases.VOLATILITY)
    assert reference.p_value(draws.paths) > laws.LEVEL
    assert draws.log_z == pytest.approx(0, abs=1e-9)


AR1 = {"mu": 0, "rho": 0.5, "sigma": 1}
EYE = np.eye(2)
models = pfk.models


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cases.gaussian(b=0), "b must be greater than 0"),
        (lambda: cases.gaussian(c=-1), "c must be greater than 0"),
        (lambda: cases.gaussian(initial_sd=np.nan), "initial_sd"),
        (lambda: cases.gaussian([]), "P >= 1"),
        (lambda: cases.gaussian(EYE), r"shape \(P,\)"),
        (lambda: cases.gaussian([1, np.inf]), "time 1"),
        (lambda: cases.gaussian(["a"]), "real numbers"),
        (lambda: cases.volatility(rho=1), "rho"),
        (lambda: models.poisson_counts([1, 2.5], **AR1), "whole number.*time 1"),
        (lambda: models.poisson_counts([-1], **AR1), "at least 0"),
        (lambda: models.binomial_counts([1, 4], trials=3, **AR1), "at most the number of trials"),
        (lambda: models.binomial_counts([1, 2], trials=[3], **AR1), "trials"),
        (lambda: models.student_t([1], df=0, scale=1, **AR1), "df"),
        (lambda: models.confined_walk(5, sd=0.1, lower=1, upper=0), "lower < upper"),
        (lambda: models.directed_polymer(np.zeros((3, 3)), 1), r"\(P, 2P-1\)"),
        (lambda: models.directed_polymer(np.full((2, 3), np.nan), 1), "NaN.*time 0"),
        (lambda: models.bernoulli_environment(key(0), 3, 1.5), "probability"),
        (lambda: models.hidden_markov([1, 0], [[0.5, 0.6], [0, 1]], EYE), "Row 0.*not stochastic"),
        (lambda: models.hidden_markov([2, -1], EYE, EYE), "initial is not stochastic"),
        (lambda: models.hidden_markov([1, 0], EYE, np.zeros((2, 3))), "shapes"),
        (lambda: models.hidden_markov([1, 0], EYE, [[0, 0], [0, np.nan]]), "NaN.*time 1"),
    ],
)
def test_bad_models(make, message):
    with pytest.raises(pfk.InputError, match=message):
        make()


@pytest.mark.parametrize("sampler", [pfk.sample, pfk.direct.transfer_matrix])
def test_finite_data_that_no_path_explains(sampler):
    model = models.hidden_markov([1, 0], EYE, [[0, 0], [0, 0], [-np.inf, 0]])
    with pytest.raises(pfk.InputError, match=r"No path.*time 2"):
        sampler(key(0), model, 1)


def walk(log_potential, **changes):
    parts = {
        "length": 4,
        "initial": lambda key: jax.random.normal(key),
        "transition": lambda key, t, x: 0.5 * x + jax.random.normal(key),
    }
    return pfk.FeynmanKac(log_potential=log_potential, **{**parts, **changes})


def window(centres, outside=-np.inf):
    centres, outside = np.array(centres, float), np.broadcast_to(outside, 4)
    return walk(
        lambda t, x: jnp.where(abs(x - jnp.asarray(centres)[t]) < 1, 0, jnp.asarray(outside)[t])
    )


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (walk(lambda t, x: jnp.stack([x, x])), pfk.InputError, "must be a scalar"),
        (walk(lambda t, x: None), pfk.InputError, "must return"),
        (walk(lambda t, x: x, transition=lambda k, t, x: jnp.ones(2)), pfk.InputError, "shape"),
        (walk(lambda t, x: [1, 2, 3, 4][t] * x), pfk.InputError, "jnp.asarray"),
        (walk(lambda t, x: x if x > 0 else 0), pfk.InputError, "jnp.where"),
        (walk(lambda t, x: -((jnp.asarray(np.ones(3))[t] - x) ** 2)), pfk.InputError, "length 3"),
        (
            walk(lambda t, x: -zeta(2 + x**2, 1.0)),
            pfk.BoundError,
            r"'zeta'.*test_models.py:\d+.*pfk.with_bounds",
        ),
        (walk(lambda t, x: jnp.where(t == 2, x**4, 0)), pfk.BoundError, "time 2 is unbounded"),
        (window([0, 0, 0, 0], [0, np.nan, 0, 0]), pfk.InputError, "NaN.*time 1"),
        (window([0, 0, 1e3, 0]), pfk.LimitError, "no path can explain.*time 2"),
        (
            walk(lambda t, x: jnp.where(t == 3, -jnp.inf, -(x**2))),
            pfk.InputError,
            "No path.*time 3",
        ),
    ],
)
def test_bad_functions(model, error, message):
    with pytest.raises(error, match=message):
        pfk.sample(key(0), model, 10, guide=False)


def test_a_nan_that_the_pilot_misses_stops_the_run():
    model = walk(lambda t, x: 0 * jnp.sqrt(4.5 - x) - jnp.abs(x) / 10, length=1)
    plan = pfk.prepare(key(0), model, guide=False, num_roots=1000)
    with pytest.raises(pfk.InputError, match=r"NaN.*time 0"):
        pfk.sample(key(0), plan, 5000)


def bessel(top):
    def bounds(t, lower, upper):
        return -jnp.inf, jnp.minimum(3 * jnp.log(i0e(jnp.clip(0.0, lower, upper))), top)

    return walk(pfk.with_bounds(lambda t, x: 3 * jnp.log(i0e(x)), bounds))


@pytest.mark.parametrize("method", ["forests", "envelope"])
def test_bounds_by_hand_survive_the_guide(method):
    draws = pfk.sample(key(0), bessel(0.0), 4000, method=method)
    reference = quadrature.smooth(
        np.zeros(4),
        lambda x, y: 3 * np.log(special.i0e(x)),
        stats.norm.pdf,
        lambda x, z: stats.norm.pdf(z, 0.5 * x),
        -8,
        8,
    )
    assert reference.p_value(draws.paths) > laws.LEVEL


def test_a_wrong_supremum_is_caught():
    with pytest.raises(pfk.BoundError, match="bound is wrong"):
        pfk.sample(key(0), bessel(-0.1), 100, guide=False)


def test_a_wrong_move_is_caught_by_the_pilot_and_by_the_leaf_counts(monkeypatch):
    shrink = pfk.with_bounds(lambda x: 0.5 * x, lambda lower, upper: (9.0, 9.0))
    model = walk(lambda t, x: -(x**2), transition=lambda k, t, x: shrink(x) + jax.random.normal(k))
    with pytest.raises(pfk.BoundError, match="outside the bounds given"):
        pfk.sample(key(0), model, 100, guide=False)
    monkeypatch.setattr(pfk.forests.pilot.filtering, "audit_boxes", lambda *arguments: [])
    with pytest.raises(pfk.BoundError, match=r"\d+ side leaves; the bound is \d+"):
        pfk.sample(key(0), model, 100, guide=False)


def test_changed_data_are_seen_by_the_same_function():
    data = {"y": 0.0}
    model = walk(lambda t, x: -((x - data["y"]) ** 2))
    before = pfk.sample(key(0), model, 100).paths.mean()
    data["y"] = 5.0
    assert pfk.sample(key(0), model, 100).paths.mean() > before + 3


def test_a_count_with_a_huge_mean_is_drawn():
    emission = pfk.models.poisson_counts([1, 2, 3], mu=0.0, rho=0.5, sigma=1.0).emission
    paths = np.tile([1.0, 45.0, 800.0], (4000, 1))
    small, huge, endless = emission.simulate(np.random.default_rng(0), paths).T
    assert small.mean() == pytest.approx(np.e, abs=0.1)
    assert (huge - np.exp(45)).std() == pytest.approx(np.exp(22.5), rel=0.05)
    assert np.isposinf(endless).all()


def test_a_long_model_of_counts_holds_little_beside_its_table():
    y = np.arange(1e6) % 7
    pfk.models.poisson_counts(y[:3], mu=0.0, rho=0.5, sigma=1.0)  # for its imports
    tracemalloc.start()
    model = pfk.models.poisson_counts(y, mu=0.0, rho=0.5, sigma=1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6.5 * y.nbytes
    assert model.log_potential(999_998, 0.0) == pytest.approx(stats.poisson.logpmf(y[-2], 1))
