"""A structural model's constant components as parameters.

If only one state moves, the rest are a regression, and what is left is a scalar model. The hull
serves that at any length and roughness. In any other model, an effect is a parameter only if the
user gives it a prior.

The model's own prior of the first states is mean + root @ noise, where the root may be correlated
and both may depend on other parameters. So what is drawn for a constant is its noise, scaled to
the size that the data leave to it. A constant with a prior of the user's is drawn itself.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.base.runtime.generic import namespace
from pfk.models.families import Gaussian
from pfk.models.first_state import FirstState
from pfk.models.model import FeynmanKac, Model
from pfk.models.structural_state import Parts, Structural, parts_of

INTERCEPT = "intercept"  # the name of a constant level, whose own names its noise
_MOST_CONSTANTS = 24


def _parts(model: Model) -> Parts:
    """The numbers of a model that is known to be structural."""
    parts = parts_of(model)
    assert parts is not None
    return parts


class Regression(NamedTuple):
    """The c constant states of a model in which one state moves."""

    moving: int
    constants: np.ndarray  # (c,) the states that have a first value to draw
    names: list[str]  # (c,)
    powers: np.ndarray  # (P, d, d): from the first states to what they alone make of the later
    errors: np.ndarray  # (c,) about how well the data determine each, given the rest
    stated: Mapping[str, Any]  # the user's priors, by name
    widths: np.ndarray  # (c,) the deviation of each scaled noise, at usual parameters
    is_hierarchical: bool  # whether those deviations depend on an unknown parameter

    @property
    def is_stated(self) -> np.ndarray:
        """(c,): whether the user gave each constant a prior."""
        return np.array([name in self.stated for name in self.names], bool)

    def priors(self) -> dict[str, Any]:
        """The law that each drawn number is given. `log_correction` makes it the true one."""
        from scipy import stats

        law = stats.cauchy if self.is_hierarchical else stats.norm
        pairs = zip(self.names, self.widths, strict=True)
        return {name: self.stated.get(name, law(0, width)) for name, width in pairs}

    def own_priors(self, model: Model) -> dict[str, Any]:
        """Each constant's marginal prior, where no unknown parameter moves it."""
        from scipy import stats

        mean, root = _parts(model).first
        sds = np.linalg.norm(root, axis=1)
        pairs = zip(self.names, self.constants, strict=True)
        return {name: stats.norm(mean[i], sds[i]) for name, i in pairs} | dict(self.stated)

    def first_state(self, model: Model) -> FirstState:
        """The model's own, with its noise turned so that no constant takes the moving state's.

        Only an intercept can take it, from a regressor whose effect drifts.
        """
        mean, root = _parts(model).first
        xp = namespace(root)
        i = self.moving
        for j in self.constants[~self.is_stated]:
            norm = xp.hypot(root[j, j], root[j, i])
            cosine = root[j, j] / norm
            sine = root[j, i] / norm
            at_i, at_j = np.eye(len(mean))[[i, j]]
            change_j = (cosine - 1) * root[:, j] + sine * root[:, i]
            change_i = (cosine - 1) * root[:, i] - sine * root[:, j]
            root = root + xp.outer(change_j, at_j) + xp.outer(change_i, at_i)
        return FirstState(mean, root)

    def scales(self, first: FirstState) -> Any:
        """(c,): the factors from the constants' standard noises to the numbers that are drawn.

        A wide prior's noise is scaled up to the data's error. A narrow one's is left as it is, so
        that a deviation near 0 makes no funnel.
        """
        xp = namespace(first.root)
        return xp.hypot(1, xp.diag(first.root)[self.constants] / self.errors)

    def firsts(self, first: FirstState, drawn: Any) -> Any:
        """(d,): the first states at these drawn numbers; for the moving one, its mean."""
        xp = namespace(first.mean, first.root, drawn)
        own = self.constants
        standard = (drawn - first.mean[own]) / xp.diag(first.root)[own]
        noise = xp.where(self.is_stated, standard, drawn / self.scales(first))
        places = np.eye(len(first.mean))[own[self.is_stated]]
        states = first.mean + first.root[:, own] @ noise
        return xp.where(places.any(axis=0), drawn[self.is_stated] @ places, states)

    def log_correction(self, first: FirstState, drawn: Any) -> Any:
        """The log of the drawn numbers' true prior density, over that of `priors`."""
        if not self.is_hierarchical:
            return 0.0
        xp = namespace(first.root, drawn)
        scales = self.scales(first)
        true = -((drawn / scales) ** 2) / 2 - xp.log(scales * math.sqrt(2 * math.pi))
        taken = -xp.log(math.pi * self.widths * (1 + (drawn / self.widths) ** 2))
        return xp.where(self.is_stated, 0, true - taken).sum()

    def scalar_model(self, model: Model, drawn: Any) -> FeynmanKac:
        """The model of the state that moves, given the constants. Both may be traced."""
        parts = _parts(model)
        first = self.first_state(model)
        drawn = namespace(drawn).asarray(drawn)
        i = self.moving
        firsts = self.firsts(first, drawn)
        start = firsts[i]
        start_sd = first.root[i, i]
        gain = parts.state.gains[i]
        sd = parts.state.noise[i]
        loadings = parts.loadings[:, i]
        design = np.einsum("td,tde->te", parts.loadings, self.powers)
        offsets = design @ (firsts * (np.arange(len(firsts)) != i))
        share = self.log_correction(first, drawn) / model.length

        def log_potential(t: Array, x: Array) -> Array:
            signal = jnp.asarray(loadings)[t] * x + jnp.asarray(offsets)[t]
            return parts.family.log_likelihood(t, signal) + share

        return FeynmanKac(
            length=model.length,
            initial=lambda key: start + start_sd * jax.random.normal(key),
            transition=lambda key, t, x: gain * x + sd * jax.random.normal(key),
            log_potential=log_potential,
        )

    def whole_paths(self, firsts: np.ndarray, paths: np.ndarray) -> np.ndarray:
        """(n, P, d), from the first states (n, d) and the paths (n, P) of the state that moves."""
        constants = firsts * (np.arange(firsts.shape[1]) != self.moving)
        whole = np.einsum("tde,ne->ntd", self.powers, constants)
        whole[..., self.moving] += paths
        return whole


def _errors(parts: Parts, powers: np.ndarray, root: np.ndarray) -> np.ndarray:
    """(c,): about the standard error of the constant that each column of `root` (d, c) moves."""
    design = np.einsum("td,tde->te", parts.loadings, powers) @ root
    weights = np.where(parts.family.missing, 0, np.nan_to_num(parts.family.information()))
    with np.errstate(divide="ignore"):
        return (weights @ design**2) ** -0.5


def regression(
    model: Model, effect_names: Mapping[str, str], stated: Mapping[str, Any], is_hierarchical: bool
) -> Regression | None:
    """None unless it is a structural model that is not Gaussian, in which one state moves.

    `effect_names` gives the name of each regressor's effect, and `stated` the user's priors.
    """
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
    each = [np.eye(len(matrix))]
    for _ in range(model.length - 1):
        each.append(matrix @ each[-1])
    powers = np.array(each)
    known = {"level": INTERCEPT} | dict(effect_names)
    names = [known.get(model.names[i], f"first_{model.names[i]}") for i in constants.tolist()]
    root = parts.first.root
    errors = _errors(parts, powers, root[:, constants] / np.diag(root)[constants])
    found = Regression(
        int(moving[0]), constants, names, powers, errors, stated, errors, is_hierarchical
    )
    return found._replace(widths=found.scales(found.first_state(model)))


def holding(
    build: Callable[..., Model], model: Model, held: Mapping[str, Any]
) -> Callable[..., Model]:
    """A builder that takes some effects' first values by name, beside the other parameters."""
    assert isinstance(model, Structural) and model.components is not None
    components = [name for name in model.components if name != "ar"]

    def by_name(stated: Any) -> dict[str, Any]:
        if stated is None or isinstance(stated, Mapping):
            return dict(stated or {})
        return dict.fromkeys(components, stated)

    def with_effects(parameters: dict[str, Any], effects: dict[str, Any]) -> Model:
        given = dict(held) | parameters
        means = by_name(given.get("initial_mean")) | effects
        sds = by_name(given.get("initial_sd")) | dict.fromkeys(effects, 0.0)
        return build(parameters | {"initial_mean": means, "initial_sd": sds})

    return with_effects
