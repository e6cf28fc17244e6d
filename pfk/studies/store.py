"""A study's folder: its manifest and its shards. docs/formats.md describes it."""

import contextlib
import json
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pfk.errors import InputError, PfkError
from pfk.runtime.files import TEMPORARY_SUFFIX, PathLike, atomic_write
from pfk.studies.settings import Observables, Settings, Values
from pfk.studies.sharding import Shard, shards_for, whole_shard
from pfk.studies.shards import observe
from pfk.version import __version__

FORMAT_VERSION = 3
_SAME = 1e-6  # relative: an observable that agrees so well on the probe has not changed
MANIFEST = "study.json"
OUTPUTS = (
    "summary.json",
    "environments.csv",
    "exponent.png",
    "slopes.png",
    "free_energy.png",
    "end_point.png",
)
BY_BETA = ("summary.json", "betas.png")  # the outputs of a folder of several betas
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile)


class NoManifest(InputError):
    """The manifest is missing or damaged."""


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON, whole or not at all."""
    with atomic_write(path) as file:
        file.write(json.dumps(content, indent=2, allow_nan=False).encode() + b"\n")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system frees the lock if its holder is killed."""
    import filelock

    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / ".lock", blocking=False)
        lock.acquire()
    except filelock.Timeout as error:
        raise PfkError(
            f"Another run is using {folder}. Wait for it to end, or choose another folder."
        ) from error
    except OSError as error:
        raise InputError(
            f"Cannot use the folder {folder}: {error.strerror}. Choose another."
        ) from error
    try:
        yield
    finally:
        lock.release()


@dataclass
class Store:
    """The folder of a study of one beta."""

    folder: Path
    settings: Settings
    environments: dict[int, int]  # for each length, the most that any run asked for
    probe: dict[str, Any]  # the observables on one fixed path, to notice if they change

    def shards(self, length: int, environments: int) -> Iterator[Shard]:
        """Those that hold the first so many environments of a length."""
        return shards_for(self.settings, length, environments)

    def path(self, shard: Shard) -> Path:
        """The file of a shard."""
        return self.folder / "shards" / str(shard.length) / f"{shard.number:06d}.npz"

    def _identity(self, shard: Shard) -> str:
        """What a shard's file says of itself, so that a misplaced one is noticed."""
        return f"{self.settings.fingerprint()}/{shard.length}/{shard.number}"

    def _whole(self, shard: Shard) -> Shard:
        """All the environments that the file of this shard has room for."""
        return whole_shard(self.settings, shard.length, shard.number)

    def _stored(self, shard: Shard) -> Values | None:
        """The columns in a shard's file; None if it is missing, damaged or out of place."""
        with contextlib.suppress(*_DAMAGE), _open_shard(self.path(shard)) as file:
            if str(file["identity"]) == self._identity(shard):
                names = (n.removeprefix("value_") for n in file.files if n.startswith("value_"))
                wanted = dict.fromkeys([*self.settings.columns, *names])
                return {name: file[f"value_{name}"] for name in wanted}
        return None

    def lacking(self, shard: Shard) -> Shard | None:
        """The environments to compute, for the file to have all of this shard in every column."""
        if self.settings.legacy:  # such a file is always full
            shard = self._whole(shard)
        stored = self._stored(shard)
        if stored is None:
            return shard
        stop = shard.first + len(stored["fallback"])
        if not stored.keys() >= set(self.settings.of_marginals):
            return shard._replace(stop=max(stop, shard.stop))
        return shard._replace(first=stop) if stop < shard.stop else None

    def write(self, shard: Shard, values: Values) -> None:
        """Add what `lacking` asked for to a file, whole or not at all. No stored value changes."""
        skipped = shard.first - self._whole(shard).first
        stored = self._stored(shard) or {}
        if skipped and not stored:  # it was damaged meanwhile, and the next run computes it all
            return
        merged = stored | values
        for name, old in stored.items():
            new = values.get(name, np.full(shard.size, np.nan))
            merged[name] = np.concatenate([old, new[len(old) - skipped :]])
        self.path(shard).parent.mkdir(parents=True, exist_ok=True)
        arrays: dict[str, Any] = {f"value_{name}": column for name, column in merged.items()}
        with atomic_write(self.path(shard)) as file:
            version = self.settings.format_version
            np.savez(file, format_version=version, identity=self._identity(shard), **arrays)

    def read(self, shard: Shard) -> Values | None:
        """The columns of all the environments in a shard's file, with NaN for those it lacks."""
        stored = self._stored(shard)
        if stored is None:
            return None
        absent = np.full(len(stored["fallback"]), np.nan)
        return {n: stored.get(n, absent) for n in (*self.settings.columns, *self.settings.optional)}

    def save_manifest(self) -> None:
        """Write `study.json`."""
        content = {
            "format_version": self.settings.format_version,
            "pfk_version": __version__,
            "settings": self.settings.as_json(),
            "fingerprint": self.settings.fingerprint(),
            "environments": {str(n): count for n, count in sorted(self.environments.items())},
            "probe": self.probe,
            "marginals": self.settings.marginals,
        }
        write_json(self.folder / MANIFEST, content)


@contextlib.contextmanager
def _open_shard(path: Path) -> Iterator[Any]:
    """A shard's arrays, once its checksums have passed."""
    with path.open("rb") as raw, np.lib.npyio.NpzFile(raw, allow_pickle=False) as file:
        if file.zip is None or file.zip.testzip() is not None:
            raise ValueError("a checksum fails")
        yield file


def open_store(folder: PathLike) -> Store:
    """The study in a folder, from its manifest."""
    path = Path(folder) / MANIFEST
    try:
        stored = json.loads(path.read_bytes())
        version = stored["format_version"]
        if version <= FORMAT_VERSION:
            settings = Settings.from_json(stored["settings"])
            if settings.fingerprint() != stored["fingerprint"]:
                raise ValueError("its settings do not match their fingerprint")
            settings = replace(settings, marginals=bool(stored.get("marginals")))
            counts = {int(n): int(count) for n, count in stored["environments"].items()}
            return Store(Path(folder), settings, counts, stored["probe"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise NoManifest(
            f"{folder} holds no readable study ({error}). Check the path. If {MANIFEST} is "
            "damaged, run the study's command again: it keeps the shards."
        ) from error
    raise InputError(f"{folder} has format version {version}, from a newer pfk. Upgrade pfk.")


def _probe(settings: Settings, observables: Observables, length: int) -> dict[str, Any]:
    """The observables' values on one fixed path of this length."""
    steps = np.where(np.arange(1, length) ** 2 % 7 < 2, -1, 1)
    path = np.zeros((length, settings.dimension), np.int64)
    path[np.arange(1, length), np.arange(1, length) % settings.dimension] = steps
    values = [observe(observables, name, path.cumsum(axis=0)) for name in settings.observables]
    return {"length": length, "values": values}


def _adopt(folder: Path, settings: Settings, probe: dict[str, Any]) -> Store:
    """A store for a folder with no usable manifest, keeping any shards of these settings."""
    store = Store(folder, settings, {}, probe)
    ours = False
    for path in folder.glob("shards/*/*.npz"):
        identity = None
        with contextlib.suppress(*_DAMAGE), _open_shard(path) as file:
            identity = str(file["identity"]).split("/")
        if identity is None:
            continue
        legacy = settings.as_legacy()
        if legacy and not ours and identity[0] == legacy.fingerprint():
            store.settings = legacy
        if identity[0] != store.settings.fingerprint():
            raise InputError(
                f"{folder} holds shards made with other settings. Choose a new folder."
            )
        length = int(identity[1])
        ours = True
        first = whole_shard(store.settings, length, int(identity[2])).first
        store.environments[length] = max(store.environments.get(length, 0), first + 1)
    for name in () if ours else (MANIFEST, *OUTPUTS):
        if (folder / name).exists():
            raise InputError(f"A study in {folder} would overwrite {name}. Choose a new folder.")
    return store


def _refuse(folder: Path, differences: list[str]) -> None:
    """Raise if the folder's settings differ from the run's in any of these ways."""
    if differences:
        raise InputError(
            f"{folder} holds a study with other settings: {'; '.join(differences)}. Use those "
            "settings to extend it, or choose a new folder."
        )


def members(folder: Path) -> list[Path]:
    """The studies in a folder of several betas."""
    alone = (folder / MANIFEST).exists()
    return [] if alone else sorted(path.parent for path in folder.glob(f"beta=*/{MANIFEST}"))


def places(folder: Path, wanted: list[Settings]) -> dict[Settings, Path]:
    """The folder of each study. These differ only in beta."""
    if len(wanted) == 1 and not members(folder):
        return {wanted[0]: folder}
    if (folder / MANIFEST).exists():
        raise InputError(f"{folder} holds a study of one beta. Choose a new folder for several.")
    for name in () if members(folder) else BY_BETA:
        if (folder / name).exists():
            raise InputError(f"A study in {folder} would overwrite {name}. Choose a new folder.")
    for member in members(folder):
        with contextlib.suppress(NoManifest):
            old = open_store(member).settings
            _refuse(folder, replace(old, beta=wanted[0].beta).differences(wanted[0]))
    return {s: folder / f"beta={s.beta + 0.0!r}".removesuffix(".0") for s in wanted}


def open_for_run(
    folder: Path,
    settings: Settings,
    sizes: dict[int, int],
    observables: Observables,
) -> Store:
    """Start a study, or extend the one in `folder`. The caller holds the lock."""
    try:
        store = open_store(folder)
    except NoManifest:
        store = _adopt(folder, settings, _probe(settings, observables, min(sizes)))
    differences = store.settings.differences(settings)
    if not differences:
        values = _probe(settings, observables, store.probe["length"])["values"]
        if not np.allclose(values, store.probe["values"], rtol=_SAME, atol=0):
            differences = ["an observable gives other values than it did"]
    _refuse(folder, differences)
    for length, environments in sizes.items():
        store.environments[length] = max(store.environments.get(length, 0), environments)
    for pattern in ("", "shards/*/"):
        for leftover in folder.glob(f"{pattern}.*{TEMPORARY_SUFFIX}"):
            leftover.unlink(missing_ok=True)
    marginals = settings.marginals or store.settings.marginals
    store.settings = replace(settings, legacy=store.settings.legacy, marginals=marginals)
    store.save_manifest()
    return store
