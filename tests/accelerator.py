"""Draws with an accelerator's settings and forms of the kernels, on two CPU devices.

Compiled code depends on those settings, so this runs in a process of its own.
"""

import sys

import jax
import numpy as np

import pfk
from pfk.runtime import backend, devices
from pfk.studies import disorder
from pfk.studies.sweep import drawing
from tests import cases
from tests.cases import key
from tests.studies.test_laws import settings


def pretend(count=2):
    """Have pfk take every CPU device but the first for a card, and make the last the default."""
    jax.config.update("jax_num_cpu_devices", count)
    jax.config.update("jax_default_device", jax.devices()[-1])
    devices.is_cpu = lambda device: device.id == 0


def draws():
    counts = pfk.models.structural([3, 0, 5, 2], level=0.3, initial_sd=1)
    found = {
        "forests": cases.by_forests(key(0), cases.plan("polymer"), 8).paths,
        "boxes": cases.by_forests(key(0), cases.plan("gaussian"), 8).paths,
        "direct": pfk.sample(key(0), cases.polymer(), 8).paths,
        "grid": pfk.sample(key(0), cases.volatility(), 8).paths,
        "layered": pfk.sample(key(0), counts, 8).paths,
    }
    with jax.enable_x64(True):
        labels = disorder.environment_labels(0, 300, np.arange(5))
        return found | {"sweep": drawing.draw(settings(), 300, labels).paths}


def stacked_and_sharded(expected):
    """Each device gets two plans, and each plan two keys."""
    with jax.enable_x64(True):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key(0), np.arange(8)).reshape(4, 2)
        plans = pfk.stack_plans([cases.plan("polymer").with_capacity(2048)] * 4)
        mesh, split = jax.sharding.Mesh(jax.devices(), "i"), jax.sharding.PartitionSpec("i")
        lanes = jax.vmap(jax.vmap(pfk.cftp, (0, None)))
        sharded = jax.shard_map(lanes, mesh=mesh, in_specs=split, out_specs=split)
        np.testing.assert_array_equal(jax.jit(sharded)(keys, plans)[0].reshape(8, -1), expected)


if __name__ == "__main__":
    pretend()
    backend.workers = lambda: devices.chosen()[:1]
    np.savez(sys.argv[1], **(found := draws()))
    stacked_and_sharded(found["forests"])
