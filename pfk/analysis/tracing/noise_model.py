"""A model as functions of its noise, whose numbers may be traced.

Inside `jit` or `grad` the numbers are unknown, so the programs cannot be checked against the user's
functions. Only their code is read, and that is the same for all values.
"""

import functools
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
from pfk.analysis.tracing.model_programs import ThreePrograms
from pfk.analysis.tracing.noise import GAUSSIAN, Noise, read_noise
from pfk.analysis.tracing.primitives import READS
from pfk.analysis.tracing.program import Program
from pfk.analysis.tracing.reading import Reading, check_reads
from pfk.analysis.tracing.user_functions import Function
from pfk.base.errors import Unsuited
from pfk.base.runtime.arrays import Number, Table
from pfk.base.runtime.generic import is_traced, namespace, traced_once
from pfk.base.runtime.padding import series_size, shared_size
from pfk.models.noise_laws import LAWS, Law
from pfk.models.within import Box

_STATIC = {"static": True}


@register_dataclass
@dataclass(frozen=True)
class NoiseModel(ThreePrograms):
    """A model whose first state and moves are functions of noise with a known law.

    Each pair below has one entry for the first state, and one for the moves.
    """

    degrees: Table  # (2,) of freedom, for the law "t"
    length: Number
    size: int = field(metadata=_STATIC)  # the length, rounded up so that others share its code
    laws: tuple[str, ...] = field(metadata=_STATIC)  # the names of the noise's laws, in `LAWS`
    noise_shapes: tuple[tuple[int, ...], ...] = field(metadata=_STATIC)
    box: Box | None = None  # the potential includes it already

    def walls(self, t: Array) -> Array | None:
        """The ends (2, ...) of a scalar state's box at these times; None if it has no box."""
        if self.box is None:
            return None
        return jax.lax.stop_gradient(
            jnp.stack([jnp.asarray(ends)[t % len(ends), 0] for ends in self.box])
        )

    def times(self) -> Array:
        """List the times (size,), with the last one repeated to fill the padding."""
        return jnp.minimum(jnp.arange(self.size), self.length - 1)

    def widely_shared(self) -> "NoiseModel":
        """Pad a model of known length further, so that many lengths share their compiled code."""
        return replace(self, size=series_size(int(self.length)))

    def has_gaussian_noise(self) -> bool:
        """Whether the first state and the moves each take standard normal noise, or none."""
        return all(law in GAUSSIAN for law in self.laws)

    def has_scalar_densities(self) -> bool:
        """Whether each noise acts as one variable, and that of the moves has a positive density."""
        is_single = all(
            law == "normal" or math.prod(shape) == 1
            for law, shape in zip(self.laws, self.noise_shapes, strict=True)
        )
        return is_single and self.laws[1] not in ("uniform", "fixed")

    def is_scalar(self) -> bool:
        """Whether a scalar state moves as mean + sd * noise, with noise that has a density."""
        return not self.shape and self.has_scalar_densities() and self.adds_noise()

    def first_law(self) -> Law:
        """The law of the first state's noise."""
        return LAWS[self.laws[0]](self.degrees[0])

    def move_law(self) -> Law:
        """The law of each move's noise."""
        return LAWS[self.laws[1]](self.degrees[1])

    def first(self) -> tuple[Array, Array]:
        """The centre and the scale of a scalar first state. A uniform one is centre +- scale."""
        centre, scale = _centre_and_scale(self.initial, self.noise_shapes[0])
        if self.laws[0] == "uniform":
            return centre + (self.initial(np.float64(1)) - centre) / 2, scale / 2
        return centre, scale

    def move(self, t: Array, x: Array) -> tuple[Array, Array]:
        """The centre and the scale of the move of a scalar state out of time t."""
        later = jnp.minimum(t + 1, jnp.maximum(self.length - 1, 1))
        return _centre_and_scale(self.transition, self.noise_shapes[1], later, x)


@functools.partial(traced_once, static_argnums=1)
def _centre_and_scale(
    program: Program, shape: tuple[int, ...], *others: Array
) -> tuple[Array, Array]:
    """Find the centre and the scale of a scalar program that is affine in its standard noise."""
    zeros = jnp.zeros(shape)
    slopes = jax.jacfwd(program.shielded)(zeros, *others)
    centre = program.shielded(zeros, *others)
    if not shape:
        return centre, jnp.abs(slopes)
    square = (slopes**2).sum()
    return centre, jnp.sqrt(jnp.where(square == 0, 1, square)) * (square != 0)


def _from_noises(
    length: int, first: Noise | None, move: Noise | None, potential: Program, box: Box | None
) -> NoiseModel:
    """Build the model from its two noises, or raise `Unsuited` if either was not recognised."""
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
        box,
    )


def _degrees(noise: Noise) -> Any:
    """Find the noise's degrees of freedom: 1 for Cauchy's law, and for any law that has none."""
    if noise.law != "t":
        return 1.0
    if not is_traced(noise.keyed):
        return noise.df
    source = noise.keyed.with_ops(noise.keyed.code.ops, noise.draws[0].inputs[1])
    return source(*[None] * source.code.num_arguments).ravel()[0]


def noise_model(reading: Reading) -> NoiseModel:
    """Write a checked model as functions of its noise. Raises `Unsuited` if a law is unknown."""
    noises = reading.initial.noise, reading.transition.noise
    return _from_noises(
        reading.length, *noises, reading.potential.program, reading.potential.function.box
    )


def _stand_in(program: Program) -> Program:
    """Replace a program's traced numbers by made-up ones, so that the host can run its code."""

    def known(value: Any) -> Any:
        if not is_traced(value):
            return value
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return jax.random.split(jax.random.key(0), value.shape)
        return np.arange(1, value.size + 1).reshape(value.shape).astype(value.dtype)

    scalars: Any = [i if is_traced(a) else a for i, a in enumerate(program.scalars, 1)]
    return Program(scalars, tuple(map(known, program.tables)), program.code).packed()


def _without_traced_indices(program: Program) -> Program:
    """Rename each read at a traced index, so that the check for reads past an end skips it."""
    ops = (
        op._replace(name="unchecked read")
        if op.name in READS and is_traced(numbers_behind(program, list(op.inputs[1:])))
        else op
        for op in program.code.ops
    )
    return program.with_ops(ops)


def _traced_noise(program: Program, length: int) -> Noise | None:
    """Rewrite a function of a key as one of its noise, though its numbers may be traced."""
    with jax.core.eval_context():
        noise = read_noise(_stand_in(program), length)
    if noise is None:
        return None
    packed = program.packed()
    return noise._replace(program=replace(packed, code=noise.program.code), keyed=packed)


def traced_noise_model(functions: tuple[Function, ...], length: int) -> NoiseModel:
    """Build a `NoiseModel` from a model's three functions, which may hold traced values."""
    initial, transition, potential = (unpacked(function.body) for function in functions)
    with jax.core.eval_context():
        states = np.ones((4, *initial.code.shape))
        check_reads(_stand_in(_without_traced_indices(potential)), None, length, states)
    noises = (_traced_noise(program, length) for program in (initial, transition))
    return _from_noises(length, next(noises), next(noises), potential.packed(), functions[2].box)
