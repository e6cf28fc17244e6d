"""How soon, and in how much memory, a model at the edge of pfk's reach is drawn or refused."""

import os
import subprocess
import sys

from benchmarks.measure import AVX2, show, timed
from tests.unserved import UNSERVED

_SCRIPT = """
import jax, pfk
from tests.unserved import UNSERVED, weekly_counts
try:
    pfk.sample(jax.random.key(0), {model}, 100)
    print("Drawn")
except pfk.PfkError:
    print("Refused")
print(next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))
"""


def whole_process(clock, model, more):
    """The outcome, the seconds, the units and the peak MiB, with the import and no cache."""
    environment = {n: v for n, v in os.environ.items() if n != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", _SCRIPT.format(model=model)]
    before = clock.unit()
    seconds, output = timed(lambda: subprocess.check_output(command, env=environment | more))
    outcome, peak = output.decode().split()
    return outcome, seconds, 2 * seconds / (before + clock.unit()), int(peak) // 1024


def reach(clock, options):
    models = {"Weekly counts near 50, with a season of 52": "weekly_counts(50)"}
    models |= {name: f"UNSERVED[{name!r}][0]()" for name in UNSERVED}
    rows = [
        [name, *whole_process(clock, model, {}), whole_process(clock, model, AVX2)[2]]
        for name, model in models.items()
    ]
    header = ["Model", "Outcome", "Seconds", clock.name, "Peak MiB", f"{clock.name}, AVX2"]
    show("100 draws or a refusal, in a new process", header, rows)
