"""Compiled code that outlives the process."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from pfk.errors import InputError
from pfk.runtime.files import PathLike


def keep_compilations(folder: PathLike | None = None) -> Path:
    """Keep what JAX compiles on disk, for all of this process and for later ones that call this.

    JAX runs what it finds in the folder, so let no one else write to it.

    Args:
        folder: by default the one that JAX has been told of, or else pfk's in your cache folder.

    Returns:
        The folder.

    Examples:
        >>> keep_compilations("~/.cache/my-study").name  # doctest: +SKIP
        'my-study'
    """
    import platformdirs

    known = jax.config.values["jax_compilation_cache_dir"]
    path = Path(folder or known or platformdirs.user_cache_path("pfk")).expanduser()
    if folder is not None or known is None:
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
    return path
