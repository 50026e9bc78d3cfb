"""The data files that a case names, and their hashes for a later resume. All local."""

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

_HASHED = 2**24  # bytes of an ensemble file, in spaced pieces: no process reads a large one whole


@contextmanager
def file_setting(name: str, value: Any) -> Iterator[None]:
    if not isinstance(value, str) or not value:
        raise bad(name, value, "give the path of a file, in quotes")
    try:
        yield
    except InputError as error:
        raise bad(name, value, str(error)) from error.__cause__


class CaseInputs:
    """Paths are relative to `base`."""

    def __init__(self, base: Path, warn: Callable[[str], None]) -> None:
        self.base, self.warn = base, warn
        self.hashes: Fingerprint = {}

    def read(
        self, name: str, spec: Any, shape: str, *usual: str, size: int | None = None
    ) -> Matrix:
        with file_setting(name, spec):
            file = DataFile(spec, self.base, shape, size, self.warn)
            return self.noted(name, file.load(file.choose(*usual)))

    def noted(self, name: str, matrix: Matrix) -> Matrix:
        """Hash the numbers, so that the same data in another format is no change."""
        entries = matrix.data if sp.issparse(matrix) else matrix.ravel()
        digest = hashlib.sha256(entries[entries != 0].tobytes())
        self.hashes[f"data in {name}"] = part(digest.hexdigest()[:16])
        return matrix

    def observed(self, value: Any, model: Model) -> Any:
        """`output.observe`, where a text names a file, or else some entries."""
        if not isinstance(value, str) or value.partition("[")[0] in (model.components or ["X"]):
            return value
        with file_setting("output.observe", value):
            return read_outputs(value, self.base, model.dimension, self.warn)


def read_outputs(spec: str, base: Path, dimension: int, warn: Callable[[str], None]) -> Matrix:
    """An r×d matrix C from a file, which may hold one output as a vector."""
    file = DataFile(spec, base, "ensemble", dimension, warn)
    C = file.load(file.choose("C"))
    return C.reshape(1, -1) if C.shape in ((dimension,), (dimension, 1)) else C


def file_hash(path: Path) -> str:
    size, digest = path.stat().st_size, hashlib.sha256()
    with open(path, "rb") as file:
        for piece in range(256):
            file.seek(piece * size // 256)
            digest.update(file.read(min((piece + 1) * size // 256 - file.tell(), _HASHED // 256)))
    return digest.hexdigest()[:16]
