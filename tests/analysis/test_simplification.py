"""Expressions keep a function's values, and algebra proves concavity only where it holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import nn
from jax.scipy import special
from jax.scipy import stats as s

from pfk.analysis.tracing.flatten import trace
from pfk.analysis.tracing.signals import read_signals
from pfk.analysis.tracing.unroll import unroll
from tests.likelihoods import CONCAVE, LIKELIHOODS

pytestmark = pytest.mark.usefixtures("x64")
X = np.linspace(-2.5, 2.5, 41)


def simplified(function, length=1):
    """The values at X of a function of (t, x) as it is read, (P, n); and where it is concave."""
    signals = read_signals(unroll(trace(function, np.int64(0), 0.0), (), length), length, 1)
    values = signals.constant[:, None] + signals.slope * X
    for j, part in enumerate(signals.functions):
        on_grid = jax.jit(jax.vmap(jax.vmap(part, (None, 0))))
        values += on_grid(np.arange(length), signals.directions[:, j] * X)
    return values, signals.concave.all(axis=1)


def check(function, length=1):
    values, concave = simplified(function, length)
    own = jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (0, None)))(np.arange(length), X)
    np.testing.assert_allclose(values, own, rtol=1e-7, atol=1e-7)
    finite = np.isfinite(own).all(axis=1)
    assert (
        np.diff(own[concave & finite], 2) <= 1e-7 * (1 + np.abs(own[concave & finite, 1:-1]))
    ).all()
    return concave


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_each_likelihood_keeps_its_values(name):
    check(lambda t, x: LIKELIHOODS[name](x))


@pytest.mark.parametrize("name", CONCAVE)
def test_the_usual_families_are_proved_concave(name):
    function, y = CONCAVE[name]
    y = jnp.append(jnp.asarray(y, float), np.nan)
    assert check(lambda t, x: jnp.where(jnp.isnan(y[t]), 0, function(x, y[t])), len(y)).all()


@pytest.mark.quick
@pytest.mark.parametrize(
    "function",
    [
        lambda x: s.t.logpdf(0.7, 4, x),
        lambda x: -jnp.exp(x) + 1e-9 * jnp.exp(2 * x),
        lambda x: -jnp.exp(-(x**2)),
        lambda x: -((nn.softplus(x) - 3) ** 2),
        lambda x: jnp.log(0.01 + nn.sigmoid(x)),
        lambda x: jnp.log(1 - 0.5 * special.ndtr(x)),
        lambda x: -jnp.minimum(x**2, 100.0),
        lambda x: -(x**3),
    ],
)
def test_what_is_almost_concave_is_not_taken_for_it(function):
    assert not check(lambda t, x: function(x)).any()


def test_data_that_are_zero_infinite_or_missing():
    data = np.array([2.0, 0.0, -1.0, np.inf, -np.inf, np.nan])
    for function in [
        lambda x, y: jnp.where(jnp.isnan(y - jnp.exp(x)), 1.0, 2.0) - x**2,
        lambda x, y: jnp.where(y * jnp.exp(x) > 0, 1.0, 2.0).clip(0, 5) * jnp.isfinite(y) - x**2,
        lambda x, y: jnp.where(jnp.isfinite(y) & (y >= 0), -jnp.log1p(y * jnp.exp(-x)), 0),
        lambda x, y: jnp.where(y < 9, s.poisson.logpmf(0, jnp.exp(x + jnp.log(y.clip(0)))), 0),
    ]:
        program = trace(lambda t, x, f=function: f(x, jnp.asarray(data)[t]), np.int64(0), 0.0)
        if read_signals(unroll(program, (), 6), 6, 1) is not None:
            check(program, 6)
        check(lambda t, x, f=function: f(x, jnp.asarray(data[:3])[t]), 3)


@pytest.mark.quick
def test_a_product_of_exponentials_has_one_signal():
    program = trace(
        lambda t, x: s.poisson.logpmf(3, 5 * jnp.exp(x[0]) * jnp.exp(2 * x[1])),
        np.int64(0),
        np.ones(2),
    )
    signals = read_signals(unroll(program, (2,), 1), 1, 2)
    assert signals.directions.tolist() == [[[1, 2]]]
    assert signals.concave.all()


POSITIVE = st.recursive(
    st.sampled_from([jnp.exp, nn.sigmoid, special.ndtr, jnp.cosh, lambda x: 3 * jnp.exp(-x / 2)]),
    lambda parts: st.one_of(
        st.builds(lambda f, g: lambda x: f(x) * g(x + 0.3), parts, parts),
        st.builds(lambda f, g: lambda x: f(x) / g(x), parts, parts),
        st.builds(lambda f, g: lambda x: f(x) + g(-x), parts, parts),
        st.builds(lambda f: lambda x: 1 - f(x) / (2 + f(x)), parts),
        st.builds(lambda f: lambda x: jnp.sqrt(f(x)) ** -3, parts),
    ),
    max_leaves=3,
)


@settings(max_examples=25)
@given(POSITIVE, POSITIVE)
def test_random_formulas_keep_their_values(f, g):
    check(lambda t, x: jnp.log(f(x)) - 0.01 * g(x))
