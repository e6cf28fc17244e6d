"""What `pfk smooth --model structural` adds: its options, and the columns that they name."""

from collections.abc import Callable
from typing import Any

import click
import numpy as np

from pfk.base.errors import InputError
from pfk.cli.options import Command, together
from pfk.files.reader import Series
from pfk.models.components import season_name
from pfk.models.families import FAMILIES

options: Callable[[Command], Command] = together(
    click.option(
        "--family", type=click.Choice(list(FAMILIES)), help="For structural.  [default: poisson]"
    ),
    click.option(
        "--season", multiple=True, type=float, metavar="PERIOD", help="For structural: add one."
    ),
    click.option("--slope", is_flag=True, help="For structural: add one."),
    click.option(
        "--regressor", multiple=True, metavar="COLUMN", help="For structural. Repeat for each."
    ),
    click.option("--exposure", metavar="COLUMN", help="For structural: multiplies the mean."),
    click.option("--trials", metavar="COLUMN", help="For a binomial structural model."),
)


def check(model: str, given: dict[str, Any]) -> None:
    """Refuse the structural options on any other model."""
    for name in ("family", "season", "slope", "regressor", "exposure", "trials"):
        if given[name] and model != "structural":
            raise InputError(
                f"--{name} is for --model structural. Leave it out, or use that model."
            )


def components(given: dict[str, Any]) -> list[str]:
    """Name the components that `--slope` and `--season` add, without their deviations."""
    return ["slope"] * given["slope"] + [season_name(period) for period in given["season"]]


def columns(
    series: Series, given: dict[str, Any], read: Callable[[str], Series]
) -> tuple[Series, dict[str, Any], dict[str, Any]]:
    """Read the columns that `--exposure`, `--trials` and `--regressor` name.

    Returns the series, those columns, and their future values. For a forecast, the future comes
    from the rows after the last observation, and those rows are cut from the other two.
    """
    import pandas as pd

    def beside(name: str) -> pd.Series:
        other = read(name)
        dropped = int(bool(given["transform"]))  # the first row has no return
        if len(other.values) - dropped != len(series.values):
            raise InputError(
                f"The column {other.name} has other rows than {series.name}. Fill them in."
            )
        return pd.Series(other.values[dropped:], name=other.name)

    data = {name: beside(given[name]) for name in ("exposure", "trials") if given[name]}
    if given["regressor"]:
        data["regressors"] = pd.concat(map(beside, given["regressor"]), axis=1)
    steps = given["forecast"]
    if not (data and steps):
        return series, data, {}
    end = int(np.flatnonzero(~np.isnan(series.values))[-1]) + 1
    future = {name: values[end : end + steps] for name, values in data.items()}
    if any(len(values.dropna()) < steps for values in future.values()):
        raise InputError(
            f"--forecast {steps} needs the future {' and '.join(data)}. Add {steps} rows that hold "
            f"them to the end of the file, with {series.name} left empty."
        )
    return series.at(np.arange(end)), {name: values[:end] for name, values in data.items()}, future
