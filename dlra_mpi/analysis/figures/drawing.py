"""Draw the standard figures of `dlra plot` with matplotlib, from the numbers of `data.py`.

An entry is one unknown of the state, and a particle is one member of the ensemble. The spread is
the square root of the trace of the covariance. An observed output is a linear function of the state
that the run recorded at every step. Nothing here communicates between MPI processes.
"""

import math
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import InputError
from ...storage import layout
from .data import Histogram, PlotData, TimeCourse
from .fields import draw_mean, draw_modes
from .marks import as_text, band


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError("plots need matplotlib: run `pip install matplotlib`") from None


def figures_of(data: PlotData) -> Iterator[tuple[str, Any]]:
    """Yield the name and the matplotlib figure of each plot that has something to show."""
    from matplotlib.figure import Figure

    painters = (draw_mean, _paths, _entries, _observed, draw_modes, _spectrum, _rank)
    empty = {"histogram": not data.entries[0].histograms, "observed": not data.outputs}
    # A full-order snapshot whose particles have been removed has no modes and no spectrum either.
    if empty["histogram"] and not len(data.spectrum):
        empty |= {"modes": True, "spectrum": True}
    for name, painter in zip(layout.FIGURES, painters, strict=True):
        if not empty.get(name):
            figure = Figure(figsize=(7.2, 4.0), layout="constrained")
            painter(figure, data)
            _legend(figure)
            yield name, figure


def draw(data: PlotData, folder: Path, ending: str) -> list[Path]:
    """Save the figures in `folder` with the file extension `ending`, and return their paths."""
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    for name, figure in figures_of(data):
        written.append(folder / f"{name}.{ending}")
        figure.savefig(written[-1], dpi=130)
    # In the default folder, delete the figures that only an earlier call wrote, because they would
    # be mistaken for figures of this snapshot.
    if folder.name == layout.PLOTS:
        for path in {folder / f"{name}.{ending}" for name in layout.FIGURES} - set(written):
            path.unlink(missing_ok=True)
    return written


def _legend(figure: Any) -> None:
    """Add one legend for all panels, below them, with as many columns as fit the figure's width."""
    marks: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        marks |= dict(zip(labels, handles, strict=True))
    if marks:
        # Estimate each label's width, and count how many of the widest fit side by side.
        inches = sorted((0.75 + 0.075 * len(label) for label in marks), reverse=True)
        columns = max(1, sum(total <= figure.get_figwidth() for total in accumulate(inches)))
        figure.legend(
            marks.values(), marks, loc="outside lower center", ncols=columns, frameon=False
        )


def _paths(figure: Any, data: PlotData) -> None:
    """Draw the mean, the quantile bands and a few sample paths of each chosen entry over time."""
    figure.set_size_inches(7.2, 1.8 + 2.0 * len(data.entries))
    panels = figure.subplots(len(data.entries), sharex=True, squeeze=False)[:, 0]
    for place, (axes, course) in enumerate(zip(panels, data.entries, strict=True)):
        if len(data.path_times) > 1:
            band(axes, data.path_times, data.bands[:, :, place].T)
            lines = axes.plot(data.path_times, data.paths[:, place], ".-", c="0.3", lw=0.6, ms=2)
            lines[0].set_label("particles")
        # Snapshots without particles have no quantiles, but do have a standard deviation.
        if len(data.path_times) < len(course.times):
            _draw_deviation(axes, course)
        axes.plot(course.times, course.mean, c="C1", lw=2, label="mean")
        axes.set_title(as_text(course.name), fontsize="medium")
    panels[-1].set(xlabel="time")
    figure.suptitle("Quantiles and sample paths, at the snapshots")


def _draw_deviation(axes: Any, course: TimeCourse) -> None:
    """Draw the mean ± one standard deviation as dashed lines."""
    edges = course.mean[:, None] + np.outer(course.deviation, [-1, 1])
    axes.plot(course.times, edges, c="C1", ls="--", lw=0.8)[0].set_label("± standard deviation")


def _draw_histogram(axes: Any, histogram: Histogram, title: str) -> None:
    """Draw a density with error bars, and a vertical line at each point mass (atom)."""
    edges, (mean, error) = histogram.edges, map(float, histogram.mean)
    error = error if error > 1e-12 * abs(mean) else 0.0  # a smaller error is only round-off
    # Print the mean down to the second significant digit of its standard error.
    digits = 2 + max(0, _exponent(mean or error) - _exponent(error)) if error else 6
    lines = [title, f"mean {mean:.{digits}g} ± {error:.2g}"]
    for place, share in histogram.atoms:
        axes.axvline(place, c="C3", label="a value that many share")
        lines.append(f"{100 * share:.4g}% at {place:.4g}")
    axes.set_title("\n".join(lines), fontsize="medium")
    if (some := histogram.shares.value > 0).any():
        value, spread = np.array(histogram.shares) / (edges[1] - edges[0])
        axes.stairs(value, edges, fill=True, color="C0", alpha=0.45, label="density")
        bars = ((edges[1:] + edges[:-1]) / 2)[some], value[some], spread[some]
        axes.errorbar(*bars, ls="", c="C0", lw=0.8, label="standard error of a bin")
        # A narrow range needs tick labels of many digits, which would overlap. Label only the ends.
        if (width := edges[-1] - edges[0]) < 0.01 * abs(mean):
            digits = min(13, 2 + _exponent(mean) - _exponent(width))
            axes.set_xticks(edges[[0, -1]], [f"{end:.{digits}g}" for end in edges[[0, -1]]])
    else:
        places = [place for place, _ in histogram.atoms]
        margin = np.ptp(places) or abs(mean) or 1.0
        axes.set(xlim=(places[0] - margin, places[-1] + margin), xticks=places, yticks=[])


def _exponent(number: Any) -> int:
    return math.floor(math.log10(abs(number)))


def _entries(figure: Any, data: PlotData) -> None:
    """Draw a histogram of each chosen entry."""
    columns, rows = min(2, len(data.entries)), (len(data.entries) + 1) // 2
    figure.set_size_inches(7.2, 1.2 + 2.8 * rows)
    for place, course in enumerate(data.entries, 1):
        axes = figure.add_subplot(rows, columns, place, xlabel="value", ylabel="density")
        _draw_histogram(axes, course.histograms["value"], as_text(course.name))
    figure.suptitle(f"The law of single entries at t = {data.time:.15g}")


def _observed(figure: Any, data: PlotData) -> None:
    """Draw each observed output over time, and histograms of its minimum, maximum and average."""
    columns = 1 + len(data.outputs[0].histograms)
    figure.set_size_inches(4.6 + 2.2 * columns, 1.2 + 2.3 * len(data.outputs))
    widths = [2, *[1] * (columns - 1)]
    panels = figure.subplots(len(data.outputs), columns, squeeze=False, width_ratios=widths)
    for (axes, *others), course in zip(panels, data.outputs, strict=True):
        margin = 2 * course.deviation / data.size**0.5
        edges = course.mean - margin, course.mean + margin
        style = "-" if len(course.times) > 1 else "o"
        axes.plot(course.times, course.mean, style, c="C1", lw=1, label="mean")
        axes.fill_between(
            course.times, *edges, color="C1", alpha=0.35, lw=0, label="± 2 standard errors"
        )
        _draw_deviation(axes, course)
        axes.set(xlabel="time", ylabel=as_text(course.name))
        for panel, (name, histogram) in zip(others, course.histograms.items(), strict=True):
            _draw_histogram(panel, histogram, f"a path's {name}")
    figure.suptitle(f"Observed at every step, up to t = {data.time:.15g}")


def _spectrum(figure: Any, data: PlotData) -> None:
    """Draw the eigenvalues of the covariance, without those that are only round-off."""
    axes = figure.subplots()
    shown = data.spectrum[data.spectrum > 1e-24 * data.spectrum.max(initial=0.0)]
    axes.plot(shown, "o-", ms=4)
    axes.set(xlabel="mode", ylabel="eigenvalue", yscale="log" if len(shown) else "linear")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    figure.suptitle(f"Spectrum of the covariance at t = {data.time:.15g}")


def _rank(figure: Any, data: PlotData) -> None:
    """Draw the rank over time, and below it the errors relative to the spread."""
    figure.set_size_inches(7.2, 5.2)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    series, time = data.series, data.series["time"]
    upper.step(time, series["rank"], where="post")
    upper.set(ylabel="rank in use", ylim=(0, 1.1 * series["rank"].max()))
    upper.yaxis.get_major_locator().set_params(integer=True)
    curves = {"low rank": series["error"], "time step": series["step_error"]}
    # If the low-rank error was not always measured, the discarded variance is the best substitute.
    if np.isnan(series["error"]).any():
        curves["√(discarded share)"] = np.sqrt(series["discarded"])
    sampling = data.size**-0.5  # the Monte Carlo error of the mean of `size` particles
    for place, (label, errors) in enumerate(curves.items()):
        if (errors > 0).any():
            lower.plot(time, np.where(errors > 0, errors, np.nan), c=f"C{place}", label=label)
    lower.axhline(sampling, c="C4", ls=":", label="sampling")
    if data.tolerance is not None:
        lower.axhline(data.tolerance, c="0.2", ls="--", label="tolerance")
    lower.set(xlabel="time", ylabel="error, over the spread", yscale="log")
    # Take the lower limit from the final errors. The errors of the first steps are only round-off,
    # and a logarithmic axis that included them would squash the rest of the curves.
    ends = [errors[-1] for errors in curves.values() if errors[-1] > 0]
    low = 1e-2 * min(sampling, data.tolerance or 1.0, *ends)
    high = max(sampling, data.tolerance or 0.0, *np.nan_to_num(list(curves.values())).max(axis=1))
    lower.set_ylim(low, 3 * high)
    figure.suptitle("Rank and errors")
