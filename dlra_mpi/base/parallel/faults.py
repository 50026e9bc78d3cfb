"""Report errors, and end all MPI processes when one fails, so that none waits for ever.

A function marked collective must be called by all processes.
"""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, RunError

GRACE = 3.0  # seconds that a failed process waits for the others to fail too
_PACKAGE = str(Path(__file__).parents[2]) + os.sep


def describe(error: BaseException) -> str:
    """Return the error's message for the user, followed by its notes on where it happened."""
    if isinstance(error, InputError | RunError):
        cause = str(error)
    elif isinstance(error, SystemExit):
        cause = f"the model called sys.exit({error.code!r})"
    elif isinstance(error, MemoryError):
        fix = "use more nodes, fewer processes on each, or fewer particles"
        cause = f"out of memory ({str(error) or 'MemoryError'}): {fix}"
    else:
        cause = f"{type(error).__name__}: {error}"
    return "\n".join([cause, *getattr(error, "__notes__", [])])


def user_traceback(error: BaseException) -> str:
    """Format the part of the traceback that helps the user to find the fault.

    For an `InputError` or a `RunError` that is only the traceback of its cause, if it has one. For
    other errors it is the frames after the last one in this package, or all frames if there are
    none after it. An error from another process carries the text in an attribute.
    """
    if hasattr(error, "user_traceback"):
        return str(error.user_traceback)
    if isinstance(error, InputError | RunError):
        return user_traceback(error.__cause__) if error.__cause__ else ""
    frames = traceback.extract_tb(error.__traceback__)
    ours = [place for place, frame in enumerate(frames) if frame.filename.startswith(_PACKAGE)]
    theirs = frames[ours[-1] + 1 :] if ours else []
    theirs = [frame for frame in theirs if not frame.filename.startswith("<frozen")]
    return "Traceback (most recent call last):\n" + "".join(traceback.format_list(theirs or frames))


def report(error: BaseException) -> str:
    """Return the full text to print for an error: the user's traceback, and then the message."""
    return f"{user_traceback(error)}dlra: error: {describe(error)}\n"


@contextmanager
def exit_as_failure() -> Iterator[None]:
    """Turn a sys.exit in the user's code into a `RunError`, so that it does not look successful."""
    try:
        yield
    except SystemExit as error:
        raise RunError(describe(error)) from error


@contextmanager
def all_or_abort(
    comm: Any, record: Callable[[BaseException], None] | None = None
) -> Iterator[None]:
    """Re-raise an error if every process fails; otherwise print it and abort the job. Collective.

    A process that fails alone cannot tell the others, which are computing or inside a collective
    call. So it waits for `GRACE` seconds at a barrier, on a communicator that only failed processes
    use, to see whether all arrive. `record` is called with the error just before an abort. An error
    that all processes have is marked `everywhere`, so that an enclosing `all_or_abort` does not
    wait again.
    """
    if comm is None or comm.Get_size() == 1:
        yield
        return
    failures = comm.Dup()
    try:
        yield
    except BaseException as error:
        if not getattr(error, "everywhere", False) and not _all_arrive(failures):
            error.add_note(f"Process {comm.Get_rank()} of {comm.Get_size()} failed; ending all.")
            if record is not None:
                with suppress(Exception):
                    record(error)
            sys.stdout.flush()
            sys.stderr.write("\n" + report(error))
            sys.stderr.flush()
            time.sleep(0.2)  # launchers drop the output that is in flight at an abort
            comm.Abort(2 if isinstance(error, InputError) else 1)
        error.everywhere = True  # type: ignore[attr-defined]
        failures.Free()
        raise
    failures.Free()


def _all_arrive(comm: Any) -> bool:
    """Whether all processes reach this barrier within `GRACE` seconds."""
    return poll(comm.Ibarrier().Test, time.monotonic() + GRACE, time.monotonic)


def poll(arrived: Callable[[], bool], until: float, clock: Callable[[], float] = time.time) -> bool:
    """Wait until `arrived()` is true, or return False once `clock()` has passed `until`."""
    while not arrived():
        if clock() > until:
            return False
        time.sleep(0.001)
    return True
