"""The options of `pfk smooth --posterior` are obeyed, or refused with their cause."""

import math

import pytest
from click.testing import CliRunner

import pfk
from pfk.cli import main, priors


def test_a_prior_takes_infinity_and_hyphens():
    pairs = (
        "initial-sd=half-norm(scale=2)",
        "oil-price = truncnorm(-inf, 1)",
        "b=truncnorm(0,np.inf)",
    )
    found = priors.respelt(priors.parsed(pairs), columns=["oil-price"])
    assert {name: law.support() for name, law in found.items()} == {
        "initial_sd": (0, math.inf),
        "oil-price": (-math.inf, 1),
        "b": (0, math.inf),
    }
    assert found["initial_sd"].kwds == {"scale": 2}
    with pytest.raises(pfk.InputError, match="two priors"):
        priors.respelt(priors.parsed(("a-b=norm()", "a_b=norm()")), columns=[])


@pytest.mark.parametrize(
    ("pair", "words"),
    [
        ("norm(0, 1)", "start with a parameter's name"),
        ("norm(scale=1)", "start with a parameter's name"),
        ("a=0.5", "use --param"),
        ("a=normal(0, 1)", "nearest names are norm"),
        ("a=poisson(1)", "no continuous distribution 'poisson'"),
        ("a=norm(0, 1", "one pair of brackets"),
        ("a=norm(0; 1)", "between commas"),
        ("a=norm(0, 1/3)", "1 / 3 is not a plain number"),
        ("a=norm(0, nan)", "nan is not a plain number"),
        ("a=norm(0, sd=1)", r"norm\(loc=0, scale=1\)"),
        ("a=norm(loc=0, loc=1)", "twice"),
        ("a=gamma()", r"gamma\(a, loc=0, scale=1\)"),
        ("a=norm(0, -1)", "no proper distribution"),
        ("a=uniform(0, inf)", "no proper distribution"),
    ],
)
def test_a_prior_that_cannot_be_read_is_explained(pair, words):
    with pytest.raises(pfk.InputError, match=words):
        priors.parsed((pair,))


@pytest.mark.parametrize(
    "option", ["--work-limit 1e10", "--no-guide", "--guide", "--method direct"]
)
def test_an_option_that_a_posterior_would_ignore_is_refused(option):
    command = f"smooth unread.csv --model linear-gaussian --posterior {option}"
    result = CliRunner().invoke(main, command.split())
    assert result.exit_code == 1
    assert f"cannot obey {option.split()[0]}:" in result.stderr
