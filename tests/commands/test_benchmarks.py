"""The benchmarks run, at tiny sizes."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, launch, script

pytestmark = pytest.mark.long


def test_the_accuracy_survey_runs(here):
    survey = [sys.executable, ROOT / "scripts/benchmarks/accuracy.py"]
    out = launch(*survey, "--only", "faint", "--seeds", "1", n=2).ok().out
    assert re.search(r"\| faint noise \| 0\.\d+ ", out)


def test_one_process_can_build_the_models_of_the_survey_alone(here):
    """Each process has its own share of the survey, so a collective call in a model would hang."""
    text = (
        f"import sys; sys.path.insert(0, {str(ROOT / 'scripts/benchmarks')!r})\n"
        "import accuracy\n"
        "from mpi4py import MPI\n"
        "if MPI.COMM_WORLD.rank == 0:\n"
        "    print(*(case()[0].dimension for case in accuracy.cases(None).values()))\n"
        "MPI.COMM_WORLD.barrier()\n"
    )
    assert "128" in script(text, n=2, timeout=60).ok().out.split()  # Kuramoto-Sivashinsky


def test_the_benchmark_of_whole_runs_runs(here):
    job = '{"run": ["navier-stokes", {"points": 8}, 0.1, 0.05, 100, 20]}'
    out = launch(sys.executable, ROOT / "scripts/benchmarks/whole_runs.py", job).ok().out
    assert 0 < json.loads(out)["error"] < 1e-2


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_compiled_baselines_solve_our_model(here):
    """C takes the steps of full order. XMDS2, where it is installed, takes steps of its own."""
    done = script(
        f"import sys; sys.path.insert(0, {str(ROOT / 'scripts/benchmarks')!r})\n"
        "from compiled import *\n"
        "sde = model('allen-cahn', dimension=128)\n"
        "print(*(gap_from_full_order(sde, 0.5, 0.05, order, 8) for order in (1, 2)))\n"
        "if XMDS:\n"
        "    print(*errors(run_xmds(128, 1, 0.1, 32, 8), run_c(sde, 1, 0.1, 32, 2, 8, 8)))\n"
    )
    of_c, *of_xmds = ([*map(float, line.split())] for line in done.ok().out.splitlines())
    assert max(of_c) < 1e-12
    assert np.all(np.array(of_xmds) < 2e-3)  # other paths would give 0.2


def test_the_benchmarks_of_estimate_run(here):
    command = [sys.executable, ROOT / "scripts/benchmarks/estimates.py", "--quick"]
    parts = [f"--only={part}" for part in ("coverage", "speed", "races")]
    out = launch(*command, *parts, "--model=average", "--model=porous", timeout=200).ok().out
    assert len(re.findall(r"\| porous \| ", out)) == 2
    assert "| average | " in out
    assert Path("races.png").exists()


def test_the_benchmark_of_the_field_suite_runs(here):
    command = [sys.executable, ROOT / "scripts/benchmarks/main.py", "--quick", "--only=field"]
    models = ["--model=porous", "--model=lorenz96", f"--baseline={ROOT}"]
    out = launch(*command, *models, timeout=200).ok().out
    errors = re.findall(r"(?m)^\| `\w+` \| \d+ \| \d+ \| (\S+e-\d+) \|", out)
    assert len(errors) == 2
    assert max(map(float, errors)) < 1e-2


def test_the_benchmark_of_plain_drifts_runs(here):
    command = [
        sys.executable,
        ROOT / "scripts/benchmarks/plain.py",
        "--points=16",
        "--particles=50",
    ]
    errors = re.findall(r"(?m)\| (\S+e-\d+) \|$", launch(*command, timeout=200).ok().out)
    assert len(errors) == 5
    assert max(map(float, errors)) < 1e-2


def test_the_study_runs(here):
    study = [sys.executable, ROOT / "scripts/benchmarks/study.py"]
    out = launch(*study, "--only", "Burgers", "--particles", "40", "--shorten", "20").ok().out
    assert "| stratonovich-particles |" in out
    assert Path("study.png").exists()
