"""The environments, and the paths that both methods draw in them."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy import special, stats

import pfk
from pfk.models.polymer import lattice_model
from pfk.studies import fits, lattice, shards
from pfk.studies.disorder import environment_labels
from pfk.studies.settings import Settings, checked
from tests import laws
from tests.cases import key

pytestmark = pytest.mark.usefixtures("x64")
USUAL = Settings(2.0, "bernoulli", None, None, None, "free", 1, "transfer", 1e9, 2, 0, ())


def settings(**changes):
    return checked(dataclasses.replace(USUAL, **changes))


def environments(s, length, count):
    labels = environment_labels(s.seed, length, np.arange(count))
    return labels, np.asarray(lattice.whole_environments(s, length, labels))


@pytest.mark.parametrize(
    ("changes", "law"),
    [
        ({"p": 0.5}, stats.bernoulli(0.5)),
        ({"p": 0.3}, stats.bernoulli(0.3)),
        ({"disorder": "gaussian"}, stats.norm()),
        ({"disorder": "log-gamma", "shape": 0.4}, stats.loggamma(0.4)),
    ],
)
def test_sites_are_independent_with_the_right_law(changes, law):
    sites = environments(settings(**changes), 130, 8)[1]
    standard = (sites - law.mean()) / law.std()
    shifts = [(1, 0), (1, 1), (1, 2), (64, 2)]
    sums = [standard.sum(), *((standard * np.roll(standard, *shift)).sum() for shift in shifts)]
    assert laws.from_z(np.array(sums) / np.sqrt(sites.size)) > laws.LEVEL
    if "disorder" in changes:
        assert stats.kstest(sites.ravel(), law.cdf).pvalue > laws.LEVEL


@pytest.mark.parametrize(
    ("length", "betas", "changes"),
    [
        (200, [0.0, 1.0, 50.0], {}),
        (70, [1.0, 50.0], {"disorder": "gaussian", "end": "pinned"}),
        (20, [1.0], {"dimension": 2}),
    ],
)
def test_long_sweeps_agree_with_the_plain_transfer_matrix(length, betas, changes):
    """The paths cross several blocks, and the last block is short."""
    for beta in betas:
        s = settings(beta=beta, paths=1500, **changes)
        labels, energies = environments(s, length, 1)
        paths, log_z = shards.by_transfer(s, length, labels)
        model = lattice_model(-beta * energies[0], pinned=s.end == "pinned")
        reference = pfk.direct.transfer_matrix(key(0), model, 6000)
        assert log_z[0] == pytest.approx(reference.log_z, abs=1e-8)
        assert (abs(np.diff(paths[0], axis=1)).sum(axis=-1) == 1).all()
        assert laws.same_law(paths[0], reference.paths.reshape(6000, length, -1)) > laws.LEVEL


def test_a_sweep_in_stages():
    s = settings(beta=1.0)
    labels, energies = environments(s, 1500, 1)
    reference = pfk.direct.transfer_matrix(key(0), lattice_model(-energies[0]), 500)
    paths, log_z = shards.by_transfer(s, 1500, labels)
    assert log_z[0] == pytest.approx(reference.log_z, abs=1e-8)
    both = np.concatenate([paths[0, ..., 0], reference.paths])
    met = energies[0][np.arange(1500), (both + np.arange(1500)) // 2].sum(axis=1)
    assert laws.from_z((met[:2] - met[2:].mean()) / met[2:].std()) > laws.LEVEL


def test_the_walk_in_two_dimensions_by_enumeration():
    steps = np.array(list(itertools.product([(1, 0), (-1, 0), (0, 1), (0, -1)], repeat=3)))
    for pinned, expected in ((False, 1), (True, (steps.sum(axis=1) == (1, 0)).all(axis=1).mean())):
        draws = pfk.direct.transfer_matrix(key(0), lattice_model(np.zeros((4, 4, 4)), pinned), 50)
        assert np.exp(draws.log_z) == pytest.approx(expected)
    assert (draws.paths[:, -1] == (1, 0)).all()


@pytest.mark.parametrize(("length", "changes"), [(12, {"end": "pinned"}), (6, {"dimension": 2})])
def test_forests_in_a_shared_pool_draw_each_environments_own_law(length, changes):
    s = settings(beta=1.0, method="cftp", paths=1500, **changes)
    labels, energies = environments(s, length, 3)
    reachable, paths = shards.by_forests(s, length, labels, 2**31)
    models = [lattice_model(-energy, s.end == "pinned") for energy in energies]
    references = [
        pfk.direct.transfer_matrix(key(0), m, 6000).paths.reshape(6000, length, -1) for m in models
    ]
    assert reachable.all()
    assert 3 * min(map(laws.same_law, paths, references)) > laws.LEVEL
    assert laws.same_law(paths[0], references[1]) < laws.LEVEL


@pytest.mark.parametrize("length", [2, 9, 40])
def test_the_stationary_log_gamma_polymer(length, tmp_path):
    """E log Z(m, n) = -m psi(theta) - n psi(mu - theta) (Seppäläinen 2012)."""
    options = {"disorder": "log-gamma", "shape": 2.0, "theta": 0.6, "end": "pinned"}
    summary = pfk.study(tmp_path, lengths=[length], environments=4096, **options).summary
    m, n = length // 2, (length - 1) // 2
    measured = summary["free_energy_mean"][0] + (m + n) * np.log(2)  # the sum over paths

    def p_value(theta):
        expected = -m * special.digamma(theta) - n * special.digamma(2 - theta)
        return laws.from_z((measured - expected) / summary["free_energy_mean_se"][0])

    assert p_value(0.6) > laws.LEVEL > p_value(0.7)


def test_statistics_of_known_paths():
    paths = np.array([[[0, -1, -2, -1], [0, 1, 0, -1]]])[..., None]
    values = shards.statistics(paths, {"last": lambda path: path[-1]})
    expected = {"max_abs": 1.5, "max": 0.5, "end_square": 1, "overlap": 0.5, "last": -1}
    assert {name: value[0] for name, value in values.items()} == expected


def test_exponents_and_their_errors():
    rng, s = np.random.default_rng(0), settings()
    by_length = {
        n: dict.fromkeys(s.columns, n**0.7 * rng.normal(1, 0.2, 4000))
        | {"free_energy": n**0.3 * rng.exponential(size=4000)}
        for n in (16, 64, 256)
    }
    summary = fits.summarise(s, by_length)
    assert summary["zeta_se"] == pytest.approx(0.2 / np.sqrt(4000 * 2) / np.log(4), rel=0.15)
    estimates = [("zeta", 0.7), ("chi", 0.3), ("local_zeta", 0.7), ("free_energy_skewness", 2)]
    z = [(np.array(summary[n]) - value) / summary[f"{n}_se"] for n, value in estimates]
    assert laws.from_z(np.hstack(z)) > laws.LEVEL
