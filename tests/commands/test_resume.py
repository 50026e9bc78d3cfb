"""Resuming, extending, replacing and thinning a stored run."""

import errno
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference as ref
from support import ROOT, contents, snapshots, stored_X, write_case

import dlra_mpi as dlra


def test_a_run_is_replaced_only_on_request(cli):
    cli("run", write_case()).ok()
    cli("analyze", "out").ok()
    Path("out/notes.txt").write_text("mine")
    before = contents("out")
    cli("run", "case.toml").refused("--overwrite", "--resume")
    cli("run", "case.toml", "--overwrite", "--set", "method.rank=99").refused("rank")
    assert contents("out") == before
    cli("run", "case.toml", "--overwrite", "--set", "time.end=0.04").ok()
    assert len(snapshots("out")) == 2
    assert Path("out/notes.txt").exists()
    assert not list(Path("out/analysis").iterdir())


def test_resume_starts_a_run_and_leaves_a_finished_one_as_it_is(cli):
    Path(write_case()).write_text(Path("case.toml").read_text().replace("seed = 1\n", ""))
    cli("run", "case.toml", "--resume").ok()
    before, seed = contents("out/snapshots"), dlra.open_run("out").case["ensemble"]["seed"]
    assert f"seed {seed}" in cli("run", "case.toml", "--resume").ok().out
    assert contents("out/snapshots") == before


def test_an_extended_run_is_the_longer_run(cli):
    case = write_case(more="[method]\nrank = 6")
    cli("run", case).ok()
    cli("run", case, "--resume", "--set", "time.end=0.4").ok()
    cli("run", case, "-o", "whole", "--set", "time.end=0.4").ok()
    assert np.array_equal(stored_X("out"), stored_X("whole"))
    cli("run", case, "--resume").refused("time.end = 0.2", "has reached t = 0.4")


def test_times_never_repeat_after_a_short_last_step(cli):
    cli("run", write_case(end=0.05)).ok()
    cli("run", "case.toml", "--resume", "--set", "time.end=0.1").ok()
    assert dlra.open_run("out").series["time"] == pytest.approx(
        [0, 0.02, 0.04, 0.05, 0.07, 0.09, 0.1]
    )


@pytest.mark.parametrize(
    "setting",
    [
        "ensemble.seed=2",
        "ensemble.particles=102",
        "time.step=0.01",
        "time.substeps=2",
        "method.tolerance=0.1",
        "method.shadows=8",
        "method.evaluation=exact",
        "model.parameters.sigma=0.21",
    ],
)
def test_a_changed_setting_is_refused_by_name(cli, setting):
    cli("run", write_case()).ok()
    before = contents("out")
    cli("run", "case.toml", "--resume", "--set", setting).refused(setting.split("=")[0] + " was")
    assert contents("out") == before


def test_changed_data_and_changed_code_are_refused(cli):
    np.savez("system.npz", A=-np.eye(3), B=np.ones((3, 1)))
    cli("run", write_case('file = "system.npz"')).ok()
    np.savez("system.npz", A=-np.eye(3), B=np.ones((3, 1)) + 1e-15)
    cli("run", "case.toml", "--resume").refused("data in model.B changed")

    text = "import dlra_mpi\ndef build(): return dlra_mpi.SDE(2, drift=lambda t, X: X + (t > 0.1))"
    Path("model.py").write_text(text)
    cli("run", write_case('python = "model.py"'), "--overwrite").ok()
    Path("model.py").write_text(f"# a remark\n{text}")
    cli("run", "case.toml", "--resume").ok()
    Path("model.py").write_text(text.replace("0.1", "0.15"))
    cli("run", "case.toml", "--resume").refused("Python file changed")


@pytest.mark.parametrize(
    ("part", "model"),
    [
        ("drift", lambda c: {"drift": lambda t, X: c * X}),
        ("drift", lambda c: {"drift": lambda t, X: c * (t > 0.5) * X}),
        ("linear part A", lambda c: {"linear": np.array([[-1e30, 0], [1, -c]])}),
        ("scale", lambda c: {"scale": [1e9, c]}),
    ],
    ids=["drift", "late drift", "beside a penalty", "scale"],
)
def test_a_changed_model_is_refused_in_python(here, part, model):
    def run(c):
        sde = dlra.SDE(2, initial=1.0, **model(c))
        dlra.solve(sde, end=1, step=0.1, particles=3, output="out", resume=True)

    run(1.0)
    run(1.0)
    with pytest.raises(dlra.InputError, match=f"{part} changed"):
        run(1.0001)


def test_every_go_gains_a_step_however_short_its_wall_time(cli):
    write_case(end=0.06)
    statuses = [cli("run", "case.toml", "--resume", "--wall-time", "0.001").status for _ in "123"]
    assert statuses == [75, 75, 0]


def test_trouble_of_the_file_system_is_not_taken_for_damage(cli, monkeypatch):
    cli("run", write_case()).ok()
    before = contents("out")

    def stale(*arguments, **options):
        raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(h5py, "File", stale)
    cli("run", "case.toml", "--resume").refused("Stale file handle", "try again")
    assert contents("out") == before


def flip_a_bit(path, name):
    with h5py.File(path) as file:
        place = file[name].id.get_offset() + 8
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "cut": lambda path: path.write_bytes(path.read_bytes()[:5000]),
    "empty": lambda path: path.write_bytes(b""),
    "a bit of Y": lambda path: flip_a_bit(path, "Y"),
    "a bit of U": lambda path: flip_a_bit(path, "U"),
    "a bit of a shadow": lambda path: flip_a_bit(path, "shadows"),
    "a bit of a half step": lambda path: flip_a_bit(path, "half_steps"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_snapshot_is_passed_over_and_kept(cli, damage):
    cli("run", write_case()).ok()
    unbroken, last = stored_X("out"), snapshots("out")[-1]
    DAMAGE[damage](last)
    damaged = last.read_bytes()
    if "shadow" not in damage and "half" not in damage:  # only a resume reads those
        cli("analyze", "out").refused(last.name, "damaged")
    assert f"{last.name} is damaged" in cli("run", "case.toml", "--resume").ok().err
    assert np.array_equal(stored_X("out"), unbroken)
    assert Path(f"{last}.damaged").read_bytes() == damaged
    assert dlra.open_run("out").series["step"].tolist() == list(range(11))


def test_a_lost_run_file_is_rebuilt_from_the_snapshots(cli):
    cli("run", write_case()).ok()
    series = dlra.open_run("out").series
    Path("out/run.h5").write_bytes(b"garbage")
    cli("run", "case.toml", "--resume", "--set", "ensemble.seed=2").refused("seed")
    cli("run", "case.toml", "--resume").ok()
    assert all(np.array_equal(dlra.open_run("out").series[key], series[key]) for key in series)


def test_only_the_newest_snapshots_keep_their_particles(cli):
    cli("run", write_case(more="keep_particles = 2")).ok()
    run = dlra.open_run("out")
    assert [snapshot.has_particles for snapshot in run] == [False] * 4 + [True] * 2
    assert run[2].modes()[0].sum() == pytest.approx(run[2].variance.sum())
    with pytest.raises(dlra.InputError, match="keep_particles"):
        run[2].quantiles(0.5)
    cli("plot", "out").ok()
    cli("run", "case.toml", "--resume", "--set", "time.end=0.3").ok()


@pytest.fixture(params=["adaptive", "full-order"])
def stored(here, request):
    """A run as format version 1 wrote it. These files must never be written again."""
    shutil.copytree(ROOT / "tests/fixtures/format-1", here, dirs_exist_ok=True)
    return request.param


@pytest.mark.parametrize(("keeps_mean", "bound"), [(False, 1e-8), (True, 1e-3)])
def test_a_run_of_format_1_opens_and_resumes(cli, stored, monkeypatch, keeps_mean, bound):
    """That release let a truncation move the mean. Keeping it changes less than the tolerance."""
    if not keeps_mean:
        monkeypatch.setattr("dlra_mpi.integrators.method.Method.has_mean_row", False)
    run = dlra.open_run(stored)
    assert (run.status, run.steps) == ("finished", [0, 2, 4])
    assert run[-1].particles() == pytest.approx(stored_X(stored), abs=1e-14)
    assert run[-1].variance == pytest.approx(stored_X(stored).var(axis=1), rel=1e-12)
    last = stored_X(stored)
    snapshots(stored)[-1].unlink()
    cli("run", f"{stored}.toml", "--resume").ok()
    assert ref.relative(stored_X(stored), last) < bound


def test_a_run_of_format_1_is_measured_from_where_it_resumes(cli, stored):
    assert "time step not measured" in cli("info", stored).ok().out
    facts = json.loads(cli("info", stored, "--json").ok().out)
    assert (facts["format_version"], facts["error"]) == (1, None)
    cli("plot", stored).ok()
    for end in (0.08, 0.12, 0.16):
        done = cli("run", f"{stored}.toml", "--resume", "--set", f"time.end={end}").ok()
        assert "errors are measured only from t = 0.08 on" in done.out
        assert "warning" not in done.err
    run = dlra.open_run(stored)
    assert "only from t = 0.08 on" in cli("info", stored).ok().out
    assert run.case["method"]["evaluation"] == "exact"
    assert np.isnan(run.series["step_error"]).tolist() == [True] * 5 + [False] * 4
    assert [snapshot.step_error is None for snapshot in run] == [True] * 3 + [False] * 2
    Path(stored, "run.h5").unlink()
    assert np.array_equal(dlra.open_run(stored).series["error"], run.series["error"], True)


def test_a_run_without_shadows_may_take_some_on(cli):
    cli("run", write_case(), "--set", "method.shadows=0").ok()
    assert "only from t = 0.2 on" in cli("run", write_case(end=0.4), "--resume").ok().out
    # Its earlier error is unknown, so it earns no slack.
    cli("run", "case.toml", "-o", "blind", "--set", "method.shadows=0").ok()
    cli("run", "case.toml", "-o", "measured").ok()
    ranks = [dlra.open_run(name)[-1].rank for name in ("measured", "blind", "out")]
    assert ranks[0] < ranks[1] <= ranks[2]


@pytest.mark.parametrize("version", [2, 3])
def test_a_run_of_a_later_format_opens_and_resumes(cli, version):
    """These files too must never be written again."""
    shutil.copytree(ROOT / f"tests/fixtures/format-{version}", ".", dirs_exist_ok=True)
    assert json.loads(cli("info", "scaled", "--json").ok().out)["format_version"] == version
    last, X = dlra.open_run("scaled")[-1], stored_X("scaled")
    assert last.variance == pytest.approx(X.var(axis=1), rel=1e-12)
    snapshots("scaled")[-1].unlink()
    cli("run", "scaled.toml", "--resume").ok()
    scale = np.repeat([[3.0], [0.1]], [5, 7], axis=0)  # the tolerance refers to X / scale
    assert ref.pathwise(stored_X("scaled") / scale, X / scale) < 1e-2
    assert dlra.open_run("scaled")[-1].step_error == pytest.approx(last.step_error, rel=1e-2)


def test_a_newer_format_is_refused(cli, stored):
    for path in Path(stored).rglob("*.h5"):
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 4
    before = contents(stored)
    for command in (["info", stored], ["run", f"{stored}.toml", "--resume"]):
        cli(*command).refused("format version 4", "upgrade")
    assert contents(stored) == before
