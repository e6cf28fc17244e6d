"""The guide: another model with the same path law, whose potentials vary less.

Twisting by psi_t changes the moves to M psi_t / E[psi_t] and the potentials to
G_t E[psi_{t+1} | x] / psi_t. The path law stays the same for any psi, so the posterior mode
affects only the cost. Whether the new potentials are bounded is proved afterwards, as for any
model.

    mean of the move   log G_t      psi_t                          new log potential
    affine             quadratic    the whole future               0
    affine             any          linear                         log G_t less its tangent
    any                quadratic    G_t                            log E[G_{t+1} | x]
    any                any          linear                         the general formula
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.analysis.intervals.refine import gradient
from pfk.analysis.intervals.spans import Span
from pfk.analysis.tracing.flatten import trace
from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.analysis.tracing.quadratic import Squares
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Table, rows
from pfk.base.runtime.padding import padded, table_size
from pfk.sums.gaussian.algebra import Chain, Tilted, Twist, linear_factors, tilt, times, twist_each
from pfk.sums.gaussian.identity import Probes, identity_error, probe_noise
from pfk.sums.gaussian.mode import find_mode, mean_of_move
from pfk.sums.gaussian.posterior import Posterior, squares_about

_INSIDE = 1e-6  # how far a tangent is moved inside its range, for each deviation of the noise
OfState = Callable[[Array, Array], Array]


class Guided(NamedTuple):
    """A model that has the user's path law, though its moves and potentials may differ."""

    model: ModelPrograms
    log_mass: float  # log Z of the user's model, less log Z of this one
    twisted: bool = True  # false if the moves and the potentials are the user's own


@backend.host_jit()
def _slope_range(model: ModelPrograms, times: Array) -> Span:
    """The range of each log potential's gradient over all states."""
    everywhere = Span(jnp.full(model.shape, -jnp.inf), jnp.full(model.shape, jnp.inf))
    return jax.vmap(lambda t: gradient(model.log_potential, (t,), everywhere))(times)


@backend.host_jit()
def _follow(model: ModelPrograms, noise: Array, length: Array) -> tuple[Array, Array]:
    """The paths (P, n, d) that the noise (P, n, k) gives, and their log potentials."""
    noise = noise.reshape(*noise.shape[:2], *(model.transition_noise or ()))

    def step(x: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
        later = jnp.minimum(t + 1, length - 1)
        moved = jax.vmap(model.transition, (0, None, 0))(noise[later], later, x)
        return moved, (x.reshape(len(x), -1), jax.vmap(model.log_potential, (None, 0))(t, x))

    first = jax.vmap(model.initial)(noise[0])
    return backend.scan_some(step, first, jnp.arange(len(noise)), length)[1]


def _row(table: Table, t: Array) -> Array:
    """Row t of a table, without its axes of length 1, since scalars make the fastest code."""
    return jnp.asarray(np.reshape(table, [len(table), *(n for n in table.shape[1:] if n > 1)]))[t]


def _apply(table: Table, t: Array, x: Array) -> Array:
    """Multiply x by row t of a table of matrices (P, m, n) or of vectors (P, n)."""
    return _row(table, t) * x.reshape(()) if x.size == 1 else (_row(table, t) * x).sum(-1)


def _rebuilt(
    model: ModelPrograms, first: Table, mean: OfState, spread: Table, potential: OfState
) -> ModelPrograms:
    """The model with this log potential and these Gaussian moves, for standard normals z.

    It starts at x_0 = first + spread_0 z, and moves by x_t = mean(t, x) + spread_t z.
    """
    shape = model.shape
    noise_shape = spread.shape[2:] if spread.shape[2] > 1 else ()
    noise, state = (jax.ShapeDtypeStruct(s, np.float64) for s in (noise_shape, shape))
    time = jax.ShapeDtypeStruct((), np.int64)
    return dataclasses.replace(
        model,
        initial=trace(lambda z: first.reshape(shape) + _apply(spread[:1], jnp.int64(0), z), noise),
        transition=trace(
            lambda z, t, x: (mean(t, x) + _apply(spread, t, z)).reshape(shape), noise, time, state
        ),
        log_potential=trace(potential, time, state),
        initial_noise=noise_shape,
        transition_noise=noise_shape,
    )


def _affine(
    model: ModelPrograms, centre: np.ndarray, tilted: Tilted, potential: OfState
) -> ModelPrograms:
    """The model with this log potential, whose distance from `centre` moves as `tilted.chain`."""
    matrix, drift, spread = tilted.chain
    offset = centre + drift - times(matrix, np.roll(centre, 1, axis=0))
    return _rebuilt(
        model, offset[0], lambda t, x: _apply(matrix, t, x) + _row(offset, t), spread, potential
    )


def absorbed(model: ModelPrograms, posterior: Posterior) -> Guided:
    """Rewrite a linear Gaussian model to move as its posterior does, with potentials of 1."""
    centre, tilted, _ = posterior
    return Guided(_affine(model, centre, tilted, lambda t, x: jnp.zeros(())), tilted.log_mass)


class Guide:
    """Builds twisted forms of one model from its posterior mode, `centre`. See `make_guide`."""

    def __init__(
        self, model: ModelPrograms, centre: np.ndarray, chain: Chain, local: Squares
    ) -> None:
        self.model = model
        self.centre = centre
        self.chain = chain
        self.slope = local.slope
        self.affine = model.is_affine()  # then a time left untwisted keeps the user's potential
        self.squares = None if self.affine else squares_about(model, centre)

    def move_tangents_inside(self) -> bool:
        """Move each tangent inside the range of its potential's slopes; say if any moved.

        At or beyond the end of that range, as for a return of zero or nearly zero, a rounding
        error decides whether the twisted potential is bounded.
        """
        ends = jax.device_get(
            _slope_range(self.model.padded(), np.arange(table_size(len(self.slope))))
        )
        lo, hi = (end[: len(self.slope)].reshape(self.centre.shape) for end in ends)
        with np.errstate(invalid="ignore", divide="ignore"):
            units = np.linalg.norm(self.chain.spread, axis=2).max(axis=0)
            room = np.minimum(_INSIDE / units, (hi - lo) / 2)
            slope = np.fmin(np.fmax(self.slope, lo + room), hi - room)
        moved = not np.array_equal(slope, self.slope, equal_nan=True)
        self.slope = slope
        return moved

    def twisted(self, where: np.ndarray) -> Guided | None:
        """The model twisted at the times `where` (P,), or None if that is not the same law."""
        slope = np.where(where[:, None], self.slope, 0)

        def flattened(slope: Table) -> OfState:
            return lambda t, x: (
                self.model.log_potential(t, x) - _apply(slope, t, x - _row(self.centre, t))
            )

        if self.squares is not None:
            guided, twist = self._one_step(self.squares, None)
        elif self.affine:
            tilted = tilt(self.chain, linear_factors(slope))
            model = _affine(self.model, self.centre, tilted, flattened(slope))
            guided = Guided(model, tilted.log_mass, bool(slope.any()))
            twist = tilted.twist
        else:
            slope = tilt(self.chain, linear_factors(slope)).psi_slope
            guided, twist = self._one_step(linear_factors(slope), flattened(slope))
        noise = probe_noise(self.model.length, self.chain.spread.shape[2])
        followed = _follow(guided.model.padded(), padded(noise, table_size(len(noise))), len(noise))
        probes = Probes(noise, *rows(jax.device_get(followed), slice(len(noise))))
        error = identity_error(self.model, self.centre, twist, probes, guided.log_mass)
        return guided if error + abs(guided.log_mass) < np.inf else None

    def _one_step(self, psi: Squares, left: OfState | None) -> tuple[Guided, Twist]:
        """Twist each move by its own psi_t, and return the new model and the twist.

        `left` gives log G_t - log psi_t, and is None if that is 0.
        """
        model = self.model
        centre = self.centre
        spread = self.chain.spread
        twist, mass = jax.device_get(twist_each(spread, psi, bool((psi.signs < 0).any())))
        ahead = Squares(*(np.concatenate([part[1:], 0 * part[:1]]) for part in mass))
        gain = np.eye(centre.shape[1]) + spread @ twist.gain
        offset = centre + times(spread, twist.shift)
        first = self.chain.drift[0]

        def deviation(t: Array, x: Array) -> Array:
            return mean_of_move(model, t, x).reshape(model.shape) - _row(centre, t)

        def potential(t: Array, x: Array) -> Array:
            m = deviation(jnp.minimum(t + 1, model.length - 1), x)
            if left is not None:
                return left(t, x) + _apply(ahead.slope, t, m)
            # As a sum of squares it is plainly bounded.
            squares = (_apply(ahead.rows, t, m) - _row(ahead.targets, t)) ** 2
            return _apply(-ahead.signs / 2, t, squares) + (
                _apply(ahead.slope, t, m) if ahead.slope.any() else 0
            )

        def mean(t: Array, x: Array) -> Array:
            return _apply(gain, t, deviation(t, x)) + _row(offset, t)

        new = _rebuilt(model, offset[0] + gain[0] @ first, mean, spread @ twist.spread, potential)
        start = (
            mass.slope[0] @ first
            - mass.signs[0] @ (mass.rows[0] @ first - mass.targets[0]) ** 2 / 2
        )
        return Guided(new, float(mass.constant.sum() + start)), twist


def untwisted(model: ModelPrograms, guide: Guide | None) -> Guided:
    """The model without any twist.

    Where it can, it takes the form of a guide that twists nothing, whose code is compiled already.
    """
    idle = guide.twisted(np.zeros(model.length, bool)) if guide and guide.affine else None
    return idle or Guided(model, 0.0, twisted=False)


def make_guide(model: ModelPrograms) -> Guide | None:
    """Find the posterior mode and build a `Guide`; or return None if the model allows none.

    The first state and every move must add Gaussian noise of a known size.
    """
    try:
        with np.errstate(all="ignore"):
            mode = find_mode(model) if model.adds_gaussian_noise() else None
    except (NotImplementedError, ValueError):  # some operation has no derivative
        return None
    return None if mode is None else Guide(model, *mode)
