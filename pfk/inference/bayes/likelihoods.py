"""A family's likelihood at many parameters, and an exact path at each.

It comes from one of two places, and never from an importance sampler's estimate:

- A sum whose numerical error is known and negligible. The path is then drawn given the parameters.
- An envelope's mass. Each proposal of parameters then has one proposal of a path, and stands or
  falls with it. To try the path again would weight the parameters by the mass, and not by Z.

`Likelihoods` takes sums, one model at a time, and `ByEnvelopes` takes only masses. `batched` and
`by_hulls` have the faster kinds, for families whose models can be stacked.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from pfk.analysis.tracing.user_functions import state_shape
from pfk.base.errors import OUT_OF_RANGE, InputError, LimitError, PfkError, TooLarge
from pfk.envelopes.rejection import EnvelopePlan, single_proposal
from pfk.inference.bayes import panels
from pfk.inference.bayes.priors import Priors
from pfk.inference.bayes.tails import DOUBT, FAR, GOAL, Sums, Tails
from pfk.likelihood.evaluator import Evaluator
from pfk.models.model import FeynmanKac, Model
from pfk.results.route import TOLERANCE
from pfk.sampling.sampler import prepare, sample

Builder = Callable[[Any], Model]  # from the values (k,) of the parameters, which may be traced
Result = TypeVar("Result")
_AUDIT = 1000  # fresh proposals that the bound must survive
_SLOW_AUDIT = 200  # the same where each takes an envelope's set-up on the host


class Masses(NamedTuple):
    """The likelihood, or the envelope's mass that replaces it, at each of n parameters."""

    log_mass: np.ndarray  # log Z, or the log of an envelope's mass
    error: np.ndarray
    log_chance: np.ndarray  # the log of an unbiased estimate of Z over that mass
    passes: np.ndarray  # false where an envelope's one path was rejected
    paths: np.ndarray  # of objects: each such path that was accepted, and else None

    @staticmethod
    def of_sums(value: np.ndarray, error: np.ndarray) -> "Masses":
        """The masses for values that are log Z itself, with no path attached."""
        count = len(value)
        return Masses(value, error, np.zeros(count), np.ones(count, bool), np.full(count, None))

    def joined(self, more: "Masses") -> "Masses":
        """These masses, followed by those at further parameters."""
        return Masses(*map(np.append, self, more))

    def put(self, i: int, one: "Masses") -> None:
        """Replace all that is known of parameter i."""
        for column, own in zip(self, one, strict=True):
            column[i] = own[0]

    def enter(self, i: int, log_mass: float, log_chance: float, path: np.ndarray | None) -> None:
        """Put an envelope's one proposal in the place of a sum."""
        self.log_mass[i] = log_mass
        self.error[i] = 0
        self.log_chance[i] = log_chance
        self.passes[i] = path is not None
        self.paths[i] = path


class Likelihoods:
    """Compute likelihoods and paths on the host, one parameter at a time. Subclasses are faster."""

    audit = _AUDIT
    may_squeeze = False  # whether a rough sum may reject a proposal whose uniform is far above it

    def __init__(self, build: Builder, priors: Priors, evaluator: Evaluator, method: str) -> None:
        self.build = build
        self.priors = priors
        self.evaluator = evaluator
        self.method = method  # of the likelihood
        self.largest = -math.inf  # log ratio so far
        self.made = 0  # times that envelopes have stood in for sums
        self.likeliest: np.ndarray | None = None  # the best mode, once it has been found

    def note_mode(self, point: np.ndarray) -> None:
        """Record the best mode, by which later refusals are explained."""
        self.likeliest = point

    def model_at(self, point: np.ndarray) -> Model:
        """The family's model at a point."""
        return self.build(self.priors.values(point[None])[0].tolist())

    def _succeeds(self, point: np.ndarray, work: Callable[[Model], object]) -> bool:
        """Whether some work on the model at a point ends without a refusal."""
        with contextlib.suppress(*OUT_OF_RANGE), np.errstate(all="ignore"):
            work(self.model_at(point))
            return True
        return False

    def at(self, point: np.ndarray, work: Callable[[Model], Result]) -> Result:
        """Do some work on the model at a point. A refusal ends the run, and says where it came."""
        try:
            with np.errstate(all="ignore"):
                return work(self.model_at(point))
        except (PfkError, ArithmeticError) as error:
            kind = type(error) if isinstance(error, PfkError) else InputError
            advice = "" if isinstance(error, TooLarge) else f"\n{self._advice(point, work)}"
            raise kind(f"At {self.priors.named(point)}: {error}{advice}") from error

    def _advice(self, point: np.ndarray, work: Callable[[Model], object]) -> str:
        """What to do about a refusal. Other priors help only if the work succeeds at the mode."""
        if self.likeliest is None:
            return "These were the first parameters to be tried. If they are at fault, give start."
        if self._succeeds(self.likeliest, work):
            return (
                "To leave such parameters out would bias the posterior, so no draws are returned. "
                + self.priors.remedy(point)
            )
        advice = "The model is refused at its likeliest parameters too, so no prior is at fault."
        model = self.model_at(self.likeliest)
        if isinstance(model, FeynmanKac) and math.prod(state_shape(model)) > 1:
            return f"{advice} If the state's entries are separate series: {panels.INSTEAD}"
        return advice

    def quick(self, points: np.ndarray) -> Sums:
        """Compute log Z and its error at each point with few checks, and NaN where that fails."""
        found = np.full((len(points), 2), np.nan)
        evaluator = self.evaluator._replace(is_strict=False, may_draw=False)
        for row, point in zip(found, points, strict=True):
            with contextlib.suppress(*OUT_OF_RANGE), np.errstate(all="ignore"):
                row[:] = evaluator(self.model_at(point))[:2]
        return found[:, 0], found[:, 1]

    def _sure(self, model: Model) -> tuple[float, float]:
        """Compute log Z and its error with all the checks. Raise unless the error is negligible."""
        found = self.evaluator._replace(may_draw=False)(model)
        if found.is_random or not found.error < TOLERANCE:
            raise PfkError("The likelihood cannot be computed with a negligible error.")
        return found.log_z, found.error

    def refuse_if_only_drawn(self, point: np.ndarray) -> None:
        """Raise if the likelihood is positive at a point about which no quick sum gave a value."""
        value = math.nan
        with contextlib.suppress(*OUT_OF_RANGE), np.errstate(all="ignore"):
            value = self.evaluator(self.model_at(point)).log_z
        if math.isfinite(value):
            raise LimitError(
                f"At {self.priors.named(point)}, log Z is {value:.2f}, but the quick sum that the "
                "posterior needs fails there, and was not seen to serve elsewhere. It has too "
                "few nodes if the moves are very narrow, or if sharp modes lie far apart, as with "
                "a hidden sign. Keep one mode with within=, or compute pfk.log_likelihood on a "
                "grid of parameters."
            )

    def rough(self, points: np.ndarray) -> Sums:
        """Compute log Z only as well as the search for modes needs it. The error is given as 0."""
        return self.quick(points)[0], np.zeros(len(points))

    def _is_far(self, found: Masses, offsets: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Mark the proposals whose chance of acceptance is negligible beside the `known` ones'."""
        with np.errstate(invalid="ignore"):
            ratios = found.log_mass + offsets
            self.largest = max(self.largest, ratios.max(where=known, initial=-np.inf))
            is_low = ratios + DOUBT * found.error < self.largest - FAR
        return is_low | (offsets == -np.inf) | (found.log_mass == -np.inf)

    def envelope(self, model: Model) -> EnvelopePlan:
        """Build the envelope of one model."""
        plan = prepare(
            self.evaluator.key,
            model,
            method="envelope",
            progress=False,
            memory_limit=self.evaluator.memory_limit,
        )
        assert isinstance(plan, EnvelopePlan)
        return plan

    def _proposal(self, model: Model) -> Masses:
        """The mass of one model's envelope, with one proposal of a path."""
        self.made += 1
        plan = self.envelope(model)
        key = jax.random.fold_in(self.evaluator.key, self.made)
        found = Masses.of_sums(np.zeros(1), np.zeros(1))
        found.enter(0, float(plan.log_unit), *single_proposal(plan, key))
        return found

    def _slow_mass(self, model: Model) -> Masses:
        """One model's likelihood with all the checks; or if those fail, its envelope's mass."""
        try:
            return Masses.of_sums(*np.array(self._sure(model))[:, None])
        except TooLarge:  # a limit must change no draw
            raise
        except PfkError:
            return self._proposal(model)

    def _settle(self, found: Masses, points: np.ndarray, doubtful: np.ndarray) -> None:
        """Compute again, by slower means, the masses of the `doubtful` proposals."""
        for i in doubtful:
            found.put(i, self.at(points[i], self._slow_mass))

    def masses(self, points: np.ndarray, offsets: np.ndarray, quick: Sums) -> Masses:
        """Turn the quick sums at some proposals into masses, computing the doubtful ones again.

        The log ratio of the posterior to the proposals' law is log Z plus `offsets`.
        """
        found = Masses.of_sums(*quick)
        is_fine = (found.error < GOAL) & ~np.isnan(found.log_mass)
        is_far = self._is_far(found, offsets, is_fine)
        found.log_mass[is_far & ~is_fine] = -np.inf
        found.error[is_far & ~is_fine] = 0
        self._settle(found, points, np.flatnonzero(~is_fine & ~is_far))
        return found

    def host_path(self, key: Array, point: np.ndarray) -> np.ndarray:
        """Draw one path at a point, by whichever exact method serves its model."""
        options: dict[str, Any] = {"progress": False, "memory_limit": self.evaluator.memory_limit}
        return self.at(point, lambda model: sample(key, model, 1, **options).paths[0])

    def paths(self, key: Array, points: np.ndarray, report: Callable[[int], object]) -> np.ndarray:
        """One exact path at each point."""
        found = []
        for i, point in enumerate(points):
            found.append(self.host_path(jax.random.fold_in(key, i), point))
            report(1)
        return np.stack(found)

    def drawable(self, points: np.ndarray, tails: Tails) -> np.ndarray:
        """The points, or stand-ins of equal likelihood where float64 cannot hold their paths."""
        return points

    def warm_up(self, point: np.ndarray, with_paths: bool) -> None:
        """Compile what `check` will need, and what `paths` will if there are to be any."""

    def check(self, points: np.ndarray) -> None:
        """Raise unless the quick sums at these points agree with those under the full checks."""
        for point, *quick in zip(points, *self.quick(points), strict=True):
            value, error = self.at(point, self._sure)
            if quick[1] < GOAL and abs(quick[0] - value) > TOLERANCE + DOUBT * error:
                raise PfkError(
                    f"At {self.priors.named(point)}, the quadrature misses a narrow peak or a mode "
                    "that the full check finds. Use pfk.log_likelihood, which makes that check, in "
                    "a sampler of your own."
                )


class ByEnvelopes(Likelihoods):
    """Build an envelope at each proposal, for a family whose likelihood can only be estimated."""

    audit = _SLOW_AUDIT

    def __init__(self, plain: Likelihoods) -> None:
        super().__init__(plain.build, plain.priors, plain.evaluator, "envelope")

    def note_mode(self, point: np.ndarray) -> None:
        """Record the best mode. If no envelope serves it, refuse before more time is spent."""
        super().note_mode(point)
        self.at(point, self.envelope)

    def masses(self, points: np.ndarray, offsets: np.ndarray, quick: Sums) -> Masses:
        """Give each proposal an envelope and a path, unless an estimate of Z rules it out."""
        found = Masses.of_sums(*quick)
        is_far = self._is_far(found, offsets, found.error < 1)
        found.log_mass[is_far] = -np.inf
        for i in np.flatnonzero(~is_far).tolist():
            found.put(i, self.at(points[i], self._proposal))
        return found

    def check(self, points: np.ndarray) -> None:
        """Do nothing, since an envelope's mass is proved."""
