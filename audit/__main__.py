"""The command `python -m audit`, which `make audit` runs."""

import secrets
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import click
import jax

import pfk
from audit import runner
from audit.families import FAMILIES
from audit.identities import IDENTITIES
from audit.runner import Outcome, Result


def _results(
    seed: int,
    families: Sequence[str],
    identities: Sequence[str],
    numbers: Iterable[int] | None,
    minutes: float,
) -> Iterator[Result]:
    """Check one family after another, on the numbered cases or else for a share of the time."""
    end = time.monotonic() + 60 * minutes
    for done, family in enumerate(families):
        if done:
            jax.clear_caches()  # the code of all the families would pass Linux's limit on maps
        print(f"Checking {family}", flush=True)
        share = (end - time.monotonic()) / (len(families) - done)
        yield from runner.on_cases(seed, family, identities, numbers or runner.numbers_for(share))


@click.command()
@click.option("--seed", type=click.IntRange(0), help="By default a new one.")
@click.option("--minutes", type=click.FloatRange(0), default=30.0, help="Shared by the families.")
@click.option("--cases", type=click.IntRange(1), help="So many of each family, whatever the time.")
@click.option("--case", type=click.IntRange(0), help="Only the case of this number.")
@click.option("--family", "families", type=click.Choice(list(FAMILIES)), multiple=True)
@click.option("--identity", "identities", type=click.Choice(list(IDENTITIES)), multiple=True)
@click.option("--verbose", is_flag=True, help="Print every check, and not only the failures.")
def main(
    seed: int | None,
    minutes: float,
    cases: int | None,
    case: int | None,
    families: Sequence[str],
    identities: Sequence[str],
    verbose: bool,
) -> None:
    """Hold pfk to identities on generated models and data. The exit status is 1 if any fails."""
    identities = identities or list(IDENTITIES)
    families = [name for name in families or FAMILIES if runner.applicable(name, identities)]
    if not families:
        raise click.UsageError("None of these identities applies to any of these families.")
    seed = secrets.randbelow(10**6) if seed is None else seed
    numbers = [case] if case is not None else range(cases or 0)
    print(f"Auditing {Path(pfk.__file__).parent} with the seed {seed}")
    by_family: Counter[tuple[str, Outcome]] = Counter()
    by_identity: Counter[tuple[str, Outcome]] = Counter()
    try:
        for result in _results(seed, families, identities, numbers, minutes):
            by_family[result.case.name, result.outcome] += 1
            by_identity[result.identity, result.outcome] += 1
            if verbose or case is not None or result.outcome == Outcome.FAILED:
                print(result, flush=True)
    finally:  # an interrupted run still gives its counts
        print(f"\n{runner.table(by_family)}\n\n{runner.table(by_identity)}")
    sys.exit(any(outcome == Outcome.FAILED for _, outcome in by_identity))


if __name__ == "__main__":
    pfk.keep_compilations()
    main()
