"""A forecast's times are those that the calendar really has, or are numbered with a warning."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas import offsets

import pfk
from audit.cases import Case
from audit.verdicts import Refused, Wrong

_AHEAD = 12

# Each has the arguments of `pandas.date_range`. Those in trading days may lose some to holidays.
_TRADING: dict[str, dict[str, Any]] = {
    "weekdays": {"freq": "B"},
    "Sunday to Thursday": {"freq": offsets.CDay(weekmask="Sun Mon Tue Wed Thu")},
    "six-day weeks": {"freq": offsets.CDay(weekmask="Mon Tue Wed Thu Fri Sat")},
    "three days a week": {"freq": offsets.CDay(weekmask="Mon Wed Fri")},
}
_CALENDARS = _TRADING | {
    "days": {"freq": "D"},
    "days in a zone": {"freq": "D", "tz": "Europe/London"},
    "hours in a zone": {"freq": "h", "tz": "America/New_York"},
    "quarter hours": {"freq": "15min"},
    "market hours": {"freq": offsets.BusinessHour(start="09:30", end="16:30")},
    "weeks": {"freq": "W-WED"},
    "four weeks": {"freq": "4W"},
    "twice a month": {"freq": "SMS"},
    "middles and ends of months": {"freq": "SME"},
    "starts of months": {"freq": "MS"},
    "ends of months": {"freq": "ME"},
    "last weekdays of months": {"freq": "BME"},
    "third Fridays": {"freq": "WOM-3FRI"},
    "ends of quarters": {"freq": "QE"},
    "years": {"freq": "YS"},
}
_CLOCK_CHANGES = ["2023-03-12", "2023-03-26", "2023-10-29", "2023-11-05"]


def _calendar(generator: np.random.Generator, count: int) -> tuple[str, pd.DatetimeIndex]:
    """A calendar's name and its times, which do not carry their frequency."""
    name = str(generator.choice(list(_CALENDARS)))
    rule = _CALENDARS[name]
    start = pd.Timestamp("2001-01-01") + pd.Timedelta(days=generator.integers(8000))
    if "tz" in rule:
        before = generator.integers(1, 4 if rule["freq"] == "h" else count)
        start = pd.Timestamp(generator.choice(_CLOCK_CHANGES).item()) - pd.Timedelta(days=before)
    holidays = generator.integers(3) if name in _TRADING else 0
    times = pd.date_range(start, periods=count + holidays, **rule)
    times = times.delete(generator.choice(count - _AHEAD, holidays, replace=False))
    return f"{name} with {holidays} holidays", pd.DatetimeIndex(list(times))


def continued(case: Case) -> None:
    """Hold out the end of a calendar, and forecast as many steps."""
    name, times = _calendar(case.generator("calendar"), len(case.y) + _AHEAD)
    model = case.family.build(pd.Series(case.y, times[:-_AHEAD]), **case.arguments)
    draws = pfk.sample(case.key, model, 2, progress=False)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        found = list(pfk.forecast(case.key, draws, model, _AHEAD).times)
    if found == [f"+{i + 1}" for i in range(_AHEAD)]:
        if not raised:
            raise Wrong(f"the steps after {name} are numbered with no warning")
        raise Refused(f"The steps after {name} are numbered.")
    for step, (time, right) in enumerate(zip(found, times[-_AHEAD:], strict=True), 1):
        if time != right:
            raise Wrong(f"step {step} after {name} is {time}, and should be {right}")
