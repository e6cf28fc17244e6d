"""Read a polymer's environment from a file: a row of 2P - 1 numbers for each of P times."""

import contextlib
import math

import numpy as np

from pfk.base.errors import InputError
from pfk.files.delimiters import Row, counts_evenly
from pfk.files.sources import Grid
from pfk.files.table import is_blank, text_of
from pfk.times import cells
from pfk.times.cells import Cell

_SAMPLE = 20_000  # cells that settle the decimal mark
_INFINITIES = {"inf": 1, "+inf": 1, "infinity": 1, "\u221e": 1, "-inf": -1, "-infinity": -1}


def _is_value(cell: Cell) -> bool:
    """Whether the cell is a number or an infinity."""
    return cells.is_number(cell) or text_of(cell).lower() in _INFINITIES


def _without_comment(row: list[Cell]) -> list[Cell]:
    """Cut a row at a #, which starts a comment in NumPy's files. Errors such as #N/A stay."""
    for i, cell in enumerate(row):
        if isinstance(cell, str) and "#" in cell and not cell.startswith(("#N", "#D", "#V", "#R")):
            before = cell.partition("#")[0].strip()
            return [*row[:i], before] if before else row[:i]
    return row


def _body(grid: Grid) -> list[Row]:
    """The rows of numbers, without titles above, notes below and empty cells at their ends."""
    rows = [(line, _without_comment(row)) for line, row in grid.rows]
    rows = [(line, row) for line, row in rows if row != [""] and not is_blank(row)]

    def holds_data(row: list[Cell]) -> bool:
        filled = [cell for cell in row[:_SAMPLE] if not cells.is_missing(cell)]
        return 2 * sum(map(_is_value, filled)) > len(filled) or not filled

    first = next((i for i, (_, row) in enumerate(rows) if holds_data(row)), None)
    if first is None:
        raise InputError(
            "The file holds no numbers. Give one with a row of energies for each time."
        )
    while not holds_data(rows[-1][1]):
        rows.pop()
    rows = rows[first:]
    width = max(max((i + 1 for i, c in enumerate(row) if c != ""), default=0) for _, row in rows)
    return [(line, row[:width]) for line, row in rows]


def _without_labels(rows: list[Row]) -> list[Row]:
    """Drop the row and column numbers that pandas and R write, if the shape shows any."""
    width = len(rows[-1][1])
    for header, index in ((0, 0), (1, 0), (1, 1), (0, 1)):
        if width - index != 2 * (len(rows) - header) - 1:
            continue
        top = [cell for cell in rows[0][1] if cell != ""]
        side = [row[0] for _, row in rows[header:]]
        numbered = counts_evenly(side) or len(side) < 3 or not any(map(_is_value, side))
        if (not header or counts_evenly(top)) and (not index or numbered):
            return [(line, row[index:]) for line, row in rows[header:]]
    return rows


def _numbers(line: int, row: list[Cell], mark: str) -> np.ndarray:
    """The energies in one row, with NaN for an empty cell."""
    if mark == ".":
        with contextlib.suppress(ValueError):
            return np.array(row, float)
    values = []
    for cell in row:
        sign = _INFINITIES.get(text_of(cell).lower())
        value = math.nan if cells.is_missing(cell) else cells.read(cell, mark)
        if value is None and sign is None:
            raise InputError(f"Line {line}: {text_of(cell)[:60]!r} is not a number. Correct it.")
        values.append(value if sign is None else sign * math.inf)
    return np.array(values)


def read_environment(grid: Grid, decimal: str | None = None) -> np.ndarray:
    """Read the energies (P, 2P - 1). An empty cell is NaN, which only unreachable sites may be."""
    rows = _without_labels(_body(grid))
    sample = [(line, cell) for line, row in rows[: 1 + _SAMPLE // len(rows[0][1])] for cell in row]
    sample += [(rows[-1][0], cell) for cell in rows[-1][1]]
    lines, own = zip(*sample, strict=True)
    mark = decimal or cells.decimal_mark(own, lines, [], grid.delimiter)
    for line, row in rows:
        if len(row) != 2 * len(rows) - 1:
            raise InputError(
                f"Line {line} has {len(row)} cells. An environment of {len(rows)} times needs "
                f"{2 * len(rows) - 1} in each row, with x = 0 in the middle. Correct the file."
            )
    return np.array([_numbers(line, row, mark) for line, row in rows])
