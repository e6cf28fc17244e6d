"""Put knots on both sides of each jump of a function with many, such as a table read at x.

Both ends of a cell with a jump take the larger side, and each end's hat spreads that over its other
cell too. So a jump gets three narrow cells: one that holds it, and a guard on either side.

Nothing here needs proof: the knots affect the cost of a draw, and never its law.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.analysis.intervals.refine import gradient
from pfk.analysis.intervals.spans import Span
from pfk.base.runtime import backend
from pfk.base.runtime.chunks import in_chunks
from pfk.envelopes.grid.form import Form
from pfk.envelopes.grid.knots import Knots

KNOTS_FOR_A_JUMP = 4
MANY_JUMPS = 2.5  # per time. Fewer are left to ordinary refinement, which saves a compilation.
_HALVINGS = 14
_MOST_IN_A_CELL = 32
_GROUP = 32  # cells of one time, which share what the model works out for that time
_GROUPS = 128  # groups in one compiled call
_GUARDS = np.array([-1.0, 0.0, 1.0, 2.0])  # the knots, in widths of the cell with the jump


def _is_smooth(form: Form, t: Array, box: Span) -> Array:
    """Whether the model's functions are proved not to jump within a box."""
    programs = (form.potential, form.mean, *[form.sd] * form.varying)
    slopes = [gradient(program, (t,), box) for program in programs]
    return jnp.isfinite(jnp.array(slopes)).all()


@backend.host_jit()
def _first_jumps(form: Form, times: Array, cells: Span) -> tuple[Array, Array, Array]:
    """Find the lowest jump in each of the cells (groups, _GROUP) by bisection.

    Returns:
        The knots around the jump, whether it is alone between them, and whether another follows.
    """

    def one(t: Array, cell: Span) -> tuple[Array, Array, Array]:
        def test(i: Array, state: tuple[Span, Array]) -> tuple[Span, Array]:
            box, smooth = state
            middle = box.lo / 2 + box.hi / 2
            guard = 2 * box.hi - box.lo
            # The last two iterations test the guard beyond the jump, and the rest of the cell.
            which = jnp.maximum(i - _HALVINGS + 1, 0)
            lo = jnp.stack([box.lo, box.hi, guard])[which]
            hi = jnp.stack([middle, guard, jnp.maximum(cell.hi, guard)])[which]
            answer = _is_smooth(form, t, Span(lo, hi))
            halved = Span(jnp.where(answer, middle, box.lo), jnp.where(answer, box.hi, middle))
            box = jax.tree.map(functools.partial(jnp.where, which == 0), halved, box)
            return box, smooth.at[which].set(answer)

        box, smooth = lax.fori_loop(0, _HALVINGS + 2, test, (cell, jnp.zeros(3, bool)))
        return box.lo + (box.hi - box.lo) * _GUARDS, smooth[1], ~smooth[2]

    return jax.vmap(jax.vmap(one, (None, 0)))(times, cells)


def _search(form: Form, times: np.ndarray, cells: Span) -> list[np.ndarray]:
    """Find the lowest jump in each of n cells, whose times must be sorted, as `_first_jumps`."""
    rank = np.arange(len(times)) - np.searchsorted(times, times)
    place = rank % _GROUP
    group = (place == 0).cumsum() - 1
    grouped = np.zeros((2, group[-1] + 1, _GROUP))
    grouped[:, group, place] = cells
    search = functools.partial(_first_jumps, form)
    found = in_chunks(search, (times[place == 0], Span(*grouped)), _GROUPS)
    return [part[group, place] for part in found]


def find_jumps(form: Form, knots: Knots, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the jumps in the cells to the right of the knots with the indices `cells`.

    For each of n jumps it returns that index, and the new knots (n, 4) to put around the jump.
    """
    times = np.searchsorted(knots.first, cells, "right") - 1
    starts = knots.x[cells]
    slots = [cells[:0]]
    around = [np.empty((0, KNOTS_FOR_A_JUMP))]
    form = jax.device_put(form)
    for _ in range(_MOST_IN_A_CELL):
        if not len(cells):
            break
        found, alone, more = _search(form, times, Span(starts, knots.x[cells + 1]))
        slots.append(cells[alone])
        around.append(found[alone])
        going = alone & more
        cells = cells[going]
        times = times[going]
        starts = found[going, -1]
    return np.concatenate(slots), np.concatenate(around)


def most_central(knots: Knots, slots: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Choose at most `room` (P,) of these knots at each time, nearest to its middle knot first.

    Returns indices into `slots`.
    """
    times = np.searchsorted(knots.first, slots, "right") - 1
    order = np.lexsort((np.abs(slots - (knots.first + knots.size // 2)[times]), times))
    rank = np.arange(len(order)) - np.searchsorted(times[order], times[order])
    return order[rank < room[times[order]]]


def with_knots(knots: Knots, slots: np.ndarray, added: np.ndarray) -> Knots:
    """Insert the new knots `added` (n, k), each row at the time of one of the knots `slots`.

    The number at each time may then not be a multiple of TILE.
    """
    times = knots.each(np.arange(len(knots.size)))
    times = np.concatenate([times, np.repeat(times[slots], added.shape[1])])
    x = np.concatenate([knots.x, added.ravel()])
    order = np.lexsort((x, times))
    x = x[order]
    is_new = np.append(True, x[1:] != x[:-1])
    return Knots(x[is_new], np.bincount(times[order][is_new]))
