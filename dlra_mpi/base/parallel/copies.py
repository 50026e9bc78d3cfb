"""Check whether every MPI process holds its own part of a distributed object that was unpickled.

Each process pickles only its part of such an object, and loading a pickle is not collective. So a
process may hold its own part, another process's part, or none, and only some processes may start
the check. A collective call would then wait for ever, and cannot be cancelled. Instead, the
processes report to process 0 by point-to-point messages, and every wait has a time limit.
"""

import sys
import time
from typing import Any

from . import launch
from .faults import GRACE, poll

_TAG = 32_749  # marks the messages of this check; every MPI library allows tags up to 32,767
_ALONE = 20.0  # seconds after which process 0 concludes that no other process is coming
# Seconds to wait for a process that may be busy, such as process 0 while it draws a figure.
# Once the check is known to fail, the wait is only `GRACE`, a few seconds.
_BUSY_SECONDS = 600.0
# Seconds allowed for a reply to arrive. Process 0 reports success only if every other process
# will wait at least this much longer.
_MARGIN = 1.0


def world_of_size(size: int) -> Any:
    """Return COMM_WORLD if it has `size` processes, and otherwise None. Sends no message.

    MPI is not started in a process that was run without an MPI launcher.
    """
    MPI = sys.modules.get("mpi4py.MPI")
    if MPI is None:
        comm = launch.world_if_launched()
    else:
        comm = MPI.COMM_WORLD if MPI.Is_initialized() and not MPI.Is_finalized() else None
    return comm if comm is not None and comm.Get_size() == size else None


def all_hold_their_part(comm: Any, name: Any, part: int) -> bool:
    """Whether every process calls this with the same `name`, and with its own rank as `part`.

    `name` identifies the object, and `part` is the rank of the process that pickled this copy.
    """
    own = part == comm.rank
    if comm.rank == 0:
        return _hear_reports(comm, name, own)
    # The report includes the time at which this process stops waiting. That is a wall-clock
    # time, so that it means the same on every node.
    until = time.time() + (_BUSY_SECONDS if own else GRACE)
    request = comm.isend((until, own, name), 0, _TAG)
    verdict = None
    while verdict is None and poll(lambda: comm.iprobe(0, _TAG), until):
        answered, agreed = comm.recv(source=0, tag=_TAG)
        verdict = agreed if answered == until else None  # skip a reply to an earlier report
    request.Free()
    return bool(verdict)


def _hear_reports(comm: Any, name: Any, own: bool) -> bool:
    """On process 0, collect the reports, and send the verdict to the processes that still wait.

    `own` says whether process 0 holds its own part. A report is the sender's deadline, whether it
    holds its own part, and the name of its object. Returns whether all hold their own part.
    """
    from mpi4py import MPI

    reports: dict[int, tuple[float, bool, Any]] = {}
    started, status = time.time(), MPI.Status()
    patience = _ALONE if own else GRACE
    while len(reports) < comm.size - 1 and poll(lambda: comm.iprobe(tag=_TAG), started + patience):
        report = comm.recv(tag=_TAG, status=status)
        if report[0] > time.time():  # ignore a report whose sender has stopped waiting
            reports[status.source] = report
            own = own and report[1:] == (True, name)
            patience = _BUSY_SECONDS if own else time.time() - started + GRACE
    waiting = {index: until for index, (until, *_) in reports.items() if until > time.time()}
    agreed = own and len(waiting) == comm.size - 1 and min(waiting.values()) > time.time() + _MARGIN
    for index, until in waiting.items():
        comm.send((until, agreed), index, _TAG)
    return agreed
