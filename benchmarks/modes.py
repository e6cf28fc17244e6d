"""How often `posterior` misses a mode, and how often its evidence is within its stated error."""

import numpy as np

import pfk
from benchmarks.measure import key, show
from tests import multimodal

KEYS = 100
DRAWS = 80


def modes(clock, options):
    """A run misses a mode if no draw falls in it, which chance alone does once in 10,000 runs."""
    rows = []
    for make in multimodal.CASES:
        case = make()
        misses = 0
        scores = []
        for seed in range(KEYS):
            draws = pfk.posterior(
                key(seed), case.family, case.y, DRAWS, priors=case.priors, progress=False
            )
            counts = np.bincount(case.mode_of(draws.parameters), minlength=len(case.shares))
            misses += not counts.all()
            scores.append((draws.log_z - case.log_evidence) / draws.log_z_se)
        within = (np.abs(scores) < 2).sum()
        rows.append([make.__name__, misses, within, np.abs(scores).max(), draws.log_z_se])
    header = ["Posterior", "Misses", "Evidence within 2 errors", "Worst, in errors", "Last error"]
    show(f"Several modes, with {KEYS} keys", header, rows)
