"""What a study found, read back from its folder."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pfk import plots
from pfk.plots.axes import detached_axes, save_figure
from pfk.runtime.files import PathLike, atomic_write
from pfk.studies import fits
from pfk.studies.shards import Values
from pfk.studies.store import BY_BETA, FORMAT_VERSION, OUTPUTS, members, open_store, write_json
from pfk.studies.text import describe, describe_betas


@dataclass(frozen=True, eq=False)
class Report:
    """A finished or partial study.

    Attributes:
        folder: where it is stored.
        summary: the content of `summary.json`.
        values: for each length, a dict of arrays with one value for each environment.
        by_beta: in a folder of several betas, the `Report` of each. `values` is then empty.
    """

    folder: Path
    summary: dict[str, Any]
    values: dict[int, Values]
    by_beta: dict[float, "Report"] = field(default_factory=dict)

    def _frames(self) -> Any:
        """A frame for each length, made one at a time."""
        import pandas as pd

        return (pd.DataFrame({"length": n, **columns}) for n, columns in self.values.items())

    def to_pandas(self) -> Any:
        """The values of every environment.

        Returns:
            A frame with one row for each length and environment, and for each beta if there are
            several.

        Examples:
            >>> import pfk, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     report = pfk.study(folder, beta=2, lengths=[8, 16], environments=50)
            >>> len(report.to_pandas())
            100
        """
        import pandas as pd

        if self.by_beta:
            frames = (one.to_pandas().assign(beta=beta) for beta, one in self.by_beta.items())
            return pd.concat(frames, ignore_index=True)
        return pd.concat(self._frames(), ignore_index=True) if self.values else pd.DataFrame()

    def save(self) -> None:
        """Write the summary, the table of environments and the figures into the folder.

        Examples:
            >>> import pfk, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     _ = pfk.study(folder, beta=2, lengths=[8, 16], environments=50)
            ...     pfk.report(folder).save()
            ...     (Path(folder) / "summary.json").exists()
            True
        """
        if self.by_beta:
            for one in self.by_beta.values():
                one.save()
            write_json(self.folder / BY_BETA[0], self.summary)
            figure = plots.exponent(self, detached_axes((7.0, 4.6)))
            return save_figure(figure, self.folder / BY_BETA[1])
        summary, table, *pictures = (self.folder / name for name in OUTPUTS)
        with atomic_write(table) as file:
            for i, frame in enumerate(self._frames()):
                frame.to_csv(file, header=i == 0, index=False, lineterminator="\n")
        write_json(summary, self.summary)
        drawers = (plots.exponent, plots.local_slopes, plots.free_energy, plots.end_point)
        for path, draw in zip(pictures, drawers if self.values else (), strict=False):
            save_figure(draw(self, detached_axes((6.0, 4.2))), path)

    def __repr__(self) -> str:
        return (describe_betas if self.by_beta else describe)(self.summary)


def report(folder: PathLike) -> Report:
    """Summarise a study, finished or not. This changes nothing in its folder.

    Args:
        folder: the `out` of `pfk.study`.

    Returns:
        The estimates from all the environments that are stored so far.

    Examples:
        >>> import pfk, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pfk.study(folder, beta=2, lengths=[8, 16], environments=50)
        ...     report(folder).summary["complete"]
        True
    """
    parts_of = members(Path(folder))
    if parts_of:
        found = {float(one.summary["settings"]["beta"]): one for one in map(report, parts_of)}
        by_beta = dict(sorted(found.items()))
        studies = [one.summary for one in by_beta.values()]
        whole = {"complete": all(one["complete"] for one in studies), "studies": studies}
        return Report(Path(folder), {"format_version": FORMAT_VERSION} | whole, {}, by_beta)
    store = open_store(folder)
    by_length = {}
    damaged = 0
    for length, count in sorted(store.environments.items()):
        size = store.settings.shard_size(length)
        parts = []
        for shard in store.shards(length, count):
            values = store.read(shard)
            if values is None:
                damaged += store.path(shard).exists()
                continue
            numbers = np.arange(shard.number * size, min((shard.number + 1) * size, count))
            parts.append(
                {"environment": numbers} | {n: v[: len(numbers)] for n, v in values.items()}
            )
        if parts:
            by_length[length] = {n: np.concatenate([part[n] for part in parts]) for n in parts[0]}
    estimates = fits.summarise(store.settings, by_length)
    requested = sum(store.environments.values())
    summary = {
        "format_version": store.settings.format_version,
        "settings": store.settings.as_json(),
        "complete": sum(estimates["environments"]) == requested,
        "requested": requested,
        "damaged_shards": damaged,
        **estimates,
    }
    return Report(store.folder, summary, by_length)
