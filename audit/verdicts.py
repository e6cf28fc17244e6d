"""The ways in which a check can end, and the one comparison of numbers."""

import numpy as np
from numpy.typing import ArrayLike

# A standard error is passed so many times over by chance in one check of two million.
MARGIN = 5
# The share of a log likelihood that two routes may differ by, since they round differently.
ROUNDING = 1e-8


class Wrong(Exception):
    """pfk gave a wrong answer, and did not say so."""


class Refused(Exception):
    """pfk raised no error, but said by a status or a warning that it has no answer."""


class Unconverged(Exception):
    """The reference is not accurate enough to judge pfk by."""


def agree(what: str, found: ArrayLike, right: ArrayLike, allowed: ArrayLike) -> None:
    """Raise `Wrong` unless each number is within `allowed` of the right one. NaN never is."""
    found, right, allowed = np.broadcast_arrays(found, right, allowed)
    with np.errstate(invalid="ignore"):
        distance = abs(found - right)
    is_wrong = ~(distance <= allowed)
    if not is_wrong.any():
        return
    worst = np.unravel_index(np.where(is_wrong, distance, -1).argmax(), found.shape)
    place = f" at {[int(i) for i in worst]}" if worst else ""
    raise Wrong(
        f"{what}{place} is {found[worst]:.10g}, and should be {right[worst]:.10g} "
        f"within {allowed[worst]:.2g}"
    )


def agree_in_log_z(what: str, found: tuple[float, float], right: tuple[float, float]) -> None:
    """Compare two log likelihoods, each of which comes with its stated error."""
    allowed = MARGIN * (found[1] + right[1]) + ROUNDING * (1 + abs(right[0]))
    agree(what, found[0], right[0], allowed)
