"""The compiled functions that the host's `Pool` calls.

A call can be as short as a millisecond, and each array that crosses to or from the device adds to
that. So the steps travel as one array, and the counts come back as another, the *report*.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.base.randomness.streams import Label
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Table, rows
from pfk.forests.algorithm import Steps
from pfk.forests.pools import kernel
from pfk.forests.pools.growth import segment_ends
from pfk.forests.pools.history import History, Record, empty_history
from pfk.forests.pools.layout import Layout
from pfk.forests.pools.particles import empty_workspace
from pfk.forests.pools.usage import Usage
from pfk.forests.system import System


def pack_steps(steps: Steps) -> np.ndarray:
    """Put K steps into one array (K, 5) of int64. A row of zeros is an inactive step."""
    halves = (half.view(np.int64) for half in steps.label)
    return np.stack([*halves, steps.active, steps.member, steps.num_roots], axis=1, dtype=np.int64)


def _steps(packed: Array) -> Steps:
    """Unpack, on the device, the steps that `pack_steps` put into one array."""
    *halves, active, member, num_roots = packed.T
    label = Label(*(lax.bitcast_convert_type(half, jnp.uint64) for half in halves))
    return Steps(label, active > 0, member, num_roots)


def _report(usage: Usage | Array, *columns: Table) -> Array:
    """Pack a call's results into one array of floats: the usage, then a row for each step."""
    return jnp.concatenate([jnp.asarray(usage), jnp.stack(columns, axis=1, dtype=float).ravel()])


def read_report(report: Array, width: int) -> tuple[Usage, np.ndarray]:
    """Unpack a report into the usage of the call and a row of numbers for each of its steps."""
    usage, values = np.split(np.asarray(report), [len(Usage._fields)])
    return Usage._make(usage.astype(np.int64)), values.reshape(width, -1)


# A history is zeroed on the device, since doing so on the host and copying takes twice as long.
new_history = backend.host_jit(static_argnums=(0, 1))(empty_history)
new_workspace = backend.host_jit(static_argnums=(0, 1))(empty_workspace)


class Job(enum.IntEnum):
    """What one call of `_points` grows. It is data, so that the jobs share their compiled code."""

    FREE = 0  # the proposals and the bystanders
    SIDES = 1  # the siblings of the spines
    CANDIDATES = 2  # all the candidates of the Poisson bound


def _points(
    system: System, packed: Array, by_time: Array, job: Array, history: History, capacity: int
) -> tuple[Array, Array, History]:
    """Do a `Job` for K packed steps.

    `by_time` (P, most_spines(K), ...) holds the spines. Returns the report of the leaves, the table
    of segments and the history.
    """
    dynamics, law, bound = system
    steps = _steps(packed)
    spined = job != Job.FREE
    first = rows(steps, slice(by_time.shape[1]))
    first = first._replace(active=first.active & spined)
    spines = kernel.siblings_of(dynamics, law, bound, first, by_time, job == Job.SIDES)
    leaves, usage, segments, history = kernel.point_forests(
        dynamics, law, steps, history, capacity, spines=spines, spined=spined
    )
    return _report(usage, *leaves), segments, history


@backend.host_jit(static_argnums=(5, 6))
def picked(
    packed: Array,
    report: Array,
    history: History,
    segments: Array,
    stops: Array,
    capacity: int,
    reserved: int,
) -> tuple[Array, Array]:
    """Pick the proposed paths of free forests that have been grown, and compute each step's slack.

    Returns a report of the proposals' leaves and the slacks, and the paths. It does not depend on
    the model, so all models of one shape share its compiled code.
    """
    steps = _steps(packed)
    usage, leaves = jnp.split(report, [len(Usage._fields)])
    proposed, bystanders = leaves.reshape(-1, 2).T
    stops = segment_ends(stops)
    record = Record(history, segments, stops, Layout(capacity, 0).tile, reserved)
    paths = kernel.picked_paths(steps, proposed.astype(jnp.int32), record)
    return _report(usage, proposed, steps.slack(proposed, bystanders)), paths


def _bounds(system: System, packed: Array, capacity: int) -> Array:
    """Compute the bound of each packed step, and return them as a report."""
    bounds, usage = system.bound(system.dynamics, system.law, _steps(packed), capacity)  # type: ignore[arg-type]
    return _report(usage, bounds)


class Calls(NamedTuple):
    """The compiled functions that grow the points and the bounds of one system."""

    points: Callable[..., Any]  # as `_points`; the history that it is given is donated
    bounds: Callable[..., Array]  # as `_bounds`


def calls_for(system: System) -> Calls:
    """Compile a system's calls with the fastest options that are safe for its operations."""
    mode = backend.fastest_mode(system.dynamics.operations())
    return Calls(backend.compiled(_points, mode, 5, 4), backend.compiled(_bounds, mode, 2))
