"""The manual's examples run, and its links and keys are current."""

import re
import shlex
import sys
from pathlib import Path

import pytest
from support import MPIEXEC, ROOT, launch, script, write_case

from dlra_mpi.cli.case import KEYS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / page).read_text())


def test_the_tutorial(here):
    out = ""
    for language, text in blocks("docs/tutorial.md"):
        if language != "sh":
            Path(text.split()[1]).write_text(text)
            continue
        for line in text.splitlines():
            program, *arguments = shlex.split(line)
            out += launch(*(MPIEXEC if program == "mpiexec" else [program]), *arguments).ok().out
    assert float(re.findall(r"pathwise error +(\S+)", out)[-1]) < 1e-2
    assert all(Path(name).exists() for name in ("band.pdf", "out/plots/paths.png"))


@pytest.mark.parametrize(
    "page", ["README.md", "docs/api.md", "docs/accuracy.md", "docs/file-format.md"]
)
def test_python_examples(cli, page):
    cli("run", write_case()).ok()
    code = "\n".join(text for language, text in blocks(page) if language == "python")
    assert script(code, n=0 if "xarray" in code else 2).ok().out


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


def test_the_accuracy_survey_runs(here):
    survey = [sys.executable, ROOT / "scripts/benchmarks/accuracy.py"]
    out = launch(*survey, "--only", "faint", "--seeds", "1", n=2).ok().out
    assert re.search(r"\| faint noise \| 0\.\d+ ", out)


def test_the_study_runs(here):
    study = [sys.executable, ROOT / "scripts/benchmarks/study.py"]
    out = launch(*study, "--only", "Burgers", "--particles", "40", "--shorten", "20").ok().out
    assert "| stratonovich-particles |" in out
    assert Path("study.png").exists()
