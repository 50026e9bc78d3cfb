"""`dlra run`: run a case file and print the summary."""

from argparse import Namespace
from functools import partial
from typing import Any

from ..base.parallel.team import Team
from ..driver import loop
from ..driver.result import STOPPED
from ..driver.summary import aligned, summary_lines
from .case import case_names, load_case, output_folder, read_case
from .console import say, warn


def run(options: Namespace, comm: Any) -> int:
    """Return the exit status: 0, or `STOPPED` if the run stopped early and can be resumed.

    With `--print-output`, only print the output folder. Collective: all MPI processes must call it.
    """
    team = Team(comm)
    if options.print_output:
        case = team.each(read_case, options.case, options.set)
        say(team, str(options.output or output_folder(options.case, case)))
        return 0
    tell = partial(warn, team)
    flags = {name: getattr(options, name) for name in ("resume", "overwrite", "wall_time")}
    model, settings = team.each(
        lambda: load_case(options.case, options.set, tell, options.output, **flags)
    )
    with case_names():
        result = loop.run(comm, model, settings, tell, not options.quiet, options.request)
    index = result._index
    lines = summary_lines(index.case, index.status, index.summary)
    say(team, aligned(lines | {"output": str(result.directory)}))
    if index.status == "stopped":
        tell(f"stopped early by {index.summary['stopped_by']}; add --resume to go on")
        return STOPPED
    return 0
