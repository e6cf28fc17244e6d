"""The same algorithm in Numba, one particle at a time, and plain rejection sampling.

The forest sampler has pfk's plan, labels and shortcuts, so it must give pfk's very draws.
A model is a tuple of tables; the functions below are specialised for each kind.
"""

import math

import numba
import numpy as np
from numba import uint64

from benchmarks.chains import summits
from pfk.base.randomness import normal, streams
from pfk.forests.bounds import level_sets

jit = numba.njit(fastmath={"contract"}, error_model="numpy")
inline = numba.njit(fastmath={"contract"}, error_model="numpy", inline="always")
STEP, PROPOSAL, BYSTANDERS, SPINE, DECISION = (
    int(streams.Stream[name]) for name in ("STEP", "PROPOSAL", "BYSTANDERS", "SPINE", "DECISION")
)
CENTRE = normal._CENTRE
SHOULDER = normal._SHOULDER
TAIL = normal._TAIL
FIRST_LEVEL = level_sets._FIRST
LEVEL_SHIFT = level_sets._SHIFT
LOW = uint64(0xFFFFFFFF)
HALF = uint64(32)
ROOM = 1 << 23


@jit
def child(high, low, rank, time):
    a = high >> HALF
    b = high & LOW
    c = low >> HALF
    d = low & LOW
    for i in range(10):
        p = a * uint64(0xD2511F53)
        q = c * uint64(0xCD9E8D57)
        a = ((q >> HALF) ^ b ^ uint64(rank + i * 0x9E3779B9)) & LOW
        c = ((p >> HALF) ^ d ^ uint64(time + i * 0xBB67AE85)) & LOW
        b = q & LOW
        d = p & LOW
    return (a << HALF) | b, (c << HALF) | d


@jit
def at(half, time):
    a = half >> HALF
    b = half & LOW
    for i in range(10):
        product = a * uint64(0xD256D193)
        a = ((product >> HALF) ^ b ^ uint64(time + i * 0x9E3779B9)) & LOW
        b = product & LOW
    return (a << HALF) | b


@inline
def offshoot(high, low, rank, spacing, time):
    return high + uint64(rank) * spacing[time, 0], low + uint64(rank) * spacing[time, 1]


@jit
def uniform(bits):
    return (np.int64(bits >> uint64(12)) + 0.5) * 2.0**-52


@jit
def rational(coefficients, x):
    top = bottom = 0.0
    for i in range(8):
        top = top * x + coefficients[0][i]
        bottom = bottom * x + coefficients[1][i]
    return top / bottom


@jit
def gaussian(bits):
    tail = (np.int64(bits >> uint64(1)) + 0.5) * 2.0**-64
    inner = 0.5 - tail
    if inner <= 0.425:
        size = inner * rational(CENTRE, 0.180625 - inner * inner)
    else:
        radius = math.sqrt(-math.log(tail))
        size = rational(SHOULDER, radius - 1.6) if radius <= 5 else rational(TAIL, radius - 5)
    return size * (2.0 * np.int64(bits & uint64(1)) - 1)


@jit
def siblings(mean, bits):
    whole = math.floor(mean)
    return max(whole - 1 + (mean * (whole + 1 - uniform(bits)) > whole * (whole + 1)), 0)


# A chain's table has one row for each time: the fields of Chain, then the summit.
@inline
def chain_log_mean(table, t, x):
    u = x - table[t, 3]
    value = table[t, 4] + u * (table[t, 5] - table[t, 6] * u / 2)
    return value - table[t, 7] * math.exp(-x) if table[t, 7] else value


@inline
def chain_mean(table, t, x):
    return math.exp(chain_log_mean(table, t, x))


@inline
def chain_move(table, t, x, bits):
    return table[t, 0] * x + table[t, 1] + table[t, 2] * gaussian(bits)


@inline
def walk_mean(table, t, x):
    return table[t, int(x)]


@inline
def walk_move(table, t, x, bits):
    return x + np.int64(bits >> uint64(63)) if t else 0.0


def point_forests(mean, move):
    @jit
    def grow(table, room, start, end, first, last):
        """Advance the particles start..end of an arena from time `first` to `last`."""
        x, lines, parent, spacing = room
        for t in range(first, last):
            born = end
            arrival = min(t + 1, len(table) - 1)
            for i in range(start, end):
                count = int(mean(table, t, x[i]) + uniform(at(lines[i, 0], t)))
                if born + count > ROOM:
                    raise MemoryError
                for rank in range(count):
                    high, low = offshoot(lines[i, 0], lines[i, 1], rank, spacing, t + 1)
                    lines[born, 0] = high
                    lines[born, 1] = low
                    parent[born] = i
                    x[born] = move(table, arrival, x[i], at(low, t + 1))
                    born += 1
            start = end
            end = born
            if start == end:
                break
        return start, end

    @jit
    def free(table, room, step, stream, roots):
        x, lines, _, spacing = room
        seed = child(step[0], step[1], 0, stream)
        for i in range(roots):
            lines[i, 0], lines[i, 1] = offshoot(seed[0], seed[1], i, spacing, 0)
            x[i] = move(table, 0, 0.0, at(lines[i, 1], 0))
        return grow(table, room, 0, roots, 0, len(table))

    @jit
    def side_at(table, room, spine, count, t, z):
        """The leaves of `count` siblings."""
        x, lines, _, spacing = room
        for i in range(count):
            lines[i, 0], lines[i, 1] = offshoot(spine[0], spine[1], i, spacing, t + 1)
            x[i] = move(table, min(t + 1, len(table) - 1), z, at(lines[i, 1], t + 1))
        start, end = grow(table, room, 0, count, t + 1, len(table))
        return end - start

    @jit
    def side_within(table, room, step, path, slack):
        for t in range(len(table)):
            spine_mean = mean(table, t, path[t])
            if spine_mean > 1:
                spine = child(step[0], step[1], t, SPINE)
                count = siblings(spine_mean, at(spine[0], t))
                slack -= side_at(table, room, spine, count, t, path[t])
                if slack < 0:
                    return False
        return True

    return free, side_at, side_within


chain_free, _, chain_side_within = point_forests(chain_mean, chain_move)
walk_free, walk_side_at, walk_side_within = point_forests(walk_mean, walk_move)


@jit
def walk_bound(table, cells, room, step):
    best = np.zeros(len(table) + 1, np.int64)
    for t in range(len(table) - 1, -1, -1):
        spine = child(step[0], step[1], t, SPINE)
        bits = at(spine[0], t)
        for s in range(t + 1):
            best[s] = max(best[s], best[s + 1])
            count = siblings(table[t, s], bits)
            if count:
                best[s] += walk_side_at(table, room, spine, count, t, float(s))
    return best[0]


@jit
def box_leaves(table, levels, room, spine, birth, lo, hi):
    """Depth first, with a stack of (lo, hi, threshold) and of lines."""
    boxes = room[0][: ROOM // 3 * 3].reshape(-1, 3)
    (_, lines, times, spacing) = room
    length = len(table)
    top = 0
    leaves = 0
    bits = at(spine[0], birth)
    w = uniform(bits)
    for rank in range(siblings(table[birth, 10], bits)):
        boxes[top, 0] = lo
        boxes[top, 1] = hi
        boxes[top, 2] = (rank + 1) * (rank + 2) / (rank + 2 - w)
        lines[top, 0], lines[top, 1] = offshoot(spine[0], spine[1], rank, spacing, birth + 1)
        times[top] = birth + 1
        top += 1
    while top:
        top -= 1
        t = times[top]
        high = lines[top, 0]
        low = lines[top, 1]
        if t == length:
            leaves += 1
            continue
        odds = np.float64(max(table[t - 1, 10] / boxes[top, 2] - 1, 0.0))
        level = min(
            max((odds.view(np.int64) >> LEVEL_SHIFT) + 1 - FIRST_LEVEL, 0), levels.shape[1] - 1
        )
        lo = max(boxes[top, 0], levels[t - 1, level, 0])
        hi = min(boxes[top, 1], levels[t - 1, level, 1])
        if lo > hi:
            continue
        shift = chain_move(table, t, 0.0, at(low, t))
        lo = table[t, 0] * lo + shift
        hi = table[t, 0] * hi + shift  # the gain is positive
        w = uniform(at(high, t))
        for rank in range(int(chain_mean(table, t, min(max(table[t, 9], lo), hi)) + 1e-9 + w)):
            boxes[top, 0] = lo
            boxes[top, 1] = hi
            boxes[top, 2] = rank + 1 - w
            lines[top, 0], lines[top, 1] = offshoot(high, low, rank, spacing, t + 1)
            times[top] = t + 1
            top += 1
    return leaves


@jit
def chain_bound(table, cells, room, step):
    edges, levels = cells
    total = 0
    for t in range(len(edges)):
        spine = child(step[0], step[1], t, SPINE)
        most = 0
        if siblings(table[t, 10], at(spine[0], t)):
            for j in range(edges.shape[1] - 1):
                leaves = box_leaves(table, levels, room, spine, t, edges[t, j], edges[t, j + 1])
                most = max(most, leaves)
        total += most
    return total


def sampler(free, side_within, bound):
    @jit
    def draw(table, cells, room, chains, roots, min_slack):
        length = len(table)
        paths = np.empty((len(chains), length))
        for n in range(len(chains)):
            moves = []
            age = 0
            while True:
                step = child(chains[n, 0], chains[n, 1], age, STEP)
                age += 1
                v, pick = child(step[0], step[1], 0, DECISION)
                start, end = free(table, room, step, PROPOSAL, roots)
                slack = (end - start) / uniform(v) - 1
                if slack < 0:
                    continue
                path = np.empty(length)
                i = start + int(uniform(pick) * (end - start))
                for t in range(length - 1, -1, -1):
                    i = room[2][i]
                    path[t] = room[0][i]
                start, end = free(table, room, step, BYSTANDERS, roots - 1)
                slack -= end - start
                if slack >= min_slack and bound(table, cells, room, step) <= slack:
                    break
                if slack >= 0:
                    moves.append((step, slack, path))
            for step, slack, proposal in moves[::-1]:
                if side_within(table, room, step, path, slack):
                    path = proposal
            paths[n] = path
        return paths

    return draw


draw_chain = sampler(chain_free, chain_side_within, chain_bound)
draw_walk = sampler(walk_free, walk_side_within, walk_bound)
_room = (np.zeros(ROOM), np.zeros((ROOM, 2), np.uint64), np.zeros(ROOM, np.int32))


def chain_table(chain):
    return np.column_stack([*chain, summits(chain), np.exp(chain.log_peak) * (1 + 1e-8)])


def forest_draws(plan, labels, chain=None):
    """Paths of a polymer plan, or of a plan with this chain, for labels (n, 2)."""
    bound = plan.system.bound
    tuning = (int(plan.num_roots), float(plan.tuning.min_slack))
    room = (*_room, np.column_stack(streams.spacing(np.arange(plan.length + 1))))
    if chain is None:
        ups = draw_walk(plan.system.dynamics.means, 0, room, labels, *tuning)
        return 2 * ups - np.arange(plan.length)
    edges = bound.origin + bound.width * np.arange(bound.counts[0] + 1)
    edges[:, 0] = -np.inf
    edges[:, -1] = np.inf
    cells = edges, np.stack(bound.level_sets.levels, axis=-1)
    return draw_chain(chain_table(chain), cells, room, labels, *tuning)


@jit
def rejection_draws(table, count, rng):
    """Whole guided paths, each given up as soon as its weight falls below its uniform."""
    paths = np.empty((count, len(table)))
    for n in range(count):
        t = 0
        while t < len(table):
            if t == 0:
                allowance = rng.standard_exponential()
                x = 0.0
            x = paths[n, t] = table[t, 0] * x + table[t, 1] + table[t, 2] * rng.standard_normal()
            allowance += chain_log_mean(table, t, x) - table[t, 8]
            t = t + 1 if allowance >= 0 else 0
    return paths
