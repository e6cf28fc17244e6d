"""The evidence of `pfk.posterior` is the integral of the likelihood under the priors as given."""

from typing import Any

import numpy as np
from scipy import integrate, stats

import pfk
from audit import written
from audit.cases import POSTERIOR_DRAWS, Case, Estimate, estimate_of
from audit.families import Noise
from audit.finite import two_state_evidence
from audit.verdicts import MARGIN, Refused, Unconverged, agree, agree_in_log_z

_FINE = 0.003  # the largest error of a reference's evidence
# An empirical distribution function strays so far in one check of a million, by the DKW bound.
_STRAY = np.sqrt(np.log(2e6) / (2 * POSTERIOR_DRAWS))


def all_fixed(case: Case) -> None:
    """With every parameter fixed, the evidence is log Z."""
    agree_in_log_z("the evidence", estimate_of(case.posterior({})), case.log_z())


def shifted_regressor(case: Case) -> None:
    """Adding a constant to a regressor, as in counting years from 0, changes nothing."""
    column = case.arguments["regressors"]
    shifted = column + column.std() * case.generator("shift").choice([-30, 5, 200])
    agree_in_log_z("log_z after a shift", case.on_host(regressors=shifted), case.log_z())
    if "effects" in case.family.traits:
        found = estimate_of(case.posterior({}, regressors=shifted))
        agree_in_log_z("the evidence after a shift", found, case.log_z())


def _priors(value: float) -> dict[str, Any]:
    """Priors for a positive parameter: two that suit this value, and the usual vague ones."""
    return {
        "lognormal": stats.lognorm(1, scale=value),
        "half-Cauchy": stats.halfcauchy(scale=value),
        "Gamma(0.01, 0.01)": stats.gamma(0.01, scale=100),
        "Gamma(0.001, 0.001)": stats.gamma(0.001, scale=1000),
        "InvGamma(0.01, 0.01)": stats.invgamma(0.01, scale=0.01),
        "InvGamma(0.001, 0.001)": stats.invgamma(0.001, scale=0.001),
    }


def _likelihoods(case: Case, name: str, direction: int) -> dict[float, float]:
    """log Z by a parameter's value, in steps of a tenth in its log, until pfk refuses."""
    found = {}
    for value in case.arguments[name] * np.exp(direction * np.arange(0, 14, 0.1)):
        try:
            estimate = case.under_jit(**{name: value})
        except Refused:
            break
        if estimate.error > _FINE:
            break
        found[value] = estimate.value
    return found


def _integral(case: Case, name: str, prior: Any) -> tuple[Estimate, np.ndarray, np.ndarray]:
    """The log evidence by quadrature, its nodes, and the posterior's distribution function there.

    Below the first node the likelihood is taken to be flat. Above the last it must not matter.
    """
    known = _likelihoods(case, name, -1) | _likelihoods(case, name, 1)
    if len(known) < 20:
        raise Unconverged("pfk.log_z gives too few values to integrate.")
    nodes, logs = np.transpose(sorted(known.items()))
    likelihoods = np.exp(logs - logs.max())
    density = likelihoods * prior.pdf(nodes) * nodes
    below = prior.cdf(nodes[0])
    masses = integrate.cumulative_trapezoid(density, np.log(nodes), initial=0)
    error = (
        abs(integrate.simpson(density, x=np.log(nodes)) - masses[-1])
        + np.ptp(likelihoods[:10]) * below
        + likelihoods[-1] * prior.sf(nodes[-1])
    )
    masses += likelihoods[0] * below
    if not error < _FINE * masses[-1]:
        raise Unconverged(f"The integral over {name} has the error {error / masses[-1]:.2g}.")
    return Estimate(logs.max() + np.log(masses[-1]), error / masses[-1]), nodes, masses / masses[-1]


def one_free(case: Case) -> None:
    """With one deviation free, the evidence and the draws match a quadrature of log Z."""
    generator = case.generator("prior")
    name = str(generator.choice(case.names(Noise)))
    priors = _priors(case.arguments[name])
    label = generator.choice(list(priors))
    draws = case.posterior({name: priors[label]})
    right, nodes, chances = _integral(case, name, priors[label])
    agree_in_log_z(f"the evidence with {name} ~ {label}", estimate_of(draws), right)
    shares = (draws.parameters[name][:, None] <= nodes).mean(axis=0)
    agree(f"the distribution function of {name} ~ {label}", shares, chances, _STRAY)


def exchanged_modes(case: Case) -> None:
    """Two exchangeable means come in either order equally often, and the evidence counts both."""
    y = 2 * (case.y - np.nanmean(case.y)) / np.nanstd(case.y)
    stay = 0.9
    prior_sd = 3.0
    priors = dict.fromkeys(["first", "second"], stats.norm(0, prior_sd))
    family = written.two_states
    fixed = {"stay": stay}
    draws = pfk.posterior(case.key, family, y, POSTERIOR_DRAWS, priors=priors, fixed=fixed)
    share = np.mean(draws.parameters["first"] < draws.parameters["second"])
    error = 0.5 / np.sqrt(POSTERIOR_DRAWS)
    agree("the share of draws with first < second", share, 0.5, MARGIN * error)
    coarse, fine = (two_state_evidence(y, stay, prior_sd, count) for count in (300, 400))
    if not abs(fine - coarse) < _FINE:
        raise Unconverged(f"Two grids give the evidence {coarse:.4f} and {fine:.4f}.")
    agree_in_log_z("the evidence of two means", estimate_of(draws), (fine, abs(fine - coarse)))
