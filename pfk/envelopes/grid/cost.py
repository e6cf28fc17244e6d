"""What a grid envelope costs to build and to draw from.

Costs are in particle steps of plain scalar code. A *loss* is minus the log of an acceptance.
"""

import numpy as np

from pfk.base.errors import LimitError

DRAWS = 4000  # the knots are chosen to make the set-up plus this many draws cheapest
PAIR_COST = 0.08  # the cost of one pair of states in one pass of the recursion
STEP_COST = 1.8  # the cost of one time step of one proposal
MOST_PAIRS = 1e11
SLOT_BYTES = 115  # the measured peak memory for each knot while the envelope is built
# A batch of proposals shares one table of each move. These cap its proposals and its path points.
_MOST_LANES = 16384
BATCH_POINTS = 7e7
_SET_UP_PASSES = 5  # the set-up costs about this many passes over all pairs of states
_LARGEST_LOSS = 300  # a cap that keeps exp(loss) finite


def effort(
    pairs: float | np.ndarray, length: int, loss: float | np.ndarray, draws: int
) -> np.ndarray:
    """Estimate the cost of building a grid envelope and making `draws` draws from it."""
    proposals = draws * np.exp(np.minimum(loss, _LARGEST_LOSS))
    batches = proposals / min(_MOST_LANES, BATCH_POINTS / length)
    return PAIR_COST * pairs * (_SET_UP_PASSES + batches) + STEP_COST * length * proposals


def count_pairs(size: np.ndarray) -> float:
    """Count the pairs of states at neighbouring times, given the number (P,) at each time."""
    return float(size[1:] @ size[:-1])


def too_costly(loss: np.ndarray, reason: str) -> LimitError:
    """Make the error for an envelope that costs too much, naming the times of largest `loss`."""
    worst = np.argsort(-loss, kind="stable")[:3]
    times = ", ".join(map(str, sorted(worst.tolist())))
    return LimitError(
        f"The grid envelope {reason}. The times that cost most are {times}. It needs fewer knots "
        "if the series is shorter, or if the moves' noise is larger beside the posterior's spread."
    )
