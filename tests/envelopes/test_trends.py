"""Each family of `jax.scipy.stats` under a diffuse trend, however its likelihood is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as s
from scipy import special

import pfk
from tests import laws, textbook
from tests.cases import key
from tests.likelihoods import CONCAVE, COUNTS, SIZES

pytestmark = pytest.mark.usefixtures("x64")
MOVE = np.array([[1.0, 1.0], [0.0, 1.0]])
WIDE = 100.0  # the deviation of the first level and of the slope
# These are concave too, though only intervals and expansions prove it.
OTHERS = {
    "gennorm": (lambda x, y: s.gennorm.logpdf(y - x, 2.5), SIZES),
    "logistic scale": (lambda x, y: s.logistic.logpdf(y, 0, jnp.exp(x)), SIZES),
    "norm": (lambda x, y: s.norm.logpdf(y, x), SIZES),
    "multinomial": (
        lambda x, y: s.multinomial.logpmf(
            jnp.array([y, 5 - y], int), 5, jnp.array([jax.nn.sigmoid(x), jax.nn.sigmoid(-x)])
        ),
        COUNTS,
    ),
}
NOT_CONCAVE = {
    "t": lambda x, y: s.t.logpdf(y, 4, x),
    "cauchy": lambda x, y: s.cauchy.logpdf(y, x),
    "vonmises": lambda x, y: s.vonmises.logpdf(y - x, 2.0),
    "betabinom": lambda x, y: s.betabinom.logpmf(
        jnp.round(2 * y) % 6, 5, 9 * jax.nn.sigmoid(x), 2.0
    ),
}


def trend(function, y, noise=(0.0, 0.0)):
    return pfk.FeynmanKac(
        length=len(y),
        initial=lambda key: WIDE * jax.random.normal(key, (2,)),
        transition=lambda key, t, x: MOVE @ x + np.array(noise) * jax.random.normal(key, (2,)),
        log_potential=lambda t, x: function(x[0], jnp.asarray(y, float)[t]),
    )


def p_value(draws, function, y):
    """With no noise the path is a line, so a grid over its middle and its slope gives the law."""
    times = np.arange(len(y)) - (len(y) - 1) / 2
    ours = np.stack([draws.paths[:, :, 0].mean(axis=1), draws.paths[:, 0, 1]])
    axes = ours.mean(axis=1)[:, None] + ours.std(axis=1)[:, None] * np.linspace(-10, 10, 201)
    middle, slope = grid = np.stack(np.meshgrid(*axes))
    each = jax.jit(jnp.vectorize(function))(middle[..., None] + slope[..., None] * times, 1.0 * y)
    prior = s.norm.logpdf(np.stack([middle + slope * times[0], slope]), 0, WIDE).sum(axis=0)
    log_weights = np.asarray(each.sum(axis=-1) + prior) + np.log(np.diff(axes)[:, 0].prod())
    weights = special.softmax(log_weights)
    errors = np.concatenate([ours**k - (grid**k * weights).sum((1, 2))[:, None] for k in (1, 2)])
    moments = laws.from_z(errors.mean(axis=1) / errors.std(axis=1) * np.sqrt(ours.shape[1]))
    return 2 * min(moments, laws.evidence(draws, special.logsumexp(log_weights)))


@pytest.mark.parametrize("name", CONCAVE | OTHERS)
def test_each_concave_family_against_quadrature(name):
    function, y = (CONCAVE | OTHERS)[name]
    y = np.resize(y, 30)
    draws = pfk.sample(key(0), trend(function, y), 2000, method="envelope")
    assert p_value(draws, function, y) > laws.LEVEL / 10
    assert p_value(draws, lambda x, y: function(x + 0.15, y), y) < laws.LEVEL


@pytest.mark.parametrize("name", NOT_CONCAVE)
def test_the_other_families_are_refused_for_that(name):
    with pytest.raises(pfk.BoundError, match="concave"):
        pfk.prepare(key(0), trend(NOT_CONCAVE[name], SIZES), method="envelope")


def test_a_family_with_no_curvature_is_refused_for_that():
    with pytest.raises(pfk.BoundError, match="has a kink"):
        pfk.prepare(key(0), trend(s.laplace.logpdf, np.resize(SIZES, 30)), method="envelope")


def test_a_library_density_gives_the_draws_of_the_formula():
    y = textbook.data("road_deaths", "van_drivers")
    by_hand, by_library = (
        pfk.sample(key(0), trend(function, y, (0.02, 0.001)), 50)
        for function in (
            lambda x, n: n * x - jnp.exp(x) - jax.scipy.special.gammaln(n + 1),
            lambda x, n: s.poisson.logpmf(n, jnp.exp(x)),
        )
    )
    np.testing.assert_allclose(by_library.paths, by_hand.paths, atol=1e-6)
    assert by_library.log_z == pytest.approx(by_hand.log_z)


def test_a_long_season_against_the_kalman_filter():
    """Its layers keep one entry of the noise in 20, and its moves go to the matrix library."""
    y = np.random.default_rng(0).normal(size=45) + np.arange(45) % 20
    model = pfk.models.structural(y, family="gaussian", dispersion=1, level=0.3, seasons={20: 0})
    draws = pfk.sample(key(0), model, 3000, method="envelope")
    # The signal's covariance: the level's walk, and 19 first states that fix 20 seasons.
    t, wide = np.arange(45), 100 * np.abs(y - y.mean()).max()
    seasons = np.vstack([np.eye(19)[0], -np.ones(19), np.eye(19)[:0:-1]])[t % 20]
    prior = wide**2 * (1 + seasons @ seasons.T) + 0.09 * np.minimum.outer(t, t)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.eye(45))
    mean = y.mean() + covariance @ (y - y.mean())
    reference = np.random.default_rng(1).multivariate_normal(mean, covariance, 20_000)
    assert laws.same_law(model.signal(draws), reference) > laws.LEVEL
    log_z = s.multivariate_normal.logpdf(y, np.full(45, y.mean()), prior + np.eye(45))
    assert laws.evidence(draws, log_z) > laws.LEVEL
    assert pfk.sample(key(0), model, 1).log_z == pytest.approx(float(log_z), abs=1e-5)
    again = pfk.sample(key(0), model, 30, method="envelope", batch_size=7)
    np.testing.assert_array_equal(again.paths, draws.paths[:30])
