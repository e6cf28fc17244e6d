"""Choose the quickest way to a family's likelihoods, and compile it."""

import contextlib

import jax
import numpy as np

from pfk.analysis.tracing.kinks import kinks_of
from pfk.base.errors import PfkError
from pfk.base.runtime.arrays import rows
from pfk.base.runtime.padding import repeated
from pfk.base.runtime.workers import DeviceThreads, beside
from pfk.envelopes.hull import build as hull
from pfk.inference.bayes.batched import Family, InBatches
from pfk.inference.bayes.by_hulls import ByHulls, Kinked, are_concave
from pfk.inference.bayes.footprint import Footprint, footprint
from pfk.inference.bayes.likelihoods import Builder, ByEnvelopes, Likelihoods
from pfk.inference.bayes.priors import Priors
from pfk.inference.bayes.stacking import stacker
from pfk.likelihood.evaluator import Evaluator
from pfk.models.model import FiniteModel, Model
from pfk.sampling import dispatch
from pfk.sums import batches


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
    family = Family(stack, first, plain.at(point, _path_like), batch)
    own = first.noise_model
    suits_hull = not first.has_plan and own is not None and hull.suits(own)
    if suits_hull and kinks_of(rows(jax.device_get(own), 0).log_potential):
        kinked = Kinked(plain, family, threads)
        if are_concave(own)[0] and np.isfinite(kinked.quick(point[None])[0][0]):
            return kinked
    elif suits_hull:
        with beside(batches.warm_up, own):
            where = batches.located(own)
        if where.is_concave[0]:
            return ByHulls(plain, family, threads, np.asarray(where.about.step_variance[0]) > 0)
    return InBatches(plain, family, threads)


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
