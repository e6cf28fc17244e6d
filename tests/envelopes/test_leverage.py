"""A mean with a term in exp(-x / 2), under which the prior's paths run away, and returns of 0."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from scipy import stats

import pfk
from pfk.envelopes.grid.tables import TILE
from tests import laws, quadrature
from tests.cases import key
from tests.envelopes.test_grid import agree, plan_on, proposals
from tests.laws import LEVEL

pytestmark = pytest.mark.usefixtures("x64")
INDEX = {"mu": -0.45, "rho": 0.95, "sigma": 0.32, "leverage": -0.75}
# A rally drives the prior's paths to -inf. Zeros come first, last, in a run, and after each sign.
RALLY = np.array(
    [0, 1.9, 2.4, 3.1, 1.2, 2.8, 0, 0, 1.5, 2.2, -1.7, 0, 5e-4, 0.9, 2.6, -0.3, 0.4, 0]
)


def plain_grid(y=RALLY, lower=-9, upper=7, **changes):
    mu, rho, sigma, leverage = (INDEX | changes).values()

    def move(t, x, z):
        mean = mu + rho * (x - mu) + sigma * leverage * y[t - 1] * np.exp(-x / 2)
        return stats.norm.pdf(z, mean, sigma * np.sqrt(1 - leverage**2))

    first = stats.norm(mu, sigma / np.sqrt(1 - rho**2)).pdf
    return quadrature.smooth(y, quadrature.volatility_likelihood, first, move, lower, upper, 500)


def ready(**changes):
    return pfk.models.leverage_volatility(RALLY, **INDEX | changes)


def written(law=densities.norm.logpdf, y=RALLY, first_sd=None):
    """The model as a user might write it. Its potential is NaN where the scale underflows."""
    mu, rho, sigma, leverage = INDEX.values()
    returns = jnp.asarray(y)

    def move(key, t, x):
        shock = returns[t - 1] / jnp.sqrt(jnp.exp(x))
        noise = leverage * shock + np.sqrt(1 - leverage**2) * jax.random.normal(key)
        return mu + rho * (x - mu) + sigma * noise

    spread = sigma / np.sqrt(1 - rho**2) if first_sd is None else first_sd
    return pfk.FeynmanKac(
        initial=lambda key: mu + spread * jax.random.normal(key),
        transition=move,
        log_potential=lambda t, x: law(returns[t], scale=jnp.exp(x / 2)),
        length=len(y),
    )


@pytest.mark.parametrize("model", [ready, written])
def test_log_z_and_the_draws_agree_with_a_plain_grid(model):
    reference = plain_grid()
    assert pfk.log_z(model()) == pytest.approx(reference.log_z, abs=1e-3)
    draws = agree(model(), reference, 8000)
    assert plain_grid(leverage=-0.65).p_value(draws.paths) < LEVEL


def test_log_z_and_its_gradient_where_the_path_with_no_noise_runs_away():
    far = {"mu": -3.0, "rho": 0.8, "sigma": 0.8, "leverage": -0.6}
    value, slopes = jax.value_and_grad(lambda own: pfk.log_z(ready(**own)))(far)
    assert value == pytest.approx(plain_grid(lower=-14, **far).log_z, abs=1e-4)
    for name, slope in slopes.items():
        below, above = (
            plain_grid(lower=-14, **far | {name: far[name] + step}).log_z for step in (-1e-4, 1e-4)
        )
        assert slope == pytest.approx((above - below) / 2e-4, rel=1e-3)


def test_a_diffuse_first_state_changes_log_z_only_by_its_density():
    narrow, wide = (pfk.log_z(written(y=RALLY[1:], first_sd=sd)) for sd in (100.0, 1000.0))
    assert narrow - wide == pytest.approx(np.log(10), abs=2e-3)


def test_proposals_that_run_away_in_the_half_lines_are_rejected():
    y = np.array([0.3, 0.5, 0.6, 0.5, 0.7, 0.4, 0.5, 0, 0.2, 0])
    plan = plan_on(written(y=y), np.linspace(-2.2, 2.5, TILE - 2))
    reference = plain_grid(y)
    proposed, log_chance = proposals(plan, 8000)
    assert (proposed < -1e3).any()
    assert log_chance.max() <= 0
    assert reference.p_value(np.nan_to_num(proposed).clip(-9, 7)) < LEVEL
    draws = pfk.sample(key(0), plan, 4000)
    assert (draws.paths < -2.2).any(axis=1).mean() > 0.1
    assert reference.p_value(draws.paths) > LEVEL
    assert laws.evidence(draws, reference.log_z) > LEVEL


def test_heavy_tailed_returns_cannot_hold_the_mean_back_from_a_zero():
    """The zero's potential gains exp(c u) from a shock u, and Student's law charges only u^-9."""
    student = functools.partial(densities.t.logpdf, df=8)
    model = written(student, np.array([0.4, -1.1, 0.8, 0, 0.5]))
    for call in (pfk.log_z, lambda model: pfk.sample(key(0), model, 1, method="envelope")):
        with pytest.raises(pfk.BoundError, match=r"Z may be infinite\. The potential at time 3"):
            call(model)
    after_a_fall = written(student, np.array([0.4, -1.1, -0.8, 0, 0.5]))
    assert laws.evidence(pfk.sample(key(0), after_a_fall, 2000), pfk.log_z(after_a_fall)) > LEVEL


@pytest.mark.parametrize("mu", [-8.4, -12.0])
def test_returns_in_percent_under_a_mean_that_suits_fractions(mu):
    """The moves pull so hard that the search for the posterior chases paths in its half-lines."""
    y = np.random.default_rng(1).normal(0, 1.4, 60)
    y[[19, 51]] = 0
    far = {"mu": mu, "rho": 0.9, "sigma": 0.3, "leverage": -0.5}
    draws = pfk.sample(key(0), pfk.models.leverage_volatility(y, **far), 2000)
    reference = plain_grid(y, **far)
    assert laws.evidence(draws, reference.log_z) > LEVEL
    assert reference.p_value(draws.paths) > LEVEL


def test_many_zeros_under_a_prior_whose_paths_stray_far():
    """A coarse grid across those paths sees false mass at each zero, so the search starts again."""
    y = np.round(np.random.default_rng(0).normal(0, 0.4, 100), 1)
    wild = {"mu": -2.3, "rho": 0.42, "sigma": 0.985, "leverage": -0.42}
    for sigma in (0.9, 0.985, 1.1):
        own = wild | {"sigma": sigma}
        value = pfk.log_z(pfk.models.leverage_volatility(y, **own))
        assert value == pytest.approx(plain_grid(y, -14, 12, **own).log_z, abs=2e-3)
