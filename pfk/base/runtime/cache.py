"""Keep compiled code on disk, so that later processes need not compile it again."""

import contextlib
import os
import re
import stat
import sys
import warnings
import zlib
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from pfk.base.errors import InputError
from pfk.base.runtime.files import PathLike, atomic_write

MOST_BYTES = 2**30  # a kind of model takes a few MiB at most
_ENTRY = re.compile(r".*-[0-9a-f]{64}-cache")  # the names that JAX gives its entries
_STAMP = ".pfk-checked"  # entries older than this file have been found whole
_ZSTD = b"\x28\xb5\x2f\xfd"  # starts an entry where Python has that compression; else it is zlib


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    """JAX's files in a folder. Another process may remove one at any time."""
    found = {}
    for path in folder.iterdir():
        if _ENTRY.fullmatch(path.name):
            with contextlib.suppress(FileNotFoundError):
                found[path] = path.stat()
    return found


def _is_whole(data: bytes) -> bool:
    """Whether an entry decompresses. One that this Python cannot judge counts as whole."""
    decompress = zlib.decompress
    if data.startswith(_ZSTD):
        module = sys.modules.get("compression.zstd") or sys.modules.get("zstandard")  # JAX's choice
        if module is None:
            return True
        decompress = module.decompress
    try:
        decompress(data)
    except Exception:  # each library has an error of its own
        return False
    return True


def _remove_damaged(folder: Path) -> None:
    """Remove new entries that were cut short. JAX would warn of one, and never write it again."""
    stamp = folder / _STAMP
    checked = stamp.stat().st_mtime if stamp.exists() else 0.0
    with atomic_write(stamp):  # it is made now, and takes its place once all have been checked
        for path, status in _entries(folder).items():
            with contextlib.suppress(FileNotFoundError):
                if max(status.st_mtime, status.st_ctime) >= checked and not _is_whole(
                    path.read_bytes()
                ):
                    path.unlink()


def _trim(folder: Path) -> None:
    """Remove the entries that have gone unused the longest, until the rest fit in MOST_BYTES."""
    entries = _entries(folder)
    size = 0
    for path in sorted(entries, key=lambda p: -max(entries[p].st_atime, entries[p].st_mtime)):
        size += entries[path].st_size
        if size > MOST_BYTES:
            path.unlink(missing_ok=True)


def _is_own_group(number: int) -> bool:
    """Whether this is the group that many systems give to one user alone, under the same name."""
    import grp
    import pwd

    try:
        user = pwd.getpwuid(os.getuid()).pw_name
        group = grp.getgrgid(number)
    except KeyError:
        return False
    return group.gr_name == user and set(group.gr_mem) <= {user}


def _is_shared(folder: Path) -> bool:
    """Whether a folder exists that another user can write to, by its owner and its mode."""
    if os.name != "posix" or not os.path.isdir(folder):
        return False
    status = folder.stat()
    by_group = status.st_mode & stat.S_IWGRP and not _is_own_group(status.st_gid)
    return bool(status.st_uid not in (0, os.getuid()) or status.st_mode & stat.S_IWOTH or by_group)


def _warn_of_sharing(folder: Path, consequence: str) -> None:
    """Warn that other users can write to the folder."""
    warnings.warn(
        f"Other users can write to {folder}, {consequence}. Use a folder of your own, and run "
        "chmod go-w on it.",
        RuntimeWarning,
        stacklevel=4,
    )


def _warn_and_tidy(folder: Path, is_bounded: bool) -> None:
    """Warn if the folder in use is shared, and tidy it as far as it can be written to."""
    if _is_shared(folder):
        _warn_of_sharing(folder, "and JAX will run any code that they put there")
    with contextlib.suppress(OSError, InputError):
        if is_bounded:
            _trim(folder)
        _remove_damaged(folder)


def _usual_folder() -> Path:
    """pfk's folder within the user's cache folder."""
    import platformdirs

    return platformdirs.user_cache_path("pfk")


def keep_compilations(folder: PathLike | None = None) -> Path:
    """Keep what JAX compiles on disk, for all of this process and for later ones that call this.

    JAX runs what it finds in the folder, so this warns if others can write to it. Each call removes
    damaged entries, and the least used beyond 1 GiB. A folder that only JAX's own settings name
    keeps JAX's own bound.

    Args:
        folder: by default the one that JAX has been told of, or else pfk's in your cache folder.

    Returns:
        The folder.

    Examples:
        >>> keep_compilations("~/.cache/my-study").name  # doctest: +SKIP
        'my-study'
    """
    known = jax.config.values["jax_compilation_cache_dir"]
    path = Path(folder or known or _usual_folder()).expanduser()
    is_ours = folder is not None or known is None
    if is_ours:
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not os.access(path, os.W_OK):
                raise PermissionError("it is read-only")
        except OSError as error:
            raise InputError(
                f"Cannot keep compiled code in {path} ({error}). Name another folder."
            ) from error
        jax.config.update("jax_compilation_cache_dir", str(path))
        compilation_cache.reset_cache()  # JAX decides at its first compilation whether it has one
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if is_ours or known:  # an empty name turns JAX's cache off
        _warn_and_tidy(path, is_bounded=is_ours)
    return path


def keep_for_a_command() -> None:
    """Turn on the cache for the `pfk` command, but only where that is possible and safe.

    The user has not asked for it, so a folder that cannot be used is no error.
    """
    known = jax.config.values["jax_compilation_cache_dir"]
    if known:
        _warn_and_tidy(Path(known), is_bounded=False)
    elif known is None and _is_shared(_usual_folder()):
        _warn_of_sharing(_usual_folder(), "so pfk neither keeps nor runs compiled code there")
    elif known is None:
        with contextlib.suppress(InputError):
            keep_compilations()
