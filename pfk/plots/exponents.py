"""Pictures of what a polymer study found."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pfk.errors import InputError
from pfk.plots.axes import BLUE, GREY, RED, given_or_new
from pfk.tracy_widom import MOMENTS, expected_law, standardised_density

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.axes import Axes


def _with_errors(summary: dict[str, Any], name: str) -> tuple[np.ndarray, np.ndarray]:
    """An estimate at each length, and its standard errors."""
    return np.array(summary[name], float), np.array(summary[f"{name}_se"], float)


def _length_axis(ax: Axes, lengths: np.ndarray) -> None:
    """A log axis with a tick at each length."""
    ax.set(xscale="log", xlabel="length P")
    ax.set_xticks(lengths, [str(n) for n in lengths])
    ax.set_xticks([], minor=True)


def _one_beta(report: Any) -> dict[str, Any]:
    """The summary of a study of one beta."""
    if report.by_beta:
        raise InputError("This study has several betas. Pass one, as report.by_beta[beta].")
    return report.summary


def _by_beta(report: Any, ax: Axes) -> Axes:
    """`exponent`, for a study of several betas."""
    studies = {beta: one.summary for beta, one in report.by_beta.items() if one.values}
    for beta, summary in studies.items():
        label = f"beta = {beta:g}"
        if summary["zeta_se"] is not None:
            label += f", slope {summary['zeta']:.3f} ± {summary['zeta_se']:.3f}"
        points = summary["lengths"], *_with_errors(summary, "mean_max_abs")
        ax.errorbar(*points, fmt="o-", markersize=4, linewidth=1, label=label)
    if studies:
        ax.set(yscale="log", ylabel="E max|X|")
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
        label += f", slope {summary['zeta']:.3f} ± {summary['zeta_se']:.3f}"
    ax.errorbar(lengths, mean, error, fmt="o", color=RED, markersize=4, capsize=4, label=label)
    for slope, name, style in ((2 / 3, "2/3", "-"), (1 / 2, "1/2", "--")):
        line = mean[0] * (lengths / lengths[0]) ** slope
        ax.plot(lengths, line, style, color=GREY, linewidth=1, label=f"slope {name}")
    ax.set(yscale="log", ylabel="E max|X|")
    _length_axis(ax, lengths)
    ax.legend(frameon=False)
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
    """log Z at the greatest length, standardised, beside the Tracy-Widom law of its end.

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
    length = _one_beta(report)["lengths"][-1]
    ax = given_or_new(ax)
    values = report.values[length]["free_energy"]
    ax.set(xlabel=f"standardised log Z at P = {length}", ylabel="density", xlim=(-4, 5))
    if not report.summary["free_energy_variance"][-1]:
        ax.text(0.5, 0.5, "log Z does not vary", ha="center", transform=ax.transAxes)
        return ax
    standard = (values - values.mean()) / values.std()
    shape = "skewness {:.2f}, excess kurtosis {:.2f}"
    label = "environments: " + shape.format(np.mean(standard**3), np.mean(standard**4) - 3)
    bins = _bins(standard, 30 if len(values) >= 500 else 10)
    ax.hist(standard, list(bins), density=True, color=BLUE, alpha=0.4, label=label)
    law, applies = expected_law(report.summary["settings"])
    note = shape.format(*MOMENTS[law]) if applies else "not this model's limit"
    ax.plot(*standardised_density(law), color=RED, label=f"Tracy-Widom {law}: {note}")
    ax.margins(y=0.22)
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    return ax


def _bins(values: np.ndarray, count: int) -> np.ndarray:
    """Edges that give each bin as many points of the lattice, if the values lie on one."""
    gap = float(np.diff(np.unique(values)).min(initial=np.ptp(values) or 1))
    width = gap * max(1, round(np.ptp(values) / count / gap))
    return np.arange(values.min() - gap / 2, values.max() + width, width)


def end_point(report: Any, ax: Axes | None = None) -> Axes:
    """The law of the end point's first coordinate over n^zeta, at up to five lengths.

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
    zeta = summary["extrapolated_zeta"] or summary["zeta"] or 0.5
    ax.set(xlabel=f"end point / (P - 1)^{zeta:.3f}", ylabel="density", yscale="log")
    for length in summary["lengths"][-5:]:
        ends = report.values[length]["end_point"]
        scale = (length - 1) ** zeta
        ends = ends[np.isfinite(ends)]
        if len(ends) and np.ptp(ends):
            density, edges = np.histogram(
                ends, _bins(ends, 30 if len(ends) > 2000 else 12), density=True
            )
            points = (
                (edges[1:] + edges[:-1]) / 2 / scale,
                np.where(density, density, np.nan) * scale,
            )
            ax.plot(*points, "o-", markersize=3, linewidth=0.8, label=f"P = {length}")
    if ax.lines:
        ax.legend(frameon=False)
    else:
        ax.text(0.5, 0.5, "no end points that vary", ha="center", transform=ax.transAxes)
    return ax
