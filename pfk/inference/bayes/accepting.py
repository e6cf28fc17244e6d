"""Rejection of proposed parameters, against a bound that is found by search and then audited.

The bound is the largest ratio of the posterior to the proposals' law that has been seen, with some
room. Whenever a proposal breaks it, it is raised, and every proposal is decided again by its own
uniform (Caffo, Booth and Davison 2002). The run ends once the bound has survived a fresh batch.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfk.base.errors import LimitError
from pfk.inference.bayes.adapting import ProposalFitter
from pfk.inference.bayes.likelihoods import Likelihoods, Masses
from pfk.inference.bayes.tails import DOUBT, FAR, GOAL, Sums, Tails
from pfk.inference.bayes.thinning import Thinned

_ROOM = 0.1  # in logs, by which a raised bound exceeds the ratio that broke it
_GOOD = 0.8  # the acceptance that a good law has, for one parameter
_WORSE = 0.87  # the factor by which each further parameter lowers that
_HOPELESS = 2e-3
_PATIENCE = 2.0  # the factor by which each new law makes the next seem less worth it
_BATCHES = 4  # in which the proposals of one audit are made
_GROWTH = 0.05  # a long run's batches are this share of it, since each decides all again
_SUSPECTS = 2
_OUTLYING = 0.05  # the share of the draws that count as lying outside their midst
_MOST_FITS = 5
_MOST_RAISES = 40


class Accepted(NamedTuple):
    """The accepted parameters, with the evidence and the figures of their rejection."""

    points: np.ndarray  # (n, k)
    computed: np.ndarray  # (n, k) the points whose models were used: those, or their stand-ins
    paths: np.ndarray  # (n,) of objects: the path that came with a proposal, or else None
    proposals: np.ndarray  # (n,) that each draw took
    log_evidence: float
    error: float
    details: dict[str, float]
    suspects: np.ndarray  # (m, k) proposals whose likelihood may have come out too low


class _Rejection:
    """The proposals from one law, and the bound that they have set."""

    def __init__(
        self,
        law: Thinned,
        likelihoods: Likelihoods,
        tails: Tails,
        modes: np.ndarray,
        generator: np.random.Generator,
    ) -> None:
        self.tails = tails
        self.law = law
        self.likelihoods = likelihoods
        self.generator = generator
        self.points = np.zeros((0, len(likelihoods.priors.names)))
        self.computed = self.points
        self.log_ratios = np.zeros(0)
        self.log_uniforms = np.zeros(0)
        self.masses = Masses.of_sums(np.zeros(0), np.zeros(0))
        # The bound holds at every known mode from the start, even if no proposal comes near one.
        self.bound = float((tails.log_density(modes) - law.log_density(modes)).max())
        self.raises = 0  # after the first batch
        self.survived = 0  # proposals since it was last raised

    def _masses(
        self, points: np.ndarray, offsets: np.ndarray, quick: Sums, log_uniforms: np.ndarray
    ) -> Masses:
        """The masses of some proposals. One that its uniform surely rejects keeps its rough sum.

        The bound never falls, so that proposal stays rejected, and only adds to the evidence.
        """
        values, errors = (own.copy() for own in quick)
        with np.errstate(invalid="ignore"):
            is_rejected = values + DOUBT * errors + offsets - self.bound < log_uniforms
        is_spared = self.likelihoods.may_squeeze & is_rejected & (errors >= GOAL)
        found = self.likelihoods.masses(points, np.where(is_spared, -np.inf, offsets), quick)
        found.log_mass[is_spared] = values[is_spared]
        found.error[is_spared] = errors[is_spared]
        return found

    def extend(self, count: int) -> None:
        """Make more proposals, and check each against the bound."""
        points = self.law.draw(self.generator, count)
        offsets = self.likelihoods.priors.log_density(points) - self.law.log_density(points)
        floors = self.tails.log_evidence - FAR - offsets
        computed, sums, is_negligible = self.tails.followed(points, floors)
        for i in np.flatnonzero(np.isnan(sums[0]) & ~is_negligible):
            is_negligible[i] = self.tails.falls_toward(points[i], floors[i])
        offsets[is_negligible] = -np.inf
        log_uniforms = np.log(self.generator.random(count))
        found = self._masses(computed, offsets, sums, log_uniforms)
        self.computed = np.vstack([self.computed, computed])
        log_ratios = found.log_mass + offsets
        self.points = np.vstack([self.points, points])
        self.log_ratios = np.append(self.log_ratios, log_ratios)
        self.log_uniforms = np.append(self.log_uniforms, log_uniforms)
        self.masses = self.masses.joined(found)
        self.survived += count
        if log_ratios.max() > self.bound:
            self.bound = log_ratios.max() + _ROOM
            self.raises += len(self.points) > count
            self.survived = 0

    def accepted(self) -> np.ndarray:
        """The numbers of the proposals that pass the present bound, with any path of theirs."""
        return np.flatnonzero(
            (self.log_uniforms < self.log_ratios - self.bound) & self.masses.passes
        )

    @property
    def acceptance(self) -> float:
        """The chance that a proposal's parameters pass, whatever becomes of its path."""
        return float(np.exp(self.log_ratios - self.bound).mean())

    def outcome(self, count: int) -> Accepted:
        """The first `count` accepted proposals, and the evidence that all the proposals give."""
        chosen = self.accepted()[:count]
        ratios = np.exp(self.log_ratios + self.masses.log_chance - self.bound)
        numerical = float(ratios @ np.where(ratios > 0, self.masses.error, 0) / ratios.sum())
        sampling = ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(ratios))
        error = math.hypot(sampling, numerical, self.law.error)
        details = {
            "proposals": len(ratios),
            "acceptance": float(ratios.mean()),
            "bound_raised": self.raises,
            "bound_survived": self.survived,
            "likelihood_error": float(self.masses.error[chosen].max()),
        }
        paths = self.masses.paths[chosen]
        steps = np.diff(chosen, prepend=-1)
        log_evidence = self.bound + math.log(ratios.mean())
        points, computed = self.points[chosen], self.computed[chosen]
        return Accepted(
            points, computed, paths, steps, log_evidence, error, details, self._suspects(points)
        )

    def _suspects(self, drawn: np.ndarray) -> np.ndarray:
        """The proposals with the lowest ratios, among those that lie in the midst of the draws.

        A sum that misses a mode of the paths comes out too low, so its proposal is rejected, and
        no check of the draws would ever meet it.
        """
        heights = self.law.log_density(self.points)
        is_central = heights >= np.quantile(self.law.log_density(drawn), _OUTLYING)
        errors = self.masses.error
        is_summed = np.isfinite(self.log_ratios) & (errors > 0) & (errors < GOAL)
        central = np.flatnonzero(is_central & is_summed)
        return self.computed[central[np.argsort(self.log_ratios[central])[:_SUSPECTS]]]

    def unsettled(self) -> LimitError:
        """The error for a run that accepts too few, with the cause that its proposals show."""
        priors = self.likelihoods.priors
        worst = self.points[self.log_ratios.argmax()]
        is_higher = self.tails.log_density(worst[None])[0] > self.tails.log_evidence
        if is_higher and priors.log_density(worst[None])[0] < -FAR:
            return priors.outgrown(worst)
        place = ", ".join(f"{name} = {value:.4g}" for name, value in priors.named(worst).items())
        name = priors.extreme(worst)
        doubt = (
            f"That is far toward an end of the range of {name}, so the posterior may be improper, "
            "as where the model can fit the data exactly; pfk cannot decide that. Fix "
            f"{name}, or give it a prior that rules out such values. "
        )
        return LimitError(
            "The bound over the parameters does not settle: the proposals cannot follow the "
            f"posterior near {place}. {doubt if name else ''}If the data fix only some combination "
            "of the parameters, such as a product, make that a parameter in place of one of them. "
            "If a mode lies there, give it as start."
        )


def accept(
    law: Thinned,
    fitter: ProposalFitter,
    likelihoods: Likelihoods,
    tails: Tails,
    count: int,
    report: Callable[[int], object],
) -> Accepted:
    """Make `count` independent draws. A run that accepts too few serves to fit a better law.

    `report` is told how many draws are ready, in proportion to how far their audit has come.
    """
    audit = likelihoods.audit
    good = _GOOD * _WORSE ** (len(likelihoods.priors.names) - 1)
    afresh = count / good + audit  # about the proposals that a new law and a new run would take
    for fits in range(_MOST_FITS + 1):
        run = _Rejection(law, likelihoods, tails, fitter.first.centres, fitter.generator)
        run.extend(audit // _BATCHES)
        patience = afresh * _PATIENCE**fits if fits < _MOST_FITS else math.inf
        while run.acceptance >= _HOPELESS and run.raises <= _MOST_RAISES:
            found = len(run.accepted())
            report(min(found, count, count * run.survived // audit))
            if found >= count and run.survived >= audit:
                return run.outcome(count)
            if (count - found) / run.acceptance > patience:
                break
            run.extend(max(audit // _BATCHES, int(_GROWTH * len(run.points))))
        if not np.isfinite(run.log_ratios).any():
            break
        law = fitter.improved(law, run.points, run.log_ratios)
    raise run.unsettled()
