"""The Tracy-Widom laws, as Fredholm determinants by Gauss-Legendre quadrature."""

import numpy as np


def standardised_density(beta: int) -> tuple[np.ndarray, np.ndarray]:
    """A grid and the density, at mean 0 and variance 1, of the GOE (1) or GUE (2) law."""
    from scipy.special import airy

    nodes, weights = np.polynomial.legendre.leggauss(40)
    edges, distribution = np.linspace(-7, 7, 141), []
    for s in edges:
        # With K(x, y) = Ai(x + y + s) on the half-line, F_1 = det(1 - K), F_2 = det(1 - K^2).
        half = (10 - s) / 2
        x, root = half * (nodes + 1), np.sqrt(half * weights)
        kernel = root[:, None] * airy(x[:, None] + x + s)[0] * root
        distribution.append(np.linalg.det(np.eye(len(x)) - np.linalg.matrix_power(kernel, beta)))
    grid, mass = (edges[1:] + edges[:-1]) / 2, np.diff(distribution)
    centred = grid - mass @ grid
    sd = np.sqrt(mass @ centred**2)
    return centred / sd, mass / np.diff(edges) * sd
