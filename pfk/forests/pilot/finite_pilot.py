"""The pilot on finite states, where mean costs are known before any forest is grown."""

from typing import NamedTuple

import numpy as np

from pfk.forests import finite, offspring
from pfk.forests.bounds import state_bound
from pfk.forests.options import ForestOptions
from pfk.forests.pilot.survey import Outcome, compiling_ahead, grow_nothing, pilot_pool, survey
from pfk.forests.pilot.tuning import Survey, check_reach, tune
from pfk.forests.pool import NoRoom
from pfk.forests.system import System
from pfk.model import FiniteModel
from pfk.randomness.streams import Label

_TABLES = 8  # of a number for each time and state, held at once
# Caps on mean counts, far beyond any limit on work, under which their products stay finite.
_MOST_SIDE = 1e100
_MOST_LEAVES = 1e40
_FINITE_ADVICE = (
    "method='direct' draws from the same law by the transfer matrix, at a far lower cost; or "
    "raise work_limit."
)


class Outlook(NamedTuple):
    """What is known of a finite model without growing a forest."""

    side: float  # about the mean of side(z)
    bound: float  # the largest mean of side(z) over paths, which the mean bound exceeds
    size: float  # the mean number of live particles in a bound
    worst_time: int

    def survey(self) -> Survey:
        """The survey that these means stand in for."""
        return Survey(np.array([self.bound]), self.size, 1.0)


def outlook(model: FiniteModel, scaled: finite.Scaled, law: offspring.Law) -> Outlook:
    """The mean sizes of the forests, by a recursion from the last time back."""
    means = scaled.means
    siblings = np.where(means > 0, offspring.mean_siblings(law, means), 0)
    num_states = means.shape[1]
    leaves = np.ones(num_states)  # the mean number below one child of each state
    steps = np.ones(num_states)  # and the mean number of particle steps
    best = np.zeros(num_states)  # the largest mean side of a path on from each state
    side = 0.0
    work = 0.0
    worst = np.empty(model.length)
    for t in reversed(range(model.length)):
        own = np.minimum(siblings[t] * leaves, _MOST_SIDE)
        side += float(scaled.filtered[t] @ own)
        work += float(siblings[t] @ steps)
        ahead = np.where(model.moves(t + 1) > 0, best[model.successors], 0).max(axis=1)
        best = np.where(means[t] > 0, own + ahead, 0)
        worst[t] = own.max()
        leaves, steps = (
            np.minimum(model.moves(t + 1) * value[model.successors], _MOST_LEAVES).sum(axis=1)
            for value in (means[t] * leaves, 1 + means[t] * steps)
        )
    return Outlook(side, float(best.max()), work / model.length, int(worst.argmax()))


def finite_pilot(seed: Label, model: FiniteModel, options: ForestOptions) -> Outcome:
    """Choose the scales and N_1; or refuse, if a draw is out of reach."""
    model.require(_TABLES, "The forests' pilot", options.memory_limit)
    model, level = model.levelled()
    scaled = finite.scale(model, whole_peaks=options.offspring == "rounding")
    law = offspring.make_law(options.offspring, scaled.means.max(axis=1))
    ahead = outlook(model, scaled, law)
    rough = tune(ahead.survey(), ahead.side, model.length, options.num_roots)
    check_reach(rough.cost, ahead.worst_time, options.work_limit, _FINITE_ADVICE)
    dynamics = finite.finite_dynamics(model, [scaled], law)
    size = dynamics.num_states
    system = System(dynamics, law, state_bound.StateBound(np.bool_(True), size))
    try:
        with compiling_ahead(grow_nothing, system, options):
            measured = survey(pilot_pool(system), seed, 1.0, size=ahead.size)
    except NoRoom:
        measured = ahead.survey()
    tuning = tune(measured, ahead.side, model.length, options.num_roots)
    check_reach(tuning.cost, ahead.worst_time, options.work_limit, _FINITE_ADVICE)
    system = system._replace(
        bound=state_bound.StateBound(np.bool_(options.bound == "best-path"), size)
    )
    return system, tuning, level - scaled.log_scale.sum(), False
