"""Likelihoods as people write them are proved bounded, and the bounds hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import pfk
from pfk.analysis.intervals.tails import bound_tails
from pfk.analysis.tracing.flatten import trace
from pfk.analysis.tracing.unroll import unroll
from tests import laws
from tests.cases import key
from tests.likelihoods import LIKELIHOODS

pytestmark = pytest.mark.usefixtures("x64")
EDGES = np.outer([-1, 1], [1.0, 2, 4, 8, 16]).ravel()


def tails(function):
    program = unroll(trace(lambda t, x: function(x), np.int64(0), 0.0), (), 1)
    return bound_tails(lambda at, lanes: at(program, 0 * lanes), EDGES, EDGES)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_tails_are_bounded_and_the_bounds_hold(name):
    top, growth = tails(LIKELIHOODS[name])
    assert (top[[4, 9]] < 10).all()
    assert not growth[[4, 9]].any()
    # Further out, the user's own arithmetic loses its digits.
    beyond = np.linspace(0, 1, 40) * (17 - np.abs(EDGES))[:, None]
    values = jax.jit(jax.vmap(jax.vmap(LIKELIHOODS[name])))(
        EDGES[:, None] + np.sign(EDGES)[:, None] * beyond
    )
    with np.errstate(invalid="ignore"):
        assert not (
            values > (top + 1e-6 * (1 + np.abs(top)))[:, None] + growth[:, None] * beyond
        ).any()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 5.000001 * x - 5 * jax.nn.softplus(x),
        lambda x: jnp.log(jnp.log1p(jnp.abs(x))),
        lambda x: 1e-30 * jnp.exp(x / 100) - x**4,
        lambda x: stats.gamma.logpdf(2.0, jnp.exp(x), scale=2 * jnp.exp(-x)),
        lambda x: stats.t.logpdf(0.0, 8, 0, jnp.exp(-x / 2)),
        lambda x: x * jnp.sin(x),
        lambda x: jnp.exp(2 * x) * (jnp.exp(-x) - jnp.log1p(jnp.exp(-x))) * x,
    ],
)
def test_what_grows_is_never_taken_for_bounded(function):
    top, growth = tails(function)
    assert ((top == np.inf) | (growth > 0))[5:].all()


def one_time(log_potential, shape=()):
    return pfk.FeynmanKac(
        length=1,
        initial=lambda key: jax.random.normal(key, shape),
        transition=lambda key, t, x: x + jax.random.normal(key, shape),
        log_potential=lambda t, x: log_potential(x),
    )


def log_z(function):
    grid = np.arange(-9, 9, 1e-3) + 5e-4
    return np.log(1e-3 * np.exp(stats.norm.logpdf(grid) + jax.jit(jax.vmap(function))(grid)).sum())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("scale: t", {"guide": False}),
        ("by hand: all successes", {"guide": True}),
        ("by hand: solver", {}),
        ("by hand: mixture", {}),
        ("shape: gamma of known mean", {}),
        ("rate: nbinom", {}),
    ],
)
def test_they_are_sampled(name, options):
    draws = pfk.sample(key(0), one_time(LIKELIHOODS[name]), 4000, **options)
    assert laws.evidence(draws, log_z(LIKELIHOODS[name])) > laws.LEVEL


def test_vector_states_are_bounded_along_their_signals():
    first, second = LIKELIHOODS["by hand: all successes"], LIKELIHOODS["scale: t"]

    def log_potential(x):
        signals = np.array([[1, 1], [1, -1]]) @ x / 2**0.5
        return first(signals[0]) + second(signals[1])

    draws = pfk.sample(key(0), one_time(log_potential, (2,)), 4000, guide=False)
    assert laws.evidence(draws, log_z(first) + log_z(second)) > laws.LEVEL
