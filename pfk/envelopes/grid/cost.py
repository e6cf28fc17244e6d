"""What a grid envelope costs to build and to draw from.

Costs are in particle steps of plain scalar code. A *loss* is minus the log of an acceptance.
"""

import numpy as np

from pfk.errors import LimitError

DRAWS = 4000  # the knots are balanced for so many
PAIR_COST = 0.08  # of one pair of slots, in one pass of the recursion
STEP_COST = 1.8  # of one step of a proposal
MOST_PAIRS = 1e11
SLOT_BYTES = 115  # held at once in a round, as measured
# A batch of proposals shares one table of each move. It has at most so many, and so many points.
_MOST_LANES = 16384
BATCH_POINTS = 7e7
_SET_UP_PASSES = 5  # over all the pairs
_LARGEST_LOSS = 300  # whose exponential is still finite


def effort(
    pairs: float | np.ndarray, length: int, loss: float | np.ndarray, draws: int
) -> np.ndarray:
    """For the set-up and so many draws."""
    proposals = draws * np.exp(np.minimum(loss, _LARGEST_LOSS))
    batches = proposals / min(_MOST_LANES, BATCH_POINTS / length)
    return PAIR_COST * pairs * (_SET_UP_PASSES + batches) + STEP_COST * length * proposals


def count_pairs(size: np.ndarray) -> float:
    """The pairs of slots at neighbouring times, given the number of slots (P,) at each."""
    return float(size[1:] @ size[:-1])


def too_costly(loss: np.ndarray, reason: str) -> LimitError:
    """The error for an envelope that is out of reach, with the times of the largest `loss`."""
    worst = np.argsort(-loss, kind="stable")[:3]
    times = ", ".join(map(str, sorted(worst.tolist())))
    return LimitError(
        f"The grid envelope {reason}. The times that cost most are {times}. It needs fewer knots "
        "if the series is shorter, or if the moves' noise is larger beside the posterior's spread."
    )
