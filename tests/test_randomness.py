"""Labels, normals, the offspring laws, and the back end that computes them."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special, stats

from pfk import backend, offspring, streams
from pfk.normal import normal_from_bits
from pfk.streams import Label
from tests import laws

pytestmark = pytest.mark.usefixtures("x64")


def words(*values):
    return np.array(values, np.uint64)


def test_labels_are_philox():
    """The known answer published with Random123, for the digits of pi."""
    parent = Label(words(0x243F6A8885A308D3), words(0x13198A2E03707344))
    for label in (parent, Label(*map(jnp.asarray, parent))):
        new = streams.child(label, 0xA4093822, 0x299F31D0)
        assert [int(part[0]) for part in new] == [0xD16CFE0994FDCCEB, 0x5001E42024126EA1]


def test_uniforms_exclude_both_ends():
    assert streams.uniform(words(0, 2**64 - 1)).tolist() == [2.0**-53, 1 - 2.0**-53]


def test_normals_invert_the_distribution_function_far_into_the_tails():
    magnitudes = np.append(0, np.geomspace(1, 2.0**63 - 2048, 3000)).astype(np.uint64)
    expected = special.ndtri((magnitudes + 0.5) / 2.0**64)
    np.testing.assert_allclose(normal_from_bits(2 * magnitudes), expected, rtol=1e-14, atol=1e-15)
    np.testing.assert_allclose(normal_from_bits(2 * magnitudes + 1), -expected, atol=1e-13)


def test_noise_is_standard_and_unrelated_to_the_count():
    label = streams.child(Label(words(1), words(2)), jnp.arange(50_000), 0)
    columns = np.column_stack(
        [streams.noise(label, (4,)), special.ndtri(streams.uniform(label.count_bits))]
    )
    assert min(stats.kstest(c, "norm").pvalue for c in columns.T) * 5 > laws.LEVEL
    assert laws.from_z(np.corrcoef(columns.T)[np.triu_indices(5, 1)] * 50_000**0.5) > laws.LEVEL


def even_labels(count=200_000):
    """Labels whose W fills (0, 1) evenly."""
    bits = ((np.arange(count) + 0.5) / count * 2.0**64).astype(np.uint64)
    return Label(jnp.asarray(bits), jnp.zeros(count, jnp.uint64))


LAWS = [offspring.Rounding(), offspring.Uniform(np.array([7.0]))]


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("mean", [0.3, 1.0, 1.7, 3.0, 3.9])
def test_the_spine_is_size_biased(law, mean):
    label = even_labels()
    free = np.bincount(np.asarray(law.children(0, mean, label), int), minlength=9) / 200_000
    spine = np.bincount(np.asarray(law.siblings(0, mean, label) + 1, int), minlength=9) / 200_000
    expected = np.zeros(9)
    if isinstance(law, offspring.Rounding):
        expected[int(mean) : int(mean) + 2] = 1 - mean % 1, mean % 1
    else:
        expected[0], expected[1:8] = 1 - mean / 4, mean / 28
    np.testing.assert_allclose(free, expected, atol=4e-3)
    np.testing.assert_allclose(spine, np.arange(9) * expected / mean, atol=2e-5)
    siblings = offspring.mean_siblings(law, np.array([mean]))
    np.testing.assert_allclose(siblings, spine @ np.arange(9) - 1, atol=1e-4)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("of_spine", [False, True])
def test_counts_rise_with_the_mean_and_respect_their_thresholds(law, of_spine):
    label, means = even_labels(500), np.linspace(0, 4, 161)[:, None]
    counts = (law.siblings if of_spine else law.children)(0, means, label) + 0 * means
    assert (np.diff(counts, axis=0) >= 0).all()
    for rank in range(4):
        threshold = law.threshold(0, label, rank, of_spine)
        assert (means >= threshold * (1 - 1e-12))[counts > rank].all()


def test_both_forms_of_the_layout_agree():
    counts = jnp.array([0, 2, 0, 0, 1, 3, 0])
    arguments = (jnp.zeros(12, int), counts, jnp.int64(5), jnp.int64(1))
    for place in (backend._place_loop, backend._place_parallel):
        marks, born = place(*arguments)
        assert born == 7
        parents = backend.running_max(marks, jnp.int64(0)) & 0xFFFFFFFF
        assert parents[1:7].tolist() == [6, 6, 9, 10, 10, 10]


def test_the_compiler_options_for_users_functions_change_no_result():
    names = "tan asin acos atan acosh atanh cbrt exp2 erf_inv digamma bessel_i0e bessel_i1e round"
    x = jnp.asarray(np.random.default_rng(0).normal(size=512) * np.tile([1, 30], 256))

    def functions(x):
        unary = [getattr(lax, name)(x) for name in names.split()]
        return [1.1 * value for value in (*unary, lax.atan2(x, x[::-1]), x % 0.7, 1.3**x)]

    np.testing.assert_allclose(backend.host_jit("quick")(functions)(x), functions(x), rtol=1e-11)
