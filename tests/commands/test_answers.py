"""Entries by name, the tables of observed outputs, legs from case files, and xarray."""

import csv
import inspect
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import xarray
from support import ROOT, contents, snapshots, stored_X, write_case

import dlra_mpi as dlra

NERVE = 'builtin = "fitzhugh-nagumo"\nparameters = { cells = 16, sigma = 0.1 }'
X_OF_NERVE = (np.arange(16) + 0.5) * 100 / 16


def table(name):
    with open(f"out/analysis/{name}.csv") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def nerve(cli):
    more = 'observe = ["w[2]", 1]\nkeep_particles = 2\n[method]\norder = 2'
    cli("run", write_case(NERVE, more)).ok()
    return dlra.open_run("out")


@pytest.mark.parametrize(
    ("chosen", "expected"),
    [
        ("w", [2, 3, 4, 5]),
        ("w[1]", [3]),
        ("w[-1]", [5]),
        ("w[0]", [2]),
        (["w[1::2]", 0, "v[:1]"], [3, 5, 0, 0]),
        (np.array(["w[:-2]", "v"]), [2, 3, 0, 1]),
        ("w[4]", "w has 4 entries"),
        ("w[1:9]", "w has 4 entries"),
        ("w[2:2]", "w has 4 entries"),
        ("W", "did you mean 'w'"),
        (("w", 1), "as text"),
    ],
    ids=repr,
)
def test_entries_by_component(chosen, expected):
    result = dlra.solve(dlra.SDE(6, components={"v": 2, "w": 4}), end=1, step=1, particles=1)
    if isinstance(expected, list):
        assert result.entries(chosen).tolist() == expected
    else:
        with pytest.raises(dlra.InputError, match=expected):
            result.entries(chosen)


def test_a_result_has_all_that_a_snapshot_has(here):
    sde = dlra.SDE(5, components={"v": 2, "c": 1, "w": 2}, coordinates=[7, 8], initial=1.0)
    result = dlra.solve(sde, end=1, step=1, particles=3, output="out")
    last = dlra.open_run("out")[-1]
    for name in {name for name in dir(last) if not name.startswith("_")} - {"path"}:
        if not callable(getattr(result, name)):
            np.testing.assert_equal(getattr(result, name), getattr(last, name))
    np.testing.assert_equal(last.coordinates, [7, 8, np.nan, 7, 8])


@pytest.mark.parametrize("kind", [dlra.Result, dlra.Snapshot, dlra.Run])
def test_each_public_method_says_whether_it_is_collective(kind):
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        assert name.startswith("_") or "Collective." in method.__doc__ or "Local." in method.__doc__


def test_statistics_hold_a_few_blocks(here, monkeypatch):
    monkeypatch.setattr("dlra_mpi.analysis.statistics.BLOCK", 1 << 16)
    sde = dlra.SDE(800, noise=dlra.AdditiveNoise(np.cos(np.outer(range(800), [1, 2]))))
    result = dlra.solve(sde, end=1, step=1, particles=2000, seed=1, output="out")
    for ensemble in (result, dlra.open_run("out")[-1]):
        tracemalloc.start()
        ensemble.quantiles([0.1, 0.9]), ensemble.variances(), ensemble.exceedance(0.0)
        ensemble.expectation(np.square), ensemble.modes()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 4 * 8 * (1 << 16)  # X has 24 of them


def test_the_tables_of_observed_outputs(cli, nerve):
    cli("analyze", "out", "--exceed", "0.9", "--entries", "w[1:3],0").ok()
    seen, rows = nerve.observed, table("observed")
    assert len(rows) == 6
    for row in rows:
        values = getattr(seen, row["over_time"])[seen.names.index(row["output"])]
        found = [
            float(row[key]) for key in ("mean", "mean_error", "quantile_0.5", "exceedance_0.9")
        ]
        error = values.std() / 101**0.5
        assert found == pytest.approx(
            [values.mean(), error, np.median(values), np.mean(values > 0.9)]
        )
    last = table("observed_series")[-2]
    assert (last["time"], last["output"]) == ("0.2", "w[2]")
    assert float(last["mean_error"]) == pytest.approx(nerve[-1].standard_error[18])
    numbers = np.loadtxt("out/analysis/entries.csv", delimiter=",", skiprows=1)
    assert list(table("entries")[0])[-2:] == ["x", "component"]
    assert numbers[:, [0, -2, -1]].tolist() == [
        [17, X_OF_NERVE[1], 1],
        [18, X_OF_NERVE[2], 1],
        [0, X_OF_NERVE[0], 0],
    ]

    cli("analyze", "out", "--time", "0.08").ok()  # which has lost its particles
    assert len(table("observed_series")) == 2 * 5
    assert not Path("out/analysis/observed.csv").exists()


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_xarray_finds_named_axes(cli, nerve, engine):
    Path("f.py").write_text("def function(X): return X[:3, None] * X[:3]")
    np.save("C.npy", np.eye(32)[:3])
    flags = "--entries 0,1,17 --covariance 0,1,2 --paths 0,1,2 --exceed 0,1,2 --modes 3"
    cli("analyze", "out", *flags.split(), "--function", "f.py", "--outputs", "C.npy").ok()
    X, files = stored_X("out"), [*snapshots("out"), "out/run.h5", "out/analysis/analysis.h5"]
    first, *_, last, series, analysis = sets = [
        xarray.load_dataset(f, engine=engine) for f in files
    ]
    for data in sets:
        assert not any("phony" in axis for axis in data.dims)
        assert all(len(set(array.dims)) == array.ndim for array in data.values())
    whole = last.offset + xarray.dot(last.U, last.Y, dim="basis")
    assert whole.dims == ("unknown", "particle")
    assert whole.values == pytest.approx(X)
    for data in (first, last, analysis):
        assert data["mean"].component.values.tolist() == ["v"] * 16 + ["w"] * 16
        assert data["mean"].x.values == pytest.approx(np.tile(X_OF_NERVE, 2))
    assert "particle" not in first.dims
    assert last["mean"].time == 0.2
    assert last.observed_maximum.sel(output="v[1]").values == pytest.approx(
        nerve.observed.maximum[1]
    )
    assert series.observed_mean.sel(output="w[2]", time=0.2) == pytest.approx(X[18].mean())
    median = analysis.quantiles.sel(quantile_levels=0.5, entries=17)
    assert (median, median.entry_component) == (pytest.approx(np.median(X[17])), "w")


def test_an_older_snapshot_stays_whole_when_it_is_thinned(cli):
    shutil.copytree(ROOT / "tests/fixtures/format-2", ".", dirs_exist_ok=True)
    before = dlra.open_run("scaled")[1].modes()
    cli(
        "run",
        "scaled.toml",
        "--resume",
        "--set",
        "time.end=0.1",
        "--set",
        "output.keep_particles=1",
    ).ok()
    thinned = dlra.open_run("scaled")[1]
    assert not thinned.has_particles
    np.testing.assert_equal(thinned.modes(), before)


def test_a_stored_leg_with_observed_outputs_opens_and_resumes(cli):
    """These files must never be written again."""
    shutil.copytree(ROOT / "tests/fixtures/format-2", ".", dirs_exist_ok=True)
    seen, X = dlra.open_run("leg").observed, stored_X("leg")
    maximum = seen.maximum
    assert seen.mean[-1] == pytest.approx(X[[6, 0]].mean(axis=1))
    snapshots("leg")[-1].unlink()
    cli("run", "leg.toml", "--resume").ok()
    assert dlra.open_run("leg").observed.maximum == pytest.approx(maximum, abs=1e-3)


@pytest.mark.parametrize(
    "value", ['"C.mtx"', '"C.csv"', '"X[3]"', f"[{[0.0] * 3 + [1] + [0] * 28}]"]
)
def test_outputs_in_a_case_file(cli, value):
    scipy.io.mmwrite("C.mtx", sp.coo_matrix(np.eye(32)[3:4]))
    np.savetxt("C.csv", np.eye(32)[3])
    cli("run", write_case(more=f"observe = {value}", end=0.04)).ok()
    assert dlra.open_run("out").observed.mean[-1] == pytest.approx([stored_X("out")[3].mean()])


@pytest.mark.parametrize("heading", ["x,y", "node,x,y", ",X (m),Y (m)", ""])
def test_coordinates_from_a_table(cli, heading):
    points = np.c_[np.linspace(0, 1, 32), np.cos(np.arange(32))]
    columns = np.c_[np.arange(32), points] if heading.count(",") == 2 else points
    np.savetxt("at.csv", columns, "%.17g", ",", header=heading, comments="")
    cli("run", write_case(end=0.02), "--set", "model.coordinates=at.csv").ok()
    assert np.array_equal(dlra.open_run("out")[-1].coordinates, points)


def test_compare_does_not_give_round_off_as_the_least_error(cli):
    sde = dlra.SDE(9, noise=dlra.AdditiveNoise(np.cos(np.outer(range(9), [1, 2]))))
    for name in ("gramian", "full-order"):
        dlra.solve(sde, end=1, step=0.5, particles=50, seed=1, formulation=name, output=name)
    assert cli("compare", "gramian", "full-order").ok().out.count("rank 2 allows: 0)") == 2


def test_a_leg_from_a_folder(cli):
    cli("run", write_case(more="times = [0.06]"), "-o", "first").ok()
    leg = ["case.toml", "--set", "initial.run=first", "--set", "output.times=[]"]
    cli("check", *leg, "--set", "time.end=0.3").ok()
    done = cli("run", *leg, "--set", "initial.at=0.06").ok()
    assert "t = 0.06, as leg 2" in done.out
    run = dlra.open_run("out")
    assert run[0].particles() == pytest.approx(
        dlra.open_run("first").at(0.06).particles(), abs=1e-12
    )
    cli("run", "case.toml", "-o", "cut", "--wall-time", "0.001")
    assert "finished at t = 0.2, step 7" in done.out
    assert "stopped at t = 0.02 (the end is 0.2), step 1" in cli("info", "cut").out
    assert "is stopped" in cli("run", *leg, "--set", "initial.run=cut", "-o", "next").ok().err


@pytest.mark.parametrize("lost", ["nothing", "run.h5"])
def test_a_leg_resumes_after_its_source_was_extended(cli, lost):
    cli("run", write_case(), "-o", "first").ok()
    leg = ["run", "case.toml", "--resume", "--set", "initial.run=first", "--set", "time.end=0.3"]
    cli(*leg).ok()
    X = stored_X("out")
    snapshots("out")[-1].unlink()
    Path("out", lost).unlink(missing_ok=True)
    cli("run", "case.toml", "-o", "first", "--resume", "--set", "time.end=0.4").ok()
    cli(*leg).ok()
    assert np.array_equal(stored_X("out"), X)


def test_a_leg_whose_source_is_gone_is_told_how_to_go_on(cli):
    cli("run", write_case(), "-o", "first").ok()
    leg = ["run", "case.toml", "--resume", "--set", "initial.run=first/run.h5", "--set"]
    cli(*leg, "time.end=0.3").ok()
    cli(*leg, "time.end=0.4").ok()
    for pair in (["first", "out"], ["out", "first"]):
        cli("compare", *pair).refused("share no snapshot time after the start")
    shutil.rmtree("first")
    cli(*leg, "time.end=0.5").refused("Put it back", f"initial.run = '{Path('out').resolve()}'")
    cli(*leg, "time.end=0.5", "--set", "initial.run=out", "-o", "next").ok()


def test_times_far_from_0_keep_their_digits(cli):
    case = write_case(end=1700000000.8, step=0.1, every=4)
    done = cli("run", case, "--set", "time.start=1.7e9").ok()
    assert "finished at t = 1700000000.8," in done.out
    cli("analyze", "out", "--time", "1700000000.3").refused("1700000000 and 1700000000.4")


@pytest.mark.parametrize("formulation", ["gramian", "full-order"])
def test_changing_the_moments_in_place_changes_no_other_answer(here, formulation):
    sde = dlra.SDE(3, noise=dlra.AdditiveNoise(np.eye(3)), initial=2.0)
    result = dlra.solve(
        sde, end=1, step=1, particles=50, seed=1, formulation=formulation, output="out"
    )
    X = result.particles()
    for ensemble in (result, dlra.open_run("out")[-1]):
        ensemble.mean[:] = ensemble.variance[:] = 0
        assert ensemble.standard_error == pytest.approx(X.std(axis=1) / 50**0.5)
        assert ensemble.variances().value == pytest.approx(X.var(axis=1))
        assert ensemble.outputs(np.eye(3))[0].value == pytest.approx(X.mean(axis=1))
        assert ensemble.modes()[0].sum() == pytest.approx(X.var(axis=1).sum())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ("initial.run=nowhere", ["initial.run = 'nowhere'", "does not exist", "run the case"]),
        ("initial.run=first/snapshots", ["initial.run", "has run.h5"]),
        ("initial.run=true", ["initial.run = True", "folder"]),
        ("time.end=0.2", ["time.end = 0.2", "starts at t = 0.2", "later"]),
        ("initial.at=0.05", ["initial.at = 0.05", "0.04 and 0.08"]),
        ("initial.at=0.04", ["no longer has its particles", "later snapshot"]),
        ("initial.state=1", ["initial.state = 1", "remove"]),
        ("model.parameters.dimension=9", ["initial.run", "32 unknowns", "has 9"]),
        ("ensemble.particles=9", ["ensemble.particles = 9", "has 101"]),
        ("method.shadows=4", ["method.shadows = 4", "has 16"]),
        ("output.directory=first", ["would be lost", "another output folder"]),
    ],
)
def test_a_leg_that_cannot_be_is_refused(cli, changes, words):
    cli("run", write_case(more="keep_particles = 1"), "-o", "first").ok()
    before = contents("first")
    flags = [f"--set={change}" for change in ("initial.run=first", "time.end=0.3", changes)]
    cli("run", "case.toml", "--overwrite", *flags).refused(*words)
    cli("check", "case.toml", *flags).refused(*words)
    assert contents("first") == before
    assert not Path("out").exists()


def test_a_high_rank_is_pointed_out_without_shadows():
    sde = dlra.SDE(80, noise=dlra.AdditiveNoise(np.eye(80)))
    result = dlra.solve(sde, end=1, step=1, particles=200, seed=1, shadows=0)
    assert "does not look low rank" in str(result)
