"""`dlra plot`: the standard figures of a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array, Indices
from ..base.errors import InputError
from ..storage import layout
from .run import Run
from .snapshot import Snapshot

_PARTICLES, _MODES = 8, 4


@dataclass(frozen=True)
class PlotData:
    """All that the figures show, so that one process can draw without the others."""

    time: float
    grid: tuple[int, int] | None
    mean: Array
    deviation: Array
    spectrum: Array
    modes: Array
    entries: Indices  # whose paths are shown
    times: Array
    paths: Array  # times × entries × particles
    band_times: Array
    band: Array  # times × (mean, deviation) × entries
    series: dict[str, Any]
    tolerance: float | None
    particles: int


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise InputError("plots need matplotlib: run `pip install matplotlib`") from None


def gather(run: Run, snapshot: Snapshot, entries: Sequence[int] | None) -> PlotData:
    """Collective."""
    chosen = [int(snapshot.variance.argmax())] if entries is None else entries
    indices = checks.indices("entries", chosen, snapshot.dimension)[:4]
    spectrum, modes = snapshot.modes(64 if snapshot._full else None)
    band = [(s.mean[indices], np.sqrt(s.variance[indices])) for s in run]
    times, paths = run.paths(slice(_PARTICLES), indices)
    return PlotData(
        time=snapshot.time,
        grid=run.case["model"].get("grid"),
        mean=snapshot.mean,
        deviation=np.sqrt(snapshot.variance),
        spectrum=spectrum,
        modes=modes[:, :_MODES],
        entries=indices,
        times=times,
        paths=paths,
        band_times=run.times,
        band=np.array(band),
        series=run.series,
        tolerance=run.case["method"].get("tolerance"),
        particles=snapshot.size,
    )


def draw(data: PlotData, folder: Path, ending: str) -> list[Path]:
    """Local."""
    from matplotlib.figure import Figure

    folder.mkdir(parents=True, exist_ok=True)
    written = []
    for name, painter in zip(
        layout.FIGURES, (_mean, _paths, _modes, _spectrum, _rank), strict=True
    ):
        figure = Figure(figsize=(7.2, 4.0), layout="constrained")
        painter(figure, data)
        written.append(folder / f"{name}.{ending}")
        figure.savefig(written[-1], dpi=130)
    return written


def _map(axes: Any, values: Array, data: PlotData, title: str, signed: bool) -> None:
    limit = float(np.abs(values).max()) or 1.0
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if signed else {"cmap": "viridis"}
    image = axes.imshow(values.reshape(data.grid), origin="lower", **style)
    axes.set(xlabel="grid column", ylabel="grid row", title=title)
    axes.figure.colorbar(image, ax=axes, shrink=0.8)


def _band(axes: Any, x: Array, mean: Array, deviation: Array) -> None:
    low, high = mean - 2 * deviation, mean + 2 * deviation
    label = "± 2 standard deviations"
    axes.fill_between(x, low, high, alpha=0.2, lw=0, label=label, rasterized=len(x) > 5000)
    axes.plot(x, mean, lw=2, label="mean")


def _mean(figure: Any, data: PlotData) -> None:
    if data.grid:
        figure.set_size_inches(8.4, 3.6)
        left, right = figure.subplots(1, 2)
        _map(left, data.mean, data, "mean", signed=data.mean.min() < -0.05 * data.mean.max())
        _map(right, data.deviation, data, "standard deviation", signed=False)
    else:
        axes = figure.subplots()
        _band(axes, np.arange(len(data.mean), dtype=float), data.mean, data.deviation)
        axes.set(xlabel="entry of X", ylabel="value")
        axes.legend()
    figure.suptitle(f"The ensemble at t = {data.time:g}")


def _paths(figure: Any, data: PlotData) -> None:
    figure.set_size_inches(7.2, 2.2 + 1.8 * len(data.entries))
    panels = figure.subplots(len(data.entries), sharex=True, squeeze=False)[:, 0]
    for place, (axes, entry) in enumerate(zip(panels, data.entries, strict=True)):
        _band(axes, data.band_times, *data.band[:, :, place].T)
        if len(data.times):
            lines = axes.plot(data.times, data.paths[:, place], ".-", c="0.35", lw=0.7, ms=2.5)
            lines[0].set_label("particles")
        axes.set(ylabel=f"X[{entry}]")
    panels[0].legend()
    panels[-1].set(xlabel="time")
    figure.suptitle("Sample paths, at the snapshots")


def _modes(figure: Any, data: PlotData) -> None:
    total = float(np.sum(data.deviation**2)) or 1.0
    labels = [f"mode {i}: {100 * v / total:.3g}%" for i, v in enumerate(data.spectrum[:_MODES])]
    if data.grid and labels:
        figure.set_size_inches(7.6, 6.2)
        for place, (mode, label) in enumerate(zip(data.modes.T, labels, strict=True)):
            _map(figure.add_subplot(2, 2, place + 1), mode, data, label, signed=True)
    else:
        axes = figure.subplots()
        for mode, label in zip(data.modes.T, labels, strict=True):
            axes.plot(mode, label=label)
        axes.set(xlabel="entry of X", ylabel="value of the unit mode")
        if labels:
            axes.legend()
    figure.suptitle(f"Leading modes at t = {data.time:g}, with their share of the variance")


def _spectrum(figure: Any, data: PlotData) -> None:
    axes = figure.subplots()
    shown = data.spectrum[data.spectrum > 1e-24 * data.spectrum.max(initial=0.0)]
    axes.plot(shown, "o-", ms=4)
    axes.set(xlabel="mode", ylabel="eigenvalue", yscale="log" if len(shown) else "linear")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    figure.suptitle(f"Spectrum of the covariance at t = {data.time:g}")


def _rank(figure: Any, data: PlotData) -> None:
    figure.set_size_inches(7.2, 5.2)
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    series, time = data.series, data.series["time"]
    upper.step(time, series["rank"], where="post")
    upper.set(ylabel="rank in use", ylim=(0, 1.1 * series["rank"].max()))
    upper.yaxis.get_major_locator().set_params(integer=True)
    curves = {"low rank": series["error"], "time step": series["step_error"]}
    if np.isnan(series["error"]).any():  # the next best thing to a measurement
        curves["√(discarded share)"] = np.sqrt(series["discarded"])
    sampling = data.particles**-0.5
    for place, (label, errors) in enumerate(curves.items()):
        if (errors > 0).any():
            lower.plot(time, np.where(errors > 0, errors, np.nan), c=f"C{place}", label=label)
    lower.axhline(sampling, c="C4", ls=":", label="sampling")
    if data.tolerance is not None:
        lower.axhline(data.tolerance, c="0.2", ls="--", label="tolerance")
    lower.set(xlabel="time", ylabel="error, over the spread", yscale="log")
    # The first steps lose nothing but round-off, which would squash the rest.
    ends = [errors[-1] for errors in curves.values() if errors[-1] > 0]
    low = 1e-2 * min(sampling, data.tolerance or 1.0, *ends)
    high = max(sampling, data.tolerance or 0.0, *np.nan_to_num(list(curves.values())).max(axis=1))
    lower.set_ylim(low, 3 * high)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.suptitle("Rank and errors")
