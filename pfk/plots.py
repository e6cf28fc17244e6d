"""Pictures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from pfk.draws import Draws
from pfk.errors import InputError
from pfk.runtime.arrays import Times, pandas_index
from pfk.runtime.files import PathLike, atomic_write
from pfk.series.alignment import index_of, rows_at
from pfk.series.timeline import ABSENT, Timeline
from pfk.tracy_widom import MOMENTS, expected_law, standardised_density

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = [
    "bands",
    "components",
    "end_point",
    "exponent",
    "fan",
    "forest",
    "free_energy",
    "local_slopes",
    "polymer",
]

_BLUE = "#1f5fa8"
_RED = "#c8372d"
_GREY = "#555555"
_AMBER = "#d98200"
_MOST_PATHS = 500
_CONSTANT = 1e-6  # a part that moves by less than this share of its deviation is drawn as one


def _axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones from pyplot."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7.5, 4), layout="constrained")[1]


def detached_axes(size: tuple[float, float] = (8.0, 4.2)) -> Axes:
    """Axes that pyplot does not know of, so that no window or notebook shows them."""
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained").subplots()


def stacked_axes(figure: Figure, count: int) -> list[Axes]:
    """So many axes, one above another."""
    figure.set(size_inches=(8, 2.3 * count), layout_engine="constrained")
    return list(figure.subplots(count, squeeze=False)[:, 0])


def picture_format(path: PathLike) -> str:
    """The format that a file's name asks for."""
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise InputError(f"Cannot tell the picture format of {path}. End it in .png, .pdf or .svg.")
    return suffix


def save(ax: Axes, path: PathLike) -> None:
    """Write the figure of these axes, whole or not at all."""
    with atomic_write(path) as file:
        cast("Figure", ax.figure).savefig(file, format=picture_format(path), dpi=110)


def _scalar_paths(draws: Draws | ArrayLike) -> np.ndarray:
    """The paths (n, P) of some draws."""
    paths = np.asarray(getattr(draws, "paths", draws))
    if paths.ndim != 2:
        raise InputError(
            f"Expected paths of the shape (n, P); got {paths.shape}. For vector states, pass one "
            "component, such as draws.paths[..., 0]."
        )
    return paths


def polymer(
    draws: Draws | ArrayLike, environment: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Up to 500 paths of a polymer, over its environment. Darker sites have more energy.

    Args:
        draws: `Draws`, or paths (n, P).
        environment: the energies (P, 2P-1), if they are to be shown.
        ax: the axes to draw on. By default pyplot makes new ones.

    Returns:
        The axes.

    Examples:
        >>> polymer([[0, 1, 0], [0, -1, -2]], np.eye(3, 5), detached_axes()).get_ylabel()
        'x'
    """
    paths = _scalar_paths(draws)[:_MOST_PATHS]
    ax = _axes(ax)
    length = paths.shape[1]
    if environment is not None:
        field = np.asarray(environment, float)
        t, x = np.ogrid[:length, 1 - length : length]
        # Only sites of the walk's parity count. Each is drawn two units tall.
        ends = np.arange(2 * (1 - length) - 2, 2 * length, 2)[None] // 2
        site = np.where((ends + t) % 2, ends + 1, ends)
        shown = np.take_along_axis(field, np.clip(site + length - 1, 0, x.size - 1), axis=1)
        finite = field[np.isfinite(field)]
        ax.imshow(
            np.ma.masked_where(np.abs(site) > t, shown).T,
            cmap="Greys",
            vmin=finite.min(),
            vmax=finite.max() + 2.5 * (np.ptp(finite) or 1),
            extent=(-0.5, length - 0.5, -length, length),
            origin="lower",
            aspect="auto",
            interpolation="nearest",
        )
    ax.plot(paths.T, color=_RED, linewidth=1.1, alpha=max(0.03, min(1.0, 8 / len(paths))))
    margin = 2 + np.ptp(paths) / 4
    ax.set(xlabel="t", ylabel="x", ylim=(paths.min() - margin, paths.max() + margin))
    return ax


def _time_axis(ax: Axes, times: Times, length: int) -> np.ndarray:
    """Positions for the times. Labels that are neither numbers nor dates become ticks."""
    name = getattr(times, "name", None)
    ax.set_xlabel("t" if name is None else str(name), parse_math=False)
    if times is None:
        return np.arange(length)
    index = pandas_index(times)
    if index is not None:
        dates = index.to_timestamp() if str(index.dtype).startswith("period") else index
        times = dates if getattr(dates, "tz", None) is None else dates.tz_localize(None)
    if np.asarray(times).dtype.kind in "iufM":
        return np.asarray(times)
    ticks = np.unique(np.linspace(0, length - 1, 6).astype(int))
    ax.set_xticks(ticks, [str(times[i]) for i in ticks], parse_math=False)
    return np.arange(length)


def _shade(
    ax: Axes, times: np.ndarray, paths: np.ndarray, colour: str, labels: Sequence[str]
) -> None:
    """The central 90% and 50% and the mean, under these three labels."""
    for share, alpha, label in zip((90, 50), (0.18, 0.3), labels, strict=False):
        lo, hi = np.percentile(paths, [50 - share / 2, 50 + share / 2], axis=0)
        ax.fill_between(times, lo, hi, color=colour, alpha=alpha, linewidth=0, label=label)
    ax.plot(times, paths.mean(axis=0), color=colour, label=labels[2])


def _bands(ax: Axes, times: np.ndarray, paths: np.ndarray, y: ArrayLike | None) -> Axes:
    """`bands`, once the times have their positions."""
    _shade(ax, times, paths, _BLUE, ["90%", "50%", "mean"])
    ax.plot(times, paths[0], color=_RED, linewidth=0.7, label="one draw")
    if y is not None:
        size = 5 if len(times) < 300 else 2.5
        ax.plot(times, np.asarray(y, float), ".", color=_GREY, markersize=size, label="data")
    ax.legend(
        ncols=7,
        frameon=False,
        fontsize="small",
        loc="upper right",
        columnspacing=1,
        handlelength=1.4,
    )
    ax.margins(x=0.01, y=0.22)
    return ax


def _at_times(y: ArrayLike | None, draws: object, length: int) -> ArrayLike | None:
    """The data at each of the draws' times. A Series is matched by label, as its model did."""
    index = index_of(y)
    times = getattr(draws, "times", None)
    if index is not None and hasattr(times, "equals") and not index.equals(times):
        rows = rows_at("y", index, times)
        if (rows != ABSENT).any():
            return Timeline(rows).moved(np.array(y, float))
    if y is not None and np.shape(y)[:1] != (length,):
        raise InputError(f"y needs one value for each of the {length} times, or their labels.")
    return y


def bands(draws: Draws | ArrayLike, y: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """The mean and the central 50% and 90% of a scalar state at each time, and one path.

    Args:
        draws: `Draws`, or paths (n, P).
        y: data to show as dots. A pandas Series is matched by its labels.
        ax: the axes to draw on. By default pyplot makes new ones.

    Returns:
        The axes.

    Examples:
        >>> bands(np.eye(4, 3), y=[0.1, 0.4, 0.2], ax=detached_axes()).get_xlabel()
        't'
    """
    paths = _scalar_paths(draws)
    ax = _axes(ax)
    times = _time_axis(ax, getattr(draws, "times", None), paths.shape[1])
    return _bands(ax, times, paths, _at_times(y, draws, len(times)))


def fan(draws: Draws, forecast: Any, y: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """`bands`, continued by a forecast.

    Args:
        draws: of a scalar state.
        forecast: from `pfk.forecast` of those draws.
        y: data to show as dots. With them comes the central 90% of the future data.
        ax: the axes to draw on. By default pyplot makes new ones.

    Returns:
        The axes.

    Examples:
        >>> import jax, pfk
        >>> model = pfk.models.linear_gaussian([0.1, 0.4, 0.2], a=0.9, b=1.0, c=1.0)
        >>> draws = pfk.sample(jax.random.key(0), model, 5)
        >>> ahead = pfk.forecast(jax.random.key(1), draws, model, 2)
        >>> fan(draws, ahead, ax=detached_axes()).get_xlabel()
        't'
    """
    import pandas as pd

    past = _scalar_paths(draws)
    future = _scalar_paths(forecast)
    ax = _axes(ax)
    length = past.shape[1]
    before = pd.Index(np.arange(length) if draws.times is None else draws.times)
    both = before.append(pd.Index(forecast.times)).rename(before.name)
    times = _time_axis(ax, both, len(both))
    _shade(ax, times[length - 1 :], np.hstack([past[:, -1:], future]), _AMBER, ["", "", "forecast"])
    if y is not None and forecast.observations is not None:
        ends = np.percentile(forecast.observations, [5, 95], axis=0).T
        lines = ax.plot(times[length:], ends, "_--", color=_AMBER, linewidth=0.9, markersize=3)
        lines[0].set_label("90% of y")
    return _bands(ax, times[:length], past, _at_times(y, draws, length))


def components(draws: Draws, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Each named part of a vector state: its bands or, for a constant, its histogram.

    Args:
        draws: of a model with `names`, such as a structural one.
        axes: one for each part. By default pyplot makes new ones.

    Returns:
        The axes.

    Examples:
        >>> parts = {"components": {"level": [0]}}
        >>> draws = Draws(np.eye(4, 3)[..., None], np.zeros(4), 0.0, 0.0, details=parts)
        >>> components(draws, [detached_axes()])[0].get_ylabel()
        'level'
    """
    parts = draws.components
    if not parts:
        raise InputError("These draws have no named parts. Give the model `names`, or use bands.")
    if axes is None:
        import matplotlib.pyplot as plt

        axes = stacked_axes(plt.figure(), len(parts))
    for (name, part), ax in zip(parts.items(), axes, strict=True):
        if np.ptp(part, axis=1).max() <= _CONSTANT * part[:, 0].std():
            ax.hist(part[:, 0], bins=40, density=True, color=_BLUE, alpha=0.4)
            ax.set_xlabel(f"{name}: {part.mean():.3g} ± {part[:, 0].std():.2g}", parse_math=False)
            ax.set_ylabel("density")
        else:
            bands(dataclasses.replace(draws, paths=part), ax=ax).set_ylabel(name, parse_math=False)
    return axes


def forest(grown: Any, ax: Axes | None = None) -> Axes:
    """A forest with scalar states, and its spine or its proposed path.

    Args:
        grown: from `pfk.free_forest` or `pfk.conditional_forest`.
        ax: the axes to draw on. By default pyplot makes new ones.

    Returns:
        The axes.

    Examples:
        >>> import pfk
        >>> grown = pfk.Forest([np.zeros(1), np.ones(2)], [np.zeros(2, int), np.arange(2)], None)
        >>> forest(grown, detached_axes()).get_ylabel()
        'x'
    """
    from matplotlib.collections import LineCollection

    ax = _axes(ax)
    states = grown.states
    if states[0].ndim != 1:
        raise InputError("Only forests with scalar states can be drawn.")
    segments = [
        [(t, states[t][parent]), (t + 1, state)]
        for t in range(len(states) - 1)
        for parent, state in zip(grown.parents[t], states[t + 1], strict=True)
    ]
    ax.add_collection(LineCollection(segments, colors=_BLUE, linewidths=0.7, alpha=0.5))
    if grown.path is not None:
        ax.plot(grown.path, color=_RED, linewidth=2)
    ax.autoscale_view()
    ax.set(xlabel="t", ylabel="x")
    return ax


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
        >>> import pfk, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = pfk.study(folder, beta=2, lengths=[8, 16], environments=50)
        >>> exponent(report, detached_axes()).get_ylabel()
        'E max|X|'
    """
    ax = _axes(ax)
    summary = report.summary
    if report.by_beta:
        return _by_beta(report, ax)
    lengths = np.array(summary["lengths"])
    mean, error = _with_errors(summary, "mean_max_abs")
    label = "E max|X|"
    if summary["zeta_se"] is not None:
        label += f", slope {summary['zeta']:.3f} ± {summary['zeta_se']:.3f}"
    ax.errorbar(lengths, mean, error, fmt="o", color=_RED, markersize=4, capsize=4, label=label)
    for slope, name, style in ((2 / 3, "2/3", "-"), (1 / 2, "1/2", "--")):
        line = mean[0] * (lengths / lengths[0]) ** slope
        ax.plot(lengths, line, style, color=_GREY, linewidth=1, label=f"slope {name}")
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
        >>> import pfk, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = pfk.study(folder, beta=2, lengths=[8, 16], environments=50)
        >>> local_slopes(report, detached_axes()).get_ylabel()
        'local slope'
    """
    summary = _one_beta(report)
    ax = _axes(ax)
    lengths = np.array(summary["lengths"])
    between = np.sqrt(lengths[1:] * lengths[:-1].astype(float))
    for name, label, colour, limit in (
        ("local_zeta", "zeta (wandering)", _RED, 2 / 3),
        ("local_chi", "chi (free energy)", _BLUE, 1 / 3),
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
        >>> import pfk, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = pfk.study(folder, beta=2, lengths=[8, 16], environments=50)
        >>> free_energy(report, detached_axes()).get_xlabel()
        'standardised log Z at P = 16'
    """
    length = _one_beta(report)["lengths"][-1]
    ax = _axes(ax)
    values = report.values[length]["free_energy"]
    ax.set(xlabel=f"standardised log Z at P = {length}", ylabel="density", xlim=(-4, 5))
    if not report.summary["free_energy_variance"][-1]:
        ax.text(0.5, 0.5, "log Z does not vary", ha="center", transform=ax.transAxes)
        return ax
    standard = (values - values.mean()) / values.std()
    shape = "skewness {:.2f}, excess kurtosis {:.2f}"
    label = "environments: " + shape.format(np.mean(standard**3), np.mean(standard**4) - 3)
    bins = _bins(standard, 30 if len(values) >= 500 else 10)
    ax.hist(standard, list(bins), density=True, color=_BLUE, alpha=0.4, label=label)
    law, applies = expected_law(report.summary["settings"])
    note = shape.format(*MOMENTS[law]) if applies else "not this model's limit"
    ax.plot(*standardised_density(law), color=_RED, label=f"Tracy-Widom {law}: {note}")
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
        >>> import pfk, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report = pfk.study(folder, beta=2, lengths=[8, 16], environments=50)
        >>> end_point(report, detached_axes()).get_yscale()
        'log'
    """
    summary = _one_beta(report)
    ax = _axes(ax)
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
