"""Limits on memory, of every kind, and what is said when one is met."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from support import DLRA, launch, write_case

import dlra_mpi as dlra

pytestmark = pytest.mark.usefixtures("here")
TWO_GB = {"particles": 8_000_000, "more": '[method]\nformulation = "full-order"'}


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("4:cpu,memory:/docker/hidden", "cpu,memory/memory.limit_in_bytes"),
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
    ],
)
def test_the_limit_of_a_control_group(cli, here, monkeypatch, line, file):
    files = {"proc/self/cgroup": f"5:pids:/\n{line}\n", f"sys/fs/cgroup/{file}": "1000000000\n"}
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True)
        Path(name).write_text(text)
    monkeypatch.setattr("dlra_mpi.base.memory._ROOT", here)
    cli("run", write_case(**TWO_GB)).refused("control group allows 1 GB")


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_the_limit_of_a_process(flag):
    limited = ["bash", "-c", f'ulimit {flag} 2000000; OPENBLAS_NUM_THREADS=1 exec "$@"', "bash"]
    launch(*limited, *DLRA, "run", write_case(**TWO_GB)).refused(f"`ulimit {flag}` leaves")
    assert not Path("out").exists()


def test_a_factorisation_that_runs_out_of_memory_says_so():
    Path("script.py").write_text(
        "import re, resource, scipy.sparse as sp\n"
        "from dlra_mpi.models.linear.direct import factorise\n"
        "line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(50, 50))\n"
        "matrix = sp.kronsum(sp.kronsum(line, line), line, format='csr')\n"
        "used = 1024 * int(re.search(r'VmSize:\\s*(\\d+)', open('/proc/self/status').read())[1])\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 10**8, -1))\n"
        "factorise(matrix)\n"
    )
    last = launch(sys.executable, "script.py").err.splitlines()[-1]
    assert "125,000 unknowns ran out of memory; `ulimit -v`" in last


@pytest.mark.parametrize("part", ["linear", "mass"])
@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
        SystemError("gstrf was called with invalid arguments"),
        MemoryError(),
    ],
    ids=repr,
)
def test_no_way_of_superlu_to_run_out_is_a_singular_matrix(monkeypatch, part, error):
    def fails(*arguments, **options):
        raise error

    monkeypatch.setattr("dlra_mpi.models.linear.direct.splu", fails)
    matrix = sp.diags_array([np.full(40, 2.0), np.ones(35)], offsets=[0, 5])
    with pytest.raises(dlra.InputError, match="ran out of memory"):
        dlra.solve(dlra.SDE(40, **{part: matrix}), end=1, step=0.5, particles=2)


HEAP = """
import numpy as np
from dlra_mpi.base.heap import Heap
from dlra_mpi.base.memory import resident

def kept():
    before = resident()
    np.ones(12_000_000)
    return resident() - before > 80e6

heap, before = Heap(), resident()
heap.hold(1e9)
found = [kept()]
heap.close()
found += [resident() - before < 80e6, kept()]
heap.hold(3e8)
large = np.ones(40_000_000)
heap.check()
print(*found, kept())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")
@pytest.mark.parametrize("tuned", [False, True])
def test_large_blocks_stay_on_the_heap_only_while_memory_is_ample(tuned):
    own = {"MALLOC_ARENA_MAX": "2"} if tuned else {}
    command = [sys.executable, "-c", HEAP]
    done = subprocess.run(command, env=os.environ | own, capture_output=True, text=True, timeout=60)
    assert done.stdout.split() == [str(not tuned), "True", "False", "False"]
