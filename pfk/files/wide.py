"""Tables whose times run along the header, rewritten with one row for each value."""

import re

from pfk.files.delimiters import Row
from pfk.files.sources import Grid, too_long
from pfk.files.table import cell_at, is_blank, plain_name, text_of
from pfk.times import cells, parsing
from pfk.times.cells import Cell

_HEADER_WITHIN = 100  # rows from the top
_FEWEST_TIMES = 3
_MOST_CELLS = 2_000_000
_YEAR = re.compile(r"(1[5-9]|2[01])\d\d")
_PART_OF_YEAR = re.compile(rf"(?i){cells.MONTH}|(q|qtr|quarter) ?[1-4]")
_VALUE = "value"


def _time_of(name: Cell) -> str | None:
    """The time in a column's name, without a code such as in "2001 [YR2001]"; or None."""
    text = re.sub(r" \[\w+\]$|^(YR|X)(?=\d{4})", "", text_of(name))
    return text if _YEAR.fullmatch(text) or cells.is_date(text) else None


def _by_years(header: Row, body: list[Row]) -> list[Row] | None:
    """Rewrite a table of years by months or quarters with one row for each value.

    Returns None if the table has another layout.
    """
    line, names = header
    parts = [i for i, name in enumerate(names) if _PART_OF_YEAR.fullmatch(text_of(name))]
    if len(parts) not in (4, 12) or not parts[0]:
        return None
    year = parts[0] - 1
    rows: list[Row] = []
    for number, row in body:
        if not _YEAR.fullmatch(text_of(cell_at(row, year))):
            if sum(cells.is_number(cell_at(row, i)) for i in parts) > 1 and rows:
                rows.append((number, [*row[: year + 1], cell_at(row, parts[0])]))
            continue
        for i in parts:
            name = text_of(names[i])
            part = f"Q{name[-1]}" if len(parts) == 4 else f"{parsing.month_number(name):02d}"
            rows.append((number, [*row[:year], f"{text_of(row[year])}-{part}", cell_at(row, i)]))
    while rows and rows[-1][1][-1] == "":  # the rest of the current year
        rows.pop()
    unit = "quarter" if len(parts) == 4 else "month"
    return [(line, [*names[:year], unit, _VALUE]), *rows] if rows else None


def _by_series(header: Row, body: list[Row], picked: bool) -> list[Row] | None:
    """Rewrite a table of series by times with one row for each value.

    Each given row starts with the cells that name its series. Returns None for another layout.
    """
    line, names = header
    found = {i: time for i, time in enumerate(map(_time_of, names)) if time}
    first = min(found, default=0)
    if len(found) < _FEWEST_TIMES or max(found) - first >= len(found):
        return None
    if not first or any(cells.is_number(name) for name in names[:first]):
        return None
    series = [(n, row) for n, row in body if any(cell_at(row, i) != "" for i in found)]
    # A few series beneath one label each are turned into columns instead.
    if not series or not (picked or len(series) > 3 or first > 1):
        return None
    if len(series) * len(found) > _MOST_CELLS:
        raise too_long()
    unit = "year" if all(map(_YEAR.fullmatch, found.values())) else "time"
    rows: list[Row] = [(line, [*names[:first], unit, _VALUE])]
    for number, row in series:
        rows += [(number, [*row[:first], time, cell_at(row, i)]) for i, time in found.items()]
    return rows


def lengthened(grid: Grid, column: str | None, picked: bool) -> Grid:
    """Rewrite a table whose times are in its header as a column of times and one of values.

    Args:
        grid: the file's cells. A table of any other layout is returned as it is.
        column: the column that the user chose. Any but "value" leaves the table as it is.
        picked: whether the user picks rows by what they hold.
    """
    if column is not None and plain_name(column) != _VALUE:
        return grid
    rows = [row for row in grid.rows if not is_blank(row[1])]
    for i, header in enumerate(rows[:_HEADER_WITHIN]):
        if len(header[1]) <= _FEWEST_TIMES:
            continue
        if _VALUE in map(plain_name, header[1]):
            break
        found = _by_years(header, rows[i + 1 :]) or _by_series(header, rows[i + 1 :], picked)
        if found is not None:
            return grid._replace(rows=found)
        if sum(cells.is_number(cell) or cells.is_date(cell) for cell in header[1]) > 1:
            break  # the data have begun
    return grid
