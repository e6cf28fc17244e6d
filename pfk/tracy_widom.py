"""The Tracy-Widom laws, as Fredholm determinants by Gauss-Legendre quadrature."""

import functools
from typing import Any

import numpy as np

MOMENTS = {"GOE": (0.293465, 0.165243), "GUE": (0.224084, 0.093448)}  # skewness, excess kurtosis


def expected_law(settings: dict[str, Any]) -> tuple[str, bool]:
    """The law for a study's kind of end, and whether its free energy should tend to it."""
    heavy = settings["disorder"] == "pareto" and settings["shape"] <= 5
    applies = settings["dimension"] == 1 and settings["theta"] is None and not heavy
    return "GUE" if settings["end"] == "pinned" else "GOE", applies


@functools.cache
def standardised_density(law: str) -> tuple[np.ndarray, np.ndarray]:
    """A grid and the density, at mean 0 and variance 1, of the GOE or GUE law."""
    from scipy.special import airy

    nodes, weights = np.polynomial.legendre.leggauss(40)
    edges = np.linspace(-7, 7, 141)
    distribution = []
    beta = 1 if law == "GOE" else 2
    for s in edges:
        # With K(x, y) = Ai(x + y + s) on the half-line, F_1 = det(1 - K), F_2 = det(1 - K^2).
        half = (10 - s) / 2
        x = half * (nodes + 1)
        root = np.sqrt(half * weights)
        z = x[:, None] + x + s  # Ai is below 1e-9 beyond 9.5, and slow to compute
        kernel = root[:, None] * airy(np.minimum(z, 9.5))[0] * (z < 9.5) * root
        distribution.append(np.linalg.det(np.eye(len(x)) - np.linalg.matrix_power(kernel, beta)))
    grid = (edges[1:] + edges[:-1]) / 2
    mass = np.diff(distribution)
    centred = grid - mass @ grid
    sd = np.sqrt(mass @ centred**2)
    return centred / sd, mass / np.diff(edges) * sd
