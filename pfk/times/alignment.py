"""Match a column of data, such as an exposure or a regressor, with the times of a series."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

import numpy as np

from pfk.base.errors import InputError
from pfk.times.timeline import ABSENT, readings_of

if TYPE_CHECKING:  # pandas is slow to import
    import pandas as pd


def index_of(values: object) -> pd.Index | None:
    """The index of a pandas Series or DataFrame, or None for anything else."""
    pandas = sys.modules.get("pandas")
    return values.index if pandas and isinstance(values, pandas.Series | pandas.DataFrame) else None


def _comparable(own: pd.Index, wanted: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Convert two indexes of times to one type. A date becomes the period that holds it."""
    import pandas as pd

    if isinstance(own, pd.DatetimeIndex) and isinstance(wanted, pd.PeriodIndex):
        return own.tz_localize(None).to_period(wanted.freq), wanted
    if isinstance(own, pd.PeriodIndex) and isinstance(wanted, pd.DatetimeIndex):
        return own, wanted.tz_localize(None).to_period(own.freq)
    return own, wanted


def rows_at(name: str, own: pd.Index, wanted: pd.Index) -> np.ndarray:
    """For each wanted label, the row of `own` that has it, or `ABSENT`."""
    as_times = readings_of(own), readings_of(wanted)
    if all(len(readings) == 1 for readings in as_times):
        own, wanted = _comparable(as_times[0][0], as_times[1][0])
    elif own.nlevels != wanted.nlevels:
        return np.full(len(wanted), ABSENT)
    if not own.is_unique:
        raise InputError(
            f"{name} has two rows with the label {own[own.duplicated()][0]}. Merge them; or, to "
            "match its rows by position, pass it as .to_numpy()."
        )
    return own.get_indexer(wanted)


def lacks_row(name: str, label: object) -> InputError:
    """The error for a labelled column that has no row for some time."""
    return InputError(
        f"{name} has no row for {str(label).removesuffix(' 00:00:00')}. Its rows are matched by "
        "their index. Add that row; or, to match them by position, pass it as .to_numpy()."
    )
