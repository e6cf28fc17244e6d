"""The filter of a scalar state, by quadrature.

The predicted law is a mixture of the moves out of the last time's nodes. The next nodes zoom in on
that law times the potential. They are centre + scale sinh(u), for evenly spaced u.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.filtering.result import Steps
from pfk.likelihood.densities import NOTHING, log_constant, log_shape, noise_sd
from pfk.tracing.exposed import Exposed
from pfk.tracing.program import Program

_NODES = 256
_COARSE = 64  # nodes of each round of the zoom
_MOST_ROUNDS = 14
_DEPTHS = np.array([40.0, 9.0])  # below the top log density: the window's end, and its core's
_FIRST_REACHES = np.array([12.0, 5.0])  # of the two, in deviations of the predicted law
_POINT = 1e-9  # the scale that stands for a fixed first state, as a share of its size


class _Mixture(NamedTuple):
    """The law of a state, as the moves from some nodes. Each is (K,)."""

    log_weight: Array
    mean: Array
    sd: Array


def _nodes(ends: Array, size: int) -> tuple[Array, Array]:
    """Nodes and their log weights, from the ends (2, 2) of a window and of its core."""
    window, core = ends
    centre = core.mean()
    scale = (core[1] - core[0]) / 2
    first, last = jnp.arcsinh((window - centre) / scale)
    u = first + (last - first) * (np.arange(size) + 0.5) / size
    return centre + scale * jnp.sinh(u), jnp.log((last - first) / size * scale * jnp.cosh(u))


def _zoomed(log_density: Callable[[Array], Array], ends: Array, support: Array) -> Array:
    """The ends, once they hold the density closely."""

    def refit(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ends, _, count = carry
        x = _nodes(ends, _COARSE)[0]
        logs = log_density(x)
        is_live = logs >= logs.max() - _DEPTHS[:, None]
        width = ends[0, 1] - ends[0, 0]
        wide = jnp.concatenate([x[:1] - width, x, x[-1:] + width])
        lower = wide[is_live.argmax(axis=1)]
        upper = wide[::-1][is_live[:, ::-1].argmax(axis=1)]
        new = jnp.clip(jnp.stack([lower, upper], axis=1), *support)
        spills = (new[0, 0] < ends[0, 0]) | (new[0, 1] > ends[0, 1])
        return new, spills | (is_live[1].sum() < _COARSE / 8), count + 1

    start = jnp.clip(ends, *support), jnp.bool_(True), jnp.int32(0)
    return lax.while_loop(lambda c: c[1] & (c[2] < _MOST_ROUNDS), refit, start)[0]


def _terms(model: Exposed, t: Array, law: _Mixture, x: Array) -> Array:
    """(K, n): each move's part of the predicted log density at x."""
    e = (x - law.mean[:, None]) / law.sd[:, None]
    first, later = (
        log_shape(*own, e) + log_constant(*own)
        for own in zip(model.laws, model.degrees, strict=True)
    )
    return (law.log_weight - jnp.log(law.sd))[:, None] + jnp.where(t == 0, first, later)


def _potentials(model: Exposed, t: Array, x: Array) -> Array:
    """The log potentials at x. NaN counts as a weight of 0."""
    values = jax.vmap(model.log_potential, (None, 0))(t, x)
    return jnp.where(values > NOTHING, values, NOTHING)


def _moments(chances: Array, x: Array, spread: Array | float = 0.0) -> tuple[Array, Array]:
    """The mean and the deviation of a mixture."""
    mean = chances @ x
    return mean, jnp.sqrt(chances @ (x - mean) ** 2 + spread)


def _imbalance(chances: Array) -> Array:
    """The error of a sum, as its even and odd terms and its two ends show it."""
    return jnp.abs(chances[::2].sum() - chances[1::2].sum()) + chances[0] + chances[-1]


def scalar_steps(model: Exposed, ranks: Program | None, length: int) -> Steps:
    """`ranks` is of (t, the state)."""
    known = lax.stop_gradient(model)
    centre, scale = model.first()
    scale = jnp.where(scale == 0, _POINT * (1 + jnp.abs(centre)), scale)
    everything = np.array([-np.inf, np.inf])
    first_support = (
        lax.stop_gradient(centre + scale * np.array([-1, 1]))
        if model.laws[0] == "uniform"
        else everything
    )

    def step(law: _Mixture, t: Array) -> tuple[_Mixture, Steps]:
        still = lax.stop_gradient(law)
        weights = jnp.exp(law.log_weight)
        guess, width = _moments(
            jnp.exp(still.log_weight), still.mean, jnp.exp(still.log_weight) @ still.sd**2
        )
        support = jnp.where(t == 0, first_support, everything)
        ends = jnp.clip(guess + width * np.outer(_FIRST_REACHES, [-1, 1]), *support)

        def predicted(x: Array) -> Array:
            return jax.nn.logsumexp(_terms(known, t, still, x), axis=0)

        own = _zoomed(lambda x: predicted(x) + _potentials(known, t, x), ends, support)
        x, log_weight = _nodes(own, _NODES)
        terms = _terms(model, t, law, x) + log_weight + _potentials(model, t, x)
        logs = jax.nn.logsumexp(terms, axis=0)
        mass = jax.nn.logsumexp(logs)
        chances = jnp.exp(logs - mass)
        sources = jnp.exp(terms - mass).sum(axis=1)
        error = _imbalance(chances) + jnp.where(t == 0, 0, _imbalance(sources))
        is_undefined = jnp.isnan(jax.vmap(known.log_potential, (None, 0))(t, x))
        is_wrong = (is_undefined & (jnp.roll(chances, 1) + jnp.roll(chances, -1) > _POINT)).any()

        ranked = None
        if ranks is not None:
            at, spacing = _nodes(ends, _NODES)
            ranked = jax.nn.softmax(predicted(at) + spacing) @ jax.vmap(ranks, (None, 0))(t, at)
        units = [noise_sd(*pair) for pair in zip(model.laws, model.degrees, strict=True)]
        unit = jnp.where(t == 0, units[0], units[1])
        before = _moments(weights, law.mean, unit**2 * (weights @ law.sd**2))
        error = jnp.where(is_wrong, np.nan, jnp.where(mass > NOTHING / 2, error, np.inf))
        found = Steps(*_moments(chances, x), *before, mass, ranked, lax.stop_gradient(error))
        return _Mixture(logs - mass, *jax.vmap(model.move, (None, 0))(t, x)), found

    start = _Mixture(*(jnp.full(_NODES, value) for value in (-np.log(_NODES), centre, scale)))
    return lax.scan(step, start, jnp.arange(length))[1]
