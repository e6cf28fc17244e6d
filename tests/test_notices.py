"""One thread's silence is not another's."""

import threading
import warnings

import numpy as np
import pandas as pd
import pytest

import pfk
from pfk.base.runtime.workers import beside
from pfk.inference.fitting.objective import quietly
from pfk.times.timeline import TimesWarning

GAPPED = pd.Series(np.ones(5), pd.date_range("2020-01-01", periods=6, freq="MS").delete(3))


def build():
    return pfk.models.poisson_counts(GAPPED, mu=0.0, rho=0.5, sigma=0.3)


@pytest.mark.quick
def test_quiet_blocks_of_two_threads_may_overlap():
    entered, released = threading.Event(), threading.Event()

    def hold():
        with quietly():
            entered.set()
            released.wait()

    other = threading.Thread(target=hold, daemon=True)
    other.start()
    entered.wait()
    with pytest.warns(TimesWarning):
        build()
    with warnings.catch_warnings(record=True, action="always") as heard:
        with quietly(), beside(build) as built:
            released.set()
            other.join()
            built.result()
            build()
        assert not heard
        build()
        assert len(heard) == 1
