"""Coupling from the past for a batch of chains that share a pool.

The search asks for the cheapest facts first: the proposal, then the bystanders, and a bound
only where it is likely to pass. What is asked together changes the speed and never a result.
"""

from typing import NamedTuple

import jax
import numpy as np

from pfk import backend
from pfk.plan import Tuning
from pfk.pool import Pool, rows, wrong_bound
from pfk.steps import Steps, step_label
from pfk.streams import Label

_NOT_YET = np.iinfo(np.int64).max
# A chain that passes at once has no forward pass to check its bound, so some are given one.
_AUDIT_EVERY = 16


class Batch(NamedTuple):
    states: np.ndarray  # (n, P, ...)
    coupling_steps: np.ndarray  # (n,)
    leaves: np.ndarray  # (n,) proposed, summed over the chain's steps
    squares: np.ndarray  # (n,) the same for its square


class _Moves(NamedTuple):
    """Steps that move at least some path."""

    chain: np.ndarray
    age: np.ndarray
    slack: np.ndarray
    bound: np.ndarray  # NaN until it is computed
    path: np.ndarray  # an index into the stored proposals


def _firsts(chain: np.ndarray, age: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For each chain, the index of its entry of least age among those marked."""
    index = np.flatnonzero(among)
    index = index[np.lexsort((age[index], chain[index]))]
    return index[np.unique(chain[index], return_index=True)[1]]


class _Run:
    def __init__(self, pool: Pool, labels: Label, member: np.ndarray, tuning: Tuning) -> None:
        self.pool, self.labels, self.member = pool, labels, member
        self.tuning: Tuning = rows(jax.tree.map(np.atleast_1d, tuning), member)
        self.explored = np.zeros(len(member), np.int64)
        self.coalesced = np.full(len(member), _NOT_YET)
        self.moves = _Moves(*(np.zeros(0, kind) for kind in (int, int, float, float, int)))
        self.paths: list[np.ndarray] = []
        self.proposed: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def steps(self, chain: np.ndarray, age: np.ndarray) -> Steps:
        label = step_label(self.labels.take(chain), age)
        active = np.ones(len(chain), bool)
        return Steps(label, active, self.member[chain], self.tuning.num_roots[chain])

    def extend(self, chains: np.ndarray) -> None:
        """Look further back. A few chains take several steps each, to keep the pool filled."""
        filling = backend.pool_size() / 2 / self.tuning.num_roots[chains].sum()
        usual = self.tuning.mean_steps[chains]
        ahead = np.maximum(np.clip(filling, usual / 8, usual - 1), 1 + self.explored[chains] // 8)
        ahead = np.minimum(ahead, 1 + 16 * self.pool.width // len(chains)).astype(int)
        chain = np.repeat(chains, ahead)
        age = np.arange(len(chain)) + np.repeat(
            self.explored[chains] + ahead - ahead.cumsum(), ahead
        )
        self.explored[chains] += ahead

        steps = self.steps(chain, age)
        proposed, paths = self.pool.proposals(steps)
        self.proposed.append((chain, age, proposed))
        hopeful = np.flatnonzero(steps.slack(proposed, 0) >= 0)
        steps = rows(steps, hopeful)
        slack = steps.slack(proposed[hopeful], self.pool.bystanders(steps))
        kept, slack = hopeful[slack >= 0], slack[slack >= 0]
        stored = len(self.moves.age) + np.arange(len(kept))
        new = _Moves(chain[kept], age[kept], slack, np.full(len(kept), np.nan), stored)
        self.moves = _Moves(*map(np.concatenate, zip(self.moves, new, strict=True)))
        self.paths.append(paths[kept])

    def search(self) -> None:
        while (searching := self.coalesced == _NOT_YET).any():
            chain, age, slack, bound, _ = self.moves
            untried = searching[chain] & np.isnan(bound) & (slack >= self.tuning.min_slack[chain])
            candidates = _firsts(chain, age, untried)
            searching[chain[candidates]] = False
            if searching.any():
                self.extend(np.flatnonzero(searching))
                continue
            owners = chain[candidates]
            steps = self.steps(owners, age[candidates])
            bound[candidates] = self.pool.bounds(steps, self.tuning.bound_size[owners])
            passed = candidates[bound[candidates] <= slack[candidates]]
            self.coalesced[chain[passed]] = age[passed]

    def forward(self) -> np.ndarray:
        """Apply each chain's moves, oldest first, and audit every bound that is met."""
        paths = np.concatenate(self.paths)
        moves: _Moves = rows(self.moves, self.moves.age <= self.coalesced[self.moves.chain])
        pending = np.ones(len(moves.age), bool)
        first = _firsts(moves.chain, -moves.age, pending)
        current = moves.path[first]
        pending[first] = False
        audits = first[::_AUDIT_EVERY]
        while pending.any() or len(audits):
            due = _firsts(moves.chain, -moves.age, pending)
            pending[due] = False
            now: _Moves = rows(moves, np.concatenate([audits, due]))
            audits = audits[:0]
            steps, sizes = self.steps(now.chain, now.age), self.tuning.mean_side[now.chain]
            side = self.pool.sides(steps, paths[current[now.chain]], sizes)
            if (over := np.flatnonzero(side > now.bound)).size:
                i = over[0]
                raise wrong_bound(
                    f"a path has {side[i]} side leaves; the bound is {now.bound[i]:.0f}"
                )
            moved = (side <= now.slack) & (now.age < self.coalesced[now.chain])
            current[now.chain[moved]] = now.path[moved]
        return paths[current]

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        chain, age, proposed = map(np.concatenate, zip(*self.proposed, strict=True))
        proposed = np.where(age <= self.coalesced[chain], proposed, 0).astype(float)
        return np.bincount(chain, proposed), np.bincount(chain, proposed**2)


def run_chains(pool: Pool, labels: Label, member: np.ndarray, tuning: Tuning) -> Batch:
    """One exact draw for each label, from the given member of the pool's system."""
    run = _Run(pool, labels, member, tuning)
    run.search()
    return Batch(run.forward(), run.coalesced + 1, *run.totals())
