"""Time one job for `estimates.py`, in a process of its own, and print the result as JSON."""

import inspect
import json
import sys
import time
from typing import Any

from common import peak_memory
from field import FIELD
from mpi4py import MPI

import dlra_mpi as dlra


def full_order(job: dict[str, Any]) -> dict[str, Any]:
    """Return the seconds for a particle in `solve`, with the quicker of a plain drift and terms."""
    make = FIELD[job["model"]]
    forms = [{}] + [{"plain": True}] * ("plain" in inspect.signature(make).parameters)
    return {"seconds": min(_per_particle(job, *make(*job["size"], **form)) for form in forms)}


def _per_particle(job: dict[str, Any], sde: dlra.SDE, run: dict[str, Any]) -> float:
    """The set-up is left out, since many particles would share it."""
    run |= {"formulation": "full-order", "shadows": 0, "particles": job["particles"], "seed": 1}
    run.setdefault("order", 1 if "linear" in run else 2)  # as `estimate` chooses
    seconds = []
    for end in (2 * run["step"], 2 * run["step"], run["end"]):  # the first loads the kernels
        started = time.perf_counter()
        dlra.solve(sde, **run | {"end": end})
        seconds.append(time.perf_counter() - started)
    per_time = (seconds[2] - seconds[1]) / (run["end"] - 2 * run["step"])
    return per_time * run["end"] / job["particles"]


def estimate(job: dict[str, Any]) -> dict[str, Any]:
    """Return the seconds of a whole call for the variance, and what it did."""
    sde, run = FIELD[job["model"]](*job["size"])
    from dlra_mpi.base.compiled.access import kernel_report  # an older baseline lacks it

    kernel_report()  # loads the compiled kernels, which is not timed for full order either
    started = time.perf_counter()
    answers = dlra.estimate(sde, {"variance": "variance"}, seed=1, **run | job["keywords"])
    seconds, memory = time.perf_counter() - started, peak_memory(MPI.COMM_WORLD)
    return answers._summary | {"seconds": seconds, "memory": memory, "text": repr(answers)}


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    found = (estimate if "keywords" in job else full_order)(job)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
