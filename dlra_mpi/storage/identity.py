"""Which run a stored file belongs to. All local."""

import os
import uuid
from typing import Any

# A resume cannot change these.
_FIXED = {
    "model": ("dimension", "noises", "builtin", "parameters"),
    "ensemble": ("seed", "particles"),
    "time": ("step",),
    "method": ("formulation", "rank", "tolerance", "scheme", "linear"),
}


def new_origin() -> dict[str, str]:
    """A name for a run that starts now, and the SLURM job that starts it."""
    return {"run_id": uuid.uuid4().hex, "slurm_job": os.environ.get("SLURM_JOB_ID", "")}


def is_same_run(origin: dict[str, str], case: dict[str, Any], record: dict[str, Any]) -> bool:
    """Whether a snapshot's record is of this run. A run without a name is known by its case."""
    if origin and record.get("origin"):
        return bool(origin["run_id"] == record["origin"]["run_id"])
    return all(
        case[section].get(key) == record["case"][section].get(key)
        for section, keys in _FIXED.items()
        for key in keys
    )
