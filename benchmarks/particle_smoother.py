"""Backward sampling with the `particles` package. It runs in an environment of its own.

Usage: python particle_smoother.py RETURNS.npy MU RHO SIGMA DRAWS PARTICLES...
Prints JSON: for each number of particles, the seconds taken and the mean of the paths.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import state_space_models


def smooth(returns, model, size, count):
    bootstrap = state_space_models.Bootstrap(ssm=model, data=returns)
    start = time.perf_counter()
    run = particles.SMC(fk=bootstrap, N=size, store_history=True)
    run.run()
    paths = np.array(run.hist.backward_sampling_mcmc(count))
    return {"seconds": time.perf_counter() - start, "mean": paths.mean(axis=1).tolist()}


if __name__ == "__main__":
    np.random.seed(0)
    data = np.load(sys.argv[1])
    (mu, rho, sigma) = map(float, sys.argv[2:5])
    volatility = state_space_models.StochVol(mu=mu, rho=rho, sigma=sigma)
    smooth(data[:10], volatility, 10, 10)  # compiles its resampler
    draws, *sizes = map(int, sys.argv[5:])
    print(json.dumps({size: smooth(data, volatility, size, draws) for size in sizes}))
