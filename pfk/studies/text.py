"""A study's summary, as text."""

from typing import Any

from pfk.tracy_widom import MOMENTS, expected_law

Summary = dict[str, Any]


def _with_error(s: Summary, name: str, index: int | None = None) -> str:
    """An estimate, or one entry of a list of them, with its standard error."""
    value = s[name]
    error = s[f"{name}_se"]
    if index is not None:
        value, error = (value[index], error[index]) if index >= 0 else (None, None)
    if value is None:
        return "-"
    return f"{value:.4g}" + ("" if error is None else f" +/- {error:.2g}")


def _table(*rows: list[str]) -> list[str]:
    """Rows as lines with aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]


def _state(studies: list[Summary]) -> list[str]:
    """How much of the work is done, and what is left to do."""
    done = sum(sum(s["environments"]) for s in studies)
    complete = all(s["complete"] for s in studies)
    wanted, damaged = (sum(s[name] for s in studies) for name in ("requested", "damaged_shards"))
    return [
        f"{'Finished' if complete else 'PARTIAL'} study: {done:,} of {wanted:,} environments.",
        *[f"Damaged shards: {damaged}."] * bool(damaged),
        *["Run its command again to finish it."] * (not complete),
    ]


def _limits(s: Summary) -> list[str]:
    """The extrapolated exponents, or why there are none."""
    lines = []
    for name, fit in s["extrapolation"].items():
        if "refusal" in fit:
            lines.append(f"{name} cannot be extrapolated: {fit['refusal']}.")
            continue
        lines += [
            f"{name}, extrapolated = {_with_error(s, f'extrapolated_{name}')}, from "
            f"{fit['source']} (statistics {fit['statistical_se']:.2g}, choice of fit "
            f"{fit['choice_se']:.2g})",
            f"  best fit: omega = {fit['omega']} from length {fit['shortest']}, chi-square "
            f"{fit['chi_square']:.3g} on {fit['degrees_of_freedom']}, p = {fit['p_value']:.2g}",
        ]
    forms = {fit["form"] for fit in s["extrapolation"].values() if "form" in fit}
    return lines + [f"The form is {form}." for form in forms]


def _moments(s: Summary) -> list[str]:
    """The shape of the free energy's law at the greatest length, beside its limit."""
    if not s["lengths"] or s["free_energy_skewness"][-1] is None:
        return []
    last = len(s["lengths"]) - 1
    law, applies = expected_law(s["settings"])
    own = [_with_error(s, f"free_energy_{name}", last) for name in ("skewness", "excess_kurtosis")]
    rows = [[f"Length {s['lengths'][-1]}", *own]]
    rows += [[f"Tracy-Widom {law}", *(f"{value:.4f}" for value in MOMENTS[law])]] * applies
    return _table(["The free energy", "skewness", "excess kurtosis"], *rows)


def describe(s: Summary) -> str:
    """The report on a study of one beta."""
    spread = "Var energy" if isinstance(s["settings"]["beta"], str) else "Var log Z"
    rows = [
        [
            *(str(s[name][i]) for name in ("lengths", "environments", "fallbacks")),
            _with_error(s, "mean_max_abs", i),
            _with_error(s, "local_zeta", i - 1),
            _with_error(s, "free_energy_variance", i),
            _with_error(s, "mean_overlap", i),
        ]
        for i in range(len(s["lengths"]))
    ]
    header = ["length", "environments", "fallbacks", "E max|X|", "local zeta", spread, "overlap"]
    slopes = [
        f"zeta (wandering)  = {_with_error(s, 'zeta')}",
        f"chi (free energy) = {_with_error(s, 'chi')}",
    ]
    return "\n".join([*_state([s]), *_table(header, *rows), *slopes, *_limits(s), *_moments(s)])


def describe_betas(whole: Summary) -> str:
    """The exponents at each beta of a folder."""
    names = ["zeta", "extrapolated_zeta", "chi", "extrapolated_chi"]
    rows = [
        [f"{float(s['settings']['beta']):g}", *(_with_error(s, name) for name in names)]
        for s in whole["studies"]
    ]
    table = _table(["beta", *(name.replace("_", " ") for name in names)], *rows)
    return "\n".join([*_state(whole["studies"]), *table, "Each beta's folder has its own report."])
