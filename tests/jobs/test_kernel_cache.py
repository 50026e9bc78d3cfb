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
FULL = """
import os
def full(source, target, replace=os.replace):
    if str(target).endswith((".nbc", ".nbi")):
        raise OSError(122, "Disk quota exceeded")
    replace(source, target)
os.replace = full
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
    assert len([path for path in (here / "cache").rglob("*") if path.is_file()]) == 2
    assert [solve(here / "cache", **kind).out.strip() for kind in kinds] == ["cached"] * 2


def zero_the_machine_code(content):
    start = content.index(b"\x7fELF") + 64 if b"\x7fELF" in content else 0
    return content[:start] + bytes(4096) + content[start + 4096 :]


@pytest.mark.parametrize(
    "damage",
    [zero_the_machine_code, lambda content: b"", lambda content: content[:100]],
    ids=["a page of zeros", "emptied", "cut"],
)
def test_a_damaged_file_is_replaced(here, damage):
    solve(here / "cache")
    (path,) = (here / "cache").rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert [solve(here / "cache").out.strip() for _ in "12"] == ["compiled", "cached"]


def test_doctor_reports_the_cache(here):
    def report(before=""):
        text = f"{before}\nfrom dlra_mpi.cli.main import main\nmain(['doctor'])"
        out = script(text, env=environment(NUMBA_CACHE_DIR=str(here / "cache")), timeout=200).out
        return out.partition("compiled code")[2].partition("\n")[0]

    assert f"are cached in {here / 'cache'}" in report()
    path = next((here / "cache").rglob("tridiagonal*.nbc"))
    path.write_bytes(b"")
    assert "cannot be cached (Disk quota exceeded" in report(FULL)
    assert "damaged files that were replaced: 1" in report()
    assert "damaged" not in report()
    assert "WARNING: numba failed" in report("import sys; sys.modules['numba'] = None")


def test_a_cache_that_cannot_be_written(here):
    assert solve(here / "cache", FULL).out.strip() == "compiled"
    assert not [path for path in (here / "cache").rglob("*") if path.is_file()]


def test_a_numba_with_another_kind_of_cache_compiles_every_time(here):
    other = "import numba.core.dispatcher as d\nd.FunctionCache = lambda function: d.NullCache()"
    assert [solve(here / "cache", other).out.strip() for _ in "12"] == ["compiled"] * 2


CHANGED = {
    "missing": "sys.modules['numba'] = None",
    "turned off": "import numba; numba.config.DISABLE_JIT = 1",
    "an internal has moved": "import numba; del numba.core.registry.cpu_target",
    "other numbers": "from llvmlite.ir import IRBuilder as B; import numba; B.fsub = B.fadd",
    "other arguments": (
        "import numba; T = numba.types; made = T.Array.__init__\n"
        "def changed(self, dtype, ndim, layout, readonly=False, *more, **options):\n"
        "    ours = sys._getframe(2).f_code.co_filename.endswith('building.py')\n"
        "    made(self, T.float32 if ours else dtype, ndim, layout, readonly, *more, **options)\n"
        "T.Array.__init__ = changed"
    ),
}


@pytest.mark.parametrize("change", CHANGED)
def test_a_numba_that_fails_gives_way_to_numpy(here, change):
    done = solve(here / "cache", CHANGED[change])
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


@pytest.mark.parametrize("command", ["run", "estimate"])
def test_only_a_first_run_says_that_it_compiles(here, command):
    model = 'builtin = "allen-cahn"\nparameters.dimension = 1024'
    case = write_case(model, "[estimate]\naccuracy = 0.3\nrefine = false")
    env = environment(NUMBA_CACHE_DIR=str(here / "cache"))
    errors = [dlra(command, case, "--overwrite", env=env, timeout=200).ok().err for _ in "12"]
    assert [text.count("compiling the inner loops") for text in errors] == [1, 0]
