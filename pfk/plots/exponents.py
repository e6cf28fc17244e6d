"""Pictures of what a polymer study found."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pfk.base.errors import InputError
from pfk.base.runtime.digits import with_error
from pfk.models.limit_laws import (
    END_POINT,
    MOMENTS,
    expected_law,
    has_end_point_limit,
    standardised_density,
)
from pfk.plots.axes import BLUE, GREY, RED, given_or_new

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.axes import Axes

_FEWEST_BINS = 10
_MOST_BINS = 60
_HEADROOM = 0.35  # the share by which a log axis is lengthened, for the legend
_SAMPLE = 100_000  # how many values are examined to find the spacing of their lattice


def _with_errors(summary: dict[str, Any], name: str) -> tuple[np.ndarray, np.ndarray]:
    """An estimate at each length, and its standard errors."""
    return np.array(summary[name], float), np.array(summary[f"{name}_se"], float)


def _shown(summary: dict[str, Any], name: str, index: int | None = None) -> str:
    """Format an estimate with its standard error. `index` picks one from a list of estimates."""
    value, error = (
        summary[own] if index is None else summary[own][index] for own in (name, f"{name}_se")
    )
    return "unknown" if value is None else with_error(value, error, "±")


def _plain_log_axis(ax: Axes) -> None:
    """Make the y axis logarithmic, with ticks that are plain numbers even within one decade."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    ax.set_yscale("log")
    low, high = ax.get_ylim()
    steps = (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 4, 5, 6, 8)
    ax.yaxis.set_major_locator(LogLocator(subs=steps))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())


def _length_axis(ax: Axes, lengths: np.ndarray) -> None:
    """Make the x axis logarithmic, with a tick at each polymer length."""
    ax.set(xscale="log", xlabel="length P")
    ax.set_xticks(lengths, [str(n) for n in lengths])
    ax.set_xticks([], minor=True)


def _one_beta(report: Any) -> dict[str, Any]:
    """Return a study's summary, or raise if the study has several betas."""
    if report.by_beta:
        raise InputError("This study has several betas. Pass one, as report.by_beta[beta].")
    return report.summary


def _by_beta(report: Any, ax: Axes) -> Axes:
    """Plot E max|X| against the length, with one curve for each beta of the study."""
    studies = {beta: one.summary for beta, one in report.by_beta.items() if one.values}
    for beta, summary in studies.items():
        label = f"beta = {beta:g}"
        if summary["zeta_se"] is not None:
            label += f", slope {_shown(summary, 'zeta')}"
        points = summary["lengths"], *_with_errors(summary, "mean_max_abs")
        ax.errorbar(*points, fmt="o-", markersize=4, linewidth=1, label=label)
    if studies:
        ax.set_ylabel("E max|X|")
        _plain_log_axis(ax)
        _length_axis(ax, np.unique(np.concatenate([s["lengths"] for s in studies.values()])))
        ax.legend(frameon=False)
    return ax


def exponent(report: Any, ax: Axes | None = None) -> Axes:
    """E max|X| against P on log scales, with lines of slope 1/2 and 2/3.

    A study of several betas gets a curve for each.

    Args:
        report: from `pfk.study` or `pfk.report`.
        ax: the axes to draw on. By default pyplot makes new ones.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import pfk, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = pfk.study(folder, beta=2, lengths=[8, 16], environments=50)
        >>> exponent(report, Figure().subplots()).get_ylabel()
        'E max|X|'
    """
    ax = given_or_new(ax)
    summary = report.summary
    if report.by_beta:
        return _by_beta(report, ax)
    lengths = np.array(summary["lengths"])
    mean, error = _with_errors(summary, "mean_max_abs")
    label = "E max|X|"
    if summary["zeta_se"] is not None:
        label += f", slope {_shown(summary, 'zeta')}"
    ax.errorbar(lengths, mean, error, fmt="o", color=RED, markersize=4, capsize=4, label=label)
    for slope, name, style in ((2 / 3, "2/3", "-"), (1 / 2, "1/2", "--")):
        line = mean[0] * (lengths / lengths[0]) ** slope
        ax.plot(lengths, line, style, color=GREY, linewidth=1, label=f"slope {name}")
    ax.set_ylabel("E max|X|")
    _plain_log_axis(ax)
    _length_axis(ax, lengths)
    best = summary["best"]["zeta"]["source"]
    title = None if best == "zeta" else f"best estimate: zeta = {_shown(summary, best)}"
    ax.legend(frameon=False, title=title, alignment="left")
    return ax


def local_slopes(report: Any, ax: Axes | None = None) -> Axes:
    """The exponents between neighbouring lengths. Their drift is the finite-size error.

    Args:
        report: from `pfk.study` or `pfk.report`, for one beta.
        ax: the axes to draw on. By default pyplot makes new ones.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import pfk, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = pfk.study(folder, beta=2, lengths=[8, 16], environments=50)
        >>> local_slopes(report, Figure().subplots()).get_ylabel()
        'local slope'
    """
    summary = _one_beta(report)
    ax = given_or_new(ax)
    lengths = np.array(summary["lengths"])
    between = np.sqrt(lengths[1:] * lengths[:-1].astype(float))
    for name, label, colour, limit in (
        ("local_zeta", "zeta (wandering)", RED, 2 / 3),
        ("local_chi", "chi (free energy)", BLUE, 1 / 3),
    ):
        slope, error = _with_errors(summary, name)
        ax.plot(between, slope, "o-", color=colour, label=label)
        ax.vlines(between, slope - error, slope + error, color=colour)
        if summary["settings"]["dimension"] == 1:
            ax.axhline(limit, color=colour, linestyle=":", linewidth=1)
    _length_axis(ax, lengths)
    ax.set_ylabel("local slope")
    ax.legend(frameon=False)
    return ax


def free_energy(report: Any, ax: Axes | None = None) -> Axes:
    """log Z at the greatest length, standardised, beside the universal law of its geometry.

    Args:
        report: from `pfk.study` or `pfk.report`, for one beta.
        ax: the axes to draw on. By default pyplot makes new ones.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import pfk, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = pfk.study(folder, beta=2, lengths=[8, 16], environments=50)
        >>> free_energy(report, Figure().subplots()).get_xlabel()
        'standardised log Z at P = 16'
    """
    summary = _one_beta(report)
    length = summary["lengths"][-1]
    ax = given_or_new(ax)
    ax.set(xlabel=f"standardised log Z at P = {length}", ylabel="density", yscale="log")
    if not summary["free_energy_variance"][-1]:
        ax.text(0.5, 0.5, "log Z does not vary", ha="center", transform=ax.transAxes)
        return ax
    values = report.column(length, "free_energy")
    standard = (values - values.mean()) / values.std()
    shape = "skewness {}, excess kurtosis {}"
    moments = (
        _shown(summary, f"free_energy_{name}", -1) for name in ("skewness", "excess_kurtosis")
    )
    least = _density(ax, standard, 1.0, color=BLUE, label=shape.format(*moments))
    law, applies = expected_law(summary["settings"])
    note = (
        shape.format(*(f"{own:.3f}" for own in MOMENTS[law]))
        if applies
        else "not this model's limit"
    )
    _limit(ax, law, f"{law}: {note}", least)
    return ax


def _density(ax: Axes, values: np.ndarray, scale: float, **style: Any) -> float:
    """Plot a histogram density of values / scale with error bars.

    Returns the density of a bin that holds one value.
    """
    edges = _bins(values, int(np.clip(2 * len(values) ** (1 / 3), _FEWEST_BINS, _MOST_BINS)))
    counts = np.histogram(values, len(edges) - 1, (edges[0], edges[-1]))[0]
    unit = scale / len(values) / (edges[1] - edges[0])
    middles = (edges[1:] + edges[:-1])[counts > 0] / 2 / scale
    counts = counts[counts > 0]
    errors = np.sqrt(counts) * unit
    ax.errorbar(middles, counts * unit, errors, fmt="o", markersize=3, linewidth=0.8, **style)
    return unit


def _limit(ax: Axes, law: str | None, label: str, least: float) -> None:
    """Plot the limit law, if any, and set the y range and legend. `least` is the lowest density."""
    if law is not None:
        x, density = standardised_density(law)
        seen = density > least / 10
        ax.plot(x[seen], density[seen], color=RED, linewidth=1.2, label=label)
    top = ax.dataLim.y1
    ax.set_ylim(least / 3, top * (top / least) ** _HEADROOM)
    ax.legend(frameon=False, fontsize="small", loc="upper left", ncols=1 + (len(ax.containers) > 2))


def _bins(values: np.ndarray, count: int) -> np.ndarray:
    """The edges of about `count` equal bins. On a lattice, each covers equally many sites."""
    gap = float(np.diff(np.unique(values[:_SAMPLE])).min(initial=np.ptp(values) or 1))
    width = gap * max(1, round(np.ptp(values) / count / gap))
    return np.arange(values.min() - gap / 2, values.max() + width, width)


def end_point(report: Any, ax: Axes | None = None) -> Axes:
    """The law of the end point's first coordinate over its root mean square, at up to four lengths.

    Its universal limit is drawn too, where it has one.

    Args:
        report: from `pfk.study` or `pfk.report`, for one beta.
        ax: the axes to draw on. By default pyplot makes new ones.

    Returns:
        The axes.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> import pfk, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = pfk.study(folder, beta=2, lengths=[8, 16], environments=50)
        >>> end_point(report, Figure().subplots()).get_yscale()
        'log'
    """
    summary = _one_beta(report)
    ax = given_or_new(ax)
    ax.set(xlabel="end point / its root mean square", ylabel="density", yscale="log")
    units = []
    for length in summary["lengths"][-4:]:
        ends = report.column(length, "end_point")
        ends = ends[np.isfinite(ends)]
        if len(ends) and np.ptp(ends):
            scale = np.linalg.norm(ends) / np.sqrt(len(ends))
            units.append(_density(ax, ends, scale, label=f"P = {length}"))
    if units:
        law = END_POINT if has_end_point_limit(summary["settings"]) else None
        _limit(ax, law, "the limit in 1+1", min(units))
    else:
        ax.text(0.5, 0.5, "no end points that vary", ha="center", transform=ax.transAxes)
    return ax
