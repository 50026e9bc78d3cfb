"""The memory that a process may use: the node's, its control group's, and its own limits."""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .errors import InputError

_ROOT = Path("/")
# A limit, the line of /proc/self/status that counts against it, and its name in a message
_OWN_LIMITS = (
    (resource.RLIMIT_AS, "VmSize", "`ulimit -v`"),
    (resource.RLIMIT_DATA, "VmData", "`ulimit -d`"),
)


def _group_limits() -> Iterator[int]:
    """Of this process's control group and those above it, in version 2 or 1."""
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


def _status(name: str) -> int:
    with suppress(OSError):
        if found := re.search(rf"(?m)^{name}:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    return 0


def _tightest(sharing: int) -> tuple[int, str]:
    limits = [(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "this node has")]
    limits += [(size, "the job's control group allows") for size in _group_limits()]
    for kind, counted, name in _OWN_LIMITS:
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            # Libraries and thread stacks count against it, though they take next to no memory.
            untouched = max(0, _status(counted) - _status("VmRSS"))
            limits.append((sharing * max(0, size - untouched), f"{name} leaves"))
    return min(limits)


def memory(sharing: int = 1) -> int:
    """The bytes that so many processes like this one may use together, on this node."""
    return _tightest(sharing)[0]


def size_text(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def memory_text(sharing: int = 1) -> str:
    size, source = _tightest(sharing)
    return f"{source} {size_text(size)}"


def require_memory(what: str, size: float, fix: str, sharing: int = 1) -> None:
    """`size` is that of `sharing` processes together."""
    if size > memory(sharing):
        raise InputError(
            f"{what} needs {size_text(size)} of memory, and {memory_text(sharing)}: {fix}"
        )
