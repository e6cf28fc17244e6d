"""The plan that holds a finished Gaussian envelope, and proposes paths from it.

Layer j holds the paths whose furthest signal lies between two radii. A linear Gaussian model lies
above the path's density there. A proposal from it puts one signal beyond the inner radius, and its
chance of acceptance is divided by the number of signals that lie beyond that radius.
"""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jax.tree_util import register_dataclass

from pfk.analysis.tracing.program import Program
from pfk.base.randomness import streams
from pfk.base.randomness.streams import Label, Stream, uniform
from pfk.base.runtime.arrays import Number, Table
from pfk.envelopes.gaussian.steering import Steering
from pfk.envelopes.rejection import NEVER, EnvelopePlan, Verdict
from pfk.sums.gaussian.algebra import Chain, times

_SMALL_STATE = 8
_SET_UP = 2e3  # the set-up's cost in particle steps, for each time and each entry of the state
_UNDERFLOW = -600.0  # a log chance below which exp is not to be trusted


class Layers(NamedTuple):
    """The Gaussian envelope's tables, for J layers, P padded times and k signals.

    States are measured from the mean of the Laplace approximation.
    """

    moves: Chain  # (P, ...) of the prior
    steering: Steering  # (J, ...)
    height: Table  # (J,) the log bound on all the potentials, where every signal and state is 0
    curvature: Table  # (J, P, k)
    inner: Table  # (J,) radii; negative for a layer that holds the centre
    outer: Table  # (J,)
    log_tail: Table  # (J, P, k, 2) the log chance that a signal is beyond `inner`, on each side
    cumulative: Table  # (J P k 2,) the choices' summed chances. The central layer has one choice.
    directions: Table  # (P, k, d) a signal is direction . state - origin
    origin: Table  # (P, k)
    unit: Table  # (P, k) each signal's deviation, the unit of the radii; 0 if it is constant
    slope: Table  # (P, d) the linear term of the log bound, which all layers share


def _upper_quantile(log_chance: Array) -> Array:
    """The z at which a standard normal has log P(Z > z) = `log_chance`.

    Where the chance would underflow, z comes from the asymptotic series of the tail.
    """
    square = -2 * log_chance
    for _ in range(8):
        series = 1 - (1 - 3 * (1 - 5 * (1 - 7 / square) / square) / square) / square
        square = 2 * (jnp.log(series) - log_chance) - jnp.log(2 * math.pi * square)
    return jnp.where(log_chance > _UNDERFLOW, -special.ndtri(jnp.exp(log_chance)), jnp.sqrt(square))


def _move(matrix: Array, vector: Table) -> Table:
    """Multiply a state by a matrix.

    All proposals share the matrix, so a large one is worth a call of the matrix library.
    """
    return matrix @ vector if len(vector) > _SMALL_STATE else times(matrix, vector)


@register_dataclass
@dataclass(frozen=True, repr=False)
class GaussianPlan(EnvelopePlan):
    """An envelope that is a mixture of linear Gaussian models, one for each layer."""

    kind: ClassVar[str] = "Gaussian"
    potential: Program
    centre: Table  # (P, d)
    layers: Layers
    log_unit: Number
    acceptance: Number
    used: Number  # () the times before the padding, which has no signals and no potentials
    state_shape: tuple[int, ...] = field(metadata={"static": True})
    times_shown: int | None = field(metadata={"static": True})  # None in code that lengths share

    @property
    def length(self) -> int:
        """P, the number of times. In the plan that `shared` returns, it is the padded number."""
        return self.times_shown or self.centre.shape[-2]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one state."""
        return self.state_shape

    def effort(self, draws: int) -> float:
        """Estimate the work of the set-up and `draws` draws, in steps of plain scalar code."""
        size, noise = self.layers.moves.spread.shape[1:]
        step = 2 + noise + size / 4 + (size**2 / 8 + size * noise) / 20
        return self.length * (_SET_UP * size + draws * step / float(self.acceptance))

    def _deviations(self, label: Label, layer: Array, chosen: tuple[Array, ...]) -> Array:
        """Draw a path (P, d) from one layer's chain, measured from the centre.

        Unless the layer is the central one, the `chosen` signal is drawn beyond the inner radius.
        """
        layers = self.layers
        time, signal, side = chosen
        moves = layers.moves
        start_mean, start_root, twist = layers.steering
        ticks = jnp.arange(len(self.centre))
        noise = streams.noise(streams.at(label, ticks), twist.shift.shape[-1:])
        first = streams.noise(streams.branch(label, Stream.PROPOSAL, 1), start_root.shape[-1:])[0]

        def backward(pull: Table, t: Array) -> tuple[Table, Table]:
            pull += jnp.where(t == time, layers.directions[time, signal], 0)
            on_noise = times(moves.spread[t].T, pull)
            on_mean = pull + times(twist.gain[layer, t].T, on_noise)
            return _move(moves.matrix[t].T, on_mean), times(twist.spread[layer, t].T, on_noise)

        # The signal is its mean plus loads . noise, so only that part of the noise is drawn again.
        no_pull: Table = jnp.zeros(self.centre.shape[1])
        pull, loads = lax.scan(backward, no_pull, ticks, reverse=True)
        first_loads = times(start_root[layer].T, pull)
        norm = jnp.sqrt((loads**2).sum() + (first_loads**2).sum())
        drawn = ((loads * noise).sum() + (first_loads * first).sum()) / norm
        u = uniform(streams.branch(label, Stream.PROPOSAL).move_bits[0])
        wanted = (2 * side - 1) * _upper_quantile(layers.log_tail[layer, *chosen] + jnp.log(u))
        change = jnp.where(layers.inner[layer] > 0, (wanted - drawn) / norm, 0)
        noise += change * loads
        first += change * first_loads

        def forward(state: Array, t: Array) -> tuple[Array, Array]:
            mean = _move(moves.matrix[t], state) + moves.drift[t]
            steered = times(twist.gain[layer, t], mean) + twist.shift[layer, t]
            state = mean + times(moves.spread[t], steered + times(twist.spread[layer, t], noise[t]))
            return state, state

        return lax.scan(forward, start_mean[layer] + times(start_root[layer], first), ticks)[1]

    def propose(self, labels: Label) -> tuple[Verdict, Array]:
        """Propose a path for each of n labels, in pure JAX. The paths are (n, P, ...)."""
        verdict, paths = jax.vmap(self._one)(labels.take(np.s_[:, None]))
        return Verdict(*(part[:, 0] for part in verdict)), paths

    def _one(self, label: Label) -> tuple[Verdict, Array]:
        """Choose a layer and a signal, draw a path, and compute its log chance of acceptance."""
        layers = self.layers
        u = uniform(streams.branch(label, Stream.PROPOSAL).count_bits[0])
        layer, *chosen = jnp.unravel_index(
            jnp.searchsorted(layers.cumulative, u), layers.log_tail.shape
        )
        states = self._deviations(label, layer, tuple(chosen))
        path = (self.centre + states).reshape(-1, *self.shape)
        ticks = jnp.arange(len(states))
        log_potentials = jax.vmap(self.potential)(ticks, path)
        chex.assert_equal_shape([log_potentials, ticks])
        log_potentials = jnp.where(ticks < self.used, log_potentials, 0)
        signals = times(layers.directions, states) - layers.origin
        bound = layers.height[layer] + (layers.slope * states).sum()
        bound -= (layers.curvature[layer] * signals**2).sum() / 2
        distance = jnp.where(layers.unit > 0, jnp.abs(signals) / layers.unit, 0)
        beyond = (distance > layers.inner[layer]).at[chosen[0], chosen[1]].set(True).sum()
        log_ratio = (
            log_potentials.sum() - bound - jnp.log(jnp.where(layers.inner[layer] > 0, beyond, 1))
        )
        inside = distance.max() <= layers.outer[layer]
        faults = ~(log_potentials < jnp.inf)
        nan_time = jnp.where(inside & faults.any(), faults.argmax(), NEVER)
        verdict = Verdict(jnp.where(inside, log_ratio, -jnp.inf)[None], nan_time[None])
        return verdict, jnp.asarray(path)[: self.length]

    def footprint(self) -> int:
        """Count the numbers in one padded path, as a measure of a proposal's memory."""
        return self.centre.size

    def shared(self) -> Self:
        """The plan at its padded length, so that nearby lengths share compiled code."""
        return replace(self, times_shown=None)
