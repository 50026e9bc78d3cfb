"""What more processes do to the memory and the messages of each, and what threads do to a run."""

import json
import logging
import os
import subprocess
import sys
import time
from typing import Any

from common import model, peak_memory, print_table, worker

import dlra_mpi as dlra
from dlra_mpi.base.memory import size_text
from dlra_mpi.base.parallel.machine import THREAD_VARIABLES, my_cores
from dlra_mpi.base.parallel.team import Team
from dlra_mpi.integrators.integrator import Integrator
from dlra_mpi.integrators.resolving import resolve_method
from dlra_mpi.models.model import Model

Job = dict[str, Any]
_STEPS = 18  # the last has no check of the model, like seven in eight of a long run


def warm_up() -> None:
    """Load the compiled kernels."""
    from mpi4py import MPI

    sde = model("allen-cahn", dimension=2000)
    dlra.solve(sde, end=0.1, step=0.05, particles=4096, seed=1, comm=MPI.COMM_SELF)


def received(kind: str, size: int, processes: int) -> float:
    """The bytes that a process gets from a logged message, on average."""
    others = (processes - 1) / processes
    return size * others * {"alltoall": 1 / processes, "allreduce": 2}.get(kind, 1)


def shares(job: Job) -> Job:
    from mpi4py import MPI

    warm_up()
    team, M = Team(MPI.COMM_WORLD), job["size"]
    sde = model("allen-cahn", dimension=M)
    # Building the model took more than it holds, so start the count of the peak anew.
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")
    before, held = peak_memory(team.comm), Model.of(sde)
    integrator = Integrator(team, held, resolve_method(held, M, **job["method"]), M, 1, 2.0)
    state = integrator.start(0.05)
    for step in range(_STEPS):
        team.log = []
        state = integrator.advance(state, step, 0.05 * step, 0.05, 0.05 * (step + 1))
    found = {"messages": len(team.log), "steps": peak_memory(team.comm) - before}
    found["bytes"] = sum(received(*message, team.size) for message in team.log)
    del state, integrator, held
    dlra.solve(sde, end=0.05 * _STEPS, step=0.05, particles=M, seed=1, **job["method"])
    return found | {"run": peak_memory(team.comm) - before}


def seconds(job: Job) -> Job:
    warm_up()
    sde, started = model("allen-cahn", dimension=job["size"]), time.perf_counter()
    dlra.solve(sde, end=1.0, step=0.05, particles=8192, seed=1, **job["method"])
    return {"seconds": time.perf_counter() - started}


def print_shares(quick: bool) -> None:
    size, rows = 10_000 if quick else 500_000, []
    methods = {"default": {}, "no shadows": {"shadows": 0}}
    methods["rank 16, no shadows"] = {"shadows": 0, "rank": 16, "evaluation": "sampled"}
    for name, method in methods.items():
        job = {"kind": "shares", "size": size, "method": method}
        one, two, eight = (worker("scaling.py", job | {"processes": n}) for n in (1, 2, 8))
        cells = [
            f"{size_text(more[key])} / {size_text(fewer[key])} = {more[key] / fewer[key]:.2f}"
            for key, more, fewer in (
                ("bytes", eight, two),
                ("steps", eight, one),
                ("run", eight, one),
            )
        ]
        rows.append([name, str(eight["messages"]), *cells])
    heads = ["bytes received, 8 over 2", "memory of the steps, 8 over 1", "with the result"]
    print_table(f"A process's share, at {size:,} × {size:,}", ["method", "messages", *heads], rows)


def print_threads(quick: bool, rounds: int) -> None:
    """A plain script, while a loop keeps each core busy."""
    plain = {key: value for key, value in os.environ.items() if key not in THREAD_VARIABLES}
    settings = [{}, *({"OPENBLAS_NUM_THREADS": str(n)} for n in (1, len(my_cores())))]

    def timed(job: Job, setting: dict[str, str]) -> float:
        command = [sys.executable, __file__, json.dumps(job)]
        out = subprocess.check_output(command, env=plain | setting, timeout=1800)
        return json.loads(out)["seconds"]

    loop, rows = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: pass", []
    busy = [subprocess.Popen([sys.executable, "-c", loop]) for _ in my_cores()]
    try:
        for way, size in (("auto", 16384), ("exact", 1024)):
            job = {"kind": "seconds", "size": 200 if quick else size, "method": {"evaluation": way}}
            turns = [[timed(job, setting) for setting in settings] for _ in range(rounds)]
            default, one, every = map(min, zip(*turns, strict=True))
            rows.append([way, f"{default / one:.2f}", f"{every / one:.2f}"])
    finally:
        for process in busy:
            process.kill()
            process.wait()
    heads = ["evaluation", "default over one thread", "a thread on each core over one"]
    print_table("Threads on a busy machine", heads, rows)


if __name__ == "__main__":
    from mpi4py import MPI

    logging.disable()
    request = json.loads(sys.argv[1])
    measured = {"shares": shares, "seconds": seconds}[request["kind"]](request)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))
