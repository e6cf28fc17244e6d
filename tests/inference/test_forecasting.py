"""Predictive draws, against statsmodels and against each family's own law."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from jax.scipy import stats as stats_of_jax
from scipy import special, stats

import pfk
from pfk import models
from tests import cases, laws
from tests.cases import key

pytestmark = pytest.mark.quick

COUNT = 6000


def normal_p(values, mean, variance):
    standard = (values - mean) / np.sqrt(variance)
    return min(stats.kstest(z, "norm").pvalue for z in standard.T) * standard.shape[1]


def test_the_nile_against_statsmodels():
    y = pd.Series(cases.NILE, range(1871, 1971)).mask(lambda s: s.index % 30 == 0)
    theirs = sm.tsa.UnobservedComponents(y.to_numpy(), "llevel")
    theirs.initialize_known(np.array([1100.0]), np.array([[200.0**2]]))
    theirs = theirs.smooth([122.88**2, 38.33**2])
    model = models.linear_gaussian(y, **cases.NILE_PARAMETERS)
    draws = pfk.sample(key(0), model, COUNT)
    ours, expected = pfk.forecast(key(0), draws, model, 10), theirs.get_forecast(10)
    mean, variance = expected.predicted_mean, expected.var_pred_mean
    assert list(ours.times) == list(range(1971, 1981))
    assert normal_p(ours.observations, mean, variance) > laws.LEVEL
    assert normal_p(ours.paths, mean, variance - 122.88**2) > laws.LEVEL
    assert normal_p(ours.paths, mean, variance) < laws.LEVEL
    filled = pfk.posterior_predictive(key(1), draws, model)
    spread = theirs.smoothed_state_cov[0, 0] + 122.88**2
    assert normal_p(filled, theirs.smoothed_state[0], spread) > laws.LEVEL


def given(model, state):
    """Draws that all end in one state."""
    paths = np.broadcast_to(state, (COUNT, model.length, *np.shape(state)))
    return pfk.Draws(paths, np.zeros(COUNT), 0.0, 0.0)


Y, AR = [1.0, 2.0, 3.0], {"mu": 0.3, "rho": 0.5, "sigma": 0.4}
Y_ARRAY = np.array(Y)


@pytest.mark.parametrize(
    ("model", "future", "law"),
    [
        (models.poisson_counts(Y, **AR), {}, lambda x: stats.poisson(np.exp(x))),
        (models.binomial_counts(Y, trials=5, **AR), {}, lambda x: stats.binom(5, special.expit(x))),
        (
            models.binomial_counts(Y, trials=[4, 5, 6], **AR),
            {"trials": [9, 2]},
            lambda x: stats.binom([9, 2], special.expit(x)),
        ),
        (models.stochastic_volatility(Y, **AR), {}, lambda x: stats.norm(0, np.exp(x / 2))),
        (models.student_t_volatility(Y, df=3, **AR), {}, lambda x: stats.t(3, 0, np.exp(x / 2))),
        (models.student_t(Y, df=3, scale=2, **AR), {}, lambda x: stats.t(3, x, 2)),
        (
            models.structural(Y, exposure=Y, regressors=Y),
            {"exposure": [2, 7], "regressors": [0, -1]},
            lambda x: stats.poisson([2, 7] * np.exp(x[..., 0] - [0, 1] * x[..., 1])),
        ),
        (
            models.structural(Y, family="gamma", dispersion=3),
            {},
            lambda x: stats.gamma(3, 0, np.exp(x[..., 0]) / 3),
        ),
        (
            models.structural(Y, family="gaussian", dispersion=4),
            {},
            lambda x: stats.norm(x[..., 0], 2),
        ),
        (
            models.structural(Y, family="negative-binomial", dispersion=2),
            {},
            lambda x: stats.nbinom(2, 2 / (2 + np.exp(x[..., 0]))),
        ),
    ],
)
def test_each_ready_model_simulates_its_observations(model, future, law):
    state = np.full(len(model.names), 0.8) if model.names else 0.8
    found = pfk.forecast(key(0), given(model, state), model, 2, **future)

    def p_value(own):
        jump = own.pmf(found.observations) if hasattr(own.dist, "pmf") else 0
        u = own.cdf(found.observations) - jump * np.random.default_rng(0).random((COUNT, 2))
        return stats.kstest(u.ravel(), "uniform").pvalue

    assert p_value(law(found.paths)) > laws.LEVEL > p_value(law(found.paths + 0.7))


@pytest.mark.parametrize("last", [-2.0, np.nan])
def test_leverage_feeds_the_returns_back(last):
    model = models.leverage_volatility([0.1, last], leverage=-0.7, **AR)
    found = pfk.forecast(key(0), given(model, 0.8), model, 4)

    def by_hand(leverage):
        rng, x, rows = np.random.default_rng(0), np.full(4 * COUNT, 0.8), []
        shock = rng.normal(size=len(x)) if np.isnan(last) else last * np.exp(-x / 2)
        for _ in range(4):
            noise = leverage * shock + np.sqrt(1 - leverage**2) * rng.normal(size=len(x))
            x, shock = 0.3 + 0.5 * (x - 0.3) + 0.4 * noise, rng.normal(size=len(x))
            rows += [x, np.exp(x / 2) * shock]
        return np.transpose(rows)

    ours = np.stack([found.paths, found.observations], axis=2).reshape(COUNT, -1)
    assert laws.same_law(ours, by_hand(-0.7)) > laws.LEVEL > laws.same_law(ours, by_hand(0))


def walk(drift, **more):
    return pfk.FeynmanKac(
        length=3,
        initial=lambda key: jax.random.normal(key),
        transition=lambda key, t, x: x + drift(t) + jax.random.normal(key),
        log_potential=lambda t, x: -(x**2),
        **more,
    )


def test_your_own_model():
    pushes = np.arange(5.0)
    model = walk(lambda t: pushes[t])
    assert pfk.forecast(key(0), given(model, 0.0), model, 2).observations is None
    model = dataclasses.replace(
        model, observe=lambda key, t, x: t * x + jax.random.normal(key, (2,))
    )
    found = pfk.forecast(key(0), given(model, 0.0), model, 2)
    assert normal_p(found.paths, [3, 7], [1, 2]) > laws.LEVEL
    assert normal_p(found.observations[..., 1], [9, 28], [10, 33]) > laws.LEVEL
    again = pfk.posterior_predictive(key(0), given(model, 2.0), model)
    assert normal_p(again[..., 0], [0, 2, 4], 1) > laws.LEVEL


@pytest.mark.parametrize(
    "drift",
    [
        lambda t: Y_ARRAY[t],
        lambda t: jnp.asarray(Y)[t - 1],
        lambda t: jnp.take(Y_ARRAY, t),
        lambda t: jnp.asarray(Y)[jnp.array([t, t - 1])].sum(),
        lambda t: jnp.ones((3, 2))[t, 0],
    ],
)
def test_a_move_that_would_index_beyond_its_data_is_refused(drift):
    with pytest.raises(pfk.InputError, match="forecast fewer steps"):
        pfk.forecast(key(0), given(walk(drift), 0.0), walk(drift), 2)


def test_a_hidden_markov_model():
    model = models.hidden_markov(*cases.TINY, observe=lambda key, t, x: jnp.array([5.0, 7.0])[x])
    found = pfk.forecast(key(0), given(model, 1), model, 3)
    chances, _ = laws.path_probabilities([0.1, 0.9], cases.TINY[1], np.zeros((3, 2)))
    assert laws.whole_path(found.paths, chances) > laws.LEVEL
    assert (found.observations == 5 + 2 * found.paths).all()


@pytest.mark.parametrize(
    ("model", "state", "future", "message"),
    [
        (models.structural(Y, regressors=Y), np.ones(2), {}, "needs regressors"),
        (models.structural(Y, regressors=Y), np.ones(2), {"regressors": [1]}, "2 rows"),
        (models.structural(Y, exposure=Y), np.ones(1), {}, "exposure varies"),
        (models.structural(Y), np.ones(1), {"trials": 3}, "takes no trials"),
        (models.structural(Y), np.ones(2), {}, "not of this model"),
        (cases.polymer(), cases.polymer().values[-1, 0], {}, "no future"),
    ],
)
def test_bad_requests(model, state, future, message):
    with pytest.raises(pfk.InputError, match=message):
        pfk.forecast(key(0), given(model, state), model, 2, **future)


SALE, LIFT = np.array([0, 0, 1]), np.array([0.0, 5.0])


@pytest.mark.parametrize(
    "drift",
    [
        lambda t: jnp.where(SALE[t], 5.0, 0.0),
        lambda t: LIFT[SALE[t]],
        lambda t: jnp.where((SALE == 0)[t] & (SALE > 5)[t], -1.0, 0.0),
        lambda t: jnp.where(Y_ARRAY[t] > 0.5, 5.0, 0.0),
        lambda t: jnp.where(jnp.take(Y_ARRAY, t) > 0.5, 5.0, 0.0),
        lambda t: jnp.sign(jnp.take(SALE, t)) * 1.0,
        lambda t: jax.lax.cond(jnp.asarray(SALE)[t] > 0, lambda: 1.0, lambda: 0.0),
        lambda t: jnp.minimum(Y_ARRAY[t], 0.0),
        lambda t: jnp.argmax(jnp.eye(3)[t]) * 1.0,
    ],
)
def test_an_overrun_is_refused_whatever_is_done_with_the_value(drift):
    with pytest.raises(pfk.InputError, match=r"time 3.*length 3.*forecast fewer steps"):
        pfk.forecast(key(0), given(walk(drift), 0.0), walk(drift), 2)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t: jnp.where(t < 3, SALE[t], 0.0),
        lambda t: (t < 3) * Y_ARRAY[t],
        lambda t: 1.0 * ((t < 3) & (SALE[t] > 0)),
        lambda t: LIFT[SALE[t % 3]],
        lambda t: jnp.asarray(Y).at[t].get(mode="fill", fill_value=0.0),
        lambda t: jnp.array([Y_ARRAY[t], 0.0])[1],
    ],
)
def test_a_read_that_is_guarded_is_no_overrun(drift):
    found = pfk.forecast(key(0), given(walk(drift), 0.0), walk(drift), 2)
    assert normal_p(found.paths, 0, [1, 2]) > laws.LEVEL


def test_flags_that_are_too_short_for_the_data_are_refused():
    model = dataclasses.replace(
        walk(lambda t: 0.0), length=4, log_potential=lambda t, x: -((x - LIFT[SALE[t]]) ** 2)
    )
    with pytest.raises(pfk.InputError, match="time 3, log_potential reads beyond"):
        pfk.sample(key(0), model, 1)


@pytest.mark.parametrize(
    ("drawn", "other", "part"),
    [
        (cases.gaussian(), cases.gaussian(a=0.8), "moves"),
        (cases.gaussian(), cases.gaussian(b=1.01), "noise"),
        (cases.gaussian(), cases.gaussian(c=2), "likelihood"),
        (cases.gaussian(), cases.gaussian(initial_sd=2), "first state"),
        (cases.gaussian(), cases.gaussian(cases.SERIES + (np.arange(8) == 2)), "data"),
        (cases.gaussian(), cases.volatility(), "likelihood"),
        (models.hidden_markov(*cases.TINY), walk(lambda t: 0.0), "finite"),
        (
            models.hidden_markov(*cases.TINY),
            models.hidden_markov([0.5, 0.5], [[0.5, 0.5]] * 2, cases.TINY[2]),
            "moves",
        ),
    ],
)
def test_draws_of_another_model_are_refused(drawn, other, part, tmp_path):
    pfk.sample(key(0), pfk.prepare(key(0), drawn, method="auto"), 5).save(tmp_path / "draws")
    draws = pfk.load(tmp_path / "draws")
    assert pfk.forecast(key(1), draws, drawn, 2).paths.shape == (5, 2)
    for predict in (pfk.posterior_predictive, lambda *a: pfk.forecast(*a, 2)):
        with pytest.raises(pfk.InputError, match=f"not of this model.*{part}"):
            predict(key(1), draws, other)


def with_parameters(family, fixed, **drawn):
    """Draws with the details that `pfk.posterior` would give them."""
    model = family(Y, **fixed, **drawn)
    details = {"fixed": fixed, "unsaved": [], "arguments": list(drawn)}
    paths = np.zeros((2, 3, len(model.names)) if model.names else (2, 3))
    parameters = {name: np.full(2, value) for name, value in drawn.items()}
    return pfk.Draws(paths, np.zeros(2), 0.0, 0.0, None, details, {"y": Y_ARRAY}, parameters)


def pushed(y, *, pushes, gain):
    return walk(lambda t: gain * jnp.asarray(pushes)[t])


WALK = (models.linear_gaussian, {"a": 1, "b": 0.4}, {"c": 1.0})
SEASONAL = (models.structural, {"season_2": 0.1}, {"level": 0.2})
PUSHED = (pushed, {"pushes": [0.0, 1.0, 2.0]}, {"gain": 1.0})


@pytest.mark.parametrize(
    ("case", "fixed", "message"),
    [
        (WALK, {"b": 100}, "b contradicts.*0.4"),
        (WALK, {"b": None}, "b contradicts"),
        (WALK, {"c": 1.0}, "c contradicts.*its own"),
        (WALK, {"initial_mean": 9.0}, "initial_mean contradicts"),
        (SEASONAL, {"seasons": {2: 0.5}}, "season_2 contradicts.*0.1"),
        (SEASONAL, {"seasons": [3]}, "season_3 contradicts"),
        (SEASONAL, {"family": "gamma"}, "family contradicts.*poisson"),
        (PUSHED, {"pushes": [0.0, 5.0, 2.0, 3.0]}, "pushes contradicts"),
    ],
)
def test_a_fixed_value_that_contradicts_the_draws_is_refused(case, fixed, message):
    family, held, drawn = case
    draws = with_parameters(family, held, **drawn)
    with pytest.raises(pfk.InputError, match=message):
        pfk.forecast(key(0), draws, family, 1, fixed=fixed)
    with pytest.raises(pfk.InputError, match=message):
        pfk.posterior_predictive(key(0), draws, family, fixed=fixed)


def test_fixed_values_may_be_given_again():
    family, held, drawn = WALK
    draws = with_parameters(family, held, **drawn)
    expected = pfk.forecast(key(0), draws, family, 2).paths
    again = pfk.forecast(key(0), draws, family, 2, fixed={"a": np.int64(1), "b": np.float32(0.4)})
    np.testing.assert_allclose(again.paths, expected, rtol=1e-6)
    again = pfk.forecast(key(0), draws, functools.partial(family, b=0.4, c=7), 2)
    np.testing.assert_array_equal(again.paths, expected)
    with pytest.raises(pfk.InputError, match="b contradicts"):
        pfk.forecast(key(0), draws, functools.partial(family, b=3), 2)
    family, held, drawn = PUSHED
    draws = with_parameters(family, held, **drawn)
    longer = pfk.forecast(key(0), draws, family, 1, fixed={"pushes": np.array([0, 1, 2, 50.0])})
    assert (longer.paths > 40).all()


def test_the_same_model_written_again_is_accepted():
    short, long = np.arange(3.0), np.arange(9.0)
    draws = pfk.sample(key(0), walk(lambda t: short[t]), 5)
    again = dataclasses.replace(
        walk(lambda t: long[t]),
        transition=lambda key, t, x: long[t] + x - jax.random.normal(jax.random.fold_in(key, 1)),
        log_potential=lambda t, x: stats_of_jax.norm.logpdf(x, 0, 0.707107),
    )
    assert pfk.forecast(key(1), draws, again, 4).paths.shape == (5, 4)
