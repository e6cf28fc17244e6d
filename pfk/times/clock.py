"""Convert between dates with a zone, local times, periods and Unix times."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd

_UNIX_SECONDS = (6e8, 2.3e9)  # from 1989 to 2042
_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def zoned(wall: pd.DatetimeIndex, zone: object) -> pd.DatetimeIndex:
    """Put local times in a zone. One that summer time skips moves forward to the next hour."""
    first_of_two = np.ones(len(wall), bool)
    return wall.tz_localize(zone, ambiguous=first_of_two, nonexistent="shift_forward")


def wall_clock(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The dates as the local clock shows them, with no zone.

    If they share one time of day except where summer time skipped it, all get that time.
    """
    import pandas as pd

    wall = pd.DatetimeIndex(dates.tz_localize(None), freq=None)  # `is_month_end` depends on freq
    if dates.tz is None:
        return wall
    days = wall.normalize()
    usual = days + (wall - days).min()
    odd = wall != usual
    return usual if (zoned(usual[odd], dates.tz) == dates[odd]).all() else wall


def unix_unit(numbers: np.ndarray) -> str | None:
    """The unit, such as "ms", if these numbers look like Unix times at a regular interval."""
    if numbers.dtype.kind not in "iu":
        return None
    earliest, latest = _UNIX_SECONDS
    for unit, second in _IN_A_SECOND.items():
        if earliest * second < numbers.min() and numbers.max() < latest * second:
            steps, counts = np.unique(np.diff(np.unique(numbers)), return_counts=True)
            # Serial numbers of ten digits rise by 1, so seconds count only in whole minutes.
            is_round = not (steps % max(second, 60)).any()
            return unit if is_round and counts.max(initial=0) >= max(2, counts.sum() / 3) else None
    return None


def as_dates(times: pd.Index) -> pd.DatetimeIndex | None:
    """Convert times to dates, or return None if they are not dates, short periods or Unix times.

    A period of a day or less becomes its start. Unix times are read in UTC.
    """
    import pandas as pd

    if isinstance(times, pd.DatetimeIndex):
        return times
    if isinstance(times, pd.PeriodIndex):
        is_short = isinstance(times.freq, pd.offsets.Day | pd.offsets.Tick)
        return pd.DatetimeIndex(times.to_timestamp(), freq=None) if is_short else None
    numbers = times.to_numpy()
    unit = unix_unit(numbers)
    return None if unit is None else pd.DatetimeIndex(numbers.astype(f"M8[{unit}]"))


def in_form_of(times: pd.Index, dates: pd.DatetimeIndex) -> pd.Index:
    """Turn dates into the kind of label that `times` has. This undoes `as_dates`."""
    import pandas as pd

    if isinstance(times, pd.DatetimeIndex):
        return dates
    if isinstance(times, pd.PeriodIndex):
        return dates.to_period(times.freq)
    return pd.Index(dates.as_unit(unix_unit(times.to_numpy())).asi8)
