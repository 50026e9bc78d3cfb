"""The subcommands, from a case file to figures."""

import csv
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference as ref
import xarray
from matplotlib.image import imread
from support import ROOT, launch, snapshots, stored_X, write_case

from dlra_mpi import __version__, open_run
from dlra_mpi.base.clock import PARTS
from dlra_mpi.models.examples import EXAMPLES


def table(name):
    with open(f"out/analysis/{name}.csv") as file:
        rows = list(csv.DictReader(file))
    return {key: [row[key] for row in rows] for key in rows[0]}


def numbers(name, column):
    return np.array(table(name)[column], dtype=float)


@pytest.mark.long
@pytest.mark.parametrize("example", EXAMPLES)
def test_each_example_runs_and_is_plotted(cli, example):
    assert example in cli("init").ok().out
    cli("init", example).ok()
    text = Path(f"{example}.toml").read_text()
    size = next(s for s in ("points=12", "cells=20", "dimension=40") if f"\n{s[:-3]} =" in text)
    settings = [f"model.parameters.{size}", "time.end=0.1", "ensemble.particles=300"]
    done = cli("run", f"{example}.toml", *(f"--set={setting}" for setting in settings)).ok()
    assert all(word in done.out.lower() for word in ("rank", "discarded", "standard error", *PARTS))
    assert "error=" in done.err
    assert ("100%" in done.err, "warning" in done.err) == (True, False)
    figures = cli("plot", "out").ok().out.split("\n")[:-1]
    assert len(figures) == 6
    assert all(imread(path)[..., :3].std() > 0.05 for path in figures)


def test_plots_as_pdf_and_of_a_state_without_spread(cli):
    cli("run", write_case()).ok()
    cli("plot", "out", "--pdf", "--time", "0", "--entries", "1,2", "-o", "paper").ok()
    assert Path("paper/paths.pdf").read_bytes().startswith(b"%PDF")


def test_paths_are_relative_to_the_case_file(cli):
    Path("sub").mkdir()
    np.savetxt("sub/x0.csv", np.linspace(0, 1, 32))
    cli("run", write_case(more='[initial]\nstate = "x0.csv"', name="sub/case.toml")).ok()
    assert stored_X(snapshots("sub/out")[0])[:, 5] == pytest.approx(np.linspace(0, 1, 32))


def test_info_agrees_with_the_particles(cli):
    cli("run", write_case()).ok()
    facts, X = json.loads(cli("info", "out", "--json").ok().out), stored_X("out")
    assert (facts["status"], facts["time"], facts["step"]) == ("finished", 0.2, 10)
    assert facts["rank"] == np.linalg.matrix_rank(X)
    assert facts["standard_error"] == pytest.approx(np.sqrt(X.var(axis=1).sum() / 101))
    assert facts["case"]["method"]["scheme"] == "augmented"
    assert [snapshot["step"] for snapshot in facts["snapshots"]] == [0, 2, 4, 6, 8, 10]


def test_the_errors_show_wherever_a_run_does(cli):
    labels = 'components = { left = 20, right = 12 }\nscale = "scale.csv"'
    np.savetxt("scale.csv", np.repeat([1.0, 0.2], [20, 12]))
    case = write_case(f'builtin = "allen-cahn"\nparameters.dimension = 32\n{labels}')
    out = cli("run", case, "--set", "method.shadows=101").ok().out
    cli("run", case, "-o", "full", "--set", "method.formulation=full-order").ok()
    true = json.loads(cli("compare", "out", "full", "--json").ok().out)["pathwise_error"]
    facts, run = json.loads(cli("info", "out", "--json").ok().out), open_run("out")
    assert facts["error"] == pytest.approx(true, rel=1e-3)  # but for the spread, which is the run's
    assert list(facts["component_errors"]) == ["left", "right"]
    cli("analyze", "out").ok()
    for name in ("error", "step_error"):
        assert [getattr(snapshot, name) for snapshot in run] == run.series[name][::2].tolist()
        assert numbers("series", name)[-1] == facts[name]
    budget = f"rank {facts['error']:.1e}, time step {facts['step_error']:.1e}, sampling 1.0e-01"
    assert budget in out
    assert budget in cli("info", "out").ok().out


def test_a_run_without_shadows_is_valid_json_and_is_plotted(cli):
    cli("run", write_case(more="[method]\nshadows = 0")).ok()
    facts = json.loads(cli("info", "out", "--json").ok().out, parse_constant=pytest.fail)
    assert (facts["error"], facts["step_error"], open_run("out")[-1].error) == (None, None, None)
    cli("plot", "out").ok()


def test_substeps_show_the_error_of_the_step(cli):
    case = write_case(end=0.4, step=0.04, more="[method]\ntolerance = 1e-4")
    for count in (1, 2, 16):
        cli("run", case, "-o", count, "--set", f"time.substeps={count}").ok()
    coarse, fine = (
        json.loads(cli("compare", count, 16, "--json").ok().out)["pathwise_error"] for count in "12"
    )
    assert coarse == pytest.approx(ref.pathwise(stored_X("1"), stored_X("16")))
    assert 1.7 < coarse / fine < 2.5  # strong order 1
    assert 1 / 2.5 < open_run("1")[-1].step_error / coarse < 2.5


def test_a_warning_stays_with_the_run(cli):
    assert "Raise rank" in cli("run", write_case(more="[method]\nrank = 2")).ok().err
    assert all("Raise rank" in cli(command, "out").ok().err for command in ("info", "analyze"))


def test_analyze_writes_what_numpy_finds(cli):
    cli("run", write_case()).ok()
    X, C = stored_X("out"), np.random.default_rng(0).standard_normal((2, 32))
    np.save("C.npy", C)
    Path("=f.py").write_text("def top(X): return X.max(axis=0)")
    flags = "--entries 3,8:10 --exceed 0.6 --covariance 1,2 --outputs C.npy --paths 7"
    cli("analyze", "out", *flags.split(), "--function", "=f.py:top").ok()
    chosen = X[[3, 8, 9]]
    assert numbers("entries", "mean") == pytest.approx(chosen.mean(axis=1))
    assert numbers("entries", "quantile_0.95") == pytest.approx(np.quantile(chosen, 0.95, axis=1))
    assert numbers("entries", "exceedance_0.6") == pytest.approx((chosen > 0.6).mean(axis=1))
    assert numbers("covariance", "covariance") == pytest.approx(ref.covariance(X[1:3]).ravel())
    assert numbers("outputs", "variance") == pytest.approx((C @ X).var(axis=1))
    assert numbers("function", "mean") == pytest.approx([X.max(axis=0).mean()])
    assert numbers("paths", "value")[-3:] == pytest.approx(chosen[:, 7])
    assert table("function")["function"] == ["'=f.py:top"]  # text, not a formula
    with h5py.File("out/analysis/analysis.h5") as file:
        assert file["spectrum"][0] == pytest.approx(np.linalg.eigvalsh(ref.covariance(X))[-1])
    cli("analyze", "out", "--time", "0.04").ok()
    assert not Path("out/analysis/paths.csv").exists()
    cli("analyze", "out", "--time", "0.05").refused("nearest are at 0.04 and 0.08")
    cli("analyze", "out", "--exceed", "-0.5,0.5").ok()
    Path("mixes.py").write_text("def function(X): return X[3] - X[3].mean()")
    cli("analyze", "out", "--function", "mixes.py").refused("other columns", "axis=0")
    cli("analyze", "out", "--entries", "32").refused("from 0 to 31")


def test_the_standard_error_of_a_quantile_is_that_of_theory(cli):
    np.savez("system.npz", A=np.zeros((1, 1)), B=np.ones((1, 1)))
    cli("run", write_case('file = "system.npz"', end=1, step=1, particles=400_000)).ok()
    cli("analyze", "out").ok()
    # The estimate spans √M order statistics, so its own relative error is M^(-1/4).
    expected = np.sqrt(np.pi / 2 / 400_000)
    assert numbers("entries", "quantile_0.5_error") == pytest.approx([expected], rel=4 * 0.04)


def test_compare_is_pathwise_only_on_shared_noise(cli):
    cli("run", write_case()).ok()
    cli("run", "case.toml", "-o", "full", "--set", "method.formulation=full-order").ok()
    cli("run", "case.toml", "-o", "other", "--set", "ensemble.seed=2").ok()
    found = json.loads(cli("compare", "out", "full", "--json").ok().out)
    assert found["pathwise_error"] == pytest.approx(ref.pathwise(stored_X("out"), stored_X("full")))
    assert (
        "do not share their noise: they differ in seed" in cli("compare", "other", "full").ok().out
    )


def test_check_estimates_without_writing(cli):
    out = cli("check", write_case(more="[method]\nrank = 8", particles=20_000), "-n", "4").ok().out
    assert all(word in out for word in ("valid", "memory", "time", "4 processes", "6 snapshots"))
    speed_up = float(out.split("speed-up")[1].split()[1].replace(",", ""))
    assert speed_up == 1 or ("'full-order'" in out) == (speed_up < 1)
    assert not Path("out").exists()
    cli("run", "case.toml").ok()
    estimate = float(out.split("disk")[1].split()[1]) * 1e6
    assert estimate == pytest.approx(
        sum(path.stat().st_size for path in snapshots("out")), rel=0.05
    )


def test_init_writes_the_slurm_templates(cli):
    cli("init", "slurm").ok()
    for path in (ROOT / "slurm").iterdir():
        assert Path("slurm", path.name).read_text() == path.read_text()


def test_version_and_help(cli, capsys):
    for flag, word in (("--version", __version__), ("--help", "exit status")):
        with pytest.raises(SystemExit, match="0"):
            cli(flag)
        assert word in capsys.readouterr().out


def test_xarray_opens_the_time_series(cli):
    cli("run", write_case()).ok()
    with xarray.open_dataset("out/run.h5", engine="h5netcdf") as series:
        assert series["rank"].dims == series["discarded"].dims == ("time",)
        assert series["total_variance"].sel(time=0.2) == pytest.approx(
            stored_X("out").var(axis=1).sum()
        )


@pytest.mark.skipif(not shutil.which("h5dump"), reason="h5dump is not installed")
def test_h5dump_reads_every_file(cli):
    cli("run", write_case(more="keep_particles = 2")).ok()
    cli("analyze", "out").ok()
    for path in Path("out").rglob("*.h5"):
        done = launch("h5dump", path).ok()
        assert ("DATASET" in done.out, done.err) == (True, "")
