"""Exact, independent paths from Feynman-Kac laws."""

from pfk.runtime import interrupts as _interrupts  # noqa: F401 (first, to guard the imports)

# isort: split
from pfk import direct, models, plots
from pfk.bayes.posterior import posterior
from pfk.draws import Draws, load
from pfk.errors import BoundError, InputError, LimitError, PfkError
from pfk.filtering.filter import filter
from pfk.filtering.result import Filtered
from pfk.fitting.fit import fit, log_likelihood
from pfk.fitting.result import Fit
from pfk.forecasting import Forecast, forecast, posterior_predictive
from pfk.forests.genealogy import Forest, conditional_forest, free_forest
from pfk.gibbs import log_z, marginals
from pfk.model import FeynmanKac
from pfk.plan import Plan, Status, stack_plans
from pfk.pure import cftp, metropolis_step
from pfk.runtime.cache import keep_compilations
from pfk.sampler import prepare, sample, sample_many
from pfk.series.as_pandas import read_series
from pfk.studies.results import Report, report
from pfk.studies.runner import study
from pfk.tracing.markers import with_bounds
from pfk.version import __version__

__all__ = [
    "BoundError",
    "Draws",
    "FeynmanKac",
    "Filtered",
    "Fit",
    "Forecast",
    "Forest",
    "InputError",
    "LimitError",
    "PfkError",
    "Plan",
    "Report",
    "Status",
    "__version__",
    "cftp",
    "conditional_forest",
    "direct",
    "filter",
    "fit",
    "forecast",
    "free_forest",
    "keep_compilations",
    "load",
    "log_likelihood",
    "log_z",
    "marginals",
    "metropolis_step",
    "models",
    "plots",
    "posterior",
    "posterior_predictive",
    "prepare",
    "read_series",
    "report",
    "sample",
    "sample_many",
    "stack_plans",
    "study",
    "with_bounds",
]
