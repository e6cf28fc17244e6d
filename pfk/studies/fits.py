"""The estimates at each length. Errors come from resampling environments, never paths."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pfk.studies import exponents
from pfk.studies.caveats import caveats
from pfk.studies.quartiles import interquartile_ranges
from pfk.studies.settings import PATH_STATISTICS, Settings, Values

_RESAMPLES = 500
_ROUNDING = 1e-9  # of a free energy
_GROUPS = 2000  # more environments than this are resampled in groups

Parts = Iterable[Values]  # the rows of one length, in pieces. It is gone through twice.


class _Overview(NamedTuple):
    """The counts and means from a first pass over the rows of one length."""

    environments: int
    fallbacks: int
    centres: dict[str, float]  # the mean of each free energy
    varies: dict[str, bool]  # by more than rounding, which it does not if there is no disorder
    iqr: np.ndarray  # (1 + resamples,) the free energy's interquartile range


def _overview(settings: Settings, length: int, parts: Parts) -> _Overview:
    """Count the rows, and find the mean of each free energy and how widely it varies."""
    names = ["free_energy", *(f"{twin.name}_free_energy" for twin in settings.twins)]
    energies = []
    fallbacks = 0
    ranges = []
    for part in parts:
        energies.append(part["free_energy"])
        fallbacks += int(np.sum(part.get("fallback", 0)))
        ranges.append([(part[n].sum(), part[n].min(), part[n].max()) for n in names])
    count = sum(map(len, energies))
    totals, lows, highs = np.transpose(ranges)
    centres = totals.sum(axis=1) / count
    varies = highs.max(axis=1) - lows.min(axis=1) > _ROUNDING * (1 + np.abs(centres))
    centre_of, varies_of = (dict(zip(names, a, strict=True)) for a in (centres, varies))
    rng = np.random.default_rng([settings.seed, length, 1])
    joined = np.concatenate(energies)
    energies.clear()  # so that a large study holds them only once
    iqr = interquartile_ranges(joined, _RESAMPLES, rng)
    return _Overview(count, fallbacks, centre_of, varies_of, iqr)


def _terms(settings: Settings, seen: _Overview, values: Values) -> dict[Any, np.ndarray]:
    """Collect every array whose mean is needed.

    A column's key is its name. That of a power or a product is (name, power) or (name, "product").
    """
    of_paths = PATH_STATISTICS if settings.paths else ()
    names = (*of_paths, *settings.observables, *settings.optional)
    terms: dict[Any, np.ndarray] = {name: values[name] for name in names}
    if settings.paths and "exact_end_square" in settings.optional:
        exact = values["exact_end_square"]  # where a shard lacks it, its paths have the same mean
        terms["exact_end_square"] = np.where(np.isnan(exact), values["end_square"], exact)
    shaped = {n: (values[n] - centre) * seen.varies[n] for n, centre in seen.centres.items()}
    for name, centred in shaped.items():
        terms[name, "product"] = centred * shaped["free_energy"]
    if "end_point" in settings.optional:
        shaped["end_point"] = values["end_point"]
    for name, centred in shaped.items():
        powers = np.vander(centred, 5, increasing=True).T
        terms |= {(name, k): powers[k] for k in range(1, 5)}
    return terms


def _means(settings: Settings, length: int, seen: _Overview, parts: Parts) -> tuple[dict, Any]:
    """The mean of each term where it is not NaN, and the number of rows; each (1 + resamples,)."""
    size = -(-seen.environments // _GROUPS)
    groups = -(-seen.environments // size)
    sums: dict[Any, np.ndarray] = {}
    done = 0
    for part in parts:
        group = (done + np.arange(len(part["free_energy"]))) // size
        done += len(group)
        for name, term in _terms(settings, seen, part).items():
            is_known = ~np.isnan(term)
            own = [np.bincount(group, w, groups) for w in (np.where(is_known, term, 0), is_known)]
            sums[name] = sums.get(name, 0) + np.array(own)
    rng = np.random.default_rng([settings.seed, length])
    picks = [np.arange(groups), *rng.integers(groups, size=(_RESAMPLES, groups))]
    times = np.array([np.bincount(pick, minlength=groups) for pick in picks], float)
    times[1:] *= 1 if groups > 1 else np.nan
    totals = {name: np.einsum("rg,kg->kr", times, own) for name, own in sums.items()}
    means = {name: total / count for name, (total, count) in totals.items()}
    return means, totals["free_energy", 1][1]


def _shape_statistics(means: dict[Any, np.ndarray], name: str) -> tuple[np.ndarray, ...]:
    """The variance, the skewness and the excess kurtosis, from the means of four powers."""
    a, b, c, d = (means[name, k] for k in range(1, 5))
    spread = np.maximum(b - a * a, 0)
    skewness = (c - 3 * a * b + 2 * a**3) / spread**1.5
    return spread, skewness, (d - 4 * a * c + 6 * a * a * b - 3 * a**4) / spread**2 - 3


def _estimates(settings: Settings, length: int, seen: _Overview, parts: Parts) -> Values:
    """Estimate the statistics of one length. Each is (1 + resamples,), with the sample first."""
    means, count = _means(settings, length, seen, parts)
    spread, skewness, kurtosis = _shape_statistics(means, "free_energy")
    found = {f"mean_{name}": mean for name, mean in means.items() if isinstance(name, str)} | {
        "free_energy_mean": seen.centres["free_energy"] + means["free_energy", 1],
        "free_energy_variance": spread * count / (count - 1),
        "free_energy_iqr": seen.iqr,
        "free_energy_skewness": skewness,
        "free_energy_excess_kurtosis": kurtosis,
    }
    if "end_point" in settings.optional and settings.end == "free":
        found["end_point_excess_kurtosis"] = _shape_statistics(means, "end_point")[2]
    for twin in settings.twins:
        name = f"{twin.name}_free_energy"
        covariance = means[name, "product"] - means[name, 1] * means["free_energy", 1]
        found[f"{twin.name}_correlation"] = covariance / np.sqrt(
            spread * _shape_statistics(means, name)[0]
        )
    return found


def _for_json(value: Any) -> Any:
    """Convert numbers to floats and lists for JSON, with None for any that is not finite."""
    if np.ndim(value):
        return [_for_json(item) for item in value]
    return float(value) if np.isfinite(value) else None


def _with_errors(tables: exponents.Tables) -> dict[str, Any]:
    """Take each estimate from the sample, and its standard error from the resamples."""
    found = {}
    for name, table in tables.items():
        found[name] = _for_json(table[..., 0])
        found[f"{name}_se"] = _for_json(table[..., 1:].std(axis=-1, ddof=1))
    return found


def summarise(settings: Settings, by_length: Mapping[int, Parts]) -> dict[str, Any]:
    """Estimate the statistics of each length, as lists, and the exponents across lengths.

    The standard error of each estimate is under the same name, followed by `_se`.
    """
    lengths = sorted(by_length)
    seen = {length: _overview(settings, length, by_length[length]) for length in lengths}
    summary: dict[str, Any] = {
        "lengths": lengths,
        "environments": [one.environments for one in seen.values()],
    }
    if settings.paths:
        summary["fallbacks"] = [one.fallbacks for one in seen.values()]
    with np.errstate(all="ignore"):
        rows = [_estimates(settings, n, seen[n], by_length[n]) for n in lengths]
        names = list(rows[0]) if rows else []
        tables = {name: np.array([row[name] for row in rows]) for name in names}
        summary |= _with_errors(tables)
        found = caveats(settings, summary)
        if lengths:
            summary |= _with_errors(exponents.slope_tables(settings, lengths, tables, found))
        else:
            summary |= exponents.unknown_slopes(settings)
        summary |= exponents.limits(settings, summary, found)
    return summary | {"warnings": found.warnings(settings)}
