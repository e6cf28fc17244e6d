"""Gaussian posteriors from mpmath and statsmodels. They share nothing with pfk's algebra."""

import jax
import mpmath
import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import pfk


def kalman(key, model, count):
    """Draws for a `linear_gaussian` model, from the moments of statsmodels' smoother."""
    smoother = KalmanSmoother(1, 1)
    smoother.bind(model.y.copy())
    for name, value in {
        "design": 1,
        "selection": 1,
        "transition": model.a,
        "state_cov": model.b**2,
        "obs_cov": model.c**2,
    }.items():
        smoother[name] = np.array([[value]], float)
    smoother.initialize_known(np.array([model.initial_mean]), np.array([[model.initial_sd**2]]))
    found = smoother.smooth()
    variance, products = found.smoothed_state_cov[0, 0], found.smoothed_state_autocov[0, 0]
    x = np.random.default_rng(jax.random.key_data(key).tolist()).normal(size=(count, model.length))
    x[:, 0] *= np.sqrt(variance[0])
    for t in range(1, model.length):
        gain = products[t - 1] / variance[t - 1]
        x[:, t] = gain * x[:, t - 1] + np.sqrt(variance[t] - gain * products[t - 1]) * x[:, t]
    return pfk.Draws(x + found.smoothed_state[0], np.zeros(count), found.llf_obs.sum(), 0.0)


def exact(matrix, first, spread, rows, sds, y):
    """x_0 = first e, x_t = matrix x + spread e, and y_t = rows x_t + sds e, to 120 digits.

    Returns the posterior means and deviations, (P, d), and log Z.
    """
    with mpmath.workdps(120):
        (length, count), d = y.shape, len(matrix)
        matrix, first, spread, rows, sds, y = (
            np.vectorize(mpmath.mpf)(a) for a in (matrix, first, spread, rows, sds, y)
        )
        loads = np.zeros((length, d, length, d), object)
        for t in range(length):
            loads[t] = np.tensordot(matrix, loads[t - 1], 1) if t else 0
            loads[t, :, t] = spread if t else first
        loads = loads.reshape(length, d, -1)
        seen = np.concatenate([rows @ each for each in loads])
        total = mpmath.matrix((seen @ seen.T + np.diag(np.tile(sds**2, length))).tolist())
        inverse, loads = np.array((total**-1).tolist()), loads.reshape(length * d, -1)
        cross = loads @ seen.T
        variance = (loads**2).sum(axis=1) - (cross @ inverse * cross).sum(axis=1)
        log_z = -(y.ravel() @ inverse @ y.ravel() + mpmath.log(mpmath.det(total))) / 2
        mean, sd = (
            np.array(a, float).reshape(length, d)
            for a in (cross @ inverse @ y.ravel(), variance**0.5)
        )
        return mean, sd, float(log_z) - length * count * np.log(2 * np.pi) / 2
