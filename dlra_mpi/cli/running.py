"""`dlra run` and `dlra estimate`: carry out a case file, and print the result.

Each returns the exit status: 0, or `STOPPED` if it stopped early and can be resumed. All MPI
processes must call them.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from ..base.parallel.team import Team
from ..driver import loop
from ..driver.estimating import job
from ..driver.result import STOPPED
from ..driver.summary import aligned, summary_lines
from .case import case_names, load_case, output_folder, read_case
from .case_estimate import load_question
from .console import say, warn

T = TypeVar("T")


def run(options: Namespace, comm: Any) -> int:
    team = Team(comm)
    if options.print_output:
        return _print_output(team, options)
    tell = partial(warn, team)
    model, settings = _load(team, options, load_case)
    with case_names():
        result = loop.run(comm, model, settings, tell, not options.quiet, options.request)
    index = result._index
    lines = summary_lines(index.case, index.status, index.summary)
    say(team, aligned(lines | {"output": str(result.directory)}))
    return _stopped(team, index.summary["stopped_by"]) if index.status == "stopped" else 0


def estimate(options: Namespace, comm: Any) -> int:
    team = Team(comm)
    if options.print_output:
        return _print_output(team, options)
    tell = partial(warn, team)
    model, question = _load(team, options, load_question)
    with case_names():
        last = job.run(comm, model, question, tell, not options.quiet, options.request)
    assert last.answers is not None
    say(team, f"{last.answers!r}\n{aligned({'output': str(last.answers.directory)})}")
    return 0 if last.stopped_by is None else _stopped(team, last.stopped_by)


def _print_output(team: Team, options: Namespace) -> int:
    """Carry out `--print-output`: only print the output folder."""
    case = team.each(read_case, options.case, options.set)
    say(team, str(options.output or output_folder(options.case, case)))
    return 0


def _load(team: Team, options: Namespace, load: Callable[..., T]) -> T:
    """Call `load`, which takes the arguments of `load_case`, on every process."""
    flags = {name: getattr(options, name) for name in ("resume", "overwrite", "wall_time")}
    tell = partial(warn, team)
    return team.each(lambda: load(options.case, options.set, tell, options.output, **flags))


def _stopped(team: Team, cause: str | None) -> int:
    warn(team, f"stopped early by {cause}; add --resume to go on")
    return STOPPED
