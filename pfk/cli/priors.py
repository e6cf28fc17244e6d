"""The priors of `pfk smooth --posterior`, written as calls of SciPy's distributions."""

import ast
import difflib
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from pfk.base.errors import InputError


def _law(name: str) -> Any:
    """The distribution of this name in `scipy.stats`. Case, hyphens and underscores are ignored."""
    from scipy import stats

    def plain(text: str) -> str:
        return text.strip().lower().removeprefix("scipy.").removeprefix("stats.").translate(marks)

    marks = str.maketrans("", "", "-_ ")
    laws = {plain(n): law for n, law in vars(stats).items() if isinstance(law, stats.rv_continuous)}
    if plain(name) in laws:
        return laws[plain(name)]
    near = [laws[own].name for own in difflib.get_close_matches(plain(name), laws)]
    hint = f"; the nearest names are {', '.join(near)}" if near else ""
    raise ValueError(f"scipy.stats has no continuous distribution {name.strip()!r}{hint}")


def _number(node: ast.expr) -> float:
    """The value of one argument, which may be infinite."""
    text = ast.unparse(node)
    try:
        value = float(text.replace("np.", "").replace("math.", ""))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ValueError(f"{text} is not a plain number, such as 0.5, -1e-3 or inf")
    return value


def _distribution(text: str) -> Any:
    """Parse text such as "norm(0, 10)" into a frozen SciPy distribution, without running it."""
    name, bracket, rest = text.partition("(")
    if not bracket:
        raise ValueError(
            "it needs a distribution with its arguments in brackets. For one value, use --param"
        )
    law = _law(name)
    try:
        call = ast.parse(f"law({rest}", mode="eval").body
    except SyntaxError:
        call = None
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError(
            "the arguments must be numbers between commas, in one pair of brackets, "
            "with the named ones last"
        )
    values = [_number(value) for value in call.args]
    keywords = {str(word.arg): _number(word.value) for word in call.keywords}
    signature = f"{law.name}({law.shapes + ', ' if law.shapes else ''}loc=0, scale=1)"
    if len(keywords) < len(call.keywords):
        raise ValueError("an argument is given twice")
    try:
        frozen = law(*values, **keywords)
    except TypeError:
        raise ValueError(f"its arguments do not match {signature}") from None
    with np.errstate(all="ignore"):
        is_valid = np.isfinite(frozen.ppf(0.5))
    if not is_valid:
        raise ValueError(f"these values give no proper distribution in {signature}")
    return frozen


def parsed(pairs: tuple[str, ...]) -> list[tuple[str, Any]]:
    """The name and the distribution in each NAME=LAW pair."""
    found = []
    for pair in pairs:
        name, sign, text = pair.partition("=")
        try:
            if not (sign and name.strip()) or name.count("(") > name.count(")"):
                raise ValueError("it must start with a parameter's name and =")
            found.append((name.strip(), _distribution(text)))
        except ValueError as error:
            raise InputError(
                f"Cannot read the prior {pair!r}: {error}. Write it as in "
                "--prior 'mu=norm(0, 10)' or --prior 'sigma=halfnorm(scale=1)'."
            ) from None
    return found


def respelt(laws: list[tuple[str, Any]], columns: Collection[str]) -> dict[str, Any]:
    """The priors by name, with underscores for hyphens except in the names of these columns."""
    found = {}
    for given, law in laws:
        name = given if given in columns else given.replace("-", "_")
        if name in found:
            raise InputError(f"{name} has two priors. Give one.")
        found[name] = law
    return found
