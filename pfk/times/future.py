"""The times that follow a series, and the rows of data that belong to them."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from pfk.base.errors import InputError
from pfk.base.runtime.arrays import Times
from pfk.times import parsing
from pfk.times.alignment import index_of, lacks_row, rows_at
from pfk.times.calendar import calendar
from pfk.times.rules import following
from pfk.times.timeline import ABSENT, TimesWarning, readings_of

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd

_NUMBERED = (
    "The times follow no calendar that pfk can continue, so the forecast's steps are numbered +1, "
    "+2 and so on. Each is one step of the model, as each row of the data is."
)


def _rising_readings(labels: Times) -> list[pd.Index]:
    """Every interpretation of the labels as strictly increasing times or numbers."""
    import pandas as pd

    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    if index.hasnans if index.nlevels == 1 else False:
        return []
    readings = readings_of(index) or [index] * (index.dtype.kind in "iu")
    return [own for own in readings if own.is_monotonic_increasing and own.is_unique]


def _spelt_like(labels: Times, found: pd.Index) -> pd.Index:
    """Write future dates as the labels are written: as months, quarters or numbers like 202001."""
    last = np.asarray(labels)[-1]
    if found.dtype.kind == "M" and isinstance(last, str):
        unit = parsing.PERIOD_UNITS.get(parsing.period(last)[0])
        return found if unit is None else found.to_period(unit)
    if found.dtype.kind == "M" and isinstance(last, np.integer):
        return found.strftime("%Y%m%d").str[: len(str(last))].astype(int)
    return found


def _own_times(name: str, own: pd.Index, past: pd.Index, steps: int) -> pd.Index:
    """The first `steps` times in a column's index that come after the last observed time."""
    try:
        later = own[own > past[-1]].sort_values()
    except TypeError:
        raise lacks_row(name, f"the time after {past[-1]}") from None
    if len(later) < steps:
        raise InputError(
            f"{name} has {len(later)} rows after {past[-1]}, and the forecast needs {steps}. Add "
            "them; or, to match its rows by position, pass it as .to_numpy()."
        )
    return later[:steps]


def future_rows(
    labels: Times, steps: int, columns: dict[str, Any]
) -> tuple[pd.Index | None, dict[str, Any]]:
    """Return the labels of a forecast's steps, and each column of future data aligned to them.

    A column whose index holds times is matched by them. Holidays cannot be foreseen, so after
    trading days or uneven times the forecast takes its labels from such a column. With no such
    column and no rule to go by, the labels are +1, +2 and so on.
    """
    import pandas as pd

    rising = [] if labels is None else _rising_readings(labels)
    past = rising[0] if len(rising) == 1 else None
    ahead = None if past is None else following(past, steps)
    ahead = None if ahead is None else _spelt_like(labels, ahead)
    regular = calendar(past) if past is not None and len(past) > 1 else None
    settled = ahead is not None and regular is not None and not regular.closes
    found = dict(columns)
    for name, values in columns.items():
        index = index_of(values)
        readings = [] if index is None else readings_of(index)
        if index is None or len(readings) != 1:
            continue
        if past is None or not readings_of(past):
            found[name] = values.iloc[readings[0].argsort(kind="stable")]
            continue
        if not settled:
            ahead = _own_times(name, readings[0], past, steps)
            settled = True
        assert ahead is not None
        rows = rows_at(name, index, ahead)
        if (rows == ABSENT).any():
            raise lacks_row(name, ahead[(rows == ABSENT).argmax()])
        found[name] = values.iloc[rows]
    if labels is None:
        return None, found
    if ahead is None:
        ahead = pd.Index([f"+{i + 1}" for i in range(steps)])
        if rising:
            warnings.warn(_NUMBERED, TimesWarning, stacklevel=3)
    return ahead.rename(getattr(labels, "name", None)), found
