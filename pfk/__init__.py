"""Exact, independent paths from Feynman-Kac laws, by coupling from the past."""

from pfk import direct, models
from pfk.coupling import Status, cftp, metropolis_step
from pfk.draws import Draws, load
from pfk.errors import BoundError, InputError, LimitError, PfkError
from pfk.genealogy import Forest, conditional_forest, free_forest
from pfk.intervals.program import with_bounds
from pfk.model import FeynmanKac
from pfk.pilot import prepare
from pfk.plan import Plan, stack_plans
from pfk.sampler import sample
from pfk.version import __version__
