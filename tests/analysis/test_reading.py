"""Models that are easy to misread get the right law, and the check alone sees a misreading."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import pfk
from pfk.analysis.tracing import flatten, noise
from pfk.analysis.tracing.reading import read
from pfk.forests import guide
from pfk.sums.gaussian import posterior
from tests import cases, laws
from tests.cases import key
from tests.sums.test_algebra import bent, in_units, linear, two_parts

pytestmark = pytest.mark.usefixtures("x64")


def walk(log_potential, length=1):
    return pfk.FeynmanKac(
        length=length,
        initial=jax.random.normal,
        transition=lambda key, t, x: x + jax.random.normal(key),
        log_potential=log_potential,
    )


def sensors(t, x):
    def sensor(readings, floor):
        return jnp.logaddexp(norm.logpdf(readings, x, 0.7), floor).sum()

    return jax.vmap(sensor)(jnp.array([[1.0, 1.2], [-1.0, -1.2]]), jnp.array([-1.0, -6.0])).sum()


def counter(t, x):
    return -0.5 * (1.0 - jnp.minimum(jnp.floor(x).astype(int), 3)) ** 2


def skipping(t, x):
    return jnp.nansum(norm.logpdf(jnp.array([0.3, np.nan]), x))


@pytest.mark.parametrize("method", ["forests", "envelope"])
@pytest.mark.parametrize("log_potential", [sensors, counter, skipping])
def test_one_time_against_a_sum(log_potential, method):
    grid = np.arange(-10, 10, 1e-3) + 5e-4
    weights = 1e-3 * np.exp(norm.logpdf(grid) + jax.vmap(log_potential, (None, 0))(0, grid))
    draws = pfk.sample(key(0), walk(log_potential), 4000, method=method)
    x = draws.paths[:, 0]
    assert (
        laws.from_z((x.mean() - weights @ grid / weights.sum()) / x.std() * 4000**0.5) > laws.LEVEL
    )
    assert laws.evidence(draws, np.log(weights.sum())) > laws.LEVEL


def shock(key):
    """The first two of three units are in one group."""
    return jax.vmap(lambda g: jax.random.normal(jax.random.fold_in(key, g)))(jnp.array([0, 0, 1]))


SHARED = pfk.FeynmanKac(
    length=2,
    initial=shock,
    transition=lambda key, t, x: 0.5 * x + shock(key),
    log_potential=lambda t, x: -0.5 * (1.0 + t - x[0]) ** 2,
)


def test_a_shared_shock():
    x = pfk.sample(key(0), SHARED, 4000).paths[:, 1]
    np.testing.assert_allclose(x[:, 0], x[:, 1], atol=1e-12)
    assert (
        laws.from_z((x.mean(axis=0) - [20 / 17, 20 / 17, 0]) / x.std(axis=0) * 4000**0.5)
        > laws.LEVEL
    )


def test_batched_keys_with_a_second_random_call():
    def one(key):
        a, b = jax.random.split(key)
        return jax.random.normal(a) + 2.0 * jax.random.bernoulli(b, 0.1)

    def both(key):
        return jax.vmap(one)(jax.random.split(key, 2))

    model = pfk.FeynmanKac(
        length=1,
        initial=both,
        transition=lambda k, t, x: 0.5 * x + both(k),
        log_potential=lambda t, x: -0.5 * (x**2).sum(),
    )
    assert (
        laws.evidence(pfk.sample(key(0), model, 4000), 2 * np.log((0.9 + 0.1 / np.e) / 2**0.5))
        > laws.LEVEL
    )


Y = np.array([0.3, 0.5])
SPACE = types.SimpleNamespace(y=Y)


@dataclasses.dataclass(frozen=True)
class Holder:
    data: dict

    def log_potential(self, t, x):
        return jnp.where(t < 2, norm.logpdf(self.data["y"][t], x), 0.0)


@pytest.mark.parametrize(
    "log_potential",
    [
        lambda t, x: jnp.where(t < 2, norm.logpdf(jnp.asarray(Y)[t], x), 0.0),
        lambda t, x: (t < 2) * norm.logpdf((2 * Y)[t] / 2, x),
        lambda t, x, data=SPACE: jax.lax.cond(
            t < 2, lambda: norm.logpdf(data.y[t], x), lambda: 0.0
        ),
        Holder({"y": Y}).log_potential,
    ],
)
def test_a_forecast_step_and_numpy_data(log_potential):
    exact = -np.log(2 * np.pi * 5**0.5) - Y @ np.linalg.solve([[2, 1], [1, 3]], Y) / 2
    assert pfk.sample(key(0), walk(log_potential, 3), 1).log_z == pytest.approx(exact)
    assert type(Y) is np.ndarray


def test_a_move_that_reads_beyond_its_data_gets_a_warning():
    model = dataclasses.replace(
        walk(lambda t, x: -(x**2), 4),
        transition=lambda key, t, x: x + jnp.asarray(Y)[t - 1] + jax.random.normal(key),
    )
    with pytest.warns(RuntimeWarning, match="time 3, transition reads beyond"):
        read(model)


def test_a_function_that_is_not_pure_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(pfk.InputError, match="pure function"):
        read(walk(lambda t, x: -((x - rng.normal()) ** 2)))


@pytest.mark.quick
def test_the_check_sees_operands_taken_as_they_lie(monkeypatch):
    monkeypatch.setattr(flatten._Flattener, "laid_out", lambda self, register, *layout: register)
    model, x = walk(sensors), jnp.float64(0.4)
    assert flatten.trace(sensors, 0, x)(0, x) != pytest.approx(sensors(0, x))
    assert read(model).traced.log_potential(0, x) == pytest.approx(sensors(0, x))


def test_the_check_sees_equal_keys_taken_for_independent(monkeypatch):
    monkeypatch.setattr(noise, "_key_numbers", lambda *arguments: [np.arange(3)])
    assert noise.read_noise(flatten.trace(shock, key(0)), 2).shape == (3,)
    assert read(SHARED).traced.transition_noise is None


def test_the_check_sees_a_guide_that_drops_small_directions(monkeypatch):
    def with_threshold(*arguments):
        twist, mass = right(*arguments)
        sizes = np.linalg.norm(mass.rows, axis=2, keepdims=True)
        return twist, mass._replace(rows=np.where(sizes > 1e-7 * sizes.max(), mass.rows, 0))

    model, right = read(in_units([1e10, 0.01], np.zeros(2), bent)).traced, guide.twist_each
    assert guide.make_guide(model).twisted(np.ones(2, bool)) is not None
    monkeypatch.setattr(guide, "twist_each", with_threshold)
    assert guide.make_guide(model).twisted(np.ones(2, bool)) is None


def test_the_check_sees_digits_lost_in_a_hessian(monkeypatch):
    def through_the_hessian(*arguments):
        constant, slope, rows, targets, signs = right(*arguments)
        values, vectors = np.linalg.eigh(rows.mT @ rows)
        root = np.sqrt(np.abs(values))[..., None] * vectors.mT
        slope = slope + (rows * targets[..., None]).sum(axis=1)
        return posterior.Squares(
            constant - (targets**2).sum(axis=1) / 2, slope, root, 0 * targets, signs
        )

    right = posterior.read_squares
    monkeypatch.setattr(posterior, "read_squares", through_the_hessian)
    assert pfk.sample(key(0), linear(*two_parts(1, 0.1)), 1).details["method"] == "direct"
    with pytest.raises(pfk.LimitError, match="do not reproduce"):
        pfk.sample(key(0), linear(*two_parts(1, 1e-9)), 1, method="direct")


def test_the_check_compiles_nothing_for_new_parameters(compilations):
    def looped(rate):
        return walk(
            lambda t, x: -(jax.lax.fori_loop(0, 3, lambda i, v: v + rate * jnp.sin(v), x) ** 2), 5
        )

    for model in (looped(0.1), cases.volatility()):
        read(model)
    compilations.clear()
    for model in (looped(0.2), cases.volatility(cases.RETURNS * 2, rho=0.3)):
        read(model)
    assert compilations == []
