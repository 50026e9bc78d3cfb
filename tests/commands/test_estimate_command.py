"""`dlra estimate`, its section of the case file, and the other commands on what it stores."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from estimate_cases import PILOTED, TINY, assert_same_answers, stored_answers, write_estimate
from support import contents, write_case

import dlra_mpi as dlra
from dlra_mpi.models.examples import EXAMPLES

pytestmark = pytest.mark.usefixtures("here")
FOR_A_RUN = "particles = 50\n[method]\nrank = 3\nshadows = 0\n[output]\nevery = 2\nobserve = [1]"


def sets(*overrides):
    return [word for override in overrides for word in ("--set", override)]


def facts(cli, path="out"):
    return json.loads(cli("info", path, "--json").ok().out)


@pytest.mark.parametrize(("kind", "d"), [(TINY, 8), (PILOTED, 1024)], ids=["tiny", "piloted"])
def test_the_command_gives_the_answers_of_the_python_call(cli, kind, d):
    out = cli("estimate", write_estimate(kind), "-q").ok().out
    assert Path("loads").read_text() == "loaded\n"
    own, (_, end, step, _, accuracy) = runpy.run_path("quantities.py"), kind
    quantities = {"field": "variance", "hot": own["hot"], "peak": dlra.Path([3], own["peak"])}
    settings = {"end": end, "step": step, "accuracy": accuracy, "refine": False, "seed": 1}
    answers = dlra.estimate(EXAMPLES["allen-cahn"](dimension=d), quantities, **settings)
    for name, answer in answers.items():
        assert stored_answers()[name] == pytest.approx(answer.value, rel=1e-9)
        assert stored_answers()[f"{name}_error"] == pytest.approx(answer.error, rel=1e-7)
    assert out.startswith(repr(answers).split("\n\n")[0])
    assert out.endswith("output  out\n")
    assert ("pilot of rank" in out) == (kind is PILOTED)


def test_the_keys_of_a_run_apply_or_are_ignored(cli):
    given = ("time.start=0.1", "method.order=1", "method.linear=implicit-euler", "ensemble.seed=5")
    more = ("method.linear_solver=iterative", "estimate.accuracy={variance=0.2}", "time.substeps=1")
    case = write_case(more="directory = 'there'\ntimes = [99]\n[method]\nrank = 1")
    cli("estimate", case, *sets(*given, *more, "estimate.absolute={mean=0.05}"), "-q").ok()
    dlra.estimate(
        EXAMPLES["allen-cahn"](dimension=32),
        {"mean": "mean", "variance": "variance"},
        **{"start": 0.1, "end": 0.2, "step": 0.02, "order": 1, "linear": "implicit-euler"},
        **{"accuracy": {"variance": 0.2}, "absolute": {"mean": 0.05}, "seed": 5},
        linear_solver="iterative",
        output="python",
    )
    assert_same_answers("there", "python")
    assert facts(cli, "there")["case"]["method"]["linear_solver"] == "iterative"
    assert cli("estimate", case, "--print-output").ok().out == "there\n"


def test_outputs_from_a_file_and_a_quantity_in_the_models_file(cli):
    Path("model.py").write_text(
        "import dlra_mpi as dlra\nprint('loaded')\n"
        "def build(): return dlra.SDE(2, noise=dlra.AdditiveNoise([1, 1]), initial=[3, 1])\n"
        "def gap(times, values): return values[-1, 0]\n"
    )
    np.save("C.npy", [1.0, -1.0])
    section = "[estimate.quantities]\ngap = { outputs = 'C.npy', function = 'model.py' }"
    done = cli("estimate", write_case("python = 'model.py'", section), "-q").ok()
    assert done.out.count("loaded") == 1
    assert stored_answers()["gap"] == pytest.approx(2)


HOT, PEAK = "estimate.quantities.hot", "estimate.quantities.peak"


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("estimate.accuracy=5", "estimate.accuracy = 5.0: it is relative"),
        ("estimate.accuracy=1%", "estimate.accuracy = '1%'"),
        ("estimate.absolute={hott=1}", "estimate.absolute = {'hott': 1}: 'hott' is no quantity"),
        ("estimate.refine=no", "estimate.refine = 'no': give true or false"),
        ("estimate.acuracy=1", "did you mean 'accuracy'"),
        ("estimate.quantities=mean", "write [estimate.quantities]"),
        ("estimate.quantities.accuracy=0.1", "move it above [estimate.quantities]"),
        ("estimate.quantities.absolute={hot=1}", "move it above [estimate.quantities]"),
        ("estimate.quantities.hot_error=mean", "estimate.quantities: the name"),
        (f"{HOT}=varience", f'{HOT} = \'varience\': give "mean", "variance"'),
        (f"{HOT}=[1]", f"{HOT} = [1]: give"),
        (f"{HOT}=none.py:hot", f"{HOT} = 'none.py:hot': none.py: no such file"),
        (f"{HOT}=quantities.py:cold", "has no function 'cold'; it has hot, peak"),
        (f"{HOT}=quantities.py:peak", f"{HOT} takes the arguments (times, values)"),
        (f"{HOT}=bad.py:scalar", "the quantity 'hot' returned a shape ()"),
        (f"{PEAK}={{outputs=[1]}}", f"{PEAK}.function is missing"),
        (f"{PEAK}.output=1", f"{PEAK}.output = 1: unknown key; did you mean 'outputs'"),
        (f"{PEAK}.outputs=[8]", f"{PEAK}.outputs = "),
        (f"{PEAK}.outputs=[]", f"{PEAK}.outputs = []: give at least one"),
        (f"{PEAK}.outputs=C.npy", f"{PEAK}.outputs = 'C.npy'"),
        (f"{PEAK}.function=3", f"{PEAK}.function = 3: give the path"),
        (f"{PEAK}.function=quantities.py:hot", "give a function f(times, values)"),
        ("time.substeps=4", "--set time.substeps=1 --set time.step=0.025"),
        ("time.step=-1", "time.step = -1"),
        ("method.order=3", "method.order = 3"),
        ("ensemble.seed=-1", "ensemble.seed = -1"),
    ],
)
def test_a_bad_value_is_named_as_in_the_case_file(cli, override, words):
    Path("bad.py").write_text("def scalar(X): return X.max()")
    for command in ("estimate", "check"):
        cli(command, write_estimate(), "--set", override).refused(words)
    assert not Path("out").exists()


def test_check_tries_the_estimate_and_any_run(cli):
    alone = cli("check", write_estimate()).ok().out
    assert "of field (8 entries), hot, peak, at order 2" in alone
    assert "not checked" in alone
    Path("loads").unlink()
    both = cli("check", write_estimate(more=FOR_A_RUN)).ok().out
    assert "hot, peak" in both
    assert "snapshots" in both
    assert "estimate" not in cli("check", write_case()).ok().out


def test_a_run_and_an_estimate_share_a_case_and_a_folder(cli):
    cli("run", write_estimate(more=FOR_A_RUN), "-q").ok()
    assert not Path("loads").exists()
    of_run, text = contents("out"), facts(cli)
    cli("estimate", "case.toml", "-q").ok()
    cli("estimate", "case.toml").refused("already holds an estimate", "--overwrite")
    cli("estimate", "case.toml", "-q", "--overwrite", *sets("estimate.accuracy=0.1")).ok()
    assert of_run.items() < contents("out").items()
    assert facts(cli) == text
    assert "dlra info out/estimate.h5" in cli("info", "out").ok().out
    estimate = facts(cli, "out/estimate.h5")
    assert estimate["case"]["estimate"]["accuracy"]["hot"] == 0.1
    cli("run", "case.toml", "-q", "--overwrite").ok()
    assert facts(cli, "out/estimate.h5") == estimate


def test_the_other_commands_on_an_estimate(cli):
    table = cli("estimate", write_estimate(), "-q").ok().out.removesuffix("output  out\n")
    for path in ("out", "out/estimate.h5"):
        out = cli("info", path).ok().out
        assert "status    finished" in out
        assert out.endswith(table)
    found = facts(cli)
    assert found["quantities"]["hot"]["value"] == stored_answers()["hot"]
    assert found["case"]["model"]["parameters"]["dimension"] == 8
    for command in (["analyze"], ["plot"], ["compare", "out"]):
        cli(*command, "out").refused("only an estimate", "dlra info")
    cli("analyze", "out/estimate.h5").refused("it is an estimate")
    cli("info", "out/run.h5").refused("only an estimate")
    cli("info", "other/estimate.h5").refused("does not exist")
    Path("out/estimate.h5").write_bytes(Path("out/estimate.h5").read_bytes()[:3000])
    cli("info", "out").refused("is damaged")
    cli("estimate", "case.toml", "--resume").refused("is damaged", "--overwrite")


def test_the_file_opens_in_xarray(cli):
    xarray = pytest.importorskip("xarray")
    cli("estimate", write_estimate(), "-q").ok()
    with xarray.open_dataset("out/estimate.h5") as data:
        assert (data.field.dims, data.field_error.shape, data.hot.dims) == (("unknown",), (8,), ())
        assert float(data.hot) == facts(cli)["quantities"]["hot"]["value"]


def test_a_resume_with_a_tighter_accuracy_adds_particles(cli):
    cli("estimate", write_estimate(), "-q", "--resume").ok()
    first = facts(cli)
    cli("estimate", "case.toml", "-q", "--resume").ok()
    assert facts(cli)["quantities"] == first["quantities"]
    cli("estimate", "case.toml", "-q", "--resume", *sets("estimate.accuracy=0.005")).ok()
    second = facts(cli)
    assert second["run_id"] == first["run_id"]
    assert second["particles"] > 2 * first["particles"]
    assert all(q["error"] <= 0.005 * q["value"] for q in second["quantities"].values())


def test_a_changed_model_or_quantity_is_refused(cli):
    np.save("x0.npy", np.full(8, 0.3))
    cli("estimate", write_estimate(more="[initial]\nstate = 'x0.npy'"), "-q").ok()
    before = contents("out")
    for override, words in {
        "model.parameters.sigma=0.123": "model.parameters.sigma was",
        "time.end=0.5": "time.end was",
        "estimate.quantities.field=mean": "estimate.quantities.field was",
        "estimate.quantities.more=mean": "estimate.quantities.more was",
        f"{PEAK}.outputs=[4]": "'peak'",
    }.items():
        cli("estimate", "case.toml", "--resume", "--set", override).refused("cannot resume", words)
    code = Path("quantities.py").read_text()
    Path("quantities.py").write_text(code.replace("> 0.5", "> 0.5001"))
    cli("estimate", "case.toml", "--resume").refused("the file of the quantity 'hot' changed")
    Path("quantities.py").write_text(f"# A comment changes nothing.\n{code}")
    np.save("x0.npy", np.full(8, 0.4))
    cli("estimate", "case.toml", "--resume").refused("data in initial.state")
    assert contents("out") == before
    np.save("x0.npy", np.full(8, 0.3))
    cli("estimate", "case.toml", "--resume", "-q").ok()


def test_an_estimate_keeps_its_start_when_the_earlier_run_goes_on(cli):
    first = ("run", write_case(TINY[0], name="first.toml"), "-q", "-o", "first")
    cli(*first).ok()
    case = write_estimate(more="[initial]\nrun = 'first'")
    cli("estimate", case, "-q", "-o", "whole").ok()
    assert cli("estimate", case, "-q", "--wall-time", "0.001").status == 75
    cli(*first, "--resume", "--set", "time.end=0.3").ok()
    cli("estimate", case, "-q", "--resume").ok()
    assert facts(cli)["case"]["time"]["start"] == pytest.approx(0.2)
    assert_same_answers("out", "whole")
    shutil.rmtree("first")
    cli("estimate", case, "--resume").refused("initial.run = 'first'", "Put it back")
