"""Read one cell of a table: a number with a decimal point or comma, a date, or a missing value."""

import math
import re
import statistics
from collections.abc import Sequence

from pfk.base.errors import InputError

Cell = str | float
MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "n.a.", "nd"}
MISSING |= {".", "..", "...", ":", "-", "--", "---", "\u2013", "\u2014", "\u2026"}
_UNITS = "$\u20ac\u00a3\u00a5\u20b9%"
_FLAG = "[*#]?"  # after an estimated value, as weather services write it
_SPACES = " '\u2019\u00a0\u202f\u2009"


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    """A regex for a number with this decimal mark, and any digit groups, unit or footnote mark."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{group}{_SPACES}])\d{{3}}(?:\1\d{{3}})*)"
    number = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    sign = "[-+\u2212]?"
    unit = f"[{_UNITS}]"
    return re.compile(
        rf"(?:{sign}(?:{unit} ?)?|{unit} ?{sign}){number}(?:[{_SPACES}]?{unit})?{_FLAG}"
    )


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[ap]m)?\s*(?:z|utc|[-+]\d\d:?\d\d)?"
_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?"
    rf"|(?:\d\d?[-. ]*)?{MONTH}[- ]+(?:\d\d?,? )?\d\d(?:\d\d)?)"
    rf"(?:[t ]+{_CLOCK})?|{_CLOCK}",
    re.IGNORECASE,
)


_YEAR = r"(?P<year>\d{4})"
PERIODS = [
    (frequency, re.compile(pattern, re.IGNORECASE))
    for frequency, pattern in [
        ("yearly", _YEAR),
        ("half-yearly", _YEAR + r"[- ]?[hs](?P<part>[12])"),
        ("quarterly", _YEAR + r"[- :/.]?q0?(?P<part>[1-4])"),
        ("quarterly", r"q?(?P<part>[1-4])(?:(?<=q\d)|q)[- /]?" + _YEAR),
        ("monthly", _YEAR + r"(?:[- :]?m|[-/:])(?P<part>0?[1-9]|1[012])"),
        ("monthly", r"(?P<part>0?[1-9]|1[012])[-/]" + _YEAR),
        ("monthly", _YEAR + rf"[- ]?(?P<part>{MONTH})"),
        ("monthly", rf"(?P<part>{MONTH})[- ]*" + _YEAR),
        ("weekly", _YEAR + r"[- ]?w(?P<part>[0-5]?\d)"),
    ]
]


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty, or holds a usual mark for a missing value."""
    return math.isnan(cell) if isinstance(cell, float) else cell.lower() in MISSING


def is_date(cell: Cell) -> bool:
    """Whether the cell spells a date, a time of day or a period shorter than a year."""
    return isinstance(cell, str) and any(
        p.fullmatch(cell) for p in (_DATE, *(p for _, p in PERIODS[1:]))
    )


def read(cell: Cell, decimal: str) -> float | None:
    """The number that a cell holds if `decimal` is its decimal mark, or None."""
    if isinstance(cell, float):
        return None if math.isnan(cell) else cell
    if _PATTERNS[decimal].fullmatch(cell) is None:
        return None
    digits = re.sub(rf"[^-+\deE{decimal}]", "", cell.replace("\u2212", "-"))
    return float(digits.replace(",", "."))


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    if isinstance(cell, float):
        return not math.isnan(cell)
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def _decisive(cells: Sequence[Cell]) -> set[str]:
    """The decimal marks for which some cell is a number with that mark and not with the other."""
    marked = [c for c in cells if isinstance(c, str) and ("." in c or "," in c) and not is_date(c)]
    options = ([mark for mark in ".," if _PATTERNS[mark].fullmatch(cell)] for cell in marked)
    return {marks[0] for marks in options if len(marks) == 1}


def decimal_mark(
    column: Sequence[Cell], lines: Sequence[int], others: Sequence[Cell], delimiter: str | None
) -> str:
    """The decimal mark of a column, from its own cells first and then from the `others`."""
    marks = _decisive(column)
    if marks:
        # With both, the commoner is taken, and a cell that needs the other is refused by line.
        return max(sorted(marks), key=lambda m: sum(read(c, m) is not None for c in column))
    doubtful = [
        (n, str(c)) for n, c in zip(lines, column, strict=True) if read(c, ".") != read(c, ",")
    ]
    if not doubtful:
        return "."
    marks = _decisive(others)
    if len(marks) == 1:
        return marks.pop()
    line, example = doubtful[0]
    separator = "," if "," in example else "."
    readings = [(read(cell, "."), read(cell, ",")) for cell in column]
    bare = [abs(point) for point, comma in readings if point is not None and point == comma]
    # Three decimals that keep a final 0 would not stand beside bare hundreds.
    among_hundreds = bool(bare) and statistics.median(bare) >= 100
    if among_hundreds and any(cell.endswith("0") for _, cell in doubtful):
        if separator == "," or delimiter != ",":
            return "." if separator == "," else ","
    elif separator == "." and delimiter != ";":
        return "."
    if separator == "." and delimiter == ",":
        return "."
    raise InputError(
        f"Line {line}: {example!r} could be {read(example, '.'):g} or {read(example, ','):g}, and "
        "nothing else in the file says which. Give the decimal mark: --decimal . or --decimal ,"
    )
