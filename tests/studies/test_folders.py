"""Nothing is lost: resuming, extending, refusing, and running elsewhere."""

import errno
import json
import math
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pfk
from pfk.studies import executors, shards, store

STUDY = {"beta": 2, "lengths": [8, 16], "environments": 1000}


def outputs(folder):
    return [(folder / name).read_text() for name in ("summary.json", "environments.csv")]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    with ThreadPoolExecutor(1) as serial:
        pfk.study(folder, **STUDY, executor=serial)
    return folder


@pytest.fixture
def copied(unbroken, tmp_path):
    return Path(shutil.copytree(unbroken, tmp_path / "study"))


@pytest.fixture
def computed(monkeypatch):
    seen, compute = [], shards.compute
    monkeypatch.setattr(
        shards, "compute", lambda s, shard, *a: (seen.append(shard), compute(s, shard, *a))[1]
    )
    return seen


def test_what_a_study_leaves(unbroken):
    summary, table = json.loads(outputs(unbroken)[0]), pd.read_csv(unbroken / "environments.csv")
    assert summary["lengths"] == [8, 16]
    assert summary["fallbacks"] == [0, 0]
    assert summary["format_version"] == 3
    assert table.groupby("length")["max_abs"].mean().tolist() == pytest.approx(
        summary["mean_max_abs"]
    )
    assert summary["mean_max_abs"][1] == pytest.approx(4.98, abs=5 * summary["mean_max_abs_se"][1])
    assert all((unbroken / name).stat().st_size for name in store.OUTPUTS)


def test_both_methods_see_the_same_environments_and_none_is_dropped(unbroken, tmp_path):
    found = pfk.study(
        tmp_path, beta=2, lengths=[16], environments=40, method="cftp", work_limit=3e3
    )
    ours, theirs = found.values[16], pfk.report(unbroken).values[16]
    fallback = ours["fallback"]
    assert 0 < fallback.sum() == found.summary["fallbacks"][0] < 40
    assert ours["free_energy"] == pytest.approx(theirs["free_energy"][:40])
    assert (ours["overlap"] == theirs["overlap"][:40])[fallback].all()
    assert (ours["overlap"] != theirs["overlap"][:40])[~fallback].any()


def test_extending_computes_only_what_is_new(unbroken, tmp_path, computed):
    pfk.study(tmp_path, beta=2, lengths=[16], environments=300)
    pfk.study(tmp_path, **STUDY)
    pfk.study(tmp_path, beta=2, lengths=[8], environments=5)
    assert sum(shard.size for shard in computed) == 2000
    assert outputs(tmp_path) == outputs(unbroken)


@pytest.mark.quick
def test_damaged_shards_are_computed_again(unbroken, copied, computed):
    files = sorted(copied.glob("shards/8/*.npz"))
    data = files[0].read_bytes()
    files[0].write_bytes(data[:1500] + bytes([data[1500] ^ 1]) + data[1501:])
    files[1].write_bytes(data[:100])
    files[2].write_bytes(data)
    with pytest.warns(RuntimeWarning, match="000000.npz.*000001.npz.*000002.npz"):
        partial = pfk.report(copied)
    assert repr(partial).startswith("PARTIAL")
    assert (partial.summary["damaged_shards"], partial.summary["complete"]) == (3, False)
    pfk.study(copied, **STUDY)
    assert len(computed) == 3
    assert outputs(copied) == outputs(unbroken)


def test_a_damaged_manifest_is_rebuilt(unbroken, copied, computed):
    (copied / "study.json").write_text("{")
    with pytest.raises(pfk.InputError, match="other settings"):
        pfk.study(copied, **STUDY, seed=1)
    pfk.study(copied, **STUDY)
    assert not computed
    assert outputs(copied) == outputs(unbroken)


@pytest.mark.parametrize("change", [{"beta": 1}, {"seed": 1}, {"method": "cftp"}, {"p": 0.4}])
def test_other_settings_are_refused(unbroken, copied, change):
    with pytest.raises(pfk.InputError, match=f"other settings: {next(iter(change))} is"):
        pfk.study(copied, **{**STUDY, **change})
    assert pfk.report(copied).summary == pfk.report(unbroken).summary


def test_a_changed_observable_is_refused(tmp_path):
    small = {"beta": 2, "lengths": [8], "environments": 1}
    found = pfk.study(tmp_path, **small, observables={"f": lambda path: abs(path).max()})
    assert found.summary["mean_f"] == found.summary["mean_max_abs"]
    assert found.summary["zeta"] is None
    with pytest.raises(pfk.InputError, match="observable gives other values"):
        pfk.study(tmp_path, **small, observables={"f": lambda path: path.sum()})


def test_a_changed_disorder_is_refused(tmp_path):
    small = {"lengths": [8], "environments": 1}
    first = pfk.study(tmp_path, **small, disorder=lambda u: 1.0 * (u < 0.3))
    again = pfk.study(tmp_path, **small, disorder=lambda u: jnp.where(u >= 0.3, 0, 1))
    assert again.summary == first.summary
    assert first.summary["format_version"] == 3
    for message in ("another function", "other settings"):
        with pytest.raises(pfk.InputError, match=message):
            pfk.study(tmp_path, **small, disorder=lambda u: 1.0 * (u < 0.30001))
        (tmp_path / "study.json").write_text("damaged")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"disorder": math.log}, "JAX function"),
        ({"disorder": lambda u: jnp.log(u - 0.5)}, "must be finite"),
        ({"disorder": jnp.zeros((8, 15))}, "directed_polymer"),
        ({"disorder": "pareto", "shape": 0.2}, "lighter tail"),
        ({"beta": [1, math.inf], "method": "cftp"}, "Ground states"),
        ({"beta": []}, "list of numbers"),
        ({"environments": [1, 2, 3]}, "one for each"),
    ],
)
def test_bad_requests(tmp_path, options, message):
    with pytest.raises(pfk.PfkError, match=message):
        pfk.study(tmp_path, **STUDY | options)


def test_several_betas_share_their_environments(unbroken, tmp_path):
    small = {"lengths": [8], "environments": 200}
    pfk.study(tmp_path, beta=[2, math.inf], **small)
    found = pfk.study(tmp_path, beta=100, **small)
    warm, cold, ground = (one.values[8]["free_energy"] for one in found.by_beta.values())
    assert (warm == pfk.report(unbroken).values[8]["free_energy"][:200]).all()
    assert cold / 100 == pytest.approx(ground, abs=0.05)
    assert set(pfk.report(tmp_path).to_pandas()["beta"]) == {2, 100, math.inf}
    assert (tmp_path / "betas.png").exists()
    with pytest.raises(pfk.InputError, match="seed is 0"):
        pfk.study(tmp_path, beta=[3, 4], seed=1, **small)
    with pytest.raises(pfk.InputError, match="one beta"):
        pfk.study(unbroken, beta=[2, 3], **small)


def test_other_peoples_files_and_newer_formats_are_left_alone(tmp_path):
    (tmp_path / "summary.json").write_text("mine")
    with pytest.raises(pfk.InputError, match="would overwrite"):
        pfk.study(tmp_path, **STUDY)
    (tmp_path / "study.json").write_text('{"format_version": 99}')
    with pytest.raises(pfk.InputError, match="newer pfk"):
        pfk.study(tmp_path, **STUDY)


def test_a_full_disk(unbroken, tmp_path, monkeypatch):
    calls = []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(pfk.PfkError, match=r"No space left.*resume"):
            pfk.study(tmp_path, **STUDY)
    assert not pfk.report(tmp_path).summary["complete"]
    pfk.study(tmp_path, **STUDY)
    assert outputs(tmp_path) == outputs(unbroken)


# The command, except that only the first few shards ever finish by themselves.
STALLING = """
import signal, time, pfk.cli
from pfk.studies import shards
signal.signal(signal.SIGINT, signal.default_int_handler)
compute = shards.compute
def stalling(settings, shard, *rest):
    time.sleep(3000 if shard.number else 0)
    return compute(settings, shard, *rest)
shards.compute = stalling
pfk.cli.main()
"""


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_stopped_run_resumes(unbroken, tmp_path, stop, status):
    options = ["--beta", "2", "--lengths", "8,16", "--environments", "1000", "--out", tmp_path]
    with subprocess.Popen([sys.executable, "-c", STALLING, "study", *options]) as process:
        wait_for(lambda: any(tmp_path.glob("shards/*/*.npz")))
        with pytest.raises(pfk.PfkError, match="Another run"):
            pfk.study(tmp_path, **STUDY)
        process.send_signal(stop)
    assert process.returncode == status
    assert not pfk.report(tmp_path).summary["complete"]
    pfk.study(tmp_path, **STUDY)
    assert outputs(tmp_path) == outputs(unbroken)


LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}


def test_a_cluster_with_no_workers_the_wrong_ones_or_no_scheduler(unbroken, tmp_path):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster.scheduler_address) as client,
        ThreadPoolExecutor(1) as background,
    ):
        with pytest.raises(pfk.PfkError, match="no workers for"):
            pfk.study(tmp_path, **STUDY, executor=client, wait=0.5)
        cluster.scale(1)
        client.wait_for_workers(1)
        client.run(exec, "import pfk; pfk.__version__ = '0.0.1'")
        with pytest.raises(pfk.PfkError, match=r"has pfk 0\.0\.1"):
            pfk.study(tmp_path, **STUDY, executor=client)
        cluster.scale(0)
        wait_for(lambda: not client.nthreads())
        run = background.submit(pfk.study, tmp_path, **STUDY, executor=client, wait=math.inf)
        wait_for(lambda: run.done() or cluster.scheduler.tasks)
        cluster.close()
        with pytest.raises(pfk.PfkError, match="scheduler has stopped"):
            run.result()
    pfk.study(tmp_path, **STUDY)
    assert outputs(tmp_path) == outputs(unbroken)


def test_a_dask_cluster_that_loses_a_worker(unbroken, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as background,
    ):
        pids = client.run(os.getpid)
        command = [sys.executable, "-m", "pfk", "study", "--beta", "2", "--lengths", "8,16"]
        command += [
            "--environments",
            "1000",
            "--out",
            tmp_path,
            "--scheduler",
            cluster.scheduler_address,
        ]
        run = background.submit(subprocess.run, command, check=True)
        wait_for(lambda: run.done() or any(client.processing().values()))
        busy = next(worker for worker, tasks in client.processing().items() if tasks)
        os.kill(pids[busy], signal.SIGKILL)
        run.result()
    assert outputs(tmp_path) == outputs(unbroken)


def test_a_dask_worker_that_is_paused_or_keeps_dying(tmp_path):
    distributed = pytest.importorskip("distributed")
    small = {"lengths": [8], "environments": 1}
    # Its threshold of memory is so low that the worker pauses at once.
    options = {"n_workers": 1, "processes": False, "protocol": "tcp://", "memory_limit": "1MiB"}
    with (
        distributed.LocalCluster(**options, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        wait_for(lambda: cluster.workers[0].status.name == "paused")
        with pytest.raises(pfk.PfkError, match=r"paused.*memory limit of 1 MiB.*resumes"):
            pfk.study(tmp_path, **small, executor=client, wait=0.5)
        # The cluster still plans to have its worker, which will never come back.
        with executors.opened(client, wait=1e-9) as workers:
            cluster.sync(cluster.workers[0].close)
            wait_for(lambda: not client.nthreads())
            assert cluster.plan
            with pytest.raises(pfk.PfkError, match=r"no workers.*out of memory"):
                workers.check(0.0)

    class Deadly(ThreadPoolExecutor):
        def submit(self, *arguments):
            future = Future()
            future.set_exception(distributed.KilledWorker("compute", None, 3))
            return future

    with Deadly() as executor, pytest.raises(pfk.PfkError, match=r"died.*more memory.*resumes"):
        pfk.study(tmp_path, **small, executor=executor)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_are_refused_and_do_not_hang(tmp_path):
    jnp.zeros(1)
    with (
        ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork")) as pool,
        pytest.raises(pfk.PfkError, match="spawn"),
    ):
        pfk.study(tmp_path, **STUDY, executor=pool)


@pytest.mark.quick
def test_format_1_stays_readable_and_extends(unbroken, tmp_path):
    folder = Path(shutil.copytree(Path(__file__).parents[1] / "stored" / "study-1", tmp_path / "a"))
    found, stored = pfk.report(folder).summary, json.loads((folder / "summary.json").read_text())
    assert found["complete"]
    assert found["mean_max_abs"] == pytest.approx(stored["mean_max_abs"])
    extended = pfk.study(folder, **STUDY).summary
    assert (extended["format_version"], extended["environments"]) == (1, [1000, 1000])
    assert extended["chi"] == pytest.approx(pfk.report(unbroken).summary["chi"])
    rows = pfk.report(folder).values[8]
    assert np.isnan(rows["exact_end_square"]).sum() == 256
    assert rows["free_energy"] == pytest.approx(pfk.report(unbroken).values[8]["free_energy"])


@pytest.mark.quick
def test_format_2_stays_readable_and_its_environments_stay_the_same(tmp_path):
    folder = Path(shutil.copytree(Path(__file__).parents[1] / "stored" / "study-2", tmp_path / "a"))
    stored, found = pd.read_csv(folder / "environments.csv"), pfk.report(folder)
    assert (found.summary["complete"], found.summary["format_version"]) == (True, 2)
    options = {"beta": math.inf, "disorder": "exponential", "lengths": [8], "environments": 10}
    for study in (found, pfk.study(folder, **options), pfk.study(tmp_path / "b", **options)):
        assert study.values[8]["free_energy"] == pytest.approx(stored["free_energy"].to_numpy())
