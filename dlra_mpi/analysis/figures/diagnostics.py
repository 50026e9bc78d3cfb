"""The figures that show how well low rank does: the spectrum, and the rank and errors in time.

The spread is the square root of the trace of the covariance. The functions that return a `Sheet`
must be called by all MPI processes; the panels in it send no message.
"""

from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array
from .choices import Choices
from .marks import BLUE, CURVES
from .sheets import Sheet


def spectrum(choices: Choices) -> Sheet:
    """The eigenvalues of the covariance, without those that are only round-off."""
    values = choices.leading_modes[0]
    panel = partial(_draw_spectrum, values[values > 1e-24 * values.max(initial=0.0)])
    return Sheet(f"Spectrum of the covariance at {choices.subject.moment}", [[panel]], (7.2, 4.0))


def _draw_spectrum(values: Array, axes: Any) -> None:
    axes.plot(values, "o-", c=BLUE, ms=4)
    axes.set(xlabel="mode", ylabel="eigenvalue", yscale="log" if len(values) else "linear")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)


def rank(choices: Choices) -> Sheet:
    """The rank over time, and below it the errors relative to the spread."""
    rows: Any = [[partial(draw, choices)] for draw in (_draw_rank, _draw_errors)]
    return Sheet("Rank and errors", rows, (7.2, 5.2), heights=(1, 2), shares_time=True)


def _draw_rank(choices: Choices, axes: Any) -> None:
    series = choices.subject.series
    axes.step(series["time"], series["rank"], where="post", c=BLUE)
    axes.set(xlabel=choices.label("t", "time"), ylabel="rank", ylim=(0, 1.1 * series["rank"].max()))
    axes.yaxis.get_major_locator().set_params(integer=True)


def _draw_errors(choices: Choices, axes: Any) -> None:
    series, state = choices.subject.series, choices.subject.state
    tolerance = state._case["method"].get("tolerance")
    curves = {"low rank": series["error"], "time step": series["step_error"]}
    # If the low-rank error was not always measured, the discarded variance is the best substitute.
    if np.isnan(series["error"]).any():
        curves["√(discarded share)"] = np.sqrt(series["discarded"])
    sampling = state.size**-0.5  # the Monte Carlo error of the mean
    for (label, errors), style in zip(curves.items(), CURVES, strict=False):
        if (errors > 0).any():
            axes.plot(series["time"], np.where(errors > 0, errors, np.nan), label=label, **style)
    axes.axhline(sampling, label="sampling", **CURVES[3])
    if tolerance is not None:
        axes.axhline(tolerance, c="0.2", lw=0.8, label="tolerance")
    axes.set(xlabel=choices.label("t", "time"), ylabel="error / spread", yscale="log")
    # Take the lower limit from the final errors. The errors of the first steps are only round-off,
    # and a logarithmic axis that included them would squash the rest of the curves.
    ends = [errors[-1] for errors in curves.values() if errors[-1] > 0]
    low = 1e-2 * min(sampling, tolerance or 1.0, *ends)
    high = max(sampling, tolerance or 0.0, *np.nan_to_num(list(curves.values())).max(axis=1))
    axes.set_ylim(low, 3 * high)
