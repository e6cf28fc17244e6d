"""Estimates and exponents. Errors come from resampling environments, never paths."""

from typing import Any

import numpy as np

from pfk.studies.settings import PATH_STATISTICS, Settings
from pfk.studies.shards import Values

_RESAMPLES = 500


def _estimates(values: Values, names: tuple[str, ...], chosen: Any) -> dict[str, float]:
    result = {f"mean_{name}": values[name][chosen].mean() for name in names}
    energy = values["free_energy"][chosen]
    centred = energy - energy.mean()
    # With no disorder the free energy varies only by rounding.
    spread = np.mean(centred**2) if np.ptp(energy) > 1e-9 * (1 + abs(energy.mean())) else 0.0
    return {
        **result,
        "free_energy_mean": energy.mean(),
        "free_energy_variance": spread * len(energy) / np.float64(len(energy) - 1),
        "free_energy_skewness": np.mean(centred**3) / spread**1.5 if spread else np.nan,
    }


def _plain(value: Any) -> Any:
    """For JSON: what cannot be estimated is None."""
    if np.ndim(value):
        return [_plain(item) for item in value]
    return float(value) if np.isfinite(value) else None


def summarise(settings: Settings, by_length: dict[int, Values]) -> dict[str, Any]:
    """Each estimate has a twin ending in `_se`. Those of each length are lists."""
    lengths = sorted(by_length)
    names = (*PATH_STATISTICS, *settings.observables)
    counts = np.array([len(by_length[length]["fallback"]) for length in lengths])
    summary: dict[str, Any] = {
        "lengths": lengths,
        "environments": counts.tolist(),
        "fallbacks": [int(by_length[length]["fallback"].sum()) for length in lengths],
    }
    with np.errstate(all="ignore"):
        # For each estimate, (lengths, 1 + resamples), with the sample itself first.
        tables: dict[str, Any] = {}
        for length, count in zip(lengths, counts, strict=True):
            values, rng = by_length[length], np.random.default_rng([settings.seed, length])
            rows = [_estimates(values, names, slice(None))]
            rows += [
                _estimates(values, names, rng.integers(count, size=count))
                for _ in range(_RESAMPLES)
            ]
            for name in rows[0]:
                tables.setdefault(name, []).append([row[name] for row in rows])
        tables = {name: np.array(table) for name, table in tables.items()}
        for table in tables.values():
            table[counts < 2, 1:] = np.nan
        x = np.log(lengths)
        for name, source, power in [
            ("zeta", "mean_max_abs", 1),
            ("chi", "free_energy_variance", 0.5),
        ]:
            if not lengths:
                summary |= {source: [], f"{source}_se": [], name: None, f"{name}_se": None}
                continue
            y, centred = power * np.log(tables[source]), x - x.mean()
            tables[name] = centred @ y / (centred @ centred)
            tables[f"local_{name}"] = np.diff(y, axis=0) / np.diff(x)[:, None]
        for name, table in tables.items():
            summary[name] = _plain(table[..., 0])
            summary[f"{name}_se"] = _plain(table[..., 1:].std(axis=-1, ddof=1))
    return summary
