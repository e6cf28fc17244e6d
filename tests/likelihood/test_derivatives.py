"""Each derivative of `pfk.log_z` is right, or is NaN with a status that says why."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from jax.scipy import stats as densities
from scipy import integrate, stats

import pfk
from pfk import Status, models
from pfk.likelihood.derivatives import limits_of
from pfk.sampling.dispatch import traced_route
from pfk.sums import quadrature
from pfk.sums.gaussian.factorisations import inverted
from pfk.sums.trapezoid import summed
from tests import quadrature as grid

pytestmark = pytest.mark.usefixtures("x64")
Y = np.array([0.3, 1.2, -0.1, -0.4, 0.9, 2.0])
GAPPED = np.where(np.arange(6) == 2, np.nan, Y)
normal = jax.random.normal
NONE, FIRST, BOTH = 0, 1, 2  # the derivatives that are kept


def chain(potential=lambda t, x: -jnp.cosh(x), initial=normal, move=None, length=6):
    usual = lambda key, t, x: 0.7 * x + 0.5 * normal(key, jnp.shape(x))  # noqa: E731
    return pfk.FeynmanKac(
        length=length, initial=initial, transition=move or usual, log_potential=potential
    )


def seen(function, **more):
    """A family whose log potential is function(parameter, state)."""
    return lambda a: chain(lambda t, x: function(a, x), **more)


def moved(function):
    return lambda a: chain(move=lambda key, t, x: function(a, x, key))


def within(a):
    return lambda key: jax.random.uniform(key, minval=-a, maxval=a)


def pair(key):
    return normal(key, (2,))


KEPT = {
    "abs": (seen(lambda a, x: -abs(x - a)), FIRST),
    "a Laplace scale": (seen(lambda a, x: densities.laplace.logpdf(1.0, x, a)), BOTH),
    "a scale inside abs": (seen(lambda a, x: -abs((1 - x) / a)), BOTH),
    "a kink in the parameter alone": (seen(lambda a, x: -abs(a) * jnp.cosh(x)), BOTH),
    "maximum": (seen(lambda a, x: -jnp.maximum(x, a)), FIRST),
    "relu of a multiple": (seen(lambda a, x: -jax.nn.relu(a * x)), BOTH),
    "clip": (seen(lambda a, x: -jnp.clip(a * x, -1, 1)), FIRST),
    "the root of a square": (seen(lambda a, x: -jnp.sqrt((x - a) ** 2)), FIRST),
    "the root of abs": (seen(lambda a, x: -jnp.sqrt(abs(x - a))), NONE),
    "a smooth root": (seen(lambda a, x: -jnp.sqrt(1 + (x - a) ** 2)), BOTH),
    "a wall": (seen(lambda a, x: jnp.where(x > a, 0, -jnp.inf)), NONE),
    "a fixed wall": (seen(lambda a, x: jnp.where(x > 1, -a * x, -jnp.inf)), BOTH),
    "a wall by NaN": (seen(lambda a, x: jnp.nan_to_num(0 * jnp.log(x - a), nan=-9)), NONE),
    "pinball": (seen(lambda a, x: (lambda u: jnp.where(u > 0, -u, 3 * u))(x - a)), FIRST),
    "a step beside a kink": (seen(lambda a, x: (lambda u: jnp.where(u > 0, -u, 1))(x - a)), NONE),
    "sign": (seen(lambda a, x: jnp.sign(x - a)), NONE),
    "floor": (seen(lambda a, x: -(jnp.floor(a * x) ** 2)), NONE),
    "a lookup": (seen(lambda a, x: jnp.asarray(Y)[(x + a).astype(int)]), NONE),
    "a table's values": (seen(lambda a, x: (a * jnp.asarray(Y))[x.astype(int)]), BOTH),
    "interp": (seen(lambda a, x: jnp.interp(x - a, np.arange(6.0), Y)), FIRST),
    "interp's values": (seen(lambda a, x: jnp.interp(x, np.arange(6.0), a * Y)), BOTH),
    "exponential errors": (seen(lambda a, x: densities.expon.logpdf(1.0, x + a)), NONE),
    "logsumexp": (seen(lambda a, x: special.logsumexp(-((x - a * Y) ** 2))), BOTH),
    "log_softmax": (seen(lambda a, x: jax.nn.log_softmax(a * x * Y)[0]), BOTH),
    "softplus": (seen(lambda a, x: -jax.nn.softplus(a * x)), BOTH),
    "poisson": (seen(lambda a, x: densities.poisson.logpmf(2, jnp.exp(x + a))), BOTH),
    "binom": (seen(lambda a, x: densities.binom.logpmf(2, 5, special.expit(x + a))), BOTH),
    "bernoulli": (seen(lambda a, x: densities.bernoulli.logpmf(1, special.ndtr(x + a))), BOTH),
    "probit": (seen(jax.jit(lambda a, x: densities.binom.logpmf(2, 5, special.ndtr(x + a)))), BOTH),
    "nbinom": (seen(lambda a, x: densities.nbinom.logpmf(2, a, a / (a + jnp.exp(x)))), BOTH),
    "gamma": (seen(lambda a, x: densities.gamma.logpdf(2.0, a, scale=jnp.exp(x) / a)), BOTH),
    "beta": (seen(lambda a, x: densities.beta.logpdf(0.3, special.expit(x + a), a)), BOTH),
    "t": (seen(lambda a, x: densities.t.logpdf(2.0, a, x, a)), BOTH),
    "atan of a pole": (seen(lambda a, x: jnp.arctan(1 / (x - a))), NONE),
    "a negative power": (seen(lambda a, x: jnp.tanh((x - a) ** -1)), NONE),
    "a sign by abs": (seen(lambda a, x: (x - a) / abs(x - a)), NONE),
    "a sign by a root": (seen(lambda a, x: (x - a) / jnp.sqrt((x - a) ** 2)), NONE),
    "a sign by rsqrt": (seen(lambda a, x: (x - a) * jax.lax.rsqrt((x - a) ** 2)), NONE),
    "atan of tan": (seen(lambda a, x: jnp.arctan(jnp.tan(x - a))), NONE),
    "atan2": (seen(lambda a, x: jnp.arctan2(x - a, -1.0)), NONE),
    "the log of a square": (seen(lambda a, x: jnp.log((x - a) ** 2) / 10), NONE),
    "the root of a wave": (seen(lambda a, x: jnp.sqrt(1 - jnp.cos(x - a))), NONE),
    "a negative weight": (seen(lambda a, x: jnp.arctan(1 / (x**2 + (a - 1)))), NONE),
    "a positive weight": (seen(lambda a, x: jnp.arctan(1 / (x**2 + (1 - a)))), BOTH),
    "a fixed pole": (seen(lambda a, x: jnp.arctan(a / x)), BOTH),
    "over exp": (seen(lambda a, x: -1 / (a + jnp.exp(-a * x))), BOTH),
    "over softplus": (seen(lambda a, x: densities.norm.logpdf(1, 0, jax.nn.softplus(x - a))), BOTH),
    "over cosh": (seen(lambda a, x: 1 / jnp.cosh(x - a)), BOTH),
    "over a root": (seen(lambda a, x: x / jnp.sqrt(1 + (x - a) * (x - a))), BOTH),
    "odds": (seen(lambda a, x: -1 / (1 - special.expit(x - a))), BOTH),
    "softmax": (seen(lambda a, x: jnp.log(jax.nn.softmax(a * x * Y)[0])), BOTH),
    "ordered probit": (seen(lambda a, x: jnp.log(special.ndtr(a - x) - special.ndtr(-x))), BOTH),
    "growth": (moved(lambda a, x, k: x / 2 + 25 * x / (1 + a * x**2) + normal(k)), BOTH),
    "a pole in a move": (moved(lambda a, x, k: jnp.arctan(1 / (x * x + -a)) + normal(k)), NONE),
    "a threshold": (moved(lambda a, x, k: jnp.where(x > a, 0.2, 0.9) * x + normal(k)), NONE),
    "a regime's gain": (moved(lambda a, x, k: jnp.where(x > 1, a, 0.9) * x + normal(k)), BOTH),
    "ARCH": (moved(lambda a, x, k: jnp.sqrt(a + a * x**2) * normal(k)), BOTH),
    "Laplace moves": (moved(lambda a, x, k: a * x + jax.random.laplace(k)), FIRST),
    "their scale": (moved(lambda a, x, k: x + a * jax.random.laplace(k)), BOTH),
    "a Laplace start": (lambda a: chain(initial=lambda k: a + jax.random.laplace(k)), FIRST),
    "a uniform start": (lambda a: chain(initial=within(a)), BOTH),
    "and a jump": (lambda a: chain(lambda t, x: 1.0 * (x > 0.1), within(a)), NONE),
    "draws past a kink": (seen(lambda a, x: -a * abs(x).sum(), initial=pair), FIRST),
    "draws past a jump": (seen(lambda a, x: -a * (x > 0).sum(), initial=pair), NONE),
}


@pytest.mark.parametrize("name", KEPT)
def test_the_code_decides_which_derivatives_are_kept(name):
    family, kept = KEPT[name]

    def square(a):
        model = family(a)
        return limits_of(model, traced_route(model)).applied(a**2, jnp.int32(0))

    def first(a):
        slope, status = jax.grad(square, has_aux=True)(a)
        return slope, (slope, status)

    assert first(0.5)[1][1] == (Status.OK if kept >= FIRST else Status.NOT_SMOOTH)
    bend, (slope, status) = jax.jacfwd(first, has_aux=True)(0.5)
    np.testing.assert_array_equal([slope, bend], np.where(np.arange(2) < kept, [1, 2], np.nan))
    assert status == (Status.OK if kept == BOTH else Status.NOT_SMOOTH)


def test_a_kink_spoils_only_the_hessian_in_what_moves_it(monkeypatch):
    """It is inside a scan, where JAX drops a custom derivative after its first use."""
    monkeypatch.setattr(quadrature, "SIZES", (512,))

    def likelihood(p):
        shift, scale = p

        def own(_, __):
            model = chain(
                lambda t, x: densities.laplace.logpdf(jnp.asarray(Y)[t], x + shift, scale)
            )
            return None, pfk.log_z(model, return_info=True)

        return jax.tree.map(lambda a: a[0], jax.lax.scan(own, None, length=1)[1])

    def expected(shift, scale):
        move = lambda x, z: stats.norm.pdf(z, 0.7 * x, 0.5)  # noqa: E731
        errors = lambda x, y: stats.laplace.logpdf(y, x + shift, scale)  # noqa: E731
        return grid.smooth(Y, errors, stats.norm.pdf, move, -6, 6, 1200).log_z

    def first(p):
        (value, info), slope = jax.value_and_grad(likelihood, has_aux=True)(p)
        return slope, (value, info, slope)

    bend, (value, info, slope) = jax.jit(jax.jacfwd(first, has_aux=True))(np.array([0.2, 0.7]))
    low, middle, high = (expected(0.2, 0.7 + step) for step in (-0.001, 0, 0.001))
    assert (info.ok, info.status) == (False, Status.NOT_SMOOTH)
    assert value == pytest.approx(middle, abs=1e-3)
    by_shift = [(expected(0.21, s) - expected(0.19, s)) / 0.02 for s in (0.699, 0.7, 0.701)]
    np.testing.assert_allclose(slope, [by_shift[1], (high - low) / 0.002], atol=1e-3)
    mixed = (by_shift[2] - by_shift[0]) / 0.002
    assert bend[1, 0] == pytest.approx(mixed, abs=2e-3)
    assert np.isnan(bend[0, 0])
    assert bend[1, 1] == pytest.approx((high - 2 * middle + low) / 1e-6, rel=1e-3)


def test_the_gradient_is_right_in_each_parameter_that_moves_a_kink(monkeypatch):
    """The kinks are in the first density, the noise of the moves, their mean and the potential."""
    monkeypatch.setattr(quadrature, "SIZES", (512,))

    def likelihood(p):
        start, drift, knee, shift = p
        model = chain(
            lambda t, x: -abs(jnp.asarray(Y)[t] - x - shift) / 0.7,
            lambda key: start + jax.random.laplace(key) / 2,
            lambda key, t, x: drift + jnp.maximum(x, knee) / 2 + jax.random.laplace(key) / 2,
        )
        return pfk.log_z(model)

    def expected(start, drift, knee, shift):
        move = lambda x, z: np.exp(-2 * abs(z - drift - np.maximum(x, knee) / 2))  # noqa: E731
        errors = lambda x, y: -abs(y - x - shift) / 0.7  # noqa: E731
        return grid.smooth(Y, errors, stats.laplace(start, 0.5).pdf, move, -6, 6, 2400).log_z

    p = np.array([0.13, -0.21, 0.17, 0.26])
    # Each step moves the kinks by whole cells of the grid, so that the grid's own error cancels.
    right = [(expected(*p + step) - expected(*p - step)) / 0.02 for step in 0.01 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(likelihood))(p), right, rtol=1e-3, atol=1e-3)


def test_the_gradient_at_a_sharp_kink_whose_sides_nearly_cancel(monkeypatch):
    """The gradient's error stays near the value's, though each side's slope is 1 / scale."""
    monkeypatch.setattr(quadrature, "SIZES", (512,))

    def likelihood(shift, scale):
        model = chain(lambda t, x: -abs(jnp.asarray(Y)[t] - x - shift) / scale)
        return pfk.log_z(model, return_info=True)

    gradient = jax.jit(jax.grad(likelihood, has_aux=True))
    moves = np.tril(0.7 ** np.subtract.outer(range(6), range(6))) * [1, *[0.5] * 5]
    for shift, scale in ((0.13, 0.02), (0.5, 0.04)):
        # The noise is so small that only its variance matters.
        covariance = moves @ moves.T + 2 * scale**2 * np.eye(6)
        right = np.linalg.solve(covariance, Y - shift).sum()
        slope, info = gradient(shift, scale)
        assert slope == pytest.approx(right, abs=5 * float(info.error))


def test_a_step_too_steep_for_the_nodes_has_no_gradient(monkeypatch):
    monkeypatch.setattr(quadrature, "SIZES", (512,))

    def likelihood(a, rate):
        step = lambda t, x: 0.4 * jax.nn.sigmoid(rate * (x - a)) - (jnp.asarray(Y)[t] - x) ** 2  # noqa: E731
        return pfk.log_z(chain(step), return_info=True)

    def expected(a, rate):
        move = lambda x, z: stats.norm.pdf(z, 0.7 * x, 0.5)  # noqa: E731
        errors = lambda x, y: 0.2 + 0.2 * np.tanh(rate * (x - a) / 2) - (y - x) ** 2  # noqa: E731
        return grid.smooth(Y, errors, stats.norm.pdf, move, -6, 6, 1200).log_z

    both = jax.jit(jax.value_and_grad(likelihood, has_aux=True))
    (_, info), slope = both(0.3, 50.0)
    assert info.ok
    assert slope == pytest.approx((expected(0.301, 50) - expected(0.299, 50)) / 0.002, rel=1e-3)
    for rate in (1e3, 1e6):
        (value, info), slope = both(0.3, rate)
        assert value == pytest.approx(expected(0.3, rate), abs=0.01)
        assert np.isnan(slope)
        assert info.status == Status.NOT_SMOOTH


def test_only_a_moving_kink_has_its_derivatives_averaged():
    def is_averaged(name):
        found = jax.eval_shape(lambda a: traced_route(KEPT[name][0](a)), 0.5)
        return found.known.has_moving_kink

    assert all(map(is_averaged, ["abs", "pinball", "Laplace moves", "a Laplace start"]))
    assert not any(map(is_averaged, ["a Laplace scale", "poisson", "their scale", "a wall"]))


def test_derivatives_see_the_ends_of_a_uniform_start_move():
    def expected(w):
        constant, precision = 0.0, 0.0  # the later times give exp(constant - precision x^2 / 2)
        for _ in range(2):
            constant -= np.log(1 + (precision + 1) / 4) / 2
            precision = (precision + 1) / (1 + (precision + 1) / 4)
        mass = integrate.quad(lambda x: np.exp(-(precision + 1) * x * x / 2), -w, w)[0]
        return constant + np.log(mass / 2 / w)

    def route(w):
        walk = lambda key, t, x: x + normal(key) / 2  # noqa: E731
        return traced_route(chain(lambda t, x: -(x**2) / 2, within(w), walk, 3)).model

    def slope(w):
        model, tangent = jax.jvp(route, (w,), (1.0,))
        windows = np.tile([[-5.0], [5.0]], model.size)
        windows[:, 0] = -0.5, 0.5
        found = summed(jax.tree.map(jnp.asarray, model), quadrature.even_rule(windows, 96))[0]
        return quadrature.change(found.gradient, tangent)

    low, middle, high = (expected(w) for w in (0.499, 0.5, 0.501))
    found = jax.jit(lambda w: jax.jvp(slope, (w,), (1.0,)))(0.5)
    right = (high - low) / 0.002, (high - 2 * middle + low) / 1e-6
    np.testing.assert_allclose(found, right, rtol=1e-3)


def test_a_first_state_with_no_noise_has_a_second_derivative_in_its_deviation():
    def route(sd):
        return traced_route(chain(initial=lambda key: 0.4 + sd * normal(key), length=1)).model

    def slope(sd):
        model, tangent = jax.jvp(route, (sd,), (1.0,))
        rule = quadrature.even_rule(np.tile([[-1.0], [1.0]], model.size), 8)
        return quadrature.change(
            summed(jax.tree.map(jnp.asarray, model), rule)[0].gradient, tangent
        )

    found = jax.jit(lambda sd: jax.jvp(slope, (sd,), (1.0,)))(0.0)
    np.testing.assert_allclose(found, [0, np.sinh(0.4) ** 2 - np.cosh(0.4)], atol=1e-9)


def gapped(c, how):
    def potential(t, x):
        y = jnp.asarray(np.nan_to_num(GAPPED) if how == "filled" else GAPPED)[t]
        is_missing = jnp.isnan(y) if how == "isnan" else jnp.asarray(np.isnan(GAPPED))[t]
        return jnp.where(is_missing, 0, densities.norm.logpdf(y, x, c))

    return pfk.log_z(chain(potential), return_info=True)


@pytest.mark.parametrize("how", ["filled", "isnan", "mask"])
def test_a_missing_value_keeps_the_gradient_or_is_named(how):
    def expected(c):
        noise = np.tril(0.7 ** np.subtract.outer(*[np.arange(6.0)] * 2)) * np.array([1, *[0.5] * 5])
        kept = np.delete(noise, 2, axis=0)
        return stats.multivariate_normal.logpdf(
            np.delete(Y, 2), cov=kept @ kept.T + c**2 * np.eye(5)
        )

    (value, info), slope = jax.jit(jax.value_and_grad(lambda c: gapped(c, how), has_aux=True))(0.8)
    assert value == pytest.approx(expected(0.8))
    if how == "mask":
        assert np.isnan(slope)
        assert "missing value" in Status(int(info.status)).message
    else:
        assert info.ok
        assert slope == pytest.approx((expected(0.8001) - expected(0.7999)) / 2e-4, rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_traced_read_is_checked_at_its_own_index():
    four = jnp.array([0.1, -0.2, 0.3, 0.0])

    def route(b, places, period):
        def potential(t, x):
            return -((0.5 + 2.0 * x + b * four[t // period] + four[t % 4] + four[places[t]]) ** 2)

        return traced_route(chain(potential, length=28))

    jax.eval_shape(lambda *traced: route(*traced, 7), 1.4, np.zeros(28, int))
    with pytest.warns(RuntimeWarning, match="At time 24"):
        jax.eval_shape(lambda *traced: route(*traced, 6), 1.4, np.zeros(28, int))


def test_the_standard_error_at_a_kink():
    rng = np.random.default_rng(1)
    z = rng.normal(size=12)
    y = 0.8 * z + rng.laplace(0, 0.7, 12) + 0.5 * rng.normal(size=12)

    def family(y, b):
        return chain(lambda t, x: -abs(jnp.asarray(y - b * z)[t] - x) / 0.7, length=12)

    def expected(b):
        move = lambda x, z: stats.norm.pdf(z, 0.7 * x, 0.5)  # noqa: E731
        errors = lambda x, y: -abs(y - x) / 0.7  # noqa: E731
        return grid.smooth(y - b * z, errors, stats.norm.pdf, move, -6, 6, 2001).log_z

    found = pfk.fit(jax.random.key(0), family, y, start={"b": 0.0})
    low, middle, high = (expected(found.parameters["b"] + step) for step in (-0.05, 0, 0.05))
    right = 0.05 / np.sqrt(2 * middle - low - high)
    assert abs(high - low) / 0.1 * right < 0.1
    assert found.standard_errors["b"] == pytest.approx(right, rel=0.03)


def structural(s):
    return models.structural(Y, family="gaussian", level=s, slope=0.1, dispersion=0.1)


def paired(s, power=2):
    return chain(lambda t, x: -s * ((x - x[::-1] / 2 - 1) ** power).sum(), pair)


BATCHED = {
    "structural": lambda s: pfk.log_z(structural(s)),
    "gradient": jax.value_and_grad(lambda s: pfk.log_z(paired(s))),
    "importance": lambda s: pfk.log_z(paired(s, 4)),
    "filter": lambda s: jax.tree.leaves(pfk.filter(paired(s, 4))),
    "prepare": lambda s: pfk.cftp(jax.random.key(0), pfk.prepare(jax.random.key(0), paired(s))),
}


@pytest.mark.parametrize("name", BATCHED)
def test_no_batch_goes_to_lapack(name):
    """Such a batch waits for XLA's threads, so two callers at once can wait for ever."""
    text = jax.jit(jax.vmap(BATCHED[name])).lower(np.full(7, 0.5)).as_text()
    shapes = re.findall(r"@lapack_.* : \(tensor<([\dx]+)f64>", text)
    assert {shape.count("x") for shape in shapes} == {2}


def test_the_inverse_has_every_derivative_under_vmap():
    def total(invert, matrices):
        inverses, sizes = jax.vmap(invert)(matrices)
        return (inverses[:, 0] * inverses[:, :, 1]).sum() + sizes.sum()

    matrices = 3 * np.eye(3) + np.random.default_rng(0).normal(size=(2, 3, 3)) / 2
    both = inverted, lambda a: (jnp.linalg.inv(a), jnp.linalg.slogdet(a)[1])
    ours, theirs = (jax.jit(jax.hessian(total, 1), static_argnums=0)(f, matrices) for f in both)
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_the_filter_gives_no_gradient_at_a_moving_kink():
    def total(a):
        found = pfk.filter(KEPT["abs"][0](a))
        return found.log_predictive.sum(), found.status

    (value, status), (slope, _) = jax.jit(lambda a: jax.jvp(total, (a,), (1.0,)))(0.3)
    assert np.isfinite(value)
    assert np.isnan(slope)
    assert status == Status.NOT_SMOOTH
