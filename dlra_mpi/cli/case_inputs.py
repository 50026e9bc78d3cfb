"""Read the data and Python files that a case file names, and hash their content.

A resumed run compares the hashes with the stored ones, to detect changed input. d is the number of
unknowns. Nothing here communicates between MPI processes.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from ..base.arrays import Matrix
from ..base.errors import InputError, bad
from ..models.fingerprint import Fingerprint, part
from ..models.model import Model
from ..readers.files import DataFile
from .user_code import UserCode

# At most this many bytes of an ensemble file are hashed, so that no process has to read all of a
# large file.
_MAX_BYTES = 2**24


@contextmanager
def file_setting(name: str, value: Any) -> Iterator[None]:
    """Check that the setting `name` is a path, and name the setting in any InputError raised."""
    if not isinstance(value, str) or not value:
        raise bad(name, value, "give the path of a file, in quotes")
    try:
        yield
    except InputError as error:
        raise bad(name, value, str(error)) from error.__cause__


class CaseInputs:
    """Reads the files of one case, and collects their hashes in `hashes`.

    Paths are relative to `base`, the folder of the case file.
    """

    def __init__(self, base: Path, warn: Callable[[str], None]) -> None:
        self.base, self.warn = base, warn
        self.hashes: Fingerprint = {}  # by the name of the input; `part` makes an entry
        self._code = UserCode(base)

    def function(self, name: str, spec: Any, default: str, label: str) -> Callable[..., Any]:
        """Load the function that the setting `name` gives as `spec`, "FILE.py[:FUNCTION]".

        FUNCTION defaults to `default`. The hash of the file's code is recorded under `label`.
        """
        with file_setting(name, spec):
            function, path = self._code.function(spec, default)
        self.hashes[label] = part("", path.read_bytes())
        return function

    def read(
        self, name: str, spec: Any, shape: str, *usual: str, size: int | None = None
    ) -> Matrix:
        """Load and hash the array that the setting `name` gives as `spec`, "FILE[:VARIABLE]".

        `shape` (such as "vector" or "square") and `size` say what a text table should hold. `usual`
        are the variable names to try if the file has several and `spec` names none.
        """
        with file_setting(name, spec):
            file = DataFile(spec, self.base, shape, size, self.warn)
            return self.record_hash(name, file.load(file.choose(*usual)))

    def record_hash(self, name: str, matrix: Matrix) -> Matrix:
        """Record a hash of the matrix for the setting `name`, and return the matrix.

        Only the non-zero values are hashed, so that dense and sparse storage give the same hash.
        """
        entries = matrix.data if sp.issparse(matrix) else matrix.ravel()
        digest = hashlib.sha256(entries[entries != 0].tobytes())
        self.hashes[f"data in {name}"] = part(digest.hexdigest()[:16])
        return matrix

    def observed(self, name: str, value: Any, model: Model) -> Any:
        """Resolve the setting `name`, which chooses outputs: load their matrix if it names a file.

        Any other value, such as indices or a component like "v[3]", is returned unchanged.
        A table of named outputs is resolved item by item.
        """
        if isinstance(value, dict):
            return {key: self.observed(f"{name}.{key}", item, model) for key, item in value.items()}
        if not isinstance(value, str) or value.partition("[")[0] in (model.components or ["X"]):
            return value
        with file_setting(name, value):
            return read_outputs(value, self.base, model.dimension, self.warn)


def read_outputs(spec: str, base: Path, dimension: int, warn: Callable[[str], None]) -> Matrix:
    """Load the r×d matrix C of the outputs C X. A vector in the file is taken as a single row."""
    file = DataFile(spec, base, "ensemble", dimension, warn)
    C = file.load(file.choose("C"))
    return C.reshape(1, -1) if C.shape in ((dimension,), (dimension, 1)) else C


def file_hash(path: Path) -> str:
    """Hash 256 evenly spaced chunks of a file: all of it, if it has at most `_MAX_BYTES`."""
    size, digest = path.stat().st_size, hashlib.sha256()
    with open(path, "rb") as file:
        for i in range(256):
            file.seek(i * size // 256)
            digest.update(file.read(min((i + 1) * size // 256 - file.tell(), _MAX_BYTES // 256)))
    return digest.hexdigest()[:16]
