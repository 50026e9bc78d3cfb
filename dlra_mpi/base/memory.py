"""Find how much memory a process may use, and refuse work that needs more.

The limit is the smallest of the node's physical memory, the limits of the Linux control groups
(cgroups) that contain the process, and the process's own `ulimit` settings. The argument `sharing`
is a number of similar processes on this node, whose memory is counted together. Each has a `ulimit`
of its own, so that limit is multiplied by their number.
"""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .errors import InputError

_ROOT = Path("/")
# For each per-process limit: the resource, the field of /proc/self/status that shows how much of
# it is in use, and the name of the limit in messages.
_OWN_LIMITS = (
    (resource.RLIMIT_AS, "VmSize", "`ulimit -v`"),
    (resource.RLIMIT_DATA, "VmData", "`ulimit -d`"),
)


def _group_limits() -> Iterator[int]:
    """Yield the limits in bytes of this process's cgroup and its ancestors (cgroup v1 or v2)."""
    with suppress(OSError, ValueError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            place = Path(group.lstrip("/"))
            for level in (place, *place.parents):
                with suppress(OSError, ValueError):
                    yield int((_ROOT / "sys/fs/cgroup" / controllers / level / name).read_text())


def _status_bytes(name: str) -> int:
    """Return a field of /proc/self/status in bytes, or 0 if it cannot be read."""
    with suppress(OSError):
        if found := re.search(rf"(?m)^{name}:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    return 0


def resident() -> int:
    """Return the bytes of memory that this process holds, or 0 if that cannot be read."""
    return _status_bytes("VmRSS")


def _tightest_limit(sharing: int) -> tuple[int, str]:
    """Return the smallest limit in bytes, and the words that name its source in a message."""
    limits = [(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "this node has")]
    limits += [(size, "the job's control group allows") for size in _group_limits()]
    for kind, counted, name in _OWN_LIMITS:
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            # Libraries and thread stacks use up part of the limit with address space that is
            # mapped but not resident, so that part is not available for arrays.
            untouched = max(0, _status_bytes(counted) - _status_bytes("VmRSS"))
            limits.append((sharing * max(0, size - untouched), f"{name} leaves"))
    return min(limits)


def memory(sharing: int = 1) -> int:
    """Return the bytes that `sharing` processes like this one may use together on this node."""
    return _tightest_limit(sharing)[0]


def size_text(size: float) -> str:
    """Format a number of bytes with a decimal unit, as in "1.5 GB"."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def memory_text(sharing: int = 1) -> str:
    """Describe the limit for a message, as in "this node has 16 GB"."""
    size, source = _tightest_limit(sharing)
    return f"{source} {size_text(size)}"


def require_memory(what: str, size: float, fix: str, sharing: int = 1) -> None:
    """Raise an `InputError` if `size` bytes, the total of `sharing` processes, exceed the limit.

    In the message, `what` names the thing that needs the memory, and `fix` says what to do.
    """
    if size > memory(sharing):
        raise InputError(
            f"{what} needs {size_text(size)} of memory, and {memory_text(sharing)}: {fix}"
        )
