"""Estimates and exponents. Errors come from resampling environments, never paths."""

from typing import Any

import numpy as np

from pfk.studies.extrapolation import extrapolate
from pfk.studies.settings import PATH_STATISTICS, Settings
from pfk.studies.shards import Values

_RESAMPLES = 500
_ROUNDING = 1e-9  # of a free energy
_GROUPS = 2000  # more environments than this are resampled in groups


def _estimates(settings: Settings, length: int, values: Values) -> dict[str, np.ndarray]:
    """Each is (1 + resamples,), with the sample itself first."""
    columns = {name: values[name] for name in (*PATH_STATISTICS, *settings.observables)}
    if "exact_end_square" in settings.optional:
        exact = values["exact_end_square"]  # where a shard lacks it, its paths have the same mean
        columns["exact_end_square"] = np.where(np.isnan(exact), values["end_square"], exact)
    energy = values["free_energy"]
    # With no disorder the free energy varies only by rounding.
    centred = (energy - energy.mean()) * (np.ptp(energy) > _ROUNDING * (1 + abs(energy.mean())))
    starts = np.arange(0, len(energy), -(-len(energy) // _GROUPS))
    rng = np.random.default_rng([settings.seed, length])
    groups = len(starts)
    picks = [np.arange(groups), *rng.integers(groups, size=(_RESAMPLES, groups))]
    times = np.array([np.bincount(pick, minlength=groups) for pick in picks], float)
    times[1:] *= 1 if groups > 1 else np.nan
    terms = np.array([*np.vander(centred, 5, increasing=True).T, *columns.values()])
    totals = np.einsum("rg,tg->tr", times, np.add.reduceat(terms, starts, axis=1))
    count = totals[0]
    a, b, c, d, *means = totals[1:] / totals[0]
    spread = np.maximum(b - a * a, 0)
    return {f"mean_{name}": mean for name, mean in zip(columns, means, strict=True)} | {
        "free_energy_mean": energy.mean() + a,
        "free_energy_variance": spread * count / (count - 1),
        "free_energy_skewness": (c - 3 * a * b + 2 * a**3) / spread**1.5,
        "free_energy_excess_kurtosis": (d - 4 * a * c + 6 * a * a * b - 3 * a**4) / spread**2 - 3,
    }


def _limits(settings: Settings, summary: dict[str, Any]) -> dict[str, Any]:
    """The summary's entries for the two extrapolated exponents."""
    exact = (
        "mean_exact_end_square" if "exact_end_square" in settings.optional else "mean_end_square"
    )
    sources = {
        "zeta": (exact, 0.5) if settings.end == "free" else ("mean_max_abs", 1),
        "chi": ("free_energy_variance", 0.5),
    }
    found: dict[str, Any] = {"extrapolation": {}}
    for name, (source, power) in sources.items():
        y, error = (np.array(summary.get(key, []), float) for key in (source, f"{source}_se"))
        lengths = np.array(summary["lengths"])
        counts = np.array(summary["environments"])
        limit = extrapolate(lengths, power * np.log(y), power * error / y, counts)
        found[f"extrapolated_{name}"] = limit.pop("value", None)
        found[f"extrapolated_{name}_se"] = limit.pop("se", None)
        found["extrapolation"][name] = {"source": source} | limit
    return found


def _plain(value: Any) -> Any:
    """For JSON: what cannot be estimated is None."""
    if np.ndim(value):
        return [_plain(item) for item in value]
    return float(value) if np.isfinite(value) else None


def summarise(settings: Settings, by_length: dict[int, Values]) -> dict[str, Any]:
    """Each estimate has a twin ending in `_se`. Those of each length are lists."""
    lengths = sorted(by_length)
    counts = np.array([len(by_length[length]["fallback"]) for length in lengths])
    summary: dict[str, Any] = {
        "lengths": lengths,
        "environments": counts.tolist(),
        "fallbacks": [int(by_length[length]["fallback"].sum()) for length in lengths],
    }
    with np.errstate(all="ignore"):
        # For each estimate, (lengths, 1 + resamples), with the sample itself first.
        rows = [_estimates(settings, length, by_length[length]) for length in lengths]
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
            centred = x - x.mean()
            tables[name] = centred @ y / (centred @ centred)
            tables[f"local_{name}"] = np.diff(y, axis=0) / np.diff(x)[:, None]
        for name, table in tables.items():
            summary[name] = _plain(table[..., 0])
            summary[f"{name}_se"] = _plain(table[..., 1:].std(axis=-1, ddof=1))
        return summary | _limits(settings, summary)
