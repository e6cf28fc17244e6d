"""Scalar models whose paths have more modes than Newton's method finds, against a plain grid."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as densities
from scipy import stats

import pfk
from pfk.analysis.tracing.noise_model import noise_model
from pfk.analysis.tracing.reading import read
from pfk.inference.bayes.accepting import _Rejection
from pfk.inference.bayes.climbing import laplace_root
from pfk.inference.bayes.likelihoods import Masses
from pfk.inference.bayes.modes import Mode
from pfk.inference.bayes.priors import Priors
from pfk.inference.bayes.tails import Tails
from pfk.sums import quadrature_stacks, scout
from tests import quadrature
from tests.cases import key
from tests.inference.test_posterior import on_levels, p_value
from tests.laws import LEVEL

pytestmark = pytest.mark.usefixtures("x64", "optimised")


@dataclasses.dataclass(frozen=True)
class Case:
    """A state that moves to mean(xp, t, x) plus normal noise, seen as signal(xp, x) plus noise."""

    mean: object
    signal: object
    sigma: float
    scale: float
    reach: tuple
    length: int = 40
    seed: int = 0

    @functools.cached_property
    def y(self):
        noise = np.random.default_rng(self.seed).normal(size=(2, self.length))
        path = [1.0]
        for t in range(1, self.length):
            path.append(self.mean(np, t, path[-1]) + self.sigma * noise[0, t])
        return self.signal(np, np.array(path)) + self.scale * noise[1]

    def model(self, y, sigma):
        return pfk.models.state_space(
            y,
            mean=functools.partial(self.mean, jnp),
            sd=sigma,
            log_likelihood=lambda x, y: densities.norm.logpdf(y, self.signal(jnp, x), self.scale),
            initial_mean=1.0,
            initial_sd=1.0,
        )

    def by_grid(self, sigma, size=1000):
        return quadrature.smooth(
            self.y,
            lambda x, y: stats.norm.logpdf(y, self.signal(np, x), self.scale),
            stats.norm(1, 1).pdf,
            lambda t, x, z: (
                np.exp(-(((z - self.mean(np, t, x)) / sigma) ** 2) / 2)
                / (sigma * np.sqrt(2 * np.pi))
            ),
            *self.reach,
            size,
        ).log_z

    def stack(self, *sigmas):
        each = [noise_model(read(self.model(self.y, sigma), np.inf)) for sigma in sigmas]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


GROWTH = Case(
    lambda xp, t, x: x / 2 + 25 * x / (1 + x**2) + 8 * xp.cos(1.2 * t),
    lambda xp, x: x**2 / 20,
    3.0,
    1.0,
    (-35, 35),
)
SINE = Case(lambda xp, t, x: 3.4 * xp.sin(x), lambda xp, x: x, 0.3, 0.7, (-7, 7))
RICKER = Case(lambda xp, t, x: x + 3.8 - xp.exp(x), lambda xp, x: xp.exp(x), 0.3, 1.0, (-24, 4))


@pytest.mark.parametrize("case", [GROWTH, SINE, RICKER], ids=["growth", "sine", "ricker"])
def test_a_traced_log_z_has_every_mode(case):
    value = jax.jit(lambda sigma: pfk.log_z(case.model(case.y, sigma)))(case.sigma)
    assert value == pytest.approx(case.by_grid(case.sigma, 1500), abs=1e-3)


LOGISTIC = Case(lambda xp, t, x: 1 - 1.8 * x**2, lambda xp, x: x, 0.01, 0.1, (-1.5, 1.5))
SIGN = Case(lambda xp, t, x: 0.99 * x + 0.03, lambda xp, x: x**2, 0.1, 0.1, (-5, 5))


@pytest.mark.parametrize("case", [LOGISTIC, SIGN], ids=["logistic", "sign"])
def test_the_checked_log_z_keeps_a_mode_that_the_survey_loses(case):
    for seed in range(4):
        own = dataclasses.replace(case, seed=seed)
        value, info = pfk.log_z(own.model(own.y, own.sigma), return_info=True)
        assert abs(value - own.by_grid(own.sigma, 1200)) < 3 * info.error + 1e-4 < 0.01


def test_moves_too_narrow_for_any_rule_get_laplaces_value():
    case = Case(lambda xp, t, x: x + xp.sin(x) / 50, lambda xp, x: x, 0.4, 0.5, (-9, 9), 8)
    narrow = case.stack(1e-5)
    values, errors = quadrature_stacks.log_z(narrow, 1)
    starts = np.linspace(-5, 7, 6001)
    x = starts
    logs = stats.norm.logpdf(starts, 1, 1)
    for t, value in enumerate(case.y):
        logs = logs + stats.norm.logpdf(value, x, case.scale)
        x = case.mean(np, t, x)
    assert abs(values[0] - np.log(np.exp(logs).sum() * 0.002)) < errors[0] < 1
    kinked = dataclasses.replace(case, signal=lambda xp, x: x + xp.abs(x - 1) / 2)
    assert np.isnan(quadrature_stacks.log_z(kinked.stack(1e-5), 1)[0][0])


def test_only_a_proposal_that_its_uniform_surely_rejects_keeps_a_rough_sum():
    def masses(points, offsets, quick):
        asked.extend(np.flatnonzero(offsets > -np.inf))
        return Masses.of_sums(*np.zeros((2, 3)))

    asked = []
    run = object.__new__(_Rejection)
    run.bound = 0.0
    run.likelihoods = types.SimpleNamespace(may_squeeze=True, masses=masses)
    quick = np.array([-9.0, -9.0, np.nan]), np.full(3, 0.5)
    found = run._masses(np.zeros((3, 1)), np.zeros(3), quick, np.array([-1.0, -5.0, -1.0]))
    assert asked == [1, 2]
    assert (found.log_mass[0], found.error[0]) == (-9, 0.5)


def test_a_sum_with_too_few_nodes_is_not_called_a_likelihood_of_zero(monkeypatch):
    monkeypatch.setattr(quadrature_stacks, "_USELESS", 0.0)
    case = dataclasses.replace(SINE, length=16)
    priors = {"sigma": stats.uniform(0.25, 1)}
    with pytest.raises(pfk.LimitError, match="sharp modes lie far apart"):
        pfk.posterior(key(0), case.model, case.y, 10, priors=priors, paths=False)


def test_a_stack_gives_each_value_and_a_climb_gets_its_slope():
    sigmas = 0.3, 0.3001, 0.6
    right = np.array([SINE.by_grid(sigma) for sigma in sigmas])
    values, errors = quadrature_stacks.log_z(SINE.stack(*sigmas), 3)
    np.testing.assert_allclose(values, right, rtol=0, atol=1e-3)
    assert (errors < 1e-3).all()
    rough = quadrature_stacks.rough_log_z(SINE.stack(*sigmas), np.full(3, -np.inf))
    np.testing.assert_allclose(rough, right, rtol=0, atol=1e-3)
    assert rough[1] - rough[0] == pytest.approx(right[1] - right[0], abs=1e-5)


@pytest.mark.parametrize(("trade", "is_dropped"), [(0.0, True), (1.0, False)])
def test_a_point_with_no_sum_is_dropped_only_if_its_own_likelihood_falls(trade, is_dropped):
    """With `trade` at 1, the second parameter makes up for the first: there is another mode."""

    def sums(points):
        values = -((points[:, 0] * (1 - points[:, 1])) ** 2) / 2
        return np.where(points[:, 0] < -20, np.nan, values), np.zeros(len(points))

    priors = Priors(dict.fromkeys("ab", stats.norm(0, 100)))
    tails = Tails(sums, priors, np.zeros(2), [Mode(np.zeros(2), 0.0, np.eye(2))])
    assert tails.falls_toward(np.array([-30, trade]), -40) == is_dropped


def test_the_posterior_of_a_chaotic_map():
    case = dataclasses.replace(SINE, length=16)
    prior = stats.uniform(0.25, 1)
    draws = pfk.posterior(key(0), case.model, case.y, 600, priors={"sigma": prior}, paths=False)
    sigmas = on_levels(prior, 100)
    logs = np.array([case.by_grid(sigma, 300) for sigma in sigmas])
    assert p_value(draws, "sigma", prior, logs) > LEVEL
    assert p_value(draws, "sigma", prior, logs + 2 * (sigmas - 0.5)) < LEVEL


def test_a_likelihood_that_is_too_low_only_where_nothing_is_drawn_is_caught(monkeypatch):
    summed = quadrature_stacks.log_z

    def with_holes(models, count):
        values, errors = summed(models, count)
        return values - 30 * (np.nan_to_num(values) * 1e3 % 1 < 0.1), errors

    monkeypatch.setattr(quadrature_stacks, "log_z", with_holes)
    case = dataclasses.replace(SINE, length=16)
    priors = {"sigma": stats.uniform(0.25, 1)}
    with pytest.raises(pfk.PfkError, match="the quadrature misses a narrow peak or a mode"):
        pfk.posterior(key(0), case.model, case.y, 50, priors=priors, paths=False)


def test_the_scout_leaves_the_windows_of_a_single_mode_alone():
    case = Case(lambda xp, t, x: xp.tanh(x) / 2, lambda xp, x: x, 0.05, 1.0, (-5, 5))
    model = noise_model(read(case.model(case.y, 0.05), np.inf))
    reach = np.where(np.arange(model.size) < 4, 6.0, 0.5)
    windows = np.array([-reach, reach])
    np.testing.assert_array_equal(jax.jit(scout.extended)(model, windows, True), windows)


def test_a_cliff_beside_a_mode_gives_a_usable_covariance():
    def density(points):
        return np.where(points.sum(axis=1) > 1e-12, -1e200, -(points**2).sum(axis=1) / 2)

    root = laplace_root(density, np.zeros(3), np.ones(3))
    assert (np.diag(root) > 0).all()
    assert np.abs(root).max() < 2
