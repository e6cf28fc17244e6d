"""Parse times as people write them, and recognise the names of columns that hold them."""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pfk.base.runtime.notices import ignoring
from pfk.times import cells
from pfk.times.clock import unix_unit

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
COMPACT = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[012])(0[1-9]|[12]\d|3[01])?")
_SHORT_DATE = re.compile(r"\d\d?([-/.])\d\d?\1\d\d(?![\d])( +\d\d?:\d\d(:\d\d)?( ?[ap]m)?)?", re.I)
_OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)?\s*(z|utc|[-+][01]\d:?[0-5]\d)$", re.I)
_LAST_SHORT_YEAR = 2040  # a two-digit year beyond this is of the century before
_YEARS = range(1500, 2201)  # whole numbers that are taken for years, whatever their column's name
# The first day of a week: by ISO 8601, and in the epidemiological year of the American CDC. In
# both, week 1 is the one that holds 4 January.
_WEEK_STARTS = ("Mon", "Sun")
PERIOD_UNITS = {"monthly": "M", "quarterly": "Q"}  # pandas' names
UNITS = {
    "year": "year|yr|yyyy|jahr",
    "quarter": "quarter|qtr",
    "week": "week",
    "month": "month|mo|mon|mm|monat|period",
    "day": "day|dd|tag",
    "hour": "hour|hr",
    "minute": "minute",
}
_TIME_NAME = re.compile(
    r"(.*[ ._])?(t|time|timestamp|date|year|yr|quarter|month|week|day|period|step|"
    r"jahr|datum|ann[eé]e|a[nñ]o)"
)


def _bare(name: str) -> str:
    """A column's name without its case, its brackets and its extra spaces."""
    return " ".join(name.casefold().strip("<>[]{} ").split())


def unit_of(name: str) -> str:
    """Which part of a date a column of this name holds, if any."""
    return next((unit for unit, names in UNITS.items() if re.fullmatch(names, _bare(name))), "")


def names_time(name: str) -> bool:
    """Whether a column of this name holds times."""
    return _TIME_NAME.fullmatch(_bare(name)) is not None


def compact_dates(numbers: np.ndarray) -> pd.Index | np.ndarray:
    """Whole numbers such as 202001 or 20200131 as dates. Others stay as they are."""
    if not COMPACT.fullmatch(str(numbers[0])):
        return numbers
    return next(iter(parse(list(map(str, numbers)), ".")), numbers)


def counts_time(numbers: np.ndarray | pd.Index, name: object) -> bool:
    """Whether whole numbers under this name are times, and not the numbers of rows."""
    if names_time(str(name)) or (numbers.min() in _YEARS and numbers.max() in _YEARS):
        return True
    numbers = np.asarray(numbers)
    return unix_unit(numbers) is not None or compact_dates(numbers).dtype.kind == "M"


def month_number(name: str) -> int:
    """The number, from 1, of a month with this English name."""
    return 1 + _MONTHS.index(name[:3].lower())


def period(label: str, week_start: str = _WEEK_STARTS[0]) -> tuple[str, str]:
    """The frequency of a label that names a period, and its first day. Else ("daily", label)."""
    for frequency, pattern in cells.PERIODS:
        found = pattern.fullmatch(label)
        if found:
            year = found["year"]
            part = found.groupdict().get("part", "1")
            number = int(part) if part.isdecimal() else month_number(part)
            if frequency == "weekly":
                first = np.busday_offset(f"{year}-01-04", number - 1, "backward", week_start)
                return frequency, str(first)
            months = {"quarterly": 3, "half-yearly": 6}.get(frequency, 1)
            return frequency, f"{year}-{months * (number - 1) + 1:02d}-01"
    return "daily", label


def _first_days(labels: Sequence[str]) -> list[str]:
    """Replace each label of a period by the period's first day.

    Weeks may be numbered in the ISO or the CDC way, which differ in their years of 53 weeks. The
    way that fits the labels better is taken.
    """
    if period(labels[0])[0] != "weekly":
        return [period(label)[1] for label in labels]

    def misfit(days: list[str]) -> tuple[int, int]:
        distinct = np.unique(days)
        return len(days) - len(distinct), int(np.ptp(distinct.astype("M8[D]")).astype(int))

    options = [[period(label, start)[1] for label in labels] for start in _WEEK_STARTS]
    return min(options, key=misfit) if all(period(t)[0] == "weekly" for t in labels) else options[0]


def _layouts(first: str) -> list[str]:
    """The date formats to try, judging by the first date.

    A date like 01/02/03 gets one for each order of its parts. For other dates the caller takes the
    first format that fits.
    """
    from pandas.tseries.api import guess_datetime_format

    short = _SHORT_DATE.fullmatch(first)
    if short:
        clock = " %I:%M" if short[4] else " %H:%M"
        clock += ":%S" * bool(short[3]) + re.sub("[apmAPM]+", "%p", short[4] or "")
        orders = ("%m %d %y", "%d %m %y", "%y %m %d")
        return [order.replace(" ", short[1]) + clock * bool(short[2]) for order in orders]
    if re.match(r"\d\d?([-/.])\d\d?\1", first):
        guesses = [guess_datetime_format(first, dayfirst=day) for day in (False, True)]
    else:
        named = ["%b-%y", "%b %y", "%d-%b-%y", "%d %b %y"]
        guesses = ["ISO8601", *named, guess_datetime_format(first), "mixed"]
    return [layout for layout in guesses if layout]


def _by_wall_clock(texts: Sequence[str]) -> list[pd.DatetimeIndex]:
    """Every distinct way to read all the texts as dates: day first, or month first."""
    import pandas as pd

    readings: list[pd.DatetimeIndex] = []
    with ignoring(rf"pandas|dateutil|{__name__}"):
        layouts = _layouts(texts[0])
        for layout in layouts:
            with contextlib.suppress(ValueError, OverflowError):
                dates = pd.to_datetime(texts, format=layout, utc=True).tz_localize(None)
                if "%y" in layout:
                    century = pd.DateOffset(years=100)
                    dates = dates.where(dates.year <= _LAST_SHORT_YEAR, dates - century)
                if not any(dates.equals(earlier) for earlier in readings):
                    readings.append(dates)
                if "ISO8601" in layouts:
                    break
    return readings


def _offset(text: str) -> datetime.timedelta:
    """The offset from UTC that the end of a date states, or 0 if it states none."""
    found = _OFFSET.search(text)
    if not found or found[2].isalpha():
        return datetime.timedelta()
    return datetime.datetime.strptime(found[2], "%z").utcoffset() or datetime.timedelta()


def _as_dates(texts: Sequence[str]) -> list[pd.DatetimeIndex]:
    """Every way to parse the texts as dates, allowing for their offsets from UTC.

    With one time of day, each keeps its local date whatever its offset. With several, all are
    converted to the offset of the latest.
    """
    import pandas as pd

    offsets = list(map(_offset, texts))
    found = _by_wall_clock([_OFFSET.sub(lambda offset: offset[1] or "", text) for text in texts])
    if not any(offsets):
        return found
    for i, wall in enumerate(found):
        if (wall - wall.normalize()).nunique() > 1:
            utc = (wall - pd.to_timedelta(offsets)).tz_localize("UTC")
            found[i] = utc.tz_convert(datetime.timezone(offsets[utc.argmax()]))
    return found


def parse(labels: Sequence[str], mark: str) -> list[pd.Index]:
    """The ways to read the labels as times. Years and other plain numbers stay numbers."""
    import pandas as pd

    if not all(map(cells.is_number, labels)):
        return _as_dates(_first_days(labels))
    if all(COMPACT.fullmatch(label) and len(label) == len(labels[0]) for label in labels):
        return _as_dates([f"{t[:4]}-{t[4:6]}-{t[6:] or '01'}" for t in labels])
    other = "," if mark == "." else "."
    own = [cells.read(t, mark if cells.read(t, mark) is not None else other) for t in labels]
    numbers = np.array(own, float)
    whole = (numbers == numbers.round()).all() and np.abs(numbers).max() < 2**53
    return [pd.Index(numbers.astype(np.int64) if whole else numbers)]


def spelt_like(times: pd.Index, label: str) -> list[str]:
    """Write times as text: as months or quarters if the example `label` is one."""
    unit = PERIOD_UNITS.get(period(label)[0])
    if unit and times.dtype.kind == "M":
        times = times.to_period(unit)
    return [
        f"{t:.10g}" if isinstance(t, float) else str(t).removesuffix(" 00:00:00") for t in times
    ]


def joined(parts: Sequence[str], units: Sequence[str]) -> str:
    """One label for a time that is spread over several columns."""
    if len(parts[0]) == 8 and COMPACT.fullmatch(parts[0]) and parts[1].isdecimal():
        day = parts[0]  # as 20200131
        time = parts[1].zfill(6)  # as 093000
        return f"{day[:4]}-{day[4:6]}-{day[6:]} {time[:2]}:{time[2:4]}:{time[4:]}"
    if not cells.is_number(parts[0]):  # a date and a time of day
        return " ".join(parts)
    year, middle, *rest = (
        f"{cells.read(p, '.') or 0:g}" if cells.is_number(p) else p for p in parts
    )
    if units[1] in ("quarter", "week"):
        return f"{year}-{units[1][0].upper()}{middle.upper().lstrip('QW')}"
    if not middle.isdecimal():  # such as Jan, M01 or Q1
        return f"{rest[0]} {middle} {year}" if rest else f"{year} {middle}"
    day = "-".join([year, *(part.zfill(2) for part in (middle, *rest[:1]))])
    clock = [part.zfill(2) for part in rest[1:]]
    if len(clock) == 1:
        clock.append("00")
    return f"{day} {':'.join(clock)}" if clock else day
