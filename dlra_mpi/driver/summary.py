"""What a run says of itself: its figures, its warnings and their text. All local."""

import math
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..storage.index import columns_of

FIXED_RANK_LOSS = 1e-3  # the discarded share, about 3% pathwise, above which a fixed rank warns
DRIFT_LOSS = 0.1  # the same for the sum of the steps' amplitudes, which is a worst case


def figures(case: dict[str, Any], series: Array) -> dict[str, Any]:
    """The figures at the last row of the time series."""
    last = {name: column[-1].item() for name, column in columns_of(series[-1:]).items()}
    particles = case["ensemble"]["particles"]
    discarded = columns_of(series)["discarded"]
    variances = columns_of(series[-11:])["total_variance"]
    return last | {
        "explodes": len(variances) == 11 and bool((variances[1:] > 2 * variances[:-1]).all()),
        "lost_amplitudes": float(np.sqrt(np.maximum(np.diff(discarded), 0)).sum()),
        "rank": case["method"].get("rank", last["rank"]),
        "rank_in_use": last["rank"],
        "largest_rank": int(columns_of(series)["rank"].max()),
        "standard_error": math.sqrt(last["total_variance"] / particles),
    }


def accuracy_warnings(case: dict[str, Any], found: dict[str, Any]) -> list[str]:
    method, d = case["method"], case["model"]["dimension"]
    if found["explodes"]:
        return [
            "the variance more than doubled in each of the last ten steps, so the step is unstable "
            "or too long for the growth. Shorten it, and put stiff terms under an implicit rule"
        ]
    if method["formulation"] == "full-order":
        return []
    warnings = []
    lost = f"discarded {100 * found['discarded']:.2g}% of the variance"
    most = min(d, case["ensemble"]["particles"])
    if "rank" in method and found["discarded"] > FIXED_RANK_LOSS:
        warnings.append(
            f"the fixed rank = {method['rank']} {lost}, so the result may be badly wrong. Raise "
            "rank, or give a tolerance in its place and let the rank adapt"
        )
    elif (
        "max_rank" in method
        and found["largest_rank"] == method["max_rank"] < most
        and found["discarded"] > method["tolerance"] ** 2
    ):
        warnings.append(
            f"max_rank = {method['max_rank']} {lost}, more than tolerance = {method['tolerance']} "
            "allows, so the result may be badly wrong. Raise max_rank"
        )
    elif (
        found["projects_drift"]
        and found["lost_amplitudes"] > max(DRIFT_LOSS, method.get("tolerance", 0))
        and found["largest_rank"] == method.get("rank", method.get("max_rank")) < most
    ):
        key = "rank" if "rank" in method else "max_rank"
        warnings.append(
            f"{key} = {method[key]} discarded little in each step, but a lost drift adds up: the "
            f"error may reach {found['lost_amplitudes']:.0%} of the spread. Raise {key}"
        )
    heavy = bool(warnings) and found["discarded"] > 0.5
    if heavy or found["largest_rank"] > max(64, most // 2) or (warnings and found["rank"] >= 256):
        warnings.append(
            f"the solution does not look low rank: it reached rank {found['largest_rank']} of at "
            f"most {most}. formulation = 'full-order' is exact, and may be faster"
        )
    return warnings


def describe_method(method: dict[str, Any]) -> str:
    if method["formulation"] == "full-order":
        return f"full-order, {method['linear']} rule"
    return (
        f"{method['formulation']}, {method['scheme']} scheme, {method['linear']} rule, "
        f"{method['evaluation']} evaluation"
    )


def summary_lines(case: dict[str, Any], status: str, summary: dict[str, Any]) -> dict[str, str]:
    """Labels and their text, for `dlra run` and `dlra info`."""
    method, ensemble = case["method"], case["ensemble"]
    lines = {
        "status": status,
        "size": f"{case['model']['dimension']:,} unknowns, {ensemble['particles']:,} particles, "
        f"seed {ensemble['seed']}",
        "method": describe_method(method),
    }
    if "error" in summary:
        lines["error"] = summary["error"].replace("\n", " ")
    if "step" not in summary:
        return lines
    lines["status"] += (
        f" at t = {summary['time']:.10g} of {case['time']['end']:.10g}, step {summary['step']}"
    )
    if method["formulation"] != "full-order":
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
    lines["variance"] = f"{summary['total_variance']:.6g} (trace of the covariance)"
    lines["standard error"] = (
        f"{summary['standard_error']:.3g} (Monte Carlo, of the mean, in the 2-norm)"
    )
    if method["evaluation"] == "sampled":
        events = summary["events"]
        lines["sampling"] = (
            f"the sample grew in {events.get('grew', 0)} of {summary['step']} steps; "
            f"{events.get('exact', 0)} more were evaluated exactly"
        )
    seconds, count = summary["seconds"], summary["processes"]
    total = sum(seconds.values())
    shares = ", ".join(
        f"{'QR' if part == 'qr' else part} {100 * spent / (total or 1):.0f}%"
        for part, spent in seconds.items()
    )
    lines["time"] = f"{total:.3g} s on {count} process{'es' * (count > 1)}: {shares}"
    return lines


def aligned(lines: dict[str, str]) -> str:
    width = max(map(len, lines)) + 2
    return "\n".join(f"{label:<{width}}{text}" for label, text in lines.items())
