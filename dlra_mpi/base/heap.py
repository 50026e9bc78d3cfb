"""Let the C library keep freed arrays for reuse, since fresh pages are slow to touch.

glibc maps each block of over 32 MiB anew, and the system then clears every page of it. With 10⁶
unknowns or particles that is a quarter of a run's time. Nothing here communicates between MPI
processes, or changes any result.
"""

import ctypes
import os
import platform
import resource

import numpy as np

from .memory import resident

# The parameters of `mallopt`, from glibc's malloc.h
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4
_USUAL_MMAP_MAX = 65536  # glibc's default
_KEPT_BLOCK = 31 << 20  # bytes; just under the largest block that glibc keeps by itself
# A heap with gaps needs about a fifth more memory. So it is held only while the process has grown
# by less than this share of the memory that was free for it.
_MOST_GROWTH = 0.5


def keep_freed_memory() -> None:
    """Make glibc keep freed work arrays of moderate size, for the rest of the process.

    glibc keeps free memory up to twice the largest block of under 32 MiB that it has seen freed, so
    this allocates and frees such a block. It is never touched, so it costs nothing, and no
    allocator setting of the user's is overridden.
    """
    np.empty(_KEPT_BLOCK, np.uint8)


class Heap:
    """Between `hold` and `close`, blocks of any size come from the heap, and return to it."""

    def __init__(self) -> None:
        self._limit: float | None = None  # the resident bytes at which to stop holding

    def hold(self, free: float) -> None:
        """Start, given the free bytes, unless the user has tuned the allocator or it is another."""
        is_tuned = any(name.startswith("MALLOC_") for name in os.environ)
        is_tuned |= "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "")
        if is_tuned or platform.libc_ver()[0] != "glibc" or free < 8 * _KEPT_BLOCK:
            return
        self._limit = resident() + _MOST_GROWTH * free
        _tune(mapped_blocks=0, kept_bytes=-1)

    def check(self) -> None:
        """Stop holding if memory may become short."""
        # The peak, in KiB, is far quicker to read than the present size.
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        if self._limit is not None and peak > self._limit and resident() > self._limit:
            self.close()

    def close(self) -> None:
        """Return the free memory to the system, and go on as after `keep_freed_memory`."""
        if self._limit is not None:
            self._limit = None
            _tune(mapped_blocks=_USUAL_MMAP_MAX, kept_bytes=2 * _KEPT_BLOCK)
            ctypes.CDLL(None).malloc_trim(2 * _KEPT_BLOCK)


def _tune(mapped_blocks: int, kept_bytes: int) -> None:
    """Set the most blocks that are mapped apart, and the free bytes that stay (−1 for all)."""
    library = ctypes.CDLL(None)
    library.mallopt(_M_MMAP_THRESHOLD, _KEPT_BLOCK)  # after any `mallopt` it no longer adapts
    library.mallopt(_M_MMAP_MAX, mapped_blocks)
    library.mallopt(_M_TRIM_THRESHOLD, kept_bytes)
