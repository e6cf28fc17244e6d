"""Timing, the unit of time, and the data on which everything is measured."""

import argparse
import os
import subprocess
import sys
import time

import jax
import numpy as np

import pfk
from pfk.files.reader import log_returns, read_series
from pfk.files.sources import read_grid
from tests.cases import NILE, NILE_PARAMETERS

key = jax.random.key
VOLATILITY = {"mu": -1.02, "rho": 0.9702, "sigma": 0.178}


def arguments(parts):
    parser = argparse.ArgumentParser(description="Measure pfk and its rivals, side by side.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; the default is all")
    parser.add_argument("--yardstick", help="a program that prints the unit of time, in ns")
    parser.add_argument("--sweep", help="a program that prints the ns for one site of a sweep")
    parser.add_argument(
        "--rates", help="daily rates in a column GBP/USD; else returns are simulated"
    )
    parser.add_argument("--data", help="a folder with the textbook series; else they are simulated")
    parser.add_argument("--particles", help="a Python that has the particles package")
    parser.add_argument("--plot", help="where to save the plot of cost against P")
    return parser.parse_args()


class Clock:
    """Times in yardsticks, the unit being measured beside each timing; else in nanoseconds."""

    def __init__(self, yardstick):
        self.yardstick = yardstick
        self.readings = []
        self.name = "yardsticks" if yardstick else "ns"

    def unit(self):
        self.readings.append(
            float(subprocess.check_output(self.yardstick)) if self.yardstick else 1
        )
        return self.readings[-1] * 1e-9

    def median(self, *functions, repeats=3):
        """The median seconds of each function, taken in turns; and the unit in seconds."""
        units = [self.unit()]
        rows = []
        for _ in range(repeats):
            rows.append([timed(function)[0] for function in functions])
            units.append(self.unit())
        return *np.median(rows, axis=0), np.median(units)


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


AVX2 = {"XLA_FLAGS": "--xla_cpu_max_isa=AVX2"}


def fresh(clock, set_up, more=None):
    """The seconds and the units that `job()` takes in a new process, once `set_up` has made it."""
    script = (
        "import jax, pfk, tempfile; from benchmarks import measure; from tests import cases\n"
        f"key = jax.random.key\n{set_up}\nprint(measure.timed(job)[0])"
    )
    environment = {n: v for n, v in os.environ.items() if n != "JAX_COMPILATION_CACHE_DIR"}
    before = clock.unit()
    seconds = float(
        subprocess.check_output([sys.executable, "-c", script], env=environment | (more or {}))
    )
    return seconds, 2 * seconds / (before + clock.unit())


def core_times():
    """Ticks for which the cores have run, and for which a virtual machine's host kept them."""
    with open("/proc/stat") as file:
        user, nice, system, _, _, hard, soft, steal = map(int, file.readline().split()[1:9])
    return np.array([user + nice + system + hard + soft, steal])


class Sampler:
    """A process that is confined to some cores from its start, and draws when told to."""

    def __init__(self, cores, rates):
        script = (
            f"import os; os.sched_setaffinity(0, {cores})\n"
            "import sys; from benchmarks.measure import *\n"
            f"plan = pfk.prepare(key(0), volatility(returns({rates!r})))\n"
            "for _ in sys.stdin: print(timed(lambda: pfk.sample(key(1), plan, 400))[0], flush=True)"
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen([sys.executable, "-c", script], text=True, **pipes)


def together(*samplers):
    """The mean seconds that these take when they run at the same time."""
    for sampler in samplers:
        print(file=sampler.process.stdin, flush=True)
    return np.mean([float(sampler.process.stdout.readline()) for sampler in samplers])


def returns(rates, length=750):
    if rates:
        return log_returns(read_series(read_grid(rates), column="GBP/USD")).values
    rng = np.random.default_rng(0)
    (mu, rho, sigma) = VOLATILITY.values()
    x = [mu]
    for noise in rng.normal(size=length - 1):
        x.append(mu + rho * (x[-1] - mu) + sigma * noise)
    return np.exp(np.array(x) / 2) * rng.normal(size=length)


def volatility(y, **changes):
    return pfk.models.stochastic_volatility(y, **{**VOLATILITY, **changes})


def nile():
    return pfk.models.linear_gaussian(NILE, **NILE_PARAMETERS)


def show(title, header, rows):
    def cell(value):
        return f"{value:.3g}" if isinstance(value, float | np.floating) else str(value)

    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
