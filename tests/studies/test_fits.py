"""Exponents, their errors, and their limits."""

import numpy as np
import pytest

import pfk
from pfk.models import limit_laws
from pfk.studies import fits
from pfk.studies.extrapolation import extrapolate
from tests import laws
from tests.studies.test_laws import settings

pytestmark = pytest.mark.quick

LENGTHS = 2 ** np.arange(4, 12)
COUNTS, ERRORS = np.full(8, 10**5), np.full(8, 0.002)


def test_exponents_and_their_errors():
    rng, s = np.random.default_rng(0), settings()
    by_length = {
        n: dict.fromkeys(s.columns + s.optional, n**0.7 * rng.normal(1, 0.2, 4000))
        | {"free_energy": n**0.3 * rng.exponential(size=4000)}
        for n in (16, 64, 256)
    }
    summary = fits.summarise(s, {n: [values] for n, values in by_length.items()})
    assert summary["zeta_se"] == pytest.approx(0.2 / np.sqrt(4000 * 2) / np.log(4), rel=0.15)
    estimates = [("zeta", 0.7), ("chi", 0.3), ("local_zeta", 0.7), ("free_energy_skewness", 2)]
    estimates.append(("free_energy_excess_kurtosis", 6))
    z = [(np.array(summary[n]) - value) / summary[f"{n}_se"] for n, value in estimates]
    assert laws.from_z(np.hstack(z)) > laws.LEVEL


@pytest.mark.parametrize(("size", "omega"), [(0, 1), (0.5, 1 / 3), (1, 0.5), (-1, 2 / 3), (2, 1)])
def test_extrapolated_intervals_cover_where_plain_slopes_do_not(size, omega):
    n, rng = LENGTHS - 1.0, np.random.default_rng(0)
    ys = 0.6 * np.log(n) + size * n**-omega + ERRORS * rng.normal(size=(200, 8))
    found = [extrapolate(LENGTHS, y, ERRORS, COUNTS) for y in ys]
    assert np.mean([abs(f.get("value", 0) - 0.6) < 2 * f.get("se", 0) for f in found]) > 0.9
    assert np.median([f.get("se", 1) for f in found]) < 0.02
    slopes = np.polyfit(np.log(n), ys.T, 1)[0]
    assert (np.mean(abs(slopes - 0.6) < 2 * slopes.std()) > 0.9) == (size == 0)


@pytest.mark.parametrize(
    ("kept", "wobble", "why"),
    [(slice(3), 0, "takes 4 lengths"), (slice(8), 0.05, "no form fits")],
)
def test_lengths_that_cannot_support_an_extrapolation(kept, wobble, why):
    y = np.log(LENGTHS) + wobble * (-1) ** np.arange(8)
    assert why in extrapolate(LENGTHS[kept], y[kept], ERRORS[kept], COUNTS[kept])["refusal"]


def test_the_free_walk_has_the_exponent_one_half(tmp_path):
    found = pfk.study(tmp_path, beta=0, lengths=[8, 16, 32, 64, 128], environments=64)
    assert found.summary["extrapolated_zeta"] == pytest.approx(0.5, abs=1e-8)
    assert "chi cannot be extrapolated: it does not vary" in repr(found)


@pytest.mark.parametrize("law", limit_laws.MOMENTS)
def test_the_densities_have_the_published_moments(law):
    x, density = limit_laws.standardised_density(law)
    moments = np.average(x**3, weights=density), np.average(x**4, weights=density) - 3
    assert moments == pytest.approx(limit_laws.MOMENTS[law], abs=1e-3)
