"""Split a model's move into its last noise and the rest, check the result, or say why it fails."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from pfk.analysis.moves import draws
from pfk.analysis.moves.affine import last_noise
from pfk.analysis.moves.determinants import log_determinants
from pfk.analysis.moves.draws import Randomness
from pfk.analysis.moves.entries import Survey, followed, registers_of, surveyed
from pfk.analysis.moves.move import SplitMove
from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.analysis.tracing.program import Value
from pfk.analysis.tracing.structure import dependents
from pfk.base.errors import Unsuited

_PROBES = 4
_AGREEMENT = 1e-9  # of the new state with its affine form, relative to the size of the terms
_SHARED_KEY, _NOT_AFFINE, _NOT_NORMAL, _NO_NOISE = 1, 2, 4, 0
_CAUSES = {
    _SHARED_KEY: "its normal noise is not proved independent of the move's other draws, since one "
    "key may serve both, or its key comes out of a loop. Split the key first, give each draw and "
    "each loop a part of its own, and use no key that a loop returns",
    _NOT_AFFINE: "its normal noise also goes through a function that is not affine, there or in "
    "another coordinate. Make the noise the last thing that is added: keep a positive quantity's "
    "log as the state, say, and let no coordinate depend nonlinearly on another's new value",
    _NOT_NORMAL: "its noise is not a float64 `jax.random.normal` that is added last. Add one, "
    "outside any loop of unknown length. A mixture of normals can stand in for heavy tails",
    _NO_NOISE: "it gets no noise of its own, as when it is copied. Add normal noise to it, or, if "
    "it is meant to be whole, keep it whole from `initial` on",
}


class _Probe(NamedTuple):
    """One run of the user's own move, and the arguments that make the rewritten move repeat it."""

    result: np.ndarray  # (d,)
    normals: np.ndarray
    t: Value
    x: Value
    given: dict[int, Value]  # the draws that are not normals


def _probes(model: ModelPrograms, move: SplitMove, old_argument: int) -> Iterator[_Probe]:
    """Run the user's move from a few first states, at times that are spread out."""
    rng = np.random.default_rng(0)

    def noise(shape: tuple[int, ...] | None) -> Value:
        if shape is not None:
            return rng.normal(size=shape)
        words: Value = rng.integers(2**32, size=2, dtype=np.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    for t in np.linspace(1, max(model.length - 1, 1), _PROBES).astype(np.int64):
        x = model.initial(noise(model.initial_noise))
        values = registers_of(model.transition, (noise(model.transition_noise), t, x))
        values[old_argument] = values[0]
        normals = np.zeros(move.num_normals)
        given = {}
        for op in move.program.code.ops:
            if op.name == "normal":
                drawn = np.ravel(values[op.outputs[0]])
                first = dict(op.params)["first"]
                normals[first : first + drawn.size] = drawn
            elif 0 in op.inputs:
                given[op.outputs[0]] = values[op.outputs[0]]
        yield _Probe(np.ravel(values[model.transition.code.output]), normals, t, x, given)


def _affine_form(move: SplitMove, probe: _Probe) -> tuple[np.ndarray, np.ndarray]:
    """The mean (d,) and the scale (d, m) that the split move has for a probe's w."""
    normals = np.where(move.directions.any(axis=0), 0, probe.normals)

    def run(program: Value, direction: Value) -> np.ndarray:
        arguments = Randomness(normals, None, direction), probe.t, probe.x  # type: ignore[arg-type]
        return np.ravel(registers_of(program, arguments, probe.given)[program.code.output])

    mean = run(move.program, None)
    columns = [run(move.effect, direction) for direction in move.directions]
    return mean, np.reshape(columns, (len(columns), len(mean))).T


def _not_whole(move: SplitMove, survey: Survey, coordinate: int, value: float) -> Unsuited:
    """The error for a coordinate that is neither whole nor moved by the last noise."""
    random = dependents(move.program, 0)
    starts = {}
    for op in move.program.code.ops:
        register = op.outputs[0]
        if op.name == "normal":
            cause = _NOT_AFFINE
        elif draws.law_of(op) == "normal" and register in random:
            cause = _SHARED_KEY
        elif op.name in ("key", "uniform", "random_bits"):
            cause = _NOT_NORMAL
        else:
            continue
        starts[register] = np.full(survey.shape(register), cause, object)
    # A draw that is only compared, as for a regime, is not the coordinate's noise.
    for op in move.program.code.ops:
        if op.dtype in (np.bool_, np.int32, np.int64) and len(op.outputs) == 1:
            starts[op.outputs[0]] = np.zeros(survey.shape(op.outputs[0]), object)
    causes = followed(move.program, survey, starts).flat[coordinate]
    name = f"Coordinate {coordinate} of the state" if move.program.code.shape else "The state"
    return Unsuited(
        f"The move has no density that pfk can read. {name} is not a whole number (it can be "
        f"{value:.6g}), and {_CAUSES[causes & -causes]}."
    )


def _singular(move: SplitMove, t: int) -> Unsuited:
    """The error for a last noise whose covariance is not positive definite."""
    return Unsuited(
        f"The move into time {t} has no density: the covariance of its normal noise, of "
        f"{len(move.last)} entries for {len(move.real)} real coordinates, is not positive "
        "definite. Give each real coordinate noise of its own, at every time and in every regime."
    )


def split_move(model: ModelPrograms) -> SplitMove:
    """Split a model's move into its last normal noise and the rest. Needs float64 and known data.

    Raises:
        Unsuited: if the move has no density of this form.
    """
    program, num_normals, old_argument = draws.rewritten(
        model.transition, model.transition_noise, model.length
    )
    survey = surveyed(program, draws.arguments_like(num_normals, model.shape))
    last = last_noise(program, survey, num_normals)
    move = SplitMove(program, last.effect, num_normals, last.normals, last.whole)
    # A scale that depends on the state may be singular where the potential is 0.
    must_be_regular = move.effect_code.output not in dependents(move.effect, 2)
    must_be_regular |= len(move.last) < len(move.real)
    for probe in _probes(model, move, old_argument):
        if not np.isfinite(probe.result).all():
            continue
        mean, scale = _affine_form(move, probe)
        noise = probe.normals[list(move.last)]
        size = np.abs(mean) + np.abs(scale) @ np.abs(noise) + np.abs(probe.x).max()
        if not (np.abs(mean + scale @ noise - probe.result) <= _AGREEMENT * size).all():
            raise Unsuited(
                "The move gives other values than the affine form that pfk read from it. Write it "
                "as mean + scale * normal, in float64. If it is, this is a fault in pfk to report."
            )
        for coordinate in np.flatnonzero(np.array(move.whole) & (probe.result % 1 != 0)):
            raise _not_whole(move, survey, int(coordinate), probe.result[coordinate])
        if must_be_regular and move.last and log_determinants(scale[None, move.real]) == -np.inf:
            raise _singular(move, probe.t)
    return move
