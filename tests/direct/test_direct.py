"""The direct samplers, against enumeration and statsmodels."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pfk
from tests import cases, laws
from tests.cases import key
from tests.sums.reference import kalman


@pytest.mark.quick
def test_kalman_against_statsmodels():
    model = pfk.models.linear_gaussian(np.tile(cases.NILE, 2), **cases.NILE_PARAMETERS)
    draws, reference = pfk.direct.kalman(key(0), model, 5000), kalman(key(1), model, 20_000)
    assert laws.same_law(draws.paths, reference.paths) > laws.LEVEL
    assert laws.independent(draws.paths) > laws.LEVEL
    assert draws.log_z == pytest.approx(reference.log_z, abs=1e-8)
    assert draws.details["method"] == "Kalman"


@pytest.mark.quick
@pytest.mark.parametrize("method", ["direct", "forests"])
def test_moves_that_vary_and_missing_rows(method):
    rng = np.random.default_rng(0)
    moves = rng.dirichlet(np.ones(3), (3, 3))
    moves[1] = [[0, 1, 0], [0.5, 0, 0.5], [0, 0.2, 0.8]]
    initial, log_likelihoods = np.array([0.2, 0.3, 0.5]), rng.normal(size=(4, 3))
    log_likelihoods[2] = np.nan
    paths = np.array(list(itertools.product(range(3), repeat=4)))
    weights = initial[paths[:, 0]] * moves[np.arange(3), paths[:, :-1], paths[:, 1:]].prod(axis=1)
    weights *= np.exp(np.nansum(log_likelihoods[np.arange(4), paths], axis=1))
    for transition in (moves, np.concatenate([np.full((1, 3, 3), np.nan), moves])):
        model = pfk.models.hidden_markov(initial, transition, log_likelihoods)
        draws = pfk.sample(key(0), model, 20_000, method=method)
        assert laws.whole_path(draws.paths, weights / weights.sum()) > laws.LEVEL
        assert draws.log_z == pytest.approx(np.log(weights.sum()), abs=1e-12 + 5 * draws.log_z_se)


@pytest.mark.parametrize(
    "model", [cases.polymer(length=140), cases.gaussian()], ids=["transfer", "Kalman"]
)
def test_cftp_gives_the_draws_of_sample(model, x64):
    plan = pfk.prepare(key(0), model, method="direct")
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key(0), np.array([0, 1500]))
    paths, info = jax.jit(jax.vmap(pfk.cftp, (0, None)))(keys, plan)
    assert info.ok.all()
    np.testing.assert_allclose(paths, pfk.sample(key(0), plan, 1501).paths[[0, 1500]], atol=1e-12)


@pytest.mark.parametrize("method", ["direct", "forests"])
def test_huge_log_likelihoods_cost_no_digits(method):
    """The third state cannot be reached, so its log likelihood of 0 is no help."""
    initial, moves = [0.2, 0.8, 0], [[0.9, 0.1, 0], [0.3, 0.7, 0], [0, 0, 1]]
    model = pfk.models.hidden_markov(initial, moves, [[-1e17, -1e17, 0]] * 3)
    draws = pfk.sample(key(0), model, 4000, method=method)
    chances, _ = laws.path_probabilities(initial, moves, np.zeros((3, 3)))
    assert laws.whole_path(draws.paths, chances) > laws.LEVEL
    assert draws.log_z == pytest.approx(-3e17)


def test_a_tie_that_float64_cannot_weigh_is_refused():
    """Each path pays once, but at a time of its own."""
    costs = np.array([[0, -1e17], [-1e17, 0]])
    with pytest.raises(pfk.LimitError, match="nearly tied"):
        pfk.sample(key(0), pfk.models.hidden_markov([0.1, 0.9], np.eye(2), costs), 1)
    clear = pfk.models.hidden_markov([0.1, 0.9], np.eye(2), costs * [1, 2])
    assert not pfk.sample(key(0), clear, 9).paths.any()


@pytest.mark.parametrize(
    "signal",
    [
        lambda x: np.array([1.0, 0.5]) @ jnp.array([1.0, x]),
        lambda x: (jnp.array([2.0, x]) / 2).sum(),
        lambda x: jnp.where(jnp.array([True, False]), 1.0, -jnp.stack([x, -x / 2])).sum(),
        lambda x: (jnp.pad(x[None], (1, 0), constant_values=4) * np.array([0.25, 0.5])).sum(),
    ],
)
@pytest.mark.parametrize("method", ["direct", "envelope"])
def test_a_constant_beside_the_state(signal, method):
    y, t = np.array([2.0, 1.4, 0.1, 0.5, 1.3]), np.arange(5)
    model = pfk.FeynmanKac(
        length=5,
        initial=lambda key: jax.random.normal(key, (2,)),
        transition=lambda key, t, x: 0.8 * x + 0.6 * jax.random.normal(key, (2,)),
        log_potential=lambda t, x: jax.scipy.stats.norm.logpdf(y[t], signal(x[0])),
    )
    covariance = 0.25 * 0.8 ** np.abs(t[:, None] - t) + np.eye(5)
    log_z = stats.multivariate_normal.logpdf(y, np.ones(5), covariance)
    assert pfk.sample(key(0), model, 10, method=method).log_z == pytest.approx(log_z, abs=0.01)
