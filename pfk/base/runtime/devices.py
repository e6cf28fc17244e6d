"""Which device does the work, how much memory it has, and whether a GPU is going unused."""

import contextlib
import shutil
import subprocess
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import jax
import numpy as np

from pfk.base.errors import LimitError

CPU_LIMIT = 4 * 2**30  # bytes
_SHARE = 0.8  # of a card's free memory. The rest is for XLA's own scratch space.
_CUDA = ("cuda12", "cuda13")
_PATIENCE = 20  # seconds for the driver's tool to answer


def chosen() -> list[jax.Device]:
    """List the devices that this thread may use: that of `jax.default_device`, or else all."""
    wanted = jax.default_device.value
    return [wanted] if isinstance(wanted, jax.Device) else jax.local_devices(backend=wanted)


def is_cpu(device: jax.Device) -> bool:
    """Whether a device is a CPU."""
    return device.platform == "cpu"


def on_host() -> contextlib.AbstractContextManager[Any]:
    """A block whose work goes to the CPU, which is far better at small steps in sequence."""
    if is_cpu(chosen()[0]):
        return contextlib.nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return contextlib.nullcontext()


def moved_here(key: jax.Array) -> jax.Array:
    """Copy a key so that it is tied to no device, or compiled work would follow it there."""
    words: Any = np.asarray(jax.random.key_data(key))
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))


def default_limit() -> float:
    """The `memory_limit` where the user gives none: on a card, most of what JAX has free there."""
    known = [None if is_cpu(device) else device.memory_stats() for device in chosen()]
    free = [s["bytes_limit"] - s.get("bytes_in_use", 0) for s in known if s and "bytes_limit" in s]
    return _SHARE * min(free) if free else CPU_LIMIT


@contextlib.contextmanager
def memory_errors() -> Iterator[None]:
    """Turn XLA's running out of memory into an error with a remedy."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not str(error).startswith("RESOURCE_EXHAUSTED"):
            raise
        reason = str(error).partition("\n")[0].removeprefix("RESOURCE_EXHAUSTED: ")
        raise LimitError(
            f"The device ran out of memory ({reason}). Lower memory_limit, or free your arrays. "
            "If processes share the card, start each with XLA_PYTHON_CLIENT_MEM_FRACTION set "
            "to its share, since JAX takes 75% at the start."
        ) from error


def _version(package: str) -> str | None:
    """The version of an installed package, or None if it is absent."""
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _cards() -> list[str]:
    """The NVIDIA cards that the driver sees, by name."""
    if shutil.which("nvidia-smi") is None:
        return []
    command = ["nvidia-smi", "--query-gpu=name", "--format=csv,noheader"]
    try:
        answer = subprocess.run(
            command, capture_output=True, text=True, timeout=_PATIENCE, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return []
    return [line.strip() for line in answer.stdout.splitlines() if line.strip()]


def plugin_fault() -> str | None:
    """Describe a mismatch between a CUDA plugin and jaxlib, if any, without starting a back end."""
    jaxlib = _version("jaxlib")
    for cuda in _CUDA:
        for package in (f"jax-{cuda}-plugin", f"jax-{cuda}-pjrt"):
            if _version(package) not in (None, jaxlib):
                return (
                    f"{package} is {_version(package)} and jaxlib is {jaxlib}, so JAX cannot use "
                    f'the GPU. Run: pip install "jax[{cuda}]=={_version("jax")}"'
                )
    return None


def unused_gpu() -> str | None:
    """Return a warning if this machine has an NVIDIA card and the work would go to the CPU."""
    cards = _cards() if is_cpu(chosen()[0]) else []
    if not cards:
        return None
    finding = f"This machine has a GPU ({cards[0]}), and JAX is not using it."
    if jax.config.values["jax_platforms"] == "cpu":
        return f"{finding} Run: unset JAX_PLATFORMS"
    installed = [cuda for cuda in _CUDA if _version(f"jax-{cuda}-plugin")]
    command = f'pip install "jax[{(installed or _CUDA)[0]}]=={_version("jax")}"'
    advice = "See that CUDA_VISIBLE_DEVICES shows it, and then run" if installed else "Run"
    return f"{finding} {advice}: {command}"
