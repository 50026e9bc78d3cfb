"""A baseline from the field: Allen-Cahn in XMDS2, on the Brownian paths of a run."""

import re
import shutil
import string
import subprocess
import tempfile
from pathlib import Path

import h5py
import numpy as np
from scipy.interpolate import CubicSpline
from tuned_c import SEED, Outcome

from dlra_mpi.base.keyed import Increments
from dlra_mpi.models.examples.parts import interior

XMDS = shutil.which("xmds2")


def run_xmds(d: int, end: float, step: float, particles: int, substeps: int = 1) -> Outcome:
    """The time is XMDS2's own figure, which leaves out compiling and planning the transforms."""
    dt, steps = step / substeps, round(end / step) * substeps
    template = string.Template(Path(__file__).with_name("allen_cahn.xmds").read_text())
    paths = (Increments(SEED, index, substeps, 8, particles, dt) for index in range(steps))
    rates = np.array([path.span(slice(0, particles)) / dt for path in paths])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sizes = {"points": d, "particles": particles, "end": end, "steps": steps}
        (folder / "allen_cahn.xmds").write_text(template.substitute(sizes))
        rates.transpose(2, 0, 1).tofile(folder / "increments.bin")
        for command in ([XMDS, "allen_cahn.xmds"], ["./allen_cahn"]):
            done = subprocess.run(
                command, cwd=folder, capture_output=True, text=True, check=True, timeout=1800
            )
        with h5py.File(folder / "allen_cahn.h5") as file:
            x, mean, square = (
                file[f"1/{key}"][()].ravel() for key in ("x", "mean_value", "mean_square")
            )
    seconds = float(re.search(r"simulation is: (\S+) seconds", done.stdout + done.stderr)[1])
    # Its points lie between ours.
    mean, variance = CubicSpline(x, [mean, square - mean**2], axis=1)(interior(d))
    return Outcome(seconds, mean, variance)
