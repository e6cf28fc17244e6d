"""Directed polymers: a simple random walk from 0, weighted by a random environment."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pfk.base.errors import InputError
from pfk.base.runtime import checks, generic, memory
from pfk.base.runtime.arrays import Table, first_true
from pfk.models import lattice
from pfk.models.model import TIE, FiniteModel, Polymer, undefined

_SITE_BYTES = 50  # for each time, state and dimension, while a model is made
_DRAWN_BYTES = 24  # for each entry of an environment, while it is drawn
_SHORTER = "Use a shorter one, or pfk.study, which keeps no whole environment."


def as_beta(beta: object) -> float:
    """Check an inverse temperature, which may be infinite, and return it as a float."""
    value = checks.as_array("beta", beta)
    return float(value) if value.shape == () and np.isinf(value) else checks.as_number("beta", beta)


def as_site(name: str, site: Any, dimension: int) -> tuple[int, ...]:
    """Check that a site has `dimension` whole coordinates, and return them as a tuple."""
    values = np.atleast_1d(checks.as_array(name, site))
    if values.shape != (dimension,) or not (np.abs(values) < 2**31).all() or (values % 1).any():
        raise InputError(f"{name} must be a site: {dimension} whole number(s); got {site!r}.")
    return tuple(values.astype(int).tolist())


def is_wall(energy: Any, beta: Any) -> Any:
    """Whether an energy forbids its site. An infinite one does so at beta = 0 too."""
    return energy == generic.namespace(energy, beta).where(beta < 0, -np.inf, np.inf)


def _ground_states(model: FiniteModel) -> FiniteModel:
    """The model for infinite beta: uniform on the paths with the greatest sum of log potentials.

    That greatest sum becomes its log Z.
    """
    xp = model.xp
    gains = model.log_potentials
    successors = model.successors

    def step(ahead: tuple[Table, Table], gain: Table) -> tuple[tuple[Table, Table], tuple[Table]]:
        best, log_count = ahead
        options = (gain + best)[successors]
        top = options.max(axis=1, keepdims=True)
        log_counts = xp.where(options >= top - TIE * xp.abs(top), log_count[successors], -np.inf)
        most = log_counts.max(axis=1, keepdims=True)
        counts = xp.exp(log_counts - most)
        total = counts.sum(axis=1, keepdims=True)
        return (top[:, 0], (most + xp.log(total))[:, 0]), (counts / total,)

    none = xp.zeros(len(successors))
    probabilities = model.probabilities[None]
    best = none
    if model.length > 1:
        (best, _), (later,) = generic.scan(xp, step, (none, none), gains[1:], reverse=True)
        probabilities = xp.concatenate([probabilities, later])
    total = gains[0, 0] + best[0]
    is_first = xp.arange(model.length)[:, None] == 0
    shown = xp.where(is_first & (total != -np.inf), total, 0.0)
    log_potentials = xp.where(gains == -np.inf, -np.inf, shown)
    return dataclasses.replace(
        model, probabilities=probabilities, log_potentials=log_potentials, lattice=False
    )


def lattice_model(log_weights: Table, end: Sequence[int] | None = None) -> FiniteModel:
    """Build a polymer's finite model from log weights (P,) * (1 + D), pinned at `end` if given.

    The weights are indexed by time and by the counts of up steps; see `pfk.models.lattice`.
    """
    xp = generic.namespace(log_weights)
    length = len(log_weights)
    dimension = log_weights.ndim - 1
    shape = (length,) * dimension
    ups = xp.indices(shape).reshape(dimension, -1).T
    moves = lattice.lattice_moves(dimension)
    arrivals = tuple((ups[:, None] + moves).transpose(2, 0, 1))
    successors = xp.ravel_multi_index(arrivals, shape, mode="clip")
    times = xp.arange(length)[:, None]
    values = lattice.positions(ups[None], times)
    allowed = abs(values).sum(axis=-1) <= times
    if end is not None:
        allowed &= (times < length - 1) | (values[-1] == np.array(end)).all(axis=-1)
    return FiniteModel(
        initial=(ups == 0).all(axis=1).astype(float),
        successors=successors,
        probabilities=xp.full(successors.shape, 1 / len(moves)),
        log_potentials=xp.where(allowed, log_weights.reshape(length, -1), -np.inf),
        values=values[..., 0] if dimension == 1 else values,
        lattice=length > 1,
    )


def require_sites(length: int, dimension: int, limit: float = math.inf) -> None:
    """Refuse a polymer whose model would not fit in memory while it is made."""
    need = _SITE_BYTES * dimension * float(length) ** (dimension + 1)
    memory.require(need, f"A polymer of length {length:,}", _SHORTER, limit)


def log_weights(field: Table, beta: Any, t: Table, end: Sequence[int] | None) -> Table:
    """The log weights, -beta * energy, of the sites at the times t, with NaN in place of +inf.

    They are indexed by the counts of up steps; see `pfk.models.lattice`.

    Forbidden and unreachable sites get -inf. Their energies enter no product and no gradient.
    """
    xp = generic.namespace(field)
    length = len(field)
    x = lattice.sites_at(t, length, field.ndim - 1)
    t = t.reshape(*t.shape, *[1] * len(x))
    energy = field[t, *(xp.clip(own + length - 1, 0, 2 * length - 2) for own in x)]
    is_open = (sum(map(abs, x)) <= t) & ~is_wall(energy, beta)
    with np.errstate(invalid="ignore", over="ignore"):
        found = xp.where(is_open, -beta * xp.where(is_open, energy, 0), -np.inf)
    found = xp.where(found < np.inf, found, np.nan)
    if end is not None:
        is_elsewhere = sum(abs(own - wanted) for own, wanted in zip(x, end, strict=True)) > 0
        found += xp.where(is_elsewhere & (t == length - 1), -np.inf, 0)
    return found


def _checked_end(end: Any, length: int, dimension: int) -> tuple[int, ...] | None:
    """Check that a walk can finish at `end`, and return that site; None for a free end."""
    site = None if end is None else as_site("end", end, dimension)
    if site is not None and not lattice.is_reached(site, length - 1):
        raise InputError(
            f"No walk of {length - 1} steps ends at {end}. Choose a site that is at most so many "
            "steps away, and an even number fewer."
        )
    return site


def directed_polymer(
    environment: ArrayLike, beta: ArrayLike, *, end: int | Sequence[int] | None = None
) -> FiniteModel:
    """The polymer with G_t(x) = exp(-beta * environment[t, x]). Paths hold x, from x_0 = 0.

    The environment and a finite beta may be traced, with float64 on.

    Args:
        environment: the energies (P, 2P-1), with x = 0 in column P-1. Two or three transverse
            dimensions take as many axes of that size. An energy of `inf` forbids its site.
        beta: the inverse temperature. With `inf` the paths are uniform among those of the least
            energy, and `log_z` is minus that energy.
        end: the site at which the paths must end. By default the end is free.

    Returns:
        The model, for `pfk.sample`, `pfk.log_z` and `pfk.marginals`.

    Examples:
        >>> directed_polymer(bernoulli_environment(jax.random.key(0), 10, 0.5), beta=1.0).length
        10
    """
    traced = generic.is_traced(environment, beta)
    field = (checks.as_traced if traced else checks.as_array)("environment", environment)
    if not 2 <= field.ndim <= 4 or set(field.shape[1:]) != {2 * len(field) - 1}:
        raise InputError(
            "environment must have the shape (P, 2P-1), with x = 0 in column P-1, or up to two "
            f"more axes of 2P-1; got {field.shape}. pfk.models.bernoulli_environment makes one."
        )
    require_sites(len(field), field.ndim - 1)
    site = _checked_end(end, len(field), field.ndim - 1)
    ground = False
    if generic.is_traced(beta):
        factor: Any = checks.as_traced("beta", beta, scalar=True)
        factor = jnp.where(jnp.isfinite(factor), factor, np.nan)
    else:
        factor = as_beta(beta)
        ground = math.isinf(factor)
        factor = np.float64(np.sign(factor) if ground else factor)
    weights = log_weights(field, factor, generic.namespace(field).arange(len(field)), site)
    t = None if traced else first_true(np.isnan(weights.reshape(len(field), -1).max(axis=1)))
    if t is not None:
        raise undefined(t)
    chain = lattice_model(weights)
    chain = _ground_states(chain) if ground else chain
    return Polymer(**vars(chain), environment=field, beta=factor, ground=ground, end=site)


def bernoulli_environment(key: jax.Array, length: int, p: ArrayLike) -> Table:
    """A random environment of obstacles, for `directed_polymer`.

    Args:
        key: a JAX key. It may be traced, with float64 on, and so may `p`.
        length: P, the number of times.
        p: the probability of an obstacle at each site.

    Returns:
        An array (P, 2P-1) with 1 at each obstacle, and 0 elsewhere. It is NumPy's unless an
        argument is traced. A traced `p` that is no probability gives NaN.

    Examples:
        >>> bernoulli_environment(jax.random.key(0), 3, 0.5).shape
        (3, 5)
    """
    length = checks.as_count("length", length)
    shape = (length, 2 * length - 1)
    memory.require(_DRAWN_BYTES * 2 * length**2, f"An environment of length {length:,}", _SHORTER)
    if not generic.is_traced(p):
        p = checks.as_probability("p", p)
    if generic.is_traced(key, p):
        chance = checks.as_traced("p", p, scalar=True)
        sites = jax.random.bernoulli(checks.as_key(key), chance, shape)
        return jnp.where((chance >= 0) & (chance <= 1), sites.astype(float), np.nan)
    with checks.float64(), jax.core.eval_context():
        return np.asarray(jax.random.bernoulli(checks.as_key(key), p, shape), np.float64)
