"""A folder of several betas, which holds the folder of one study for each."""

import json
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from pfk.base.errors import InputError
from pfk.studies import store
from pfk.studies.settings import Settings

SUMMARY = "summary.json"
FIGURE = "betas.png"


def members(folder: Path) -> list[Path]:
    """List the subfolder of each beta. There are none if `folder` holds a study of one beta."""
    return [] if store.is_study(folder) else sorted(filter(store.is_study, folder.glob("beta=*")))


def _place(folder: Path, beta: float) -> Path:
    """The folder that a study gives this beta."""
    return folder / f"beta={beta + 0.0!r}".removesuffix(".0")


def _reported(folder: Path) -> list[float]:
    """The betas in the folder's last summary, if that can be read."""
    try:
        studies = json.loads((folder / SUMMARY).read_bytes())["studies"]
        return [float(one["settings"]["beta"]) for one in studies]
    except (OSError, ValueError, LookupError, TypeError):
        return []


def require_all(folder: Path, present: Collection[float]) -> None:
    """Raise if a beta in the folder's last summary is not among those `present`."""
    for beta in _reported(folder):
        if beta not in present:
            raise InputError(
                f"{_place(folder, beta) / store.MANIFEST} is missing, or is that of another beta. "
                f"Restore it, or run the study's command again with beta {beta:g}. To go on "
                f"without that beta, delete {folder / SUMMARY}."
            )


def places(folder: Path, wanted: list[Settings]) -> dict[Settings, Path]:
    """Choose a folder for each of the `wanted` settings, which differ only in beta.

    Raises if they conflict with what `folder` already holds.
    """
    existing = members(folder)
    if len(wanted) == 1 and not existing:
        return {wanted[0]: folder}
    if store.is_study(folder):
        raise InputError(f"{folder} holds a study of one beta. Choose a new folder for several.")
    for name in () if existing else (SUMMARY, FIGURE):
        if (folder / name).exists():
            raise InputError(f"A study in {folder} would overwrite {name}. Choose a new folder.")
    found = {settings: _place(folder, settings.beta) for settings in wanted}
    present = {settings.beta for settings in wanted}
    for member in existing:
        try:
            old = store.open_store(member).settings
        except store.NoManifest:
            if member in found.values():  # this run mends it
                continue
            raise
        present.add(old.beta)
        differences = replace(old, beta=wanted[0].beta).differences(wanted[0])
        store.refuse_other_settings(member, differences)
    require_all(folder, present)
    return found
