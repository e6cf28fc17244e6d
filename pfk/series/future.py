"""The times that follow a series, and the rows of data that belong to them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pfk.errors import InputError
from pfk.runtime.arrays import Times
from pfk.series import times
from pfk.series.alignment import index_of, lacks_row, rows_at
from pfk.series.calendar import calendar
from pfk.series.timeline import ABSENT, readings_of

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd

_DAYS_IN_A_MONTH = 30.44


def _dates(index: pd.DatetimeIndex, steps: int) -> pd.Index | None:
    """By the index's frequency; else by its usual step in months, working days or clock time."""
    import pandas as pd

    offset = index.freq or pd.DatetimeIndex(index, freq="infer").freq
    if offset is None and len(index) < 2:
        return None
    if offset is None:
        offset = pd.Series(np.diff(index.tz_localize(None))).mode().min()
        if offset >= pd.Timedelta(days=28):
            months = round(offset / pd.Timedelta(days=_DAYS_IN_A_MONTH))
            ends = index.is_month_end.all()
            offset = pd.offsets.MonthEnd(months) if ends else pd.DateOffset(months=months)
        elif offset == pd.Timedelta(days=1):
            offset = pd.offsets.BDay() if (index.day_of_week < 5).all() else pd.DateOffset(days=1)
    offset = pd.tseries.frequencies.to_offset(offset)
    return pd.DatetimeIndex([index[-1] + offset * i for i in range(1, steps + 1)])


def _following(index: pd.Index, steps: int) -> pd.Index | None:
    """For times or numbers that rise."""
    import pandas as pd

    ahead = np.arange(1, steps + 1)
    if isinstance(index, pd.DatetimeIndex):
        return _dates(index, steps)
    if isinstance(index, pd.PeriodIndex):
        step = int(pd.Series(np.diff(index.asi8)).mode().min()) if len(index) > 1 else 1
        return pd.PeriodIndex.from_ordinals(index.asi8[-1] + step * ahead, freq=index.freq)
    if len(index) < 2:
        return None if index.dtype.kind == "m" else pd.Index(index[-1] + ahead)
    gaps = pd.Series(index[1:] - index[:-1])
    # Rounded fractions of a year take slightly uneven steps.
    even = index.dtype.kind == "f" and np.ptp(gaps) <= 0.2 * abs(gaps.mean())
    return pd.Index(index[-1] + ahead * (gaps.mean() if even else gaps.mode().min()))


def _rising_times(labels: Times) -> pd.Index | None:
    """The labels as times or numbers, if they can be read as rising in just one way."""
    import pandas as pd

    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    if index.hasnans if index.nlevels == 1 else False:
        return None
    readings = readings_of(index) or [index] * (index.dtype.kind in "iu")
    rising = [own for own in readings if own.is_monotonic_increasing and own.is_unique]
    return rising[0] if len(rising) == 1 else None


def continued(labels: Times, steps: int) -> pd.Index:
    """The next labels. Those that follow no rule, or do not rise, go on as +1, +2 and so on."""
    import pandas as pd

    past = _rising_times(labels)
    found = None if past is None else _following(past, steps)
    last = np.asarray(labels)[-1]
    if found is None:
        found = pd.Index([f"+{i + 1}" for i in range(steps)])
    elif isinstance(found, pd.DatetimeIndex) and isinstance(last, str):
        unit = times.PERIOD_UNITS.get(times.period(last)[0])
        found = found if unit is None else found.to_period(unit)
    elif isinstance(found, pd.DatetimeIndex) and isinstance(last, np.integer):  # as 202001 is
        found = found.strftime("%Y%m%d").str[: len(str(last))].astype(int)
    return found.rename(getattr(labels, "name", None))


def _own_times(name: str, own: pd.Index, past: pd.Index, steps: int) -> pd.Index:
    """The first times of a column that come after the data's."""
    try:
        later = own[own > past[-1]].sort_values()
    except TypeError:
        raise lacks_row(name, continued(past, 1)[0]) from None
    if len(later) < steps:
        raise InputError(
            f"{name} has {len(later)} rows after {past[-1]}, and the forecast needs {steps}. Add "
            "them; or, to match its rows by position, pass it as .to_numpy()."
        )
    return later[:steps]


def future_rows(
    labels: Times, steps: int, columns: dict[str, Any]
) -> tuple[pd.Index | None, dict[str, Any]]:
    """The labels of a forecast, and each column of future data with one row for each, in order.

    A column whose index holds times is matched by them. Holidays cannot be foreseen, so after
    trading days or uneven times the forecast takes its labels from such a column.
    """
    ahead = None if labels is None else continued(labels, steps)
    past = None if labels is None else _rising_times(labels)
    regular = calendar(past) if past is not None and len(past) > 1 else None
    settled = regular is not None and not regular.closes
    found = dict(columns)
    for name, values in columns.items():
        index = index_of(values)
        readings = [] if index is None else readings_of(index)
        if index is None or len(readings) != 1:
            continue
        if past is None or ahead is None or not readings_of(past):
            found[name] = values.iloc[readings[0].argsort(kind="stable")]
            continue
        if not settled:
            ahead = _own_times(name, readings[0], past, steps).rename(ahead.name)
            settled = True
        rows = rows_at(name, index, ahead)
        if (rows == ABSENT).any():
            raise lacks_row(name, ahead[(rows == ABSENT).argmax()])
        found[name] = values.iloc[rows]
    return ahead, found
