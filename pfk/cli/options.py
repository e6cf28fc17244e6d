"""Options and steps that the commands share."""

import dataclasses
import functools
import os
import pkgutil
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import click
import jax
import numpy as np

from pfk.base.errors import InputError
from pfk.base.runtime import workers
from pfk.base.runtime.files import check_writable
from pfk.base.runtime.options import WORK_LIMIT
from pfk.files import delimiters
from pfk.forests.options import OFFSPRING
from pfk.models.model import Model
from pfk.plots.axes import picture_format
from pfk.results.draws import Draws
from pfk.sampling.dispatch import NAMES
from pfk.sampling.sampler import sample
from pfk.studies.settings import DISORDERS

Command = Callable[..., None]
_PATHS = 100
_MOST_STATES = 20_000_000  # in all the paths, beyond which there are no more than that by default
_POSTERIOR_PATHS = 2000  # each of which has a set-up of its own
_FORECAST_PATHS = 4000  # so that the 90% band of a forecast is steady to 2% of its half width


def together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """One decorator for several options, in the order given."""
    return lambda command: functools.reduce(lambda c, option: option(c), reversed(options), command)


seed = click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Fixes all randomness."
)
progress = click.option(
    "--progress/--no-progress",
    default=None,
    help="Show a bar on standard error.  [default: on a terminal]",
)
memory_limit = click.option(
    "--memory-limit",
    type=click.FloatRange(0, min_open=True),
    callback=lambda context, option, gibibytes: gibibytes and gibibytes * 2**30,
    help="In GiB.  [default: 4; on a GPU, most of what is free]",
)

disorder = together(
    click.option(
        "--disorder",
        default="bernoulli",
        help=f"{', '.join(DISORDERS)}; or MODULE:FUNCTION, from a uniform to an energy.",
    ),
    click.option("--p", type=float, help="For bernoulli: an obstacle's chance.  [default: 0.5]"),
    click.option("--shape", type=float, help="For log-gamma and pareto.  [default: 1 and 3]"),
    click.option(
        "--dimension", type=click.IntRange(1, 3), default=1, help="Transverse dimensions."
    ),
)

file_format = together(
    click.option(
        "--delimiter", type=click.Choice(list(delimiters.NAMES)), help="If it is in doubt."
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt."),
    click.option("--sheet", help="The sheet of a workbook, if several hold numbers."),
)

# The options that `draw` takes.
sampling = together(
    click.option(
        "--samples",
        type=click.IntRange(1),
        help=f"How many paths.  [default: {_PATHS}; more for a forecast or a posterior]",
    ),
    seed,
    click.option("--out", metavar="FILE.npz", help="Save the paths and how they were made."),
    click.option("--plot", metavar="FILE.png", help="Save a picture (.png, .pdf or .svg)."),
    click.option("--method", type=click.Choice(NAMES), default="auto", help="All are exact."),
    click.option(
        "--offspring",
        type=click.Choice(OFFSPRING),
        help="Use the forests, with this offspring law.",
    ),
    click.option("--work-limit", type=float, default=WORK_LIMIT, help="Particle steps a draw."),
    memory_limit,
    progress,
)


def imported(name: str) -> Any:
    """Import MODULE:FUNCTION from an installed package or from the current folder."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(f"Cannot import {name} ({error}). Give it as module:function.") from error


def named_disorder(name: str) -> Any:
    """The user's function for MODULE:FUNCTION, and else the name as it is."""
    return imported(name) if ":" in name else name


def stop(status: int, message: str) -> NoReturn:
    """Print a message and exit, waiting at most a second for pfk's threads.

    Python would wait for each thread, and a compiled call cannot be interrupted.
    """
    click.echo(f"\n{message}", err=True)
    if not workers.ended_within(seconds=1):
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)


def check_outputs(options: dict[str, Any], source: str | None = None) -> None:
    """Fail before the work if `--out` or a picture cannot be written."""
    pictures = [options[name] for name in ("plot", "marginals") if options.get(name) is not None]
    for path in pictures:
        picture_format(path)
    outputs = pictures if options["out"] is None else [options["out"], *pictures]
    paths = [os.path.realpath(path) for path in outputs + ([source] if source else [])]
    if len(set(paths)) < len(paths):
        raise InputError("The input, --out and each picture must be different files. Rename one.")
    for path in outputs:
        check_writable(path)


def paths_wanted(options: dict[str, Any], size: int) -> int:
    """The number of paths to draw: `--samples`, or a default that is lower for large paths."""
    usual = _FORECAST_PATHS if options.get("forecast") else _PATHS
    usual = _POSTERIOR_PATHS if options.get("posterior") else usual
    return options["samples"] or max(min(usual, _MOST_STATES // size), _PATHS)


def draw(key: jax.Array, model: Model, options: dict[str, Any], guide: bool | None = None) -> Draws:
    """Draw paths with the command's options, and describe them on standard error."""
    passed = {
        name: options[name]
        for name in ("method", "offspring", "work_limit", "memory_limit", "progress")
    }
    size = model.length * len(getattr(model, "names", None) or [None])
    draws = sample(key, model, paths_wanted(options, size), guide=guide, **passed)
    click.echo(repr(draws), err=True)
    return draws


def save(
    draws: Draws, options: dict[str, Any], details: dict[str, Any], inputs: dict[str, np.ndarray]
) -> None:
    """Write `--out`, with what it takes to repeat the run."""
    context = click.get_current_context()
    run = {
        "command": context.command.name,
        "options": context.params | {"samples": len(draws.paths)},
        "jax_version": jax.__version__,
    }
    if options["out"] is not None:
        details = draws.details | run | details
        dataclasses.replace(draws, details=details, inputs=inputs).save(options["out"])
