"""The public `cftp` and the paper's steps, which can go inside `jit`, `vmap` and `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pfk.base.errors import InputError
from pfk.base.randomness import streams
from pfk.base.runtime import checks
from pfk.base.runtime.kernels import kept_jit
from pfk.base.runtime.meshes import off_the_mesh, per_shard, unsharded
from pfk.forests import coupling
from pfk.forests.algorithm import BoundInfo, StepInfo
from pfk.forests.plan import ForestPlan
from pfk.results.plan import CouplingInfo, Plan, Status, first_failure, unless_failed


def _in_jax(values: ArrayLike) -> Array:
    """Convert values to an array of JAX's, which outside a trace lies on no mesh."""
    return jnp.asarray(unsharded(values))


def _on_device(plan: Plan) -> Plan:
    """Convert a plan's arrays to JAX's. Raises if it is stacked, or if float64 is off."""
    if not isinstance(plan, Plan):
        raise InputError(f"Expected a plan from pfk.prepare(key, model); got {type(plan)}.")
    if not jax.enable_x64.value or plan.log_unit.dtype != np.float64:
        raise InputError(
            "Exact draws need float64. Turn it on before the plan is stacked or traced: "
            f"{checks.X64_REMEDY} pfk.sample does that by itself."
        )
    if plan.log_unit.ndim:
        raise InputError("This plan is stacked. Map over it with jax.vmap.")
    with off_the_mesh():
        return jax.tree.map(_in_jax, plan)


def _for_forests(plan: Plan) -> ForestPlan:
    """Convert a plan as `_on_device` does, and raise unless it is one for the forests."""
    plan = _on_device(plan)
    if not isinstance(plan, ForestPlan):
        raise InputError("The paper's steps grow forests. Prepare with method='forests'.")
    return plan


@kept_jit
def _draw(key: Array, plan: Plan, max_steps: Array) -> tuple[Array, CouplingInfo]:
    """Draw the path of this key. A fault in the plan's set-up shows in the status."""
    fault = plan.fault()
    path, info = plan.draw(streams.from_key(key), jnp.where(fault == Status.OK, max_steps, 0))
    status = first_failure(fault, info.status)
    ok = status == Status.OK
    return unless_failed(path, ok), CouplingInfo(ok, status, info.coupling_steps)


def cftp(key: Array, plan: Plan, *, max_steps: int = 100_000) -> tuple[Array, CouplingInfo]:
    """Make one exact draw. This is pure, has fixed shapes, and needs float64.

    `cftp(jax.random.fold_in(key, i), plan)` is draw i of `pfk.sample(key, plan, n)`.

    Args:
        key: a JAX key of either kind.
        plan: from `prepare`, of any method.
        max_steps: the most coupling steps, or proposals of an envelope.

    Returns:
        The path, (P,) or (P, d), and an `info` with `ok`, `status` and `coupling_steps`. Where
        `ok` is false the path is all NaN, or all the least int64. Never drop such a chain, since
        the survivors are biased: replay its key with more room, as `pfk.sample` does.

    Examples:
        >>> import pfk
        >>> environment = pfk.models.bernoulli_environment(jax.random.key(0), 16, 0.5)
        >>> model = pfk.models.directed_polymer(environment, beta=1.0)
        >>> plan = pfk.prepare(jax.random.key(1), model)
        >>> keys = jax.random.split(jax.random.key(2), 24)
        >>> with jax.enable_x64(True):
        ...     paths, info = jax.jit(jax.vmap(cftp, in_axes=(0, None)))(keys, plan)
        >>> paths.shape, bool(info.ok.all())
        ((24, 16), True)
    """
    plan = _on_device(plan)
    with checks.float64():
        return per_shard(_draw, checks.as_key(key), plan, _in_jax(max_steps))


def metropolis_step(key: Array, plan: Plan, path: ArrayLike) -> tuple[Array, StepInfo]:
    """One step of the paper's Markov chain, which leaves the path law invariant.

    This is pure, and needs float64.

    Args:
        key: a JAX key of either kind, such as one from `step_key`.
        plan: from `prepare`, for the forests.
        path: (P,) or (P, d), of positive probability.

    Returns:
        The next path, and an `info` with `ok`, `status`, `accepted`, `proposed`, `bystanders` and
        `side`. Where `ok` is false the path is filled as in `cftp`.

    Examples:
        >>> import pfk
        >>> environment = pfk.models.bernoulli_environment(jax.random.key(0), 16, 0.5)
        >>> model = pfk.models.directed_polymer(environment, beta=1.0)
        >>> plan = pfk.prepare(jax.random.key(1), model)
        >>> with jax.enable_x64(True):
        ...     path, info = metropolis_step(jax.random.key(2), plan, np.arange(16) % 2)
        >>> path.shape, bool(info.ok)
        ((16,), True)
    """
    plan = _for_forests(plan)
    with checks.float64():
        return per_shard(coupling.metropolis_step, checks.as_key(key), plan, _in_jax(path))


def step_key(key: Array, age: ArrayLike) -> Array:
    """The key of the step that lies `age` steps before the present, in `cftp(key, plan)`.

    This is pure, and needs float64. The result is a typed key of JAX's kind "rbg", since a step
    has 128 random bits. Give it to `coupling_step`, `metropolis_step` or `free_forest`.

    Args:
        key: the key of one draw, of either kind.
        age: a whole number from 0 to 2**32 - 1, which may be traced. The latest step has age 0.

    Returns:
        The step's key, which is the same at every visit.

    Examples:
        >>> with jax.enable_x64(True):
        ...     step_key(jax.random.key(0), 3).shape
        ()
    """
    if not jax.enable_x64.value:
        raise InputError(f"A step's key needs 64-bit integers: {checks.X64_REMEDY}")
    given = age if isinstance(age, jax.core.Tracer) else np.asarray(age)
    is_whole = given.shape == () and given.dtype.kind in "iu"
    if not is_whole or (isinstance(given, np.ndarray) and not 0 <= int(given) < 2**32):
        raise InputError(
            f"age must be one whole number from 0 to 2**32 - 1; got {age!r}. For many, use vmap."
        )
    with checks.float64():
        return per_shard(coupling.step_key, checks.as_key(key), _in_jax(given))


def coupling_step(key: Array, plan: Plan) -> tuple[Array, BoundInfo]:
    """Test whether one step of the paper's Markov chain moves every path to its proposal.

    It does if `uniform * (1 + bystanders + bound) <= proposed`. This is pure, and needs float64.

    Args:
        key: the step's key, as `metropolis_step` takes it. `step_key` gives those of a draw.
        plan: from `prepare`, for the forests.

    Returns:
        The proposed path, and an `info` with `ok`, `status`, `coalesced`, `bound`, `uniform`,
        `proposed` and `bystanders`. `bound` is infinite if its forests outgrow `plan.capacity`;
        such a step does not coalesce, which changes no draw. Where `ok` is false or `proposed`
        is 0 there is no path, and it is filled as in `cftp`.

    Examples:
        >>> import pfk
        >>> environment = pfk.models.bernoulli_environment(jax.random.key(0), 16, 0.5)
        >>> model = pfk.models.directed_polymer(environment, beta=1.0)
        >>> plan = pfk.prepare(jax.random.key(1), model)
        >>> with jax.enable_x64(True):
        ...     path, info = coupling_step(step_key(jax.random.key(2), 0), plan)
        >>> path.shape, bool(info.ok)
        ((16,), True)
    """
    plan = _for_forests(plan)
    with checks.float64():
        return per_shard(coupling.coupling_step, checks.as_key(key), plan)
