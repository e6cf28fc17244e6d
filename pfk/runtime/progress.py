"""Progress bars, which go to standard error."""

import logging
import sys

from tqdm import tqdm


def is_shown(shown: bool | None) -> bool:
    """With `shown` None, progress appears on a terminal and in a notebook."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules if shown is None else shown


def progress_bar(total: float, shown: bool | None, **options: object) -> tqdm:
    """A bar that clears itself when it is done. `options` go to tqdm."""
    return tqdm(total=total, disable=not is_shown(shown) or not total, leave=False, **options)


def stage_bar(total: float, shown: bool | None, stage: str) -> tqdm:
    """For work that has no natural unit."""
    layout = "{l_bar}{bar}| {elapsed} elapsed, ETA {remaining}"
    return progress_bar(total, shown, desc=stage, bar_format=layout, smoothing=0)


def announce(text: str, shown: bool | None) -> None:
    """One line before a long job. Where no bar is shown, it goes to pfk's log instead."""
    if is_shown(shown):
        print(text, file=sys.stderr, flush=True)
    elif shown is None:
        logging.getLogger("pfk").info(text)
