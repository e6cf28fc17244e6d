"""Each state's mean and deviation by expectation propagation (Minka 2001), to place knots.

Newton's method stalls at a kink, and sees no curvature beside it. Here each log potential is
replaced in turn by the parabola that gives its state the right mean and variance, which needs no
smoothness. It serves affine Gaussian moves and concave log potentials.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.sums.gaussian.scalar import Move, affine_moves
from pfk.sums.nodes import SIDES

_ROUNDS = 16  # fixed, so that the result is continuous in the model's numbers
_DAMPING = 0.5  # all the parabolas change at once, so each moves only this share of the way
_WILDEST = 14.0  # asinh of the most deviations at which a state's mode is sought
_DEVIATIONS = 6.0  # the nodes reach as far as a Gaussian's log density falls in so many
_NEAREST = -30.0  # in powers of 2 of that Gaussian's reach: where a side's reach is sought
_NODES = 32


def _given_others(moves: Move, parabolas: Array) -> tuple[Array, Array]:
    """Each state's mean and deviation under all the parabolas but its own.

    A parabola is -bend x^2 / 2 + pull x, and `parabolas` is (N, 2).
    """

    def forth(before: Array, row: Array) -> tuple[Array, Array]:
        gain, drift, noise, bend, pull = row
        mean = gain * before[0] + drift
        variance = gain**2 * before[1] + noise
        after = jnp.stack([mean + variance * pull, variance]) / (1 + variance * bend)
        return after, jnp.stack([mean, variance])

    def back(ahead: Array, row: Array) -> tuple[Array, Array]:
        gain, drift, noise = row[:3]
        bend, pull = ahead + row[3:]
        return jnp.stack([gain**2 * bend, gain * (pull - bend * drift)]) / (1 + bend * noise), ahead

    rows = jnp.column_stack([moves.gain, moves.drift, moves.sd**2, parabolas])
    mean, variance = lax.scan(forth, jnp.zeros(2), rows)[1].T
    bend, pull = lax.scan(back, jnp.zeros(2), rows, reverse=True)[1].T
    kept = 1 / (1 + variance * bend)
    return (mean + variance * pull) * kept, jnp.sqrt(variance * kept)


def _bisected(
    is_below: Callable[[Array], Array], lower: Array, upper: Array, halvings: int
) -> Array:
    """Find where a test of each entry turns from true to false."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        rises = is_below(middle)
        return jnp.where(rises, middle, ends[0]), jnp.where(rises, ends[1], middle)

    return lax.fori_loop(0, halvings, halve, (lower, upper))[1]


def _with_potentials(model: NoiseModel, mean: Array, sd: Array) -> tuple[Array, Array]:
    """The mean and the variance of each z, for x = mean + sd z and a density N(z) G(x)."""

    def height(z: Array) -> Array:
        return jax.vmap(model.log_potential)(model.times(), mean + sd * z) - z**2 / 2

    def rises(u: Array) -> Array:
        slope = jax.jvp(height, (jnp.sinh(u),), (jnp.ones_like(u),))[1]
        return jnp.where(jnp.isnan(slope), u < 0, slope > 0)

    far = jnp.full(model.size, _WILDEST)
    mode = jnp.sinh(_bisected(rises, -far, far, 30))
    top = height(mode)

    def away(power: Array) -> Array:
        return SIDES * _DEVIATIONS * jnp.exp2(power)

    def is_within(power: Array) -> Array:
        return top - jax.vmap(height)(mode + away(power)) < _DEVIATIONS**2 / 2

    zeros = jnp.zeros((2, model.size))
    below, above = away(_bisected(is_within, zeros + _NEAREST, zeros, 14))
    offsets = jnp.linspace(below, above, _NODES)
    weights = jax.nn.softmax(jax.vmap(height)(mode + offsets), axis=0)
    shift = (weights * offsets).sum(axis=0)
    return mode + shift, (weights * (offsets - shift) ** 2).sum(axis=0)


def moments(model: NoiseModel) -> tuple[Array, Array]:
    """Approximate the posterior mean and deviation (N,) of each state."""
    moves = affine_moves(model)
    is_seen = jnp.arange(model.size) < model.length

    def improve(i: Array, known: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        parabolas = known[0]
        others, sd = _given_others(moves, parabolas)
        shift, share = _with_potentials(model, others, sd)
        mean = others + sd * shift
        bend = jnp.maximum(1 / share - 1, 0) / sd**2
        new = jnp.column_stack([bend, bend * mean + shift / sd])
        new = jnp.where(is_seen[:, None] & jnp.isfinite(new), new, 0)
        step = jnp.where(i == 0, 1, _DAMPING)
        return parabolas + step * (new - parabolas), mean, sd * jnp.sqrt(share)

    zeros = jnp.zeros(model.size)
    return lax.fori_loop(0, _ROUNDS, improve, (jnp.zeros((model.size, 2)), zeros, zeros))[1:]
