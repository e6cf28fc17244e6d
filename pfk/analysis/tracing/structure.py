"""What can be read off a program's code: what depends on an argument, and to what degree."""

from collections import Counter
from typing import NamedTuple

from pfk.analysis.tracing.primitives import READS, linear_operands
from pfk.analysis.tracing.program import Op, Program

NOT_POLYNOMIAL = 1000


class Degree(NamedTuple):
    """Upper bounds on the polynomial degree in the state and in the noise."""

    state: int = 0
    noise: int = 0
    mixed: bool = False  # whether some term involves both


def _degree(op: Op, inputs: list[Degree]) -> Degree:
    """Bound the polynomial degree of an operation's result, from the degrees of its operands."""
    params = dict(op.params)
    state = max(d.state for d in inputs)
    noise = max(d.noise for d in inputs)
    mixed = any(d.mixed for d in inputs)
    linear = linear_operands(op)
    if all(d == Degree() for i, d in enumerate(inputs) if i not in linear):
        return Degree(state, noise, mixed)
    if op.name in ("mul", "dot_general"):
        a, b = inputs
        mixed |= bool(a.state and b.noise) or bool(a.noise and b.state)
        return Degree(a.state + b.state, a.noise + b.noise, mixed)
    power = {"square": 2, "integer_pow": params.get("y", -1)}.get(op.name, -1)
    power = power if power >= 0 else NOT_POLYNOMIAL
    state, noise = (min(d * power, NOT_POLYNOMIAL) for d in (state, noise))
    return Degree(state, noise, bool(state and noise))


def degree(program: Program, *, state: int | None, noise: int | None = None) -> Degree:
    """The degree of `program`, given which argument is the state and which the noise."""
    degrees = {state: Degree(state=1), noise: Degree(noise=1)}
    for op in program.code.ops:
        if op.inputs:
            result = _degree(op, [degrees.get(i, Degree()) for i in op.inputs])
            degrees.update(dict.fromkeys(op.outputs, result))
    return degrees.get(program.code.output, Degree())


def dependents(program: Program, argument: int) -> set[int]:
    """The registers that depend on an argument."""
    found = {argument}
    for op in program.code.ops:
        if found.intersection(op.inputs):
            found.update(op.outputs)
    return found


def looks_up_state(program: Program) -> bool:
    """Whether it reads a table at a place that depends on the last argument."""
    varying = dependents(program, program.code.num_arguments - 1)
    reads = (op for op in program.code.ops if op.name in READS)
    return any(varying.intersection(op.inputs[1:]) for op in reads) or any(
        op.name == "interp" and op.inputs[0] in varying for op in program.code.ops
    )


def uses_state_once(program: Program) -> bool:
    """Whether no value that depends on the last argument is read twice, or spread out."""
    varying = dependents(program, program.code.num_arguments - 1)
    reads = Counter(i for op in program.code.ops for i in op.inputs if i in varying)
    summed = any(
        op.name in ("reduce_sum", "dot_general") and varying.intersection(op.inputs)
        for op in program.code.ops
    )
    return max(reads.values(), default=0) <= 1 and not summed
