"""Run the shards that a study lacks, here or on an executor, and store each as it arrives."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pfk.base.errors import InputError, PfkError
from pfk.base.runtime import checks, forks, interrupts, memory
from pfk.base.runtime.files import PathLike
from pfk.base.runtime.options import checked_memory
from pfk.base.runtime.progress import announce, stage_bar
from pfk.studies import cost, executors, store
from pfk.studies.backlog import backlog, in_order
from pfk.studies.betas import places
from pfk.studies.results import FIGURES, Report, report_with
from pfk.studies.settings import Observables, Settings, checked, checked_beta, checked_sizes

WORK_LIMIT = 1e9
WAIT = 15.0
_REPORT_BYTES = 40  # for each environment of one length, which the figures need


@contextlib.contextmanager
def _resumable(folder: Path) -> Iterator[None]:
    """Turn an `OSError` into an error which says that the finished shards are kept."""
    try:
        yield
    except OSError as error:
        raise PfkError(
            f"The study in {folder} stopped: {error}. Finished shards are kept. Free some "
            "space or mend the fault, and run it again to resume."
        ) from error


def study(
    out: PathLike,
    *,
    lengths: Iterable[int],
    environments: int | Iterable[int],
    beta: float | Iterable[float] = 1.0,
    p: float | None = None,
    method: str = "transfer",
    seed: int = 0,
    disorder: str | Callable[[Any], Any] = "bernoulli",
    shape: float | None = None,
    theta: float | None = None,
    site_disorder: Callable[[Any, Any, Any], Any] | None = None,
    end: str | int | Sequence[int] = "free",
    velocity: float = 0.0,
    wall: bool = False,
    pinning: float = 0.0,
    dimension: int = 1,
    paths: int = 2,
    observables: Observables | None = None,
    marginals: bool = False,
    twins: Mapping[str, Mapping[str, float]] | None = None,
    figures: str = "png",
    work_limit: float = WORK_LIMIT,
    memory_limit: float | None = None,
    executor: Any = None,
    wait: float = WAIT,
    progress: bool | None = None,
) -> Report:
    """Run, resume or extend a study of polymer exponents in the folder `out`.

    Args:
        out: the folder, which is made if need be.
        lengths: the polymers' lengths P.
        environments: how many at each length: one number, or one for each. A smaller number than
            before takes back those that were never computed, and keeps the others.
        beta: a site's weight is exp(-beta * energy). `math.inf` gives ground states. A list
            makes one study for each, on the same environments: see `Report.by_beta`.
        p: the probability of an energy of 1, for "bernoulli" disorder. The default is 0.5.
        method: "transfer", which is far faster, or "cftp". They see the same environments.
        seed: a whole number, which fixes all the randomness.
        disorder: "bernoulli", "gaussian" or "log-gamma" energies; "exponential", "uniform" or
            "pareto" rewards, whose energy is minus the reward; or a JAX function from one uniform
            to one energy.
        shape: the shape of "log-gamma", by default 1; or the tail index of "pareto", by default 3.
        theta: gives the log-gamma polymer its stationary boundary.
        site_disorder: in place of `disorder`, a JAX function from a uniform u, a time t and a
            position x to one energy. x is a whole number, or (D,). An energy of `inf` forbids it.
        end: "free"; "pinned", at the origin; or a site. Where the steps have the other parity,
            the first coordinate is one more.
        velocity: pins the end, and moves it along the first axis by this share of the steps.
        wall: whether the first coordinate must stay at 0 or above.
        pinning: a reward, which is taken from the energy wherever x = 0.
        dimension: 1, 2 or 3 transverse dimensions.
        paths: how many paths to draw in each environment.
        observables: functions of one path, (P,) or (P, D), by name, that return a number.
        marginals: whether to add the exact columns that need a sweep from the end back, such as
            `replica_overlap`, `energy` and `entropy`. A folder that lacks them gains them.
        twins: more polymers in the same environments, by name. Each is a dict with any of
            `fraction`, its share of the steps; `beta`; and `perturbation`, the chance that each
            energy is drawn afresh. The report gives their correlations with the first.
        figures: "pdf" or "svg" saves the figures in that format, beside the PNG files.
        work_limit: with "cftp", an environment whose draws are estimated to take more particle
            steps each is drawn by the transfer matrix, and counted as a fallback.
        memory_limit: bytes for each worker. The default is as in `pfk.sample`, by its own device.
        executor: a Dask client or a `concurrent.futures` executor. None uses this machine.
        wait: seconds for which a Dask scheduler may have no workers, or be held up by one
            that is paused for memory.
        progress: as in `pfk.sample`. With the bar comes an estimate of the cost.

    Returns:
        The report on all that the folder holds. It is saved there too.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study(folder, beta=2, lengths=[8, 16], environments=50).summary["environments"]
        [50, 50]
    """
    forks.refuse_if_forked()  # before anything is saved
    observables = checks.as_mapping("observables", observables, "names to functions of one path")
    if not all(map(callable, observables.values())):
        raise InputError("observables must map each name to a function of one path.")
    betas: list[Any]
    betas = list(beta) if np.iterable(beta) and not isinstance(beta, str) else [beta]
    if not betas:
        raise InputError("beta must be a number, or a list of numbers.")
    given = Settings(
        beta=betas[0],
        disorder=disorder,
        p=p,
        shape=shape,
        theta=theta,
        end=end,
        dimension=dimension,
        method=method,
        work_limit=work_limit,
        paths=paths,
        seed=seed,
        observables=tuple(observables),
        wall=wall,
        pinning=pinning,
        velocity=velocity,
        twins=twins,
        marginals=marginals,
    )
    first = checked(given, site_disorder)
    checks.as_choice("figures", figures, FIGURES)
    each = dict.fromkeys(dataclasses.replace(first, beta=checked_beta(b, method)) for b in betas)
    sizes = checked_sizes(first, lengths, environments)
    folder = Path(out)
    own_limit = checked_memory(memory_limit)
    memory_limit = None if memory_limit is None else own_limit  # else each worker finds its own
    wait = checks.as_limit("wait", wait)
    total = max(sizes.values())
    remedy = "Ask for fewer, or split them among folders with different seeds."
    memory.require(_REPORT_BYTES * total, f"The report on {total:,} environments", remedy)
    with (
        interrupts.never_lost(),
        executors.opened(executor, wait) as workers,
        contextlib.ExitStack() as locks,
        _resumable(folder),
    ):
        locks.enter_context(store.locked(folder))
        stores = {}
        for settings, place in places(folder, list(each)).items():
            if place != folder:
                locks.enter_context(store.locked(place))
            opened = store.open_for_run(place, settings, sizes, observables)
            stores[opened.settings] = opened
        backlogs = (backlog(one, *size) for one in stores.values() for size in sizes.items())
        todo = [one for one in backlogs if one.shards]
        if todo:
            announce(cost.describe(todo, workers.threads, own_limit), progress)
        for opened in stores.values():
            opened.save_manifest()
        with (
            stage_bar(cost.total_seconds(todo), progress, "") as bar,
            contextlib.closing(
                executors.results(workers, in_order(todo), observables, memory_limit)
            ) as results,
        ):
            for (settings, shard), values in results:
                stores[settings].write(shard, values)
                bar.update(cost.seconds(settings, shard.length, shard.size))
        result = report_with(folder, first.own)
        result.save(figures=figures)
    return result
