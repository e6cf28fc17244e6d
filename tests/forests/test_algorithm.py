"""The rules of coupling from the past, on steps whose counts are written by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

from pfk import Status
from pfk.forests.algorithm import Chains, Steps, Visit, go_back, go_forward

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("x64")]
OFFERED = -1


class SideIsThePath:
    """A path is one number, which is also its side(z)."""

    def sides(self, steps, paths):
        return np.zeros_like(paths), paths


def at_age_3(depth, paths):
    ones = jnp.ones(len(paths), int)
    return Chains(3 * ones, jnp.array(depth) * ones, 0 * ones, jnp.array(paths))


def with_slack_5(bounds):
    ones = jnp.ones(len(bounds), int)
    return Visit(Steps(None, ones > 0, 0, 1), ones > 0, 5 * ones, jnp.array(bounds), OFFERED * ones)


def test_the_search_ends_where_the_slack_covers_the_bound_and_waits_for_an_unknown_one():
    chains = go_back(at_age_3(0, [0, 0, 0, 0]), with_slack_5([5, 6, np.inf, np.nan]))
    assert chains.age.tolist() == [2, 4, 4, 3]
    assert chains.depth.tolist() == [4, 0, 0, 0]
    assert chains.paths.tolist() == [OFFERED, 0, 0, 0]


def test_a_later_step_moves_a_path_within_its_slack_and_reports_a_bound_that_is_too_low():
    visit = with_slack_5([np.nan, 6, 6])
    chains = go_forward(SideIsThePath(), at_age_3(9, [5, 6, 7]), visit)
    assert chains.age.tolist() == [2, 2, 2]
    assert chains.paths.tolist() == [OFFERED, 6, 7]
    assert chains.status.tolist() == [Status.OK, Status.OK, Status.WRONG_BOUND]
