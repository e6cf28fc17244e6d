"""A traced function has the function's own values, and they lie inside its enclosure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import special

import pfk
from pfk.analysis.intervals.interpreter import evaluate
from pfk.analysis.intervals.spans import Span
from pfk.analysis.tracing.flatten import trace

pytestmark = pytest.mark.usefixtures("x64")

bounded_sum = pfk.with_bounds(
    lambda a, b: a + jnp.tanh(b), lambda a, lo, hi: (a + jnp.tanh(lo), a + jnp.tanh(hi))
)
# Of two arrays, the second of which holds the data.
PAIRS = [
    jnp.logaddexp,
    jnp.hypot,
    jnp.multiply,
    jnp.fmax,
    lambda a, b: jnp.logaddexp(b, a),
    lambda a, b: special.log_ndtr(a) - b,
    lambda a, b: special.ndtr(a * b),
    lambda a, b: jax.nn.softplus(a) / b,
    lambda a, b: jnp.nan_to_num(a * b, nan=2.0, posinf=3.0, neginf=4.0),
    lambda a, b: jnp.where(jnp.isfinite(a - b), a, 7.0),
    lambda a, b: jnp.where((a + b) * 0 < 1, a, -5.0),
    lambda a, b: jnp.minimum(jnp.floor(a).astype(jnp.int32), 2) + b,
    lambda a, b: a.astype(jnp.float32) + b,
    lambda a, b: bounded_sum(b, a),
]
axes = st.sampled_from([(0, 0), (0, None), (None, 0), (-1, 0), (0, -1), (-1, -1)])
wrappers = st.lists(st.just("jit") | st.tuples(axes, st.sampled_from([0, -1])), max_size=3)


def wrapped(function, layers):
    """With the ranks that its two arguments need."""
    ranks = np.zeros(2, int)
    for layer in layers:
        if layer == "jit":
            function = jax.jit(function)
        else:
            function, ranks = jax.vmap(function, *layer), ranks + [a is not None for a in layer[0]]
    return function, ranks


@settings(max_examples=60)
@given(
    st.sampled_from(PAIRS),
    wrappers,
    st.integers(0, 1),
    st.sampled_from([float, np.float32, int]),
    st.integers(0, 999),
)
def test_random_functions(pair, layers, broadcast, dtype, seed):
    # Every axis has length 2, so that a wrong layout goes unnoticed by the shapes.
    function, ranks = wrapped(pair, layers)
    rng = np.random.default_rng(seed)
    data = rng.choice(
        [-2.0, 0.0, 0.5, 1.0, 3.0, np.nan, np.inf, -np.inf][: 5 if dtype is int else 8],
        (2,) * (ranks[1] + broadcast),
    ).astype(dtype)
    weights = rng.normal(size=(2,) * ranks[0])

    def whole(x):
        return jnp.asarray(function(weights * x + 0.3, data), float)

    program, x = trace(whole, 0.0), rng.normal()
    own = np.asarray(whole(jnp.float64(x)))
    np.testing.assert_allclose(program(jnp.float64(x)), own, rtol=1e-12)
    for width in (0, 1, np.inf):
        lo, hi = evaluate(program, (), Span(jnp.float64(x - width), jnp.float64(x + width))).range
        assert not ((own < lo) | (own > hi)).any()


def names(function, *like):
    return {op.name for op in trace(function, *like).code.ops}


def test_known_functions_are_kept_whole_in_any_layout_and_impostors_are_not():
    def logaddexp(a, b):
        return jnp.maximum(a, b)

    square = np.ones((2, 2))
    assert "logaddexp" in names(lambda x: jax.vmap(jnp.logaddexp, (1, 0))(x, x[0]), square)
    assert "log_ndtr" in names(jax.vmap(special.log_ndtr, 1), square)
    assert "logaddexp" not in names(lambda x: jax.jit(logaddexp)(x, 1.0), 0.0)


def test_nearby_lengths_share_their_code():
    def program(length):
        y = np.arange(length * 1.0)
        return trace(lambda t, x: jnp.asarray(y)[t - 1] * x, np.int64(0), 0.0).padded()

    short, long = program(20), program(700)
    assert jax.tree.structure(short) == jax.tree.structure(long)
    assert short.tables[0].shape == long.tables[0].shape
    assert [short(np.int64(t), 1.0) for t in (0, 5, 99)] == [19, 4, 19]
