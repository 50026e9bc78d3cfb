"""The package as users install and import it."""

import ast
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest
from support import ROOT, launch, script

import dlra_mpi

# A layer imports only from those before it.
LAYERS = (
    "base",
    "models",
    "readers",
    "evaluation",
    "integrators",
    "estimation",
    "storage",
    "analysis",
    "driver",
    "cli",
)


def test_imports_point_one_way():
    for place, layer in enumerate(LAYERS):
        for path in (ROOT / "dlra_mpi" / layer).rglob("*.py"):
            to_top = len(path.relative_to(ROOT / "dlra_mpi").parts)
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == to_top:
                    assert node.module.split(".")[0] in (*LAYERS[:place], "version"), path


def test_importing_starts_no_mpi_and_installs_no_hook(here):
    script(
        "import signal, sys\n"
        "hooks = lambda: (sys.excepthook, [signal.getsignal(n) for n in signal.valid_signals()])\n"
        "before = hooks()\n"
        "from dlra_mpi import *\n"
        "import h5py\n"
        "assert hooks() == before\n"
        "assert 'mpi4py.MPI' not in sys.modules or h5py.get_config().mpi\n"
    ).ok()


def test_the_public_names():
    """A name that is here stays, for the programs that use it."""
    promised = (
        "SDE AdditiveNoise LinearNoise ScaledNoise DiagonalNoise GeneralNoise Pointwise Stencil "
        "Term Gaussian solve Result Stopped open_run Run Snapshot Estimate compare InputError "
        "RunError estimate Path linear"
    )
    assert all(getattr(dlra_mpi, name).__doc__ for name in promised.split())
    assert set(dlra_mpi.__all__) == {*promised.split(), "__version__"}


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.long
def test_installed_outside_the_checkout(here, tmp_path, source):
    clone, site = tmp_path / "clone", tmp_path / "site"
    ignored = shutil.ignore_patterns(".*", "*.egg-info", "build", "demo", "out", "__pycache__")
    shutil.copytree(ROOT, clone, symlinks=True, ignore=ignored)
    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
    if source == "wheel":
        launch(*pip, "wheel", "--no-deps", "-w", tmp_path, clone).ok()
        (target,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
            launch(*git, *command).ok()
        target = f"git+{clone.as_uri()}"
    # A new environment that borrows the dependencies, but not the project, from this one.
    launch(sys.executable, "-m", "venv", "--without-pip", site).ok()
    (packages,) = site.glob("lib/python*/site-packages")
    launch(*pip, "--python", site / "bin/python", "install", "--no-deps", target).ok()
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    for library in Path(sys.prefix, "lib").glob("*mpi*"):
        (site / "lib" / library.name).symlink_to(library)
    shutil.rmtree(clone)

    assert (packages / "dlra_mpi/py.typed").exists()
    small = "--set model.parameters.dimension=32 --set ensemble.particles=99 --set time.end=0.1"
    for command in (
        "init allen-cahn",
        f"run allen-cahn.toml {small}",
        "analyze out",
        "plot out",
        "init slurm",
    ):
        launch(site / "bin/dlra", *command.split()).ok()
    assert all(Path(name).exists() for name in ("out/plots/mean.png", "slurm/run.sbatch"))
