"""Make sure that Ctrl-C is never lost. This module imports nothing slow, so it can load first.

Python raises `KeyboardInterrupt` in whatever Python code runs next. JAX has a callback in each
collection of garbage, and an exception in such a callback is printed and then ignored.
"""

import _thread
import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

INTERRUPTED = 130  # the status with which shells report SIGINT
_DELAY = 0.02  # seconds, for the callback that lost an interrupt to end


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    """Within this block, an interrupt that Python would ignore is raised again."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = sys.unraisablehook

    def again(unraisable: Any) -> None:
        if isinstance(unraisable.exc_value, KeyboardInterrupt):
            threading.Timer(_DELAY, _thread.interrupt_main).start()
        else:
            usual(unraisable)

    sys.unraisablehook = again
    try:
        yield
    finally:
        sys.unraisablehook = usual


def _is_the_command() -> bool:
    """Whether this process was started as `pfk` or as `python -m pfk`."""
    if sys.argv[:1] == ["-m"]:  # as it is while Python imports the package of that module
        return sys.orig_argv[-len(sys.argv)] in ("pfk", "-mpfk")
    return bool(sys.argv) and Path(sys.argv[0]).name in ("pfk", "pfk.exe")


def _end_at_once(number: int, frame: object) -> None:
    """The handler of Ctrl-C during imports, when there is nothing to tidy."""
    os.write(2, b"\nAborted!\n")
    os._exit(INTERRUPTED)


def guard_imports() -> None:
    """Let Ctrl-C end the command at once while it imports. A library's user is left alone."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if usual and _is_the_command() and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, _end_at_once)


def imports_are_done() -> None:
    """Let Ctrl-C raise as usual again, since from here on the command has work to tidy."""
    if signal.getsignal(signal.SIGINT) is _end_at_once:
        signal.signal(signal.SIGINT, signal.default_int_handler)


guard_imports()
