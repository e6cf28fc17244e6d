"""What defines a study's law and its random numbers. One folder holds one set of these."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pfk.errors import InputError
from pfk.models.polymer import as_beta
from pfk.runtime import checks
from pfk.studies.own_disorder import OwnDisorder, own_disorder

DISORDERS = ("bernoulli", "gaussian", "log-gamma", "exponential", "uniform", "pareto")
METHODS = ("transfer", "cftp")
_LARGEST_BETA = 1e6  # beyond it, log Z has too few digits left to weigh paths by
ENDS = ("free", "pinned")
PATH_STATISTICS = ("max_abs", "max", "end_square", "overlap")
RESERVED = (*PATH_STATISTICS, "free_energy", "fallback", "length", "environment", "identity")
# Columns that older shards lack. An observable of the same name takes the place of one.
OPTIONAL = ("exact_end_square", "end_point")
LONGEST = {"transfer": (1 << 17, 1024, 128), "cftp": (1024, 64, 16)}  # by dimension

Observables = Mapping[str, Callable[[np.ndarray], Any]]


@dataclass(frozen=True)
class Settings:
    """`pfk.study` describes each. `checked` puts them in their canonical form."""

    beta: float
    disorder: Any  # a name; or a function, until it is checked
    p: float | None = None
    shape: float | None = None
    theta: float | None = None
    end: str = "free"
    dimension: int = 1
    method: str = "transfer"
    work_limit: float | None = None
    paths: int = 2
    seed: int = 0
    observables: tuple[str, ...] = ()
    function: str | None = None  # the digest of the user's own disorder
    own: OwnDisorder | None = None  # absent in settings that were read from a folder

    def as_json(self) -> dict[str, Any]:
        """As a manifest stores them."""
        stored = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)[:-2]}
        stored["observables"] = list(self.observables)
        stored["beta"] = self.beta if math.isfinite(self.beta) else str(self.beta)
        return stored | ({"function": self.function} if self.function else {})

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Settings":
        """The inverse of `as_json`."""
        changed: dict[str, Any] = {
            "beta": float(stored["beta"]),
            "observables": tuple(stored["observables"]),
        }
        return cls(**stored | changed)

    @property
    def format_version(self) -> int:
        """The oldest format that can hold these."""
        old = self.disorder in DISORDERS[:3] and self.dimension < 3 and math.isfinite(self.beta)
        return 1 if old else 2

    @property
    def columns(self) -> tuple[str, ...]:
        """The values that every shard has for each environment."""
        return (*PATH_STATISTICS, "free_energy", "fallback", *self.observables)

    @property
    def optional(self) -> tuple[str, ...]:
        """The values that a shard has unless it is an old one."""
        return tuple(name for name in OPTIONAL if name not in self.observables)

    def fingerprint(self) -> str:
        """A digest that each shard carries. It is part of the stored format."""
        return hashlib.sha256(json.dumps(self.as_json(), sort_keys=True).encode()).hexdigest()[:16]

    def differences(self, other: "Settings") -> list[str]:
        """In words, how these stored settings differ from the `other` ones."""
        old = self.as_json()
        new = other.as_json()
        if self.function and other.function and self.function != other.function:
            return ["its disorder was another function"]
        return [f"{n} is {old[n]}, not {new[n]}" for n in new if old.get(n, new[n]) != new[n]]

    def shard_size(self, length: int) -> int:
        """Environments in a shard. This is part of the stored format."""
        if self.method == "cftp":
            return 16
        return 2 ** int(np.clip(30 - (self.dimension + 1) * (length - 1).bit_length(), 0, 8))

    def path_bytes(self, length: int) -> int:
        """For the paths of a shard, and their statistics."""
        return self.shard_size(length) * self.paths * length * self.dimension * 32


def checked_beta(given: object, method: str) -> float:
    """One beta that this method can serve."""
    beta = as_beta(given)
    if _LARGEST_BETA < abs(beta) < math.inf:
        raise InputError("beta must lie within 1e6 of 0. For ground states, use inf.")
    if method == "cftp" and math.isinf(beta):
        raise InputError("Ground states come from the transfer matrix. Use the method transfer.")
    return beta


def checked(raw: Settings) -> Settings:
    """The same settings in one canonical form, with None for those that do not apply."""
    if hasattr(raw.disorder, "shape"):
        raise InputError(
            "A study makes its own environments. For one that you have as an array, use "
            "pfk.models.directed_polymer, or pfk polymer --environment."
        )
    own = own_disorder(raw.disorder) if callable(raw.disorder) else None
    disorder = "function" if own else checks.as_choice("disorder", raw.disorder, DISORDERS)
    method = checks.as_choice("method", raw.method, METHODS)
    dimension = int(checks.as_choice("dimension", raw.dimension, (1, 2, 3)))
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
    end = checks.as_choice("end", raw.end, ENDS)
    paths = checks.as_count("paths", raw.paths, 2)
    names = tuple(sorted(raw.observables))
    return Settings(
        beta=beta,
        disorder=disorder,
        p=p,
        shape=shape,
        theta=theta,
        end=end,
        dimension=dimension,
        method=method,
        work_limit=work_limit,
        paths=paths,
        seed=seed,
        observables=names,
        function=own.digest if own else None,
        own=own,
    )


def checked_sizes(settings: Settings, lengths: Any, environments: Any) -> dict[int, int]:
    """How many environments to have at each length."""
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
    return sizes
