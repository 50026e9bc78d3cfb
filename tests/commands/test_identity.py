"""A stored run is told from damage, from another run, and from a change of libraries."""

import ast
import errno
import io
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from support import ROOT, contents, script, snapshots, write_case

import dlra_mpi as dlra
from dlra_mpi.storage import layout

OPENERS = {
    "h5py": h5py.File,
    "h5py, to write": lambda path: h5py.File(path, "r+"),
    "xarray": lambda path: xarray.open_dataset(path, engine="h5netcdf", phony_dims="sort"),
}


def solve(**more):
    sde = dlra.SDE(5, drift=lambda t, X: -X, noise=dlra.AdditiveNoise(np.eye(5, 2)), initial=1.0)
    settings = {"end": 0.4, "step": 0.1, "particles": 9, "seed": 1, "every": 1, "output": "out"}
    return dlra.solve(sde, **settings | more)


@pytest.mark.parametrize("opener", OPENERS)
def test_files_that_the_script_has_open_are_read_and_resumed(here, opener):
    X = solve().particles()
    opened = [OPENERS[opener](path) for path in (*snapshots("out"), "out/run.h5")]
    run = dlra.open_run("out")
    assert run.status == "finished"
    assert run[-1].particles() == pytest.approx(X, abs=1e-14)
    assert not solve(resume=True, end=0.6, keep_particles=2).warnings
    assert [s.has_particles for s in dlra.open_run("out")] == [False] * 5 + [True] * 2
    assert not list(Path("out").rglob("*.damaged*"))
    for file in opened:
        file.close()


def test_a_read_error_that_hdf5_hides_is_no_damage(here, monkeypatch):
    solve()
    before, real = contents("out"), h5py.File

    class Failing(io.FileIO):
        def readinto(self, buffer):
            if self.tell() > 0:
                raise OSError(errno.EREMOTEIO, "Remote I/O error")
            return super().readinto(buffer)

    def unclear(source, *arguments, **options):
        if isinstance(source, Path):
            raise KeyError("Unable to synchronously open object (unable to load object header)")
        return real(source, *arguments, **options)

    monkeypatch.setattr(h5py, "File", unclear)
    assert dlra.open_run("out").status == "finished"  # the second way of reading works
    monkeypatch.setattr(layout, "_Bytes", type("Bytes", (layout._Bytes, Failing), {}))
    with pytest.raises(dlra.InputError, match=r"cannot be read now.*Remote I/O"):
        solve(resume=True)
    assert contents("out") == before


@pytest.mark.parametrize("where", ["> 0", "== held['Y'].id.get_offset()"], ids=["opening", "data"])
def test_a_read_error_gives_no_numbers_and_python_still_exits(here, where):
    """If HDF5 still holds a stream at the exit, it calls Python after that has ended."""
    solve()
    done = script(
        "import errno, io, h5py\n"
        "from dlra_mpi import InputError\n"
        "from dlra_mpi.storage import layout\n"
        f"path = layout.Path({str(snapshots('out')[-1])!r})\n"
        "held = h5py.File(path, 'r+')  # so the bytes are fetched by Python\n"
        "class Failing(io.FileIO):\n"
        "    def readinto(self, buffer):\n"
        f"        if self.tell() {where}:\n"
        "            raise OSError(errno.EIO, 'failing disk')\n"
        "        return super().readinto(buffer)\n"
        "layout._Bytes = type('Bytes', (layout._Bytes, Failing), {})\n"
        "try:\n"
        "    print(layout.read(path, lambda file: file['Y'][()]))\n"
        "except InputError as error:\n"
        "    print(error)\n"
    )
    assert "cannot be read now ([Errno 5] failing disk)" in done.ok().out


def test_an_old_snapshot_that_is_out_of_reach_blocks_nothing_else(here):
    solve()
    snapshots("out")[1].unlink()
    Path("out/snapshots/step-000000001.h5").symlink_to("on tape")
    assert solve(resume=True, end=0.5).steps == dlra.open_run("out")[-1].step == 5


def test_snapshots_without_particles_are_not_set_aside(here):
    solve(keep_particles=1)
    snapshots("out")[-1].write_bytes(b"")
    before = contents("out")
    with pytest.warns(RuntimeWarning), pytest.raises(dlra.InputError, match="has its particles"):
        solve(resume=True)
    assert contents("out") == before


@pytest.mark.parametrize("has_index", [True, False])
def test_snapshots_of_two_runs_are_refused(cli, has_index):
    """Even with the same case, since models can differ in ways that no case shows."""
    cli("run", write_case()).ok()
    cli("run", "case.toml", "-o", "other").ok()
    shutil.copy(snapshots("other")[2], "out/snapshots")
    if not has_index:
        Path("out/run.h5").unlink()
    before = contents("out")
    for command in (["info", "out"], ["analyze", "out"], ["run", "case.toml", "--resume"]):
        cli(*command).refused("two runs", "step-000000004.h5")
    assert contents("out") == before
    snapshots("out")[2].unlink()
    cli("run", "case.toml", "--resume").ok()


def test_runs_of_format_1_are_told_apart_by_their_cases(cli):
    shutil.copytree(ROOT / "tests/fixtures/format-1", ".", dirs_exist_ok=True)
    shutil.copy(snapshots("full-order")[1], "adaptive/snapshots")
    cli("info", "adaptive").refused("two runs")


def test_objects_of_a_replaced_run_return_nothing_of_the_new_one(here):
    solve()
    run = dlra.open_run("out")
    used, fresh = run[-1], run[-1]
    variance = used.particles().var(axis=1)
    assert used.variance == pytest.approx(variance)
    solve(overwrite=True, seed=2)
    for read in (used.particles, lambda: used.quantiles(0.5), lambda: fresh.mean, lambda: run[1]):
        with pytest.raises(dlra.InputError, match=r"replaced.*open the run again"):
            read()


def test_a_snapshot_that_is_thinned_while_it_is_held_says_so(here):
    solve()
    held = dlra.open_run("out")[-1]
    variance = held.particles().var(axis=1)
    solve(resume=True, end=0.5, keep_particles=1)
    assert held.variance == pytest.approx(variance)
    with pytest.raises(dlra.InputError, match="keep_particles"):
        held.particles()


MODEL = """import dlra_mpi, numpy
def drift(t, X):
    return -X
def build():
    B = numpy.eye(3, 2) * (1 + {change})
    return dlra_mpi.SDE(3, drift=drift, noise=dlra_mpi.AdditiveNoise(B), initial=1.0)
"""


@pytest.fixture
def resume(cli):
    """Stores a run of a Python model, and gives a function that extends it."""
    Path("model.py").write_text(MODEL.format(change="float(open('change').read())"))
    Path("change").write_text("0")
    cli("run", write_case('python = "model.py"')).ok()
    return lambda: cli("run", "case.toml", "--resume", "--set", "time.end=0.3")


def edit_index(name, change):
    with h5py.File("out/run.h5", "r+") as file:
        file.attrs[name] = json.dumps(change(json.loads(file.attrs[name])))


def print_code_otherwise(monkeypatch):
    unparse = ast.unparse
    monkeypatch.setattr(ast, "unparse", lambda tree: unparse(tree) + "\n")


def test_a_python_that_prints_code_otherwise_resumes(resume, monkeypatch):
    print_code_otherwise(monkeypatch)
    assert "warning" not in resume().ok().err


def test_so_does_a_run_of_an_earlier_release_with_a_warning(resume, monkeypatch):
    edit_index(
        "fingerprint",
        lambda parts: {n: {"text": p["text"], "sums": p["sums"]} for n, p in parts.items()},
    )
    print_code_otherwise(monkeypatch)
    resume().refused("Python file changed")
    edit_index("versions", lambda versions: versions | {"python": "3.10.0"})
    assert "python was 3.10.0" in resume().ok().err


def test_a_numpy_with_other_random_numbers_resumes_with_a_warning(resume, monkeypatch):
    monkeypatch.setattr(np.random, "SFC64", np.random.PCG64)
    Path("change").write_text("1e-3")
    resume().refused("noise changed")
    Path("change").write_text("0")
    assert "other random numbers" in resume().ok().err


def test_the_round_off_of_other_libraries_is_allowed_and_a_refusal_names_them(resume):
    Path("change").write_text("1e-9")
    resume().refused("noise changed")
    edit_index("versions", lambda versions: versions | {"numpy": "1.26.4"})
    Path("change").write_text("1e-3")
    resume().refused("noise changed", "numpy was 1.26.4")
    Path("change").write_text("1e-9")
    assert "numpy was 1.26.4" in resume().ok().err


def with_pulse(where, at, size=3.0):
    """A model whose drift or amplitude is larger during one step of 0.1, the one around `at`."""

    def factor(t):
        return 1 + size * (at - 0.051 < t < at + 0.049)

    noise = dlra.AdditiveNoise(np.ones(4), amplitude=factor if where == "noise" else None)
    drift = (lambda t, X: -factor(t) * X) if where == "drift" else None
    return dlra.SDE(4, drift=drift, noise=noise, initial=1.0)


@pytest.mark.parametrize("where", ["drift", "noise"])
@pytest.mark.parametrize("estimates", [False, True], ids=["solve", "estimate"])
def test_a_change_during_any_single_step_is_refused(here, where, estimates):
    run = {"end": 1.0, "step": 0.1, "seed": 1, "output": "out", "resume": True}

    def go(*pulse):
        if estimates:
            return dlra.estimate(with_pulse(where, *pulse), {"m": "mean"}, absolute=1, **run)
        return dlra.solve(with_pulse(where, *pulse), particles=5, **run)

    go(0.55)
    for pulse in ((0.55, 2.0), (0.65,), (0.95,)):
        with pytest.raises(dlra.InputError, match=f"the model's {where}"):
            go(*pulse)
    go(0.55)


def test_a_change_after_the_last_snapshot_is_allowed(here):
    run = {"step": 0.1, "particles": 5, "seed": 1}
    dlra.solve(with_pulse("drift", 9), end=0.5, output="out", **run)
    resumed = dlra.solve(with_pulse("drift", 0.55), end=1, output="out", resume=True, **run)
    assert resumed.mean == pytest.approx(dlra.solve(with_pulse("drift", 0.55), end=1, **run).mean)
