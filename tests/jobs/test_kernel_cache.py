"""numba's cache, as a cluster treats it. The tridiagonal kernel stands for all."""

import sys
from contextlib import ExitStack

import pytest
from support import dlra, environment, launch, script, started, write_case

pytestmark = pytest.mark.long
SOLVE = """
import sys, numpy as np, scipy.sparse as sp
{before}
from dlra_mpi.models.linear.direct import factorise
from dlra_mpi.base.compiled.access import kernels
L = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(1000, 1000), format="csr")
assert np.allclose(L @ factorise(L).solve(np.ones((1, 1000)))[0], 1)
found = kernels("tridiagonal")
print("none" if not found else "cached" if found.solve.stats.cache_hits else "compiled")
"""


def solve(cache, before="", **more):
    env = environment(NUMBA_CACHE_DIR=str(cache), **more)
    return script(SOLVE.format(before=before), env=env).ok()


def test_two_kinds_of_node_fill_one_cache_at_once(here):
    (here / "solve.py").write_text(SOLVE.format(before=""))
    kinds = [{}, {"NUMBA_CPU_NAME": "generic"}]
    with ExitStack() as stack:
        environments = [environment(NUMBA_CACHE_DIR=str(here / "cache"), **kind) for kind in kinds]
        jobs = [
            stack.enter_context(started(sys.executable, "solve.py", env=e))
            for e in environments * 2
        ]
        for job in jobs:
            job.wait().ok()
    assert [path.name[-6:] for path in (here / "cache").rglob("*.nbc")] == [".1.nbc"] * 2
    assert [solve(here / "cache", **kind).out.strip() for kind in kinds] == ["cached"] * 2

    for path in (here / "cache").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert solve(here / "cache").out.strip() == "compiled"


def test_a_cache_that_cannot_be_written(here):
    full = "import os\ndef full(*_): raise OSError(122, 'Disk quota exceeded')\nos.replace = full"
    assert solve(here / "cache", full).out.strip() == "compiled"


@pytest.mark.parametrize(
    "before", ["sys.modules['numba'] = None", "import numba; numba.config.DISABLE_JIT = 1"]
)
def test_a_numba_that_does_not_load_or_is_turned_off(here, before):
    done = solve(here / "cache", before)
    assert done.out.strip() == "none"
    assert "the steps run in NumPy" in done.err


def test_reading_a_run_loads_no_numba(here):
    sizes = ["--set", "model.parameters.dimension=1100", "--set", "ensemble.particles=2100"]
    dlra("run", write_case(), *sizes).ok()
    dlra("run", "case.toml", *sizes, "-o", "full", "--set", "method.formulation=full-order").ok()
    for command in (["analyze", "full"], ["compare", "out", "full"], ["plot", "out"]):
        done = launch(sys.executable, "-X", "importtime", "-m", "dlra_mpi", *command).ok()
        assert "scipy" in done.err
        assert "numba" not in done.err
