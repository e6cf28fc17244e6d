"""Host threads that keep every core and device busy. No other module starts or ends one."""

import contextlib
import contextvars
import itertools
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any, TypeVar

import jax

from pfk.base.runtime import backend, checks, devices

Task = TypeVar("Task")
Result = TypeVar("Result")
_LOCAL = threading.local()
_NAME = "pfk"  # starts the name of each thread


class Cancelled(Exception):
    """Another thread failed, or the user interrupted the run."""


def stop_if_cancelled(pending: object = None) -> None:
    """Raise `Cancelled` if this thread was told to stop. Call it between compiled calls.

    `pending` is the result of the last call, if the caller does not wait for that itself. A CPU
    waits for it here, or it would queue up work that cannot be cancelled.
    """
    if pending is not None and backend.on_cpu():
        jax.block_until_ready(pending)
    if hasattr(_LOCAL, "stop") and _LOCAL.stop.is_set():
        raise Cancelled


def thread_number() -> int:
    """Which of the threads of a `DeviceThreads` this is."""
    return _LOCAL.number


class DeviceThreads(futures.ThreadPoolExecutor):
    """One thread for each core or device, at most. Leaving its block cancels what still runs."""

    def __init__(self, most: int | None = None) -> None:
        self.devices = backend.workers()[:most]
        self._stop = threading.Event()
        numbers = itertools.count()

        def start() -> None:
            _LOCAL.number = next(numbers)
            _LOCAL.stop = self._stop

        super().__init__(len(self.devices), _NAME, initializer=start)

    def submit(
        self, function: Callable[..., Result], /, *args: Any, **kwargs: Any
    ) -> futures.Future[Result]:
        """Run a function in float64 and the caller's context, on the device of its thread."""

        def on_device() -> Result:
            device = self.devices[thread_number()]
            # Naming the usual device would only make JAX trace everything again.
            usual = device == devices.chosen()[0]
            with (
                checks.float64(),
                contextlib.nullcontext() if usual else jax.default_device(device),
            ):
                return function(*args, **kwargs)

        return super().submit(contextvars.copy_context().run, on_device)

    def finished(
        self, work: Callable[[Task], Result], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Result]]:
        """Run `work` on every task, and yield each task with its result as it finishes."""
        running = {self.submit(work, task): task for task in tasks}
        for future in futures.as_completed(running):
            yield running.pop(future), future.result()

    def __exit__(self, kind: object, *error: object) -> None:
        """Cancel the work and wait for the threads. After Ctrl-C, do not wait for them."""
        self._stop.set()
        self.shutdown(wait=kind is not KeyboardInterrupt, cancel_futures=True)


@contextlib.contextmanager
def beside(function: Callable[..., Result], *arguments: Any) -> Iterator[futures.Future[Result]]:
    """Run a function on a spare thread while the block runs. It is mostly for compiling."""
    with DeviceThreads(1) as thread:
        yield thread.submit(function, *arguments)


def ended_within(seconds: float) -> bool:
    """Wait up to `seconds` for the threads that Ctrl-C left running, and say whether all ended."""
    deadline = time.monotonic() + seconds
    own = [thread for thread in threading.enumerate() if thread.name.startswith(_NAME)]
    for thread in own:
        thread.join(max(deadline - time.monotonic(), 0))
    return not any(thread.is_alive() for thread in own)
