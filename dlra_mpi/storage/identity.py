"""Tell which run a stored file belongs to. Nothing here communicates between MPI processes.

The origin of a run is its random identifier and the SLURM job that started it. The case of a run is
its settings, as {section: {key: value}}.
"""

import os
import uuid
from typing import Any

# Keys of a case that cannot change when a run is resumed, so that all its snapshots agree on them.
_IDENTIFYING_KEYS = {
    "model": ("dimension", "noises", "builtin", "parameters"),
    "ensemble": ("seed", "particles"),
    "time": ("step",),
    "method": ("formulation", "rank", "tolerance", "scheme", "linear"),
}


def new_origin() -> dict[str, str]:
    """Return the origin for a run that is starting. Outside SLURM the job is an empty string."""
    return {"run_id": uuid.uuid4().hex, "slurm_job": os.environ.get("SLURM_JOB_ID", "")}


def is_same_run(origin: dict[str, str], case: dict[str, Any], record: dict[str, Any]) -> bool:
    """Return whether a snapshot's metadata, `record`, is of the run with this origin and case.

    Files of earlier releases have no origin. For them the cases are compared instead.
    """
    if origin and record.get("origin"):
        return bool(origin["run_id"] == record["origin"]["run_id"])
    return all(
        case[section].get(key) == record["case"][section].get(key)
        for section, keys in _IDENTIFYING_KEYS.items()
        for key in keys
    )
