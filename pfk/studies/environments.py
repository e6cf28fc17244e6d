"""One environment of a study, made again from its length and number."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pfk.base.errors import InputError
from pfk.base.runtime import checks, memory
from pfk.models import lattice
from pfk.studies.disorder import environment_labels, whole_environments
from pfk.studies.own_disorder import own_disorder, own_site_disorder
from pfk.studies.settings import LONGEST, Settings

_ENTRY_BYTES = 40  # for each entry of the array and dimension, while it is made


def with_function(settings: Settings, function: Callable[..., Any] | None) -> Settings:
    """Put the user's disorder function into settings, after checking it by the stored digest."""
    if function is None and (settings.function is None or settings.own is not None):
        return settings
    if settings.function is None:
        raise InputError(f"This study's disorder is {settings.disorder}. Leave out disorder=.")
    if function is None:
        raise InputError("A folder does not store your disorder. Pass the function as disorder=.")
    by_site = settings.disorder == "site function"
    own = own_site_disorder(function, settings.dimension) if by_site else own_disorder(function)
    if own.digest != settings.function:
        raise InputError("That is not the function with which the study was made. Pass that one.")
    return dataclasses.replace(settings, own=own)


def energies(settings: Settings, length: int, number: int, times: int | None = None) -> np.ndarray:
    """Make an environment as `directed_polymer` takes it, or only its first `times` rows."""
    length = checks.as_count("length", length)
    number = checks.as_count("number", number, 0)
    if number >= 2**32 or length > LONGEST["transfer"][0]:
        raise InputError("No study has such an environment. Check its length and its number.")
    times = times or length
    entries = times * (2.0 * times) ** settings.dimension
    need = _ENTRY_BYTES * settings.dimension * entries
    memory.require(need, f"An environment of length {times:,}", "Take one of a shorter length.")
    labels = environment_labels(settings.seed, length, np.array([number]))
    with checks.float64():
        return lattice.by_position(whole_environments(settings, times, labels)[0])
