"""Find the table among a file's rows: its header, its body and what each column holds."""

import itertools
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from pfk.base.errors import InputError
from pfk.files.delimiters import SPACE, Row, counts_evenly
from pfk.files.sources import MAX_COLUMNS, MAX_LENGTH, Grid, too_long, too_wide
from pfk.times import cells
from pfk.times.cells import Cell

NUMBER = "number"
DATE = "date"
TEXT = "text"
EMPTY = "empty"
_SAMPLE_ROWS = 2000
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(totals?|sum|mean|average|median|min(imum)?|max(imum)?|std|count|source|"
    r"notes?|(last )?updated?|generated|downloaded|copyright)\b.*|[#\u00a9] .*"
)
_FORMAT = re.compile(r"\d+[sdn]")  # a column's width and type, beneath the names in an RDB file


def text_of(cell: Cell) -> str:
    """A cell as text, with a number in its shortest form."""
    return f"{cell:.15g}" if isinstance(cell, float) else cell


def plain_name(cell: Cell) -> str:
    """A name without its case and its extra spaces, for comparing."""
    return " ".join(text_of(cell).casefold().split())


def kind_of(cell: Cell) -> str:
    """Classify a cell as EMPTY, NUMBER, DATE or TEXT."""
    if cells.is_missing(cell):
        return EMPTY
    return NUMBER if cells.is_number(cell) else DATE if cells.is_date(cell) else TEXT


def is_blank(row: list[Cell]) -> bool:
    """Whether a row has no content.

    A lone "" is not blank: it is how CSV writers mark an empty cell in a single column.
    """
    return len(row) != 1 and all(cell == "" for cell in row)


def cell_at(row: list[Cell], column: int) -> Cell:
    """The cell of a row, which is empty beyond the row's end."""
    return row[column] if column < len(row) else ""


@dataclass
class Table:
    """A file's rows, sorted into what lies above the data, the data, and what lies below."""

    names: list[str] | None
    kinds: list[str]
    above: list[Row]  # titles and the header
    body: list[Row]  # from the header to the last row of data, with the blank rows between
    below: list[Row]  # notes


def _as_columns(rows: list[Row]) -> list[Row]:
    """Turn a series that runs along a row, perhaps beneath its times, into a column."""
    wide = list(itertools.islice((r for r in rows if sum(map(cells.is_number, r[1])) >= 2), 4))
    if not wide or len(wide) > 3:
        return rows
    filled = [row for row in rows if not is_blank(row[1])]
    first = filled.index(wide[0])
    width = len(wide[-1][1])
    top = filled[first - 1][1] if first else []
    if sum(map(cells.is_date, top)) >= 2:
        wide.insert(0, filled[first - 1])
    elif len(wide) == 1:
        headed = sum(cell != "" for cell in top) > 1 and len(top) == width
        if headed or sum(any(map(cells.is_number, row)) for _, row in filled) > width:
            return rows
    elif width < 6 or not counts_evenly(wide[0][1][1:]):
        return rows
    if width > MAX_LENGTH + 1:
        raise too_long()
    columns = itertools.zip_longest(*(row for _, row in wide), fillvalue="")
    turned: list[Row] = [(wide[-1][0], list(column)) for column in columns]
    while is_blank(turned[-1][1]) or turned[-1][1] == [""]:
        turned.pop()
    if len(wide) == 1 and top and kind_of(turned[0][1][0]) != TEXT:
        turned.insert(0, (filled[first - 1][0], top[:1]))
    return turned


def _column_kinds(rows: list[Row]) -> list[str]:
    """What each column mostly holds, in the rows that have a number."""
    sample = (rows[::-1][:: 1 + len(rows) // _SAMPLE_ROWS])[::-1]
    numeric = [row for _, row in sample if any(map(cells.is_number, row[:MAX_COLUMNS]))]
    if not numeric:
        raise InputError("The file holds no numbers. Give one with a column of observations.")
    width = max(Counter(map(len, numeric)).items(), key=lambda item: item[::-1])[0]
    if width > MAX_COLUMNS:
        raise too_wide(width)
    kinds = []
    for column in range(width):
        seen = Counter(kind_of(cell_at(row, column)) for row in numeric)
        # A stray word does not make a column text: it is reported by its line.
        kinds.append(
            max((NUMBER, DATE, TEXT), key=lambda kind: seen[kind])
            if seen[EMPTY] < len(numeric)
            else EMPTY
        )
    return kinds


def _is_data(row: list[Cell], kinds: list[str]) -> bool:
    """Whether a row is a row of data, even if one of its values is mistyped."""
    found = [kind_of(cell_at(row, column)) for column in range(len(kinds))]
    if is_blank(row) or (found[0] == TEXT and _SUMMARY.fullmatch(text_of(row[0]))):
        return False
    typed = [(f, k) for f, k in zip(found, kinds, strict=True) if k in (NUMBER, DATE)]
    if typed[0][0] == EMPTY:
        dash = ("", "-") if len(kinds) > 1 else ("",)  # as in a row of units
        spoken = any(cells.is_missing(cell) and cell not in dash for cell in row)
        complete = (
            kinds[0] == TEXT and len(row) == len(kinds) > 1 and kinds.count(NUMBER) == len(typed)
        )
        return TEXT not in (f for f, _ in typed) and (
            spoken or complete or NUMBER in found or row == [""]
        )
    if typed[0][0] == typed[0][1]:
        return True
    # A cell such as "12o4" or "inf" is a bad value, so its row is not a title or a note.
    slip = re.fullmatch(r"(?i)[-+<>]?(\d\S*|inf(inity)?)|#\S+[!?#]|=\S+", text_of(row[0]))
    return slip is not None and len(row) == len(kinds) and kinds[0] != TEXT


def _nearly_a_number(row: list[Cell]) -> bool:
    """Whether a row is a number with one word beside it, such as "about 12"."""
    text = " ".join(map(text_of, row))
    words = text.split()
    return len(words) == 2 and any(map(cells.is_number, words)) and not _SUMMARY.fullmatch(text)


def _names(above: list[Row], kinds: list[str], delimiter: str | None) -> list[str] | None:
    """The names of the columns, from the rows above the data; None if there is no header."""
    lines = [list(map(text_of, row)) for _, row in above]
    lines = [line for line in lines if not all(map(_FORMAT.fullmatch, line))]
    if delimiter == SPACE and lines and lines[-1][0].startswith("#"):
        # A comment is a header only if it has a word for each column, and is not half of one.
        *_, before, own = [[], *(" ".join(line).lstrip("#").split() for line in lines)]
        halved = (
            len(kinds) > 3 and abs(len(before) - len(kinds)) <= 2 and before[-1][-1] not in ".:"
        )
        return own if len(own) == len(kinds) and not halved else None
    needed = sum(kind != EMPTY for kind in kinds) - 1
    width = len(kinds) - (kinds[-1] == EMPTY or (delimiter == SPACE and kinds[-1] == TEXT))
    headers = [line for line in lines if sum(map(bool, line)) >= needed and len(line) >= width]
    if not headers:
        return None
    # Beneath the names there may be a line that repeats a ticker or a unit, and one for the index.
    distinct = [
        h for h in headers[-3:] if len(set(filter(None, h))) == sum(map(bool, h)) >= len(h) - 1
    ]
    header = list((distinct or headers)[-1])
    if len(lines[-1]) == len(kinds) > 2 and not any(lines[-1][1:]):
        header[0] = lines[-1][0]
    return [name.lstrip("# ") for name in header] + [""] * (len(kinds) - len(header))


def fills_columns(row: list[Cell], kinds: list[str]) -> bool:
    """Whether each column of numbers or dates has its cell, and only words follow the last."""
    typed = [i for i, kind in enumerate(kinds) if kind in (NUMBER, DATE)]
    if len(row) <= typed[-1] or any(kind_of(row[i]) == TEXT for i in typed):
        return False
    remark = row[typed[-1] + 1 :]
    return not remark or kind_of(remark[0]) == TEXT


def _fits(row: list[Cell], kinds: list[str], delimiter: str | None) -> bool:
    """Whether a row is data, with a stricter test for long rows in a file split at spaces.

    There, prose may start as data do, and data may end with a remark.
    """
    wordy = sum(kind_of(cell) == TEXT for cell in row) > kinds.count(TEXT)
    if delimiter == SPACE and len(row) > len(kinds) and wordy:
        return len(kinds) > 1 and fills_columns(row, kinds) and _is_data(row, kinds)
    return _is_data(row, kinds)


def _has_values(row: list[Cell], kinds: list[str]) -> bool:
    """Whether a row that is no summary holds numbers where the data do, whatever its label."""
    values = [row[i] for i, kind in enumerate(kinds[: len(row)]) if i and kind == NUMBER]
    if len(row) != len(kinds) or not any(map(cells.is_number, values)):
        return False
    return TEXT not in map(kind_of, values) and not _SUMMARY.fullmatch(text_of(row[0]))


def _has_digit(cell: Cell) -> bool:
    """Whether the cell holds any digit."""
    return any(map(str.isdigit, text_of(cell)))


def _extent(rows: list[Row], kinds: list[str], fits: Callable[[int], bool]) -> tuple[int, int]:
    """The index of the first row of data, and the index after the last."""
    start = next(filter(fits, range(len(rows))), None)
    if start is None:
        raise InputError("No row of data was found. Check the file, or give --delimiter.")
    # pandas names an unnamed column 0, beside an unnamed index.
    if len(kinds) == 2 and rows[start][1] in (["", "0"], ["", 0.0]) and start + 1 < len(rows):
        start += 1
    end = next(filter(fits, reversed(range(len(rows))))) + 1
    if len(kinds) > 1:
        # Count values with a mistyped label as data, so that their line is reported as an error.
        while (
            start and _has_values(rows[start - 1][1], kinds) and _has_digit(rows[start - 1][1][0])
        ):
            start -= 1
        for i in range(end, len(rows)):
            if _has_values(rows[i][1], kinds) and (i == end or _has_digit(rows[i][1][0])):
                end = i + 1
        return start, end
    # A "" beside a title or a note is spacing, and beside data a missing observation.
    solid = [i for i, (_, row) in enumerate(rows) if row not in ([], [""])]
    first = next(filter(fits, solid))
    last = next(filter(fits, reversed(solid)))
    start = max([start, *(i + 1 for i in solid if i < first and rows[start][1] == [""])])
    end = last + 1 if last < solid[-1] and rows[end - 1][1] == [""] else end
    # With no other column to go by, "about 12" beside the data is a value, not a title.
    start -= start > 1 and _nearly_a_number(rows[start - 1][1]) and bool(rows[start - 2][1])
    while end < len(rows) and _nearly_a_number(rows[end][1]):
        end += 1
    return start, end


def _continues_table(body: list[Row], row: list[Cell]) -> bool:
    """Whether a row continues the table: its label is new, and has the form of the earlier ones."""
    labels = {text_of(cell_at(own, 0)) for _, own in body}
    forms = {re.sub(r"\w", "0", label) for label in labels}
    label = text_of(cell_at(row, 0))
    return label not in labels and re.sub(r"\w", "0", label) in forms


def _first_table(
    rows: list[Row], header: list[Cell], kinds: list[str], delimiter: str | None
) -> tuple[list[Row], list[Row]]:
    """The rows of the first table, and those after it.

    A second table starts with a gap, perhaps a title, and then a header. If that is the same header
    and the times go on beneath it, it is only a new page.
    """
    body: list[Row] = []
    gap = None  # where in the body the latest run of rows without data began
    for i, (line, row) in enumerate(rows):
        is_header = len(row) == len(kinds) > 1 and all(kind_of(c) == TEXT for c in row[1:])
        if is_blank(row):
            gap = gap or len(body)
        elif _fits(row, kinds, delimiter):
            gap = None
        elif gap and is_header:
            following = next((own for _, own in rows[i + 1 :] if not is_blank(own)), [])
            if row != header or not _continues_table(body[:gap], following):
                return body[:gap], body[gap:] + rows[i:]
            del body[gap:]
            continue
        body.append((line, row))
    return body, []


def find_table(grid: Grid) -> Table:
    """The header, the body and the notes among a file's rows."""
    rows = _as_columns(grid.rows)
    kinds = _column_kinds(rows)
    if not {NUMBER, DATE}.intersection(kinds):
        raise InputError("No column holds mostly numbers. Check the file, or give --delimiter.")
    start, end = _extent(rows, kinds, lambda i: _fits(rows[i][1], kinds, grid.delimiter))
    above = [row for row in rows[:start] if not is_blank(row[1])]
    if above:
        start = rows.index(above[-1]) + 1
    header = above[-1][1] if above else []
    body, others = _first_table(rows[start:end], header, kinds, grid.delimiter)
    below = [row for row in others + rows[end:] if not is_blank(row[1])]
    return Table(_names(above, kinds, grid.delimiter), kinds, above, body, below)
