"""The reference for a hidden Markov model: the forward recursion, in logs."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from audit.reference import Reference, Steps, moments


@dataclass(frozen=True)
class Finite:
    """A chain on S states, each of which gives normal observations about its own mean."""

    initial: np.ndarray  # (S,)
    transition: np.ndarray  # (S, S)
    means: np.ndarray  # (S,)
    sd: float

    def simulate(self, generator: np.random.Generator, push: np.ndarray) -> np.ndarray:
        """Draw data. A push of 1 is five deviations."""
        path = [generator.choice(len(self.means), p=self.initial)]
        for _ in push[1:]:
            path.append(generator.choice(len(self.means), p=self.transition[path[-1]]))
        return generator.normal(self.means[path] + 5 * self.sd * push, self.sd)

    def solve(self, y: np.ndarray, with_residuals: bool) -> Reference:
        """Run the filter, whose means and deviations are those of the states' numbers."""
        states = np.arange(len(self.means))
        logs = np.log(self.initial)
        rows = []
        for row in np.nan_to_num(stats.norm.logpdf(y[:, None], self.means, self.sd)):
            predicted = moments(np.exp(logs), states)
            total = np.logaddexp.reduce(logs + row)
            logs = logs + row - total
            rows.append((total, *moments(np.exp(logs), states), *predicted))
            logs = np.logaddexp.reduce(logs[:, None] + np.log(self.transition))
        steps = Steps(*np.transpose(rows))
        return Reference(steps.log_predictive.sum(), 0.0, steps)


def two_state_evidence(y: np.ndarray, stay: float, prior_sd: float, count: int) -> float:
    """The log evidence of a symmetric chain with two unknown means, on count x count nodes.

    The observations have the deviation 1, and each mean has a normal prior about 0.
    """
    nodes, step = np.linspace(-6 * prior_sd, 6 * prior_sd, count, retstep=True)
    priors = stats.norm.logpdf(nodes, 0, prior_sd) + np.log(step)
    logs = priors[:, None] + priors
    chance = np.full(logs.shape, 0.5)  # of the first state, whose mean is that of the row
    for row in np.nan_to_num(stats.norm.logpdf(y[:, None], nodes)):
        density = np.exp(np.maximum(row - row.max(), -600))
        first = chance * density[:, None]
        total = first + (1 - chance) * density
        logs += np.log(total) + row.max()
        chance = 1 - stay + (2 * stay - 1) * first / total
    return special.logsumexp(logs)
