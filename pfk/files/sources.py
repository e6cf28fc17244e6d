"""Read a text file, a workbook or an array into rows of cells."""

import codecs
import datetime
import io
import re
import sys
import zipfile
from typing import Any, NamedTuple

import numpy as np

from pfk.base.errors import InputError
from pfk.base.runtime.checks import optional_module
from pfk.base.runtime.notices import ignoring
from pfk.files import delimiters
from pfk.files.delimiters import Row
from pfk.times.cells import Cell, is_number

NPY = b"\x93NUMPY"  # how such a file starts
MAX_BYTES = 32 << 20
_MAX_SQUARE_BYTES = 1 << 30
MAX_LENGTH = 100_000
MAX_COLUMNS = 1000
_MAX_ROWS = 3 * MAX_LENGTH  # room for titles, notes and double spacing
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Grid(NamedTuple):
    """The cells of a file, before anything is known of their meaning."""

    rows: list[Row]
    delimiter: str | None = None  # None unless it came from text


def too_long() -> InputError:
    """The error for a series beyond the limit on length."""
    return InputError(
        f"The series is longer than the limit of {MAX_LENGTH:,} values. Cut it shorter."
    )


def _too_large(most: int = MAX_BYTES) -> InputError:
    """The error for a file of more than `most` bytes."""
    return InputError(
        f"The file holds more than the limit of {most >> 20} MiB. Save the series by itself, or "
        "an environment as .npy."
    )


def _read_bytes(source: str, most: int) -> bytes:
    """The content of a file or of standard input, if it is within the limit."""
    try:
        if source == "-":
            data = sys.stdin.buffer.read(most + 1)
        else:
            with open(source, "rb") as file:
                data = file.read(most + 1)
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from error
    if len(data) > most:
        raise _too_large(most)
    return data


def _decode(data: bytes, encoding: str | None) -> str:
    """Decode bytes to text, guessing the encoding if none is given, and unify the line endings."""
    marked = [name for mark, name in _MARKS if data.startswith(mark)]
    even, odd = (data[i:2000:2].count(0) for i in (0, 1))
    if encoding or marked:
        choices = [encoding or marked[0]]
    elif 8 * max(even, odd) > len(data[:2000]):
        choices = ["utf-16-be" if even > odd else "utf-16-le"]
    else:
        # Digits are the same in every Windows code page, so a wrong guess can only alter names.
        choices = ["utf-8", "cp1252", "latin-1"]
    for choice in choices:
        try:
            text = data.decode(choice).replace("\ufeff", "").rstrip("\x1a\x00")
        except (UnicodeError, LookupError):
            continue
        if "\x00" not in text:
            plain = "\r" not in text and "\u2028" not in text
            return text if plain else re.sub("\r+\n|[\r\u2028]", "\n", text)
    raise InputError(
        f"The file is not text in the encoding {choices[0]}, nor .xlsx or .npy. Save it as CSV, "
        "or name its encoding with --encoding."
    )


def too_wide(width: int) -> InputError:
    """The error for a table beyond the limit on columns."""
    return InputError(
        f"The table has {width:,} columns, and the limit is {MAX_COLUMNS:,}. Save fewer."
    )


def _check_size(text: str) -> None:
    """Refuse a text that is too long or too wide, before it is split into cells.

    Only a series that runs along a row may have very long lines.
    """
    if text.count("\n") > _MAX_ROWS:
        raise too_long()
    lines = [line for line in text.split("\n") if line.strip(" \t,;")]
    widths = [max(map(line.count, ",;\t|")) for line in lines if len(line) > MAX_COLUMNS]
    if len(lines) > MAX_LENGTH + 1000 or max(map(len, lines), default=0) > 30 * MAX_LENGTH:
        raise too_long()
    if max(widths, default=0) > 2 * MAX_LENGTH:
        raise too_long()
    if len(widths) > 4 and sorted(widths)[-5] > 3 * MAX_COLUMNS:
        raise too_wide(max(widths) + 1)


def _from_text(text: str, delimiter: str | None) -> Grid:
    """Split a text into cells by the given delimiter, or else by the one that is detected."""
    hint = re.match(r'"?sep=(.)"?\n', text)
    if hint:  # Excel's way to name the delimiter
        text = text[hint.end() - 1 :]
        delimiter = hint[1] if delimiter is None else delimiter
    delimiter = delimiters.detect(text) if delimiter is None else delimiter
    return Grid(delimiters.split(text, delimiter), delimiter)


def _from_array(data: bytes) -> Grid:
    """The cells of an `.npy` file. A single row is turned into a column."""
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(
            f"The .npy file cannot be read ({error}). Save a numeric array."
        ) from error
    if array.dtype.kind not in "iufb" or array.ndim not in (1, 2):
        raise InputError(
            f"The .npy file holds {array.dtype} of the shape {array.shape}. Save real numbers "
            "in one or two dimensions."
        )
    if max(array.shape) > MAX_LENGTH:
        raise too_long()
    table = array[:, None] if array.ndim == 1 else array.T if len(array) == 1 else array
    return Grid(list(enumerate(table.astype(float).tolist(), 1)))


def _workbook_cell(value: Any, formula: Any) -> Cell:
    """Convert a workbook's cell to a number or text, given its calculated value and its formula."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if value is None:
        # A formula that was never calculated is no missing value.
        return formula if isinstance(formula, str) else ""
    return str(value).strip()


def _from_workbook(data: bytes, sheet: str | None) -> Grid:
    """The cells of the named sheet, or of the only one that holds numbers."""
    openpyxl = optional_module("openpyxl", "excel")
    sheets: dict[str, list[Row]] = {}
    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > 4 * MAX_BYTES
        ):
            raise _too_large()
        with ignoring(rf"openpyxl|{__name__}"):  # about styles that it cannot keep
            books = [
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
                for only in (True, False)
            ]
            for pages in zip(*(book.worksheets for book in books), strict=True):
                rows = sheets.setdefault(pages[0].title, [])
                for page in pages:
                    page.reset_dimensions()  # some writers state them wrongly
                for number, pair in enumerate(zip(*(p.values for p in pages), strict=True), 1):
                    cells = list(map(_workbook_cell, *pair))
                    if number <= _MAX_ROWS:
                        rows.append((number, cells if any(cell != "" for cell in cells) else []))
                    elif any(cell != "" for cell in cells):
                        raise too_long()
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"The file is not a readable .xlsx ({error}). Save it again, or as CSV."
        ) from error
    if sheet is None:
        names = [
            n for n, rows in sheets.items() if any(is_number(c) for _, row in rows for c in row)
        ]
    else:
        names = [name for name in sheets if name.strip().casefold() == sheet.strip().casefold()]
    if len(names) > 1 or (sheet is not None and not names):
        raise InputError(f"Choose a sheet with --sheet: {', '.join(names or sheets)}.")
    return Grid(sheets[names[0]] if names else [])


def read_grid(
    source: str,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    square: bool = False,
) -> Grid:
    """Read the cells of a file, whose kind is told by its content. "-" is standard input.

    A `square` table, such as a polymer's environment, may be larger and wider than a series.
    """
    data = _read_bytes(source, _MAX_SQUARE_BYTES if square else MAX_BYTES)
    if data.startswith(NPY):
        return _from_array(data)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an .xls or an encrypted workbook. Save it as .xlsx or CSV.")
    text = _decode(data, encoding)
    if not square:
        _check_size(text)
    return _from_text(text, delimiter)
