"""The times of a forecast. Nothing here compiles, so it is cheap to run on the oldest pandas."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

import pfk
from pfk.times.future import future_rows
from pfk.times.timeline import TimesWarning

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::UserWarning")]
HOLIDAYS = USFederalHolidayCalendar().holidays("2020", "2025")
AHEAD = 9


def walk(y):
    return pfk.models.linear_gaussian(y, a=1, b=1, c=1)


def continued(labels, steps):
    return future_rows(labels, steps, {})[0]


def open_on(weekmask, periods=60, start="2023-01-01", **more):
    return pd.bdate_range(start, periods=periods, freq="C", weekmask=weekmask, **more)


def at_hours(days, *hours):
    return pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in days for hour in hours])


def unix(dates, unit):
    return pd.Index(dates.as_unit(unit).asi8)


def every(frequency, periods=40, start="2021-01-01", **more):
    return pd.date_range(start, periods=periods, freq=frequency, **more)


def first_or_last_trading_days(which):
    days = open_on("1111100", 730, "2021-01-01", holidays=HOLIDAYS)
    past = pd.DatetimeIndex(days.to_series().groupby(days.to_period("M")).agg(which))[:-1]
    return past.append(
        every("BMS" if which == "min" else "BME", AHEAD, past[-1] + pd.Timedelta("9D"))
    )


WEEKDAYS = open_on("1111100")
SESSION = 9.5 + np.arange(7)
HOURS = every("h", 600, "2023-01-02")
FRIDAYS = every("W-FRI")
CALENDARS = {
    **{own: every(own) for own in ["D", "3D", "B", "W-WED", "2W", "28D", "h", "7h", "10ms"]},
    **{own: every(own) for own in ["MS", "ME", "QE", "QS", "YS", "YE", "BME", "BMS", "BQE"]},
    **{own: every(own) for own in ["SMS", "SME", "WOM-3FRI"]},
    "last Thursdays": every(pd.offsets.LastWeekOfMonth(weekday=3)),
    "three steps of four weeks": every("28D", 4 + AHEAD, "2021-01-06"),
    "business hours": every("bh"),
    "Sunday to Thursday": open_on("1111001"),
    "Sunday to Thursday, with holidays": open_on("1111001", holidays=["2023-01-16", "2023-02-05"]),
    "six days": open_on("1111110"),
    "four days": open_on("1111000"),
    "three days": open_on("1010100"),
    "weekends": open_on("0000011"),
    "American holidays": open_on("1111100", 550, holidays=HOLIDAYS),
    "two Fridays off": open_on(
        "1111100", 26, "2020-12-14", holidays=HOLIDAYS[HOLIDAYS < "2021-01-02"]
    ),
    "a suspension": WEEKDAYS.delete(slice(5, 25)),
    "daily periods": open_on("1111001").to_period("D"),
    "market hours": at_hours(WEEKDAYS, *SESSION),
    "four days of market hours": at_hours(WEEKDAYS[:6], *SESSION)[:-4],
    "market hours in a zone": at_hours(WEEKDAYS[:51], *SESSION).tz_localize("America/New_York"),
    "a lunch break": at_hours(open_on("1111001"), 9, 10, 11, 13, 14),
    "Sunday night to Friday": HOURS[(HOURS + pd.Timedelta("7h")).day_of_week < 5],
    "a shop's hours": at_hours(every("D", 7), 10, 11, 12, 13),
    "every ten days": every("D", 400)[every("D", 400).day.isin([1, 11, 21])],
    "the 30th": pd.DatetimeIndex(
        [pd.Timestamp("2021-01-30") + pd.DateOffset(months=i) for i in range(23)]
    ),
    "first trading days": first_or_last_trading_days("min"),
    "last trading days": first_or_last_trading_days("max"),
    "a Thursday for Good Friday": FRIDAYS.where(
        FRIDAYS != "2021-04-02", pd.Timestamp("2021-04-01")
    ),
    "days into winter time": every("D", 42, "2023-09-20", tz="Europe/Berlin"),
    "weeks into summer time": every("W", 20, tz="Europe/Berlin"),
    "hours into winter time": every("h", 33, "2023-10-28", tz="Europe/Berlin"),
    "a skipped midnight ahead": every("D", 42, "2018-09-25").tz_localize(
        "America/Sao_Paulo", nonexistent="shift_forward"
    ),
    "a skipped midnight last": every("D", 41 + AHEAD, "2018-09-25").tz_localize(
        "America/Sao_Paulo", nonexistent="shift_forward"
    ),
    "a midnight that comes twice": every("D", 42, "2023-09-28").tz_localize(
        "America/Havana", ambiguous=np.ones(42, bool)
    ),
    "Unix hours": unix(HOURS, "ms"),
    "Unix weekdays": unix(WEEKDAYS, "s"),
    "every other month": pd.period_range("2020-01", periods=20, freq="2M"),
    "durations": pd.to_timedelta(np.arange(20), "min"),
}


@pytest.mark.parametrize("kind", CALENDARS)
def test_a_calendar_is_continued(kind):
    whole = CALENDARS[kind]
    # With the index's own frequency, and without it, as from a file.
    for past in (whole[:-AHEAD], pd.Index(list(whole[:-AHEAD]))):
        assert list(continued(past, AHEAD)) == list(whole[-AHEAD:])


SIX_DAYS = open_on("1111110", 300)
NO_RULE = {
    "random days": every("D", 200)[np.random.default_rng(0).random(200) < 0.4],
    "ticks": HOURS[0]
    + pd.to_timedelta(np.random.default_rng(0).exponential(size=99).cumsum(), "h"),
    "one Saturday": WEEKDAYS.union(pd.to_datetime(["2023-01-14"])),
    "alternate Saturdays": WEEKDAYS.union(every("2W-SAT", 6, "2023-01-07")),
    "alternate weeks": WEEKDAYS[np.arange(60) // 5 % 2 == 0],
    "Saturdays abolished": SIX_DAYS[(SIX_DAYS.day_of_week < 5) | (SIX_DAYS < "2023-11-15")],
    "a changed week": open_on("1111001", 250).append(open_on("1111100", 15, "2023-12-18")),
    "summers only": every("B", 900)[every("B", 900).month.isin([6, 7, 8])],
    "market hours in UTC": CALENDARS["market hours in a zone"].tz_convert("UTC"),
    "uneven months": pd.PeriodIndex(["2020-01", "2020-03", "2020-08", "2021-04"], freq="M"),
    "uneven years": pd.Index([1950, 1961, 1970, 1987]),
    "uneven floats": pd.Index([0.1, 0.35, 0.5, 1.7]),
    "one date": pd.to_datetime(["2020-01-01"]),
    "day or month first": pd.Index(["01/01/2020", "01/02/2020", "01/03/2020"]),
}


@pytest.mark.parametrize("kind", NO_RULE)
def test_times_that_no_rule_reproduces_are_numbered(kind):
    with pytest.warns(TimesWarning, match="numbered"):
        assert list(continued(NO_RULE[kind], 2)) == ["+1", "+2"]


def test_future_data_give_their_dates_where_no_rule_does():
    days = NO_RULE["random days"]
    ahead, found = future_rows(days[:-2], 2, {"exposure": pd.Series(range(len(days)), days)})
    assert ahead.equals(days[-2:])
    assert found["exposure"].index.equals(days[-2:])


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([1990, 1995, 2000], "2005, 2010"),
        ([1990], "1991, 1992"),
        ([202011, 202012], "202101, 202102"),
        (
            pd.to_datetime(["2020-12-22", "2020-12-23", "2020-12-24", "2020-12-31"]),
            "2021-01-01, 2021-01-04",
        ),
        (pd.to_datetime(["2020-01-31", "2020-02-29", "2020-04-30"]), "2020-05-31, 2020-06-30"),
        (pd.to_datetime(["2020-01-15", "2020-02-15", "2020-03-15"]), "2020-04-15, 2020-05-15"),
        (pd.to_datetime(["2260-01-01", "2261-01-01"]).as_unit("ns"), "2262-01-01, 2263-01-01"),
        (
            pd.date_range("2021-03-25", periods=3, tz="Europe/Paris"),
            "2021-03-28+01:00, 2021-03-29+02:00",
        ),
        (pd.period_range("2020Q2", periods=2, freq="Q"), "2020Q4, 2021Q1"),
        (pd.period_range("2020-01-03", periods=1), "2020-01-04, 2020-01-05"),
        (["1984-10", "1984-11"], "1984-12, 1985-01"),
        (["a", "b"], "+1, +2"),
    ],
)
def test_a_short_index_is_continued(labels, expected):
    assert ", ".join(map(str, continued(labels, 2))).replace(" 00:00:00", "") == expected


def test_rounded_fractions_of_a_year_are_continued():
    months = 2000 + np.arange(40) / 12
    np.testing.assert_allclose(continued(months[:-3].round(2), 3), months[-3:], atol=0.01)


def test_a_gap_is_filled_beside_a_skipped_midnight():
    days = CALENDARS["a skipped midnight ahead"]
    for absent in (5, 40):
        with pytest.warns(TimesWarning, match="1 are absent"):
            assert list(walk(pd.Series(1.0, days.delete(absent))).times) == list(days)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "whole", [*(unix(HOURS[:24], unit) for unit in ("s", "ms", "us")), pd.Index(range(1990, 2014))]
)
def test_a_gap_is_seen_in_a_file_with_no_header(whole, order, tmp_path):
    rows = [f"{t},{250 + i * 7 % 5}.5\n" for i, t in enumerate(whole.delete([9, 10, 11]))]
    (tmp_path / "candles.csv").write_text("".join(rows[::order]))
    with pytest.warns(UserWarning, match="3 are absent|newest first"):
        model = walk(pfk.read_series(tmp_path / "candles.csv", 2))
    assert list(model.times) == list(whole)
    assert np.flatnonzero(np.isnan(model.y)).tolist() == [9, 10, 11]


def test_nights_in_unix_time_are_no_gaps():
    bars = unix(CALENDARS["market hours"], "s")
    assert walk(pd.Series(1.0, bars)).times.equals(bars)


def test_large_numbers_that_are_no_times_move_nothing(tmp_path):
    sizes = 1_700_000_000 + np.array([5, 2, 9, 3, 17]) * 6000
    (tmp_path / "sizes.csv").write_text("".join(f"{n},{i}.5\n" for i, n in enumerate(sizes)))
    assert pfk.read_series(tmp_path / "sizes.csv", 2).tolist() == [0.5, 1.5, 2.5, 3.5, 4.5]
