"""End every process when one fails, so that nothing waits for ever in a collective."""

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
    """The cause in a line, with the notes that say where it happened."""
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
    """The frames that help to find a fault: none for our own messages, else from the user's on."""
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
    return f"{user_traceback(error)}dlra: error: {describe(error)}\n"


@contextmanager
def exit_as_failure() -> Iterator[None]:
    """A sys.exit in the user's code must not pass for a finished run."""
    try:
        yield
    except SystemExit as error:
        raise RunError(describe(error)) from error


@contextmanager
def all_or_abort(
    comm: Any, record: Callable[[BaseException], None] | None = None
) -> Iterator[None]:
    """Let an error pass if every process has one; else print it and abort the job. Collective.

    A process that fails alone cannot reach the others, which are computing or inside a
    collective. It waits at a barrier on a communicator that only failures use.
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
    request = comm.Ibarrier()
    deadline = time.monotonic() + GRACE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True
