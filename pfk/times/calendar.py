"""Find the regular calendar that increasing times follow, and which of its periods they lack."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfk.times.clock import as_dates, wall_clock, zoned

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd

_DAY = np.timedelta64(1, "D")
_SHORTEST_MONTH = 25 * _DAY  # between the last trading days of two months
_SPARSEST = 4  # the most periods for each row, if most steps are longer than the shortest
_SLACK = 0.1  # the share of a step by which a rounded fraction of a year may be off
_RARELY_OPEN = 0.2  # a weekday or an hour that has a row less often than this counts as closed


class Calendar(NamedTuple):
    """An evenly spaced grid of periods, and the position of each observed time on it."""

    places: np.ndarray  # the index of each given time among all the periods
    given: pd.Index
    unit: str  # "steps", "months", "days" by the wall clock, or "weekdays"
    # Whether whole days or hours are absent by rule, as a market's are. Those are no gaps.
    closes: bool = False

    @property
    def absent(self) -> int:
        """How many periods have no row."""
        return int(self.places[-1]) + 1 - len(self.places)

    def times(self) -> pd.Index:
        """The labels of all the periods. Those that were given stay as they are."""
        import pandas as pd

        every = np.arange(self.places[-1] + 1)
        before = np.searchsorted(self.places, every, "right") - 1
        ahead = every - self.places[before]
        given = self.given
        if isinstance(given, pd.PeriodIndex):
            step = (given.asi8[-1] - given.asi8[0]) // self.places[-1]
            whole = pd.PeriodIndex.from_ordinals(given.asi8[before] + step * ahead, freq=given.freq)
        elif self.unit == "steps":
            span = given[-1] - given[0]
            step = span // self.places[-1] if given.dtype.kind in "iu" else span / self.places[-1]
            whole = (given[before] + step * pd.Index(ahead)).astype(given.dtype)
        else:
            whole = wall_clock(given)[before].to_series()
            step = self._step()
            absent = np.flatnonzero(ahead)
            whole.iloc[absent] = [whole.iloc[i] + step * int(ahead[i]) for i in absent]
            whole = zoned(pd.DatetimeIndex(whole.to_numpy()), given.tz)
            whole = whole.where(ahead > 0, given[before])
        return whole.rename(given.name)

    def _step(self) -> pd.offsets.BaseOffset:
        """The pandas offset from one period to the next, in local time."""
        import pandas as pd

        wall = wall_clock(self.given)
        if self.unit == "weekdays":
            return pd.offsets.BDay()
        if self.unit == "days":
            return pd.DateOffset(days=int((wall[-1] - wall[0]).days // self.places[-1]))
        months = int(np.ptp(_months(wall)) // self.places[-1])
        at_ends = wall.is_month_end.all()
        return pd.offsets.MonthEnd(months) if at_ends else pd.DateOffset(months=months)


def _months(dates: pd.DatetimeIndex) -> np.ndarray:
    """The number of each date's month, counted from 1970."""
    return dates.to_numpy().astype("M8[M]").astype(np.int64)


def _places(numbers: np.ndarray) -> np.ndarray | None:
    """The index of each increasing number on a grid of their shortest step.

    Returns None if they lie on no such grid, or fill too little of it.
    """
    steps = np.diff(numbers)
    if steps.min() <= 0:
        return None
    if numbers.dtype.kind == "f":
        ratios = steps / np.median(steps[steps < 1.5 * steps.min()])
        counts = np.rint(ratios).astype(np.int64)
        even = (np.abs(ratios - counts) <= _SLACK).all()
    else:
        counts, rests = np.divmod(steps, steps.min())
        even = not rests.any()
    usual = np.mean(counts == 1) >= 0.5 or counts.sum() <= _SPARSEST * len(counts)
    return np.append(0, counts.astype(np.int64).cumsum()) if even and usual else None


def _closes_weekly(wall: pd.DatetimeIndex) -> bool:
    """Whether some day of the week has next to no rows. A single weekend is enough to tell."""
    import pandas as pd

    days = wall.normalize().unique()
    seen = np.bincount(days.day_of_week, minlength=7)
    possible = np.bincount(pd.date_range(days[0], days[-1]).day_of_week, minlength=7)
    closed = seen < _RARELY_OPEN * possible
    return bool((closed & (possible > 1)).any() or closed[5:].all())


def _closes_nightly(wall: pd.DatetimeIndex, places: np.ndarray) -> bool:
    """Whether rows within a day stop for the night or for a break, on all but a few days."""
    days = wall.to_numpy().astype("M8[D]")
    jumps = np.diff(places) > 1
    nights = np.diff(days) > 0 * _DAY
    if nights.any() and jumps[nights].all():
        return True
    stops = np.unique((wall.to_numpy() - days)[:-1][jumps], return_counts=True)[1]
    return bool(stops.max(initial=0) >= max(3, (1 - _RARELY_OPEN) * nights.sum()))


def _of_dates(dates: pd.DatetimeIndex) -> Calendar | None:
    """The calendar of some dates: by clock time, by weekdays, by months or by days."""
    wall = wall_clock(dates)
    days = wall.to_numpy().astype("M8[D]")
    if len(np.unique(wall.to_numpy() - days)) > 1:  # several times of day
        places = _places(dates.asi8)
        if places is None:
            return None
        frequent = np.diff(days).min() <= _DAY
        closes = frequent and (_closes_weekly(wall) or _closes_nightly(wall, places))
        return Calendar(places, dates, "steps", closes)
    shortest = np.diff(days).min()
    if shortest == _DAY and np.is_busday(days).all():
        places = _places(np.busday_count(days[0], days))
        return None if places is None else Calendar(places, dates, "weekdays", closes=True)
    places = _places(days.astype(np.int64))
    anchored = wall.day.nunique() == 1 or wall.is_month_end.all()
    if shortest >= _SHORTEST_MONTH and (anchored or places is None):
        places = _places(_months(wall))
        return None if places is None else Calendar(places, dates, "months")
    closes = shortest == _DAY and _closes_weekly(wall)
    return None if places is None else Calendar(places, dates, "days", closes)


def calendar(times: pd.Index) -> Calendar | None:
    """Find the calendar of two or more increasing times, or None if they fit no even grid."""
    import pandas as pd

    if isinstance(times, pd.DatetimeIndex):
        return _of_dates(times)
    places = _places(times.to_numpy() if times.dtype.kind in "iuf" else times.asi8)
    if places is None:
        return None
    dates = as_dates(times)
    of_dates = None if dates is None else _of_dates(dates)
    return Calendar(places, times, "steps", of_dates is not None and of_dates.closes)
