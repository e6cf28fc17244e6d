"""Warnings that one thread can silence without changing what the others hear."""

import contextlib
import contextvars
import threading
import warnings
from collections.abc import Iterator

_IS_QUIET = contextvars.ContextVar("is_quiet", default=False)
_FILTERS = threading.RLock()


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Drop the warnings of `notify` in this thread, and in the work that it gives pfk's threads.

    A search builds many models from the same data, and only one of them should warn.
    """
    token = _IS_QUIET.set(True)
    try:
        yield
    finally:
        _IS_QUIET.reset(token)


def notify(message: str, category: type[Warning], stacklevel: int) -> None:
    """Warn about a model's data or priors, except within `quietly`."""
    if not _IS_QUIET.get():
        warnings.warn(message, category, stacklevel=stacklevel + 1)


@contextlib.contextmanager
def ignoring(modules: str) -> Iterator[None]:
    """Ignore another library's warnings, if they point at a module that matches this pattern.

    Python's filters belong to the whole process. So threads take turns, or the last to leave
    would put back the filters of the first.
    """
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=modules)
        yield
