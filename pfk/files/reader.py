"""Pick the series and its times out of a table. What is in doubt is refused, never guessed."""

import itertools
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pfk.base.errors import InputError
from pfk.files.delimiters import SPACE, Row, counts_evenly
from pfk.files.ordering import Series, as_stored, in_time_order
from pfk.files.sources import MAX_LENGTH, Grid, too_long
from pfk.files.table import (
    DATE,
    NUMBER,
    TEXT,
    Table,
    cell_at,
    fills_columns,
    find_table,
    is_blank,
    plain_name,
    text_of,
)
from pfk.files.wide import lengthened
from pfk.times import cells, parsing
from pfk.times.clock import unix_unit

_ROW_NUMBERS = re.compile(r"(.*[ ._])?index|unnamed: 0|")
_ABOUT_THE_FILE = re.compile("update|release|extract|vintage|revis|download")
_SENTINEL = re.compile(r"-99(\.9+)?|-?999+(\.9+)?")


def _is_compact_date(rows: list[Row], column: int) -> bool:
    """Whether every cell of a column is a day written like 20200131."""
    return all(len(text) == 8 and parsing.COMPACT.fullmatch(text) for text in _texts(rows, column))


def _is_index(table: Table, rows: list[Row], column: int) -> bool:
    """Whether a numeric column counts time or rows, by its name, its form or its even steps."""
    name = None if table.names is None else plain_name(table.names[column])
    if name is not None and (parsing.names_time(name) or _ROW_NUMBERS.fullmatch(name)):
        return name != "" or column == 0
    if DATE in table.kinds:
        return False
    if len(table.kinds) > 1 and _is_compact_date(rows, column):
        return True
    return column == 0 and counts_evenly([cell_at(row, column) for _, row in rows])


def _counts_with_gaps(labels: list[str]) -> bool:
    """Whether these are Unix times, or whole numbers that count evenly but for a few gaps."""
    if len(labels) < 3 or not all(re.fullmatch(r"\d{1,18}|[12]\d{18}", t) for t in labels):
        return False
    numbers = np.array(labels, np.int64)
    if unix_unit(numbers) is not None:
        return True
    steps = np.diff(numbers)
    if parsing.counts_time(numbers, "") and steps.max() < 0:
        steps = -steps
    step = steps.min()
    return step > 0 and not (steps % step).any() and np.mean(steps == step) > 2 / 3


def _numbers_rows(table: Table, labels: list[str], columns: list[int]) -> bool:
    """Whether the labels look like row numbers: whole numbers that nothing marks as times."""
    if len(columns) > 1 or not all(re.fullmatch(r"\d{1,18}", label) for label in labels):
        return False
    name = table.names[columns[0]] if table.names else ""
    return not (parsing.unit_of(name) or parsing.counts_time(np.array(labels, np.int64), name))


def _choices(table: Table, columns: Any) -> str:
    """List some columns by number and name, for an error message."""
    return ", ".join(f"{i + 1} ({table.names[i]})" if table.names else str(i + 1) for i in columns)


def _value_column(table: Table, rows: list[Row], wanted: str | None) -> int:
    """The column that the user wants, or else the only one that can be meant."""
    numeric = [i for i, kind in enumerate(table.kinds) if kind == NUMBER]
    if wanted is None:
        if len(numeric) > 1:
            numeric = [
                i for i in numeric if not (_is_index(table, rows, i) or _unit(table, i))
            ] or numeric
        if len(numeric) == 1 and not (len(table.kinds) > 1 and _is_index(table, rows, numeric[0])):
            return numeric[0]
        every = _choices(table, numeric if len(numeric) > 1 else range(len(table.kinds)))
        raise InputError(
            f"Choose the column of observations with --column, by name or number: {every}."
        )
    headers: list[Any] = [
        table.names or [],
        *(row for _, row in reversed(table.above) if table.names),
    ]
    for names in headers:
        found = [i for i, name in enumerate(names) if plain_name(name) == plain_name(wanted)]
        exact = [i for i in found if names[i] == wanted]
        if len(exact or found) > 1:
            raise InputError(
                f"Several columns are named {wanted!r}. Give --column the number of one: "
                f"{', '.join(str(i + 1) for i in found)}."
            )
        if found and (names is table.names or len(names) == len(table.kinds)):
            return (exact or found)[0]
    if wanted.strip().isdecimal() and 1 <= int(wanted) <= len(table.kinds):
        return int(wanted) - 1
    known = "The columns are" if table.names else "The file has no header, so give a number"
    raise InputError(
        f"There is no column {wanted!r}. {known}: {_choices(table, range(len(table.kinds)))}."
    )


def _texts(rows: list[Row], column: int) -> list[str]:
    """The cells of one column, as text."""
    return [text_of(cell_at(row, column)) for _, row in rows]


def _unit(table: Table, column: int) -> str:
    """The part of a date, such as "month", that a column is named for; or "" if none."""
    return parsing.unit_of(table.names[column]) if table.names else ""


def _labels(table: Table, rows: list[Row], columns: list[int]) -> list[str]:
    """The label of each row, joined from these columns."""
    parts = [_texts(rows, i) for i in columns]
    units = [_unit(table, i) for i in columns]
    return (
        parts[0]
        if len(parts) == 1
        else [parsing.joined(row, units) for row in zip(*parts, strict=True)]
    )


def _time_columns(table: Table, rows: list[Row], chosen: int) -> list[int]:
    """Choose the columns that label the rows: times if any, else row numbers, else text."""
    names = [plain_name(table.names[i]) if table.names else "" for i in range(len(table.kinds))]
    others = [i for i, name in enumerate(names) if i != chosen and not _ABOUT_THE_FILE.search(name)]
    dates = [i for i in others if table.kinds[i] == DATE]
    counters = [i for i in others if table.kinds[i] == NUMBER and _is_index(table, rows, i)]
    if not (dates or counters) and 0 in others and _counts_with_gaps(_texts(rows, 0)):
        counters = [0]
    units = {_unit(table, i): i for i in reversed(others)}
    spread = [units[u] for u in parsing.UNITS if u in units]
    if "day" in units:
        spread = [i for i in spread if i not in (units.get("quarter"), units.get("week"))]
    # With no names, a year may be followed by a month and a day.
    options = [[i] for i in dates] + [
        dates[:2],
        spread * ("year" in units),
        spread[:2] * ("year" in units),
    ]
    if (
        not table.names
        and len(names) > 2
        and all(re.fullmatch(r"(1[6-9]|20)\d\d", t) for t in _texts(rows, 0))
    ):
        options += [list(range(n)) for n in (1, 2, 3) if n <= chosen]
    days = [i for i in counters if _is_compact_date(rows, i)]
    options += [[i] for i in counters if "year" not in units or i not in spread[1:]]
    options += [[day, clock] for day in days[:1] for clock in counters if clock not in days]

    def merit(columns: list[int]) -> tuple[bool, int]:
        labels = _labels(table, rows, columns)
        if len(columns) > 1 and not (
            all(map(cells.is_date, labels)) and parsing.parse(labels, ".")
        ):
            return False, -1
        distinct = len(set(labels))
        return distinct > 1 and not _numbers_rows(table, labels, columns), distinct

    ranked = [(merit(option), option) for option in options if option]
    if ranked:
        (_, distinct), best = max(ranked, key=lambda pair: pair[0])
        if distinct >= min(len(rows), 2):
            return best
    texts = [i for i in others if table.kinds[i] == TEXT]
    return [i for i in texts if len(set(_texts(rows, i))) > 1 or len(rows) == 1][:1]


def _picked(table: Table, where: Mapping[str, object]) -> Table:
    """The table with only the rows that `--where` asks for."""
    for name, value in where.items():
        if name == "frequency" and name not in map(plain_name, table.names or []):
            found = [
                parsing.period(text)[0]
                for text in _texts(table.body, (*table.kinds, DATE).index(DATE))
            ]
        else:
            found = _texts(table.body, _value_column(table, table.body, name))
        kept = [
            row
            for row, text in zip(table.body, found, strict=True)
            if plain_name(text) == plain_name(str(value))
        ]
        if not kept:
            some = ", ".join(list(dict.fromkeys(filter(None, found)))[:8])
            raise InputError(f"No row has {name}={value}. Give --where one of its values: {some}.")
        table = replace(table, body=kept)
    return table


def _check_widths(table: Table, rows: list[Row], grid: Grid, label: int | None) -> None:
    """Refuse a row with too many cells or, between spaces, too few: its values would shift."""
    width = len(table.kinds)
    if grid.delimiter is None:
        return
    named = len(table.names or [])
    if grid.delimiter == SPACE and named > width > 1:
        raise InputError(
            f"Line {table.above[-1][0]}: the header has {named} words for {width} columns. Put "
            "names that hold spaces in quotes, or save the file with commas."
        )
    for line, row in rows:
        only_label = width == 2 and label == 0 and len(row) == 1
        short = grid.delimiter == SPACE and len(row) < width and not only_label
        remarked = grid.delimiter == SPACE and len(row) != width and fills_columns(row, table.kinds)
        if remarked:
            continue
        if short or any(cell != "" for cell in row[max(width, named) :]):
            raise InputError(
                f"Line {line} has {len(row)} cells where the table has {width}: "
                f"{' '.join(map(text_of, row))[:60]!r}. Correct it, or write NA in a gap."
            )


def _kept_rows(table: Table, labelled: bool, blank_rows: str | None) -> list[Row]:
    """The rows of the body that count as steps, with blank rows dropped or kept.

    With no times in the file, a blank row may be spacing or a missing observation. If neither
    `blank_rows` nor regular double spacing says which, it is refused.
    """
    blank = [is_blank(row) for _, row in table.body]
    filled = [row for row, empty in zip(table.body, blank, strict=True) if not empty]
    gaps = {b[0] - a[0] for a, b in itertools.pairwise(filled)}
    if blank_rows == "missing":
        return table.body
    if blank_rows == "skip" or labelled or not any(blank) or (gaps == {2} and len(filled) > 3):
        return filled
    raise InputError(
        f"Line {table.body[blank.index(True)][0]} is empty, and with no column of times it could "
        "be spacing or a missing observation. Give --blank-rows skip or --blank-rows missing."
    )


def _numbers(rows: list[Row], column: int, mark: str, missing: Sequence[str]) -> np.ndarray:
    """The values of a column, with NaN where missing. Any other text is refused by its line."""
    values = []
    for line, row in rows:
        cell = cell_at(row, column)
        absent = cells.is_missing(cell) or text_of(cell) in missing
        value = math.nan if absent else cells.read(cell, mark)
        if value is None or math.isinf(value):
            raise InputError(
                f"Line {line}: {text_of(cell)[:60]!r} is not a finite number with the decimal "
                f"mark {mark!r}. Correct it, or name it with --missing."
            )
        values.append(value)
    marks = [cells.read(text, mark) or cells.read(text, ".") for text in missing]
    return np.where(np.isin(values, [m for m in marks if m is not None]), np.nan, values)


def _warn_of_sentinels(series: Series) -> None:
    """Warn of a value such as -999 that lies far from all the others."""
    known = series.values[~np.isnan(series.values)]
    for end in {known.min(), known.max()}:
        rest = known[known != end]
        if (
            _SENTINEL.fullmatch(f"{end:.10g}")
            and len(rest)
            and np.abs(rest - end).min() > np.ptp(rest)
        ):
            line = series.lines[int(np.argmax(series.values == end))]
            message = f"Line {line}: {end:.10g} may mean missing. If so, give --missing={end:.10g}."
            warnings.warn(message, stacklevel=2)


def read_series(
    grid: Grid,
    *,
    column: str | None = None,
    decimal: str | None = None,
    blank_rows: str | None = None,
    time: Sequence[str] = (),
    where: Mapping[str, object] | None = None,
    missing: Sequence[str] = (),
    fill_gaps: bool | None = None,
) -> Series:
    """Read one column of a file's cells, in time order. docs/files.md describes the options."""
    table = _picked(find_table(lengthened(grid, column, bool(where))), where or {})
    rows = [row for row in table.body if not is_blank(row[1])]
    if len(rows) > MAX_LENGTH:
        raise too_long()
    short_header = (
        table.names is None and table.above and 1 < len(table.above[-1][1]) < len(table.kinds)
    )
    if short_header and grid.delimiter == ",":
        raise InputError(
            f"Line {rows[0][0]} has {len(table.kinds)} cells, more than the header above it. If "
            "the numbers hold commas, put them in quotes or separate the cells with semicolons."
        )
    chosen = _value_column(table, rows, column)
    untimed = list(time) == ["none"]
    columns = [_value_column(table, rows, name) for name in time if not untimed] or _time_columns(
        table, rows, chosen
    )
    label = columns[0] if columns else None
    _check_widths(table, rows, grid, label)
    dated = label is not None or _is_index(table, rows, min(chosen, len(table.kinds) - 1))
    rows = _kept_rows(table, dated and len(table.kinds) > 1, blank_rows if label is None else None)
    lines = [line for line, _ in rows]
    others = [c for _, row in rows[:2000] for i, c in enumerate(row) if i not in (chosen, label)]
    own = [cell_at(row, chosen) for _, row in rows]
    mark = decimal or cells.decimal_mark(own, lines, others, grid.delimiter)
    name = table.names[chosen] if table.names and chosen < len(table.names) else ""
    series = Series(name or f"column {chosen + 1}", _numbers(rows, chosen, mark, missing), lines)
    if np.isnan(series.values).all():
        raise InputError(f"{series.name} holds no numbers. Choose another with --column.")
    if table.below:
        line, row = table.below[0]
        series.notes.append(
            f"From line {line} on, the file was taken for a note or another table: "
            f"{text_of(row[0])[:40]!r}."
        )
    _warn_of_sentinels(series)
    if label is not None:
        name = " ".join(table.names[i] for i in columns) if table.names else ""
        labels = _labels(table, rows, columns)
        series = replace(series, label_name=name or "t", labels=labels)
        if untimed:
            return as_stored(series, mark)
        if time or table.kinds[label] != TEXT:
            numbered = not time and _numbers_rows(table, labels, columns)
            fill = bool(fill_gaps) if numbered else fill_gaps
            return in_time_order(series, table, rows, mark, fill)
    if fill_gaps:
        raise InputError(
            "The file has no times, so --fill-gaps cannot tell what is missing. Add NA rows."
        )
    return series


def log_returns(series: Series) -> Series:
    """Turn prices into returns in percent, 100 diff(log).

    A return takes the label of its later time, and spans any missing prices.
    """
    wrong = series.values <= 0
    if wrong.any():
        i = int(wrong.argmax())
        raise InputError(
            f"Line {series.lines[i]}: log-returns need values above 0, and this is "
            f"{series.values[i]:g}. If these are returns already, leave out --transform."
        )
    if len(series.values) < 2:
        raise InputError("log-returns need at least two values. Give a longer series.")
    known = np.flatnonzero(~np.isnan(series.values))
    returns = np.full(len(series.values), np.nan)
    returns[known[1:]] = 100 * np.diff(np.log(series.values[known]))
    named = replace(series, values=returns, name=f"log-return of {series.name}, %")
    return named.at(np.arange(1, len(returns)))
