"""Files as people save them."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pfk
from pfk.files import sources
from pfk.files.reader import log_returns, read_series

pytestmark = pytest.mark.quick

YEARS = list(range(1871, 1879))
VALUES = [1120.5, 1160.0, 963.25, np.nan, 1160.0, 813.0, 1230.0, -1370.0]


@pytest.fixture
def read(tmp_path):
    def read(content, column=None, *, delimiter=None, encoding=None, sheet=None, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        grid = sources.read_grid(str(path), delimiter=delimiter, encoding=encoding, sheet=sheet)
        return read_series(grid, column=column, **options)

    return read


def table(separator=",", spell="{}".format, missing="", header=("year", "volume"), years=YEARS):
    rows = [
        (str(y), missing if np.isnan(v) else spell(v)) for y, v in zip(years, VALUES, strict=True)
    ]
    return "".join(separator.join(row) + "\n" for row in ([header] if header else []) + rows)


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for i, rows in enumerate(sheets):
        sheet = book.create_sheet(f"page {i}")
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def array(values):
    file = io.BytesIO()
    np.save(file, values)
    return file.getvalue()


CLEAN = table()
CELLS = [[y, None if np.isnan(v) else v] for y, v in zip(YEARS, VALUES, strict=True)]
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": table("\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": ("Débit du Nil à Assouan\n" + CLEAN).encode("cp1252"),
    "semicolons": table(";"),
    "excel's hint": "sep=;\n" + table(";"),
    "spaces": table("   ", missing="NA"),
    "spaces and a gap": table(" "),
    "decimal commas": table(";", european),
    "decimal commas and spaces": table(" ", european, "NaN"),
    "decimal commas in quotes": table(",", lambda v: f'"{european(v)}"'),
    "thousands": table(",", '"{:,.2f}"'.format),
    "narrow thousands": table("\t", lambda v: f"{v:,}".replace(",", "\u202f")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "titles and a note": f"Nile, 1871 to 1878\nUpdated,2020\n\n{CLEAN}\nSource: Cobb, 1978\n",
    "total": CLEAN + "Total,5076.75\n",
    "units": CLEAN.replace("volume\n", "volume\n,m3\n"),
    "empty rows": CLEAN.replace("\n1873", "\n\n,\n1873") + ",\n\n",
    "name": table(header=(" Year", " VOLUME ")),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "newest first": "year,volume\n" + "\n".join(CLEAN.splitlines()[:0:-1]),
    "along rows": "\n".join(
        map(",".join, zip(*(r.split(",") for r in CLEAN.split()), strict=True))
    ),
    "workbook": workbook([["Nile"], [], ["year", "volume"], *CELLS, [], ["A note"]]),
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_series(read, form):
    series = read(SAME[form], "volume")
    np.testing.assert_array_equal(series.values, VALUES)
    assert series.labels == list(map(str, YEARS))
    assert series.times.tolist() == YEARS
    assert any("newest first" in note for note in series.notes) == (form == "newest first")


WORDS = ["NA" if np.isnan(v) else str(v) for v in VALUES]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        table(header=None),
        table(" ", header=None),
        "\n".join(WORDS),
        "\n\n".join(WORDS),
        "Nile flow\n1871 to 1878\n\nflow\n" + "\n".join(WORDS).replace(".", ","),
        ",".join(WORDS),
        " ".join(WORDS),
        "volume;" + ";".join(WORDS).replace(".", ","),
        pd.Series(VALUES).to_csv(),
        pd.Series(VALUES, name="y").to_csv(index=False),
        array(VALUES),
        array([VALUES]),
        array(np.column_stack([YEARS, VALUES])),
    ],
    ids=lambda content: repr(content[:20]),
)
def test_the_column_needs_no_name(read, content):
    np.testing.assert_array_equal(read(content).values, VALUES)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("y\n1,120\n963\n1,160\n", {}, [1120, 963, 1160]),
        ("t;y\n1;1.120\n2;963\n3;1.160\n", {}, [1120, 963, 1160]),
        ("y\n1.120\n2.963\n", {}, [1.12, 2.963]),
        ("y\n1,234\n0,5\n", {}, [1.234, 0.5]),
        ("y;z\n1,234;0,5\n2,345;1\n", {"column": "y"}, [1.234, 2.345]),
        ("y\n1,234\n2,345\n", {"decimal": "."}, [1234, 2345]),
        ("1,5\n2,7\n", {"delimiter": ""}, [1.5, 2.7]),
        ("y\n1 120\n963\n", {}, [1120, 963]),
        ("y\n1\n\n3\n", {"blank_rows": "missing"}, [1, np.nan, 3]),
        ("y\n1\n\n3\n", {"blank_rows": "skip"}, [1, 3]),
        ("t,y\n1,\n2,5\n3,6\n4,NaN\n", {}, [np.nan, 5, 6, np.nan]),
        ("y\nNA\n5\nNA\n", {}, [np.nan, 5, np.nan]),
        ('Title\n""\ny\n""\n5\n6\n""\nA long note\n', {}, [np.nan, 5, 6]),
        ("a,b\n1.5,\n,2\n3,4\n", {"column": "a"}, [1.5, np.nan, 3]),
        ("a,b\n1.5,7\n0.2,x\n3,4\n", {"column": "1"}, [1.5, 0.2, 3]),
        ("year,volume\n1871,1120\n", {"column": "volume"}, [1120]),
        ("год,сток\n1,5\n2,7\n".encode("cp1251"), {"column": "СТОК", "encoding": "cp1251"}, [5, 7]),  # noqa: RUF001
        (workbook([[1.5], [2]], [[3], [4]]), {"sheet": "Page 1"}, [3, 4]),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_clues_and_options(read, content, options, expected):
    np.testing.assert_array_equal(read(content, **options).values, expected)


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ("a,b\n1.5,2\n0.3,4\n", None, r"--column.*1 \(a\), 2 \(b\)"),
        (CLEAN, "flow", r"no column 'flow'.*2 \(volume\)"),
        ("y,Y \n1,2\n3,4\n", " y", "Several columns"),
        (CLEAN.replace("813.0", "high"), "volume", "Line 7: 'high'"),
        (CLEAN.replace("1120.5", "high"), "volume", "Line 2: 'high'"),
        (CLEAN.replace("-1370.0", "high"), "volume", "Line 9: 'high'"),
        (CLEAN.replace("1873", "gauge moved\n1873"), "volume", "Line 4"),
        (CLEAN + CLEAN, "volume", "Line 10"),
        (CLEAN.replace("813.0", "813,5"), "volume", "Line 7 has 3 cells"),
        (table(",", lambda v: f"{v:.1f}".replace(".", ","), "1,5"), "volume", "Line 2"),
        (CLEAN.replace("1875", "1872"), "volume", "Line 6 repeats the time '1872' of line 3"),
        (CLEAN.replace("963", '"963'), "volume", "Line 4.*quotation"),
        ("y\nabout 12\n13\n14\n", None, "Line 2"),
        ("y\n#DIV/0!\n13\n14\n", None, "Line 2"),
        ("y\n13\n14\n1o5\n", None, "Line 4"),
        ("y\n13\ninf\n14\n", None, "Line 3"),
        ("y\n1,234\n2,345\n", None, "Line 2: '1,234'.*--decimal"),
        ("1,234\n2,345\n", None, "Line 1.*--delimiter"),
        ("t;y\n1;1.234\n2;2.345\n3;1.111\n", None, "--decimal"),
        ("t;y\n1;1,5\n2;2.5\n3;1,5\n", None, "Line 3"),
        ("y\n1\n\n3\n", None, "Line 3.*--blank-rows"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", "b", "Line 3 has 2 cells"),
        ("d,y\n01/02/2020,1\n02/01/2020,2\n", None, "day comes first"),
        ("", None, "no numbers"),
        (bytes(range(256)), None, "not text"),
        (b"PK\x03\x04 broken", None, r"\.xlsx"),
        (array(np.array([{}])), None, r"\.npy"),
        (workbook([[1], [2]], [[3], [4]]), None, "--sheet: page 0, page 1"),
        (workbook([["y"], [1], ["=A2+1"], [3]]), None, "Line 3"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_doubt_is_refused(read, content, column, message):
    with pytest.raises(pfk.InputError, match=message):
        read(content, column)


def test_limits(read):
    with pytest.raises(pfk.InputError, match="100,000 values"):
        read("1\n" * (sources.MAX_LENGTH + 1))
    with pytest.raises(pfk.InputError, match="100,000 values"):
        read("1," * (sources.MAX_LENGTH + 2))
    with pytest.raises(pfk.InputError, match="32 MiB"):
        read(b"1" * (sources.MAX_BYTES + 1))


@pytest.mark.parametrize(
    "layout",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", '"%b %d, %Y"', "%Y-%m-%d %H:%M"],
)
def test_dates_newest_first(read, layout):
    days = pd.date_range("2019-12-28", periods=8)
    rows = table(years=days.strftime(layout), header=None).splitlines()
    series = read("day,y\n" + "\n".join(rows[::-1]))
    np.testing.assert_array_equal(series.values, VALUES)
    assert (series.times == days).all()


def test_dates_in_a_workbook(read):
    series = read(workbook([[datetime.date(2020, 1, day), day / 2] for day in (3, 2, 1)]))
    assert series.labels == ["2020-01-01", "2020-01-02", "2020-01-03"]
    assert series.values.tolist() == [0.5, 1, 1.5]


def test_an_exchange_rate_listing(read):
    series = log_returns(
        read(
            "Some Exchange Rate Service\nJul.Day YYYY/MM/DD Wdy AAA/BBB\n"
            "2450451 1997/01/02 Thu 0.50000\n2450452 1997/01/03 Fri 0.25000\n"
            "2450455 1997/01/06 Mon 0.25000\n(C) 2015 by its compiler, at a place, in a country\n",
            "AAA/BBB",
        )
    )
    np.testing.assert_allclose(series.values, [-100 * np.log(2), 0])
    assert series.labels == ["1997/01/03", "1997/01/06"]
    with pytest.raises(pfk.InputError, match=r"Line 9.*above 0"):
        log_returns(read(CLEAN))
