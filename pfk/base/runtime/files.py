"""Files that are written whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from pfk.base.errors import InputError

PathLike = str | os.PathLike[str]
TEMPORARY_SUFFIX = ".pfk-tmp"


def _temporary(path: Path) -> Path:
    """Make a temporary name in the same folder as `path`, since only there is a rename atomic."""
    return path.with_name(f".{uuid.uuid4().hex}{TEMPORARY_SUFFIX}")


def _unwritable(path: PathLike, reason: object) -> InputError:
    """The error for a file that cannot be written."""
    return InputError(
        f"Cannot write {path}: {reason}. Choose a file in a folder that you can write to."
    )


def check_writable(path: PathLike) -> None:
    """Fail now, and not after the work, if `path` cannot be written."""
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():
            raise _unwritable(path, "it is not a regular file")
        probe = _temporary(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise _unwritable(path, error.strerror) from error


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is complete and on the disk."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    temporary = _temporary(target)
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
