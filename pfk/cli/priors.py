"""The priors of `pfk smooth --posterior`, written as calls of SciPy's distributions."""

import ast
from typing import Any

from pfk.errors import InputError


def _distribution(text: str) -> Any:
    """A frozen distribution. The text is parsed and never run."""
    from scipy import stats

    call = ast.parse(text.strip(), mode="eval").body
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise ValueError("it is no call")
    law = getattr(stats, call.func.id, None)
    if not isinstance(law, stats.rv_continuous):
        raise ValueError(f"scipy.stats has no continuous distribution {call.func.id}")
    keywords = {str(word.arg): float(ast.literal_eval(word.value)) for word in call.keywords}
    return law(*(float(ast.literal_eval(value)) for value in call.args), **keywords)


def parsed(pairs: tuple[str, ...]) -> dict[str, Any]:
    """The priors in some NAME=LAW pairs."""
    found = {}
    for pair in pairs:
        name, _, text = pair.partition("=")
        if name.strip() in found:
            raise InputError(f"{name} has two priors. Give one.")
        try:
            found[name.strip()] = _distribution(text)
        except (SyntaxError, TypeError, ValueError) as error:
            raise InputError(
                f"Cannot read the prior {pair!r} ({error}). Write it as in "
                "--prior 'mu=norm(0, 10)' or --prior 'sigma=halfnorm(scale=1)'."
            ) from None
    return found
