"""The batched likelihoods and paths of a family whose scalar models are log-concave."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.tracing.concavity import proved_concave
from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.base.randomness import streams
from pfk.base.randomness.streams import Label, Stream
from pfk.base.runtime import backend
from pfk.base.runtime.workers import DeviceThreads
from pfk.envelopes.hull import build as hull
from pfk.envelopes.hull.plan import traced_plan
from pfk.envelopes.rejection import outcomes
from pfk.inference.bayes.batched import PROPOSALS, REJECTED, Drawn, Family, InBatches
from pfk.inference.bayes.footprint import ONLY_HULL_LOSS, hull_knots
from pfk.inference.bayes.likelihoods import Likelihoods, Masses
from pfk.inference.bayes.tails import FAR, GOAL, Sums
from pfk.results.plan import Status
from pfk.sums import batches
from pfk.sums.gaussian import propagation, scalar

_LEAST_STEP = 1e-9  # as a share of the states' size
_LEAST_STATE = 1e-40  # the size that states count as having at least, lest squares underflow
_LAPLACE_ERROR = 0.02  # for each time: about the most by which Laplace's log Z is off


@backend.host_jit()
@jax.vmap
def are_concave(model: NoiseModel) -> Array:
    """Whether each model's log potential is proved concave."""
    return proved_concave(model.log_potential, model.times())


@backend.host_jit()
@jax.vmap
def _smooth_outlines(model: NoiseModel, where: batches.Located) -> hull.Outline:
    """Say where each hull's knots go, from Laplace's approximation."""
    return hull.outline_about(model, where.about, where.scales, where.is_concave)


@backend.host_jit()
@jax.vmap
def _kinked_outlines(model: NoiseModel) -> hull.Outline:
    """Say where each hull's knots go, without the potential's curvature."""
    mean, sd = propagation.moments(model)
    moves = scalar.affine_moves(model)
    is_proved = proved_concave(model.log_potential, model.times()) & (moves.sd > 0).all()
    loss = jnp.asarray(hull.most_loss(model.size))
    return hull.Outline(moves, mean, jnp.stack([sd, sd]), loss, is_proved)


@backend.host_jit("staged quick", static_argnums=(0, 1))
def _by_hulls(
    length: int, knots: int, batch: tuple[NoiseModel, hull.Outline], labels: Label, most: Array
) -> Drawn:
    """Build a hull for each model, and give the first of `most` proposals that it accepts."""

    def draw(model: NoiseModel, outline: hull.Outline, labels: Label) -> Drawn:
        model = replace(model, length=np.int64(length))  # so that the lanes share their loops
        plan = traced_plan(model, outline, length, knots)
        verdict, paths = plan.propose(labels)
        found = jnp.where(jnp.arange(len(paths)) < most, outcomes(labels, verdict), REJECTED)
        first = (found != REJECTED).argmax()
        status = jnp.where(plan.status == Status.OK, found[first], plan.status)
        return Drawn(paths[first], status, plan.log_unit, verdict.log_ratio.max())

    return jax.vmap(draw)(*batch, labels)


class _WithHulls(InBatches):
    """Draw from a hull for each model, for a concave potential, in which no peak can hide."""

    def __init__(self, plain: Likelihoods, family: Family, threads: DeviceThreads) -> None:
        super().__init__(plain, family, threads)
        self.draws_paths = True
        self.may_miss_peaks = False
        self.may_squeeze = False
        self.length = self.path_like.shape[0]
        self.knots = hull_knots(self.length)

    def _outlines(self, models: NoiseModel) -> hull.Outline:
        """Say where the knots of each model's hull go."""
        raise NotImplementedError

    def _drawn(self, routes: Any, key: Array, numbers: np.ndarray, most: int) -> Drawn:
        """Try to draw a path for each route of one batch, from a hull of its own."""
        batch = routes.noise_model, self._outlines(routes.noise_model)
        steps = PROPOSALS * numbers[:, None] + np.arange(PROPOSALS)
        labels = streams.branch(streams.host_labels(key), Stream.STEP, steps)
        return _by_hulls(self.length, self.knots, batch, labels, most)

    def _settle(self, found: Masses, points: np.ndarray, doubtful: np.ndarray) -> None:
        """Give each doubtful proposal a hull's mass and path. The host takes any that is left."""
        if not len(doubtful):
            return
        self.made += 1
        key = jax.random.fold_in(self.evaluator.key, self.made)
        paths, status, masses, _ = self._draws(key, points[doubtful], 1)
        holds = np.isin(status, (Status.OK, REJECTED))
        for j in np.flatnonzero(holds):
            outcome = (0.0, paths[j]) if status[j] == Status.OK else (-np.inf, None)
            found.enter(doubtful[j], masses[j], *outcome)
        super()._settle(found, points, doubtful[~holds])


class Kinked(_WithHulls):
    """Use hulls alone. At a kink, two small rules can agree by chance while both are wrong."""

    def __init__(self, plain: Likelihoods, family: Family, threads: DeviceThreads) -> None:
        super().__init__(plain, family, threads)
        self.method = "envelope"
        self.knots = hull_knots(self.length, ONLY_HULL_LOSS)

    def _outlines(self, models: NoiseModel) -> hull.Outline:
        """Say where the knots of each model's hull go."""
        return _kinked_outlines(models)

    def quick(self, points: np.ndarray) -> Sums:
        """The log mass of each hull, which is what the proposals must follow, with no error.

        It is NaN for a hull whose trial paths have no chance. Its knots have missed a very sharp
        kink, and its mass may exceed Z by any amount.
        """
        found = self._draws(self.evaluator.key, points, 0)
        is_close = (found.status == REJECTED) & (found.log_chance > -FAR)
        return np.where(is_close, found.log_mass, np.nan), np.zeros(len(points))

    def rough(self, points: np.ndarray) -> Sums:
        """The same as `quick`."""
        return self.quick(points)

    def masses(self, points: np.ndarray, offsets: np.ndarray, quick: Sums) -> Masses:
        """Give a hull and one path to each proposal that is not negligible."""
        found = Masses.of_sums(*quick)
        found.log_mass[offsets == -np.inf] = -np.inf
        self._settle(found, points, np.flatnonzero(offsets > -np.inf))
        return found


class ByHulls(_WithHulls):
    """Use small quadrature rules before hulls, for a potential that is smooth too."""

    def __init__(
        self, plain: Likelihoods, family: Family, threads: DeviceThreads, is_noisy: np.ndarray
    ) -> None:
        super().__init__(plain, family, threads)
        self.is_noisy = is_noisy  # (N,) the times at which the family's state takes noise

    def _outlines(self, models: NoiseModel) -> hull.Outline:
        """Say where the knots of each model's hull go."""
        return _smooth_outlines(models, batches.located(models))

    def _can_sum(self, where: batches.Located) -> np.ndarray:
        """Whether each model's steps are large enough beside its states for its sum to be right.

        With smaller steps, the rounding of the states can give log Z a finite but wrong value.
        """
        steps = np.sqrt(np.asarray(where.about.step_variance))
        sizes = np.abs(np.asarray(where.about.mode)).max(axis=1) + _LEAST_STATE
        return steps.min(axis=1, where=self.is_noisy, initial=np.inf) > _LEAST_STEP * sizes

    def _by_rules(self, points: np.ndarray, size: int) -> Sums:
        """log Z and its error. Where the error is large, Laplace's value is the better guess."""

        def work(routes: Any, _: np.ndarray) -> Any:
            where = batches.located(routes.noise_model)
            found = *batches.log_z(routes.noise_model, where, size), where.laplace
            return tuple(np.where(self._can_sum(where), found, np.nan))

        value, error, laplace = self._in_batches(work, points)
        is_close = error < 1
        laplace_error = 1 + _LAPLACE_ERROR * self.path_like.shape[0]
        return np.where(is_close, value, laplace), np.where(is_close, error, laplace_error)

    def quick(self, points: np.ndarray) -> Sums:
        """log Z and its error at each point, by the smaller pair of rules."""
        return self._by_rules(points, batches.SMALL)

    def rough(self, points: np.ndarray) -> Sums:
        """Laplace's approximation to log Z, with an error of 0."""

        def work(routes: Any, _: np.ndarray) -> np.ndarray:
            where = batches.located(routes.noise_model)
            return np.where(self._can_sum(where), where.laplace, np.nan)

        return self._in_batches(work, points), np.zeros(len(points))

    def _settle(self, found: Masses, points: np.ndarray, doubtful: np.ndarray) -> None:
        """Try finer rules; then hulls, which serve moves too narrow for any rule; then the host."""
        if len(doubtful):
            finer = self._by_rules(points[doubtful], batches.LARGE)
            found.log_mass[doubtful], found.error[doubtful] = finer
            doubtful = doubtful[~(found.error[doubtful] < GOAL)]
        super()._settle(found, points, doubtful)
