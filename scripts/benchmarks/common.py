"""What the benchmark and the study share."""

import json
import os
import re
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from dlra_mpi import SDE, AdditiveNoise
from dlra_mpi.base.parallel.machine import THREAD_VARIABLES, my_cores
from dlra_mpi.models.examples import EXAMPLES
from dlra_mpi.readers.files import DataFile

DATA = os.environ.get("DLRA_TEST_DATA")
DATA_HELP = "the folder of the public models (default: $DLRA_TEST_DATA); see docs/testing.md"


def model(name: str, **parameters: Any) -> SDE:
    """A built-in example, or the linear system in a file."""
    if name in EXAMPLES:
        return EXAMPLES[name](**parameters)
    file = DataFile(name, Path())
    A, B = file.load("A"), file.load("B")
    E = file.load("E") if file.find("E") else None
    return SDE(A.shape[0], linear=A, mass=E, noise=AdditiveNoise(B))


def worker(script: str, job: dict[str, Any], checkout: Path | None = None) -> dict[str, Any]:
    """What a script here prints as JSON for this job, under mpiexec with one thread a process.

    The script imports the package from `checkout`, if that is given.
    """
    other = {} if checkout is None else {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, str(Path(__file__).with_name(script)), json.dumps(job)]
    crowded = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if job["processes"] > len(my_cores()) else {}
    done = subprocess.run(
        ["mpiexec", "-n", str(job["processes"]), *command],
        env=os.environ | dict.fromkeys(THREAD_VARIABLES, "1") | crowded | other,
        stdout=subprocess.PIPE,
        check=True,
        timeout=7200,
    )
    return json.loads(done.stdout)


def peak_memory(comm: Any) -> int:
    """Of the process that has used most, in bytes."""
    kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return max(comm.allgather(1024 * int(kilobytes)))


def duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:,.{seconds < 100:d}f} s"


def print_table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = (f"| {' | '.join(row)} |" for row in (heads, ["---"] * len(heads), *rows))
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)
