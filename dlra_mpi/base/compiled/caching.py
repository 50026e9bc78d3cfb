"""Keep compiled kernels between runs, in files whose checksum is verified before they are loaded.

numba's own cache files have no checksum. numba loads damaged machine code, which crashes the
process without a message, and it never replaces a file that it cannot read. So here numba only
chooses the folder and serialises the kernel, and `CacheFile` reads and writes the file.

Nothing here communicates between MPI processes.
"""

import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

# Called before a kernel is compiled, which takes seconds, so that the user can be told.
before_compiling: ContextVar[Callable[[], None]] = ContextVar("compiling", default=lambda: None)


class CacheFile:
    """The cache file of one kernel, which holds a SHA-256 checksum and then the pickled kernel.

    An instance replaces the object that manages numba's index and data files. numba's cache keys
    are ignored, so the file name must identify everything that the machine code depends on. The
    file is written under a temporary name and then renamed, so any number of processes may read and
    write it at once.
    """

    def __init__(self, path: Path, dumps: Callable[[Any], bytes]) -> None:
        self.path, self._dumps = path, dumps
        self.was_damaged = False
        self.why_not_saved = ""

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self.path.name.encode() + payload).digest()

    def load(self, key: Any) -> Any:
        """Return the cached kernel, or None if the file is missing or damaged.

        On None, numba compiles the kernel and then calls `save`.
        """
        try:
            content = self.path.read_bytes()
        except OSError:
            before_compiling.get()()
            return None
        self.was_damaged = content[:32] != self._checksum(content[32:])
        if self.was_damaged:
            before_compiling.get()()
        return None if self.was_damaged else pickle.loads(content[32:])

    def save(self, key: Any, kernel: Any) -> None:
        """Write the file. If that fails, record the reason in `why_not_saved` and do not raise."""
        payload = self._dumps(kernel)
        partial = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex[:16]}")
        try:
            partial.write_bytes(self._checksum(payload) + payload)
            os.replace(partial, self.path)
        except OSError as error:
            self.why_not_saved = error.strerror or str(error)
            with suppress(OSError):
                partial.unlink()


def enable_cache(dispatcher: Any, name: str) -> CacheFile:
    """Make a numba function that is not yet compiled use a `CacheFile`, and return that file.

    Raises if no cache folder can be written, or if this version of numba has another kind of cache.
    """
    from numba.core.serialize import dumps

    dispatcher.enable_caching()
    cache = dispatcher._cache
    if not hasattr(cache, "_cache_file"):
        raise AttributeError("this version of numba has another kind of cache")
    file = cache._cache_file = CacheFile(Path(cache.cache_path, f"{name}.nbc"), dumps)
    return file


# Each kernel that this process has compiled or loaded adds either its cache file to `files`, or the
# reason why it has none to `faults`. The command `dlra doctor` reports these.
files: list[CacheFile] = []
faults: list[str] = []
