"""log Z of a scalar model by trapezoid rules that find their own windows and sizes.

A window is the interval over which one time's nodes are spread. The first ones come from a Gaussian
approximation. While a rule's own error is too large, its posterior gives the next windows, and the
next rule has more nodes. So the check sees any mass at the edges and any coarseness at the nodes.
It cannot see a peak that lies between two nodes, nor a mode that neither Newton's method nor the
coarse sum in `scout` came near.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pfk.analysis.tracing.concavity import proved_concave
from pfk.analysis.tracing.noise_model import NoiseModel
from pfk.base.runtime import backend
from pfk.base.runtime.arrays import Tree
from pfk.base.runtime.generic import is_traced, traced_once
from pfk.base.runtime.lanes import lanes_max
from pfk.sums import scout
from pfk.sums.gaussian import scalar
from pfk.sums.nodes import CROWD, SIDES, at_walls, between, even_nodes
from pfk.sums.trapezoid import DEPTH, Rule, Summed, floats, summed

SIZES = (48, 96, 192, 512)  # nodes at each time. A trace compiles them all, so they are few.
GOAL = 1e-5  # an error in log Z that needs no further rule
_TRUSTED = 0.1  # an error with which a rule still shows where the mass is
_ALIASING = 1e-7  # the error that the first rule would have if the posterior were Gaussian
_DEVIATIONS = 6.5  # from the mode to each end of a first window
# Where the searches for modes start, in the prior's deviations. The last follows the data. Linear
# Gaussian moves do without it.
_STARTS = np.array([0.0, 2.0, -2.0, 0.0])
_SAME = 1.2  # modes count as one if together they need no more than this times the width
_MARGIN = 2  # nodes beyond the live ones that a window keeps
_MOST_RULES = 9


class Known(NamedTuple):
    """What is known of a traced model before its numbers are."""

    has_moving_kink: bool = False  # whether a parameter moves a kink, which changes the derivatives
    is_concave: bool = False  # whether the posterior is proved to have only one mode


class Search(NamedTuple):
    """The state of the search for an accurate trapezoid rule: the next one's range and size."""

    windows: Array  # (2, N) the lower and the upper end of each time's nodes
    level: Array  # an index into SIZES
    tried: Array  # how many rules have been summed
    is_done: Array


class Start(NamedTuple):
    """The first rule of a search, and a guess at its result."""

    search: Search
    laplace: Array  # Laplace's approximation to log Z; NaN if mass was seen beyond its modes
    is_too_fine: Array  # whether one mode was seen, whose moves are too narrow for every rule


class Integral(NamedTuple):
    """A value of log Z from a trapezoid rule, with its gradient and its estimated error."""

    value: Array
    gradient: NoiseModel
    error: Array
    is_undefined: Array


class _Modes(NamedTuple):
    """What some modes of the posterior ask of the first windows."""

    ends: Array  # (2, N) minus the lower end that holds them all, and the upper
    step_variance: Array  # (N,) the least variance of a state, given the one before
    height: Array  # the log density of the highest
    width: Array  # (N,) the least that one of them needs by itself

    def joined(self, other: "_Modes") -> "_Modes":
        """What these modes and the other ones ask together."""
        return _Modes(
            jnp.fmax(self.ends, other.ends),
            jnp.fmin(self.step_variance, other.step_variance),
            jnp.fmax(self.height, other.height),
            jnp.fmin(self.width, other.width),
        )


def _chosen(is_first: Array, first: Tree, second: Tree) -> Tree:
    """Choose between two pytrees by a traced flag."""
    return jax.tree.map(functools.partial(jnp.where, is_first), first, second)


def _clipped(model: NoiseModel, windows: Array) -> Array:
    """Clip the windows to the box and a uniform state's support, or widen a fixed state's."""
    windows = between(windows, model.walls(model.times()))
    centre, scale = model.first()
    first = jnp.where(scale == 0, centre + np.array([-1, 1]), windows[:, 0])
    if model.laws[0] == "uniform":
        first = jnp.clip(jnp.nan_to_num(first), centre - scale, centre + scale)
    return jnp.where(np.arange(model.size) == 0, first[:, None], windows)


def allowance(model: NoiseModel) -> Any:
    """How far the mass about a mode may exceed what its height suggests, in logs and generously.

    Heavy-tailed noise has no such limit.
    """
    return 100.0 + model.length if model.has_gaussian_noise() else np.inf


def _modes(model: NoiseModel, starts: Array | int, may_follow_data: bool) -> _Modes:
    """Search for a mode from each of the first few `_STARTS`, and join those that may have mass."""

    def search(i: Array, known: _Modes) -> _Modes:
        follows_data = may_follow_data and i == len(_STARTS) - 1
        guess = scalar.first_guess(model, jnp.asarray(_STARTS)[i], follows_data)
        walls = model.walls(model.times())
        about = scalar.approximation(model, guess if walls is None else jnp.clip(guess, *walls))
        below, above = scalar.reaches(model, about, _DEVIATIONS)
        height = scalar.log_density(model, about.mode)
        ends = jnp.stack([below - about.mode, about.mode + above])
        own = _Modes(ends, about.step_variance, height, below + above)
        # A search can stall far out, on a path that would only stretch the windows.
        margin = allowance(model)
        is_beside = about.is_settled & ~(height < known.height - margin)
        is_instead = (i == 0) | (height > known.height + margin)
        return _chosen(is_instead, own, _chosen(is_beside, known.joined(own), known))

    zeros = jnp.zeros(model.size)
    nothing = _Modes(jnp.zeros((2, model.size)), zeros, jnp.zeros(()), zeros)
    return lax.fori_loop(0, starts, search, nothing)


def first_search(model: NoiseModel, is_concave: bool = False) -> Start:
    """Choose first windows that hold every mode found.

    `is_concave` says that the posterior is known to have one mode, so less needs to be compiled.
    """
    model = lax.stop_gradient(model)
    if is_concave:
        modes = _modes(model, 1, False)
        windows = SIDES * modes.ends
    else:
        is_linear = model.is_affine()
        has_one_mode = is_linear and proved_concave(model.log_potential, model.times())
        starts = lanes_max(jnp.where(has_one_mode, 1, len(_STARTS) - is_linear))
        modes = _modes(model, starts, not is_linear)
        windows = scout.extended(model, SIDES * modes.ends, jnp.logical_not(has_one_mode))
    was_extended = (SIDES * windows > modes.ends).any()
    windows = _clipped(model, windows)
    variances = modes.step_variance
    ratios = variances / (windows[1] - windows[0]) ** 2
    counts = (jnp.arange(model.size) < model.length) & (variances > 0)
    aliasing = 2 * jnp.exp(-2 * np.pi**2 * ratios * np.square(SIZES)[:, None])
    level = (jnp.where(counts, aliasing, 0).sum(axis=1)[:-1] > _ALIASING).sum()
    laplace = modes.height + jnp.where(counts, jnp.log(variances), 0).sum() / 2
    search = Search(windows, level, jnp.int64(0), jnp.bool_(False))
    is_single = ~(counts & (windows[1] - windows[0] > _SAME * modes.width)).any()
    is_too_fine = is_single & (jnp.where(counts, aliasing[-1], 0).sum() > 1)
    return Start(search, jnp.where(was_extended, np.nan, laplace), is_too_fine)


def even_rule(windows: Array, size: int, walls: Array | None = None) -> Rule:
    """Space nodes evenly, strictly inside each window, since it may end where a support does."""
    lower, upper = windows[..., None, None]
    is_wall = None if walls is None else at_walls(windows, walls)[..., None, None]
    x, step = even_nodes(lower, upper, size, np.array([[0.5], [0.999999]]), is_wall)
    return Rule(x, jnp.broadcast_to(jnp.log(step), x.shape))


def _refitted(model: NoiseModel, windows: Array, found: Summed) -> Array:
    """Shrink each window to the nodes that have mass, or extend an end that still has some."""
    dead = found.dead
    if model.box is not None:
        dead -= CROWD * at_walls(windows, model.walls(model.times()))
    is_heavy = np.exp(-DEPTH / 2) < found.edges[0]
    inward = jnp.where(dead > 0, (dead - _MARGIN) / found.size, jnp.where(is_heavy, -0.6, -0.2))
    moved = windows - SIDES * inward * (windows[1] - windows[0])
    return _clipped(model, jnp.where(found.dead[0] < found.size, moved, windows))


def _within(model: NoiseModel, windows: Array, size: int, has_moving_kink: bool = False) -> Summed:
    """Compute log Z with `size` nodes in each time's window."""
    rule = even_rule(windows, size, model.walls(model.times()))
    return summed(model, rule, has_moving_kink)[0]


def _reviewed(model: NoiseModel, search: Search, found: Summed) -> tuple[Integral, Search]:
    """Estimate a rule's error, and choose the next windows and size.

    The next rule has more nodes, unless the error came from the windows' ends.
    """
    model = lax.stop_gradient(model)
    coarseness = found.coarseness(model)
    spill = found.spill(model)
    error = jnp.where(coarseness + spill < np.inf, coarseness + spill, np.inf)
    goal = jnp.maximum(GOAL, 4 * found.rounding(model))
    level = search.level + ~(coarseness < jnp.maximum(goal / 2, spill))
    is_last = (level > len(SIZES)) | (search.tried + 1 >= _MOST_RULES)
    windows = _refitted(model, search.windows, found)
    later = Search(windows, level, search.tried + 1, is_last | (error < goal))
    return Integral(found.value, found.gradient, error, found.faults.any()), later


def _better(new: Integral, old: Integral) -> Integral:
    """Choose whichever of two integrals has the smaller error."""
    return _chosen(new.error <= old.error, new, old)


@functools.partial(traced_once, static_argnums=1)
def _adapted(model: NoiseModel, known: Known) -> Integral:
    """Refine the rule inside JAX until it is accurate. All models in a `vmap` use one size."""
    branches = [
        functools.partial(_within, size=size, has_moving_kink=known.has_moving_kink)
        for size in SIZES
    ]

    def step(carry: tuple[Integral, Search]) -> tuple[Integral, Search]:
        best, search = carry
        level = lanes_max(jnp.where(search.is_done, 0, search.level))
        found, later = _reviewed(model, search, lax.switch(level, branches, model, search.windows))
        new = _better(found, best), later
        return _chosen(search.is_done, carry, new)

    unknown = jax.tree.map(lambda a: jnp.full(a.shape, np.nan), floats(model))
    nothing = Integral(jnp.float64(np.nan), unknown, jnp.float64(np.inf), jnp.bool_(False))
    start = nothing, first_search(model, known.is_concave).search
    return lax.while_loop(lambda c: lanes_max(~c[1].is_done), step, start)[0]


def change(gradient: Any, tangent: Any) -> Array:
    """The inner product of a gradient with a tangent."""
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(floats(tangent)), strict=True)
    return sum((a * b).sum() for a, b in pairs)  # type: ignore[return-value]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_z(known: Known, model: NoiseModel) -> tuple[Array, Array, Array]:
    """Compute log Z, its error, and a flag that is 1 if the model is NaN where there is mass."""
    found = _adapted(model, known._replace(has_moving_kink=False))
    return found.value, found.error, 1.0 * found.is_undefined


@log_z.defjvp
def _log_z_rule(
    known: Known, values: tuple[NoiseModel], tangents: tuple[NoiseModel]
) -> tuple[tuple, tuple]:
    """Differentiate log Z by the gradient that the trapezoid rule computes along with it."""
    found = _adapted(*values, known)
    zero = jnp.zeros(())
    slope = change(found.gradient, *tangents)
    return (found.value, found.error, 1.0 * found.is_undefined), (slope, zero, zero)


def attempt(model: NoiseModel, search: Search, size: int) -> tuple[Integral, Search]:
    """Compute log Z with `size` nodes at each time, and choose the next windows and size."""
    return _reviewed(model, search, _within(model, search.windows, size))


first_search_on_host = backend.host_jit(static_argnums=1)(first_search)
_attempt = backend.host_jit(static_argnums=2)(attempt)
_proved_concave = backend.host_jit()(proved_concave)


def is_concave(model: NoiseModel) -> bool:
    """Whether the posterior is proved to have only one mode. A traced potential gives no proof."""
    if not model.is_affine() or is_traced(model.log_potential):
        return False
    with jax.core.eval_context():
        times = np.minimum(np.arange(model.size), model.length - 1)
        return bool(_proved_concave(model.log_potential, times))


class Hosted(NamedTuple):
    """The result of a search that the host has run."""

    integral: Integral
    is_concave: bool  # whether the posterior is proved to have only one mode
    windows: np.ndarray  # (2, P) that hold all the mass that the search has seen


def on_host(model: NoiseModel) -> Hosted:
    """Refine the rule from the host, which compiles only the sizes that it needs."""
    model = model.widely_shared()
    has_one_mode = is_concave(model)
    first = search = first_search_on_host(model, has_one_mode).search
    best = None
    while best is None or not search.is_done:
        size = SIZES[min(int(search.level), len(SIZES) - 1)]
        found, search = jax.device_get(_attempt(model, search, size))
        best = found if best is None or found.error <= best.error else best
    # A rule that is too coarse may have trimmed away a mode.
    windows = search.windows if best.error < _TRUSTED else first.windows
    return Hosted(best, has_one_mode, np.asarray(windows)[:, : int(model.length)])
