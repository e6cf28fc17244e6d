"""Compute a family's likelihoods and paths in compiled batches, on all the cores."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.base.runtime import backend
from pfk.base.runtime.arrays import rows
from pfk.base.runtime.padding import repeated
from pfk.base.runtime.workers import DeviceThreads
from pfk.inference.bayes.footprint import Footprint
from pfk.inference.bayes.likelihoods import Likelihoods
from pfk.inference.bayes.stacking import Stack, Stacker
from pfk.inference.bayes.tails import Sums, Tails
from pfk.models.model import Model
from pfk.results.plan import Status
from pfk.results.route import Route
from pfk.sampling import dispatch, pure

PROPOSALS = 4  # of a hull, in one attempt at a path
_MOST_ATTEMPTS = 100  # after which the host draws the path
REJECTED = Status.TOO_MANY_STEPS


class Family(NamedTuple):
    """A family of models, as what is needed to compute with many of them at once."""

    stack: Stacker
    first: Route  # a stack of routes at one point. Those at all other points are of its kind.
    path_like: jax.ShapeDtypeStruct
    batch: Footprint


class Drawn(NamedTuple):
    """One attempt at a path for each of n parameters."""

    path: Any
    status: Any
    log_mass: Any  # of its plan
    log_chance: Any  # the best among its proposals, of being accepted


@backend.host_jit("staged quick", static_argnums=0)
def _directly(shape: tuple[int, ...], routes: Route, key: Array, numbers: Array) -> Drawn:
    """One path for each model of a batch, where none needs rejection."""

    def draw(row: tuple[Route, Array]) -> Drawn:
        plan = row[0].plan(key, shape)
        path, info = pure.cftp(jax.random.fold_in(key, row[1]), plan)
        return Drawn(path, info.status, plan.log_unit, jnp.zeros(()))

    return lax.map(draw, (routes, numbers))


class InBatches(Likelihoods):
    """Compute likelihoods in compiled batches, and paths too if their route has a plan."""

    def __init__(self, plain: Likelihoods, family: Family, threads: DeviceThreads) -> None:
        super().__init__(plain.build, plain.priors, plain.evaluator, family.first.name)
        self.stack = family.stack
        self.path_like = family.path_like
        self.lanes = family.batch.lanes
        self.draws_paths = family.first.has_plan  # if not, the host draws them
        self.may_miss_peaks = not family.first.is_closed_form
        self.may_squeeze = not family.first.is_closed_form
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

    def _drawn(self, routes: Any, key: Array, numbers: np.ndarray, most: int) -> Drawn:
        """Try to draw a path for each route of one batch, within `most` proposals."""
        return _directly(self.path_like.shape, routes, key, numbers)

    def _draws(self, key: Array, points: np.ndarray, most: int) -> Drawn:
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
            waiting = waiting[~np.isin(status, (Status.OK, REJECTED))]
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
        status = np.full(len(points), REJECTED)
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            waiting = np.flatnonzero(status == REJECTED)
            if not len(waiting):
                break
            found = self._draws(jax.random.fold_in(key, attempt), points[waiting], PROPOSALS)
            paths[waiting] = found.path
            status[waiting] = found.status
            report(int((found.status == Status.OK).sum()))
        failed = status != Status.OK
        if failed.any():
            paths[failed] = super().paths(jax.random.fold_in(key, 0), points[failed], report)
        return paths
