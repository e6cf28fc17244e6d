"""What is too large is refused before it is made, and a process outlives its models."""

import gc
import re
import signal
import subprocess
import sys
import time
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest

import pfk
from pfk.base.runtime import backend, interrupts, kernels
from tests import cases
from tests.cases import key
from tests.unserved import UNSERVED

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
OVERSIZED = {
    "pfk.sample(key, counts(1000, 365), 10, memory_limit=2**30)": "1 GiB.*harmonics",
    "pfk.sample(key, counts(1000, 365), 10)": "4 GiB.*harmonics",
    "pfk.prepare(key, counts(2000, 365, family='gaussian', dispersion=1))": "harmonics",
    "pfk.fit(key, models.structural, counts(1000, 2).emission.family.y, "
    "fixed={'season_365': 0})": "harmonics",
    "counts(20, 5000)": "limit is 2,000.*harmonics",
    "counts(20, 10**9 + 0.5)": "limit is 2,000",
    "models.bernoulli_environment(key, 10**6, 0.5)": "pfk.study",
    "pfk.sample(key, volatility(np.ones(10**7)), 10)": "shorter series",
    "pfk.sample(key, volatility(np.ones(10**6)), 10)": "hull.*shorter series",
    "pfk.sample(key, volatility(np.ones(10**5)), 10**6)": "paths alone",
    "pfk.sample(key, models.confined_walk(10**9, sd=0.1), 10)": "shorter series",
    "pfk.prepare(key, models.confined_walk(10**9, sd=0.1))": "shorter series",
    "pfk.study('study', lengths=[8], environments=10**12)": "Ask for fewer",
}
_REFUSING = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
import jax, numpy as np, pfk
from pfk import models
key = jax.random.key(0)
def counts(length, period, **more):
    return models.structural(np.arange(length) % 5, level=0.02, seasons={period: 0.0}, **more)
def volatility(y):
    return models.stochastic_volatility(y, mu=0.0, rho=0.9, sigma=0.3)
for case in sys.argv[1:]:
    try:
        print("returned", type(eval(case)))
    except pfk.LimitError as error:
        print(str(error).replace("\\n", " "))
"""


@on_linux
def test_what_is_too_large_is_refused_under_a_cap_on_memory_and_time(tmp_path):
    command = [sys.executable, "-c", _REFUSING, *OVERSIZED]
    lines = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()
    for (case, pattern), line in zip(OVERSIZED.items(), lines, strict=True):
        assert re.search(pattern, line), (case, line)
    assert not list(tmp_path.iterdir())


@on_linux
def test_weekly_counts_are_drawn_in_a_gibibyte():
    script = (
        "import jax, pfk, resource; from tests.unserved import weekly_counts\n"
        "draws = pfk.sample(jax.random.key(0), weekly_counts(50), 100, memory_limit=2**30)\n"
        "status = open('/proc/self/status').read()\n"
        "print(draws.details['acceptance'], status.split('VmHWM:')[1].split()[0])"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parents[1])
    acceptance, kibibytes = map(float, output.split())
    assert acceptance > 0.03
    assert kibibytes < 2**20


@pytest.mark.usefixtures("without_hull")
def test_a_limit_on_memory_changes_no_method():
    with pytest.raises(pfk.LimitError, match=r"^The grid envelope.*raise memory_limit"):
        pfk.sample(key(0), cases.volatility(), 1, memory_limit=2e5)


@pytest.mark.parametrize("name", UNSERVED)
def test_a_refusal_gives_the_cause_in_the_models_terms(name):
    make, words = UNSERVED[name]
    with pytest.raises(pfk.PfkError, match=f"(?s)No method.*{words}"):
        pfk.sample(key(0), make(), 100)


@pytest.mark.quick
def test_the_oldest_kernels_are_freed_and_the_users_own_are_kept(monkeypatch, compilations):
    monkeypatch.setattr(kernels, "_KEPT", type(kernels._KEPT)())
    for name, value in {"MOST_KEPT": 4, "_FEWEST_KEPT": 1, "_FREED_TOGETHER": 1}.items():
        monkeypatch.setattr(kernels, name, value)
    own, ours = jax.jit(lambda x: x + 1), backend.host_jit()(lambda x: x + 2)
    own(np.ones(1))
    ours(np.ones(2))
    oldest = weakref.ref(next(iter(kernels._KEPT.values())).__wrapped__)
    for size in range(3, 9):
        ours(np.ones(1))
        ours(np.ones(size))
    assert len(kernels._KEPT) == 4
    assert oldest() is None
    compilations.clear()
    own(np.ones(1))
    ours(np.ones(1))
    assert compilations == []
    assert ours(np.ones(2)).tolist() == [3, 3]
    assert len(compilations) == 1


def crowded(monkeypatch, spare, each):
    """A process with so many maps to spare, of which each kernel takes `each`."""
    monkeypatch.setattr(kernels, "_KEPT", type(kernels._KEPT)())
    monkeypatch.setattr(kernels, "maps_left", lambda: spare - each * len(kernels._KEPT))


@pytest.mark.parametrize(("spare", "kept"), [(60_000, 200), (23_000, 136), (6000, 40), (2000, 0)])
def test_code_is_freed_by_what_is_left_before_the_users_own_compilation(monkeypatch, spare, kept):
    crowded(monkeypatch, spare, each=40 if spare < 10_000 else 66)
    monkeypatch.setattr(kernels, "_next_count", 0.0)
    kernels._KEPT.update(dict.fromkeys(range(200)))
    jax.jit(lambda x: x + 1)(1.0)
    assert list(kernels._KEPT) == list(range(200 - kept, 200))


def test_a_few_large_kernels_all_go_before_a_process_is_refused(monkeypatch):
    crowded(monkeypatch, 6000, each=1000)
    kernels._KEPT.update(dict.fromkeys(range(4)))
    assert backend.host_jit()(lambda x: x)(1.0) == 1
    assert len(kernels._KEPT) == 1
    crowded(monkeypatch, 2000, each=1000)
    with pytest.raises(pfk.LimitError, match="clear_caches"):
        backend.host_jit()(lambda x: x)(1.0)


def test_an_interrupt_in_a_callback_of_the_collector_is_not_lost(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupted(phase, details):
        gc.callbacks.remove(interrupted)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), interrupts.never_lost():
        gc.callbacks.append(interrupted)
        gc.collect()
        for _ in range(1000):
            time.sleep(0.01)


@on_linux
@pytest.mark.parametrize(
    "program", [[sys.executable, "-m", "pfk"], [str(Path(sys.executable).with_name("pfk"))]]
)
def test_an_interrupt_during_the_imports_ends_the_command(program, tmp_path):
    study = ["study", "--lengths", "4096", "--environments", "100000", "--out", "study"]
    with subprocess.Popen(
        [*program, *study],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while (
                process.poll() is None
                and "jaxlib" not in Path(f"/proc/{process.pid}/maps").read_text()
            ):
                time.sleep(0.01)
            process.send_signal(signal.SIGINT)
            _, messages = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Traceback" not in messages
