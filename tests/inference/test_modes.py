"""The search for the modes of a posterior, on whole models and on plain densities."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pfk
from pfk.inference.bayes.modes import find_modes
from pfk.inference.bayes.priors import Priors
from tests import laws, multimodal
from tests.cases import key
from tests.laws import LEVEL


def p_value(case, draws):
    counts = np.bincount(case.mode_of(draws.parameters), minlength=len(case.shares))
    shares = stats.chisquare(counts, counts.sum() * case.shares).pvalue
    return 2 * min(shares, laws.evidence(draws, case.log_evidence))


@pytest.mark.parametrize("make", multimodal.CASES)
def test_every_mode_has_its_share_and_the_evidence_is_right(make):
    case = make()
    runs = [pfk.posterior(key(i), case.family, case.y, 60, priors=case.priors) for i in range(2)]
    assert 2 * min(p_value(case, draws) for draws in runs) > LEVEL


def test_a_missed_mode_would_be_caught(monkeypatch):
    monkeypatch.setattr("pfk.inference.bayes.modes._Search.run", lambda search: None)
    monkeypatch.setattr("pfk.inference.bayes.mixture._SHARES", np.array([1 - 2e-9, 1e-9, 1e-9]))
    case = multimodal.two_labels()
    draws = pfk.posterior(key(0), case.family, case.y, 60, priors=case.priors, start={"m0": -1})
    assert p_value(case, draws) < LEVEL


def bumps(centres, sd, background=0.0):
    """Narrow normal bumps. Away from them the density is too flat to lead to one."""

    def density(points):
        own = stats.norm.logpdf(points[:, None], centres, sd).sum(axis=2)
        return special.logsumexp(np.column_stack([own, background - (points**2).sum(1)]), axis=1)

    return density


@pytest.mark.quick
def test_a_start_finds_a_needle_and_its_images_follow():
    priors = Priors(dict.fromkeys("abc", stats.norm(0, 5)))
    needle = np.array([1.0, 2, 4])
    centres = np.array([s * np.array(p) for p in itertools.permutations(needle) for s in (1, -1)])
    density = bumps(centres, 0.01, background=-30)
    rng = np.random.default_rng(0)
    assert len(find_modes(density, priors, np.zeros(3), 3, rng)) == 1
    found = find_modes(density, priors, needle + 0.02, 3, rng)
    assert sorted(tuple(mode.point.round(1)) for mode in found) == sorted(map(tuple, centres))
    assert [mode.log_mass for mode in found] == pytest.approx([0] * 12, abs=0.02)


@pytest.mark.parametrize("offset", [0, 1.5e-6])
def test_a_start_on_a_very_narrow_mode_keeps_it(offset):
    def density(points):
        narrow = stats.norm.logpdf(points[:, 0], 1.3, 1e-6)
        return np.logaddexp(narrow, stats.norm.logpdf(points[:, 0]))

    start = np.array([1.3 + offset])
    priors = Priors({"m": stats.norm(0, 10)})
    found = find_modes(density, priors, start, 1, np.random.default_rng(0))
    assert [mode.point[0] for mode in found] == pytest.approx([1.3, 0], abs=0.05)
    assert [mode.log_mass for mode in found] == pytest.approx([0, 0], abs=0.05)


def test_a_rugged_posterior_is_warned_of_and_a_crowded_one_refused():
    rng = np.random.default_rng(0)
    priors = Priors({"a": stats.norm(0, 5), "b": stats.norm(1, 5)})

    def rugged(points):
        return 20 * np.cos(3 * points).sum(axis=1) - 5 * (points**2).sum(axis=1) ** 0.5

    with pytest.warns(RuntimeWarning, match="many local modes"):
        find_modes(rugged, priors, np.ones(2), 2, rng)
    five = Priors(dict.fromkeys("abcde", stats.norm(0, 5)))
    centres = np.array(list(itertools.permutations(range(1, 6))))
    with pytest.raises(pfk.LimitError, match="labels can be exchanged"):
        find_modes(bumps(centres, 0.05, -np.inf), five, centres[0] + 0.1, 5, rng)


def test_a_constant_series_is_refused_at_once():
    with pytest.raises(pfk.LimitError, match=r"still growing at b = .* constant series"):
        pfk.posterior(key(0), pfk.models.linear_gaussian, np.full(30, 3.0), 10, fixed={"a": 1})


def test_each_path_of_a_chain_has_the_law_of_its_own_parameters():
    case = multimodal.two_labels()
    draws = pfk.posterior(key(0), case.family, case.y, 200, priors=case.priors)
    assert draws.paths.dtype == np.int64
    pairs = zip(*draws.parameters.values(), strict=True)
    chances = np.array([pfk.marginals(case.family(case.y, m0=a, m1=b))[:, 1] for a, b in pairs])
    for shift, is_right in ((0, True), (1, False)):
        own = np.roll(chances, shift, axis=0)
        misses = ((draws.paths - own) * (2 * own - 1)).sum(axis=1)
        assert (stats.ttest_1samp(misses, 0).pvalue > LEVEL) == is_right


def test_a_narrow_mode_beside_a_wide_one_gets_its_share():
    def family(y, *, m):
        log_likelihood = jnp.logaddexp(0, jax.scipy.stats.norm.logpdf(m, 1.3, 1e-5))
        return pfk.models.hidden_markov([1.0], [[1.0]], jnp.array([[log_likelihood]]))

    draws = pfk.posterior(key(0), family, None, 500, priors={"m": stats.norm()}, start={"m": 1.3})
    mass = stats.norm.pdf(1.3)
    count = (abs(draws.parameters["m"] - 1.3) < 1e-4).sum()
    assert stats.binomtest(count, 500, mass / (1 + mass)).pvalue > LEVEL
    assert laws.evidence(draws, np.log1p(mass)) > LEVEL
