"""Compute a family's likelihoods and paths in compiled batches, on all the cores."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.analysis.tracing.concavity import proved_concave
from pfk.analysis.tracing.kinks import kinks_of
from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.base.errors import PfkError
from pfk.base.randomness import streams
from pfk.base.randomness.streams import Label, Stream
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import rows
from pfk.base.runtime.padding import repeated
from pfk.base.runtime.workers import DeviceThreads, beside
from pfk.envelopes.hull import build as hull
from pfk.envelopes.hull.plan import traced_plan
from pfk.envelopes.rejection import outcomes
from pfk.inference.bayes.footprint import ONLY_HULL_LOSS, Footprint, footprint, hull_knots
from pfk.inference.bayes.likelihoods import Builder, ByEnvelopes, Likelihoods, Masses
from pfk.inference.bayes.priors import Priors
from pfk.inference.bayes.stacking import Stack, Stacker, stacker
from pfk.inference.bayes.tails import FAR, GOAL, Sums, Tails
from pfk.likelihood.evaluator import Evaluator
from pfk.models.model import FiniteModel, Model
from pfk.results.plan import Status
from pfk.results.route import Route
from pfk.sampling import dispatch, pure
from pfk.sums import batches
from pfk.sums.gaussian import propagation, scalar

_PROPOSALS = 4  # of a hull, in one attempt at a path
_MOST_ATTEMPTS = 100  # after which the host draws the path
_REJECTED = Status.TOO_MANY_STEPS
_LEAST_STEP = 1e-9  # as a share of the states' size
_LEAST_STATE = 1e-40  # the size that states count as having at least, lest squares underflow
_LAPLACE_ERROR = 0.02  # for each time: about the most by which Laplace's log Z is off


class _Family(NamedTuple):
    """A family of models, as what is needed to compute with many of them at once."""

    stack: Stacker
    first: Route  # a stack of routes at one point. Those at all other points are of its kind.
    path_like: jax.ShapeDtypeStruct
    batch: Footprint


class _Drawn(NamedTuple):
    """One attempt at a path for each of n parameters."""

    path: Any
    status: Any
    log_mass: Any  # of its plan
    log_chance: Any  # the best among its proposals, of being accepted


@backend.host_jit("staged quick", static_argnums=0)
def _directly(shape: tuple[int, ...], routes: Route, key: Array, numbers: Array) -> _Drawn:
    """One path for each model of a batch, where none needs rejection."""

    def draw(row: tuple[Route, Array]) -> _Drawn:
        plan = row[0].plan(key, shape)
        path, info = pure.cftp(jax.random.fold_in(key, row[1]), plan)
        return _Drawn(path, info.status, plan.log_unit, jnp.zeros(()))

    return lax.map(draw, (routes, numbers))


@backend.host_jit()
@jax.vmap
def _is_concave(model: NoiseModel) -> Array:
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
) -> _Drawn:
    """Build a hull for each model, and give the first of `most` proposals that it accepts."""

    def draw(model: NoiseModel, outline: hull.Outline, labels: Label) -> _Drawn:
        model = replace(model, length=np.int64(length))  # so that the lanes share their loops
        plan = traced_plan(model, outline, length, knots)
        verdict, paths = plan.propose(labels)
        found = jnp.where(jnp.arange(len(paths)) < most, outcomes(labels, verdict), _REJECTED)
        first = (found != _REJECTED).argmax()
        status = jnp.where(plan.status == Status.OK, found[first], plan.status)
        return _Drawn(paths[first], status, plan.log_unit, verdict.log_ratio.max())

    return jax.vmap(draw)(*batch, labels)


class _InBatches(Likelihoods):
    """Compute likelihoods in compiled batches, and paths too if their route has a plan."""

    def __init__(self, plain: Likelihoods, family: _Family, threads: DeviceThreads) -> None:
        super().__init__(plain.build, plain.priors, plain.evaluator, family.first.name)
        self.stack = family.stack
        self.path_like = family.path_like
        self.lanes = family.batch.lanes
        self.draws_paths = family.first.has_plan  # if not, the host draws them
        self.may_miss_peaks = not family.first.is_closed_form
        self.highest = -np.inf  # log density of the posterior that `rough` has met
        fits_each_thread = family.batch.size * len(threads.devices) <= self.evaluator.memory_limit
        self.map: Callable[..., Iterable] = threads.map if fits_each_thread else map

    def _stacked(self, points: np.ndarray) -> Stack:
        """Stack the routes at up to one batch of points. The last point fills the batch."""
        return self.stack(repeated(self.priors.values(points), self.lanes))

    def _in_batches(self, work: Callable[[Any, np.ndarray], Any], points: np.ndarray) -> Any:
        """The results of `work(routes, numbers)` for each batch of the points, joined."""

        def batch(numbers: np.ndarray) -> Any:
            stack = self._stacked(points[numbers])
            found = jax.device_get(work(stack.routes, repeated(numbers, self.lanes)))
            return jax.tree.map(stack.vouched, rows(found, slice(len(numbers))))

        groups = np.split(np.arange(len(points)), range(self.lanes, len(points), self.lanes))
        return jax.tree.map(lambda *each: np.concatenate(each), *self.map(batch, groups))

    def quick(self, points: np.ndarray) -> Sums:
        """Compute log Z and its error at each point, with NaN where the route's check fails."""

        def work(routes: Route, numbers: np.ndarray) -> Any:
            return routes.of_stack(self.evaluator.key, len(set(numbers)))

        value, error = self._in_batches(work, points)
        return value, error

    def rough(self, points: np.ndarray) -> Sums:
        """Compute log Z, but spend little on a point whose posterior is far below the highest."""
        prior = self.priors.log_density(points)

        def work(routes: Route, numbers: np.ndarray) -> Any:
            return routes.roughly(self.evaluator.key, floors[np.unique(numbers)])

        with np.errstate(invalid="ignore"):
            floors = self.highest - prior
            values = self._in_batches(work, points)
            heights = values + prior
        self.highest = heights.max(where=np.isfinite(heights), initial=self.highest)
        return values, np.zeros(len(points))

    def _read(self, model: Model) -> None:
        """Make the checks of a model that a trace leaves out."""
        dispatch.read_model(model, self.evaluator.memory_limit)

    def check(self, points: np.ndarray) -> None:
        """Check the model in full, and any quadrature too, since that can miss a peak."""
        if self.may_miss_peaks:
            super().check(points)
        self.at(points[0], self._read)

    def _drawn(self, routes: Any, key: Array, numbers: np.ndarray, most: int) -> _Drawn:
        """Try to draw a path for each route of one batch, within `most` proposals."""
        return _directly(self.path_like.shape, routes, key, numbers)

    def _draws(self, key: Array, points: np.ndarray, most: int) -> _Drawn:
        """Try to draw a path at each of any number of points, within `most` proposals."""
        return self._in_batches(lambda routes, own: self._drawn(routes, key, own, most), points)

    def drawable(self, points: np.ndarray, tails: Tails) -> np.ndarray:
        """Move each remote point inward until a trial path has the digits that it needs.

        A sum can be right where a path fails, as when observations are nearly exact.
        """
        if not self.draws_paths:
            return points
        points = points.copy()
        waiting = np.flatnonzero(tails.is_remote(points))
        while len(waiting):
            status = self._draws(self.evaluator.key, points[waiting], 1).status
            waiting = waiting[~np.isin(status, (Status.OK, _REJECTED))]
            if len(waiting):
                before = points[waiting]
                points[waiting] = tails.nearer(before)
                waiting = waiting[(points[waiting] != before).any(axis=1)]
        return points

    def warm_up(self, point: np.ndarray, with_paths: bool) -> None:
        """Compile the drawing and the checks. A refusal counts only at a proposal, so not here."""
        if self.may_miss_peaks:
            self._succeeds(point, self._sure)
        if not self.draws_paths:
            return
        if with_paths:
            routes = self._stacked(point[None]).routes
            self._drawn(routes, self.evaluator.key, np.arange(self.lanes), 1)
        self._succeeds(point, self._read)

    def paths(self, key: Array, points: np.ndarray, report: Callable[[int], object]) -> np.ndarray:
        """One exact path at each point. A failure says nothing of the path, so retrying is fair."""
        if not self.draws_paths:
            return super().paths(key, points, report)
        like = self.path_like
        paths: np.ndarray = np.empty((len(points), *like.shape), like.dtype)
        status = np.full(len(points), _REJECTED)
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            waiting = np.flatnonzero(status == _REJECTED)
            if not len(waiting):
                break
            found = self._draws(jax.random.fold_in(key, attempt), points[waiting], _PROPOSALS)
            paths[waiting] = found.path
            status[waiting] = found.status
            report(int((found.status == Status.OK).sum()))
        failed = status != Status.OK
        if failed.any():
            paths[failed] = super().paths(jax.random.fold_in(key, 0), points[failed], report)
        return paths


class _WithHulls(_InBatches):
    """Draw from a hull for each model, for a concave potential, in which no peak can hide."""

    def __init__(self, plain: Likelihoods, family: _Family, threads: DeviceThreads) -> None:
        super().__init__(plain, family, threads)
        self.draws_paths = True
        self.may_miss_peaks = False
        self.length = self.path_like.shape[0]
        self.knots = hull_knots(self.length)

    def _outlines(self, models: NoiseModel) -> hull.Outline:
        """Say where the knots of each model's hull go."""
        raise NotImplementedError

    def _drawn(self, routes: Any, key: Array, numbers: np.ndarray, most: int) -> _Drawn:
        """Try to draw a path for each route of one batch, from a hull of its own."""
        batch = routes.noise_model, self._outlines(routes.noise_model)
        steps = _PROPOSALS * numbers[:, None] + np.arange(_PROPOSALS)
        labels = streams.branch(streams.host_labels(key), Stream.STEP, steps)
        return _by_hulls(self.length, self.knots, batch, labels, most)

    def _settle(self, found: Masses, points: np.ndarray, doubtful: np.ndarray) -> None:
        """Give each doubtful proposal a hull's mass and path. The host takes any that is left."""
        if not len(doubtful):
            return
        self.made += 1
        key = jax.random.fold_in(self.evaluator.key, self.made)
        paths, status, masses, _ = self._draws(key, points[doubtful], 1)
        holds = np.isin(status, (Status.OK, _REJECTED))
        for j in np.flatnonzero(holds):
            outcome = (0.0, paths[j]) if status[j] == Status.OK else (-np.inf, None)
            found.enter(doubtful[j], masses[j], *outcome)
        super()._settle(found, points, doubtful[~holds])


class _Kinked(_WithHulls):
    """Use hulls alone. At a kink, two small rules can agree by chance while both are wrong."""

    def __init__(self, plain: Likelihoods, family: _Family, threads: DeviceThreads) -> None:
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
        is_close = (found.status == _REJECTED) & (found.log_chance > -FAR)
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


class _ByHulls(_WithHulls):
    """Use small quadrature rules before hulls, for a potential that is smooth too."""

    def __init__(
        self, plain: Likelihoods, family: _Family, threads: DeviceThreads, is_noisy: np.ndarray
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


def _path_like(model: Model) -> jax.ShapeDtypeStruct:
    """The shape and the type of a model's paths."""
    dtype = np.int64 if isinstance(model, FiniteModel) else np.float64
    return jax.ShapeDtypeStruct(dispatch.path_shape(model), dtype)


def _traced(
    plain: Likelihoods, point: np.ndarray, threads: DeviceThreads, batch: Footprint
) -> Likelihoods:
    """The batched likelihoods that suit the family's traced model. Raises if there are none."""
    values = repeated(plain.priors.values(point[None]), batch.lanes)
    stack = stacker(plain.build, values)
    first = stack(values).routes
    if first.is_random:
        return ByEnvelopes(plain)
    family = _Family(stack, first, plain.at(point, _path_like), batch)
    own = first.noise_model
    suits_hull = not first.has_plan and own is not None and hull.suits(own)
    if suits_hull and kinks_of(rows(jax.device_get(own), 0).log_potential):
        kinked = _Kinked(plain, family, threads)
        if _is_concave(own)[0] and np.isfinite(kinked.quick(point[None])[0][0]):
            return kinked
    elif suits_hull:
        with beside(batches.warm_up, own):
            where = batches.located(own)
        if where.is_concave[0]:
            return _ByHulls(plain, family, threads, np.asarray(where.about.step_variance[0]) > 0)
    return _InBatches(plain, family, threads)


def likelihoods_for(
    build: Builder, priors: Priors, point: np.ndarray, evaluator: Evaluator, threads: DeviceThreads
) -> Likelihoods:
    """The quickest way to a family's likelihoods, judged by its model at one point."""
    plain = Likelihoods(build, priors, evaluator, "")
    model = plain.at(point, lambda model: model)
    if not hasattr(model, "length"):
        evaluator(model)  # which says what a family must return
    batch = footprint(model, evaluator.memory_limit)
    with contextlib.suppress(PfkError):
        return _traced(plain, point, threads, batch)
    found = plain.at(point, evaluator._replace(is_strict=False).__call__)
    plain.method = found.method
    return ByEnvelopes(plain) if found.was_drawn or found.is_random else plain
