"""`pfk.posterior`, against brute force and by simulation-based calibration."""

import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from scipy import special, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pfk
from pfk import models
from pfk.base.runtime import checks
from pfk.cli import main
from pfk.inference.bayes import by_hulls, likelihoods, propriety
from pfk.inference.bayes.adapting import ProposalFitter
from pfk.inference.bayes.modes import find_modes, mixture_at
from pfk.inference.bayes.priors import Priors
from tests import cases, laws
from tests.cases import key
from tests.laws import LEVEL


def on_levels(prior, count):
    """Values that each stand for an equal share of a prior."""
    return prior.ppf((np.arange(count) + 0.5) / count)


def p_value(draws, name, prior, log_likelihoods):
    """For one parameter's law and the evidence, from the likelihood at `on_levels`."""
    weights = np.append(0, special.softmax(log_likelihoods).cumsum())
    ranks = np.interp(prior.cdf(draws.parameters[name]), np.linspace(0, 1, len(weights)), weights)
    evidence = special.logsumexp(log_likelihoods) - np.log(len(log_likelihoods))
    return 2 * min(stats.kstest(ranks, "uniform").pvalue, laws.evidence(draws, evidence))


def covariance(a, b, length, first=1.0):
    powers = np.tril(a ** np.maximum(np.subtract.outer(*[np.arange(length)] * 2), 0))
    root = powers * np.append(first, np.full(length - 1, b))
    return root @ root.T


NOISE = np.random.default_rng(0).normal(size=(2, 30))
START = {"initial_mean": 0, "initial_sd": 1}


@functools.cache
def local_level():
    priors = {"b": stats.halfnorm()}
    fixed = {"a": 1, "c": 1} | START
    return pfk.posterior(key(0), models.linear_gaussian, NOISE[0], 2000, priors=priors, fixed=fixed)


@pytest.mark.quick
def test_a_posterior_that_piles_up_at_zero():
    draws = local_level()
    priors = [covariance(1, b, 30) for b in on_levels(stats.halfnorm(), 1000)]
    logs = [stats.multivariate_normal.logpdf(NOISE[0], cov=own + np.eye(30)) for own in priors]
    assert np.argmax(logs) < 100
    assert p_value(draws, "b", stats.halfnorm(), logs) > LEVEL
    assert laws.independent(draws.parameters["b"][:, None]) > LEVEL
    assert draws.details["bound_survived"] >= 1000
    # Each path has the law of its own parameter, and not that of another draw's.
    for shift, is_right in ((0, True), (1, False)):
        scores = []
        for b, path in zip(np.roll(draws.parameters["b"], shift), draws.paths, strict=True):
            precision = np.linalg.inv(covariance(1, b, 30)) + np.eye(30)
            away = path - np.linalg.solve(precision, NOISE[0])
            scores.append(away @ precision @ away)
        assert (stats.kstest(scores, stats.chi2(30).cdf).pvalue > LEVEL) == is_right


def test_two_modes_of_a_family_that_cannot_be_traced():
    y = 1.5 * np.sign(NOISE[0]) + NOISE[1]

    def family(y, *, mean):
        return models.hidden_markov(
            [0.5, 0.5], np.full((2, 2), 0.5), stats.norm.logpdf(y[:, None], [mean, -mean])
        )

    prior = stats.norm(0.3, 2)
    draws = pfk.posterior(key(0), family, y, 600, priors={"mean": prior})
    means = on_levels(prior, 2000)[:, None]
    logs = (
        np.logaddexp(stats.norm.logpdf(y, means), stats.norm.logpdf(y, -means)) - np.log(2)
    ).sum(1)
    assert p_value(draws, "mean", prior, logs) > LEVEL
    assert 0.3 < (draws.parameters["mean"] < 0).mean() < 0.6


@pytest.mark.usefixtures("optimised")
def test_a_family_whose_code_changes_with_its_parameter(monkeypatch):
    """It takes only known values, and some of its models cannot join the others' batch."""
    monkeypatch.setattr(likelihoods.Likelihoods, "audit", 200)
    y = NOISE[0, :6]

    def family(y, *, c):
        def likelihood(x, y):
            square = (y - x) ** 2 if c < 1.2 else (y - x) * (y - x)
            return -square / (2 * c**2) - np.log(c * np.sqrt(2 * np.pi))

        return models.state_space(
            y, mean=lambda t, x: x / 2, sd=1, log_likelihood=likelihood, **START
        )

    prior = stats.uniform(0.1, 1.6)
    draws = pfk.posterior(key(0), family, y, 300, priors={"c": prior})
    laws_of_y = [covariance(0.5, 1, 6) + c**2 * np.eye(6) for c in on_levels(prior, 500)]
    logs = [stats.multivariate_normal.logpdf(y, cov=own) for own in laws_of_y]
    assert p_value(draws, "c", prior, logs) > LEVEL
    assert (draws.parameters["c"] > 1.2).any()
    scores = []
    for c, path in zip(draws.parameters["c"], draws.paths, strict=True):
        precision = np.linalg.inv(covariance(0.5, 1, 6)) + np.eye(6) / c**2
        away = path - np.linalg.solve(precision, y / c**2)
        scores.append(away @ precision @ away)
    assert stats.kstest(scores, stats.chi2(6).cdf).pvalue > LEVEL


def test_a_gaussian_trend_with_a_season():
    """Its factorisations are large enough for LAPACK to share a batch of them among threads."""
    y = 0.3 * NOISE[0].cumsum() + NOISE[1]
    fixed = {"family": "gaussian", "slope": 0.01, "seasons": {4: 0.1}, "dispersion": 1} | START
    prior = stats.halfnorm()
    draws = pfk.posterior(key(0), models.structural, y, 500, priors={"level": prior}, fixed=fixed)
    rival = UnobservedComponents(y, "lltrend", seasonal=4)
    rival.initialize_known(np.zeros(5), np.eye(5))
    rival.loglikelihood_burn = 0
    logs = [rival.loglike([1, level**2, 1e-4, 1e-2]) for level in on_levels(prior, 1000)]
    assert p_value(draws, "level", prior, logs) > LEVEL


def test_no_proposal_goes_far_beyond_the_priors_reach():
    """A deviation of 1e-12 has no likelihood in float64, and a run that met one would end."""
    rng = np.random.default_rng(0)
    priors = Priors({"sigma": stats.halfnorm()})
    mixture = mixture_at(find_modes(priors.log_density, priors, np.zeros(1), 1, rng), priors)
    law = ProposalFitter(priors.log_density, mixture, rng).adapted()
    assert priors.values(law.mixture.draw(rng, 50_000)).min() < 1e-12
    assert priors.values(law.draw(rng, 50_000)).min() > 1e-12


def banana(points):
    a, b = points.T
    return stats.norm.logpdf(a) + stats.norm.logpdf(b, a**2 / 2, 0.5)


def test_thinned_proposals_have_their_density_and_follow_a_curved_tail():
    rng = np.random.default_rng(0)
    priors = Priors(dict.fromkeys("ab", stats.norm(0, 10)))
    mixture = mixture_at(find_modes(banana, priors, np.zeros(2), 2, rng), priors)
    law = ProposalFitter(banana, mixture, rng).adapted()
    points = law.draw(rng, 40_000)
    ratios = np.exp(banana(points) - law.log_density(points))
    error = np.hypot(stats.sem(ratios), law.error)
    assert 2 * stats.norm.sf(abs(ratios.mean() - 1) / error) > LEVEL
    unthinned = np.exp(banana(points) - law.mixture.log_density(points))
    assert ratios.var() < (np.mean(ratios * unthinned) - 1) / 2  # the variances of their weights
    kept = points[rng.random(len(points)) < ratios / ratios.max()]
    noise = np.append(kept[:, 0], 2 * kept[:, 1] - kept[:, 0] ** 2)
    assert stats.kstest(noise, "norm").pvalue > LEVEL
    unweighted = 2 * points[:, 1] - points[:, 0] ** 2
    assert stats.kstest(unweighted, "norm").pvalue < LEVEL


def walk(y, *, sigma):
    """Counts about a random walk. Near sigma = 0 no quadrature resolves its moves."""
    likelihood = lambda x, y: y * x - jnp.exp(x)  # noqa: E731
    return models.state_space(y, mean=lambda t, x: x, sd=sigma, log_likelihood=likelihood, **START)


def simulated(rng, prior, length):
    sigma = prior.rvs(random_state=rng)
    x = np.append(rng.normal(), sigma * rng.normal(size=length - 1)).cumsum()
    return sigma, x, rng.poisson(np.exp(x))


@pytest.mark.usefixtures("optimised")
def test_simulation_based_calibration():
    rng = np.random.default_rng(0)
    prior = stats.halfnorm(scale=0.5)
    ranks = []
    for i in range(25):
        sigma, x, y = simulated(rng, prior, 6)
        draws = pfk.posterior(key(i), walk, y, 200, priors={"sigma": prior})
        own = draws.parameters["sigma"]
        steps = (draws.paths[:, 1] - draws.paths[:, 0]) / own
        ranks.append(
            [
                np.mean(own < sigma),
                np.mean(draws.paths[:, -1] < x[-1]),
                np.mean(steps < (x[1] - x[0]) / sigma),
            ]
        )
    assert 3 * min(stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)) > LEVEL


@pytest.mark.usefixtures("optimised")
def test_a_coarse_hull_is_calibrated_unless_its_path_is_retried(monkeypatch):
    """Draws from the prior and the data are calibrated just if each data set's draws are exact,
    so this takes many draws for one. Every proposal goes by a hull of two knots."""
    y = np.tile([1, 2, 0, 1, 3, 2, 1, 0, 2, 1.0], 2)
    prior = stats.uniform(0.05, 2)
    x, step = np.linspace(-14, 6, 900, retstep=True)
    logs = []
    for sigma in on_levels(prior, 150):
        mass = stats.norm.pdf(x) * step
        kernel = stats.norm.pdf(x, x[:, None], sigma) * step
        for count in y[:-1]:
            mass = (mass * np.exp(count * x - np.exp(x))) @ kernel
        logs.append(np.log(mass @ np.exp(y[-1] * x - np.exp(x))))

    chances = []

    def by_hulls_alone(self, points, offsets, quick):
        found = likelihoods.Masses.of_sums(*np.zeros((2, len(points))))
        by_hulls._WithHulls._settle(self, found, points, np.arange(len(points)))
        chances.append((self.priors.values(points)[:, 0], found.passes.copy()))
        if is_retried:
            found.passes[:] = True
        return found

    monkeypatch.setattr(by_hulls, "hull_knots", lambda *_: 2)
    monkeypatch.setattr(by_hulls.ByHulls, "masses", by_hulls_alone)
    for is_retried in (False, True):
        draws = pfk.posterior(key(0), walk, y, 500, priors={"sigma": prior})
        assert (p_value(draws, "sigma", prior, logs) > LEVEL) != is_retried
    sigmas, passes = map(np.concatenate, zip(*chances, strict=True))
    assert passes[sigmas < 0.15].mean() > 10 * passes[sigmas > 1.2].mean()


@pytest.mark.usefixtures("optimised")
def test_a_regression_with_rough_counts_against_importance_sampling():
    rng = np.random.default_rng(1)
    x = pd.Series([0.5, -1, 0.2, 1.4, -0.6], name="price")
    y = np.array([2, 0, 1, 6, 1])
    priors = {
        "ar": stats.halfnorm(scale=0.5),
        "price": stats.laplace(0, 0.5),
        "intercept": stats.norm(0.5, 0.5),
    }
    fixed = {"level": 0, "rho": 0.5, "regressors": x}
    draws = pfk.posterior(key(0), models.structural, y, 2000, priors=priors, fixed=fixed)
    own = {name: prior.rvs(1_000_000, rng) for name, prior in priors.items()}
    ar = (
        own["ar"][:, None]
        * rng.normal(size=(1_000_000, 5))
        @ np.linalg.cholesky(covariance(0.5, 1, 5, 0.75**-0.5)).T
    )
    signal = own["intercept"][:, None] + own["price"][:, None] * x.to_numpy() + ar
    weights = np.exp(stats.poisson.logpmf(y, np.exp(signal)).sum(axis=1))
    kept = rng.random(len(weights)) < weights / weights.max()
    expected = np.column_stack([*own.values(), signal])[kept]
    model = models.structural(y, ar=0.3, **fixed)
    found = np.column_stack([*(draws.parameters[name] for name in priors), model.signal(draws)])
    assert laws.same_law(found, expected) > LEVEL
    assert laws.evidence(draws, np.log(weights.mean())) > LEVEL
    assert list(draws.summary().index.unique("name")) == [
        "ar",
        "intercept",
        "price",
        "level",
        "ar_path",
    ]
    with pytest.raises(pfk.InputError, match="Give fixed, with regressors"):
        pfk.forecast(key(1), draws, models.structural, 1, regressors=[0.0])


@pytest.mark.usefixtures("optimised")
def test_outliers_take_the_full_quadrature_and_the_grid(monkeypatch):
    """Where no sum can be had, as is made so for one mu in twenty, the grid's mass stands in."""

    def masses(self, points, offsets, quick, plain=likelihoods.Likelihoods.masses):
        failing = tuple(np.where(points[:, 0] % 0.2 < 0.01, np.nan, a) for a in quick)
        with monkeypatch.context() as patch:
            patch.setattr(likelihoods.Likelihoods, "_sure", unsure)
            return plain(self, points, offsets, failing)

    def unsure(self, point):
        refused.append(point)
        raise pfk.LimitError

    refused = []
    monkeypatch.setattr(likelihoods.Likelihoods, "masses", masses)
    monkeypatch.setattr(likelihoods.Likelihoods, "audit", 200)
    y = np.array([0.3, 4.0, -0.5])
    fixed = {"df": 3, "scale": 0.5, "rho": 0, "sigma": 1}
    draws = pfk.posterior(key(0), models.student_t, y, 30, priors={"mu": stats.norm()}, fixed=fixed)
    x, step = np.linspace(-12, 12, 2401, retstep=True)
    seen = stats.t.pdf(y[:, None], 3, x, 0.5)
    logs = [
        np.log(seen @ stats.norm.pdf(x, mu) * step).sum() for mu in on_levels(stats.norm(), 500)
    ]
    assert refused and draws.details["likelihood"] == "quadrature"
    assert p_value(draws, "mu", stats.norm(), logs) > LEVEL
    ranks = []
    for mu, path in zip(draws.parameters["mu"], draws.paths, strict=True):
        densities = seen * stats.norm.pdf(x, mu)
        ranks.extend((densities * (x < path[:, None])).sum(axis=1) / densities.sum(axis=1))
    assert stats.kstest(ranks, "uniform").pvalue > LEVEL


def test_an_envelope_serves_where_the_likelihood_is_only_estimated(monkeypatch):
    monkeypatch.setattr(likelihoods.ByEnvelopes, "audit", 20)
    monkeypatch.setattr("pfk.inference.bayes.adapting._POINTS", 20)
    y = np.array([[2.0, 0], [4, 1]])

    def family(y, *, mean):
        likelihood = lambda x, y: (y * x - jnp.exp(x)).sum()  # noqa: E731
        start = {"initial_mean": mean * jnp.ones(2), "initial_sd": 0.5}
        return models.state_space(
            y, mean=lambda t, x: x, sd=0.5, log_likelihood=likelihood, **start
        )

    draws = pfk.posterior(key(0), family, y, 20, priors={"mean": stats.norm()})
    noise = 0.5 * np.random.default_rng(0).normal(size=(20_000, 2, 2)).cumsum(axis=1)
    logs = [
        special.logsumexp((y * (m + noise) - np.exp(m + noise)).sum((1, 2))) - np.log(20_000)
        for m in on_levels(stats.norm(), 100)
    ]
    assert draws.details["likelihood"] == "envelope"
    assert p_value(draws, "mean", stats.norm(), logs) > LEVEL


def test_predictions_and_files_keep_each_draws_parameters(tmp_path):
    local_level().save(tmp_path / "draws.npz")
    draws = pfk.load(tmp_path / "draws.npz")
    b = draws.parameters["b"]
    np.testing.assert_array_equal(b, local_level().parameters["b"])
    ahead = pfk.forecast(key(1), draws, models.linear_gaussian, 1)
    steps = (ahead.paths[:, 0] - draws.paths[:, -1]) / b
    again = pfk.posterior_predictive(key(2), draws, models.linear_gaussian, y=NOISE[0])
    for values in (steps, (ahead.observations - ahead.paths)[:, 0], (again - draws.paths)[:, 3]):
        assert stats.kstest(values, "norm").pvalue > LEVEL
    assert draws.summary().loc["b"]["mean"].item() == pytest.approx(b.mean())
    np.testing.assert_array_equal(draws.to_arviz().posterior["b"][0], b)
    curve = pfk.plots.parameters(draws, [Figure().subplots()])[0].lines[0]
    np.testing.assert_allclose(curve.get_ydata(), stats.halfnorm.pdf(curve.get_xdata()))
    with pytest.raises(pfk.InputError, match="need their family"):
        pfk.forecast(key(1), draws, cases.gaussian(NOISE[0]), 1)
    with pytest.raises(pfk.InputError, match="other data"):
        pfk.forecast(key(1), draws, models.linear_gaussian, 1, y=NOISE[1])


def test_the_stored_sample_of_version_2():
    stored = pfk.load(Path(__file__).parents[1] / "stored" / "draws-2.npz")
    assert stored.paths.shape == (3, 4)
    assert list(stored.parameters) == ["b", "c"]
    assert pfk.forecast(key(0), stored, models.linear_gaussian, 2).observations.shape == (3, 2)


@pytest.mark.parametrize(("zeros", "prior"), [(1, stats.expon()), (5, stats.halfnorm())])
def test_zero_returns_that_make_it_improper_are_refused(zeros, prior):
    y = NOISE[0].copy()
    y[2 : 2 + 4 * zeros : 4] = 0
    with pytest.raises(pfk.InputError, match=rf"improper.*\({zeros} here\).*sigma"):
        pfk.posterior(key(0), models.stochastic_volatility, y, 10, priors={"sigma": prior})


def with_zeros(times, before):
    y = NOISE[0].copy()
    y[np.array(times) - 1] = before
    y[times] = 0
    return y


@pytest.mark.parametrize(
    ("times", "before", "rho", "growth"),
    [
        ([2, 5, 8, 11, 14], 1.0, 0.0, 5 / 8),
        ([2, 5, 8, 11, 14], 1e-4, 0.0, 5 / 8),
        ([2, 5, 8, 11, 14], -1.0, 0.0, 5 * 0.64 / 8),  # a fall can only push the variance up
        ([5], 1.0, 0.9, 1 / (1 + 0.81 / 0.64) / 8),
        ([5, 6], 1.0, 0.0, (1 + 0.64) / 8),
    ],
)
def test_the_growth_of_log_z_with_sigma_counts_the_leverage(times, before, rho, growth):
    """A zero adds an eighth of its state's variance. A push of the right sign restores that of the
    move into it from (1 - leverage^2) sigma^2 to sigma^2."""
    y = with_zeros(times, before)

    def build(values):
        return models.leverage_volatility(y, mu=0, rho=rho, sigma=values[0], leverage=-0.6)

    with checks.float64(), np.errstate(all="ignore"):
        highest, _ = propriety._highest(build, np.array([1e5]))
    assert highest / 1e10 == pytest.approx(growth, rel=1e-4)


@pytest.mark.parametrize(
    ("times", "rho"), [([2, 5, 8, 11, 14], 0.0), ([5, 6, 7], 0.9)], ids=["apart", "in a row"]
)
def test_zero_returns_that_leverage_makes_improper_are_refused(times, rho):
    fixed = {"mu": 0, "rho": rho, "leverage": -0.6}
    with pytest.raises(pfk.InputError, match=r"is improper.*sigma"):
        pfk.posterior(key(0), models.leverage_volatility, with_zeros(times, 1.0), 10, fixed=fixed)


def test_a_bound_that_does_not_settle_names_its_parameter():
    def family(y, *, tame, wild):
        return models.hidden_markov([1.0], [[1.0]], jnp.array([[wild**2 - tame**2]]))

    with pytest.raises(pfk.LimitError, match="Give wild a narrower prior"):
        pfk.posterior(
            key(0), family, None, 10, priors=dict.fromkeys(["tame", "wild"], stats.norm())
        )


def test_a_refusal_at_some_parameters_ends_the_run():
    def family(y, *, p):
        return models.hidden_markov([p, 1 - p], np.eye(2), np.zeros((2, 2)))

    with pytest.raises(pfk.InputError, match=r"(?s)At \{'p'.*would bias"):
        pfk.posterior(key(0), family, None, 10, priors={"p": stats.norm(0.5, 0.3)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"b": 0.5}}, "frozen continuous"),
        ({"priors": {"b": stats.poisson(1)}}, "frozen continuous"),
        ({"priors": {"b": stats.norm()}}, "does not allow"),
        ({"priors": {"d": stats.norm()}}, "no parameter 'd'"),
        ({"priors": {"a": stats.norm()}, "fixed": {"a": 1}}, "both fixed"),
        ({"start": {"b": -1}}, "start of b must lie in"),
        ({"start": {"a": 0.5}, "fixed": {"a": 1}}, "both fixed and given a start"),
        ({"start": {"initial_sd": 1}}, "initial_sd is unknown, and has no default prior"),
        ({"fixed": {"a": 1, "b": 1, "c": 1}}, "No parameter is unknown"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(pfk.InputError, match=message):
        pfk.posterior(key(0), models.linear_gaussian, NOISE[0], 10, **options)


def test_the_command(tmp_path):
    words = [
        "smooth",
        cases.NILE_FILE,
        "--model",
        "linear-gaussian",
        "--param",
        "a=1",
        "--posterior",
    ]
    more = [
        "--samples",
        "200",
        "--forecast",
        "3",
        "--plot",
        tmp_path / "a.png",
        "--out",
        tmp_path / "a.npz",
    ]
    result = CliRunner().invoke(
        main, [*words, "--prior", "b=uniform(0, scale=60)", "--start", "b=30", *map(str, more)]
    )
    assert result.exit_code == 0, result.output
    assert "The state is the level of y." in result.stderr
    found = pfk.load(tmp_path / "a.npz").parameters
    assert found["b"].max() < 60
    assert found["c"].mean() == pytest.approx(125, abs=8)
    assert "Write it as" in CliRunner().invoke(main, [*words, "--prior", "b=open('x')"]).stderr
