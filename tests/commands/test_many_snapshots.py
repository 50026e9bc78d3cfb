"""A snapshot costs no more for coming late in a run, and run.h5 opens without the snapshots."""

import os
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from support import ROOT, script, snapshots

import dlra_mpi as dlra
from dlra_mpi.storage import folder, layout
from dlra_mpi.storage.index import Index

pytestmark = pytest.mark.usefixtures("here")
OUTPUTS = np.ones((1000, 2))  # a row of the series then takes 24 kB


def solve(steps, drift=lambda t, X: -X, **more):
    sde = dlra.SDE(2, drift=drift, noise=dlra.AdditiveNoise(np.eye(2)), initial=1.0)
    settings = {"particles": 2, "seed": 1, "every": 1, "output": "out", "shadows": 0}
    return dlra.solve(sde, end=steps / 64, step=1 / 64, **settings | more)


@pytest.fixture
def no_clock(monkeypatch):
    """Else run.h5 is also rewritten whenever that is cheap beside the time since the last."""
    monkeypatch.setattr(folder._Rewrites, "_SHARE", 1e-12)


def test_netcdf4_opens_run_h5_after_a_snapshot_is_deleted():
    result = solve(3)
    snapshots("out")[1].unlink()
    series = xarray.load_dataset("out/run.h5", engine="netcdf4")
    assert np.array_equal(series["total_variance"], result.series["total_variance"])


def test_and_with_more_snapshots_than_open_files():
    solve(30)
    done = script(
        "import netCDF4, resource\n"
        "resource.setrlimit(resource.RLIMIT_NOFILE, (20, 20))\n"
        "print(netCDF4.Dataset('out/run.h5')['step'][-1])\n"
    )
    assert done.ok().out.strip() == "30"


def test_a_resume_frees_an_older_run_of_its_links(cli):
    shutil.copytree(ROOT / "tests/fixtures/format-2", ".", dirs_exist_ok=True)
    snapshots("scaled")[1].unlink()
    cli("run", "scaled.toml", "--resume").ok()
    series = xarray.load_dataset("scaled/run.h5", engine="netcdf4")
    assert series["step"].values.tolist() == [0, 1, 2, 3, 4]


def test_the_folder_is_not_listed_for_each_snapshot(monkeypatch):
    listed, real = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda path: listed.append(Path(path).name) or real(path))
    counts = []
    for steps in (3, 12):
        listed.clear()
        solve(steps, keep_particles=2, output=f"out-{steps}")
        counts.append(listed.count("snapshots"))
    assert counts[0] == counts[1] > 0


@pytest.mark.usefixtures("no_clock")
def test_the_bytes_of_run_h5_for_a_snapshot_stay_level(monkeypatch):
    sizes, real = [], layout.write_whole
    monkeypatch.setattr(layout, "write_whole", lambda p, b: sizes.append(len(b)) or real(p, b))
    each = []
    for steps in (24, 72):
        sizes.clear()
        solve(steps, observe=OUTPUTS, overwrite=True)
        each.append(sum(sizes) / steps)
    assert each[1] < 1.2 * each[0]
    with h5py.File("out/run.h5") as file:
        assert file["step"][()].tolist() == list(range(73))


@pytest.mark.usefixtures("no_clock")
def test_a_run_is_read_resumed_and_marked_as_failed_while_run_h5_is_behind():
    whole, seen = solve(32, observe=OUTPUTS, output="whole"), []

    def drift(t, X):
        if t == 27 / 64 and not seen:
            seen.append(dlra.open_run("out"))
            shutil.copytree("out", "killed")
            raise ValueError("my own fault")
        return -X

    with pytest.raises(ValueError, match="my own fault"):
        solve(32, drift, observe=OUTPUTS)
    with h5py.File("killed/run.h5") as file:
        assert file["step"][-1] < 27
    runs = [*seen, dlra.open_run("killed"), dlra.open_run("out")]
    assert [run.status for run in runs] == ["running", "interrupted", "failed"]
    assert "my own fault" in runs[-1].summary["error"]
    for run in runs:
        assert run.steps == list(range(28))
        assert np.array_equal(run.observed.mean, whole.observed.mean[:28])
    resumed = solve(32, drift, observe=OUTPUTS, output="killed", resume=True)
    assert np.array_equal(resumed.observed.mean, whole.observed.mean)


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(b"cut off")])
def test_a_resume_names_the_steps_that_were_lost_with_a_snapshot(harm):
    solve(2, every=2)
    shutil.copy("out/run.h5", "behind.h5")
    solve(12, every=2, resume=True)
    shutil.copy("behind.h5", "out/run.h5")
    for place in (5, 3, 2, 1):  # run.h5 has the rows of the last of these
        harm(snapshots("out")[place])
    with pytest.warns(RuntimeWarning, match="lack the steps 3 to 6, 9 to 10,"):
        resumed = solve(14, every=2, resume=True)
    assert resumed.series["step"].tolist() == [0, 1, 2, 7, 8, 11, 12, 13, 14]
    for path in snapshots("out"):
        if int(path.stem[5:]) > 0:
            path.unlink()
    assert solve(14, every=2, resume=True).series["step"].tolist() == list(range(15))


def test_a_short_series_is_in_run_h5_after_every_snapshot():
    found = set()

    def drift(t, X):
        if Path("out/snapshots/step-000000000.h5").exists():
            with h5py.File("out/run.h5") as file:
                found.add(file["step"][-1] == int(snapshots("out")[-1].stem[5:]))
        return -X

    solve(4, drift)
    assert found == {True}


def test_a_deleted_snapshot_does_not_stop_the_thinning_of_later_ones():
    def drift(t, X):
        if t == 3 / 64:
            Path("out/snapshots/step-000000002.h5").unlink(missing_ok=True)
        return -X

    solve(6, drift, keep_particles=2)
    assert [s.step for s in dlra.open_run("out") if s.has_particles] == [5, 6]


def test_the_series_is_seldom_copied_as_it_grows():
    index, rows, copies = Index({}, {}), np.arange(7000.0).reshape(1000, 7), 0
    for row in rows:
        before = index.series
        index.extend(row[None])
        copies += not np.shares_memory(before, index.series)
    assert copies < 20
    assert len(pickle.dumps(index)) < 1.1 * rows.nbytes
    whole = index.series
    index.extend(rows[500:502] + np.r_[0, np.ones(6)])  # rows that it has are replaced
    index.extend(rows[502:503] + np.r_[0, np.ones(6)])
    assert np.array_equal(index.series[:, 1], rows[:503, 1] + (np.arange(503) >= 500))
    assert np.array_equal(whole, rows)
