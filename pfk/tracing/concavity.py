"""A proof by algebra that a function of a scalar state is concave on the whole line.

Each value carries what is known of its sign, its curvature, and the curvature of the log of its
size. Those facts depend on the signs of the data and the parameters, so they are arrays, and the
proof can be traced. `properties` proves more, for a vector state, but only on the host.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pfk.tracing.primitives import data_operands
from pfk.tracing.program import Op, Program, Value


class _Facts(NamedTuple):
    """What holds of a value v for every state. False means only that it is not known.

    A truth value is `positive` if it is always true, and `negative` if it is always false.
    """

    convex: Any = False
    concave: Any = False
    positive: Any = False  # v >= 0
    negative: Any = False  # v <= 0
    log_convex: Any = False  # of |v|, for a v that has one sign and is 0 always or never
    log_concave: Any = False
    floor: Any = np.nan  # |v| is this plus the exponential of an affine function
    ceiling: Any = np.nan  # |v| is this times a logistic or normal distribution function of one
    nonzero: Any = False

    @property
    def real(self) -> Any:
        """Whether it is a finite number, as whatever has a curvature is."""
        return self.convex | self.concave | self.log_convex | self.log_concave

    @property
    def affine(self) -> Any:
        """Whether it is both convex and concave."""
        return self.convex & self.concave

    def completed(self) -> "_Facts":
        """With all that follows from these facts."""
        is_exponential = self.log_convex & self.log_concave
        return self._replace(
            convex=self.convex | (self.positive & self.log_convex),
            concave=self.concave | (self.negative & self.log_convex),
            floor=jnp.where(is_exponential, 0.0, self.floor),
        )


class _Part(NamedTuple):
    """A value's place in the formula of the normal distribution function, which JAX writes as
    1 + erf(w) near 0, as erfc(|w|) below, and as 2 - erfc(|w|) above."""

    name: str
    of: "_Varying"  # w
    holds: Any = True  # whether its constants are the formula's own


class _Varying(NamedTuple):
    """A value that depends on the state."""

    facts: _Facts  # each in the value's shape
    like: Array  # the value at some state
    part: "_Part | None" = None


def _facts(value: Value) -> _Facts:
    """Those of any value. All is known of a constant, unless it is NaN."""
    if isinstance(value, _Varying):
        return value.facts
    if jnp.issubdtype(jnp.result_type(value), np.bool_):
        return _Facts(positive=value, negative=~value)
    is_real = ~jnp.isnan(value)
    none = jnp.full(jnp.shape(value), np.nan)
    return _Facts(
        is_real, is_real, value >= 0, value <= 0, is_real, is_real, none, none, abs(value) > 0
    )


def _oriented(rising: Any, falling: Any, factor: Any) -> tuple[Any, Any]:
    """A pair of opposite facts, once their value is multiplied by a constant."""
    return tuple(
        (factor == 0) | ((factor > 0) & same) | ((factor < 0) & other)
        for same, other in ((rising, falling), (falling, rising))
    )


def _scaled(v: _Facts, factor: Any) -> _Facts:
    """factor * v."""
    return _Facts(
        *_oriented(v.convex, v.concave, factor),
        *_oriented(v.positive, v.negative, factor),
        v.log_convex | (factor == 0),
        v.log_concave | (factor == 0),
        v.floor * abs(factor),
        v.ceiling * abs(factor),
        v.nonzero & (factor != 0),
    )


def _product(a: _Facts, b: _Facts) -> _Facts:
    """a * b, where both vary."""
    return _Facts(
        positive=(a.positive & b.positive) | (a.negative & b.negative),
        negative=(a.positive & b.negative) | (a.negative & b.positive),
        log_convex=a.log_convex & b.log_convex,
        log_concave=a.log_concave & b.log_concave,
    )


def _sum(a: _Facts, b: _Facts) -> _Facts:
    """a + b. Log-convex terms of one sign have a log-convex sum."""
    positive = a.positive & b.positive
    negative = a.negative & b.negative
    log_convex = (positive | negative) & a.log_convex & b.log_convex
    nonzero = (positive | negative) & (a.nonzero | b.nonzero)
    curvatures = a.convex & b.convex, a.concave & b.concave
    return _Facts(*curvatures, positive, negative, log_convex, nonzero=nonzero)


def _shifted(v: _Facts, constant: Any) -> _Facts:
    """v + constant. One less a distribution function is the same function, mirrored."""
    plain = _sum(v, _facts(constant))
    is_opposite = jnp.where(constant > 0, v.negative, v.positive)
    is_mirrored = is_opposite & (abs(constant) == v.ceiling)
    mirrored = _Facts(
        positive=constant > 0, negative=constant < 0, log_concave=True, ceiling=v.ceiling
    )
    floor = jnp.where(plain.positive | plain.negative, v.floor + abs(constant), np.nan)
    return _chosen(constant == 0, v, _chosen(is_mirrored, mirrored, plain._replace(floor=floor)))


def _chosen(condition: Any, then: _Facts, otherwise: _Facts) -> _Facts:
    """`jnp.where`, for each fact."""
    return _Facts(*map(functools.partial(jnp.where, condition), then, otherwise))


def _power(v: _Facts, exponent: Any) -> _Facts:
    """v ** exponent."""
    is_even = exponent % 2 == 0
    is_real = v.positive | (exponent % 1 == 0)
    bowl = (is_even & (v.affine | (v.negative & v.concave))) | (v.positive & v.convex)
    log_convex, log_concave = _oriented(v.log_convex, v.log_concave, exponent)
    result = _Facts(
        convex=bowl & (exponent >= 1),
        positive=is_even | v.positive,
        negative=(exponent % 2 == 1) & v.negative,
        log_convex=is_real & log_convex,
        log_concave=is_real & log_concave,
        ceiling=jnp.where((exponent == -1) & (v.floor > 0), 1 / v.floor, np.nan),
    )
    return _chosen(exponent == 1, v, result)


def _exp(v: _Facts) -> _Facts:
    """exp(v)."""
    return _Facts(positive=True, log_convex=v.convex, log_concave=v.concave)


def _log(v: _Facts) -> _Facts:
    """log(v)."""
    is_chance = v.positive & (v.ceiling > 0) & (v.ceiling <= 1)
    curvatures = v.positive & v.log_convex, v.positive & v.log_concave
    return _Facts(*curvatures, negative=is_chance, nonzero=is_chance)


def _distribution(v: _Facts) -> _Facts:
    """The logistic or the normal distribution function of v."""
    return _Facts(positive=True, log_concave=v.concave, ceiling=jnp.where(v.affine, 1.0, np.nan))


def _absolute(v: _Facts) -> _Facts:
    """|v|."""
    unsigned = _Facts(convex=v.affine, positive=True)
    return _chosen(v.positive, v, _chosen(v.negative, _scaled(v, -1.0), unsigned))


def _larger(a: _Facts, b: _Facts) -> _Facts:
    """max(a, b), or its smooth form log(exp(a) + exp(b))."""
    return _Facts(convex=a.convex & b.convex, positive=a.positive | b.positive)


_OF_ONE: dict[str, Callable[[_Facts], _Facts]] = {
    "neg": lambda v: _scaled(v, -1.0),
    "abs": _absolute,
    "exp": _exp,
    "expm1": lambda v: _shifted(_exp(v).completed(), -1.0),
    "log": _log,
    "log1p": lambda v: _log(_shifted(v, 1.0)),
    "square": lambda v: _power(v, 2.0),
    "sqrt": lambda v: _power(v, 0.5),
    "rsqrt": lambda v: _power(v, -0.5),
    "cosh": lambda v: _Facts(positive=True, log_convex=v.affine),
    "logistic": _distribution,
    "ndtr": _distribution,
    "erfc": lambda v: _scaled(_distribution(_scaled(v, -1.0)), 2.0),
    "log_ndtr": lambda v: _Facts(concave=v.concave, negative=True),
}


def _plus(a: Value, b: Value) -> _Facts:
    """a + b, of which at least one varies."""
    if not isinstance(a, _Varying):
        return _shifted(b.facts, a)
    return _sum(a.facts, b.facts) if isinstance(b, _Varying) else _shifted(a.facts, b)


def _times(a: Value, b: Value) -> _Facts:
    """a * b, of which at least one varies."""
    if not isinstance(a, _Varying):
        return _scaled(b.facts, a)
    if not isinstance(b, _Varying):
        return _scaled(a.facts, b)
    return _power(a.facts, 2.0) if a is b else _product(a.facts, b.facts)


def _changed(value: Value, rule: Callable[[_Facts], _Facts], plain: Callable[[Any], Any]) -> Value:
    """A function of one value: by its rule if the value varies, and else by computing it."""
    if isinstance(value, _Varying):
        return value._replace(facts=rule(value.facts).completed())
    return plain(value)


def _raised(base: Value, exponent: Value) -> _Facts:
    """base ** exponent."""
    if not isinstance(exponent, _Varying):
        return _power(base.facts, exponent)
    if isinstance(base, _Varying):
        return _Facts()
    return _chosen(base > 0, _exp(_scaled(exponent.facts, jnp.log(base))), _Facts())


_OF_TWO: dict[str, Callable[[Value, Value], _Facts]] = {
    "add": _plus,
    "sub": lambda a, b: _plus(a, _changed(b, _OF_ONE["neg"], jnp.negative)),
    "mul": _times,
    "div": lambda a, b: _times(a, _changed(b, lambda v: _power(v, -1.0), jnp.reciprocal)),
    "pow": _raised,
    "max": lambda a, b: _larger(_facts(a), _facts(b)),
    "logaddexp": lambda a, b: _larger(_facts(a), _facts(b)),
    "min": lambda a, b: _scaled(_larger(_scaled(_facts(a), -1.0), _scaled(_facts(b), -1.0)), -1.0),
}


def _rearranged(op: Op, values: tuple[Value, ...], data: tuple[int, ...]) -> list[_Facts]:
    """For an operation that only moves or selects those operands, each fact moves with them."""
    moved = []
    for field in range(len(_Facts._fields)):
        operands = list(values)
        for i in data:
            operands[i] = jnp.asarray(_facts(values[i])[field], float)
        results = op.apply(*operands)
        is_flag = _Facts._fields[field] not in ("floor", "ceiling")
        moved.append([result == 1 if is_flag else result for result in results])
    return [_Facts(*each) for each in zip(*moved, strict=True)]


def _truth(name: str, values: tuple[Value, ...]) -> _Facts:
    """Those of a test, such as `isnan`, whose outcome no state may change."""
    a = _facts(values[0])
    b = _facts(values[-1])
    if name == "or":
        return _Facts(positive=a.positive | b.positive, negative=a.negative & b.negative)
    if name == "and":
        return _Facts(positive=a.positive & b.positive, negative=a.negative | b.negative)
    if name == "not":
        return _Facts(positive=a.negative, negative=a.positive)
    if name not in ("eq", "ne"):
        return _Facts()
    if values[0] is values[1]:
        equal = _Facts(positive=a.real)
    else:
        equal = _Facts(negative=a.nonzero & b.positive & b.negative)
    return equal if name == "eq" else _Facts(positive=equal.negative, negative=equal.positive)


def _part(name: str, values: tuple[Value, ...]) -> _Part | None:
    """The place of an operation's result in that formula, if it has one."""
    first = values[0]
    last = values[-1]
    parts = [getattr(value, "part", None) for value in values]
    names = [part and part.name for part in parts]
    if name in ("abs", "erf"):
        return _Part(name, first)
    if name == "gt" and not isinstance(last, _Varying):
        return _Part("is above", first, last == 0)
    if name == "erfc" and names == ["abs"]:
        return _Part("below", first.part.of)
    if (name, names) in (("sub", [None, "below"]), ("add", [None, "erf"])):
        whole = _Part("above", last.part.of, 2) if name == "sub" else _Part("all", last.part.of, 1)
        return None if isinstance(first, _Varying) else whole._replace(holds=first == whole.holds)
    if name == "select_n" and (names == ["is above", "below", "above"] or names[1:] == ["all"] * 2):
        used: list[Any] = parts[names[1] == "all" :]
        if all(part.of is last.part.of for part in used):
            return _Part(
                "all", last.part.of, functools.reduce(jnp.logical_and, (p.holds for p in used))
            )
    return None


def _derived(op: Op, values: tuple[Value, ...]) -> list[_Facts]:
    """The facts of an operation's results. Nothing is known of one that has no rule."""
    varying = {i for i, value in enumerate(values) if isinstance(value, _Varying)}
    data = tuple(range(1, len(values))) if op.name == "select_n" else data_operands(op)
    if op.dtype == bool and data is None:
        return [_truth(op.name, values)]
    if op.name == "select_n" and 0 in varying and len(values) == 3 and values[0].like.dtype == bool:
        test, otherwise, then = map(_facts, values)
        return [_chosen(test.positive, then, _chosen(test.negative, otherwise, _Facts()))]
    if op.dtype != np.float64:
        return [_Facts()] * len(op.outputs)
    if op.name in _OF_ONE:
        return [_OF_ONE[op.name](values[0].facts)]
    if op.name in _OF_TWO:
        return [_OF_TWO[op.name](*values)]
    if op.name == "integer_pow":
        return [_power(values[0].facts, float(dict(op.params)["y"]))]
    if op.name == "reduce_sum":
        return [_Facts(*(fact.all(dict(op.params)["axes"]) for fact in values[0].facts[:4]))]
    if data is not None and varying <= set(data):
        return _rearranged(op, values, data)
    return [_Facts()] * len(op.outputs)


def _apply(op: Op, *values: Value) -> list[Value]:
    """One operation of the proof."""
    results = op.apply(*(v.like if isinstance(v, _Varying) else v for v in values))
    if not any(isinstance(value, _Varying) for value in values):
        return results
    arrays = tuple(v if isinstance(v, _Varying) else jnp.asarray(v) for v in values)
    derived = _derived(op, arrays)
    part = _part(op.name, arrays)
    if part is not None and part.name == "all":
        derived = [_chosen(part.holds, _scaled(_distribution(part.of.facts), 2.0), _Facts())]
    return [
        _Varying(
            _Facts(*(jnp.broadcast_to(f, jnp.shape(like)) for f in facts.completed())), like, part
        )
        for facts, like in zip(derived, results, strict=True)
    ]


def proved_concave(potential: Program, times: Array) -> Array:
    """Whether a function of (t, x), for a scalar x, is proved concave at all these times."""
    state = _Varying(_Facts(*map(jnp.asarray, _Facts(True, True))), jnp.zeros(()))
    potential = jax.lax.stop_gradient(potential)
    return jax.vmap(lambda t: _facts(potential.run((t, state), _apply)).concave)(times).all()
