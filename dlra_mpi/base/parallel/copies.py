"""Find out whether the processes hold, between them, all parts of an object that was pickled.

Pickling is not collective, so a process may hold its own part, another's, or none at all, and
only some may call. A collective call would then wait for ever, and cannot be given up. So the
processes report to process 0 by plain messages, and every wait has a limit.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

from . import launch
from .faults import GRACE

_TAG = 32_749  # every MPI has tags up to 32,767
_ALONE = 20.0  # seconds after which process 0 concludes that no other process is coming
_LATE = 600.0  # seconds to wait for a process that is busy, such as process 0 with a figure
_MARGIN = 1.0  # seconds in which an answer surely arrives


def world_of_size(size: int) -> Any:
    """MPI's world if it has so many processes, else None. A lone process starts no MPI. Local."""
    MPI = sys.modules.get("mpi4py.MPI")
    if MPI is None:
        comm = launch.world_if_launched()
    else:
        comm = MPI.COMM_WORLD if MPI.Is_initialized() and not MPI.Is_finalized() else None
    return comm if comm is not None and comm.Get_size() == size else None


def all_hold_their_part(comm: Any, name: Any, part: int) -> bool:
    """Whether every process calls this with the same name, and with its own index as `part`."""
    own = part == comm.rank
    if comm.rank == 0:
        return _hear_reports(comm, name, own)
    # The report says when this process gives up, by the wall clock, which the nodes share.
    until = time.time() + (_LATE if own else GRACE)
    request = comm.isend((until, own, name), 0, _TAG)
    verdict = None
    while verdict is None and _wait(lambda: comm.iprobe(0, _TAG), until):
        answered, agreed = comm.recv(source=0, tag=_TAG)
        verdict = agreed if answered == until else None  # else it answers an earlier report
    request.Free()
    return bool(verdict)


def _hear_reports(comm: Any, name: Any, own: bool) -> bool:
    from mpi4py import MPI

    reports: dict[int, tuple[float, bool, Any]] = {}
    started, status = time.time(), MPI.Status()
    patience = _ALONE if own else GRACE
    while len(reports) < comm.size - 1 and _wait(lambda: comm.iprobe(tag=_TAG), started + patience):
        report = comm.recv(tag=_TAG, status=status)
        if report[0] > time.time():  # else its sender has given up
            reports[status.source] = report
            own = own and report[1:] == (True, name)
            patience = _LATE if own else time.time() - started + GRACE
    waiting = {index: until for index, (until, *_) in reports.items() if until > time.time()}
    agreed = own and len(waiting) == comm.size - 1 and min(waiting.values()) > time.time() + _MARGIN
    for index, until in waiting.items():
        comm.send((until, agreed), index, _TAG)
    return agreed


def _wait(arrived: Callable[[], bool], until: float) -> bool:
    while not arrived():
        if time.time() > until:
            return False
        time.sleep(0.001)
    return True
