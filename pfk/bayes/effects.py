"""A structural model's constant components as parameters.

If only one state moves, the rest are a regression, and what is left is a scalar model. The hull
serves that at any length and roughness. In any other model, an effect is a parameter only if the
user gives it a prior.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.model import FeynmanKac, Model
from pfk.models.families import Gaussian
from pfk.models.structural_state import Parts, Structural, parts_of
from pfk.runtime.generic import namespace

INTERCEPT = "intercept"  # the name of a constant level, whose own names its noise
_MOST_CONSTANTS = 24


def _parts(model: Model) -> Parts:
    """Those of a model that is known to be structural."""
    parts = parts_of(model)
    assert parts is not None
    return parts


class Regression(NamedTuple):
    """The constant states of a model in which one state moves."""

    moving: int
    constants: np.ndarray  # (c,) those that have a first value to draw
    names: list[str]  # (c,)
    powers: np.ndarray  # (P, d, d): from the first states to what they alone make of the later

    def priors(self, model: Model) -> dict[str, Any]:
        """Each constant's own prior in the model."""
        from scipy import stats

        mean, root = _parts(model).first
        sds = np.linalg.norm(root, axis=1)
        return {
            name: stats.norm(mean[i], sds[i])
            for name, i in zip(self.names, self.constants, strict=True)
        }

    def firsts(self, mean: Any, values: Any) -> Any:
        """(..., d): the first states at these values (..., c), with 0 for the one that moves."""
        places = np.eye(self.powers.shape[1])[self.constants]
        is_fixed = (places.sum(axis=0) == 0) & (np.arange(len(mean)) != self.moving)
        return values @ places + mean * is_fixed

    def scalar_model(self, model: Model, values: Any) -> FeynmanKac:
        """The model of the state that moves, given the constants. Both may be traced."""
        parts = _parts(model)
        mean, root = parts.first
        i = self.moving
        own = self.constants
        xp = namespace(mean, root, values)
        shift = (root[i, own] / xp.diag(root)[own]) @ (xp.asarray(values) - mean[own])
        start = mean[i] + shift
        start_sd = root[i, i]
        gain = parts.state.gains[i]
        sd = parts.state.noise[i]
        loadings = parts.loadings[:, i]
        design = np.einsum("td,tde->te", parts.loadings, self.powers)
        offsets = design @ self.firsts(mean, xp.asarray(values))

        def log_potential(t: Array, x: Array) -> Array:
            signal = jnp.asarray(loadings)[t] * x + jnp.asarray(offsets)[t]
            return parts.family.log_likelihood(t, signal)

        return FeynmanKac(
            length=model.length,
            initial=lambda key: start + start_sd * jax.random.normal(key),
            transition=lambda key, t, x: gain * x + sd * jax.random.normal(key),
            log_potential=log_potential,
        )

    def whole_paths(self, model: Model, values: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """(n, P, d), from the constants (n, c) and the paths (n, P) of the state that moves."""
        whole = np.einsum("tde,ne->ntd", self.powers, self.firsts(_parts(model).first.mean, values))
        whole[..., self.moving] += paths
        return whole


def regression(model: Model) -> Regression | None:
    """None unless it is a structural model that is not Gaussian, in which one state moves."""
    parts = parts_of(model)
    if parts is None or isinstance(parts.family, Gaussian):
        return None
    assert isinstance(model, Structural) and model.names is not None
    moving = np.flatnonzero(parts.state.noise)
    matrix = parts.state.matrix
    is_alone = len(moving) == 1 and np.flatnonzero(matrix[:, moving[0]]).tolist() == moving.tolist()
    is_drawn = np.diag(parts.first.root) > 0
    if (
        not is_alone
        or matrix[moving[0], moving[0]] != 1
        or not is_drawn[moving[0]]
        or is_drawn.sum() > _MOST_CONSTANTS
    ):
        return None
    constants = np.flatnonzero(is_drawn & (np.arange(len(matrix)) != moving[0]))
    powers = [np.eye(len(matrix))]
    for _ in range(model.length - 1):
        powers.append(matrix @ powers[-1])
    effects = model.emission.regressors
    names = [model.names[i] for i in constants.tolist()]
    names = [INTERCEPT if n == "level" else n if n in effects else f"first_{n}" for n in names]
    return Regression(int(moving[0]), constants, names, np.array(powers))


def holding(
    build: Callable[..., Model], model: Structural, held: Mapping[str, Any]
) -> Callable[..., Model]:
    """A builder that takes some effects' first values by name, beside the other parameters."""
    assert model.components is not None
    components = [name for name in model.components if name != "ar"]

    def by_name(stated: Any) -> dict[str, Any]:
        if stated is None or isinstance(stated, Mapping):
            return dict(stated or {})
        return dict.fromkeys(components, stated)

    def with_effects(parameters: dict[str, Any], effects: dict[str, Any]) -> Model:
        means = by_name(held.get("initial_mean")) | effects
        sds = by_name(held.get("initial_sd")) | dict.fromkeys(effects, 0.0)
        return build(parameters | {"initial_mean": means, "initial_sd": sds})

    return with_effects
