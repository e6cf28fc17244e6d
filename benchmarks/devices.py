"""The pure functions under `vmap`, and what each method would ask of a GPU."""

import collections
import json
import subprocess
import sys

import jax
import numpy as np
from jax import lax

import pfk
from benchmarks import envelopes, measure
from benchmarks.measure import key, show, volatility
from pfk.runtime import backend
from pfk.studies import disorder
from pfk.studies.sweep import drawing
from tests import cases
from tests.studies.test_laws import settings

many = jax.jit(jax.vmap(pfk.cftp, in_axes=(0, None)))


def keys(count):
    return jax.vmap(jax.random.fold_in, (None, 0))(key(1), np.arange(count))


def lanes(clock, options):
    y = measure.returns(options.rates)
    rows = []
    for name, model, method in [
        ("Polymer, P = 100", cases.polymer(0, 100), "forests"),
        ("Volatility", volatility(y), "forests"),
        ("Volatility", volatility(y), "envelope"),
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


class Counter:
    """Counts the compiled calls, and the trips of their loops."""

    def __init__(self):
        self.counts = collections.Counter()
        self.calls = {}
        self.on = True
        jit = jax.jit
        while_loop = lax.while_loop
        fori_loop = lax.fori_loop
        scan = lax.scan

        def fori(low, high, body, *rest, **options):
            known = isinstance(low, int) and isinstance(high, int)
            return fori_loop(low, high, self.ticking(body, known), *rest, **options)

        lax.while_loop = lambda test, body, start: while_loop(
            test, self.ticking(body, False), start
        )
        lax.scan = lambda body, *rest, **options: scan(self.ticking(body, True), *rest, **options)
        lax.fori_loop = fori
        jax.jit = lambda f, **o: (
            self.recording(jit(f, **o)) if "compiler_options" in o else jit(f, **o)
        )

    def ticking(self, body, known):
        """A GPU waits for the host on each trip of a loop whose length is not known."""

        def counted(*arguments):
            if self.on:
                jax.debug.callback(lambda: self.counts.update(trips=1, waits=not known))
            return body(*arguments)

        return counted

    def recording(self, function):
        def like(a):
            return jax.ShapeDtypeStruct(a.shape, a.dtype) if isinstance(a, jax.Array) else a

        def call(*arguments, **options):
            self.counts.update(calls=1)
            self.calls[function] = jax.tree.map(like, (arguments, options))
            return function(*arguments, **options)

        return call

    def of(self, job):
        self.counts.clear()
        self.calls.clear()
        elements = job()
        jax.effects_barrier()
        return self.counts | collections.Counter(elements=int(elements)), dict(self.calls)

    def lowered(self, calls):
        """The loops in the programs for CUDA, and the most bytes that one call holds on a CPU."""
        loops = 0
        peak = 0
        for function, (arguments, options) in calls.items():
            traced = function.trace(*arguments, **options)
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
            assert "callback" not in text
            loops += text.count("stablehlo.while")
            use = traced.lower().compile().memory_analysis()
            own = use.argument_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes
            peak = max(peak, own + use.temp_size_in_bytes)
        return loops, peak


def counts_of_jobs(rates):
    """In a process of its own, since it changes the settings and JAX itself."""
    jax.config.update("jax_enable_x64", True)
    backend.on_cpu = lambda: False
    counter = Counter()
    found = {}
    polymer = pfk.prepare(key(0), cases.polymer(0, 100))
    pooled = counter.recording(many)

    def sampling(plan, count):
        return lambda: pfk.sample(key(1), plan, count).details["particle_steps"]

    def count(name, job):
        found[name] = counter.of(job)

    def prepared():
        grid.append(
            pfk.prepare(key(0), volatility(measure.returns(rates)[:200]), method="envelope")
        )
        return grid[0]._pairs()

    def swept():
        drawing.draw(settings(), 4096, disorder.environment_labels(0, 4096, np.arange(64)))
        return 64 * 4096 * 4097 // 2

    grid = []
    count("Forests: 4,096 polymers of 100 steps", sampling(polymer, 4096))
    count("The same by vmap(cftp)", lambda: pooled(keys(4096), polymer)[1].ok.sum() * polymer.cost)
    count("Grid envelope: set-up for 200 returns", prepared)
    count("Grid envelope: 4,096 draws", sampling(grid[0], 4096))
    layered = pfk.prepare(key(0), envelopes.van_drivers(), method="envelope")
    count("Gaussian envelope: 4,096 van drivers", sampling(layered, 4096))
    direct = pfk.prepare(key(0), envelopes.ten_states(), method="direct")
    count("Direct: 32,768 draws, P = 1,000", sampling(direct, 32768))
    count("Study: a shard of 64, P = 4,096", swept)
    counter.on = False
    jax.clear_caches()
    for name, (counts, calls) in found.items():
        loops, peak = counter.lowered(calls)
        numbers = [counts[what] for what in ("trips", "waits", "calls")]
        yield [name, loops, *numbers, counts["elements"] / counts["trips"], peak >> 20]


def accelerator(clock, options):
    job = f"list(counts_of_jobs({options.rates!r}))"
    script = f"from benchmarks.devices import *; print(json.dumps({job}))"
    rows = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    header = ["Job", "Loops", "Trips", "Trips that wait", "Calls", "Work a trip", "Peak MiB"]
    show("With an accelerator's settings", header, rows)


PARTS = (lanes, accelerator)
