"""The strongest baseline: Allen-Cahn in tuned C, on the Brownian paths of a run."""

import ctypes
import os
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import dlra_mpi as dlra
from dlra_mpi.base.arrays import empty_aligned
from dlra_mpi.base.keyed import Increments

COMPILER = shutil.which(os.environ.get("CC", "cc"))
LANES = (8, 16, 32)
SEED = 1


@dataclass(frozen=True)
class Outcome:
    seconds: float  # of the processor, with the noise
    mean: np.ndarray
    variance: np.ndarray
    error: float | None = None  # that a run of ours measured
    last: np.ndarray | None = None  # the last `lanes` particles of the C code


@cache
def _compiled(order: int, lanes: int) -> Any:
    flags = ["-O3", "-march=native", "-fopenmp-simd", "-shared", "-fPIC"]
    source = Path(__file__).with_name("allen_cahn.c")
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "allen_cahn.so"
        sizes = [f"-DORDER={order}", f"-DLANES={lanes}"]
        subprocess.run([COMPILER, *flags, *sizes, source, "-o", library], check=True, timeout=120)
        run = ctypes.CDLL(str(library)).run
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    run.argtypes, run.restype = [*[ctypes.c_long] * 3, *[ctypes.c_double] * 2, *[array] * 7], None
    return run


def run_c(
    sde: dlra.SDE,
    end: float,
    step: float,
    particles: int,
    order: int,
    lanes: int,
    substeps: int = 1,
) -> Outcome:
    """As `solve` in full order, for the example allen-cahn and a multiple of `lanes` particles."""
    run, d, dt = _compiled(order, lanes), sde.dimension, step / substeps
    steps, groups, B = round(end / dt), particles // lanes, np.ascontiguousarray(sde.noise.additive)
    u, past, sums = (empty_aligned(shape) for shape in ((d + 1, lanes), (d + 1, lanes), (d, 2)))
    dW = empty_aligned((groups * steps, 8 * lanes)).reshape(groups, steps, 8, lanes)
    u[:] = past[:] = sums[:] = dW[:] = 0.0
    started = time.process_time()
    for index in range(steps):
        drawn = Increments(SEED, index, substeps, 8, particles, dt).span(slice(0, particles))
        dW[:, index] = drawn.reshape(8, groups, lanes).transpose(1, 0, 2)
    c = dt / 2 * sde.linear[0, 1]
    run(d, groups, steps, dt, c, sde.initial.mean, B, dW, np.empty(d), u, past, sums)
    seconds, (mean, squares) = time.process_time() - started, sums.T / particles
    return Outcome(seconds, mean, squares - mean**2, last=u[:d])


def gap_from_full_order(sde: dlra.SDE, end: float, step: float, order: int, lanes: int) -> float:
    """The largest, over the largest entry, on two groups of particles."""
    settings = {"end": end, "step": step, "particles": 2 * lanes, "order": order}
    full = dlra.solve(sde, **settings, seed=SEED, formulation="full-order", shadows=0)
    found, X = run_c(sde, **settings, lanes=lanes), full.particles()
    gaps = (found.last - X[:, lanes:], found.mean - full.mean, found.variance - full.variance)
    return float(max(np.abs(gap).max() for gap in gaps) / np.abs(X).max())
