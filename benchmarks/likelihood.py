"""The pure likelihood, Kalman beside statsmodels, and the posterior beside NumPyro's NUTS."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import pfk
from benchmarks import measure
from benchmarks.measure import VOLATILITY, key, show

PRIORS = {"mu": stats.norm(0, 10), "rho": stats.beta(20, 1.5, -1, 2), "sigma": stats.halfnorm()}
CALLS = 20  # in one timing of a short job


def repeated(function):
    function()
    return lambda: [jax.block_until_ready(function()) for _ in range(CALLS)]


def gradient(clock, options):
    y = measure.returns(options.rates)
    both = jax.jit(jax.value_and_grad(lambda p: pfk.log_z(measure.volatility(y, **p))))
    rows = []
    with jax.enable_x64(True):
        first = measure.timed(lambda: both(VOLATILITY)[0].block_until_ready())[0]
        for changes in ({}, {"rho": 0.3, "sigma": 1.0}, {"rho": 0.999, "sigma": 0.01}):
            p = VOLATILITY | changes
            seconds, unit = clock.median(repeated(lambda p=p: both(p)))
            rows.append([p["rho"], p["sigma"], seconds / CALLS * 1e3, seconds / CALLS / unit])
    show(
        f"log_z and its gradient; the first call took {first:.0f} s",
        ["rho", "sigma", "ms", clock.name],
        rows,
    )


def kalman_row(clock, period, length):
    """Milliseconds for a likelihood, and for a draw, each at new parameters."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y = np.random.default_rng(0).normal(size=length).cumsum()
    size = period + 1 if period else 2
    theirs = UnobservedComponents(y, "lltrend", seasonal=period or None, loglikelihood_burn=0)
    theirs.initialize_known(np.zeros(size), 25 * np.eye(size))
    variances = np.array([0.25, 0.01, 1e-4, 4e-4][: 3 + bool(period)])
    simulator = theirs.simulation_smoother()
    fixed = {"family": "gaussian", "slope": 0.01, "dispersion": 0.25}
    fixed |= {"seasons": {period: 0.02} if period else {}, "initial_mean": 0, "initial_sd": 5}

    def model(level):
        return pfk.models.structural(y, level=level, **fixed)

    def their_draw():
        theirs.update(variances)
        simulator.simulate()

    likelihood = jax.jit(lambda level: pfk.log_z(model(level)))
    draw = jax.jit(lambda key, level: pfk.cftp(key, pfk.prepare(key, model(level))))
    first = key(0)
    assert abs(likelihood(0.1) - theirs.loglike(variances)) < 1e-3 and draw(first, 0.1)[1].ok
    jobs = [
        lambda: likelihood(0.1),
        lambda: pfk.log_z(model(0.1)),
        lambda: theirs.loglike(variances),
        lambda: draw(first, 0.1),
        lambda: pfk.sample(first, model(0.1), 1).paths,
        their_draw,
    ]
    return [size, length, *np.array(clock.median(*map(repeated, jobs))[:-1]) / CALLS * 1e3]


def kalman(clock, options):
    with jax.enable_x64(True):
        rows = [
            kalman_row(clock, *case)
            for case in ((0, 260), (4, 260), (12, 260), (24, 260), (52, 260), (4, 5000))
        ]
    header = [
        "d",
        "P",
        "log_z, jit",
        "log_z, host",
        "statsmodels",
        "A draw, jit",
        "sample",
        "statsmodels",
    ]
    show("Kalman, in ms", header, rows)


def nuts(y):
    """Non-centred, with one chain on each core. Gives the least effective sample size."""
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as laws
    from numpyro.infer import MCMC, NUTS

    def model():
        mu = numpyro.sample("mu", laws.Normal(0, 10))
        rho = numpyro.deterministic("rho", 2 * numpyro.sample("half", laws.Beta(20, 1.5)) - 1)
        sigma = numpyro.sample("sigma", laws.HalfNormal(1))
        noise = numpyro.sample("noise", laws.Normal().expand([len(y)]))
        noise = noise.at[0].divide(jnp.sqrt(1 - rho**2))
        x = jax.lax.scan(lambda x, e: (rho * x + e,) * 2, 0.0, noise)[1]
        numpyro.sample("y", laws.Normal(0, jnp.exp((mu + sigma * x) / 2)), obs=y)

    chains = MCMC(NUTS(model), num_warmup=1000, num_samples=2600, num_chains=2, progress_bar=False)
    chains.run(key(0))
    found = chains.get_samples(group_by_chain=True)
    return min(
        numpyro.diagnostics.effective_sample_size(np.asarray(found[name])) for name in PRIORS
    )


def rough_counts():
    """Months of counts with six regressors and an AR(1) of deviation 0.5."""
    rng = np.random.default_rng(0)
    t = np.arange(168)
    waves = {f"{f.__name__}{n}": f(2 * np.pi * t / n) for n in (12, 6) for f in (np.cos, np.sin)}
    regressors = pd.DataFrame({"trend": (t - 72) / 1000, **waves, "noise": rng.normal(size=168)})
    x = np.zeros(168)
    for i in t[1:]:
        x[i] = 0.6 * x[i - 1] + 0.5 * rng.normal()
    y = rng.poisson(np.exp(0.2 + regressors @ [-4, 0.15, -0.5, 0.4, 0, 0.1] + x))
    fixed = {"level": 0, "regressors": regressors}
    return pfk.posterior(key(0), pfk.models.structural, y, 1000, priors={"ar": None}, fixed=fixed)


def posterior(clock, options):
    data = f"from benchmarks.likelihood import *; y = measure.returns({options.rates!r})\n"
    script = (
        "import numpyro; numpyro.set_host_device_count(2); numpyro.enable_x64()\n"
        f"{data}print(*measure.timed(lambda: nuts(y)))"
    )
    plain = {n: v for n, v in os.environ.items() if n != "JAX_COMPILATION_CACHE_DIR"}
    seconds, size = map(
        float, subprocess.check_output([sys.executable, "-c", script], env=plain).split()
    )
    rows = [
        [f"NUTS, with a least effective sample size of {size:.0f}", seconds, seconds / clock.unit()]
    ]
    count = round(size)
    family = "pfk.models.stochastic_volatility"
    job = f"job = lambda: pfk.posterior(key(0), {family}, y, {count}, priors=PRIORS)"
    rows.append([f"pfk.posterior, {count} draws", *measure.fresh(clock, data + job)])
    rows.append(["Rough counts, 1,000 draws", *measure.fresh(clock, data + "job = rough_counts")])
    show("Unknown parameters, in a new process", ["Job", "Seconds", clock.name], rows)


def populations(length=120):
    """A theta-logistic series and three Ricker ones, each with its family and its priors."""
    rng = np.random.default_rng(0)

    def theta_logistic(y, *, r, theta, sigma):
        return pfk.models.state_space(
            y,
            mean=lambda t, x: x + r * (1 - (jnp.exp(x) / 5) ** theta),
            sd=sigma,
            log_likelihood=lambda x, y: jax.scipy.stats.norm.logpdf(y, x, 0.1),
            initial_mean=1.0,
            initial_sd=1.0,
        )

    def ricker(y, *, r, phi, sigma):
        return pfk.models.state_space(
            y,
            mean=lambda t, x: x + r - jnp.exp(x),
            sd=sigma,
            log_likelihood=lambda x, y: jax.scipy.stats.poisson.logpmf(y, phi * jnp.exp(x)),
            initial_mean=1.0,
            initial_sd=1.0,
        )

    def simulated(mean, sd):
        x = np.ones(length)
        for t in range(1, length):
            x[t] = mean(x[t - 1]) + sd * rng.normal()
        return x

    sigma = {"sigma": stats.halfnorm()}
    x = simulated(lambda x: x + 0.5 * (1 - (np.exp(x) / 5) ** 1.2), 0.2)
    priors = {"r": stats.halfnorm(), "theta": stats.lognorm(0.5)} | sigma
    yield "Theta-logistic", theta_logistic, x + 0.1 * rng.normal(size=length), priors
    priors = {"r": stats.norm(2.5, 1), "phi": stats.lognorm(0.5, scale=10)} | sigma
    for name, r in (("stable", 1.5), ("cycling", 2.5), ("chaotic", 3.8)):
        x = simulated(lambda x, r=r: x + r - np.exp(x), 0.3)
        yield f"Ricker, {name}", ricker, rng.poisson(10 * np.exp(x)), priors


def nonlinear(clock, options, count=100):
    """The paths are timed by the calls that `posterior` makes for them, compilation included."""
    rows = []
    for name, family, y, priors in populations():
        job = functools.partial(pfk.posterior, key(0), family, y, count, priors=priors, paths=False)
        alone, draws = measure.timed(job)
        models = [family(y, **own) for own in draws.to_pandas().to_dict().values()]
        paths = sum(measure.timed(lambda own=own: pfk.sample(key(1), own, 1))[0] for own in models)
        unit = clock.unit()
        rows.append([name, alone, alone / unit, paths / count / unit])
    title = f"{count} draws with a non-linear mean at P = 120, in {clock.name}"
    show(title, ["Family", "Seconds for the parameters", "Parameters alone", "Each path"], rows)


PARTS = (gradient, kalman, posterior, nonlinear)
