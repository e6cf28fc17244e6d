"""Noise counts as independent only where the keys prove it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.random import fold_in, normal, split

from pfk.analysis.tracing.flatten import trace
from pfk.analysis.tracing.noise import read_noise
from pfk.analysis.tracing.structure import Degree, degree
from tests import laws
from tests.cases import key

pytestmark = pytest.mark.usefixtures("x64")


def noise_of(function, length=4):
    return read_noise(trace(function, key(0), np.int64(1), 0.0), length)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda k, t, x: 2 * x + normal(k) / 3, ("normal", (), Degree(1, 1))),
        (lambda k, t, x: x**2.0 + normal(split(k)[1]), ("normal", (), Degree(2, 1))),
        (lambda k, t, x: x * normal(k), ("normal", (), Degree(1, 1, True))),
        (lambda k, t, x: x + normal(k) ** 2, ("normal", (), Degree(1, 2))),
        (lambda k, t, x: x + normal(k) + normal(k), ("normal", (), Degree(1, 1))),
        (lambda k, t, x: sum(map(normal, split(k, 3))), ("normal", (3,), Degree(0, 1))),
        (lambda k, t, x: normal(fold_in(k, t)) + normal(k), ("normal", (2,), Degree(0, 1))),
        (lambda k, t, x: x + jax.random.t(k, 4), ("t", (), Degree(1, 1))),
        (
            lambda k, t, x: jax.random.uniform(k, minval=x, maxval=3.0),
            ("uniform", (), Degree(1, 1, True)),
        ),
        (lambda k, t, x: x, ("fixed", (), Degree(1, 0))),
        (lambda k, t, x: normal(fold_in(k, t)) + normal(split(k, 3)[2]), None),  # equal at t = 2
        (lambda k, t, x: normal(k) + normal(k, (2,)).sum(), None),
        (lambda k, t, x: normal(k) + jax.random.uniform(k), None),
        (lambda k, t, x: normal(k) + jax.random.bits(k), None),
        (lambda k, t, x: normal(fold_in(k, (x > 0).astype(int))), None),
        (lambda k, t, x: normal(k, dtype=jnp.float32) + x, None),
        (lambda k, t, x: jax.random.t(k, 3 + x**2), None),
    ],
)
def test_noise_is_recognised_only_where_it_is_certain(function, expected):
    noise = noise_of(function)
    found = noise and (noise.law, noise.shape, degree(noise.program, state=2, noise=0))
    assert found == expected


steps = st.tuples(st.sampled_from(["split", "fold"]), st.integers(0, 1))
derivations = st.lists(st.lists(steps, max_size=2), min_size=3, max_size=3)


def derive(key, path):
    for kind, i in path:
        key = split(key)[i] if kind == "split" else fold_in(key, i)
    return key


@settings(max_examples=12)
@given(derivations, st.booleans())
def test_the_claimed_covariance_is_that_of_a_simulation(paths, batched):
    def function(k, t, x):
        keys = [derive(k, path) for path in paths]
        return (
            jax.vmap(normal)(jnp.stack(keys)) if batched else jnp.stack([normal(k) for k in keys])
        )

    noise = noise_of(function)
    loads = jax.jacfwd(noise.program)(jnp.zeros(noise.shape), 1, 0.0).reshape(3, -1)
    drawn = np.asarray(jax.vmap(function, (0, None, None))(split(key(1), 4000), 1, 0.0))
    assert laws.from_z((drawn.T @ drawn / 4000 - loads @ loads.T) * 2000**0.5) > laws.LEVEL
