"""A process that is forked after JAX has started gets an error, and does not hang."""

import multiprocessing
import re
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import pfk

Y = [1.0, 2.0, 3.0, 2.0, 0.0]
HELD = {"a": 0.5, "b": 1.7}


def calls(folder):
    """A call of each function that computes, with arguments that the parent has made."""
    key = jax.random.key(0)
    family = pfk.models.linear_gaussian
    model = family(Y, **HELD, c=1.0)
    polymer = pfk.models.directed_polymer(np.zeros((3, 5)), beta=1.0)
    draws = pfk.Draws(np.zeros((2, 5)), np.zeros(2), 0.0, 0.0)
    return {
        "a new compilation": lambda: jax.jit(lambda x: x + 1)(1.0),
        "log_z": lambda: pfk.log_z(family(Y, **HELD, c=2.0)),
        "log_z of a polymer": lambda: pfk.log_z(polymer),
        "marginals": lambda: pfk.marginals(polymer),
        "filter": lambda: pfk.filter(model),
        "sample": lambda: pfk.sample(key, model, 2),
        "sample_many": lambda: pfk.sample_many(key, [model], 2),
        "prepare": lambda: pfk.prepare(key, model),
        "fit": lambda: pfk.fit(key, family, Y, fixed=HELD),
        "log_likelihood": lambda: pfk.log_likelihood(key, family, Y, HELD | {"c": 1.0}),
        "posterior": lambda: pfk.posterior(
            key, family, Y, 2, priors={"c": stats.expon()}, fixed=HELD
        ),
        "forecast": lambda: pfk.forecast(key, draws, model, 2),
        "posterior_predictive": lambda: pfk.posterior_predictive(key, draws, model),
        "bernoulli_environment": lambda: pfk.models.bernoulli_environment(key, 5, 0.5),
        "study": lambda: pfk.study(folder, lengths=[4], environments=2),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_each_entry_point_refuses_a_forked_child(tmp_path):
    def child(call, pipe):
        try:
            pipe.send(repr(call()))
        except Exception as error:
            pipe.send(repr(error))

    context = multiprocessing.get_context("fork")
    answers = {}
    for name, call in calls(tmp_path).items():
        ours, theirs = context.Pipe()
        process = context.Process(target=child, args=(call, theirs))
        process.start()
        answers[name] = ours.recv() if ours.poll(30) else "it hangs"
        process.kill()
        process.join()
    assert {n: text for n, text in answers.items() if not re.match("PfkError.*spawn", text)} == {}
