"""Progress bars, which go to standard error."""

import logging
import sys

from tqdm import tqdm


def is_shown(shown: bool | None) -> bool:
    """Whether to show progress. If `shown` is None, it appears on a terminal and in a notebook."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules if shown is None else shown


def progress_bar(total: float, shown: bool | None, **options: object) -> tqdm:
    """A bar that clears itself when it is done. `options` go to tqdm."""
    return tqdm(total=total, disable=not is_shown(shown) or not total, leave=False, **options)


def stage_bar(total: float, shown: bool | None, stage: str) -> tqdm:
    """Make a bar that shows only a percentage and times, for work that has no natural unit."""
    layout = "{l_bar}{bar}| {elapsed} elapsed, ETA {remaining}"
    return progress_bar(total, shown, desc=stage, bar_format=layout, smoothing=0)


def announce(text: str, shown: bool | None) -> None:
    """Print one line before a long job. If `shown` is None and no bar appears, log it instead."""
    if is_shown(shown):
        print(text, file=sys.stderr, flush=True)
    elif shown is None:
        logging.getLogger("pfk").info(text)
