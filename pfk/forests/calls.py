"""The compiled calls that a pool makes.

A call can be as short as a millisecond, and each array that crosses to or from the device adds
to that. So the steps travel as one array, and so do the counts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.forests import kernel
from pfk.forests.growth import run_ends
from pfk.forests.history import History, Record, empty_history
from pfk.forests.layout import Layout
from pfk.forests.steps import Steps
from pfk.forests.system import System
from pfk.forests.usage import Usage
from pfk.randomness.streams import Label
from pfk.runtime import backend
from pfk.runtime.arrays import Table, rows


def pack_steps(steps: Steps) -> np.ndarray:
    """(K, 5) int64. A row of zeros is padding."""
    halves = (half.view(np.int64) for half in steps.label)
    return np.stack([*halves, steps.active, steps.member, steps.num_roots], axis=1, dtype=np.int64)


def _steps(packed: Array) -> Steps:
    """The inverse of `pack_steps`, on the device."""
    *halves, active, member, num_roots = packed.T
    label = Label(*(lax.bitcast_convert_type(half, jnp.uint64) for half in halves))
    return Steps(label, active > 0, member, num_roots)


def _report(usage: Usage | Array, *columns: Table) -> Array:
    """One array of floats: the usage, and then a row of the columns for each step."""
    return jnp.concatenate([jnp.asarray(usage), jnp.stack(columns, axis=1, dtype=float).ravel()])


def read_report(report: Array, width: int) -> tuple[Usage, np.ndarray]:
    """The usage of a call, and a row of numbers for each of its steps."""
    usage, values = np.split(np.asarray(report), [len(Usage._fields)])
    return Usage._make(usage.astype(np.int64)), values.reshape(width, -1)


# On the device, since clearing it on the host and copying it takes twice as long.
new_history = backend.host_jit(static_argnums=(0, 1))(empty_history)


def _points(
    system: System, packed: Array, by_time: Array, spined: Array, history: History, capacity: int
) -> tuple[Array, Array, History]:
    """For K steps. `by_time` (P, most_spines(K), ...) holds spines, which count if `spined`."""
    dynamics, law, _ = system
    steps = _steps(packed)
    spines = kernel.spines_of(dynamics, law, rows(steps, slice(by_time.shape[1])), by_time)
    leaves, usage, runs, history = kernel.point_forests(
        dynamics, law, steps, history, capacity, spines=spines, spined=spined
    )
    return _report(usage, *leaves), runs, history


@backend.host_jit(static_argnums=5)
def picked(
    packed: Array, report: Array, history: History, runs: Array, stops: Array, capacity: int
) -> tuple[Array, Array]:
    """After free forests: their report with the slack for the bystanders, and their paths.

    It does not depend on the model, so all models of one shape share it.
    """
    steps = _steps(packed)
    usage, leaves = jnp.split(report, [len(Usage._fields)])
    proposed, bystanders = leaves.reshape(-1, 2).T
    stops = run_ends(stops)
    record = Record(history, runs, stops, Layout(capacity, 0).tile, kernel.most_spines(len(packed)))
    paths = kernel.picked_paths(steps, proposed.astype(jnp.int32), record)
    return _report(usage, proposed, steps.slack(proposed, bystanders)), paths


def _bounds(system: System, packed: Array, capacity: int) -> Array:
    """The report of the bounds of some steps."""
    bounds, usage = system.bound(system.dynamics, system.law, _steps(packed), capacity)  # type: ignore[arg-type]
    return _report(usage, bounds)


class Calls(NamedTuple):
    """Only `bounds` needs the system's bound. Without it, `points` is compiled less often."""

    points: Callable[..., Any]  # gives a report, the runs and the history, which it uses up
    bounds: Callable[..., Array]


def calls_for(system: System) -> Calls:
    """The calls, compiled in the fastest mode that is safe for the model's operations."""
    mode = backend.fastest_mode(system.dynamics.operations())
    return Calls(backend.compiled(_points, mode, 5, 4), backend.compiled(_bounds, mode, 2))
