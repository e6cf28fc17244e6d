"""`python -m benchmarks` prints the tables of docs/performance.md. It needs Linux."""

import os
import platform
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import pfk
from benchmarks import (
    candidates,
    devices,
    ensemble,
    envelopes,
    fitting,
    leverage,
    likelihood,
    measure,
    polymers,
    scalar,
)
from benchmarks.chains import chain_of
from benchmarks.first_calls import first_calls
from benchmarks.kinds import kinds
from benchmarks.measure import VOLATILITY, key, nile, show, timed, volatility
from benchmarks.modes import modes
from benchmarks.reach import reach
from pfk.base.randomness import streams
from pfk.forests.offspring import Rounding
from pfk.forests.pools import growth
from pfk.forests.pools.particles import Particles
from pfk.forests.pools.usage import NEVER
from tests import cases, quadrature


def warm_plan(model, **options):
    """The plan, and the seconds for its pilot and every compilation."""

    def first():
        plan = pfk.prepare(key(0), model, method="forests", **options)
        pfk.sample(key(0), plan, 4)
        return plan

    return timed(first)[::-1]


def drawing(plan, count):
    return lambda: pfk.sample(key(1), plan, count, progress=False)


def against_numba(clock, plan, count, chain, repeats):
    """Time for each draw: by pfk and by Numba; then the work done."""
    draws = drawing(plan, count)()
    with jax.enable_x64(True):
        labels = np.column_stack(streams.host_labels(key(1), 0, count))
    np.testing.assert_allclose(
        scalar.forest_draws(plan, labels[:4], chain), draws.paths[:4], atol=1e-6
    )
    *seconds, unit = clock.median(
        drawing(plan, count),
        lambda: scalar.forest_draws(plan, labels, chain),
        repeats=repeats,
    )
    both, numba = np.array(seconds) / count
    work = draws.details["particle_steps"] / count, draws.details["occupancy"]
    return [both * 1e3, both / unit, numba / unit, both / numba, *work]


def headline(clock, options):
    y = measure.returns(options.rates)
    rows = []
    plan, setup = warm_plan(volatility(y))
    rows.append(
        ["Volatility, P = 750", *against_numba(clock, plan, 500, chain_of(plan, y), 3), setup]
    )
    plans = [warm_plan(cases.polymer(seed, 100)) for seed in range(9)]
    each = [against_numba(clock, plan, 400, None, 3) for plan, _ in plans]
    rows.append(["Polymer, P = 100, median of 9", *np.median(each, axis=0), plans[0][1]])
    plan, setup = warm_plan(nile(), guide=False)
    seconds, unit = clock.median(drawing(plan, 50), repeats=1)
    rows.append(
        ["Nile, no guide", seconds / 50 * 1e3, seconds / 50 / unit, "-", "-", plan.cost, "-", setup]
    )
    header = ["Work", "ms a draw", clock.name, f"Numba, {clock.name}", "pfk / Numba"]
    header += ["Particle steps", "Live slots", "Pilot and compilation, s"]
    show("One draw by the forests", header, rows)


def cores(clock, options):
    first, second = sorted(os.sched_getaffinity(0))[:2]
    one, other, both = (
        measure.Sampler(c, options.rates) for c in ({first}, {second}, {first, second})
    )
    rounds = [
        [measure.together(*group) for group in ([one], [both], [one, other])] for _ in range(4)
    ]
    for sampler in (one, other, both):
        sampler.process.communicate()
    alone, shared, apart = np.array(rounds[1:]).T
    rows = [
        ["One run on two cores", np.median(alone / shared)],
        ["Two separate runs, a core each", np.median(2 * alone / apart)],
    ]
    show("Volatility on two cores", ["", "Draws a second, over one core's"], rows)


def rivals(clock, options):
    y = measure.returns(options.rates)
    reference = quadrature.smooth_ar1(y, quadrature.volatility_likelihood, **VOLATILITY)
    plan = warm_plan(volatility(y))[0]
    count = 1000
    seconds, draws = timed(drawing(plan, count))

    def row(name, taken, mean=None):
        error = (
            "-" if mean is None else np.sqrt(np.mean(((mean - reference.mean) / reference.sd) ** 2))
        )
        return [name, taken / count * 1e3, taken / seconds, error]

    rows = [row("pfk", seconds, draws.paths.mean(axis=0))]
    chain = chain_of(plan, y)
    with jax.enable_x64(True):
        marginals = ensemble.laplace(chain)
        for size in (512, 1024):
            trial = ensemble.trial.lower(key(0), chain, marginals, size).compile()
            taken, log_ratio = timed(lambda f=trial: float(f(key(0), chain, marginals)[1]))
            print(
                f"\nEnsemble rejection, N = {size}: {taken:.1f} s, log acceptance {log_ratio:.1f}"
            )
    num_cores = len(os.sched_getaffinity(0))  # each is taken to run a trial of its own for free
    rows.append(row(f"Ensemble rejection, a single trial at N = {size}", count * taken / num_cores))
    # The log acceptance falls as 1 / N and a trial costs N^2, so it is best at -2. A trial of
    # that size takes too long to run.
    growth = -log_ratio / 2
    best = taken * growth**2 * np.exp(2) / num_cores
    rows.append(row(f"Ensemble rejection, extrapolated to N = {size * growth:.0f}", count * best))
    header = ["Sampler", "ms a draw", "Time / pfk's", "Error of the mean, in sd"]
    show(f"Volatility: {count} draws, whose own error is {count**-0.5:.3f}", header, rows)
    print(
        f"\nlog Z: pfk {draws.log_z:.3f} +/- {draws.log_z_se:.3f}, quadrature {reference.log_z:.3f}"
    )


def scaling(clock, options):
    series = measure.returns(options.rates)
    rows = []
    rng = np.random.default_rng(0)
    for length in (30, 100, 200, 300, 1000, 3000):
        y = np.resize(series, length)
        plan = warm_plan(volatility(y))[0]
        count = int(np.clip(2e8 / length**2, 48, 10_000))
        seconds, unit = clock.median(drawing(plan, count), repeats=1)
        chain = chain_of(plan, y)
        rejection = np.nan
        trials = np.exp(chain.log_peak.sum())
        if trials < 3e6:
            table = scalar.chain_table(chain)
            few = int(np.clip(2e6 / trials, 8, 20_000))
            scalar.rejection_draws(table[:2], 1, rng)
            rejection = timed(lambda a=table, n=few: scalar.rejection_draws(a, n, rng))[0] / few
        rows.append([length, seconds / count / unit, rejection / unit, trials, plan.mean_bound])
    header = ["P", f"pfk, {clock.name}", "Rejection, one core", "Its trials a draw", "pfk's bound"]
    show("Volatility against P", header, rows)
    ours = np.array(rows)[:, 1]
    print(f"\nFrom P = 300 to 3,000, time grows as P^{np.log10(ours[-1] / ours[-3]):.2f}")
    plan = warm_plan(cases.polymer(0, 100))[0]
    few, many, _ = clock.median(drawing(plan, 500), drawing(plan, 5000), repeats=1)
    print(f"5,000 polymer draws take {many / few:.1f} times as long as 500")


def costs(clock, options):
    """What makes a model costly. Particle steps do not depend on the machine."""
    rng = np.random.default_rng(0)
    rows = []

    def simulated(d, noise):
        x = np.zeros((50, d))
        for t in range(50):
            x[t] = 0.5 * x[t - 1] + rng.normal(size=d)
        return pfk.models.state_space(
            x + noise * rng.normal(size=x.shape),
            mean=lambda t, x: 0.5 * x,
            sd=1.0,
            log_likelihood=lambda x, y: -jnp.sum(((y - x) / noise) ** 2) / 2,
            initial_mean=np.zeros(d),
            initial_sd=1.0,
        )

    models = {f"Confined walk, P = {n}": pfk.models.confined_walk(n, sd=0.2) for n in (100, 1000)}
    for d, noise in [(1, 2), (1, 1), (1, 0.1), (2, 2), (3, 2)]:
        models[f"Gaussian, d = {d}, observation sd {noise}"] = simulated(d, noise)
    for name, model in models.items():
        plan = pfk.prepare(key(0), model, guide=False, offspring="rounding", work_limit=np.inf)
        rows.append([name, plan.mean_bound, plan.cost, plan.system.bound.num_cells()])
    show(
        "The pilot's view, with no guide", ["Model", "Mean bound", "Particle steps", "Cells"], rows
    )


@jax.jit
def best_on_grid(dynamics, label):
    """side(z) of the best spine through a grid of points in [0, 1], and when it overflowed."""
    grid = (np.arange(1024) + 0.5) / 1024

    def spines(t):
        line = streams.branch(label, streams.Stream.SPINE, t).take(np.zeros(len(grid), int))
        count = Rounding().siblings(t, dynamics.mean(t, grid), streams.at(line, t))
        return Particles(grid, line, t * len(grid) + np.arange(len(grid))), count

    sizes = {"capacity": 1 << 21, "num_tags": dynamics.length * len(grid)}
    grown = growth.grow(dynamics, Rounding(), spines=spines, **sizes)
    return grown.leaves.reshape(dynamics.length, -1).max(axis=1).sum(), grown.usage.overflow_time


def floor(clock, options):
    """No valid bound for the confined walk lies below the best spine on a grid of points."""
    rows = []
    for length in (100, 1000):
        plan = pfk.prepare(key(0), pfk.models.confined_walk(length, sd=0.2), guide=False)
        with jax.enable_x64(True):
            labels = [streams.host_labels(key(i)) for i in range(4)]
            sides, overflows = np.array([best_on_grid(plan.system.dynamics, x) for x in labels]).T
        assert (overflows == NEVER).all()
        rows.append([length, sides.mean(), sides.std(ddof=1) / 2])
    show("The confined walk: side(z) of the best z on a grid", ["P", "Mean", "Error"], rows)


def compiling(clock, options):
    first = (
        f"y = measure.returns({options.rates!r})\n"
        "job = lambda n=750: cases.by_forests(key(0), measure.volatility(y[:n]), 4)"
    )
    rows = [
        ["Volatility", *measure.fresh(clock, first)],
        ["Volatility, AVX2", *measure.fresh(clock, first, measure.AVX2)],
        ["Volatility, after a nearby length", *measure.fresh(clock, first + "; job(730)")],
    ]
    show("The forests' pilot and compilation", ["Model", "Seconds", clock.name], rows)


def memory(clock, options):
    prelude = (
        "import pfk, tempfile, numpy; from benchmarks.measure import *; from tests import cases;"
    )
    report = "; print([l.split()[1] for l in open('/proc/self/status') if 'VmHWM' in l][0])"
    study = "d = tempfile.TemporaryDirectory(); pfk.study(d.name, lengths=[{}], environments={})"
    long_series = f"volatility(numpy.resize(returns({options.rates!r}), 7500))"
    forests = "pfk.sample(key(0), {}, {}, method='forests')"
    jobs = {
        "1,000 polymer draws": forests.format("cases.polymer(0, 100)", 1000),
        "10,000 polymer draws": forests.format("cases.polymer(0, 100)", 10_000),
        "4 volatility draws, P = 7,500": forests.format(long_series, 4),
        "Transfer study, P = 32,768": study.format(32768, 2),
        "Transfer study, P = 256, 2,000 environments": study.format(256, 2000),
        "Transfer study, P = 256, 20,000 environments": study.format(256, 20_000),
    }
    rows = []
    for name, job in jobs.items():
        seconds, peak = timed(
            lambda j=job: subprocess.check_output([sys.executable, "-c", prelude + j + report])
        )
        rows.append([name, int(peak) // 1024, seconds])
    show("Whole processes", ["Job", "Peak MiB", "Seconds"], rows)


def start_up(clock, options):
    command = [sys.executable, "-m", "pfk", "smooth", cases.NILE_FILE, "--model", "linear-gaussian"]
    command += [f"--param={name}={value}" for name, value in cases.NILE_PARAMETERS.items()]
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "XDG_CACHE_HOME": folder}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        times = [
            timed(
                lambda: subprocess.run(
                    [*command, "--samples=200"], env=environment, capture_output=True, check=True
                )
            )[0]
            for _ in range(4)
        ]
    y = measure.returns(options.rates)[:60]
    compiled = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(details)

    pfk.sample(key(0), volatility(y), 20, method="forests")
    jax.monitoring.register_event_duration_secs_listener(listen)
    for sigma in np.linspace(0.1, 0.5, 50):
        pfk.sample(key(0), volatility(y, sigma=sigma), 20, method="forests")
    rows = [
        ["Nile command, empty cache, s", times[0]],
        ["Nile command, cached, s", np.median(times[1:])],
        ["Compilations in a sweep of 50 values of sigma, after one warm call", len(compiled)],
    ]
    show("Start-up", ["", ""], rows)


PARTS = {
    f.__name__: f
    for f in (
        headline,
        *polymers.PARTS,
        compiling,
        *devices.PARTS,
        *fitting.PARTS,
        *likelihood.PARTS,
        *leverage.PARTS,
        modes,
        start_up,
        first_calls,
        *envelopes.PARTS,
        *candidates.PARTS,
        cores,
        memory,
        reach,
        kinds,
        rivals,
        scaling,
        costs,
        floor,
    )
}

if __name__ == "__main__":
    chosen = measure.arguments(PARTS)
    timer = measure.Clock(chosen.yardstick)
    print(f"{len(os.sched_getaffinity(0))} cores, {platform.machine()}, jax {jax.__version__}")
    for part in chosen.parts or PARTS:
        before = measure.core_times()
        PARTS[part](timer, chosen)
        used, withheld = measure.core_times() - before
        print(f"\nThe host withheld {withheld / (used + withheld):.0%} of the core time asked for")
    if chosen.yardstick and timer.readings:
        print(
            "\nYardstick, ns: least, median and greatest",
            np.percentile(timer.readings, [0, 50, 100]),
        )
