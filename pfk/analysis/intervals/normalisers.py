"""Tighten the ranges within softmax and logsumexp, by facts that interval arithmetic misses.

An array less its own maximum is at most 0. The exponentials of that sum to at least 1. And a
positive array over its own sum is at most 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pfk.analysis.intervals import spans
from pfk.analysis.intervals.rules import Enclosure
from pfk.analysis.intervals.spans import Span
from pfk.analysis.tracing.known import moved
from pfk.analysis.tracing.primitives import LAYOUTS
from pfk.analysis.tracing.program import Op, Value

_NEARLY_ONE = 1 - 1e-12  # the least that a rounded sum of weights can be, if one of them is 1


class _Fact(NamedTuple):
    """What is known of a value that came from the maximum or the sum of an array."""

    value: Enclosure  # kept alive, so that Python does not reuse its id
    kind: str
    source: Enclosure  # the array that was reduced
    members: np.ndarray  # for each entry of the source, the group in which it was reduced
    groups: np.ndarray  # the group that each of this value's entries stands for


class Normalisers:
    """Tracks which values in one evaluation came from the maximum or the sum of an array."""

    def __init__(self) -> None:
        self.facts: dict[int, _Fact] = {}

    def narrow(self, op: Op, values: Sequence[Value], result: Value) -> Value:
        """Record how `result` came from a maximum or a sum, and tighten its range if that helps."""
        if not isinstance(result, Enclosure):
            return result
        last = values[-1]
        fact = self.facts.get(id(values[-1]))
        if result is last:
            return result
        if op.name in ("reduce_max", "reduce_sum"):
            shape = jnp.shape(last.range.lo)
            axes = dict(op.params)["axes"]
            groups = np.arange(jnp.size(result.range.lo)).reshape(jnp.shape(result.range.lo))
            members = np.broadcast_to(np.expand_dims(groups, axes), shape)
            if fact and fact.kind == "weights" and np.array_equal(fact.members, members):
                result = _within(result, fact, _NEARLY_ONE, jnp.inf)
            fact = _Fact(result, op.name, last, members, groups)
        elif fact is None:
            return result
        elif op.name in LAYOUTS and fact.kind.startswith("reduce"):
            fact = fact._replace(groups=moved(op.apply, fact.groups)[0])
        elif op.name == "is_finite" and fact.kind == "reduce_max":
            fact = fact._replace(kind="finite")
        elif op.name == "select_n" and fact.kind == "reduce_max":
            test = self.facts.get(id(values[0]))  # logsumexp guards against an infinite maximum
            if not test or test.kind != "finite" or test.groups is not fact.groups:
                return result
        elif op.name == "exp" and fact.kind == "shifted":
            fact = fact._replace(kind="weights")
        elif (
            op.name not in ("sub", "div")
            or values[0] is not fact.source
            or (fact.groups != fact.members).any()
        ):
            return result
        elif (op.name, fact.kind) == ("sub", "reduce_max"):
            result = _within(result, fact, -jnp.inf, 0.0)
            fact = fact._replace(kind="shifted")
        elif (op.name, fact.kind) == ("div", "reduce_sum"):
            return _within(
                result, fact, -jnp.inf, jnp.where((fact.source.range.lo >= 0).all(), 1, jnp.inf)
            )
        else:
            return result
        self.facts[id(result)] = fact._replace(value=result)
        return result


def _within(a: Enclosure, fact: _Fact, lo: Value, hi: Value) -> Enclosure:
    """Narrow a range to these limits, unless the array behind the fact may hold NaN."""
    real = True if fact.source.doubt is None else (fact.source.doubt == 0).all()
    return a._replace(range=spans.choose(real, spans.meet(a.range, Span(lo, hi)), a.range))
