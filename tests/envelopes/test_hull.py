"""The hull: its proof of concavity, its inequality, its law, and its pure set-up."""

import dataclasses

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import stats as s
from scipy import stats

import pfk
from pfk import models
from pfk.analysis.tracing.concavity import proved_concave
from pfk.analysis.tracing.flatten import trace
from pfk.analysis.tracing.reading import read
from pfk.base.errors import Declined
from pfk.base.randomness import streams
from pfk.envelopes.hull import method, mills, pieces
from pfk.envelopes.hull.rows import by_rows
from tests import cases, laws, quadrature, textbook
from tests.cases import key
from tests.laws import LEVEL
from tests.sums import reference

pytestmark = pytest.mark.usefixtures("x64")
Y = jnp.array([2.0, 0.0, 1.0])
CONCAVE = {
    "volatility": lambda x, y: s.norm.logpdf(y, 0, jnp.exp(x / 2)),
    "by its variance": lambda x, y: s.norm.logpdf(y, 0, jnp.sqrt(jnp.exp(x))),
    "t returns": lambda x, y: s.t.logpdf(y, 5, 0, jnp.exp(x / 2)),
    "poisson": lambda x, y: s.poisson.logpmf(y, 3 * jnp.exp(x)),
    "binomial": lambda x, y: s.binom.logpmf(y, 4, jax.nn.sigmoid(x)),
    "logit by hand": lambda x, y: s.bernoulli.logpmf(y > 0, 1 / (1 + jnp.exp(-x))),
    "probit": lambda x, y: s.bernoulli.logpmf(y > 0, s.norm.cdf(x)),
    "log probit": lambda x, y: s.norm.logcdf(jnp.where(y > 0, x, -x)),
    "negative binomial": lambda x, y: s.nbinom.logpmf(y, 3, 3 / (3 + jnp.exp(x))),
    "a size whose inverse rounds": lambda x, y: s.nbinom.logpmf(y, 49, 49 / (49 + jnp.exp(x))),
    "gamma": lambda x, y: s.gamma.logpdf(y + 1, 2.5, scale=jnp.exp(x) / 2.5),
    "exponential": lambda x, y: s.expon.logpdf(y, scale=jnp.exp(-x)),
    "laplace": lambda x, y: s.laplace.logpdf(y, x, 0.3),
    "logistic": lambda x, y: s.logistic.logpdf(y, x),
    "two series": lambda x, y: s.poisson.logpmf(
        y + jnp.arange(2), jnp.exp(x * jnp.array([1, -2]))
    ).sum(),
}
NOT_CONCAVE = {
    "outliers": lambda x, y: s.t.logpdf(y, 50, x),
    "a faint ripple": lambda x, y: y * x - jnp.exp(x) + 1e-9 * jnp.sin(x),
    "one wrong sign": lambda x, y: -(y - 0.5) * jnp.exp(x),
    "a floor on the rate": lambda x, y: s.poisson.logpmf(y, 1e-6 + jnp.exp(x)),
    "a clipped state": lambda x, y: y * jnp.clip(x, -30, 30) - jnp.exp(x),
    "a chance below 1": lambda x, y: s.bernoulli.logpmf(y > 0, 0.999 * jax.nn.sigmoid(x)),
    "a ratio below 1": lambda x, y: s.nbinom.logpmf(y, 49, 49 / (49.00000000000001 + jnp.exp(x))),
    "a mixture": lambda x, y: jnp.logaddexp(-((y - x) ** 2), -9 - (y - x) ** 2 / 4),
    "a shifted erf": lambda x, y: jnp.log(1.001 + jax.scipy.special.erf(x)),
    "a root": lambda x, y: -jnp.sqrt(jnp.abs(x - y)),
}


def is_proved(likelihood):
    potential = trace(lambda t, x: likelihood(x, Y[t]), np.int64(0), np.float64(0))
    return bool(jax.jit(proved_concave)(potential, jnp.arange(3)))


@pytest.mark.parametrize("name", CONCAVE | NOT_CONCAVE)
def test_what_is_proved_concave(name):
    assert is_proved((CONCAVE | NOT_CONCAVE)[name]) == (name in CONCAVE)


UNARY = [
    jnp.exp,
    jnp.log,
    jnp.log1p,
    jnp.abs,
    jnp.square,
    jnp.sqrt,
    jax.nn.sigmoid,
    jax.nn.softplus,
]
UNARY += [
    jnp.negative,
    jnp.reciprocal,
    lambda v: 1 - v,
    lambda v: 2 + v,
    lambda v: v**3,
    lambda v: v**1.5,
]
BINARY = [jnp.add, jnp.subtract, jnp.multiply, jnp.divide, jnp.maximum, jnp.minimum]
FORMULAS = st.recursive(
    st.sampled_from(
        [lambda x: x, lambda x: 0.5 - x / 2, lambda x: jnp.exp(x / 3), lambda x: jnp.float64(0.5)]
    ),
    lambda parts: (
        st.builds(lambda f, a: lambda x: f(a(x)), st.sampled_from(UNARY), parts)
        | st.builds(lambda f, a, b: lambda x: f(a(x), b(x)), st.sampled_from(BINARY), parts, parts)
    ),
    max_leaves=3,
)


@settings(max_examples=80)
@given(FORMULAS, st.sampled_from([jnp.negative, jnp.log, lambda v: -jnp.log(v), lambda v: v]))
def test_a_random_formula_that_is_proved_concave_is_so(inner, outer):
    def formula(t, x):
        return outer(inner(x)) + 0 * x

    if proved_concave(trace(formula, np.int64(0), np.float64(0)), jnp.arange(1)):
        values = np.asarray(formula(0, jnp.linspace(-3, 3, 61)))
        values = values[np.isfinite(values)]
        assert (np.diff(values, 2) <= 1e-9 * (1 + np.abs(values[1:-1]))).all()


def test_the_tails_keep_their_digits():
    a = np.array([0, 1e-9, 0.3, 2, 4, 9, 40, 1e3, 1e8])
    with mpmath.workdps(60):
        exact = [float(mpmath.ncdf(-mpmath.mpf(v)) / mpmath.npdf(v)) for v in a]
    np.testing.assert_allclose(mills.mills(a), exact, rtol=1e-13)
    chances = -np.array([[1e-3], [0.7], [5], [36]])
    distances = mills.distance_at(a, chances)
    np.testing.assert_allclose(mills.log_beyond(a, distances), chances + 0 * a, rtol=1e-10)


@pytest.mark.parametrize(("mean", "sd"), [(0.3, 0.5), (40, 0.5), (-9, 1e-3), (5e3, 1e6), (0, 30)])
def test_a_steps_mass_and_points_against_exact_integrals(mean, sd):
    knots = jnp.array([-2, -0.5, -0.5 + 1e-5, 0.4, 1.5])
    hull = pieces.hull_of(knots, knots - jnp.exp(knots), 1 - jnp.exp(knots))
    ends = [-mpmath.inf, *np.asarray(hull.edge), mpmath.inf]

    def mass(j, upper):
        knot, value, slope = (mpmath.mpf(float(table[j])) for table in hull[:3])
        a, b = ((mpmath.mpf(end) - mean) / sd - slope * sd for end in (ends[j], upper))
        between = mpmath.ncdf(-a) - mpmath.ncdf(-b) if a > 0 else mpmath.ncdf(b) - mpmath.ncdf(a)
        return mpmath.exp(value + slope * (mean - knot) + (slope * sd) ** 2 / 2) * between

    found = pieces.weights(pieces.as_column(hull), jnp.array([mean], float), sd)
    with mpmath.workdps(60):
        masses = [mass(j, ends[j + 1]) for j in range(5)]
        assert float(found.log_total()[0]) == pytest.approx(
            float(mpmath.log(sum(masses))), abs=1e-8
        )
        j = int(np.argmax(masses))
        levels = np.array([1e-6, 0.3, 0.999])
        points = pieces.point_in(hull, jnp.full(3, j), jnp.full(3, mean, float), sd, levels)
        ranks = [float(mass(j, float(x)) / masses[j]) for x in points]
    np.testing.assert_allclose(ranks, levels, atol=1e-8)


def counts(y, rho, sd, first_sd):
    return models.state_space(
        y,
        mean=lambda t, x: rho * x,
        sd=sd,
        log_likelihood=lambda x, y: y * x - jnp.exp(x),
        initial_mean=0.5,
        initial_sd=first_sd,
    )


BY_ROWS = jax.jit(by_rows)


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from([0, 1, 7, 3000, np.nan]), min_size=2, max_size=9),
    st.floats(-1.1, 1.1),
    st.sampled_from([0.01, 0.5, 20]),
    st.sampled_from([0.1, 3, 1e4]),
)
def test_the_bound_holds_everywhere(y, rho, sd, first_sd):
    model = counts(np.array(y), rho, sd, first_sd)
    plan = method.hull_plan(method._form(read(model)), 16)
    verdict = BY_ROWS(plan.model, plan.built, streams.host_labels(key(0), 0, 64))[0]
    assert (verdict.log_ratio <= 1e-8).all()
    hulls, moves = plan.built.hulls, plan.built.moves
    for t in range(len(y) - 1):
        knot, value, slope = (table[t] for table in hulls[:3])
        x = knot.mean() + np.ptp(knot) * np.sinh(np.linspace(-6, 6, 101)) / 10
        ahead = pieces.as_column(pieces.Hull(*(table[t + 1] for table in hulls)))
        log_h = pieces.weights(ahead, rho * x, moves.sd[t + 1]).log_total()
        f = model.log_potential(t, x) + log_h - hulls.level[t]
        bound = (value + slope * (x[:, None] - knot)).min(axis=1)
        assert (f <= bound + 1e-9 * (1 + np.abs(bound) + abs(hulls.level[t]))).all()


def smoothed(y=cases.RETURNS):
    return quadrature.smooth_ar1(y, quadrature.volatility_likelihood, **cases.VOLATILITY)


@pytest.mark.quick
def test_the_law_and_the_evidence():
    draws = pfk.sample(key(0), cases.volatility(), 20_000)
    assert draws.details["envelope"] == "hull"
    assert smoothed().p_value(draws.paths) > LEVEL
    assert laws.evidence(draws, smoothed().log_z) > LEVEL
    assert laws.independent(draws.paths) > LEVEL


@pytest.mark.parametrize("by_rows", [False, True])
def test_a_hull_whose_proposals_fail_the_law_still_gives_it(by_rows):
    y = np.resize(cases.RETURNS, 24)
    plan = method.hull_plan(method._form(read(cases.volatility(y))), 2)
    plan = dataclasses.replace(plan, by_rows=by_rows)
    proposals = jax.jit(type(plan).propose)(plan, streams.host_labels(key(1), 0, 4000))[1]
    assert smoothed(y).p_value(np.asarray(proposals)) < LEVEL
    assert smoothed(y).p_value(pfk.sample(key(0), plan, 4000).paths) > LEVEL


def test_the_concave_textbook_models_are_served_and_the_others_declined():
    concave = {"Earthquakes", "Van drivers", "Coal", "Index, t returns"}
    panel = textbook.panel()
    assert concave < panel.keys()
    for name, whole in panel.items():
        case = whole._replace(y=whole.y[:200])
        reading = read(case.model())
        if name not in concave:
            with pytest.raises(Declined):
                method._form(reading)
            continue
        draws = pfk.sample(key(0), method._tight_plan(method._form(reading)), 4000)
        expected = case.reference()
        assert expected.p_value(draws.paths) > LEVEL, name
        assert laws.evidence(draws, expected.log_z) > LEVEL, name


@pytest.mark.parametrize(("c", "first_sd"), [(1.0, 1e6), (1e-3, 1.0)])
def test_a_diffuse_start_and_sharp_observations(c, first_sd):
    model = cases.gaussian(c=c, initial_sd=first_sd)
    draws = pfk.sample(key(0), model, 4000, method="envelope")
    expected = reference.kalman(key(1), model, 40_000)
    assert draws.details["envelope"] == "hull"
    assert laws.same_law(draws.paths, expected.paths) > LEVEL
    assert laws.evidence(draws, expected.log_z) > LEVEL


def test_a_draw_depends_on_no_batch():
    """The knots are so few that proposals often pause until their undecided steps are tested."""
    plan = method.hull_plan(method._form(read(cases.volatility(np.resize(cases.RETURNS, 300)))), 8)
    plan = dataclasses.replace(plan, by_rows=False)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key(1), np.arange(9))
    paths, info = jax.jit(jax.vmap(pfk.cftp, (0, None)))(keys, plan)
    for draws in (pfk.sample(key(1), plan, 600), pfk.sample(key(1), plan, 9, batch_size=2)):
        np.testing.assert_allclose(draws.paths[:9], paths, atol=1e-9)
        np.testing.assert_array_equal(draws.coupling_steps[:9], info.coupling_steps)


def test_series_of_many_lengths_share_their_code(compilations):
    for length in (300, 40, 130):
        y = np.resize(cases.RETURNS, length)
        compilations.clear()
        draws = pfk.sample(key(0), cases.volatility(y), 10)
        value = pfk.log_z(cases.volatility(y))
        assert value == pytest.approx(smoothed(y).log_z, abs=1e-4)
        assert laws.evidence(draws, value) > LEVEL
        assert length == 300 or not [name for name in compilations if name.startswith("jit(_")]


def test_prepare_and_cftp_over_series_and_signs():
    def draw(key, y, sign):
        likelihood = lambda x, y: -(x + sign * y**2 * jnp.exp(-x)) / 2  # noqa: E731
        sd = cases.VOLATILITY["sigma"]
        model = models.state_space(
            y,
            mean=lambda t, x: -0.1 + 0.9 * x,
            sd=sd,
            log_likelihood=likelihood,
            initial_mean=-1,
            initial_sd=sd / 0.19**0.5,
        )
        return pfk.cftp(key, pfk.prepare(key, model, method="envelope"))

    lanes = jax.jit(jax.vmap(jax.vmap(draw, (0, None, None)), (None, 0, 0)))
    series = np.stack([cases.RETURNS, 2 * cases.RETURNS[::-1], cases.RETURNS])
    paths, info = lanes(jax.random.split(key(0), 3000), series, np.array([1, 1, -1e-9]))
    for y, own in zip(series[:2], paths, strict=False):
        assert smoothed(y).p_value(np.asarray(own)) > LEVEL
    assert (info.status[2] == pfk.Status.NOT_CONCAVE).all()
    assert np.isnan(paths[2]).all()


def test_a_wrong_tangent_is_caught():
    plan = pfk.prepare(key(0), cases.volatility(), method="envelope")
    hulls = plan.built.hulls._replace(level=plan.built.hulls.level - 0.01)
    with pytest.raises(pfk.BoundError, match="above that of its envelope"):
        pfk.sample(key(0), dataclasses.replace(plan, built=plan.built._replace(hulls=hulls)), 50)


def test_what_is_almost_concave_goes_to_the_grid():
    y = np.array([2.0, 0, 1])
    usual = {"mean": lambda t, x: x, "sd": 0.5, "initial_mean": 0, "initial_sd": 1}
    model = models.state_space(y, log_likelihood=NOT_CONCAVE["a floor on the rate"], **usual)
    draws = pfk.sample(key(0), model, 2000)
    likelihood = lambda x, y: stats.poisson.logpmf(y, 1e-6 + np.exp(x))  # noqa: E731
    move = lambda x, z: stats.norm.pdf(z, x, 0.5)  # noqa: E731
    assert draws.details["envelope"] == "grid"
    assert (
        quadrature.smooth(y, likelihood, stats.norm.pdf, move, -7, 7).p_value(draws.paths) > LEVEL
    )
