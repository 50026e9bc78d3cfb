"""Compute the figures in a run's summary, and format the summary as text.

`case` is the run's settings, as {section: {key: value}}. A shadow is a particle that is also
integrated in full order, to measure the error. A component is a named group of unknowns. Errors are
relative to the spread, the square root of the trace of the covariance. Nothing here communicates
between MPI processes.
"""

import math
from typing import Any, cast

import numpy as np

from ..base.arrays import Array
from ..base.digits import variance_text
from ..base.errors import some_of
from ..base.summary import Summary
from ..integrators.shadows import Shadows
from ..models.history import History, start_of
from ..storage.index import columns_of
from .verdict import error_limit, is_full_order, times


def figures(case: dict[str, Any], series: Array) -> Summary:
    """Return the summary's entries that follow from the time series, as of its last row."""
    columns, particles = columns_of(series), case["ensemble"]["particles"]
    last = cast(Summary, {n: None if np.isnan(c[-1]) else c[-1].item() for n, c in columns.items()})
    # Eleven rows span the last ten steps, over which "explodes" tests the growth of the variance.
    variances, errors = columns["total_variance"][-11:], np.nan_to_num(columns["error"])
    below = np.flatnonzero(errors <= error_limit(case["method"]))
    above_from = below[-1] + 1 if len(below) else 0  # from this row on, the error is too large
    # The share of the variance that was discarded by the earlier runs which this one continues
    before = History.before(case).discarded * (not is_full_order(case["method"]))
    return last | {
        "start_rank": int(columns["rank"][0]),
        "start_discarded": float(columns["discarded"][0] - before) / (1 - before or 1.0),
        "explodes": len(variances) == 11 and bool((variances[1:] > 2 * variances[:-1]).all()),
        "rank": case["method"].get("rank", last["rank"]),
        "rank_in_use": last["rank"],
        "largest_rank": int(columns["rank"].max()),
        "standard_error": math.sqrt(columns["total_variance"][-1] / particles),
        "sampling_error": 1 / math.sqrt(particles),
        "largest_error": [float(errors.max()), float(columns["time"][errors.argmax()])],
        "missed_since": float(columns["time"][above_from]) if above_from < len(errors) else None,
        "unseen_loss": _unseen_loss(columns["discarded"] - before, errors),
    }


def _unseen_loss(discarded: Array, errors: Array) -> float:
    """Estimate the share of the variance that was lost in particles other than the shadows.

    `discarded` (cumulative) and `errors` have an entry for each step. A step's loss is part of the
    squared error after that step, so shadows that show less than the loss have missed it.

    The result is the larger of two estimates. The first is the largest single loss above twice the
    squared error, taken to have decayed since then as the shadows' error has. The second is the sum
    of the losses above 9 times the squared error. The sum needs this wider margin, as the shadows'
    sampling scatter would otherwise add up too.
    """
    losses = np.diff(discarded, prepend=0.0)
    decayed = (
        losses * np.divide(errors[-1], errors, np.ones(len(errors)), where=errors > errors[-1]) ** 2
    )
    largest = decayed[losses > 2 * errors**2].max(initial=0.0)
    return float(max(largest, losses[losses > 9 * errors**2].sum()))


def shadow_figures(shadows: Shadows, components: dict[str, tuple[float, float]]) -> Summary:
    """Return the summary's entries on the shadows. `components` maps a name to (error, spread)."""
    return {
        "measured_since": shadows.since,
        "measured_late": shadows.late,
        "not_measured": shadows.note,
        "relative_spread": shadows.relative_spread,
        "component_errors": {name: error for name, (error, _) in components.items()},
        "component_spreads": {name: spread for name, (_, spread) in components.items()},
    }


def describe_size(case: dict[str, Any]) -> str:
    d, m, M = case["model"]["dimension"], case["model"]["noises"], case["ensemble"]["particles"]
    return f"{d:,} unknowns, {m:,} noise{'s' * (m != 1)}, {M:,} particles"


def describe_method(method: dict[str, Any]) -> str:
    order = method.get("order", 1)
    rule = f"{method['linear']} rule" + f", order {order}" * (order > 1)
    if is_full_order(method):
        return f"{method['formulation']}, {rule}"
    return (
        f"{method['formulation']}, {method['scheme']} scheme, {rule}, "
        f"{method['evaluation']} evaluation"
    )


def describe_start(case: dict[str, Any]) -> str:
    """Describe the start time and any run that is continued; return "" for a new run from t = 0."""
    history, text = History.before(case), f"t = {start_of(case):.15g}"
    if not history.legs:
        return text if start_of(case) else ""
    text += f", as leg {len(history.legs) + 1}, from a run at t = {history.time:.15g}"
    if history.error is not None:
        text += f" (error of its rank: {history.error:.1e})"
    return text


def summary_lines(case: dict[str, Any], status: str, summary: Summary) -> dict[str, str]:
    """Return the summary as {label: text}, as `dlra run` and `dlra info` print it."""
    method, ensemble = case["method"], case["ensemble"]
    lines = {
        "status": status,
        "size": f"{describe_size(case)}, seed {ensemble['seed']}",
        "method": describe_method(method),
    }
    if origin := describe_start(case):
        lines["start"] = origin
    if isinstance(cause := summary.get("error"), str):  # a failed run stores its cause here
        lines["error"] = cause.replace("\n", " ")
    if "step" not in summary:
        return lines
    short_of = f" (the end is {case['time']['end']:.15g})" * (status != "finished")
    lines["status"] += f" at t = {summary['time']:.15g}{short_of}, step {summary['step']}"
    substeps = case["time"].get("substeps", 1)
    if substeps > 1:
        lines["status"] += f", each in {substeps} substeps"
    if not is_full_order(method):
        if "rank" in method:
            spare = summary["rank_in_use"] < method["rank"]
            detail = "fixed" + (f"; {summary['rank_in_use']} in use" if spare else "")
        else:
            detail = f"largest {summary['largest_rank']}, tolerance {method['tolerance']:g}"
        lines["rank"] = f"{summary['rank']} ({detail})"
        lines["discarded"] = f"{summary['discarded']:.2e} of the variance"
        if summary["start_discarded"] > 0:
            lines["discarded"] += (
                f"; the starting rank {summary['start_rank']} left out "
                f"{summary['start_discarded']:.2e}"
            )
    unscaled = ", without the scale" * summary.get("scaled", False)
    variance = variance_text(summary["total_variance"], ensemble["particles"])
    lines["variance"] = f"{variance} (trace of the covariance{unscaled})"
    lines["standard error"] = (
        f"{summary['standard_error']:.2g} (Monte Carlo, of the mean, in the 2-norm)"
    )
    lines |= _error_lines(case, summary)
    events, steps = summary["events"], summary["step"] * substeps
    if method["evaluation"] == "sampled":
        lines["evaluation"] = (
            f"the sample grew in {events.get('grew', 0)} of {steps} steps; "
            f"{events.get('exact', 0)} more were evaluated exactly"
        )
    elif method["evaluation"] == "auto":
        lines["evaluation"] = f"sampled in {events.get('sampled', 0)} of {steps} steps"
        if not events.get("sampled"):
            lines["evaluation"] = "exact in every step"
        if events.get("exact"):
            lines["evaluation"] += f"; in {events['exact']} a sample did not suffice"
    if events.get("damped"):
        lines["damping"] = (
            f"{events['damped']} of {steps} steps damped stiff modes, which would oscillate"
        )
    if summary.get("solver"):
        lines["solver"] = summary["solver"]
    seconds, count = summary["seconds"], summary["processes"]
    total = sum(seconds.values())
    shares = ", ".join(
        f"{'QR' if part == 'qr' else part} {100 * spent / (total or 1):.0f}%"
        for part, spent in seconds.items()
    )
    lines["time"] = f"{total:.3g} s on {count} process{'es' * (count > 1)}: {shares}"
    if speed_up := summary.get("speed_up"):
        lines["speed-up"] = speed_up_text(speed_up)
    if summary.get("advice"):
        lines["advice"] = "\n".join(summary["advice"])
    return lines


def _error_lines(case: dict[str, Any], summary: Summary) -> dict[str, str]:
    """Return the lines on the errors of the rank, the time step and the sampling.

    All three errors are relative to the spread. Further lines give the errors of components and
    observed outputs, and say how many shadows measured the errors, and since when.
    """

    def shown(error: object) -> str:
        return f"{error:.1e}" if isinstance(error, float) else "not measured"

    method, count = case["method"], case["method"].get("shadows", 0)
    rank = shown(summary.get("last_error", summary.get("error")))
    if is_full_order(method):
        rank = "none in this leg" if History.before(case).discarded else "none"
    step, sampling = shown(summary.get("step_error")), case["ensemble"]["particles"] ** -0.5
    lines = {
        "error budget": f"rank {rank}, time step {step}, sampling {sampling:.1e} "
        f"(over the spread{' of X / scale' * summary.get('scaled', False)})"
    }
    if found := summary.get("component_errors"):
        listed = ", ".join(f"{name} {error:.1e}" for name, error in found.items())
        lines["components"] = f"{listed} (error of the rank, over each one's own spread)"
    if names := case.get("output", {}).get("observe"):
        lines["observed"] = some_of(names, 4)
        if found := summary.get("observed_errors"):
            worst = max(found, key=found.__getitem__)
            size = f"{found[worst]:.1e}"
            size = f"up to {size}, in {worst}" if len(found) > 1 else size
            lines["observed"] += f" (worst error of the rank, over its own spread: {size})"
    facts = [f"{count} particle{'s' * (count > 1)}" if count else "none"]
    if summary.get("measured_late", summary.get("measured_since")):
        facts.append(f"errors are measured only from t = {summary['measured_since']:.15g} on")
    largest, when = summary.get("largest_error", (0.0, 0.0))
    if largest and when != summary["time"]:
        facts.append(f"the rank's error was largest at t = {when:.15g}, {largest:.1e}")
    lines["shadows"] = "; ".join(filter(None, [*facts, summary.get("not_measured")]))
    return lines


def speed_up_text(speed_up: float, part: str = "with the set-up") -> str:
    return f"{times(speed_up)} (the time of full order over that of low rank, {part})"


def aligned(lines: dict[str, str]) -> str:
    """Format {label: text} as two aligned columns. A text may have several lines."""
    width = max(map(len, lines)) + 2
    rows = (f"{label:<{width}}{text}" for label, text in lines.items())
    return "\n".join(row.replace("\n", "\n" + " " * width) for row in rows)
