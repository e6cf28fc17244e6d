"""Files in the layouts of statistics offices and price sites. The values are made up."""

import numpy as np
import pandas as pd
import pytest

import pfk
from pfk.files import reader, sources

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error")]


@pytest.fixture
def read(tmp_path):
    def read(text, *column, **options):
        (path := tmp_path / "data.csv").write_text(
            text.replace(" / ", "\n") + "\n", encoding="utf-8"
        )
        return pfk.read_series(path, *column, **options)

    return read


@pytest.mark.parametrize(
    ("header", "spell", "frequency"),
    [
        ("period", lambda t: f"{t.year}M{t.month:02d}", "MS"),
        ("period", lambda t: f"{t:%Y %b}".upper(), "MS"),
        ("period", lambda t: f"{t:%B %Y}", "MS"),
        ("", lambda t: f"{t:%Y%m}", "MS"),
        ("date", lambda t: f"{t:%Y%m%d}", "B"),
        ("period", lambda t: f"{t.year} Q{t.quarter}", "QS"),
        ("period", lambda t: f"{t.quarter}Q{t.year}", "QS"),
        ("period", lambda t: f"{t:%G-W%V}", "W-MON"),
        ("date", lambda t: f"{t:%d/%m/%y}", "YS"),
        ("year,month", lambda t: f"{t.year},{t.month}", "MS"),
        ("year,month", lambda t: f"{t.year}.0,{t.month:e}", "MS"),
        ("Month,Year", lambda t: f"{t:%b,%Y}", "MS"),
        ("year,quarter", lambda t: f"{t.year},{t.quarter}", "QS"),
        ("year,month,day", lambda t: f"{t.year},{t.month},{t.day}", "D"),
        ("date,time", lambda t: f"{t:%Y-%m-%d,%H:%M}", "8h"),
        (",LAST UPDATE,date", lambda t: f"{t.day},2024-03-14,{t:%Y-%m-%d}", "D"),
    ],
)
def test_times_are_parsed_and_sorted(read, header, spell, frequency):
    times = pd.date_range("1964-10-27", periods=9, freq=frequency)
    rows = (f"{spell(times[i])},{i + 0.5}" for i in [8, 7, 2, 3, 4, 5, 6, 1, 0])
    with pytest.warns(UserWarning, match="put in time order") as notes:
        series = read(" / ".join([f"{header},value", *rows]), "value")
    assert series.tolist() == list(np.arange(9) + 0.5)
    assert series.index.tolist() == times.tolist()
    assert len(notes) == 1


def test_row_numbers_are_not_times(read):
    with pytest.warns(UserWarning, match="newest first"):
        series = read('"","year","y" / "1",2003,7.5 / "2",2002,6.5 / "3",2001,5.5')
    assert series.to_dict() == {2001: 5.5, 2002: 6.5, 2003: 7.5}


def test_a_panel(read):
    text = "geo,TIME_PERIOD,y / AT,2020,1.5 / BE,2020,9.5 / AT,2021,2.5 / BE,2021,8.5"
    with pytest.raises(pfk.InputError, match=r"Line 3 repeats.*--where geo=AT.*--time none"):
        read(text)
    assert read(text, where={"geo": "BE"}).to_dict() == {2020: 9.5, 2021: 8.5}
    assert read(text, time="none").tolist() == [1.5, 9.5, 2.5, 8.5]
    with pytest.raises(pfk.InputError, match="AT, BE"):
        read(text, where={"geo": "FR"})


def test_mixed_frequencies(read):
    text = "Title,Output / 2021,1.5 / 2021 Q1,1.1 / 2021 Q2,1.2 / 2021 Q3,1.3 / 2021 JAN,1.0"
    with pytest.raises(pfk.InputError, match="yearly and quarterly and monthly"):
        read(text)
    assert read(text, where={"frequency": "quarterly"}).tolist() == [1.1, 1.2, 1.3]


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        ('t,y / 1,$13.10 / 2,"-$1,200.50" / 3,4.5 €', "y", [13.1, -1200.5, 4.5]),
        ("y,period / -,- / 1,2020M01 / 2,2020M02 / 3,2020M03", None, [1, 2, 3]),
        ("t,y / 1,-0.31% / 2,0.42%", "y", [-0.31, 0.42]),
        ("t,y / 1,2.5 / 2,. / 3,: / 4,.. / 5,3.5", "y", [2.5, np.nan, np.nan, np.nan, 3.5]),
        (
            "Price,Close,Low / Ticker,A,A / Date,, / 2021-03-08,2.5,1 / 2021-03-09,3.5,2",
            "Close",
            [2.5, 3.5],
        ),
        ("# A record. / # t level error / 1 2.5 0.1 / 2 3.5 0.1", "level", [2.5, 3.5]),
        (
            "# A long remark on this made-up record / 2001 11 2.5 / 2001 12 3.5 / 2002 1 4.5",
            3,
            [2.5, 3.5, 4.5],
        ),
    ],
)
def test_signs_marks_and_headers(read, text, column, values):
    np.testing.assert_array_equal(read(text, column), values)


def test_half_a_header_names_nothing(read):
    with pytest.raises(pfk.InputError, match="give a number"):
        read(
            "# decimal monthly st.dev of / # date average of days / "
            "2001 9 2001.7 11.2 / 2001 10 2001.8 11.6",
            "average",
        )


def test_a_second_table(read):
    with pytest.warns(UserWarning, match="line 5.*another table"):
        series = read(",a,b / 202001,1.5,2 / 202002,2.5,3 /  / Yearly / ,a,b / 2019,9.5,1", "a")
    assert series.tolist() == [1.5, 2.5]


def test_a_sentinel(read):
    text = "year,y / 2001,11.2 / 2002,-99.99 / 2003,12.7"
    with pytest.warns(UserWarning, match="Line 3.*--missing=-99.99"):
        assert read(text)[2002] == -99.99
    assert read(text, missing=-99.99).isna().tolist() == [False, True, False]


def test_gaps(read):
    text = "month,y / 2020-01,1.5 / 2020-02,2.5 / 2020-05,3.5"
    with pytest.warns(UserWarning, match="line 4, and 2 are absent.*--fill-gaps"):
        assert len(read(text)) == 3
    with pytest.warns(UserWarning, match="filled"):
        filled = read(text, fill_gaps=True)
    np.testing.assert_array_equal(filled, [1.5, 2.5, np.nan, np.nan, 3.5])
    assert filled.index.month.tolist() == [1, 2, 3, 4, 5]


def test_a_return_across_a_missing_price_is_kept():
    prices = reader.Series("price", np.array([100, 102, np.nan, 80]), [2, 3, 4, 5])
    expected = 100 * np.log([1.02, np.nan, 80 / 102])
    np.testing.assert_allclose(reader.log_returns(prices).values, expected)


def test_what_is_past_a_limit_is_refused_before_it_is_split(read, monkeypatch):
    monkeypatch.setattr(sources.delimiters, "detect", None)
    for text, message in [
        ("1," * 10**6, "100,000 values"),
        (" / ".join(["1," * 5000] * 9), "columns"),
    ]:
        with pytest.raises(pfk.InputError, match=message):
            read(text)


STATION = (
    "Made-up Field / Location 1E 2N, 90 metres / yyyy mm tmax rain / degC mm / 2023 1 7.1 61.0 / "
    "2023 2 9.2* --- / 2023 3 10.3 95.8{0} / 2023 4 13.4 48.2{0} / 2023 5 17.5 40.6{1}"
)


@pytest.mark.parametrize(
    "remarks", [("", " Provisional"), (" Provisional",) * 2, ("", " Not yet checked")]
)
def test_a_remark_after_the_values_drops_no_row(read, remarks):
    assert read(STATION.format(*remarks), "tmax").tolist() == [7.1, 9.2, 10.3, 13.4, 17.5]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("year,y / 2001,1.5 / 2002,2.5 / 2003,3.5 / est. 2004,4.5", 5),
        ("year,y / 2001,1.5 / 2002,2.5 / 2003,3.5 /  / (2004),4.5", 6),
        ("year,y / ca. 2000,0.5 / 2001,1.5 / 2002,2.5 / 2003,3.5", 2),
        ("day,y / 2020-01-01,1.5 / 2020-01-02,2.5 / 2020-01-03,3.5 / today,4.5", 5),
        ("a b y / 1 5 1.5 / 2 7 2.5 / 3 4 3.5 / 4 6.5 Provisional", 5),
    ],
)
def test_a_spoilt_row_at_either_end_is_no_note(read, text, line):
    with pytest.raises(pfk.InputError, match=f"Line {line}"):
        read(text, "y")


def test_a_header_on_a_new_page_ends_no_table(read):
    text = "year,y / 2001,1.5 / 2002,2.5 /  / Page 2 / year,y / 2003,3.5 / 2004,4.5"
    assert read(text).to_dict() == {2001: 1.5, 2002: 2.5, 2003: 3.5, 2004: 4.5}


def test_no_time_column_keeps_the_order_and_says_so(read):
    with pytest.warns(UserWarning, match="run backwards"):
        series = read("d,y / 2022-03-10,3.5 / 2022-03-09,2.5 / 2022-03-08,1.5", time="none")
    assert pfk.models.linear_gaussian(series, a=1, b=1, c=1).y.tolist() == [3.5, 2.5, 1.5]


@pytest.mark.parametrize("frequency", ["D", "h"])
def test_offsets_from_utc(read, frequency):
    start = {"D": "2023-03-23", "h": "2023-03-25 23:00"}[frequency]
    times = pd.date_range(start, periods=6, freq=frequency, tz="Europe/Berlin")
    series = read(" / ".join(["Date,Close", *(f"{t},1.5" for t in times)]))
    expected = times.tz_localize(None) if frequency == "D" else times
    assert series.index.tolist() == expected.tolist()
    assert series.index[-1].hour == times[-1].hour


@pytest.mark.parametrize(("year", "last"), [(2014, 53), (2015, 52), (2015, 53), (2020, 53)])
def test_both_ways_to_number_weeks(read, year, last):
    weeks = [(year, last - 1), (year, last), (year + 1, 1), (year + 1, 2)]
    series = read(" / ".join(["YEAR,WEEK,CASES", *(f"{y},{w},{w + 0.5}" for y, w in weeks)]))
    assert series.tolist() == [w + 0.5 for _, w in weeks]
    assert (np.diff(series.index) == np.timedelta64(7, "D")).all()


@pytest.mark.parametrize("spell", ["{}", "{0} [YR{0}]"])
@pytest.mark.parametrize("others", [0, 1, 5])
def test_a_table_with_a_column_for_each_year(read, spell, others):
    years = ",".join(spell.format(year) for year in range(2001, 2005))
    rows = [f"Land {i},L{i},,9.5,8.5,7.5," for i in range(others)]
    text = " / ".join(
        ["Source,Made up,", "", f"Name,Code,{years},", "North,NOL,1.5,2.5,3.5,4.5,", *rows]
    )
    assert read(text, where={"Code": "NOL"}).to_dict() == {
        2001: 1.5,
        2002: 2.5,
        2003: 3.5,
        2004: 4.5,
    }
    if others:
        with pytest.raises(pfk.InputError, match="--where Name=North"):
            read(text)


def test_a_table_of_years_by_months(read):
    names = ",".join(pd.date_range("2000", periods=12, freq="MS").strftime("%b"))
    values = 100 + np.arange(28) / 10
    rows = [f"{2015 + i}," + ",".join(map(str, values[12 * i :][:12])) for i in range(3)]
    text = " / ".join(
        [f"Year,{names},Annual", f"{rows[0]},7.5", f"{rows[1]},8.5", rows[2] + "," * 9]
    )
    series = read(text)
    np.testing.assert_array_equal(series, values)
    assert series.index.tolist() == pd.date_range("2015", periods=28, freq="MS").tolist()
    assert read(text, "Feb").to_dict() == {2015: 100.1, 2016: 101.3, 2017: 102.5}


@pytest.mark.parametrize("layout", ["%m/%d/%y %H:%M", "%d.%m.%y %H:%M:%S", "%m/%d/%y %I:%M %p"])
def test_short_dates_with_a_clock(read, layout):
    times = pd.date_range("2015-11-29", periods=8, freq="12h")
    series = read(" / ".join(["Date,Count", *(f"{t:{layout}},1.5" for t in times)]))
    assert series.index.tolist() == times.tolist()


def test_a_row_of_formats_names_nothing(read):
    rows = [f"USGS\t01\t2019-05-0{day}\t{day}10\tA" for day in (1, 2, 3)]
    series = read(
        " / ".join(["# Made up", "cd\tsite\tdatetime\tq\tq_cd", "5s\t15s\t20d\t14n\t10s", *rows]), 4
    )
    assert (series.name, series.index.name, series.tolist()) == ("q", "datetime", [110, 210, 310])


@pytest.mark.parametrize(("name", "first"), [("obs", 1), ("id", 0), ("No.", 101)])
def test_row_numbers_of_any_name_join_no_panel(read, name, first):
    rows = [f"{first + i},{'AB'[i // 3]},{1991 + i % 3},{i}.5" for i in range(6)]
    with pytest.raises(pfk.InputError, match="--where firm=A"):
        read(" / ".join([f"{name},firm,year,value", *rows]), "value")


@pytest.mark.parametrize("date", ["<DATE>", "TRADEDT"])
@pytest.mark.parametrize("frequency", ["B", "8h"])
def test_compact_dates_beside_a_ticker(read, date, frequency):
    times = pd.date_range("2018-06-06", periods=7, freq=frequency)
    rows = [f"QRST,{t:%Y%m%d,%H%M%S},{i}.5" for i, t in enumerate(times)]
    with pytest.warns(UserWarning, match="newest first"):
        series = read(" / ".join([f"<SYMBOL>,{date},<TIME>,<LAST>", *rows[::-1]]), "<LAST>")
    assert series.to_dict() == dict(zip(times, np.arange(7) + 0.5, strict=True))
