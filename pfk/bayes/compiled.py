"""The weighing of a family that JAX can trace: in compiled batches, on all the cores."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk import dispatch, pure
from pfk.bayes.priors import Priors
from pfk.bayes.weighing import GOAL, Builder, EnvelopeWeigher, Weigher, Weights
from pfk.envelopes.hull import build as hull
from pfk.evaluator import SAMPLES, Evaluator
from pfk.fitting.objective import quietly
from pfk.likelihood import batches, quadrature
from pfk.likelihood.routes import (
    Importance,
    Kalman,
    Quadrature,
    Route,
    traced_route,
)
from pfk.model import FeynmanKac
from pfk.plan import Status
from pfk.runtime import backend
from pfk.runtime.arrays import rows
from pfk.runtime.kernels import kept_jit
from pfk.runtime.padding import repeated
from pfk.runtime.workers import DeviceThreads
from pfk.tracing.reading import state_shape

_LANES = 16  # parameters in one compiled call
_HULL_LOSS = 4.5  # the most log acceptance that a hull for a single draw may lose
_MOST_PROPOSALS = 2000  # of that hull, after which the host draws the path
_LAPLACE_ERROR = 0.02  # for each time: about the most by which Laplace's log Z is off


@backend.host_jit()
def _summed(routes: Route, key: Array) -> tuple[Array, Array]:
    """log Z and its error along a batch of routes, with NaN where a check fails."""
    found = jax.vmap(lambda route: route.estimate(key, SAMPLES))(routes)
    return jnp.where(found.status == Status.OK, found.value, np.nan), found.error


@backend.host_jit("staged quick", static_argnums=(3, 4))
def _drawn(
    routes: Route, keys: Array, most: Array, shape: tuple[int, ...], knots: int
) -> tuple[Array, Array, Array]:
    """For each of a batch of routes: a path within so many proposals, its status, and the log of
    its plan's mass."""

    def draw(own: tuple[Route, Array]) -> tuple[Array, Array, Array]:
        plan = dispatch.plan_of_route(own[0], shape, None, knots)
        path, info = pure.cftp(own[1], plan, max_steps=most)  # type: ignore[arg-type]
        return path, info.status, jnp.asarray(plan.log_unit)

    return lax.map(draw, (routes, keys))


class _TracedWeigher(Weigher):
    """For any route that gives log Z with a negligible error."""

    def __init__(self, plain: Weigher, point: np.ndarray, threads: DeviceThreads) -> None:
        super().__init__(plain.build, plain.priors, plain.evaluator, plain.method)
        self.threads = threads
        self.routes = kept_jit(jax.vmap(lambda values: traced_route(self.build(values))))
        with quietly():
            first = self._routes(point[None])
        self.method = first.name
        with self.at(point) as model:
            self.shape = (
                (model.length, *state_shape(model)) if isinstance(model, FeynmanKac) else ()
            )
        self.knots = hull.knots_for(hull.most_loss(model.length), _HULL_LOSS)
        self.has_hull = (
            isinstance(first, Quadrature)
            and hull.suits(first.model)
            and bool(batches.located(first.model).is_concave[0])
        )
        self.has_plans = self.has_hull or isinstance(first, Kalman)
        self.hulls_made = 0

    def _routes(self, points: np.ndarray) -> Any:
        """Of up to _LANES points. The last fills the batch."""
        return self.routes(repeated(self.priors.values(points), _LANES))

    def _in_batches(
        self, work: Callable[[Any, np.ndarray], Any], points: np.ndarray
    ) -> list[np.ndarray]:
        """The results of `work(routes, numbers)` for each batch of the points, joined."""

        def batch(numbers: np.ndarray) -> Any:
            found = work(self._routes(points[numbers]), repeated(numbers, _LANES))
            return rows(jax.device_get(found), slice(len(numbers)))

        parts = self.threads.map(
            batch, np.split(np.arange(len(points)), range(_LANES, len(points), _LANES))
        )
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def _by_rules(self, points: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """log Z and its error. Where the error is large, Laplace's value is the better guess."""

        def work(routes: Quadrature, _: np.ndarray) -> Any:
            where = batches.located(routes.model)
            return *batches.log_z(routes.model, where, size), where.laplace

        value, error, laplace = self._in_batches(work, points)
        is_close = error < 1
        laplace_error = 1 + _LAPLACE_ERROR * self.shape[0]
        return np.where(is_close, value, laplace), np.where(is_close, error, laplace_error)

    def _quick(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Weigher._quick`."""

        def work(routes: Route, numbers: np.ndarray) -> Any:
            if not isinstance(routes, Quadrature):
                return _summed(routes, self.evaluator.key)
            models = jax.device_get(routes.model)
            found = [quadrature.on_host(rows(models, i))[0] for i in range(len(set(numbers)))]
            values = [np.nan if own.is_undefined or own.error > 1 else own.value for own in found]
            return np.array(values), np.array([own.error for own in found])

        if self.has_hull:
            return self._by_rules(points, batches.SMALL)
        value, error = self._in_batches(work, points)
        return value, error

    def rough(self, points: np.ndarray, is_search: bool = False) -> np.ndarray:
        """As `Weigher.rough`."""
        if not (self.has_hull and is_search):
            return super().rough(points)
        [laplace] = self._in_batches(
            lambda routes, _: [batches.located(routes.model).laplace], points
        )
        return self._heights(laplace, points)

    def _draws(self, keys: Array, points: np.ndarray, most: int) -> list[np.ndarray]:
        """`_drawn`, for any number of points."""
        return self._in_batches(
            lambda routes, own: _drawn(routes, keys[own], most, self.shape, self.knots), points
        )

    def _by_hulls(self, found: Weights, points: np.ndarray, doubtful: np.ndarray) -> np.ndarray:
        """Enter one proposal of a hull for each of these. Gives those at which no hull holds."""
        self.hulls_made += 1
        key = jax.random.fold_in(self.evaluator.key, self.hulls_made)
        keys = jax.random.split(key, len(points))[doubtful]
        paths, status, masses = self._draws(keys, points[doubtful], 1)
        holds = np.isin(status, (Status.OK, Status.TOO_MANY_STEPS))
        for j in np.flatnonzero(holds):
            outcome = (0.0, paths[j]) if status[j] == Status.OK else (-np.inf, None)
            found.enter(doubtful[j], masses[j], *outcome)
        return doubtful[~holds]

    def _settle(self, found: Weights, points: np.ndarray, doubtful: np.ndarray) -> None:
        """As `Weigher._settle`. The hull serves where the moves are too fine for any rule."""
        if self.has_hull and len(doubtful):
            finer = self._by_rules(points[doubtful], batches.LARGE)
            found.log_mass[doubtful], found.error[doubtful] = finer
            doubtful = doubtful[~(found.error[doubtful] < GOAL)]
        if self.has_hull and len(doubtful):
            doubtful = self._by_hulls(found, points, doubtful)
        super()._settle(found, points, doubtful)

    def warm_up(self, point: np.ndarray) -> None:
        """As `Weigher.warm_up`."""
        if self.has_plans:
            keys = jax.random.split(self.evaluator.key, _LANES)
            _drawn(self._routes(point[None]), keys, 1, self.shape, self.knots)

    def paths(self, keys: Array, points: np.ndarray, report: Callable[[int], object]) -> np.ndarray:
        """As `Weigher.paths`. Whether a lane fails says nothing of the path that it would give."""
        if not self.has_plans:
            return super().paths(keys, points, report)
        paths, status, _ = self._draws(keys, points, _MOST_PROPOSALS)
        report(int((status == Status.OK).sum()))
        for i in np.flatnonzero(status != Status.OK):
            paths[i] = self.host_path(jax.random.fold_in(keys[i], 1), points[i])
            report(1)
        return paths

    def check(self, points: np.ndarray) -> None:
        """As `Weigher.check`. Where no peak can hide, only the model's reading needs one."""
        if self.method == Quadrature.name and not self.has_hull:
            super().check(points)
        with self.at(points[0]) as model:
            dispatch.read_model(model, self.evaluator.memory_limit)


def weigher_for(
    build: Builder, priors: Priors, point: np.ndarray, evaluator: Evaluator, threads: DeviceThreads
) -> Weigher:
    """The quickest that serves a family, as its model at this point shows."""
    plain = Weigher(build, priors, evaluator, "")
    with plain.at(point) as model:
        if not hasattr(model, "length"):
            evaluator(model)  # which says what a family must return
    traced = None
    with contextlib.suppress(Exception):  # the user's own code may refuse traced values in any way
        traced = _TracedWeigher(plain, point, threads)
    if traced is not None:
        return EnvelopeWeigher(plain) if traced.method == Importance.name else traced
    with plain.at(point) as model:
        found = evaluator._replace(is_strict=False)(model)
    plain.method = found.method
    return EnvelopeWeigher(plain) if found.was_drawn or found.method == Importance.name else plain
