"""`pfk.read_series`: the command's reader, for use from Python."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from pfk.base.runtime.checks import as_choice, as_named
from pfk.base.runtime.files import PathLike
from pfk.files import delimiters, reader, sources


def read_series(
    path: PathLike,
    column: str | int | None = None,
    *,
    time: str | Sequence[str] = (),
    where: Mapping[str, object] | None = None,
    missing: str | float | Sequence[str | float] = (),
    fill_gaps: bool = False,
    decimal: str | None = None,
    delimiter: str | None = None,
    blank_rows: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read one column of a file as a pandas Series in time order, as `pfk smooth` does.

    Remarks on the file, such as that its rows were sorted, come as warnings.

    docs/files.md describes the layouts that are read, and what is refused.

    Args:
        path: a text file, an `.xlsx` workbook or an `.npy` array.
        column: the observations, by name or by number from 1. A lone numeric column needs none.
        time: the column or columns that hold the times; or "none" to take each row as one step.
        where: keeps only the rows that have these values in these columns.
        missing: more marks for a missing value.
        fill_gaps: whether to add a row of NaN for each absent period. A ready model does that by
            itself, except for the holidays between trading days.
        decimal: "." or ",", if the file leaves that in doubt.
        delimiter: such as ";" or "tab", if the file leaves that in doubt.
        blank_rows: "skip" or "missing", for a file with no times.
        encoding: such as "cp1251", if names come out garbled.
        sheet: of a workbook in which several hold numbers.

    Returns:
        The values, indexed by their times. With `time="none"` the index is categorical, so that
        a model leaves the rows as they are.

    Examples:
        >>> from importlib import resources
        >>> float(read_series(resources.files("pfk") / "data" / "nile.csv").loc[1871])
        1120.0
    """
    import pandas as pd

    if delimiter is not None:
        delimiter = delimiters.NAMES.get(delimiter, delimiter)
        as_choice("delimiter", delimiter, delimiters.NAMES.values())
    series = reader.read_series(
        sources.read_grid(os.fspath(path), encoding=encoding, delimiter=delimiter, sheet=sheet),
        column=None if column is None else str(column),
        decimal=as_choice("decimal", decimal, (None, ".", ",")),
        blank_rows=as_choice("blank_rows", blank_rows, (None, "skip", "missing")),
        time=[time] if isinstance(time, str) else list(map(str, time)),
        where=as_named("where", where, "values, as in {'country': 'France'}"),
        missing=[
            str(mark) for mark in ([missing] if isinstance(missing, str | float | int) else missing)
        ],
        fill_gaps=bool(fill_gaps),
    )
    for note in series.notes:
        warnings.warn(note, stacklevel=2)
    index = None
    if series.times is not None:
        index = series.times.rename(series.label_name)
    elif series.labels is not None:
        kind = pd.CategoricalIndex if time in ("none", ["none"], ("none",)) else pd.Index
        index = kind(series.labels, name=series.label_name)
    return pd.Series(series.values, index, name=series.name)
