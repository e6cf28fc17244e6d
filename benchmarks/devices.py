"""The pure functions under `vmap`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import pfk
from benchmarks import envelopes, measure
from benchmarks.measure import key, show, volatility
from tests import cases

many = jax.jit(jax.vmap(pfk.cftp, in_axes=(0, None)))


def keys(count):
    return jax.vmap(jax.random.fold_in, (None, 0))(key(1), np.arange(count))


def unproved(model):
    """The same law, in a form whose concavity is not proved."""
    own = model.log_potential
    return dataclasses.replace(model, log_potential=lambda t, x: own(t, x) + 1e-9 * jnp.tanh(x))


def lanes(clock, options):
    y = measure.returns(options.rates)
    rows = []
    for name, model, method in [
        ("Polymer, P = 100", cases.polymer(0, 100), "forests"),
        ("Volatility", volatility(y), "forests"),
        ("Volatility, by the hull", volatility(y), "envelope"),
        ("Volatility, by the grid", unproved(volatility(y)), "envelope"),
        ("Van drivers", envelopes.van_drivers(), "envelope"),
    ]:
        plan = pfk.prepare(key(0), model, method=method)
        paths = pfk.sample(key(1), plan, 64).paths
        with jax.enable_x64(True):
            own = keys(64)
            step = jax.jit(jax.vmap(pfk.metropolis_step, (0, None, 0)))
            np.testing.assert_allclose(many(own, plan)[0], paths, atol=1e-6)
            calls = [
                lambda p=plan, k=own: jax.block_until_ready(many(k, p)),
                lambda p=plan: pfk.sample(key(1), p, 512),
            ]
            if method == "forests":
                calls.append(
                    lambda p=plan, k=own, f=step, x=paths: f(k, p, x)[0].block_until_ready()
                )
                calls[-1]()
            pure, host, *moves, _ = clock.median(*calls)
        rows.append([name, method, pure / 64 * 1e3, host / 512 * 1e3, 8 * pure / host])
        rows[-1].append(moves[0] / 64 * 1e3 if moves else "-")
    header = ["Model", "Method", "cftp, ms a draw", "sample, ms a draw", "Ratio", "Metropolis, ms"]
    show("64 lanes under vmap, and sample of 512", header, rows)


PARTS = (lanes,)
