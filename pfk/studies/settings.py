"""What defines a study's law and its random numbers. One folder holds one set of these."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pfk.base.errors import InputError
from pfk.base.runtime import checks
from pfk.models.lattice import is_reached
from pfk.models.polymer import as_beta, as_site
from pfk.studies.own_disorder import OwnDisorder, own_disorder, own_site_disorder

DISORDERS = ("bernoulli", "gaussian", "log-gamma", "exponential", "uniform", "pareto")
METHODS = ("transfer", "cftp")
_LARGEST_BETA = 1e6  # beyond it, log Z has too few digits left to weigh paths by
ENDS = ("free", "pinned")
PATH_STATISTICS = ("max_abs", "max", "end_square", "overlap")
RESERVED = (*PATH_STATISTICS, "free_energy", "fallback", "length", "environment", "identity")
# Columns that a shard may lack. An observable of the same name replaces such a column.
_OF_THE_END = ("exact_end_square", "end_point", "end_mean", "end_variance", "favourite_chance")
FAVOURITE = ("favourite_end", "favourite_end_2", "favourite_end_3")  # the likeliest end, by axis
_OF_THE_MARGINALS = ("replica_overlap", "energy", "entropy")
_OF_THE_MIDDLE = ("middle_mean", "middle_square", "middle_variance")
_OF_A_TWIN = ("free_energy", "end_distance", "overlap")  # the last needs the marginals
_SINCE_FORMAT_3 = {"wall": False, "pinning": 0.0, "velocity": 0.0, "twins": {}}
_NOT_STORED = ("function", "own", "legacy", "marginals", "perturbation")
LONGEST = {"transfer": (1 << 17, 1024, 128), "cftp": (1024, 64, 16)}  # by dimension

Observables = Mapping[str, Callable[[np.ndarray], Any]]
Values = dict[str, np.ndarray]  # columns, with one value for each environment


class Twin(NamedTuple):
    """A second polymer in each environment, and how it differs from the first."""

    name: str
    fraction: float = 1.0  # of the steps
    beta: float | None = None
    perturbation: float = 0.0  # the chance that a site's energy is drawn afresh

    def length(self, whole: int) -> int:
        """The twin's length, when the first polymer has length `whole`."""
        return 1 + max(1, math.floor(self.fraction * (whole - 1) + 0.5))


def _stored_beta(beta: float | None) -> float | str | None:
    """Write an infinite beta as a string, since JSON has no infinity."""
    return beta if beta is None or math.isfinite(beta) else str(beta)


@dataclass(frozen=True)
class Settings:
    """The arguments of `pfk.study` that decide its results. `checked` makes them canonical."""

    beta: float
    disorder: Any  # a name; or a function, until it is checked
    p: float | None = None
    shape: float | None = None
    theta: float | None = None
    end: Any = "free"  # one of ENDS, or a site
    dimension: int = 1
    method: str = "transfer"
    work_limit: float | None = None
    paths: int = 2
    seed: int = 0
    observables: tuple[str, ...] = ()
    wall: bool = False
    pinning: float = 0.0
    velocity: float = 0.0
    twins: Any = ()  # `Twin`s; or the user's dict, until it is checked
    function: str | None = None  # the digest of the user's own disorder
    own: OwnDisorder | None = None  # absent in settings that were read from a folder
    legacy: bool = False  # of format 1 or 2: shards of one size, and one set of paths for all betas
    marginals: bool = False  # whether to add their columns. It changes no other.
    perturbation: float = 0.0  # in the settings of a twin

    def as_json(self) -> dict[str, Any]:
        """Convert the settings to the dict that `study.json` stores."""
        left_out = (*_NOT_STORED, *(_SINCE_FORMAT_3 if self.legacy else ()))
        stored = {name: value for name, value in vars(self).items() if name not in left_out}
        stored["observables"] = list(self.observables)
        stored["beta"] = _stored_beta(self.beta)
        stored["end"] = self.end if isinstance(self.end, str) else list(self.end)
        if not self.legacy:
            changes = (twin._replace(beta=_stored_beta(twin.beta))._asdict() for twin in self.twins)
            stored["twins"] = {change.pop("name"): change for change in changes}
        return stored | ({"function": self.function} if self.function else {})

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Settings":
        """Read settings from the dict that `study.json` stores."""
        changed: dict[str, Any] = {
            "beta": float(stored["beta"]),
            "observables": tuple(stored["observables"]),
            "end": stored["end"] if isinstance(stored["end"], str) else tuple(stored["end"]),
            "twins": _checked_twins(stored.get("twins")),
            "legacy": "twins" not in stored,
        }
        return cls(**stored | changed)

    @property
    def format_version(self) -> int:
        """The format version of a folder with these settings."""
        if not self.legacy:
            return 3
        old = self.disorder in DISORDERS[:3] and self.dimension < 3 and math.isfinite(self.beta)
        return 1 if old else 2

    def as_legacy(self) -> "Settings | None":
        """Return the settings as format 1 or 2 has them, or None if neither can hold them."""
        stored = self.as_json()
        is_old = all(stored.get(name, usual) == usual for name, usual in _SINCE_FORMAT_3.items())
        is_old &= self.end in ENDS and self.disorder != "site function"
        return dataclasses.replace(self, legacy=True) if is_old else None

    def of_twin(self, twin: Twin) -> "Settings":
        """Return the settings with the twin's beta and perturbation, and no twins of their own."""
        beta = self.beta if twin.beta is None else twin.beta
        return dataclasses.replace(self, beta=beta, perturbation=twin.perturbation, twins=())

    def end_site(self, length: int) -> tuple[int, ...] | None:
        """Where a polymer ends, unless it is free. Parity may add 1 to the first coordinate."""
        if self.end == "free":
            return None
        steps = length - 1
        first, *others = (0,) * self.dimension if self.end == "pinned" else self.end
        first += math.floor(self.velocity * steps + 0.5)
        first += (steps - first - sum(others)) % 2
        if not is_reached((first, *others), steps) or (self.wall and first < 0):
            raise InputError(
                f"No path of length {length} can end at {[first, *others]}. Move the end nearer to "
                "the origin and off the wall's far side, or use longer polymers."
            )
        return first, *others

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns that every shard has."""
        return (*PATH_STATISTICS, "free_energy", "fallback", *self.observables)

    @property
    def of_marginals(self) -> tuple[str, ...]:
        """The columns that need the marginals, if those are asked for."""
        twins = (f"{twin.name}_overlap" for twin in self.twins)
        names = (*_OF_THE_MARGINALS, *_OF_THE_MIDDLE, *twins) * self.marginals
        return tuple(name for name in names if name not in self.observables)

    @property
    def optional(self) -> tuple[str, ...]:
        """The names of the columns that a shard may lack, if it was written before they were."""
        twins = (f"{twin.name}_{part}" for twin in self.twins for part in _OF_A_TWIN[:-1])
        names = (*_OF_THE_END, *FAVOURITE[: self.dimension], *twins, *self.of_marginals)
        return tuple(name for name in names if name not in self.observables)

    def fingerprint(self) -> str:
        """Hash the settings. Each shard carries this digest, so it is part of the stored format."""
        return hashlib.sha256(json.dumps(self.as_json(), sort_keys=True).encode()).hexdigest()[:16]

    def differences(self, other: "Settings") -> list[str]:
        """List in words how these stored settings differ from the `other` ones."""
        old = _SINCE_FORMAT_3 | self.as_json()
        new = other.as_json()
        if self.function and other.function and self.function != other.function:
            return ["its disorder was another function"]
        return [f"{n} is {old[n]}, not {new[n]}" for n in new if old.get(n, new[n]) != new[n]]


def checked_beta(given: object, method: str) -> float:
    """Convert a beta to a float, and raise unless this method can serve it."""
    beta = as_beta(given)
    if _LARGEST_BETA < abs(beta) < math.inf:
        raise InputError("beta must lie within 1e6 of 0. For ground states, use inf.")
    if method == "cftp" and math.isinf(beta):
        raise InputError("Ground states come from the transfer matrix. Use the method transfer.")
    return beta


def _checked_twin(name: str, given: Any) -> Twin:
    """One twin, from the user's dict of its changes."""
    changes = checks.as_named(f"twins[{name!r}]", given, "numbers")
    if not name.isidentifier() or not changes.keys() <= set(Twin._fields[1:]):
        raise InputError(
            "Each twin needs an identifier for its name, and a dict with any of fraction, beta "
            f"and perturbation; got {name!r}: {given!r}."
        )
    twin = Twin(name, **changes)
    fraction = checks.as_positive("fraction", twin.fraction)
    if fraction > 1:
        raise InputError("A twin's fraction must be at most 1. Make the longer polymer the first.")
    beta = None if twin.beta is None else checked_beta(twin.beta, "transfer")
    return Twin(name, fraction, beta, checks.as_probability("perturbation", twin.perturbation))


def _checked_twins(given: Any) -> tuple[Twin, ...]:
    """Check the user's dict of twins, and return them in the order of their names."""
    named = checks.as_named("twins", given, "dicts, such as {'half': {'fraction': 0.5}}")
    return tuple(_checked_twin(name, named[name]) for name in sorted(named))


def _checked_geometry(raw: Settings, dimension: int) -> dict[str, Any]:
    """Check the end, its velocity, the wall and the pinning, and return them by name."""
    velocity = checks.as_number("velocity", raw.velocity) + 0.0
    if isinstance(raw.end, str):
        end: Any = checks.as_choice("end", raw.end, ENDS)
    else:
        end = as_site("end", raw.end, dimension)
    is_origin = end == (0,) * dimension or (end == "free" and velocity)
    return {
        "end": "pinned" if is_origin else end,
        "velocity": velocity,
        "wall": bool(checks.as_choice("wall", raw.wall, (False, True))),
        "pinning": checks.as_number("pinning", raw.pinning) + 0.0,
    }


def _checked_disorder(
    raw: Settings, by_site: Any, dimension: int
) -> tuple[str, OwnDisorder | None]:
    """The disorder's name, and the user's function if it is one."""
    if by_site is not None:
        if not callable(by_site) or raw.disorder != DISORDERS[0]:
            raise InputError(
                "site_disorder must be a function of (u, t, x), and takes the place of disorder. "
                "Give only one of the two."
            )
        return "site function", own_site_disorder(by_site, dimension)
    if callable(raw.disorder):
        return "function", own_disorder(raw.disorder)
    return checks.as_choice("disorder", raw.disorder, DISORDERS), None


def checked(raw: Settings, site_disorder: Any = None) -> Settings:
    """Check the settings, and return their canonical form, with None where one does not apply."""
    if hasattr(raw.disorder, "shape"):
        raise InputError(
            "A study makes its own environments. For one that you have as an array, use "
            "pfk.models.directed_polymer, or pfk polymer --environment."
        )
    method = checks.as_choice("method", raw.method, METHODS)
    dimension = int(checks.as_choice("dimension", raw.dimension, (1, 2, 3)))
    disorder, own = _checked_disorder(raw, site_disorder, dimension)
    owners = {"p": ["bernoulli"], "shape": ["log-gamma", "pareto"], "theta": ["log-gamma"]}
    for name, kinds in owners.items():
        if getattr(raw, name) is not None and disorder not in kinds:
            raise InputError(
                f"{name} belongs to {' or '.join(kinds)} disorder. Leave it out for {disorder}."
            )
    p = shape = theta = work_limit = None
    if disorder == "bernoulli":
        p = checks.as_probability("p", 0.5 if raw.p is None else raw.p)
    if disorder == "pareto":
        shape = checks.as_positive("shape", 3.0 if raw.shape is None else raw.shape)
        if shape < 0.1:
            raise InputError("Pareto rewards of a shape below 0.1 overflow. Raise shape.")
    if disorder == "log-gamma":
        shape = checks.as_positive("shape", 1.0 if raw.shape is None else raw.shape)
        theta = None if raw.theta is None else checks.as_positive("theta", raw.theta)
        if theta is not None and (theta >= shape or dimension != 1):
            raise InputError(f"theta needs dimension 1 and must be below shape, which is {shape}.")
    if method == "cftp":
        work_limit = checks.as_positive("work_limit", raw.work_limit)
    for name in raw.observables:
        if not (isinstance(name, str) and name.isidentifier()) or name in RESERVED:
            raise InputError(
                f"An observable cannot be named {name!r}. Use an identifier other than "
                f"{', '.join(RESERVED)}."
            )
    beta = checked_beta(raw.beta, method)
    seed = checks.as_count("seed", raw.seed, 0)
    if seed >= 2**63:
        raise InputError("seed must be below 2**63.")
    paths = checks.as_count("paths", raw.paths, 2)
    names = tuple(sorted(raw.observables))
    settings = Settings(
        beta=beta,
        disorder=disorder,
        p=p,
        shape=shape,
        theta=theta,
        dimension=dimension,
        method=method,
        work_limit=work_limit,
        paths=paths,
        seed=seed,
        observables=names,
        function=own.digest if own else None,
        own=own,
        twins=_checked_twins(raw.twins),
        marginals=bool(checks.as_choice("marginals", raw.marginals, (False, True))),
        **_checked_geometry(raw, dimension),
    )
    taken = {*names, *_OF_THE_MARGINALS}
    for twin in settings.twins:
        if taken & {f"{twin.name}_{part}" for part in _OF_A_TWIN}:
            raise InputError(
                f"A column of the twin {twin.name} has another's name. Rename the twin."
            )
    return settings


def checked_sizes(settings: Settings, lengths: Any, environments: Any) -> dict[int, int]:
    """Check the lengths and the counts, and return the number of environments at each length."""
    given = list(lengths) if np.iterable(lengths) else []
    if not given:
        raise InputError(
            f"lengths must be a list of whole numbers, such as [16, 32]; got {lengths!r}."
        )
    counts = list(environments) if np.iterable(environments) else [environments] * len(given)
    if len(counts) != len(given):
        raise InputError(
            f"environments must be one number, or one for each of the {len(given)} lengths; "
            f"got {environments!r}."
        )
    pairs = zip(given, counts, strict=True)
    sizes = dict(
        sorted(
            (checks.as_count("each length", n, 2), checks.as_count("environments", k))
            for n, k in pairs
        )
    )
    longest = LONGEST[settings.method][settings.dimension - 1]
    if max(sizes) > longest:
        raise InputError(
            f"The {settings.method} method takes lengths up to {longest} in dimension "
            f"{settings.dimension}; got {max(sizes)}. The transfer method reaches furthest."
        )
    for length in sizes:
        for own in (length, *(twin.length(length) for twin in settings.twins)):
            settings.end_site(own)  # raises if no path ends there
    return sizes
