"""The parts of the benchmark that time the envelopes and the direct samplers."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import pfk
from benchmarks import measure
from benchmarks.measure import VOLATILITY, key, show, timed, volatility
from pfk.plots.axes import detached_axes, save_figure
from tests import quadrature, textbook


def panel(folder):
    def column(name, heading):
        return pd.read_csv(Path(folder) / f"{name}.csv")[heading].to_numpy(float)

    given = [("growth_sim", "y"), ("ricker_sim", "y"), ("sp500_2009_2018", "return")]
    return textbook.panel(*(column(*each) for each in given if folder))


def van_drivers(**structure):
    y, law = (textbook.data("road_deaths", name) for name in ("van_drivers", "law"))
    usual = {"level": 0.0245, "seasons": {12: 0.0}, "regressors": law}
    return pfk.models.structural(y, **structure or usual)


def by_hand():
    """The van drivers' model, as a user would write it."""
    y = textbook.data("road_deaths", "van_drivers")
    ready = van_drivers()
    move = np.eye(13)
    noise = np.append(0.0245, np.zeros(12))
    move[1:12, 1:12] = np.eye(11, k=-1) - np.eye(11)[:, :1]
    return pfk.FeynmanKac(
        length=len(y),
        initial=lambda key: 100 * jax.random.normal(key, (13,)),
        transition=lambda key, t, x: move @ x + noise * jax.random.normal(key, (13,)),
        log_potential=lambda t, x: jax.scipy.stats.poisson.logpmf(
            y[t], jax.numpy.exp(ready.emission.loadings[t] @ x)
        ),
    )


def rough_counts(deviation, length=168):
    """Seasons and an AR(1) of this stationary deviation, with counts near 2."""
    rng = np.random.default_rng(0)
    x = [0.0]
    for _ in range(length - 1):
        x.append(0.6 * x[-1] + 0.8 * deviation * rng.normal())
    y = rng.poisson(2 * np.exp(np.array(x) + 0.3 * np.sin(np.arange(length) * np.pi / 6)))
    return pfk.models.structural(y, seasons={12: 0.0}, ar=0.8 * deviation, rho=0.6)


def ten_states():
    log_likelihoods = -np.random.default_rng(0).exponential(size=(1000, 10))
    return pfk.models.hidden_markov(np.ones(10) / 10, np.eye(10) / 2 + 0.05, log_likelihoods)


def tangled():
    """No method serves it: three components that fold, with sharp observations."""
    return pfk.models.state_space(
        np.random.default_rng(0).normal(size=(100, 3)),
        mean=lambda t, x: 2 * jax.numpy.sin(2 * x[::-1]),
        sd=0.5,
        log_likelihood=lambda x, y: -jax.numpy.abs(x - y).sum() / 0.2,
        initial_mean=np.zeros(3),
        initial_sd=1,
    )


def in_a_new_process(clock, model, draws=1000, refused=False):
    """Its seconds, its time in the clock's unit, its peak MiB, and its draws if they are few."""
    environment = {
        n: v
        for n, v in os.environ.items()
        if n not in ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR")
    }
    with tempfile.TemporaryDirectory() as folder:
        # The clock stops while the benchmark's own modules load, and before the draws are saved.
        script = (
            "import time; start = time.perf_counter()\n"
            "import pfk; taken = time.perf_counter() - start\n"
            "from benchmarks.envelopes import *; from tests import cases; import resource\n"
            f"model = {model}; start = time.perf_counter()\n"
            f"try: draws = pfk.sample(key(0), model, {draws})\n"
            f"except {'pfk.LimitError' if refused else '()'}: draws = None\n"
            "print(taken + time.perf_counter() - start, resource.getrusage(0).ru_maxrss // 1024)\n"
            f"if draws and draws.paths.size < 1e7: draws.save({folder!r} + '/draws')"
        )
        before = clock.unit()
        seconds, peak = map(
            float, subprocess.check_output([sys.executable, "-c", script], env=environment).split()
        )
        saved = Path(folder) / "draws"
        return (
            seconds,
            2 * seconds / (before + clock.unit()),
            int(peak),
            pfk.load(saved) if saved.exists() else None,
        )


def cold(clock, options):
    rows = []
    for name, case in panel(options.data).items():
        *times, _, draws = in_a_new_process(clock, f"panel({options.data!r})[{name!r}].model()")
        reference = case.reference()
        error = (draws.log_z - reference.log_z) / draws.log_z_se
        rows.append(
            [
                name,
                *times,
                draws.details["acceptance"],
                min(1.0, reference.p_value(draws.paths)),
                error,
            ]
        )
    for name, model in [
        ("Eight returns", "cases.volatility()"),
        ("Van drivers, d = 13", "van_drivers()"),
        ("The same through FeynmanKac", "by_hand()"),
        ("Van drivers, linear trend", "van_drivers(level=0.02, slope=0.001)"),
        (
            "Hidden Markov, 10 states, P = 1,000",
            "ten_states()",
        ),
        ("A refusal by every method", "tangled()"),
    ]:
        *times, _, draws = in_a_new_process(clock, model, refused="refusal" in name)
        rows.append(
            [name, *times, draws.details.get("acceptance", "-") if draws else "refused", "-", "-"]
        )
    header = [
        "Model",
        "Seconds",
        clock.name,
        "Acceptance",
        "p against quadrature",
        "Error of log Z, in se",
    ]
    show("1,000 draws in a new process", header, rows)


def smoother(options, y, count, *sizes):
    """The seconds and the mean path of `particles`, by its number of particles."""
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "y.npy"
        np.save(data, y)
        script = Path(__file__).with_name("particle_smoother.py")
        numbers = map(str, [*VOLATILITY.values(), count, *sizes])
        return json.loads(subprocess.check_output([options.particles, script, data, *numbers]))


def warm(clock, options):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y = measure.returns(options.rates)
    rows = []
    changes = iter(1e-9 * np.arange(100))
    reference = quadrature.smooth_ar1(y, quadrature.volatility_likelihood, **VOLATILITY)

    def error(mean):
        return np.sqrt(np.mean(((mean - reference.mean) / reference.sd) ** 2))

    for count in (1000, 20_000):

        def run(count=count):
            return pfk.sample(
                key(0), volatility(y, sigma=VOLATILITY["sigma"] + next(changes)), count
            )

        mean = run().paths.mean(axis=0)
        seconds, unit = clock.median(run, repeats=5)
        rows.append(
            [
                f"Volatility, {count:,} draws",
                seconds / count * 1e3,
                seconds / count / unit,
                error(mean),
            ]
        )
    if options.particles:
        runs = [smoother(options, y, 1000, 1000)["1000"] for _ in range(3)]
        seconds = np.median([run["seconds"] for run in runs])
        rows.append(
            [
                "particles, N = 1,000, 1,000 draws",
                seconds,
                seconds / 1000 / unit,
                error(np.array(runs[0]["mean"])),
            ]
        )

    counts, law = (textbook.data("road_deaths", name) for name in ("van_drivers", "law"))
    other = UnobservedComponents(
        np.log(counts), "llevel", seasonal=12, exog=law, mle_regression=False
    )
    other.update([0.1, 0.0245**2, 0.0])
    simulator = other.simulation_smoother()
    pfk.sample(key(0), van_drivers(), 10)
    ours, theirs, unit = clock.median(
        lambda: pfk.sample(key(0), van_drivers(), 10_000),
        lambda: [simulator.simulate() for _ in range(200)],
    )
    rows.append(["Van drivers, d = 13, 10,000 draws", ours / 10, ours / 10_000 / unit, "-"])
    rows.append(
        ["statsmodels' simulation smoother, Gaussian, d = 13", theirs * 5, theirs / 200 / unit, "-"]
    )
    show(
        "Warm, with the set-up", ["Work", "ms a draw", clock.name, "Error of the mean, in sd"], rows
    )


def lengths(clock, options):
    """The cost of a draw among 1,000, set-up included, by each method."""
    rows = []
    for length in (100, 300, 1000, 3000):
        y = measure.returns(None, length)
        model = volatility(y)
        pfk.sample(key(0), model, 1)
        seconds, unit = clock.median(lambda m=model: pfk.sample(key(0), m, 1000), repeats=1)
        forests = theirs = np.nan
        if length <= 1000:
            plan = pfk.prepare(key(0), model)
            pfk.sample(key(0), plan, 2)
            forests = timed(lambda p=plan: pfk.sample(key(0), p, 200))[0] / 200
        if options.particles:
            theirs = smoother(options, y, 1000, 1000)["1000"]["seconds"] / 1000
        rows.append([length, seconds / 1000 / unit, forests / unit, theirs / unit])
    names = ["hull", "forests", "particles, N = 1,000 (not exact)"]
    show(f"Simulated volatility, {clock.name} a draw", ["P", *names], rows)
    if options.plot:
        ax = detached_axes((6, 3.8))
        (sizes, *columns) = np.array(rows).T
        for column, name in zip(columns, names, strict=True):
            ax.loglog(sizes, column, "o-", label=name)
        ax.set(xlabel="length P", ylabel=f"{clock.name} a draw")
        ax.legend(frameon=False)
        save_figure(ax, options.plot)


def longest(clock, options):
    found = in_a_new_process(clock, "volatility(measure.returns(None, 25_000))")[:3]
    show("1,000 volatility draws at P = 25,000, cold", ["Seconds", clock.name, "Peak MiB"], [found])


def roughness(clock, options):
    """Where the Gaussian envelope ends."""
    rows = []
    for deviation in (0.05, 0.1, 0.2, 0.3, 0.4, 0.6):
        try:
            found = pfk.sample(key(0), rough_counts(deviation), 1).details["acceptance"]
        except pfk.LimitError as error:
            found = str(error).partition("would accept ")[2].partition(":")[0]
        rows.append([deviation, found])
    show("Counts near 2, P = 168: seasons and an AR(1)", ["Its deviation", "Acceptance"], rows)


PARTS = (warm, cold, lengths, longest, roughness)
