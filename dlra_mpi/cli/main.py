"""The `dlra` command: start MPI if the subcommand needs it, and turn errors into exit statuses."""

import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

from ..base.errors import InputError
from ..base.parallel import launch
from ..base.parallel.faults import all_or_abort, exit_as_failure, report
from ..driver.signals import STOP_SIGNALS, StopRequest
from .parser import make_parser

_STOPPABLE = ("run", "estimate")  # the commands that store their state on a signal


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `dlra` with these arguments (default: `sys.argv`), and return the exit status."""
    request = StopRequest()  # records a signal that asks the run to stop
    comm: Any = None
    # True once this process is known to work without other MPI processes. It then reports its own
    # errors, whatever process number the environment variables of a batch job give it.
    alone = False
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # a batch job's locale may be plain ASCII
    try:
        options = make_parser().parse_args(arguments)
        if options.command in _STOPPABLE and not options.print_output:
            request.listen()  # a signal during the set-up stops the run at its first snapshot
            options.request = request
            comm = launch.world()
            request.listen()  # starting MPI may have replaced a signal handler
        elif options.command in (*_STOPPABLE, "info", "init"):  # one process does all the work
            if launch.is_spare():  # one of the other processes of an MPI launch
                return 0
            alone = True
        elif options.command != "doctor":
            comm = launch.world_if_launched()
            alone = comm is None
        with all_or_abort(comm), exit_as_failure():
            module, function = options.handler.split(".")
            handler = getattr(importlib.import_module(f".{module}", __package__), function)
            status = int(handler(options, comm))
            sys.stdout.flush()
            return status
    except BrokenPipeError:  # as in `dlra info out | head -1`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130  # the shell's status for Ctrl-C
    except Exception as error:
        if alone or (launch.speaks() if comm is None else comm.Get_rank() == 0):
            sys.stderr.write(report(error))
            sys.stderr.flush()
        if comm is not None:
            # Wait until the error is printed: a launcher may kill all processes when one exits.
            comm.Barrier()
        elif not alone:
            launch.let_the_first_speak()
        return 2 if isinstance(error, InputError) else 1
    finally:
        for number in STOP_SIGNALS if request.signal else ():
            signal.signal(number, signal.SIG_IGN)  # a repeated signal must not kill the shutdown
