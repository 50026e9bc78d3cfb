"""The manual's examples run, and its links and keys are current."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from manual import blocks, follow
from scipy.sparse.linalg import spsolve
from scipy.special import k1
from support import ROOT, launch, script, write_case

import dlra_mpi as dlra
from dlra_mpi.cli.case import KEYS
from dlra_mpi.models.model import Model

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.long
def test_the_tutorial(cli):
    out = follow("docs/tutorial.md", cli=cli)
    assert "as leg 2" in out
    assert float(re.findall(r"pathwise error +(\S+)", out)[-1]) < 1e-2
    assert all(Path(name).exists() for name in ("band.pdf", "out/plots/paths.png"))


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(
            pytest.param(f"docs/{name}.md", marks=pytest.mark.long)
            for name in ("api", "models", "accuracy", "file-format", "results", "estimates")
        ),
    ],
)
def test_python_examples(cli, page):
    cli("run", write_case()).ok()
    code = "\n".join(text for language, text in blocks(page) if language == "python")
    assert script(code, n=0 if "file-format" in page else 2).ok().out


@pytest.fixture(scope="module")
def names():
    """The models of docs/models.md"""
    found = {}
    for _, text in blocks("docs/models.md"):
        exec(re.sub(r"(?m)^(print|result).*", "", text), found)
    return found


def test_the_manuals_plain_drifts_are_recorded(names):
    for name in ("field", "disc", "waves", "burgers", "rod"):
        assert not Model.of(names[name]).recorded(0.0).plain


def test_the_manuals_noises_have_the_stated_covariances(names):
    B, x = names["coloured"].additive(np.eye(names["n"])), names["x"]
    assert (B @ B.T)[0, :40] == pytest.approx(np.exp(-(x[:40] ** 2) / (2 * 0.3**2)), abs=1e-9)
    # Matérn's covariance of smoothness 1 is κr K₁(κr), but for the mesh and the wall.
    E, r = names["E"], np.hypot(names["px"], names["py"])
    B = spsolve(E.tocsc(), names["matern"].additive(np.eye(len(r))))
    near, kr = (r > 0.1) & (r < 0.5), 8**0.5 / 0.5 * r
    assert (B @ B[r.argmin()])[near] == pytest.approx(kr[near] * k1(kr[near]), abs=0.04)
    forced = dlra.solve(names["forced"], end=0.5, step=0.01, particles=4000, order=2, seed=1)
    assert forced.variance[-2:] == pytest.approx([1, 1], abs=4 * (2 / 4000) ** 0.5)


def test_the_complex_equation_and_the_finite_elements_of_the_manual(names):
    """Without noise: a plane wave turns at a known rate, and a constant solves u' = u − u³."""
    waves, disc, x, alpha, beta, nu = map(names.get, ["waves", "disc", "x", "alpha", "beta", "nu"])
    waves.noise = disc.noise = None
    disc.initial = dlra.Gaussian(0.5)
    z, u = (dlra.solve(sde, end=0.5, step=0.002, particles=1).mean for sde in (waves, disc))
    turned = (1 - nu) ** 0.5 * np.exp(1j * (x - 0.5 * (alpha * nu + beta * (1 - nu))))
    assert z == pytest.approx(np.r_[turned.real, turned.imag], abs=2e-3)
    assert u == pytest.approx((1 + 3 / np.e) ** -0.5, abs=1e-4)


def test_every_key_is_documented():
    documented = set(re.findall(r"`(\w+\.\w+)`", (ROOT / "docs/case-files.md").read_text()))
    assert {f"{section}.{key}" for section, keys in KEYS.items() for key in keys} <= documented


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [heading.replace(" ", "-") for heading in headings]


@pytest.mark.long
def test_the_accuracy_survey_runs(here):
    survey = [sys.executable, ROOT / "scripts/benchmarks/accuracy.py"]
    out = launch(*survey, "--only", "faint", "--seeds", "1", n=2).ok().out
    assert re.search(r"\| faint noise \| 0\.\d+ ", out)


@pytest.mark.long
def test_the_benchmark_of_whole_runs_runs(here):
    job = '{"run": ["navier-stokes", {"points": 8}, 0.1, 0.05, 100, 20]}'
    out = launch(sys.executable, ROOT / "scripts/benchmarks/whole_runs.py", job).ok().out
    assert 0 < json.loads(out)["error"] < 1e-2


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.long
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


@pytest.mark.long
def test_the_benchmarks_of_estimate_run(here):
    command = [sys.executable, ROOT / "scripts/benchmarks/estimates.py", "--quick"]
    parts = [f"--only={part}" for part in ("coverage", "speed", "races")]
    out = launch(*command, *parts, "--model=average", "--model=porous", timeout=200).ok().out
    assert len(re.findall(r"\| porous \| ", out)) == 2
    assert "| average | " in out
    assert Path("races.png").exists()


@pytest.mark.long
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


@pytest.mark.long
def test_the_study_runs(here):
    study = [sys.executable, ROOT / "scripts/benchmarks/study.py"]
    out = launch(*study, "--only", "Burgers", "--particles", "40", "--shorten", "20").ok().out
    assert "| stratonovich-particles |" in out
    assert Path("study.png").exists()
