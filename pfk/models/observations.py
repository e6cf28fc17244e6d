"""Observed series as they come: lists, arrays, masked arrays and pandas objects."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from pfk.base.errors import InputError
from pfk.base.runtime.checks import as_table
from pfk.base.runtime.generic import is_traced, namespace
from pfk.base.runtime.notices import notify
from pfk.times.alignment import index_of, lacks_row, rows_at
from pfk.times.timeline import ABSENT, Timeline, TimesWarning, of_index, readings_of

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd


def _holds_numbers(values: object) -> bool:
    """Whether this is an array of a plain numeric type."""
    kind = getattr(values, "dtype", None)
    return isinstance(kind, np.dtype) and kind.kind in "biuf"


def as_values(y: Any, name: str = "y", *, scalar: bool = True) -> Any:
    """Float64 values in the order given, with NaN where missing. Traced ones stay traced."""
    pandas = sys.modules.get("pandas")
    if index_of(y) is not None:
        y = y.astype(object).where(y.notna(), np.nan)
    elif isinstance(y, np.ma.MaskedArray):
        y = np.where(np.ma.getmaskarray(y), np.nan, y.data.astype(object))
    elif pandas is not None and not _holds_numbers(y) and np.iterable(y) and not is_traced(y):
        cells = np.array(y, dtype=object)
        y = np.where(pandas.isna(cells), np.nan, cells)
    values = as_table(name, y)
    if values.ndim == 2 and values.shape[1] == 1 and scalar:
        values = values[:, 0]
    if values.ndim not in ((1,) if scalar else (1, 2)) or not values.size:
        shapes = "(P,)" if scalar else "(P,) or (P, k)"
        raise InputError(f"{name} must have the shape {shapes} with P >= 1; got {values.shape}.")
    return checked(name, values, namespace(values).isinf(values), "finite")


@dataclass(frozen=True)
class Observed:
    """A series with one row for each step of time."""

    values: np.ndarray  # (P, ...)
    times: "pd.Index | None"  # their labels, or None
    index: "pd.Index | None"  # of the rows as they were given, or None
    timeline: Timeline

    def _rows_by_label(self, name: str, own: Any) -> np.ndarray | None:
        """The rows of a column with this index. None if its labels say nothing about them."""
        if self.index is not None and own.equals(self.index):
            return None
        timed = bool(readings_of(own))
        if self.index is not None and self.times is not None and (own.is_unique or timed):
            rows = rows_at(name, own, self.times)
            lacking = (rows == ABSENT) & ~np.isnan(self.values)
            if not lacking.any():
                return rows
            plain = [
                index.inferred_type == "integer" and not readings_of(index)
                for index in (own, self.index)
            ]
            if not any(plain):
                raise lacks_row(name, self.times[lacking.argmax()])
        faults = of_index(own).faults if timed else ()
        if faults:
            raise InputError(
                f"{faults[0]} in {name}, and y has no times to match them with. "
                "Give y the same index; or, to match rows by position, pass .to_numpy()."
            )
        return None

    def beside(self, name: str, column: Any, *, scalar: bool = True) -> Any:
        """Align another column with the series: by its labels if it has any, else by position.

        None and a single number stay as they are.
        """
        if column is None or not np.iterable(column):
            return column
        values = as_values(column, name, scalar=scalar)
        own = index_of(column)
        rows = None if own is None else self._rows_by_label(name, own)
        if rows is not None:
            return Timeline(rows).moved(values)
        given = int((self.timeline.rows != ABSENT).sum())
        if len(values) != given:
            raise InputError(
                f"{name} must have one row for each of the {given} times of y; got {len(values)}."
            )
        return self.timeline.moved(values)


def observed(y: Any) -> Observed:
    """Convert a series to float64, with one row for each step of time."""
    return arranged(as_values(y), index_of(y), "y")


def arranged(values: np.ndarray, index: "pd.Index | None", name: str) -> Observed:
    """Put rows in time order, with NaN for each absent period, and warn of what has moved."""
    if index is None:
        return Observed(values, None, None, Timeline(np.arange(len(values))))
    timeline = of_index(index)
    notes = [f"{doubt}, but each row is one step." for doubt in timeline.doubts]
    if timeline.faults:
        notes.append(
            f"{'. '.join(timeline.faults)}. The model has them in time order, with any absent "
            f"period as missing: see its times. To take each row as one step, pass "
            f"{name}.to_numpy()."
        )
    if notes:
        notify(" ".join(notes), TimesWarning, stacklevel=4)
    times = index[timeline.rows] if timeline.faults else index
    times = timeline.times if timeline.is_filled else times
    return Observed(timeline.moved(values), times, index, timeline)


def checked(name: str, values: Any, wrong: Any, wanted: str) -> Any:
    """Return the values, or raise if any is marked `wrong`. `wanted` says what they must be.

    A traced value that is wrong becomes infinite, which leaves the model with no likelihood. NaN
    would only mark it as missing.
    """
    if is_traced(wrong):
        return jnp.where(wrong, np.inf, values)
    if wrong.any():
        where = tuple(np.argwhere(wrong)[0])
        raise InputError(
            f"{name} must be {wanted}, but at time {where[0]} it is {values[where]:g}. "
            "Correct it, or use NaN for a missing observation."
        )
    return values


def is_missing(values: Any) -> Any:
    """Where the values are NaN."""
    return namespace(values).isnan(values)


def as_counts(name: str, values: Any) -> Any:
    """The values, if each that is not missing is a whole number of at least 0."""
    wrong = (values < 0) | (namespace(values).floor(values) < values)
    return checked(name, values, wrong, "a whole number of at least 0")
