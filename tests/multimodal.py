"""Posteriors with several modes, each with its evidence and its modes' shares from a plain grid."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import pfk


class Case(NamedTuple):
    family: Callable
    y: np.ndarray
    priors: dict
    mode_of: Callable  # from the parameters by name to the number of each draw's mode
    log_evidence: float
    shares: np.ndarray


def _cells(priors, *axes):
    """The points of a grid, one array for each parameter; and the log prior mass of their cells."""
    points = [own.ravel() for own in np.meshgrid(*axes, indexing="ij")]
    each = zip(priors.values(), points, axes, strict=True)
    return points, sum(prior.logpdf(own) + np.log(axis[1] - axis[0]) for prior, own, axis in each)


def _hidden_markov(means, length):
    count = len(means)
    moves = 0.92 * np.eye(count) + 0.08 * (1 - np.eye(count)) / (count - 1)
    rng = np.random.default_rng(4)
    states = [0]
    for _ in range(length - 1):
        states.append(rng.choice(count, p=moves[states[-1]]))
    y = np.array(means)[states] + rng.normal(size=length)
    priors = {f"m{i}": stats.norm(0, 5) for i in range(count)}

    def family(y, **means):
        logs = jax.scipy.stats.norm.logpdf(y[:, None], jnp.array([means[n] for n in priors]))
        return pfk.models.hidden_markov(np.full(count, 1 / count), moves, logs)

    points, logs = _cells(priors, *(mean + np.linspace(-1.1, 1.1, 25) for mean in means))
    chances = np.full((len(logs), count), 1 / count)
    for seen in y:
        chances = chances * np.exp(-((seen - np.transpose(points)) ** 2) / 2) / np.sqrt(2 * np.pi)
        logs = logs + np.log(chances.sum(axis=1))
        chances = chances / chances.sum(axis=1, keepdims=True) @ moves
    orders = list(itertools.permutations(range(count)))

    def mode_of(drawn):
        rows = np.argsort(np.column_stack([drawn[name] for name in priors]))
        return np.array([orders.index(tuple(row)) for row in rows])

    evidence = special.logsumexp(logs) + np.log(len(orders))
    return Case(family, y, priors, mode_of, evidence, np.full(len(orders), 1 / len(orders)))


def _chain(length):
    rng = np.random.default_rng(0)
    x = np.zeros(length)
    for t in range(1, length):
        x[t] = 0.8 * x[t - 1] + rng.normal()
    return x, rng.normal(size=length)


def _seen_chain(y, level, load, c):
    return pfk.models.state_space(
        y,
        mean=lambda t, x: 0.8 * x,
        sd=1.0,
        initial_mean=0.0,
        initial_sd=1.0,
        log_likelihood=lambda x, y: jax.scipy.stats.norm.logpdf(y, level + load * x, c),
    )


def _kalman(y, level, load, c):
    mean, variance, logs = 0.0, 1.0, 0.0
    for seen in y:
        total = load**2 * variance + c**2
        miss = seen - level - load * mean
        logs = logs - (np.log(2 * np.pi * total) + miss**2 / total) / 2
        mean = 0.8 * (mean + variance * load * miss / total)
        variance = 0.64 * variance * c**2 / total + 1
    return logs


@functools.cache
def two_labels():
    return _hidden_markov([-1, 1.5], 200)


@functools.cache
def three_labels():
    return _hidden_markov([-2.5, 0, 2.5], 200)


@functools.cache
def mirrored_loading():
    x, noise = _chain(200)
    y = 1 + 2 * x + noise
    priors = {"load": stats.norm(0, 5), "m": stats.norm(0, 5), "c": stats.halfnorm(scale=5)}
    axes = np.linspace(1, 3.2, 45), np.linspace(-4, 6, 45), 0.03 * (np.arange(75) + 0.5)
    (load, m, c), logs = _cells(priors, *axes)
    evidence = special.logsumexp(logs + _kalman(y, m, load, c)) + np.log(2)

    def family(y, *, load, m, c):
        return _seen_chain(y, m, load, c)

    return Case(family, y, priors, lambda drawn: 1 * (drawn["load"] > 0), evidence, np.ones(2) / 2)


@functools.cache
def unequal_roots():
    """The level is a cubic in p. No change of sign or exchange takes one root to another."""
    x, noise = _chain(100)
    y = 0.3 * x + noise
    priors = {"p": stats.norm(1, 3), "c": stats.halfnorm(scale=2)}

    def level(p):
        return (p + 2.5) * (p - 0.5) * (p - 5) / 3

    def family(y, *, p, c):
        return _seen_chain(y, level(p), 0.3, c)

    def mode_of(drawn):
        return np.digitize(drawn["p"], [-1, 3])

    (p, c), logs = _cells(priors, np.arange(-4, 6, 0.004), np.arange(0.5, 1.8, 0.02))
    logs = logs + _kalman(y, level(p), 0.3, c)
    shares = np.bincount(mode_of({"p": p}), special.softmax(logs))
    return Case(family, y, priors, mode_of, special.logsumexp(logs), shares)


CASES = (two_labels, mirrored_loading, three_labels, unequal_roots)
