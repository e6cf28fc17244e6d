"""A Gaussian chain that is seen through a few linear signals, in the form that the filters take.

Tables have N rows, for P times and some padding. Row t of a move leads out of time t.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import register_dataclass

from pfk.analysis.tracing.flatten import trace
from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.analysis.tracing.program import Program
from pfk.base.runtime.generic import namespace
from pfk.base.runtime.padding import repeated, shared_size
from pfk.models.families import LOG_TWO_PI, Gaussian
from pfk.models.structural_state import Parts

_SMALL = 6  # up to this inner size, XLA does better to fuse a product than to call its library


def product(a: Any, b: Any) -> Array:
    """Multiply two matrices, by elementwise operations if their inner size is small."""
    if a.shape[1] > _SMALL:
        return a @ b
    terms = (a[:, i, None] * b[i] for i in range(a.shape[1]))
    return sum(terms, jnp.zeros((a.shape[0], b.shape[1])))


class Banded(NamedTuple):
    """A matrix of three diagonals, plus a few full rows. Any structural model moves by one."""

    bands: Array  # (3, d): the factors of the state before, the state itself, and the next
    places: Array  # (d, m)
    rows: Array  # (m, d)

    def times(self, x: Array) -> Array:
        """The matrix times x (d, n)."""
        below, own, above = self.bands[..., None]
        wide = jnp.pad(x, ((1, 1), (0, 0)))
        full = product(self.places, product(self.rows, x))
        return below * wide[:-2] + own * x + above * wide[2:] + full

    def transposed(self) -> "Banded":
        """Return the transposed matrix, in the same banded form."""
        below, own, above = self.bands
        bands = jnp.stack([jnp.roll(above, 1), own, jnp.roll(below, -1)])
        return Banded(bands, self.rows.T, self.places.T)


class Rows(NamedTuple):
    """The moves and the loadings of a Gaussian chain, with one row for each time."""

    is_seen: Array  # (N,) false in the padding
    loadings: Array  # (N, k, d) the signals are loadings @ x
    matrix: Array | None  # (N, d, d), unless the moves are banded
    drift: Array  # (N, d)
    spread: Array  # (N, d, m) of standard normal noise


class Factors(NamedTuple):
    """For signals s and u = s - target, the log potential of each time is

        constant + slope.u - u.weight.u / (2 variance) - k log(variance) / 2.

    The variance is 1 wherever there is a slope. It may be 0.
    """

    constant: Array  # (N,)
    target: Array  # (N, k)
    slope: Array  # (N, k)
    weight: Array  # (N, k, k)
    variance: Array  # (N,)


@register_dataclass
@dataclass(frozen=True)
class Latent:
    """A Gaussian chain whose potentials depend on a few linear signals of its state.

    The first state is mean + root @ noise, and `rows` holds the moves.
    """

    mean: Array  # (d,)
    root: Array  # (d, m_0)
    banded: Banded | None
    rows: Rows
    potential: Program | None  # of (t, the signals), unless the factors are given
    factors: Factors | None
    shape: tuple[int, ...] = field(metadata={"static": True})  # of the potential's argument

    def moved(self, row: Rows, x: Array) -> Array:
        """Apply a move's matrix to x (d, n). The result is 0 at the padded times."""
        moved = product(row.matrix, x) if self.banded is None else self.banded.times(x)
        return moved * row.is_seen

    def moved_back(self, row: Rows, x: Array) -> Array:
        """Apply the transpose of a move's matrix to x (d, n). It is 0 at the padded times."""
        if self.banded is None:
            assert row.matrix is not None
            return product(row.matrix.T, x) * row.is_seen
        return self.banded.transposed().times(x) * row.is_seen

    def log_potential(self, t: Array, signals: Array) -> Array:
        """Evaluate the log potential of time t at signals (k,). It is 0 at the padded times."""
        assert self.potential is not None
        last = self.rows.is_seen.sum() - 1
        value = self.potential.shielded(jnp.minimum(t, last), signals.reshape(self.shape))
        return jnp.where(t <= last, value, 0)

    def expansion(self, t: Array, signals: Array) -> Factors:
        """The log potential of one time to second order, about these signals."""
        # Forward mode, since reverse mode spreads NaN out of a branch that `where` did not take.
        slope = jax.jacfwd(self.log_potential, 1)
        weight = -jax.jacfwd(slope, 1)(t, signals)
        return Factors(
            self.log_potential(t, signals), signals, slope(t, signals), weight, jnp.ones(())
        )

    def expanded(self, signals: Array) -> Factors:
        """Expand the log potential of every time to second order, about signals (N, k)."""
        return jax.vmap(self.expansion)(jnp.arange(len(signals)), signals)

    def paths(self, first: Array, noise: Array, is_centred: bool = False) -> Array:
        """Build paths (N, d, n) from noise (m_0, n) and (N, m, n), less their mean if centred."""

        def step(x: Array, now: tuple[Rows, Array]) -> tuple[Array, Array]:
            row, own = now
            moved = self.moved(row, x) + product(row.spread, own)
            return moved if is_centred else moved + row.drift[:, None], x

        start = product(self.root, first) + (0 if is_centred else self.mean[:, None])
        return lax.scan(step, start, (self.rows, noise))[1]

    def signals(self, paths: Array) -> Array:
        """Compute the signals (N, k, n) of paths (N, d, n)."""
        return jax.vmap(product)(self.rows.loadings, paths)


def latent_of(model: NoiseModel) -> Latent:
    """Convert a model with affine Gaussian moves to a `Latent` whose signals are its state."""
    size = math.prod(model.shape)
    first, later = (jnp.zeros(shape) for shape in model.noise_shapes)

    def flat(noise: Array, t: Array, x: Array) -> Array:
        return model.transition.shielded(noise, t, x.reshape(model.shape)).ravel()

    def row(t: Array) -> Rows:
        point = later, jnp.minimum(t + 1, jnp.maximum(model.length - 1, 1)), jnp.zeros(size)
        spread, matrix = jax.jacfwd(flat, (0, 2))(*point)
        return Rows(t < model.length, jnp.eye(size), matrix, flat(*point), spread.reshape(size, -1))

    root = jax.jacfwd(model.initial)(first).reshape(size, -1)
    rows = jax.vmap(row)(jnp.arange(model.size))
    return Latent(
        model.initial(first).ravel(), root, None, rows, model.log_potential, None, model.shape
    )


def _banded(matrix: np.ndarray, gains: Any) -> Banded:
    """Store a matrix as `Banded`, with its diagonal multiplied by `gains`."""
    size = len(matrix)
    rest = np.triu(matrix, 2) + np.tril(matrix, -2)
    full = np.flatnonzero(rest.any(axis=1))
    below = np.append(0, np.diag(matrix, -1))
    above = np.append(np.diag(matrix, 1), 0)
    bands = namespace(gains).stack([below, np.diag(matrix) * gains, above])
    return Banded._make([bands, np.eye(size)[:, full], rest[full]])


def _observations(family: Gaussian, size: int) -> Factors:
    """Normal observations as factors."""
    xp = family.xp
    is_seen = repeated(~family.missing, size) & (np.arange(size) < len(family.y))
    return Factors(
        constant=is_seen * (-LOG_TWO_PI / 2),
        target=repeated(family.table, size),
        slope=xp.zeros((size, 1)),
        weight=1.0 * is_seen[:, None, None],
        variance=xp.where(is_seen, family.dispersion, 1.0),
    )


def structural_latent(parts: Parts) -> Latent:
    """Convert a structural model to a `Latent` with banded moves and one signal. Needs float64."""
    state = parts.state
    family = parts.family
    length = len(family.y)
    size = shared_size(length)
    xp = namespace(state.noise)
    noisy = np.flatnonzero(state.noisy) if state.noisy.any() else [0]
    spread = xp.diag(state.noise)[:, np.array(noisy)]
    rows = Rows(
        is_seen=xp.arange(size) < length,
        loadings=repeated(parts.loadings, size)[:, None],
        matrix=None,
        drift=xp.zeros((size, len(spread))),
        spread=xp.broadcast_to(spread, (size, *spread.shape)),
    )
    moves = _banded(state.matrix, state.gains)
    if isinstance(family, Gaussian):
        return Latent(*parts.first, moves, rows, None, _observations(family, size), ())
    like = jax.ShapeDtypeStruct((), np.int64), jax.ShapeDtypeStruct((), np.float64)
    return Latent(*parts.first, moves, rows, trace(family.log_likelihood, *like).padded(), None, ())
