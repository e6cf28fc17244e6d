"""A file's series with its labels, arranged by its times."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from pfk.base.errors import InputError
from pfk.files.delimiters import Row
from pfk.files.table import TEXT, Table, cell_at, text_of
from pfk.times import cells, parsing
from pfk.times.timeline import ABSENT, RepeatedTime, Timeline, arrange

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd


@dataclass(frozen=True)
class Series:
    """One column of a file: its values, their labels and line numbers, and notes for the user."""

    name: str
    values: np.ndarray
    lines: list[int]  # of each value in the file; 0 for one that fills a gap
    label_name: str = "t"
    labels: list[str] | None = None  # as they stand in the file
    times: "pd.Index | None" = None  # the labels parsed as numbers or dates, if they can be
    notes: list[str] = field(default_factory=list)

    def at(self, places: np.ndarray) -> "Series":
        """The series with only the rows at these positions."""
        return replace(
            self,
            values=self.values[places],
            lines=[self.lines[i] for i in places],
            labels=self.labels and [self.labels[i] for i in places],
            times=None if self.times is None else self.times[places],
        )


def _repeated(labels: list[str], table: Table, rows: list[Row], error: RepeatedTime) -> InputError:
    """The error for a repeated time, with a `--where` that would tell the rows apart."""
    (line, first), (other, second) = (rows[i] for i in error.rows)
    example = "COLUMN=VALUE"
    for i, kind in enumerate(table.kinds):
        if kind == TEXT and cell_at(first, i) != cell_at(second, i):
            example = f"{table.names[i] if table.names else i + 1}={text_of(cell_at(first, i))}"
            break
    example = f'"{example}"' if " " in example else example
    return InputError(
        f"Line {other} repeats the time {labels[error.rows[0]]!r} of line {line}. Pick one series "
        f"with --where {example}, name the time's columns with --time, or take each row as one "
        "step with --time none."
    )


def _readings(labels: list[str], lines: list[int], mark: str) -> "list[pd.Index]":
    """Every way to parse the labels as times of one frequency. Raises if there is none."""
    for line, label in zip(lines, labels, strict=True):
        if not (cells.is_date(label) or cells.is_number(label)):
            raise InputError(
                f"Line {line}: {label[:60]!r} is not a time like the others. Correct it."
            )
    kinds = [] if all(map(cells.is_number, labels)) else [parsing.period(t)[0] for t in labels]
    if len(set(kinds)) > 1:
        odd = next(i for i, kind in enumerate(kinds) if kind != kinds[0])
        raise InputError(
            f"Line {lines[odd]}: the times have mixed frequencies, "
            f"{' and '.join(dict.fromkeys(kinds))}. Keep one, as with "
            f"--where frequency={kinds[odd]}."
        )
    readings = parsing.parse(labels, mark)
    if not readings:
        raise InputError(
            f"The times from {labels[0]!r} on cannot be read. Write them as YYYY-MM-DD, or give "
            "--time none."
        )
    return readings


def _notes(timeline: Timeline, fill: bool | None) -> list[str]:
    """What the user should know of how the rows were arranged."""
    mended = [f"{fault}, so they were put in time order." for fault in timeline.faults]
    if timeline.is_filled:
        mended[-1] = f"{timeline.faults[-1]}. They are filled with missing values"
        mended[-1] += "." if fill else "; --no-fill-gaps takes each row as one step."
    advice = "Each row is one step; --fill-gaps adds missing values where the calendar allows."
    return mended + [f"{doubt}. {advice}" for doubt in timeline.doubts]


def in_time_order(
    series: Series, table: Table, rows: list[Row], mark: str, fill: bool | None
) -> Series:
    """Sort a series by time, and treat its gaps as `timeline.arrange` does for this `fill`."""
    assert series.labels is not None
    labels = series.labels
    lines = series.lines
    try:
        timeline = arrange(_readings(labels, lines, mark), fill, lambda i: f"line {lines[i]}")
    except RepeatedTime as error:
        raise _repeated(labels, table, rows, error) from None
    spelt = parsing.spelt_like(timeline.times, labels[0]) if timeline.is_filled else []
    return replace(
        series,
        values=timeline.moved(series.values),
        lines=[0 if i == ABSENT else lines[i] for i in timeline.rows],
        labels=[spelt[t] if i == ABSENT else labels[i] for t, i in enumerate(timeline.rows)],
        times=timeline.times,
        notes=series.notes + _notes(timeline, fill),
    )


def as_stored(series: Series, mark: str) -> Series:
    """Keep the file's order of rows, and add a note if the labels are times that run backwards."""
    labels = series.labels or []
    if len(labels) < 2 or not all(cells.is_date(t) or cells.is_number(t) for t in labels):
        return series
    readings = parsing.parse(labels, mark)
    if not any(own.is_monotonic_decreasing and own[0] != own[-1] for own in readings):
        return series
    note = (
        f"The dates run backwards, from {labels[0]} to {labels[-1]}, and --time none keeps that "
        "order. Leave it out to put the rows in time order."
    )
    return replace(series, notes=[*series.notes, note])
