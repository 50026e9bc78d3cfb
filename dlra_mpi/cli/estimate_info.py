"""`dlra info` for a stored estimate. Nothing here communicates between MPI processes."""

import json
from pathlib import Path

from ..base.errors import InputError
from ..driver.estimating.answers import summary_text
from ..driver.summary import aligned
from ..storage import layout, lock
from ..storage.estimate_file import ESTIMATE_FILE, Stored, read_estimate


def named_estimate(path: Path) -> Path | None:
    """Return the estimate's file, if `path` is that, or is a folder with it and without a run."""
    if path.name == ESTIMATE_FILE and not path.is_dir():
        return path
    file = path / ESTIMATE_FILE
    return file if file.is_file() and not layout.holds_run(path) else None


def estimate_info(file: Path, as_json: bool) -> str:
    """Return the status and the answers of the estimate in `file`, as text or as JSON."""
    stored = _read(file)
    summary, case = stored.summary, stored.case
    if as_json:
        facts = {"status": stored.status, "kind": "estimate"}
        origin = {name: stored.origin.get(name) or None for name in ("run_id", "slurm_job")}
        ending = {"error": None, "stopped_by": None}
        rest = {"case": case, "versions": stored.versions}
        return json.dumps({**facts, **origin, **ending, **summary, **rest}, indent=2)
    status, clock = stored.status, case["time"]
    if summary.get("stopped_by"):
        status += f" by {summary['stopped_by']}"
    if summary.get("error"):
        status += f": {summary['error']}"
    lines = {
        "estimate": str(file),
        "status": status,
        "time": f"{clock['start']:.15g} to {clock['end']:.15g}, at order {case['method']['order']}",
        "seed": str(case["ensemble"]["seed"]),
    }
    return f"{aligned(lines)}\n\n{summary_text(summary)}"


def _read(file: Path) -> Stored:
    if not file.exists():
        raise InputError(f"{file} does not exist: check the path, or run `dlra estimate` first")
    # A live job holds the folder's lock. The lock is tested before and after the file is read, so
    # that a job which starts or ends in between is not mistaken for a killed one.
    idle, stored = lock.is_free(file.parent), read_estimate(file)
    if stored.status == "running" and idle and lock.is_free(file.parent):
        stored.status = "interrupted"
    return stored
