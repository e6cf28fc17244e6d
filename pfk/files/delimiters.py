"""Split text into rows of cells.

`csv.Sniffer`, on which pandas relies too, takes a decimal comma for a delimiter and is misled
by titles, so the delimiter is chosen here. The `csv` module then does the splitting.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence

from pfk.base.errors import InputError
from pfk.times.cells import Cell, is_date, is_number

Row = tuple[int, list[Cell]]  # the line on which it starts, and its cells
SPACE = " "
SINGLE = ""
NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": SPACE, "none": SINGLE}
_SAMPLE_LINES = 2000
# A word, a quoted phrase, or a date with its time of day.
_WORD = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d[^ \t]*|[^ \t]+)')


def _words(line: str) -> list[str]:
    """Split a line into cells at spaces, keeping quoted phrases and dates with times whole."""
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def counts_evenly(cells: Sequence[Cell]) -> bool:
    """Whether these are whole numbers that rise or fall by a constant step."""
    texts = [f"{c:.15g}" if isinstance(c, float) else c for c in cells]
    if len(texts) < 3 or not all(re.fullmatch(r"-?\d{1,18}(\.0)?", text) for text in texts):
        return False
    numbers = [int(text.removesuffix(".0")) for text in texts]
    steps = {b - a for a, b in itertools.pairwise(numbers)}
    return len(steps) == 1 and steps != {0}


def _looks_like_data(line: str) -> bool:
    """Whether a line holds numbers or dates, and is not prose."""
    pieces = [piece for piece in re.split(r"[\s,;|]+", line) if piece]
    numeric = sum(is_number(piece) or is_date(piece) for piece in pieces)
    words = max(len(field.split()) for field in re.split(r"[,;|\t]", re.sub(r"[\d.]", "", line)))
    return numeric > 0 and (
        2 * numeric >= len(pieces) or (words < 4 and bool(re.search(r"[,;|\t]", line)))
    )


def _one_or_two(data: list[tuple[int, str]], header: str | None, delimiter: str) -> str:
    """Decide whether lines such as "1,5" hold one number or several columns.

    Returns `SINGLE` or `delimiter`, and raises if the file does not settle it.
    """
    split = [line.split(delimiter) for _, line in data]
    if len({len(parts) for parts in split}) > 1:
        return SINGLE
    if len(split) >= 5 and counts_evenly([parts[0] for parts in split]):
        return delimiter
    if header is not None and delimiter not in header:
        return SINGLE
    if header is not None and len(header.split(delimiter)) == len(split[0]):
        return delimiter
    number, line = data[0]
    name = "comma" if delimiter == "," else "space"
    raise InputError(
        f"Line {number}: {line!r} could be one number or several columns. Say which, with "
        f"--delimiter none or --delimiter {name}."
    )


def detect(text: str) -> str:
    """The delimiter of a text, from the lines that hold data. It raises if that is in doubt."""
    lines = list(itertools.islice(io.StringIO(text), _SAMPLE_LINES))
    # What is inside quotes says nothing of the delimiter.
    masked = [
        re.sub(r'"([^"]*)"', lambda m: "0" if is_number(m[1].strip()) else "a", line).strip(" \n")
        for line in lines
    ]
    data = [(n, line) for n, line in enumerate(masked, 1) if _looks_like_data(line[:1000])]
    if not data:
        return ","

    def usual(delimiter: str) -> bool:
        return 2 * sum(delimiter in line for _, line in data) >= len(data)

    for delimiter in (";", "\t", "|"):
        if usual(delimiter) and not (delimiter == "\t" and all(",\t" in s for _, s in data)):
            return delimiter
    above = [line for line in masked[: data[0][0] - 1] if line.strip()]
    header = above[-1] if above else None
    whole = [(n, line) for n, line in data if is_number(line)]
    if len(whole) > 0.8 * len(data):
        marks = [mark for mark in ", " if any(mark in line for _, line in whole)]
        if marks and header is not None and marks[-1] in header and len(whole) < len(data):
            return marks[-1]  # the lines that are not numbers have an empty cell
        return _one_or_two(whole, header, marks[-1]) if marks else SINGLE
    if not usual(","):
        return SPACE
    commas = Counter(line.count(",") for _, line in data).most_common(1)[0][0]
    if header is not None and header.count(",") == commas:
        return ","
    spaced = [_words(line) for _, line in data]
    decimal_commas = [len(w) > 1 and all(is_number(x) for x in w if "," in x) for w in spaced]
    return SPACE if sum(decimal_commas) > 0.8 * len(data) else ","


def split(text: str, delimiter: str) -> list[Row]:
    """The rows of a text, each with the line on which it starts."""
    if delimiter in (SPACE, SINGLE):
        rows: list[Row] = []
        for number, line in enumerate(text.split("\n"), 1):
            whole = [line.strip().strip('"').strip()] if line.strip() else []
            rows.append((number, [*(_words(line) if delimiter == SPACE else whole)]))
        return rows
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    start = 1
    try:
        for cells in reader:
            for cell in cells:
                if "\n" in cell and any(
                    _looks_like_data(s) for s in cell.split("\n")[1:] if delimiter in s
                ):
                    raise csv.Error("a quotation mark is not closed")
            blank = len(cells) == 1 and not cells[0].strip()
            rows.append((start, [] if blank else [cell.strip() for cell in cells]))
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {start} cannot be split into cells: {error}. Correct it."
        ) from error
    return rows
