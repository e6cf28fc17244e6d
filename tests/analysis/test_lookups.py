"""Tables that are read at a place which depends on the state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.ndimage import map_coordinates

from pfk.analysis.intervals.interpreter import evaluate
from pfk.analysis.intervals.spans import Span
from pfk.analysis.tracing.structure import looks_up_state
from tests.analysis.test_enclosures import program_of

pytestmark = pytest.mark.usefixtures("x64")
V = np.random.default_rng(0).normal(size=(3, 12))
NODES = np.sort(np.random.default_rng(1).uniform(-6, 6, 12))
HOLES = np.array([0.5, np.nan, -np.inf, 2.0, np.inf, 1.0])


def cell(x):
    return jnp.floor(x).astype(int)


LOOKUPS = {
    "clipped": lambda x: jnp.asarray(V)[1, jnp.clip(jnp.floor(x) + 6, 0, 11).astype(int)],
    "negative and clamped": lambda x: jnp.asarray(V)[2][cell(x)],
    "first axis": lambda x: jnp.asarray(V.T)[cell(x) % 12, 1],
    "float remainder": lambda x: jnp.asarray(V)[0, (jnp.floor(x) % 4).astype(int)],
    "floor division": lambda x: jnp.asarray(V)[0, (x // 2).astype(int) + 5],
    "NaN beyond": lambda x: jnp.take(V[0], cell(x)),
    "own filler": lambda x: jnp.take(V[0], cell(x) + 8, fill_value=7.0),
    "several": lambda x: jnp.asarray(V)[1, cell(x) % 9 + jnp.arange(3)].sum(),
    "two axes": lambda x: jnp.asarray(V)[cell(x / 3) % 3, cell(x) % 12],
    "window": lambda x: jax.lax.dynamic_slice(V[0], (cell(x) + 6,), (3,)).sum(),
    "of the state": lambda x: jnp.stack([x, -(x**2), jnp.sin(x)])[cell(x) % 3],
    "holes": lambda x: jnp.asarray(HOLES)[cell(x) % 6],
    "marks": lambda x: jnp.where(jnp.asarray(V > 0)[0, cell(x) % 12], x, 0.0),
    "kinds": lambda x: jnp.asarray(V)[0, jnp.array([3, 0, 7, 1])[cell(x) % 4]],
    "searched": lambda x: jnp.asarray(V)[0, jnp.searchsorted(NODES[1:], x)],
    "interp": lambda x: jnp.interp(x, NODES, V[0]),
    "by hand": lambda x: map_coordinates(V[0], [x + 6], 1, mode="nearest"),
}


@pytest.mark.parametrize("name", LOOKUPS)
def test_lookups_are_enclosed_and_narrow_boxes_are_tight(name):
    function = LOOKUPS[name]
    rng = np.random.default_rng(0)
    lo = np.concatenate([rng.uniform(-15, 15, 300), np.arange(-15.0, 15), NODES, [-np.inf, 3]])
    hi = np.append(lo[:-2] + 10 ** rng.uniform(-2, 1.3, 342), [-2, np.inf])
    hi[:60] = lo[:60] + 1e-6
    program = program_of(function)
    if any(op.name == "call_hi_primitive" for op in program.code.ops) and name == "searched":
        pytest.skip("This JAX hides the steps of searchsorted, so pfk refuses it by name.")
    found = jax.jit(jax.vmap(lambda box: evaluate(program, (), box, jnp.ones(()))[:2]))(
        Span(lo, hi)
    )
    (least, greatest), slope = jax.tree.map(lambda a: np.asarray(a)[:, None], found)
    x = np.linspace(np.maximum(lo, -1e3), np.minimum(hi, 1e3), 200, axis=1)
    y = np.asarray(jax.jit(jax.vmap(jax.vmap(function)))(x))
    assert ((least <= y) & (y <= greatest) | np.isnan(y)).all()
    with np.errstate(invalid="ignore"):
        rise = np.diff(y) / np.diff(x)
        assert ((slope.lo - 1e-4 <= rise) & (rise <= slope.hi + 1e-4) | np.isnan(rise)).all()
        finite = np.isfinite(y[:60, 0])
        assert ((greatest - least)[:60, 0][finite] < 1e-3).all()
        assert np.isfinite(slope.hi[:60, 0][finite]).all()
    if name not in ("of the state", "holes", "marks"):
        assert greatest.max() < 20


def test_a_read_that_may_be_nan_says_so():
    program = program_of(LOOKUPS["NaN beyond"])
    doubts = [evaluate(program, (), Span(*jnp.array(box))).doubt for box in ([1.0, 9], [9.0, 13])]
    assert doubts == [0, 2]


def test_nodes_out_of_order_give_no_bound():
    program = program_of(lambda x: jnp.interp(x, NODES[::-1], V[0]))
    assert evaluate(program, (), Span(*jnp.array([0.0, 0.1]))).range.hi == np.inf


def test_reads_by_the_state_are_told_from_others():
    assert all(
        looks_up_state(program_of(LOOKUPS[name])) for name in ("clipped", "several", "interp")
    )
    assert not looks_up_state(program_of(lambda x: jnp.stack([x, -x])[np.array([1, 0])].sum()))
