"""The file of a stored estimate: its answers, for xarray, and its sums, for a resume.

`docs/file-format.md` describes it. The file is always written whole and then renamed, so a kill
leaves the previous one. Only the root process uses this module, and no MPI message is sent.
"""

import io
import json
import uuid
import zlib
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, RunError, bad
from ..estimation.levels import Level
from ..estimation.progress import Pilot, Progress
from ..estimation.sums import GroupSums, Sums
from ..models.fingerprint import Fingerprint
from ..version import VERSION
from . import layout
from .axes import UNKNOWN, name_axes
from .claim import Claim
from .folder import write_errors_as

ESTIMATE_FILE = "estimate.h5"
_SUMS = "sums"
_ENDINGS = ("", "_error", "_bias")  # of the datasets for a quantity's value, error and bias
_TEXTS = ("case", "fingerprint", "versions", "origin", "summary")


@dataclass
class Stored:
    """The content of the file, apart from the answers."""

    status: str  # "running", "stopped", "failed" or "finished"
    case: dict[str, Any]  # the settings, as the sections of a case file
    fingerprint: Fingerprint
    versions: dict[str, str]
    origin: dict[str, str]
    summary: dict[str, Any]
    progress: Progress


def check_names(names: Sequence[str]) -> None:
    """Refuse names of quantities that cannot be those of datasets."""
    taken = [_SUMS, UNKNOWN]
    for name in names:
        own = [name + ending for ending in (*_ENDINGS, "_entry")]
        if "/" in name or name == "." or not name.isprintable() or set(own) & set(taken):
            why = f"it must be printable, have no '/', and differ from {', '.join(taken)}"
            raise bad("the name of a stored quantity", name, f"{why}; choose another")
        taken += own


def _checksum(texts: Mapping[str, str], arrays: Sequence[Array]) -> int:
    found = zlib.crc32("".join(texts.values()).encode())
    for array in arrays:
        found = zlib.crc32(np.ascontiguousarray(array, "<f8").data, found)
    return found


def _image(stored: Stored, answers: Mapping[str, Sequence[Any]]) -> bytes:
    """Return the bytes of the file. `answers` has each quantity's value, error and bias."""
    progress, image = stored.progress, io.BytesIO()
    names, kinds = list(progress.centres), stored.case["estimate"]["quantities"]
    groups = [
        {"levels": group, "count": s.count, "seconds": [*s.seconds], "reruns": [*s.reruns]}
        for group, s in progress.sums.items()
    ]
    texts = {name: json.dumps(getattr(stored, name)) for name in _TEXTS}
    texts["progress"] = json.dumps(
        {
            "quantities": names,
            "examples": {name: array.shape for name, array in progress.examples.items()},
            "halvings": progress.halvings,
            "core_seconds": progress.core_seconds,
            "groups": groups,
            "goals": list(progress.goals.items()),
            "left": list(progress.left.items()),
            "pilots": [(level, asdict(pilot)) for level, pilot in progress.pilots.items()],
        }
    )
    arrays = [*progress.centres.values(), *map(np.ravel, progress.examples.values())]
    for sums in (found.of[name] for found in progress.sums.values() for name in names):
        arrays += [np.ravel(getattr(sums, part.name)) for part in fields(Sums)]
    with h5py.File(image, "w") as file:
        file.attrs.update(format_version=layout.FORMAT_VERSION, creator=f"dlra_mpi {VERSION}")
        file.attrs.update(status=stored.status, **texts)
        file[f"{_SUMS}/numbers"] = np.concatenate(arrays)
        file[_SUMS].attrs["crc32"] = _checksum(texts, arrays)
        axes: dict[str, tuple[str, ...]] = {f"{_SUMS}/numbers": ("number",)}
        for name, answer in answers.items():
            axis = UNKNOWN if kinds[name] in ("mean", "variance") else f"{name}_entry"
            for ending, values in zip(_ENDINGS, answer, strict=True):
                file[name + ending], axes[name + ending] = values, (axis,) * np.ndim(values)
        name_axes(file, axes)
    return image.getvalue()


def read_estimate(path: Path) -> Stored:
    """Read and verify the file at `path`."""

    def parse(file: h5py.File) -> Stored:
        texts = {name: str(file.attrs[name]) for name in (*_TEXTS, "progress")}
        numbers = file[f"{_SUMS}/numbers"][()]
        if _checksum(texts, [numbers]) != file[_SUMS].attrs["crc32"]:
            raise ValueError("its checksum is wrong")
        found = {name: json.loads(text) for name, text in texts.items()}
        progress = _progress(found.pop("progress"), found["case"]["estimate"], numbers)
        return Stored(str(file.attrs["status"]), progress=progress, **found)

    return layout.read(path, parse)


def _progress(record: dict[str, Any], settings: dict[str, Any], numbers: Array) -> Progress:
    sizes, used = {name: settings["entries"][name] for name in record["quantities"]}, 0

    def take(*shape: int) -> Array:
        nonlocal used
        used += (size := int(np.prod(shape)))
        return numbers[used - size : used].reshape(shape)

    def sums(levels: int, name: str) -> Sums:
        v, e = levels * (2 if settings["quantities"][name] == "variance" else 1), sizes[name]
        total, weight = take(v, e), float(take())
        return Sums(total, weight, take(v, e), take(v, v, e), take(v, e), take(v, e), take(e))

    centres = {name: take(size) for name, size in sizes.items()}
    examples = {name: take(*shape) for name, shape in record["examples"].items()}
    progress = Progress(centres, examples, record["halvings"])
    for found in record["groups"]:
        group = tuple(Level(*level) for level in found["levels"])
        of = {name: sums(len(group), name) for name in sizes}
        seconds, reruns = np.array(found["seconds"]), np.array(found["reruns"])
        progress.sums[group] = GroupSums(seconds, reruns, found["count"], of)
    progress.goals = {tuple(Level(*x) for x in group): goal for group, goal in record["goals"]}
    for group, spans in record.get("left", ()):
        progress.left[tuple(Level(*x) for x in group)] = [(start, stop) for start, stop in spans]
    progress.pilots = {Level(*level): Pilot(**pilot) for level, pilot in record["pilots"]}
    progress.core_seconds = record["core_seconds"]
    return progress


class EstimateFolder:
    """Locks the output folder for one job, and reads and writes the file in it."""

    def __init__(self, path: Path) -> None:
        self.path, self.file = path, path / ESTIMATE_FILE
        self._claim = Claim(path, "an estimate", self.file.exists)
        self._claim.token = uuid.uuid4().hex

    def inspect(self, resume: bool, overwrite: bool) -> Stored | None:
        """Check that this job may use the folder, and return the estimate to resume, if any."""
        with self._write_errors_as(InputError):
            if not self._claim.ask(resume or overwrite):
                return None
        try:
            return read_estimate(self.file) if resume else None
        except layout.DamagedError as error:
            raise InputError(f"{error}: restore it, or start anew with --overwrite") from None

    def begin(self, stored: Stored, answers: Mapping[str, Sequence[Any]]) -> bool:
        """Claim the folder and write the file. Returns whether the file system has locks."""
        with self._write_errors_as(InputError):
            self.path.mkdir(parents=True, exist_ok=True)
            has_locks = self._claim.take()
            layout.write_whole(self.file, _image(stored, answers))
        return has_locks

    def write(self, stored: Stored, answers: Mapping[str, Sequence[Any]]) -> None:
        self._claim.require()
        with self._write_errors_as(RunError):
            layout.write_whole(self.file, _image(stored, answers))

    def release(self) -> None:
        self._claim.release()

    def _write_errors_as(self, kind: type[Exception]) -> AbstractContextManager[None]:
        return write_errors_as(kind, self.path, "the last file is whole")
