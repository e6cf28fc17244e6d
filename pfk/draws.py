"""The result of a run, and its stored form. docs/formats.md describes the file."""

import html
import json
import weakref
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pfk.errors import InputError
from pfk.runtime.arrays import Times, pandas_index
from pfk.runtime.checks import as_probability, optional_module
from pfk.runtime.files import PathLike, atomic_write
from pfk.version import __version__

FORMAT_VERSION = 2  # the newest. Draws with no parameters keep version 1, which older pfk reads.
_PARAMETER = "parameter_"
_INPUT = "input_"
_SHOWN_ROWS = 10


@dataclass(frozen=True, eq=False)
class Draws:
    """Exact, independent paths.

    Attributes:
        paths: (n, P), or (n, P, d) for vector states.
        coupling_steps: (n,) how far back each search went, or the paths that an envelope
            proposed for it; 0 for a direct sampler.
        log_z, log_z_se: an estimate of the log normalising constant, and its standard error.
        times: the labels of the P times, or None.
        details: how the draws were made, as plain JSON values.
        inputs: named arrays kept with the draws. A ready model's data are there as `y`.
        parameters: from `pfk.posterior`, each unknown parameter's draws (n,), by name. Path i is
            exact given parameters i, and `log_z` is the log evidence.
    """

    paths: np.ndarray
    coupling_steps: np.ndarray
    log_z: float
    log_z_se: float
    times: Times = None
    details: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, np.ndarray] = field(default_factory=dict)
    parameters: dict[str, np.ndarray] = field(default_factory=dict)

    def __repr__(self) -> str:
        count, length, *rest = self.paths.shape
        method = self.details.get("method")
        steps = self.coupling_steps.mean()
        unit = "proposals" if method in ("envelope", "posterior") else "coupling steps"
        return (
            f"Draws({count} exact paths of length {length}"
            + "".join(f" in {d} dimensions" for d in rest)
            + (f", with {', '.join(self.parameters)}" if self.parameters else "")
            + f", log_z={self.log_z:.3f} +/- {self.log_z_se:.2g}"
            + (f", method={method!r}" if method else "")
            + (f", {steps:.1f} {unit} a draw)" if steps else ")")
        )

    @property
    def components(self) -> dict[str, np.ndarray]:
        """The named parts of a vector state, each (n, P)."""
        parts = self.details.get("components", {})
        return {name: self.paths[..., entries].sum(axis=-1) for name, entries in parts.items()}

    def _parts(self) -> dict[str, np.ndarray]:
        """The named parts; or else the state itself, or its entries."""
        if self.paths.ndim == 2:
            return {"state": self.paths}
        return self.components or {f"x{i}": self.paths[..., i] for i in range(self.paths.shape[2])}

    def _index(self) -> Any:
        """The times as a pandas index of one level."""
        import pandas as pd

        index = pandas_index(self.times)
        if index is None:
            return pd.Index(
                range(self.paths.shape[1]) if self.times is None else self.times,
                name="time",
                tupleize_cols=False,
            )
        return index.to_flat_index().rename("time" if index.name is None else index.name)

    def _beside_parameters(self, parts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Without the parts that only repeat a parameter. Others of its name end in `_path`."""
        return {
            f"{name}_path" if name in self.parameters else name: part
            for name, part in parts.items()
            if name not in self.parameters or not np.allclose(part.T, self.parameters[name])
        }

    def summary(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> Any:
        """The posterior's mean, deviation and quantiles at each time.

        Args:
            quantiles: their levels, from 0 to 1.

        Returns:
            A pandas frame with a row for each time. A vector state has one for each part and time.
            Any parameters come first, with one row each. A part that shares a parameter's name
            ends in `_path`.

        Examples:
            >>> Draws(np.eye(4, 3), np.zeros(4), 0.0, 0.0).summary().columns.tolist()
            ['mean', 'sd', '5%', '50%', '95%']
        """
        import pandas as pd

        levels = [as_probability("Each quantile", level) for level in np.ravel(quantiles)]

        def table(values: np.ndarray, index: Any) -> Any:
            found = {"mean": values.mean(axis=0), "sd": values.std(axis=0, ddof=len(values) > 1)}
            found |= {f"{100 * q:g}%": np.quantile(values, q, axis=0) for q in levels}
            return pd.DataFrame(found, index)

        parts = self._beside_parameters(self._parts())
        tables = {name: table(part, self._index()) for name, part in parts.items()}
        if self.paths.ndim == 2 and not self.parameters:
            return tables["state"]
        untimed = pd.Index([""], name=self._index().name)
        own = {name: table(values[:, None], untimed) for name, values in self.parameters.items()}
        return pd.concat(own | tables, names=["name"])

    def to_pandas(self) -> Any:
        """The paths as a frame.

        Returns:
            A row for each time and a column for each draw. For a vector state the columns have
            the part's name as a first level.

        Examples:
            >>> Draws(np.eye(4, 3), np.zeros(4), 0.0, 0.0).to_pandas().shape
            (3, 4)
        """
        import pandas as pd

        draws = pd.RangeIndex(len(self.paths), name="draw")
        tables = {
            n: pd.DataFrame(part.T, self._index(), draws) for n, part in self._parts().items()
        }
        return (
            tables["state"] if self.paths.ndim == 2 else pd.concat(tables, axis=1, names=["name"])
        )

    def _repr_html_(self) -> str:
        """For a notebook: the repr, and the first and last rows of the summary."""
        table = self.summary().to_html(max_rows=_SHOWN_ROWS, float_format="{:.4g}".format)
        return f"<p><code>{html.escape(repr(self))}</code></p>{table}"

    def to_xarray(self) -> Any:
        """The draws with named axes. It needs the extra `xarray`.

        Returns:
            An `xarray.Dataset` with `paths` (draw, time[, component]), `coupling_steps`, and each
            named part of the state, and each parameter. A part that shares a parameter's name
            ends in `_path`.

        Examples:
            >>> Draws(np.zeros((4, 3)), np.zeros(4), 0.0, 0.0).to_xarray()["paths"].dims
            ('draw', 'time')
        """
        xarray = optional_module("xarray", "xarray")
        count, length = self.paths.shape[:2]
        names = self.details.get("names")
        times = np.arange(length) if self.times is None else self.times
        index = pandas_index(times)
        if index is not None and index.nlevels > 1:
            times = index.to_flat_index()
        parts = self._beside_parameters(self.components)
        return xarray.Dataset(
            {
                **{_variable(n): (("draw", "time"), part) for n, part in parts.items()},
                **{_variable(n): ("draw", values) for n, values in self.parameters.items()},
                "paths": (("draw", "time", "component")[: self.paths.ndim], self.paths),
                "coupling_steps": ("draw", self.coupling_steps),
            },
            coords={"draw": np.arange(count), "time": ("time", times)}
            | ({"component": names} if names else {}),
            attrs={"log_z": self.log_z, "log_z_se": self.log_z_se},
        )

    def to_arviz(self) -> Any:
        """The draws as one chain for ArviZ. It needs the extra `arviz`.

        Returns:
            ArviZ's own container, with the paths as the posterior variable `x`. It has the data
            as `y`, and the log likelihood of each observation given each path. A file does not
            keep the latter. Zoned dates are in UTC, and a period is its first instant.

        Examples:
            >>> Draws(np.zeros((4, 3)), np.zeros(4), 0.0, 0.0).to_arviz().posterior["x"].shape
            (1, 4, 3)
        """
        arviz = optional_module("arviz", "arviz")
        data = self.to_xarray().expand_dims(chain=[0])
        data["time"] = _plain_times(data["time"].to_index())
        groups = {
            "posterior": data.drop_vars("coupling_steps").rename(paths="x"),
            "sample_stats": data[["coupling_steps"]],
        }
        y = self.inputs.get("y")
        seen = np.ones(self.paths.shape[1], bool)
        if y is not None and len(y) == len(seen):
            seen = ~np.isnan(y).reshape(len(y), -1).all(axis=1)
            observed = {"y": (("time", "column")[: y.ndim], y)}
            groups["observed_data"] = type(data)(observed, {"time": data["time"]})
        if self in POINTWISE:
            logs = {"y": (("chain", "draw", "time"), POINTWISE[self](self.paths)[None])}
            groups["log_likelihood"] = type(data)(
                logs, data[["chain", "draw", "time"]].coords
            ).isel(time=seen)
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        return optional_module("xarray", "arviz").DataTree.from_dict(groups)

    def save(self, path: PathLike) -> None:
        """Write an `.npz` file, whole or not at all, and without pickle. `pfk.load` reads it.

        Args:
            path: the file's exact name. No suffix is added.

        Examples:
            >>> import os, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     Draws(np.zeros((4, 3)), np.zeros(4), 0.0, 0.0).save(f"{folder}/draws.npz")
            ...     os.listdir(folder)
            ['draws.npz']
        """
        times, about_times = _stored_times(self.times)
        header = {"pfk_version": __version__, "details": self.details, "times": about_times}
        arrays: dict[str, Any] = {
            "format_version": FORMAT_VERSION if self.parameters else 1,
            "header": json.dumps(header),
            "paths": self.paths,
            "coupling_steps": self.coupling_steps,
            "log_z": self.log_z,
            "log_z_se": self.log_z_se,
            **({} if times is None else {"times": times}),
            **{_INPUT + name: value for name, value in self.inputs.items()},
            **{_PARAMETER + name: value for name, value in self.parameters.items()},
        }
        with atomic_write(path) as file:
            np.savez_compressed(file, allow_pickle=False, **arrays)


# For draws in memory: a function from their paths to the log potentials (n, P). It holds compiled
# code, so it stays out of the draws themselves, which are plain data.
POINTWISE: "weakref.WeakKeyDictionary[Draws, Callable[[np.ndarray], np.ndarray]]" = (
    weakref.WeakKeyDictionary()
)


def _plain_times(index: Any) -> Any:
    """Labels that ArviZ can print: it takes neither a zone nor a period."""
    if getattr(index, "tz", None) is not None:
        return index.tz_convert(None)
    return index.to_timestamp() if str(index.dtype).startswith("period") else index


def _variable(name: str) -> str:
    """A part's name, unless xarray or ArviZ has another use for it."""
    taken = ("x", "paths", "coupling_steps", "chain", "draw", "time", "component")
    return f"{name}_effect" if name in taken else name


def _stored_times(times: Times) -> tuple[np.ndarray | None, dict[str, Any] | None]:
    """An array that needs no pickle, and what it takes to rebuild a pandas index from it."""
    if times is None:
        return None, None
    about = None
    index = pandas_index(times)
    if index is not None:
        about = {"name": None if index.name is None else str(index.name)}
        if getattr(index, "tz", None) is not None:
            about["zone"] = str(index.tz)
            times = index.tz_convert(None)
        elif str(index.dtype).startswith("period"):
            about["period"] = str(index.dtype)
            times = index.asi8
    array = np.asarray(times)
    return (np.array([str(t) for t in array]) if array.dtype == object else array), about


def _loaded_times(times: np.ndarray | None, about: dict[str, Any] | None) -> Times:
    """The inverse of `_stored_times`."""
    if about is None:
        return times
    import pandas as pd

    if "period" in about:
        frequency = pd.api.types.pandas_dtype(about["period"]).freq
        return pd.PeriodIndex.from_ordinals(times, freq=frequency, name=about["name"])
    index = pd.Index(times, name=about["name"])
    return index.tz_localize("UTC").tz_convert(about["zone"]) if "zone" in about else index


def load(path: PathLike) -> Draws:
    """Read draws that this or an older pfk wrote.

    Args:
        path: a file from `Draws.save`, or from a command's `--out`.

    Returns:
        The draws, with their times, details and inputs.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Draws(np.zeros((4, 3)), np.zeros(4), 0.0, 0.0).save(f"{folder}/draws.npz")
        ...     load(f"{folder}/draws.npz").paths.shape
        (4, 3)
    """
    try:
        with open(path, "rb") as raw, np.lib.npyio.NpzFile(raw, allow_pickle=False) as file:
            version = int(file["format_version"])
            if version <= FORMAT_VERSION:
                header = json.loads(str(file["header"]))
                return Draws(
                    file["paths"],
                    file["coupling_steps"],
                    float(file["log_z"]),
                    float(file["log_z_se"]),
                    _loaded_times(file.get("times"), header["times"]),
                    header["details"],
                    {n.removeprefix(_INPUT): file[n] for n in file if n.startswith(_INPUT)},
                    {n.removeprefix(_PARAMETER): file[n] for n in file if n.startswith(_PARAMETER)},
                )
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is damaged, or does not hold pfk draws ({error}). Use a file written by "
            "Draws.save or by --out."
        ) from error
    raise InputError(f"{path} has format version {version}, from a newer pfk. Upgrade pfk.")
