"""The manual's examples run, and its links and keys are current."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from jupyter_client import KernelManager
from manual import blocks, check_figure, code_of, follow
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook
from scipy.sparse.linalg import spsolve
from scipy.special import k1
from support import MPIEXEC, ROOT, launch, script, write_case

import dlra_mpi as dlra
from dlra_mpi.cli.case import KEYS
from dlra_mpi.models.model import Model

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


SCRIPTS = ["accuracy", "cluster", "estimates", "figures", "file-format", "low-rank", "models"]
SCRIPTS += ["results"]
# The other pages with examples, each of which has its own test here or in test_gallery.py
OTHERS = ["README", "command-line", "gallery", "tutorial"]


def answers_in(text):
    return np.array(re.findall(r"(\d\.\d+) ± (\d\.\d+)", text), float)


def assert_prints_what_it_shows(page, out):
    """Another processor may give other round-off, and so another answer within the error."""
    shown = answers_in("".join(text for language, text in blocks(page) if language == "text"))
    found = answers_in(out)
    assert len(found) == len(shown) > 0
    assert np.all(np.abs(found - shown)[:, 0] < 3 * np.hypot(found, shown)[:, 1])
    return found


def test_every_page_with_python_is_run():
    names = {page.stem for page in PAGES if code_of(page)}
    assert names == {*SCRIPTS, *OTHERS}


@pytest.mark.long
def test_the_readme(here):
    out = script(code_of("README.md"), n=2, timeout=200).ok().out
    assert_prints_what_it_shows("README.md", out.splitlines()[0])


def in_a_notebook(*cells):
    """The outputs of these cells in a fresh Jupyter kernel"""
    notebook = new_notebook(cells=[*map(new_code_cell, cells)])
    manager = KernelManager(transport="ipc", ip="kernel")  # a socket file in this folder
    try:
        NotebookClient(notebook, manager, timeout=200).execute()
    finally:
        if manager.has_kernel:
            manager.shutdown_kernel(now=True)
    return [item for cell in notebook.cells for item in cell.outputs]


@pytest.mark.long
def test_a_notebook_shows_every_figure_if_ours_is_the_first(here):
    solved = "import dlra_mpi as dlra; r = dlra.solve(dlra.SDE(3), end=1, step=1, particles=2)"
    outputs = in_a_notebook(solved, "r.plot(size=(3, 3))", "r.plot()", "r")
    assert sum("image/png" in item.get("data", {}) for item in outputs) == 2
    assert "error budget" in outputs[-1]["data"]["text/plain"]


@pytest.mark.long
def test_the_tutorial_in_a_notebook(here):
    cells = [text for language, text in blocks("docs/tutorial.md") if language == "python"]
    # With matplotlib 3.8, a notebook shows its first figure one cell late, whoever draws it.
    outputs = in_a_notebook(*cells, "pass")
    assert not [item for item in outputs if item.get("name") == "stderr"]
    out = "".join(item.get("text", "") for item in outputs)
    run, answer, coarse, fine = assert_prints_what_it_shows("docs/tutorial.md", out)
    assert answer[1] <= 0.01 * answer[0]
    assert abs(fine[0] - run[0]) < 0.01 * run[0] < abs(coarse[0] - run[0])
    assert "image/png" in outputs[-1]["data"]
    check_figure("river.png", "river.png", "docs/tutorial.md")


@pytest.mark.long
def test_the_guide_to_the_command_line(cli):
    out = follow("docs/command-line.md", cli=cli)
    assert "as leg 2" in out
    assert float(re.findall(r"pathwise error +(\S+)", out)[-1]) < 1e-2
    assert re.search(r"\narrived +0\.\d+", out)
    assert all(Path("out/plots", name).exists() for name in ("paths.png", "exceedance.png"))


@pytest.mark.long
def test_the_demo(here):
    """Its commands, without the installation."""
    shutil.copytree(ROOT / "scripts/demo-case", "scripts/demo-case")
    Path("scripts/setup").symlink_to(shutil.which("true"))
    text = (ROOT / "scripts/demo").read_text().replace("mpiexec", shlex.join(MPIEXEC))
    Path("scripts/demo").write_text(text)
    done = launch("bash", "scripts/demo", timeout=230).ok()
    assert "warning" not in done.err
    assert re.search(r"sampled in (\d+) of \1 steps", done.out)
    assert "pilot of rank" in done.out
    assert "ran in full order, as" not in done.out
    peak, error, bias = map(float, re.search(r"\npeak +(\S+) +(\S+) +(\S+)", done.out).groups())
    assert np.hypot(error, bias) < 3.1e-3 * peak  # the printed errors are rounded
    check_figure("demo/out/plots/exceedance.png", "demo.png", "README.md")
    program, *coarse = shlex.split(done.out.splitlines()[-1])
    out = launch(Path(program).name, *coarse, timeout=200).ok().out
    assert float(re.search(r"\npeak +(\S+)", out)[1]) < 0.95 * peak  # the grid is needed


@pytest.mark.long
@pytest.mark.parametrize("name", SCRIPTS)
def test_python_examples(cli, name):
    page = f"docs/{name}.md"
    if name == "file-format":
        cli("run", write_case()).ok()
    done = script(code_of(page), n=0 if name in ("file-format", "figures") else 2, timeout=200).ok()
    assert "Warning" not in done.err
    if name == "figures":
        check_figure("panels.png", "panels.png", page)
        ((_, command),) = (block for block in blocks(page) if block[0] == "sh")
        assert cli(*shlex.split(command)[1:]).ok().out == "out/plots/exceedance.pdf\n"
        assert b"/Type3" not in Path("panels.pdf").read_bytes()
    else:
        assert done.out


def test_a_pulse_between_the_steps_is_not_seen_as_the_manual_warns():
    def drift(t, X):
        return 0 * X + (0.11 < t < 0.14)

    long, short = (
        dlra.solve(dlra.SDE(1, drift=drift), end=0.2, step=step, particles=2, order=2, seed=1)
        for step in (0.1, 0.001)
    )
    assert long.mean == 0
    assert short.mean == pytest.approx(0.03, abs=0.002)


@pytest.fixture(scope="module")
def names():
    """The models of docs/models.md"""
    found = {}
    for _, text in blocks("docs/models.md"):
        exec(re.sub(r"(?m)^(print|result).*", "", text), found)
    return found


def test_the_manuals_plain_drifts_are_recorded(names):
    for name in ("field", "slab", "disc", "waves", "burgers", "rod"):
        assert not Model.of(names[name]).recorded(0.0).plain


def test_the_manuals_slab_has_its_boundary_values(names):
    slab = names["slab"]
    slab.noise, slab.drift = None, slab.drift[0]
    steady = dlra.solve(slab, end=50, step=5, particles=1, linear="implicit-euler").mean
    assert steady == pytest.approx(3 - slab.coordinates[:, 0], abs=1e-3)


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
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w-]", "", text.replace(" ", "-")) for text in headings]
