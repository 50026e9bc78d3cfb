"""Derive warnings and advice from the summary of a run.

A warning says that the result is less accurate than was asked. Advice says how to get the result
sooner, or which error to work on next.

`case` is the run's settings, as {section: {key: value}}, and `found` is its summary. A shadow is a
particle that is also integrated in full order, to measure the error. A component is a named group
of unknowns. Errors are relative to the spread, the square root of the trace of the covariance.
Nothing here communicates between MPI processes.
"""

import math
from typing import Any

from ..base.clock import duration
from ..base.errors import some_of
from ..base.round_off import SUMMED_ROUND_OFF
from ..base.summary import Summary
from ..evaluation.budget import COMPONENT_LIMIT, DOUBTFUL_ERROR, FIXED_RANK_LIMIT
from ..integrators.formulations import FORMULATIONS
from ..integrators.method import SCHEMES
from ..models.history import History

# The relative error of the time step above which a computed path has little to do with the true one
_GROSS_ERROR = 0.5
# If low rank is slower than full order and communication takes more than this share of the run's
# time, the advice is to use fewer processes.
_MAX_WAIT_SHARE = 0.5
_HOPELESS = 3.0  # × the tolerance: an error that is reported at once, and not only at the end
_HOPELESS_SPEED_UP = 1 / 3  # a lower one is reported at once; the timing of one step is too rough
_WORTH_STOPPING = 10.0  # seconds: a run that ends sooner leaves the advice to its summary


def is_full_order(method: dict[str, Any]) -> bool:
    return FORMULATIONS[method["formulation"]].full_order


def error_limit(method: dict[str, Any]) -> float:
    """Return the low-rank error that draws a warning: the tolerance, or a default at fixed rank."""
    return float(method.get("tolerance", FIXED_RANK_LIMIT))


def times(ratio: float) -> str:
    """Format a ratio for a phrase such as "3.5 times as fast"."""
    return f"{ratio:,.0f}" if 10 <= ratio < 1e9 else f"{ratio:.2g}"


def accuracy_warnings(case: dict[str, Any], found: Summary) -> list[str]:
    """Return the warnings on the errors of the time step, of the rank and of single components."""
    method = case["method"]
    warnings = _step_warnings(found, error_limit(method), method.get("damps", False))
    if is_full_order(method):
        return warnings
    if found["error"] is None and found["not_measured"]:
        warnings.append(
            f"the error is unknown, as {found['not_measured']}. A full-order run would fail too, "
            "so the step may be unstable: shorten it, and put stiff terms under an implicit rule"
        )
    if miss := _missed_tolerance(case, found):
        warnings.append(f"{miss[0]}. {_remedy(case, found, miss[1])}")
    errors = found["component_errors"]
    if off := [name for name in errors if errors[name] > COMPONENT_LIMIT * error_limit(method)]:
        listed = ", ".join(f"{errors[name]:.2g} in {name}" for name in off)
        text = f"the error over a component's own spread is {listed}"
        # Components whose error is far above the overall error are outweighed by larger components.
        # Scaling the unknowns helps then, rather than a higher rank.
        if min(errors[name] for name in off) > 3 * (found["error"] or 0.0):
            sizes = ", ".join(f"{n} = {s:.1g}" for n, s in found["component_spreads"].items())
            warnings.append(f"{text}, as larger ones outweigh it. Try the scale {sizes}")
        elif not miss:
            warnings.append(f"{text}. {_remedy(case, found, max(errors.values()))}")
    return warnings


def _step_warnings(found: Summary, limit: float, damps: bool) -> list[str]:
    """Return the warnings that the time step is unstable, or lets stiff modes oscillate.

    `limit` is the largest acceptable error. `damps` says whether the method already damps stiff
    modes after the start and after jumps.
    """
    warnings, checks = [], found["spot_checks"]  # tests for step errors that the shadows may miss
    if checks["unstable_particle"] is not None and checks["outlier_error"] > limit:
        warnings.append(
            "the time step is unstable, or far too long, in a few particles, such as number "
            f"{checks['unstable_particle']}: at t = {found['time']:.15g} they give the ensemble an "
            f"error of {checks['outlier_error']:.2g} of its spread in one step. Their drift or "
            "noise is too stiff to be explicit. Shorten the step. If a stiff coefficient is "
            "random, put its largest value in `linear`, not its mean, and use linear = "
            "'implicit-euler'"
        )
    elif found["explodes"] and (found["step_error"] is None or found["step_error"] > _GROSS_ERROR):
        warnings.append(
            "the variance more than doubled in each of the last ten steps, so the step is unstable "
            "or too long for the growth. Shorten it, and put stiff terms under an implicit rule"
        )
    if checks["ringing"] > limit:
        warnings.append(
            f"stiff modes ring under the trapezoidal rule, by {checks['ringing']:.2g} of the "
            "spread: after a rough start or a jump in the drift they change sign in every step, "
            "and do not decay. Use linear = 'implicit-euler'"
            + ", or 'auto', which damps them after the start and after jumps in time"
            * (not damps)
        )
    return warnings


def _missed_tolerance(case: dict[str, Any], found: Summary) -> tuple[str, float] | None:
    """Describe how the run missed, or may have missed, its error limit; return None if it did not.

    The description is returned together with the error that has to be reduced.
    """
    method, error = case["method"], found["error"] or 0.0
    limit, adapts = error_limit(method), "tolerance" in method

    def sized(error: float) -> str:
        if not adapts:
            return f"{error:.2g} of the spread"
        return f"{error:.2g}, {times(error / limit)} times the tolerance of {limit:g}"

    if error > limit:
        since = f"{'it' if adapts else limit} since t = {found['missed_since']:.15g}"
        return f"the measured error is {sized(error)}, and has been above {since}", error
    if adapts and error > DOUBTFUL_ERROR * limit:
        unsure = f"which {method['shadows']} shadows cannot tell from a miss"
        return f"the measured error at t = {found['time']:.15g} is {sized(error)}, {unsure}", error
    worst, when = found["worst_snapshot"] or (0.0, 0.0)
    if worst > limit:
        return f"the measured error was {sized(worst)}, in the snapshot at t = {when:.15g}", worst
    unseen = math.sqrt(found["unseen_loss"])
    if unseen > limit and (found["error"] is not None or _is_capped(case, found)):
        return (
            f"the rank discarded {100 * unseen**2:.2g}% of the variance that no shadow saw, so the "
            f"error may be {sized(unseen)}"
        ), unseen
    return None


def _full_rank(case: dict[str, Any]) -> int:
    """Return the largest rank that the ensemble can have."""
    return int(min(case["model"]["dimension"], case["ensemble"]["particles"]))


def _is_capped(case: dict[str, Any], found: Summary) -> bool:
    """Return whether a fixed rank or `max_rank` held the rank below the largest possible."""
    cap = case["method"].get("rank") or case["method"]["max_rank"]
    return cap < _full_rank(case) and ("rank" in case["method"] or found["largest_rank"] == cap)


def _remedy(case: dict[str, Any], found: Summary, error: float) -> str:
    """Return the sentences that tell the user how to reduce a low-rank error of this size."""
    method, rank, most = case["method"], found["largest_rank"], _full_rank(case)
    # The product is the error relative to the size of the state. No rank removes an error that is
    # as small as the round-off accumulated over the steps.
    if error * found["relative_spread"] < SUMMED_ROUND_OFF:
        return "That is round-off: loosen the tolerance, or solve for the deviation from the mean"
    inherited = History.before(case).error or 0.0
    if inherited > max(DOUBTFUL_ERROR * error_limit(method), error / 2):
        return (
            f"The run that it continues had the error {inherited:.2g} already: make that one more "
            "accurate. If its paths do not matter, as in a spin-up, give it shadows = 0"
        )
    if "rank" in method:
        remedy = "Raise rank, or give a tolerance in its place and let the rank adapt"
        if method["rank"] == most or not SCHEMES[method["scheme"]].as_full_order:
            remedy = (
                f"'{method['formulation']}' does not take the steps of full order. Shorten the "
                "step, raise rank, or use 'gramian' with a tolerance"
            )
    elif _is_capped(case, found):
        remedy = f"Raise max_rank, which held the rank at {rank}"
    else:
        # Reduce the tolerance by the factor by which it was missed, and by 0.3 for a margin.
        tighter = 0.3 * method["tolerance"] * min(1.0, method["tolerance"] / error)
        remedy = f"The dynamics amplify what was dropped earlier: try tolerance = {tighter:.0e}"
        if not found["scaled"]:
            remedy += ", or a scale if the unknowns differ in their units"
        if found["events"].get("sampled"):
            remedy += ". If that does not help, try evaluation = 'exact'"
    return ". The ".join([remedy, *_not_low_rank(case, found)])


def hopeless(case: dict[str, Any], rank: int, error: float | None, t: float, at_start: bool) -> str:
    """Return a warning if an adaptive rank is high, at its cap and far too low, or else ""."""
    method = case["method"]
    if rank != method.get("max_rank") or (error or 0.0) <= _HOPELESS * method["tolerance"]:
        return ""
    if rank == _full_rank(case) or not _not_low_rank(case, {"largest_rank": rank}):
        return ""
    cause = "The solution is not of low rank, so"
    if at_start:
        cause = "Unless the model soon smooths the start, as diffusion does,"
    return (
        f"the measured error reaches {error:.2g} already at t = {t:.6g}, even at the highest rank, "
        f"{rank}. {cause} this run will be slow and inaccurate. Then stop it, and use "
        "formulation = 'full-order', or `estimate`"
    )


def slowness(rank: int, t: float, speed_up: float, seconds_left: float) -> str:
    """Return advice to stop a run that full order would finish far sooner, or else ""."""
    if speed_up > _HOPELESS_SPEED_UP or seconds_left < _WORTH_STOPPING:
        return ""
    left = f"This run needs about {duration(seconds_left)} more"
    return f"at t = {t:.6g} and rank {rank}, {speed_advice(speed_up)[0]}. {left}"


def _not_low_rank(case: dict[str, Any], found: Summary) -> list[str]:
    """Return a list with the advice to use full order if the rank is high, and else an empty list.

    The text lacks its leading "the", which the caller adds in upper or lower case.
    """
    rank, most = found["largest_rank"], _full_rank(case)
    text = (
        f"solution does not look low rank, at {rank} of at most {most}: formulation = "
        "'full-order' is exact, and may be faster"
    )
    return [text] if rank >= 256 or rank > max(64, most // 2) else []


def speed_advice(speed_up: float | None) -> list[str]:
    """Return the advice to use full order if low rank was measured to be slower."""
    if speed_up is None or speed_up >= 1:
        return []
    return [
        f"low rank does not pay here: formulation = 'full-order' would be about "
        f"{times(1 / speed_up)} times as fast, and has no error of the rank"
    ]


def advice(case: dict[str, Any], found: Summary) -> list[str]:
    """Return the advice on speed, on the errors of observed outputs, and on the time step."""
    caveat = f". That is for {case['ensemble']['particles']:,} particles; low rank gains with more"
    lines, seconds = [text + caveat for text in speed_advice(found["speed_up"])], found["seconds"]
    if lines and (waited := seconds["communication"] / sum(seconds.values())) > _MAX_WAIT_SHARE:
        lines.append(
            f"{waited:.0%} of the time went to messages: low rank may pay on fewer processes, or "
            "on cores that nothing else runs on"
        )
    if found["speed_up"] is None and not is_full_order(case["method"]):  # full order was not timed
        lines += [f"the {text}" for text in _not_low_rank(case, found)]
    limit, observed = COMPONENT_LIMIT * error_limit(case["method"]), found["observed_errors"]
    if off := [f"{error:.2g} in {name}" for name, error in observed.items() if error > limit]:
        lines.append(
            f"the error of the rank over an observed output's own spread reached "
            f"{some_of(off, 3)}, as the tolerance is for the whole state. Lower it, or give those "
            "unknowns a smaller scale"
        )
    # The time step draws advice if its error is gross, or over twice the largest of these. The
    # first branch applies if that error is the spread in modes too stiff for the step to follow.
    others = (found["error"] or 0.0, found["sampling_error"], case["method"].get("tolerance", 0.0))
    error = found["step_error"] or 0.0
    if error > min(2 * max(others), _GROSS_ERROR) and found["spot_checks"]["stiff_spread"] == error:
        lines.append(
            "the noise drives modes that decay within a step, so their variance may be far too "
            "low: at a rate λ it takes λ·step/8 steps to build up, after the start or a damped "
            "step. Shorten the step until λ·step is near 1. Halving it once need not show a change"
        )
    elif error > min(2 * max(others), _GROSS_ERROR):
        what = "has the largest error, path by path"
        if error * found["relative_spread"] > _GROSS_ERROR:  # relative to the size of the state
            what = (
                "is too long to follow single paths: they lose their phase, or it may be unstable"
            )
        check = f"run again with substeps = {2 * case['time']['substeps']} and compare"
        if case.get("output", {}).get("observe"):
            check = "halve the step itself, since the observed outputs see whole steps only"
        lines.append(f"the time step {what}. To see what it does to the statistics, {check}")
    return lines
