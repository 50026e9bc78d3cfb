"""Keep compiled kernels between runs, in files whose checksum is verified before they are loaded.

numba's own cache files have no checksum. It loads damaged machine code, which crashes the process
without a message, and never replaces a file that it cannot read. So numba only chooses the folder
and turns a kernel into bytes and back; the file is ours. All local.
"""

import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any


class CacheFile:
    """One kernel: a SHA-256, and then the pickle. It stands in for numba's index and data files.

    The name must tell apart all that the code depends on, since numba's keys are ignored. A file
    is renamed into place, so any number of processes may read and write it at once.
    """

    def __init__(self, path: Path, dumps: Callable[[Any], bytes]) -> None:
        self.path, self._dumps = path, dumps
        self.was_damaged = False
        self.why_not_saved = ""

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self.path.name.encode() + payload).digest()

    def load(self, key: Any) -> Any:
        """None makes numba compile the kernel, and then call `save`."""
        try:
            content = self.path.read_bytes()
        except OSError:
            return None
        self.was_damaged = content[:32] != self._checksum(content[32:])
        return None if self.was_damaged else pickle.loads(content[32:])

    def save(self, key: Any, kernel: Any) -> None:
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
    """For a numba function that is not yet compiled.

    Raises if no folder can be written, or if this numba keeps its cache in another way.
    """
    from numba.core.serialize import dumps

    dispatcher.enable_caching()
    cache = dispatcher._cache
    if not hasattr(cache, "_cache_file"):
        raise AttributeError("this version of numba has another kind of cache")
    file = cache._cache_file = CacheFile(Path(cache.cache_path, f"{name}.nbc"), dumps)
    return file


# For `dlra doctor`: the file of each kernel that this process has made, or why it has none.
outcomes: list[CacheFile | str] = []
