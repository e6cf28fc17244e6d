"""The law of the draws, on finite states and against the direct samplers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfk
from pfk.base.randomness.streams import uniform
from pfk.forests.offspring import Uniform
from tests import cases, laws
from tests.cases import by_forests, key
from tests.laws import LEVEL
from tests.sums.reference import kalman

SPARSE = (
    [0.6, 0.0, 0.4],
    [[0.5, 0.5, 0.0], [0.0, 0.2, 0.8], [0.7, 0.0, 0.3]],
    [[0.0, 0.0, -1.0], [-2.0, 0.5, -np.inf], [0.0, -np.inf, -1.0], [-3.0, 0.0, 1.0]],
)


@pytest.mark.quick
@pytest.mark.parametrize("offspring", ["rounding", "uniform"])
@pytest.mark.parametrize("num_roots", [1, 3])
@pytest.mark.parametrize("parts", [cases.TINY, SPARSE], ids=["tiny", "sparse"])
def test_whole_paths(parts, offspring, num_roots):
    model = pfk.models.hidden_markov(*parts)
    draws = by_forests(key(0), model, 40_000, offspring=offspring, num_roots=num_roots)
    probabilities, log_z = laws.path_probabilities(*parts)
    assert laws.whole_path(draws.paths, probabilities) > LEVEL
    assert laws.evidence(draws, log_z) > LEVEL


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AsPrinted(Uniform):
    """The spine's count conditioned to be positive, and not size-biased."""

    def siblings(self, t, mean, label):
        return jnp.floor(self.largest[t] * uniform(label.count_bits))


@pytest.mark.quick
@pytest.mark.parametrize("num_roots", [1, 3])
def test_the_papers_spine_law_fails(num_roots):
    model = pfk.models.hidden_markov(*cases.TINY)
    plan = pfk.prepare(key(0), model, offspring="uniform", num_roots=num_roots)
    system = plan.system._replace(law=AsPrinted(plan.system.law.largest))
    draws = by_forests(key(0), dataclasses.replace(plan, system=system), 40_000)
    assert laws.whole_path(draws.paths, laws.path_probabilities(*cases.TINY)[0]) < LEVEL


@pytest.mark.quick
def test_transfer_matrix_against_enumeration():
    draws = pfk.direct.transfer_matrix(key(0), pfk.models.hidden_markov(*SPARSE), 40_000)
    probabilities, log_z = laws.path_probabilities(*SPARSE)
    assert laws.whole_path(draws.paths, probabilities) > LEVEL
    assert draws.log_z == pytest.approx(log_z, abs=1e-12)


def test_polymer_reads_its_environment_as_documented():
    environment = np.random.default_rng(0).normal(size=(3, 5))
    walks = np.array([[0, -1, -2], [0, -1, 0], [0, 1, 0], [0, 1, 2]])
    weights = np.exp(-1.5 * environment[np.arange(3), walks + 2].sum(axis=1)) / 4
    model = pfk.models.directed_polymer(environment, 1.5)
    draws = pfk.direct.transfer_matrix(key(0), model, 20_000)
    shares = (draws.paths[:, None] == walks).all(axis=2).mean(axis=0)
    p = weights / weights.sum()
    assert draws.log_z == pytest.approx(np.log(weights.sum()))
    assert laws.from_z((shares - p) / np.sqrt(p * (1 - p) / 20_000)) > LEVEL


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("polymer", {}),
        ("polymer", {"offspring": "uniform"}),
        ("gaussian", {}),
        ("gaussian", {"offspring": "uniform"}),
        ("gaussian", {"guide": True}),
    ],
)
def test_against_the_direct_samplers(name, options):
    direct = pfk.direct.transfer_matrix if name == "polymer" else kalman
    reference = direct(key(2), getattr(cases, name)(), 40_000)
    draws = by_forests(key(3), cases.plan(name, **options), 6000)
    assert laws.same_law(draws.paths, reference.paths) > LEVEL
    assert laws.independent(draws.paths) > LEVEL
    assert laws.evidence(draws, reference.log_z) > LEVEL


@pytest.mark.quick
def test_the_checks_catch_wrong_samplers():
    reference = kalman(key(2), cases.gaussian(), 40_000)
    right = kalman(key(3), cases.gaussian(), 6000).paths
    blurred = kalman(key(3), cases.gaussian(c=1.15), 6000)
    shuffled = np.random.default_rng(0).permuted(right, axis=0)
    sticky = right.copy()
    sticky[1::5] = sticky[::5]
    assert laws.same_law(right, reference.paths) > LEVEL
    assert laws.same_law(blurred.paths, reference.paths) < LEVEL
    assert laws.same_law(shuffled, reference.paths) < LEVEL
    assert laws.independent(sticky) < LEVEL
    draws = by_forests(key(3), cases.plan("gaussian"), 6000)
    assert laws.evidence(draws, blurred.log_z) < LEVEL
    hotter = pfk.direct.transfer_matrix(key(3), cases.polymer(beta=0.7), 6000).paths
    assert laws.same_law(hotter, by_forests(key(3), cases.plan("polymer"), 6000).paths) < LEVEL


def test_nile():
    model = pfk.models.linear_gaussian(cases.NILE, **cases.NILE_PARAMETERS)
    draws, reference = by_forests(key(0), model, 5000), kalman(key(1), model, 20_000)
    assert laws.same_law(draws.paths, reference.paths) > LEVEL
    assert laws.evidence(draws, reference.log_z) > LEVEL


@pytest.mark.parametrize("length", [1, 2])
def test_the_shortest_paths(length):
    parts = (*cases.TINY[:2], cases.TINY[2][:length])
    draws = by_forests(key(0), pfk.models.hidden_markov(*parts), 5000)
    assert laws.whole_path(draws.paths, laws.path_probabilities(*parts)[0]) > LEVEL
    model = cases.gaussian(cases.SERIES[2 : 2 + length])
    reference = kalman(key(1), model, 20_000)
    draws = by_forests(key(0), model, 5000, guide=length == 2)
    assert laws.same_law(draws.paths, reference.paths) > LEVEL
    assert laws.evidence(draws, reference.log_z) > LEVEL
