"""Where shards are computed: on this machine's threads, on any executor, or on a Dask cluster."""

import contextlib
import itertools
import pkgutil
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

from pfk.base.errors import InputError, PfkError
from pfk.base.runtime import memory
from pfk.base.runtime.workers import DeviceThreads
from pfk.base.version import __version__
from pfk.studies import shards
from pfk.studies.settings import Settings, Values
from pfk.studies.sharding import Shard

Task = tuple[Settings, Shard]
_IN_FLIGHT = 1024
_BETWEEN_CHECKS = 2.0  # seconds
_ANSWER = 10.0  # seconds for which a scheduler or a worker may be silent
_RESUME = "Finished shards are kept, and the same command resumes."
_MORE_MEMORY = (
    "Give each worker more memory (1 GiB or more) or fewer threads, or lower memory_limit."
)


class Workers(NamedTuple):
    """An executor, and how many threads it has if that is known."""

    executor: futures.Executor
    threads: int | None
    # Given the seconds since a shard last arrived, it raises if the work cannot go on.
    check: Callable[[float], None] = lambda silence: None


class _Cluster:
    """Watches a Dask cluster, and raises when the work cannot go on.

    Dask itself waits for ever where there is no worker, only a paused one, or no answer.
    """

    def __init__(self, client: Any, wait: float) -> None:
        self.client = client
        self.wait = wait
        self.staffed = time.monotonic()
        self.unpaused = time.monotonic()
        self.known: set[str] = set()  # the addresses of the workers whose version was checked
        self.seen: set[str] = set()  # the names of all that have been present

    def workers(self) -> dict[str, dict[str, Any]]:
        """What the scheduler knows of each worker, by address. It raises if there is no answer."""
        try:
            found = self.client.sync(self.client.scheduler.identity, callback_timeout=_ANSWER)
            return found["workers"]
        except (OSError, AttributeError, RuntimeError, futures.CancelledError) as error:
            raise PfkError(
                f"The Dask scheduler has stopped, or does not answer. Start it again. {_RESUME}"
            ) from error

    def check(self, silence: float) -> None:
        """Raise if no worker has been able to work for too long, or a new one lacks this pfk."""
        workers = self.workers()
        self._check_pauses(workers, silence)
        self.seen |= {str(one["name"]) for one in workers.values()}
        # A worker that is still in a batch queue is worth waiting for. One that has died is not.
        cluster = self.client.cluster
        awaited = set(map(str, getattr(cluster, "plan", None) or ())) - self.seen
        if workers or awaited or getattr(cluster, "_adaptive", None):
            self.staffed = time.monotonic()
        elif time.monotonic() - self.staffed > self.wait:
            lost = f"Those that it had may have run out of memory. {_MORE_MEMORY} " * bool(
                self.seen
            )
            raise PfkError(
                f"The Dask scheduler has had no workers for {self.wait:g} s. Start some with "
                f"`dask worker`, or raise wait. {lost}{_RESUME}"
            )
        new = list(workers.keys() - self.known)
        if new:
            with contextlib.suppress(OSError):  # a worker that is slow to answer is asked again
                self._compare(new)

    def _check_pauses(self, workers: dict[str, dict[str, Any]], silence: float) -> None:
        """Raise if a worker has long been paused, while nothing ran and no shard arrived.

        One paused worker is enough, since Dask may leave a task with it while others are idle.
        """
        paused = [address for address, one in workers.items() if one.get("status") == "paused"]
        counts = (one["metrics"].get("task_counts", {}) for one in workers.values())
        if not paused or any(count.get("executing") for count in counts):
            self.unpaused = time.monotonic()
        elif min(silence, time.monotonic() - self.unpaused) > self.wait:
            limit = memory.in_words(workers[paused[0]]["memory_limit"] or 0)
            raise PfkError(
                f"Dask has paused the worker at {paused[0]}, which is near its memory limit of "
                f"{limit}, and nothing has run for {self.wait:g} s. {_MORE_MEMORY} {_RESUME}"
            )

    def _compare(self, workers: list[str]) -> None:
        """Raise if any of these workers lacks this version of pfk."""
        options = {"workers": workers, "on_error": "return", "callback_timeout": _ANSWER}
        answers = self.client.run(pkgutil.resolve_name, "pfk:__version__", **options)
        for worker, version in answers.items():
            if isinstance(version, str | ImportError | AttributeError):
                self.known.add(worker)
                if version != __version__:
                    has = f"pfk {version}" if isinstance(version, str) else "no usable pfk"
                    raise PfkError(
                        f"The worker at {worker} has {has}, and this is version {__version__}. "
                        f"Install the same version on every worker. {_RESUME}"
                    )


@contextlib.contextmanager
def opened(executor: Any, wait: float) -> Iterator[Workers]:
    """Yield the workers of the user's `executor`, or this machine's threads if it is None."""
    if executor is None:
        with DeviceThreads() as threads:
            yield Workers(threads, len(threads.devices))
    elif hasattr(executor, "get_executor"):
        cluster = _Cluster(executor, wait)
        cluster.check(0.0)
        count = sum(one["nthreads"] for one in cluster.workers().values()) or None
        yield Workers(executor.get_executor(pure=False), count, cluster.check)
    elif isinstance(executor, futures.Executor):
        yield Workers(executor, None)
    else:
        raise InputError(
            f"executor must be a Dask client or a concurrent.futures one; got {executor!r}."
        )


def results(
    workers: Workers, todo: Iterable[Task], *rest: Any
) -> Generator[tuple[Task, Values], None, None]:
    """Submit the shards, a bounded number at a time, and yield their values as they finish."""
    todo = iter(todo)
    checked = arrived = time.monotonic()
    most = (
        8 * len(workers.executor.devices)
        if isinstance(workers.executor, DeviceThreads)
        else _IN_FLIGHT
    )
    running: dict[futures.Future[Values], Task] = {}
    try:
        while True:
            for task in itertools.islice(todo, most - len(running)):
                arguments: Any = *task, *rest, __version__
                running[workers.executor.submit(shards.compute, *arguments)] = task
            if not running:
                return
            done = futures.wait(running, _BETWEEN_CHECKS, futures.FIRST_COMPLETED).done
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                yield running.pop(future), future.result()
                arrived = time.monotonic()
            if time.monotonic() - checked >= _BETWEEN_CHECKS:
                workers.check(time.monotonic() - arrived)
                checked = time.monotonic()
    except Exception as error:
        if not isinstance(error, PfkError):
            workers.check(0.0)  # it may know the cause
        if isinstance(error, getattr(sys.modules.get("distributed"), "KilledWorker", ())):
            raise PfkError(
                "Each Dask worker that took one of the shards died, most likely for lack of "
                f"memory; their logs have the cause. {_MORE_MEMORY} {_RESUME}"
            ) from error
        if isinstance(error, futures.BrokenExecutor | futures.CancelledError):
            raise PfkError(f"The executor stopped ({error!r}). {_RESUME}") from error
        raise
    finally:
        for future in running:
            future.cancel()
