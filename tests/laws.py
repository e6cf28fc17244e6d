"""Statistical checks. Each returns a p-value, corrected for the comparisons within it.

The suite makes fewer than 300 such checks, so with LEVEL a correct sampler fails any of them
with probability below 0.003.
"""

import itertools

import numpy as np
from scipy import stats

LEVEL = 1e-5


def from_z(z):
    z = np.abs(np.ravel(z))
    assert not np.isnan(z).any()
    return min(1.0, 2 * stats.norm.sf(z.max()) * len(z))


def features(paths):
    """Values, squares, neighbouring-time products and the maximum, for each path."""
    x = paths.reshape(len(paths), paths.shape[1], -1).astype(float)
    parts = [x, x**2, x[:, 1:] * x[:, :-1], x * np.roll(x, 1, axis=2), x.max(axis=1)]
    return np.concatenate([part.reshape(len(x), -1) for part in parts], axis=1)


def same_law(paths, reference):
    """Means of the features, and whole marginals. The reference should be the larger sample."""
    centre = reference.mean(axis=0)
    a, b = features(paths - centre), features(reference - centre)
    variance = np.concatenate([a, b]).var(axis=0) * (1 / len(a) + 1 / len(b))
    moments = from_z((a.mean(axis=0) - b.mean(axis=0)) / np.sqrt(variance + 1e-20))
    columns = [x.reshape(len(x), -1).T for x in (paths, reference)]
    marginals = [stats.ks_2samp(p, q, method="asymp").pvalue for p, q in zip(*columns, strict=True)]
    return 2 * min(moments, min(marginals) * len(marginals))


def independent(paths):
    """Correlations between draws 1 and 2 apart, in rank, at every time."""
    ranks = stats.rankdata(paths.reshape(len(paths), -1), axis=0)
    ranks = ranks[:, ranks.std(axis=0) > 0]
    ranks = (ranks - ranks.mean(axis=0)) / ranks.std(axis=0)
    return from_z([(ranks[k:] * ranks[:-k]).sum(axis=0) / np.sqrt(len(ranks)) for k in (1, 2)])


def evidence(draws, log_z):
    return from_z((draws.log_z - log_z) / draws.log_z_se)


def path_probabilities(initial, transition, log_likelihoods):
    """Of every path of a hidden Markov model, in lexicographic order; and log Z."""
    length, size = np.shape(log_likelihoods)
    paths = np.array(list(itertools.product(range(size), repeat=length)))
    weights = np.asarray(initial)[paths[:, 0]]
    weights = weights * np.asarray(transition)[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    weights = weights * np.exp(np.asarray(log_likelihoods)[np.arange(length), paths].sum(axis=1))
    return weights / weights.sum(), np.log(weights.sum())


def whole_path(paths, probabilities):
    """Chi-square over whole paths, with the rare ones pooled."""
    size = round(len(probabilities) ** (1 / paths.shape[1]))
    codes = np.ravel_multi_index(paths.T, (size,) * paths.shape[1])
    counts = np.bincount(codes, minlength=len(probabilities))
    assert not counts[probabilities == 0].any(), "an impossible path was drawn"
    expected = probabilities * len(paths)
    rare = expected < 10
    if expected[rare].sum() > 0:
        counts, expected = (np.append(a[~rare], a[rare].sum()) for a in (counts, expected))
    return stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue
