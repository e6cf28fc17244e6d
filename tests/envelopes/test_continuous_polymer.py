"""A Gaussian walk in a rough potential, which no transfer matrix gives exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pfk
from tests import laws, quadrature
from tests.cases import key

HALF = 48


@pytest.mark.parametrize(("length", "kind"), [(6, "cells"), (64, "cells"), (10, "lines")])
def test_a_potential_from_a_table(length, kind):
    table = np.random.default_rng(0).uniform(0, 1 if length > 10 else 4, (length, 2 * HALF))
    nodes = np.arange(-HALF, HALF, 1.0)

    def energy(xp, row, x):
        if kind == "lines":
            return xp.interp(x, nodes, row)
        return row[xp.clip(xp.floor(x) + HALF, 0, 2 * HALF - 1).astype(int)]

    def reference(shift):
        return quadrature.smooth(
            np.arange(length),
            lambda x, t: -energy(np, table[t], x + shift),
            stats.norm.pdf,
            lambda x, to: stats.norm.pdf(to - x),
            -HALF,
            HALF,
            size=60 * HALF,
        )

    model = pfk.FeynmanKac(
        length=length,
        initial=lambda key: jax.random.normal(key),
        transition=lambda key, t, x: x + jax.random.normal(key),
        log_potential=lambda t, x: -energy(jnp, jnp.asarray(table)[t], x),
    )
    draws = pfk.sample(key(0), model, 4000)
    right = reference(0.0)
    assert draws.details["acceptance"] > 0.1
    assert right.p_value(draws.paths) > laws.LEVEL > reference(0.5).p_value(draws.paths)
    assert laws.evidence(draws, right.log_z) > laws.LEVEL
    if length == 6:  # quadrature would misjudge its error at so many jumps
        found = pfk.log_likelihood(key(1), lambda y, a: model, np.zeros(length), {"a": [0]})
        assert laws.evidence(found, right.log_z) > laws.LEVEL
