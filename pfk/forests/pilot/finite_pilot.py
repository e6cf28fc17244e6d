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
from pfk.runtime import generic
from pfk.runtime.arrays import Number, Table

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

    side: Number  # about the mean of side(z)
    bound: Number  # the largest mean of side(z) over paths, which the mean bound exceeds
    size: Number  # the mean number of live particles in a bound
    worst_time: Number

    def survey(self) -> Survey:
        """The survey that these means stand in for."""
        return Survey(generic.namespace(self.bound).array([self.bound]), self.size, 1.0)


class _Ahead(NamedTuple):
    """What lies ahead of each state of one time. Each is (S,)."""

    leaves: Table  # the mean number below one child
    steps: Table  # and the mean number of particle steps
    best: Table  # the largest mean side of a path on from there


def outlook(model: FiniteModel, scaled: finite.Scaled, law: offspring.Law) -> Outlook:
    """The mean sizes of the forests, by a recursion from the last time back."""
    xp = model.xp

    def step(
        ahead: _Ahead, t: Number, means: Table, siblings: Table, filtered: Table
    ) -> tuple[_Ahead, tuple[Table, ...]]:
        moves = model.moves(t + 1)
        own = xp.minimum(siblings * ahead.leaves, _MOST_SIDE)
        onward = xp.where(moves > 0, ahead.best[model.successors], 0).max(axis=1)
        leaves, steps = (
            xp.minimum(moves * value[model.successors], _MOST_LEAVES).sum(axis=1)
            for value in (means * ahead.leaves, 1 + means * ahead.steps)
        )
        best = xp.where(means > 0, own + onward, 0)
        return _Ahead(leaves, steps, best), (filtered @ own, siblings @ ahead.steps, own.max())

    siblings = xp.where(scaled.means > 0, offspring.mean_siblings(law, scaled.means), 0)
    ones = xp.ones(len(model.initial))
    by_time = xp.arange(model.length), scaled.means, siblings, scaled.filtered
    first, (side, work, worst) = generic.scan(
        xp, step, _Ahead(ones, ones, 0 * ones), *by_time, reverse=True
    )
    return Outlook(side.sum(), first.best.max(), work.mean(), worst.argmax())


def _scaled(model: FiniteModel, options: ForestOptions) -> tuple[System, Outlook, Number]:
    """The forests of a model, with the default bound; their mean sizes; and their `log_unit`."""
    model.require(_TABLES, "The forests' pilot", options.memory_limit)
    model, level = model.levelled()
    scaled = finite.scale(model, whole_peaks=options.offspring == "rounding")
    law = offspring.make_law(options.offspring, scaled.means.max(axis=1))
    dynamics = finite.finite_dynamics(model, [scaled], law)
    system = System(dynamics, law, state_bound.StateBound(np.bool_(True), dynamics.num_states))
    log_unit = model.xp.where(level == -np.inf, level, level - scaled.log_scale.sum())[()]
    return system, outlook(model, scaled, law), log_unit


def _with_bound(system: System, options: ForestOptions) -> System:
    """With the bound that the user asked for."""
    is_best = np.bool_(options.bound == "best-path")
    return system._replace(bound=state_bound.StateBound(is_best, system.bound.num_cells()))


def traced_pilot(model: FiniteModel, options: ForestOptions) -> Outcome:
    """For a traced model and a given N_1. It grows no forest, and refuses nothing."""
    system, ahead, log_unit = _scaled(model, options)
    tuning = tune(ahead.survey(), ahead.side, model.length, options.num_roots)
    is_undefined = model.xp.isnan(model.log_potentials).any()
    return (
        _with_bound(system, options),
        tuning,
        model.xp.where(is_undefined, np.nan, log_unit),
        False,
    )


def finite_pilot(seed: Label, model: FiniteModel, options: ForestOptions) -> Outcome:
    """Choose the scales and N_1; or refuse, if a draw is out of reach."""
    system, ahead, log_unit = _scaled(model, options)
    rough = tune(ahead.survey(), ahead.side, model.length, options.num_roots)
    check_reach(rough.cost, int(ahead.worst_time), options.work_limit, _FINITE_ADVICE)
    try:
        with compiling_ahead(grow_nothing, system, options):
            measured = survey(pilot_pool(system), seed, 1.0, size=float(ahead.size))
    except NoRoom:
        measured = ahead.survey()
    tuning = tune(measured, ahead.side, model.length, options.num_roots)
    check_reach(tuning.cost, int(ahead.worst_time), options.work_limit, _FINITE_ADVICE)
    return _with_bound(system, options), tuning, log_unit, False
