"""The subcommands that read stored runs: info, analyze, compare and plot.

Each takes the parsed arguments and an MPI communicator (None without MPI), and returns the exit
status.
"""

import json
import shlex
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from ..analysis.compare import compare as compare_runs
from ..analysis.plotting import require_matplotlib
from ..analysis.report import Wishes, write_report
from ..analysis.report import analyze as analyze_snapshot
from ..analysis.run import Run, open_run
from ..analysis.snapshot import Snapshot
from ..base import checks
from ..base.digits import variance_text
from ..base.errors import InputError, bad
from ..base.memory import size_text
from ..base.parallel.machine import capped_threads
from ..base.parallel.team import Team
from ..base.round_off import SUMMED_ROUND_OFF
from ..driver.summary import aligned, summary_lines
from ..storage import layout
from ..storage.estimate_file import ESTIMATE_FILE
from .case_inputs import read_outputs
from .console import say, warn, writing
from .estimate_info import estimate_info, named_estimate
from .user_code import UserCode

_MAX_DPI = 1200  # more would only exhaust the memory


def info(options: Namespace, comm: Any) -> int:
    team = Team(comm)
    if file := team.decide(named_estimate, options.directory):
        say(team, team.decide(estimate_info, file, options.json))
        return 0
    run = open_run(options.directory, comm)
    if options.json:
        snapshots = [
            {"step": step, "time": time} for step, time in zip(run.steps, run.times, strict=True)
        ]
        facts = {"status": run.status, "format_version": run._format_version}
        facts |= {name: run._origin.get(name) or None for name in ("run_id", "slurm_job")}
        facts |= {"error": None, "step_error": None, **run.summary}
        facts |= {"case": run.case, "snapshots": snapshots, "versions": run.versions}
        say(team, json.dumps(facts, indent=2))
        return 0
    lines = summary_lines(run.case, run.status, run.summary)
    size = sum(layout.snapshot_path(run.directory, step).stat().st_size for step in run.steps)
    lines["snapshots"] = f"{len(run)}, {size_text(size)} in all"
    if (file := run.directory / ESTIMATE_FILE).exists():
        lines["estimate"] = f"the folder holds one too; see `dlra info {shlex.quote(str(file))}`"
    say(team, aligned(lines))
    _repeat_warnings(team, run)
    return 0


def _repeat_warnings(team: Team, run: Run) -> None:
    """Print the warnings stored with the run, as the user may not have seen the job's log."""
    for message in run.summary.get("warnings", []):
        warn(team, message)


def _choose_snapshot(team: Team, run: Run, time: float | None) -> Snapshot:
    """Return the snapshot at `time`, or else the last one, and print the run's warnings."""
    snapshot = run[-1] if time is None else run.at(time)
    if run.status != "finished" and time is None:
        warn(team, f"the run is {run.status}; this is its snapshot at t = {snapshot.time:.15g}")
    _repeat_warnings(team, run)
    return snapshot


def analyze(options: Namespace, comm: Any) -> int:
    team, run = Team(comm), open_run(options.directory, comm)
    snapshot = _choose_snapshot(team, run, options.time)

    def wishes() -> Wishes:
        """Collect the statistics that the flags ask for, loading any files that the flags name."""
        outputs = function = None
        if options.outputs is not None:
            outputs = read_outputs(options.outputs, Path(), snapshot.dimension, partial(warn, team))
        if options.function is not None:
            function = options.function, UserCode(Path()).function(options.function, "function")[0]
        return Wishes(
            entries=options.entries,
            modes=checks.integer("--modes", options.modes),
            quantiles=options.quantiles or Wishes.quantiles,
            thresholds=options.exceed,
            covariance=options.covariance,
            outputs=outputs,
            function=function,
            paths=options.paths,
        )

    with capped_threads(team):
        report = analyze_snapshot(run, snapshot, team.each(wishes))
    folder = options.output or run.directory / layout.ANALYSIS
    with writing(folder):
        written = team.decide(write_report, report, folder)
    variance = partial(variance_text, particles=snapshot.size)
    lines = {
        "snapshot": f"t = {snapshot.time:.15g}, step {snapshot.step}",
        "variance": f"{variance(snapshot.variance.sum())} (trace of the covariance)",
        "spectrum": ", ".join(map(variance, report.arrays["spectrum"][:5])),
        "written": f"{folder}: {', '.join(path.name for path in written)}",
    }
    say(team, aligned(lines))
    for note in report.notes:
        warn(team, note)
    return 0


def compare(options: Namespace, comm: Any) -> int:
    team = Team(comm)
    found = compare_runs(options.directory, options.reference, time=options.time, comm=comm)
    if options.json:
        say(team, json.dumps(found, indent=2))
        return 0

    def with_best(name: str) -> str:
        """Format an error, with the smallest error that any approximation of this rank has."""
        best = found[f"best_{name}"]
        least = f"{best:.3e}" if best > SUMMED_ROUND_OFF else "0"
        return f"{found[name]:.3e} (the least that rank {found['rank']} allows: {least})"

    lines = {
        "time": f"{found['time']:.15g}",
        "pathwise error": f"none: {found['note']}"
        if found["note"]
        else with_best("pathwise_error"),
        "mean error": f"{found['mean_error']:.3e}",
        "covariance error": with_best("covariance_error"),
        "relative to": f"the reference's spread, {found['reference_spread']:.6g}, and covariance",
    }
    if found["scaled"]:
        lines["relative to"] += ", all of X / scale"
    say(team, aligned(lines))
    if found["unresolved"] > 1e-2 * found["covariance_error"]:
        warn(
            team,
            f"the reference is far from low rank: the covariance error leaves out its weakest "
            f"modes, which hold {found['unresolved']:.1e} of its variance",
        )
    return 0


def plot(options: Namespace, comm: Any) -> int:
    team, run = Team(comm), open_run(options.directory, comm)
    team.each(require_matplotlib)
    from ..analysis.figures.choices import Choices
    from ..analysis.figures.kinds import sheets_of
    from ..analysis.figures.sheets import remove_stale, save
    from ..analysis.figures.subject import of_snapshot

    if options.pdf and options.format not in (None, "pdf"):
        raise InputError(f"--pdf contradicts --format {options.format}: give one of them")
    ending = options.format or ("pdf" if options.pdf else "png")
    if options.dpi is not None and not 10 <= options.dpi <= _MAX_DPI:
        raise bad("--dpi", options.dpi, f"give 10 to {_MAX_DPI}; journals ask for 300 to 600")
    dpi = options.dpi or (130 if ending == "png" else 300)  # a vector file holds maps as images
    choices = Choices(
        of_snapshot(run, _choose_snapshot(team, run, options.time)),
        entries=options.entries,
        component=options.component,
        output=options.observed,
        threshold=options.exceed,
        labels=dict(options.label),
        size=options.size,
    )
    sheets = sheets_of(choices, options.kind)
    folder = options.output or run.directory / layout.PLOTS
    with writing(folder):
        written = team.decide(save, sheets, folder, ending, dpi)
        if not (options.kind or options.output):
            team.decide(remove_stale, folder, ending, written)
    say(team, "\n".join(map(str, written)))
    for note in choices.notes:
        warn(team, note)
    return 0
