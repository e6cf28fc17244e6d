"""A model as functions of its noise, whose numbers may be traced.

A traced model has no values by which to check a reading. Only its code is read, and that is the
same for all values.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import register_dataclass

from pfk.analysis.tracing.flatten import unpacked
from pfk.analysis.tracing.kinks import numbers_behind
from pfk.analysis.tracing.noise import Noise, read_noise
from pfk.analysis.tracing.primitives import READS
from pfk.analysis.tracing.program import Program
from pfk.analysis.tracing.reading import Function, Reading, check_reads
from pfk.analysis.tracing.structure import degree
from pfk.base.errors import Unsuited
from pfk.base.runtime.arrays import Number, Table
from pfk.base.runtime.generic import is_traced, namespace
from pfk.base.runtime.padding import series_size, shared_size

_STATIC = {"static": True}
_GAUSSIAN = ("normal", "fixed")


@register_dataclass
@dataclass(frozen=True)
class NoiseModel:
    """Each pair has an entry for the first state, and one for the moves."""

    initial: Program  # (noise) -> x_0
    transition: Program  # (noise, t, x) -> x_t
    log_potential: Program  # (t, x) -> log G_t(x)
    degrees: Table  # (2,) of freedom, for the law "t"
    length: Number
    size: int = field(metadata=_STATIC)  # the length, rounded up so that others share its code
    laws: tuple[str, ...] = field(metadata=_STATIC)  # of the noise, as in `Noise`
    noise_shapes: tuple[tuple[int, ...], ...] = field(metadata=_STATIC)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a state."""
        return self.initial.code.shape

    def times(self) -> Array:
        """(size,): those of the padding repeat the last."""
        return jnp.minimum(jnp.arange(self.size), self.length - 1)

    def widely_shared(self) -> "NoiseModel":
        """On the host: with more padding, so that series of many lengths share their code."""
        return replace(self, size=series_size(int(self.length)))

    def adds_noise(self) -> bool:
        """Whether the first state and each move are affine in their noise."""
        programs = self.initial, self.transition
        return all(degree(program, state=None, noise=0).noise <= 1 for program in programs)

    def is_affine(self) -> bool:
        """Whether the states are a Gaussian chain with affine moves."""
        move = degree(self.transition, state=2, noise=0)
        is_gaussian = all(law in _GAUSSIAN for law in self.laws)
        return is_gaussian and self.adds_noise() and move.state <= 1 and not move.mixed

    def is_quadratic(self) -> bool:
        """Whether the log potential is a polynomial of degree 2 or less."""
        return degree(self.log_potential, state=1).state <= 2

    def is_scalar(self) -> bool:
        """Whether a scalar state moves as mean + sd * noise, with noise that has a density."""
        is_single = all(
            law == "normal" or math.prod(shape) == 1
            for law, shape in zip(self.laws, self.noise_shapes, strict=True)
        )
        is_smooth = self.laws[1] not in ("uniform", "fixed")
        return not self.shape and is_single and is_smooth and self.adds_noise()

    def first(self) -> tuple[Array, Array]:
        """The centre and the scale of a scalar first state. A uniform one reaches that far."""
        centre, scale = _centre_and_scale(self.initial, self.noise_shapes[0])
        if self.laws[0] == "uniform":
            return centre + (self.initial(np.float64(1)) - centre) / 2, scale / 2
        return centre, scale

    def move(self, t: Array, x: Array) -> tuple[Array, Array]:
        """The centre and the scale of the move of a scalar state out of time t."""
        later = jnp.minimum(t + 1, jnp.maximum(self.length - 1, 1))
        return _centre_and_scale(self.transition, self.noise_shapes[1], later, x)


def _centre_and_scale(
    program: Program, shape: tuple[int, ...], *others: Array
) -> tuple[Array, Array]:
    """Of a scalar that is affine in its standard noise."""
    zeros = jnp.zeros(shape)
    slopes = jax.jacfwd(program.shielded)(zeros, *others)
    centre = program.shielded(zeros, *others)
    if not shape:
        return centre, jnp.abs(slopes)
    square = (slopes**2).sum()
    return centre, jnp.sqrt(jnp.where(square == 0, 1, square)) * (square != 0)


def _exposed(
    length: int, first: Noise | None, move: Noise | None, potential: Program
) -> NoiseModel:
    """From the readings of the two noises."""
    if first is None or move is None:
        raise Unsuited(
            "The first state and each move must take their noise from one law: jax.random.normal, "
            "t, cauchy, laplace, logistic or uniform."
        )
    degrees = [_degrees(noise) for noise in (first, move)]
    return NoiseModel(
        first.program.padded(),
        move.program.padded(),
        potential.padded(),
        namespace(*degrees).array(degrees, float),
        np.int64(length),
        shared_size(length),
        tuple("t" if noise.law == "cauchy" else noise.law for noise in (first, move)),
        (first.shape, move.shape),
    )


def _degrees(noise: Noise) -> Any:
    """Of freedom. They are 1 for Cauchy's law, and for any law that has none."""
    if noise.law != "t":
        return 1.0
    if not is_traced(noise.keyed):
        return noise.df
    source = noise.keyed.with_ops(noise.keyed.code.ops, noise.draws[0].inputs[1])
    return source(*[None] * source.code.num_arguments).ravel()[0]


def noise_model(reading: Reading) -> NoiseModel:
    """A model that has been read and checked. Raises `Unsuited` unless its noise is known."""
    noises = reading.initial.noise, reading.transition.noise
    return _exposed(reading.length, *noises, reading.potential.program)


def _stand_in(program: Program) -> Program:
    """An unpacked program, packed with made-up numbers in place of the traced ones."""

    def known(value: Any) -> Any:
        if not is_traced(value):
            return value
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return jax.random.split(jax.random.key(0), value.shape)
        return np.arange(1, value.size + 1).reshape(value.shape).astype(value.dtype)

    scalars: Any = [i if is_traced(a) else a for i, a in enumerate(program.scalars, 1)]
    return Program(scalars, tuple(map(known, program.tables)), program.code).packed()


def _without_traced_indices(program: Program) -> Program:
    """An unpacked program, in which a read at a traced index has a name that no check knows."""
    ops = (
        op._replace(name="unchecked read")
        if op.name in READS and is_traced(numbers_behind(program, list(op.inputs[1:])))
        else op
        for op in program.code.ops
    )
    return program.with_ops(ops)


def _traced_noise(program: Program, length: int) -> Noise | None:
    """`read_noise`, for an unpacked program whose numbers may be traced."""
    with jax.core.eval_context():
        noise = read_noise(_stand_in(program), length)
    if noise is None:
        return None
    packed = program.packed()
    return noise._replace(program=replace(packed, code=noise.program.code), keyed=packed)


def traced_noise_model(functions: tuple[Function, ...], length: int) -> NoiseModel:
    """A model that closes over traced values, from its three functions."""
    initial, transition, potential = (unpacked(function.body) for function in functions)
    with jax.core.eval_context():
        states = np.ones((4, *initial.code.shape))
        check_reads(_stand_in(_without_traced_indices(potential)), None, length, states)
    noises = (_traced_noise(program, length) for program in (initial, transition))
    return _exposed(length, next(noises), next(noises), potential.packed())
