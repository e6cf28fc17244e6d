"""Estimates and exponents. Errors come from resampling environments, never paths."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pfk.studies.extrapolation import extrapolate
from pfk.studies.settings import PATH_STATISTICS, Settings, Values

_RESAMPLES = 500
_ROUNDING = 1e-9  # of a free energy
_GROUPS = 2000  # more environments than this are resampled in groups
_DISAGREEMENT = 3.0  # standard errors between two estimates of one exponent

Parts = Iterable[Values]  # the rows of one length, in pieces. It is gone through twice.


class _Overview(NamedTuple):
    """The counts and means from a first pass over the rows of one length."""

    environments: int
    fallbacks: int
    centres: dict[str, float]  # the mean of each free energy
    varies: dict[str, bool]  # by more than rounding, which it does not if there is no disorder


def _overview(settings: Settings, parts: Parts) -> _Overview:
    """Count the rows, and find the mean of each free energy and whether it varies."""
    names = ["free_energy", *(f"{twin.name}_free_energy" for twin in settings.twins)]
    count = 0
    fallbacks = 0
    ranges = []
    for part in parts:
        count += len(part["fallback"])
        fallbacks += int(part["fallback"].sum())
        ranges.append([(part[n].sum(), part[n].min(), part[n].max()) for n in names])
    totals, lows, highs = np.transpose(ranges)
    centres = totals.sum(axis=1) / count
    varies = highs.max(axis=1) - lows.min(axis=1) > _ROUNDING * (1 + np.abs(centres))
    return _Overview(
        count, fallbacks, *(dict(zip(names, a, strict=True)) for a in (centres, varies))
    )


def _terms(settings: Settings, seen: _Overview, values: Values) -> dict[Any, np.ndarray]:
    """Collect every array whose mean is needed.

    A column's key is its name. That of a power or a product is (name, power) or (name, "product").
    """
    names = (*PATH_STATISTICS, *settings.observables, *settings.optional)
    terms: dict[Any, np.ndarray] = {name: values[name] for name in names}
    if "exact_end_square" in settings.optional:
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
        group = (done + np.arange(len(part["fallback"]))) // size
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
    return {name: total / count for name, (total, count) in totals.items()}, totals["max"][1]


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


def _exact_end_square(settings: Settings) -> str:
    """Name the summary's most precise estimate of the end point's mean square."""
    return "mean_exact_end_square" if "exact_end_square" in settings.optional else "mean_end_square"


def _best(summary: dict[str, Any], name: str) -> dict[str, Any]:
    """Which estimate of an exponent to prefer, and whether the plain slope disagrees with it."""
    candidates = (f"extrapolated_{name}", f"end_{name}", name)
    best = next((own for own in candidates if summary.get(own) is not None), name)
    errors = [summary[f"{own}_se"] for own in (best, name)]
    if None in errors:
        return {"source": best, "disagrees": False}
    gap = abs(summary[best] - summary[name])
    return {"source": best, "disagrees": bool(gap > _DISAGREEMENT * np.hypot(*errors) + _ROUNDING)}


def _extrapolated(settings: Settings, summary: dict[str, Any]) -> dict[str, Any]:
    """The summary's entries for the two extrapolated exponents."""
    sources = {
        "zeta": (_exact_end_square(settings), 0.5)
        if settings.end == "free"
        else ("mean_max_abs", 1),
        "chi": ("free_energy_variance", 0.5),
    }
    found: dict[str, Any] = {"extrapolation": {}}
    for name, (source, power) in sources.items():
        y, error = (np.array(summary.get(key, []), float) for key in (source, f"{source}_se"))
        lengths = np.array(summary["lengths"])
        counts = np.array(summary["environments"])
        limit = extrapolate(lengths, power * np.log(y), power * error / y, counts)
        if name == "zeta" and settings.velocity:
            limit = {"refusal": "the end moves with the length, so max|X| is no fluctuation"}
        found[f"extrapolated_{name}"] = limit.pop("value", None)
        found[f"extrapolated_{name}_se"] = limit.pop("se", None)
        found["extrapolation"][name] = {"source": source} | limit
    return found


def _for_json(value: Any) -> Any:
    """Convert numbers to floats and lists for JSON, with None for any that is not finite."""
    if np.ndim(value):
        return [_for_json(item) for item in value]
    return float(value) if np.isfinite(value) else None


def _slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Fit the least-squares slope of each column of y against x."""
    centred = x - x.mean()
    return centred @ y / (centred @ centred)


def summarise(settings: Settings, by_length: Mapping[int, Parts]) -> dict[str, Any]:
    """Estimate the statistics of each length, as lists, and the exponents across lengths.

    The standard error of each estimate is under the same name, followed by `_se`.
    """
    lengths = sorted(by_length)
    seen = {length: _overview(settings, by_length[length]) for length in lengths}
    summary: dict[str, Any] = {
        "lengths": lengths,
        "environments": [one.environments for one in seen.values()],
        "fallbacks": [one.fallbacks for one in seen.values()],
    }
    with np.errstate(all="ignore"):
        # For each estimate, (lengths, 1 + resamples), with the sample itself first.
        rows = [_estimates(settings, n, seen[n], by_length[n]) for n in lengths]
        names = list(rows[0]) if rows else []
        tables = {name: np.array([row[name] for row in rows]) for name in names}
        x = np.log(lengths)
        for name, source, power in [
            ("zeta", "mean_max_abs", 1),
            ("chi", "free_energy_variance", 0.5),
        ]:
            if not lengths:
                summary |= {source: [], f"{source}_se": [], name: None, f"{name}_se": None}
                continue
            y = power * np.log(tables[source])
            tables[name] = _slope(x, y)
            tables[f"local_{name}"] = np.diff(y, axis=0) / np.diff(x)[:, None]
        if lengths and settings.end == "free":
            roots = np.log(tables[_exact_end_square(settings)]) / 2
            tables["end_zeta"] = _slope(np.log(np.subtract(lengths, 1)), roots)
        for name, table in tables.items():
            summary[name] = _for_json(table[..., 0])
            summary[f"{name}_se"] = _for_json(table[..., 1:].std(axis=-1, ddof=1))
        summary |= _extrapolated(settings, summary)
    return summary | {"best": {name: _best(summary, name) for name in ("zeta", "chi")}}
