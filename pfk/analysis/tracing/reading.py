"""Read a model: trace its three functions, find its noise, and check both against the user's own.

The check calls the user's functions on plain arrays, with no tracing. A reading that fails it
gives way to one that assumes less: first no noise is recognised, and then no function at all.
"""

import itertools
import math
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from pfk.analysis.tracing import indexing
from pfk.analysis.tracing.flatten import flatten
from pfk.analysis.tracing.in_numpy import in_numpy
from pfk.analysis.tracing.model_programs import ModelPrograms
from pfk.analysis.tracing.noise import GAUSSIAN, Noise, read_noise
from pfk.analysis.tracing.program import Code, Program, Value
from pfk.analysis.tracing.user_functions import (
    Function,
    fixed_key,
    functions_of,
    require_memory,
    without_box,
)
from pfk.base.errors import InputError, PfkError
from pfk.base.runtime.devices import CPU_LIMIT
from pfk.models.model import FeynmanKac, traced_model
from pfk.models.within import box_of

_AGREEMENT = 1e-6  # of a log potential with its reading, both relative and absolute
_STATE_AGREEMENT = 1e-9  # of a state, relative to itself
_MOVE_ROUNDING = 1e-13  # and relative to the state before
_PASSED: "weakref.WeakSet[Code]" = weakref.WeakSet()


def _gives(
    wanted: np.ndarray, program: Program, point: tuple[Value, ...], relative: float, absolute: float
) -> bool:
    """Whether a program has this value here. NumPy is tried first, since it compiles nothing."""
    ways = in_numpy, Program.__call__
    return any(np.allclose(way(program, *point), wanted, relative, absolute, True) for way in ways)


class _Part(NamedTuple):
    """One of the user's functions, with its program and any noise that was recognised in it."""

    function: Function
    program: Program
    noise: Noise | None
    is_ready: bool  # whether all its code is that of a ready model

    def is_known(self) -> bool:
        """Whether this very code of a ready model has passed its check with other numbers."""
        return (
            self.is_ready and (self.noise.program if self.noise else self.program).code in _PASSED
        )

    def agrees(self, points: list[tuple[Value, ...]]) -> bool:
        """Whether the reading gives what the user's function does, at all these arguments."""
        if self.is_known():
            return True
        drawn = []
        for point in points:
            arguments = point
            if self.noise is not None:
                drawn.append(self.noise.from_key(*point))
                arguments = (drawn[-1], *point[1:])
            own = self.function(*point)
            programs = [(self.noise.program if self.noise else self.program, arguments)]
            if self.noise is not None and self.gaussian_noise() is None:
                programs.append((self.program, point))
            if self.function.name == "log_potential":
                relative = _AGREEMENT
                absolute = _AGREEMENT
            else:  # the noise may be small beside the state, and the state small beside the last
                relative = _STATE_AGREEMENT
                absolute = _MOVE_ROUNDING * np.abs(np.asarray(point[2:])).max(initial=0)
            if not all(_gives(own, *call, relative, absolute) for call in programs):
                return False
        # Entries that are independent never coincide.
        is_sound = all(len(np.unique(np.abs(noise))) == noise.size for noise in drawn)
        if is_sound and self.is_ready and points:
            _PASSED.add((self.noise.program if self.noise else self.program).code)
        return is_sound

    def gaussian_noise(self) -> tuple[int, ...] | None:
        """The shape of the noise, if it is standard normal or there is none."""
        return self.noise.shape if self.noise and self.noise.law in GAUSSIAN else None

    def for_particles(self) -> Program:
        """The program that takes normal noise if there is one, and else a key."""
        return (
            self.noise.program if self.noise and self.gaussian_noise() is not None else self.program
        )


def _misread(name: str) -> PfkError:
    """The error for a function that no reading agrees with."""
    return InputError(
        f"{name} gives other values when it is traced than when it is called, so no draw could be "
        "trusted. Make it a pure function of its arguments, with all its randomness from the key, "
        "in float64. If it is one, this is a fault in pfk to report."
    )


def _candidates(
    function: Function, length: int | None, has_users_code: bool = True
) -> Iterator[_Part]:
    """Yield the ways to read a function as a program, with those that recognise most first.

    `length` is None if no noise is to be recognised.
    """
    is_ready = not has_users_code and getattr(function.own, "__module__", "").startswith(
        "pfk.models."
    )
    for by_name, with_noise in ((True, True), (True, False), (False, False)):
        program = flatten(function.body, by_name)
        noise = read_noise(program, length) if with_noise and length else None
        yield _Part(function, program, noise, is_ready)


def _checked(candidates: Iterable[_Part], points: list[tuple[Value, ...]]) -> _Part:
    """Choose the first reading of a function that passes the check at `points`, or raise."""
    for part in candidates:
        if part.agrees(points):
            return part
    raise _misread(part.function.name)


def _points(times: np.ndarray, states: np.ndarray, keyed: bool) -> list[tuple[Value, ...]]:
    """Arguments for a function of (t, x) or, if `keyed`, of (key, t, x)."""
    points = [jax.device_put((np.int64(t), x)) for t, x in zip(times, states, strict=True)]
    return [(fixed_key(i), *point) for i, point in enumerate(points)] if keyed else points


@dataclass(frozen=True)
class Reading:
    """A model with real states, with its functions traced and checked against the originals."""

    length: int
    initial: _Part
    transition: _Part
    potential: _Part
    memory_limit: float  # on what any method may set up from it
    model: FeynmanKac

    @property
    def size(self) -> int:
        """d, the number of entries in a state."""
        return math.prod(self.initial.function.shape)

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of `within`, each (P, d). They are infinite if it is None."""
        box = box_of(self.model.within, self.length, self.initial.function.shape)
        shape = self.length, self.size
        return np.broadcast_to(box.lower, shape).copy(), np.broadcast_to(box.upper, shape).copy()

    def unconfined_potential(self) -> Program:
        """The user's own log potential, without the indicator of `within`."""
        program = self.potential.program
        return without_box(program) if self.model.is_confined() else program

    def first_states(self) -> tuple[np.ndarray, np.ndarray]:
        """Two draws of x_0, always the same."""
        return self.initial.function(fixed_key(0)), self.initial.function(fixed_key(1))

    def require(self, size: float, what: str) -> None:
        """Refuse some set-up, named by `what`, unless its bytes are within the limit."""
        require_memory(size, what, self.length, self.size, self.memory_limit)

    @property
    def traced(self) -> ModelPrograms:
        """The programs alone, as a pytree that compiled code can take."""
        first = self.initial
        move = self.transition
        programs = first.for_particles(), move.for_particles(), self.potential.program
        return ModelPrograms(*programs, first.gaussian_noise(), move.gaussian_noise(), self.length)

    def check_near(self, path: np.ndarray) -> None:
        """Check the reading again at a few times of a path from the posterior, (P, ...)."""
        times = np.unique((self.length * np.array([0.13, 0.59, 0.97])).astype(int))
        times = times[np.isfinite(path[times]).reshape(len(times), -1).all(axis=1)]
        later = times[times > 0]
        for part, points in (
            (self.potential, _points(times, path[times], False)),
            (self.transition, _points(later, path[later - 1], True)),
        ):
            if not part.agrees(points):
                raise _misread(part.function.name)


def check_reads(
    potential: Program, transition: Program | None, length: int, states: np.ndarray
) -> None:
    """Refuse data that end before the model does, and warn of other reads beyond an end."""
    times = np.arange(length)
    in_moves = (
        None
        if transition is None
        else indexing.overrun(transition, times[1:], states, fixed_key(0))
    )
    for name, found in (
        ("log_potential", indexing.overrun(potential, times, states)),
        ("transition", in_moves),
    ):
        if found is not None:
            message = (
                f"At time {found.time}, {name} reads beyond an array of length {found.size}, "
                f"and JAX gives it the last entry. The model's length is {length}. Give "
                "the array one entry for each time, or skip those times with jnp.where."
            )
            if name == "log_potential" and found.by_time:
                raise InputError(message)
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def read(
    model: FeynmanKac,
    memory_limit: float = CPU_LIMIT,
    check_indices: bool = True,
    preview: Callable[[Reading], None] | None = None,
) -> Reading:
    """Trace a model's functions, find their noise, and check both. Needs float64.

    A model that is too large for every method is refused before it is read. `preview` is shown the
    likeliest reading before the checks, which are slow for code that is new.
    """
    initial, transition, potential = functions_of(model, memory_limit)
    if initial.is_traced or transition.is_traced or potential.is_traced:
        raise traced_model()
    is_own = model.emission is None  # as any model that takes functions of the user's is
    lengths = (initial, model.length), (transition, model.length), (potential, None)
    candidates = [_candidates(function, length, is_own) for function, length in lengths]
    likeliest = [next(each) for each in candidates]
    if preview is not None:
        start, move, weight = likeliest
        preview(Reading(model.length, start, move, weight, memory_limit, model))
    starts, moves, potentials = (
        itertools.chain([first], rest) for first, rest in zip(likeliest, candidates, strict=True)
    )
    # Two first states, and two far to either side of them.
    a, b = (initial(fixed_key(i)) for i in range(2))
    reach = 4 * np.where(a == b, 1 + np.abs(a), np.abs(a - b))
    states = np.nan_to_num([a, b, a + reach, b - reach])
    times = np.rint((model.length - 1) * np.array([0, 1, 0.3, 0.7])).astype(int)
    later = np.maximum(times, 1)[: 4 * (model.length > 1)]
    # Outside the box any reading of the potential would pass.
    inside = states if potential.box is None else potential.box.nearest(times, states)
    reading = Reading(
        model.length,
        _checked(starts, [(fixed_key(i),) for i in range(2)]),
        _checked(moves, _points(later, states[: len(later)], True)),
        _checked(potentials, _points(times, inside, False)),
        memory_limit,
        model,
    )
    if check_indices:
        check_reads(reading.potential.program, reading.transition.program, model.length, states)
    return reading


def read_simulator(
    name: str,
    function: Callable[..., Value],
    times: np.ndarray,
    states: np.ndarray,
    is_checked: bool = True,
) -> Program:
    """Trace a function of (key, t, x), and check it at these times and states. Needs float64."""
    like = jax.ShapeDtypeStruct((), np.int64), jax.ShapeDtypeStruct(states.shape[1:], states.dtype)
    own = Function(name, function, fixed_key(0), *like)
    if not is_checked:
        return flatten(own.body)
    points = _points(np.resize(times[[0, -1]], len(states)), states, True)
    program = _checked(_candidates(own, None), points).program
    found = indexing.overrun(program, times, states, fixed_key(0))
    if found is not None:
        raise InputError(
            f"At time {found.time}, {name} reads beyond an array of length {found.size}. Extend "
            f"that array to time {times[-1]}, or forecast fewer steps."
        )
    return program
