"""Time whole runs with default settings against full order. As a script it is one of them."""

import json
import logging
import sys
import time
from typing import Any

import numpy as np
import scipy.fft
from common import model, peak_memory, print_table, worker

import dlra_mpi as dlra
from dlra_mpi.base.memory import size_text

Job = dict[str, Any]
# The model, its parameters, end, step, particles, and those that also run in full order.
RUNS = {
    "Navier-Stokes, 96²": ("navier-stokes", {"points": 96}, 2.0, 0.025, 20_000, 280),
    "Allen-Cahn, finite elements": ("elements", {"points": 20_000}, 2.0, 0.025, 50_000, 128),
    "Allen-Cahn, 64³": ("allen-cahn-3d", {"points": 64}, 0.2, 0.02, 10_000, 32),
    "Allen-Cahn, 100³": ("allen-cahn-3d", {"points": 100}, 0.2, 0.02, 10_000, 24),
    "the same, by sine transform": (
        *("allen-cahn-3d", {"points": 100, "sine_transform": True}),
        *(0.2, 0.02, 10_000, 24),
    ),
}
_SHADOWS = 16  # the first particles steer the rank, so the error is taken on the others


def elements(points: int) -> dlra.SDE:
    """Allen-Cahn on the unit disc, by linear elements on a Delaunay mesh."""
    from scipy.spatial import Delaunay
    from skfem import Basis, ElementTriP1, MeshTri
    from skfem.models.poisson import laplace, mass

    turns = np.arange(points) + 0.5
    z = np.sqrt(turns / points) * np.exp(1j * np.pi * (3 - 5**0.5) * turns)
    nodes = np.array([z.real, z.imag])
    basis = Basis(MeshTri(nodes, Delaunay(nodes.T).simplices.T.copy()), ElementTriP1())
    M, (x, y) = mass.assemble(basis), nodes
    shapes = [np.cos(np.pi * (i * x + j * y) / 2 + i) for i in range(3) for j in range(2)]
    return dlra.SDE(
        points,
        mass=M,
        linear=-0.01 * laplace.assemble(basis),
        drift=dlra.Term(lambda t, u: u - u * u * u, reads=[0], then=M),
        noise=dlra.AdditiveNoise(0.05 * M @ np.column_stack(shapes)),
        initial=0.6 * np.sin(np.pi * x) * np.cos(np.pi * y / 2),
    )


def with_shared_transforms(sde: dlra.SDE) -> dlra.SDE:
    """Navier-Stokes as one would write it for full order: 7 FFTs for the drift, in place of 10."""
    n = sde.grid[0]
    ky, kx = np.meshgrid(np.fft.fftfreq(n, 1 / n), np.fft.rfftfreq(n, 1 / n), indexing="ij")
    kept = 3 * np.maximum(abs(kx), abs(ky)) < n
    stream = kept / np.maximum(kx**2 + ky**2, 1)
    symbols = (1j * ky * stream, -1j * kx * stream, 1j * kx * kept, 1j * ky * kept)

    def drift(t: float, X: np.ndarray) -> np.ndarray:
        waves = scipy.fft.rfft2(X.T.reshape(-1, n, n))
        u, v, wx, wy = (scipy.fft.irfft2(s * waves, (n, n), overwrite_x=True) for s in symbols)
        u *= wx
        u += np.multiply(v, wy, out=v)
        waves = scipy.fft.rfft2(u)
        waves *= -1.0 * kept
        return scipy.fft.irfft2(waves, (n, n), overwrite_x=True).reshape(-1, n * n).T

    sde.drift = drift
    return sde


def run(job: Job) -> Job:
    from mpi4py import MPI

    logging.disable()
    name, parameters, end, step, particles, few = job["run"]
    sde = elements(**parameters) if name == "elements" else model(name, **parameters)
    settings = {"end": end, "step": step, "seed": 1}
    started = time.perf_counter()
    result = dlra.solve(sde, particles=particles, **settings)
    found = {"seconds": time.perf_counter() - started, "memory": peak_memory(MPI.COMM_WORLD)}
    found |= {"d": sde.dimension, "steps": result.steps, "rank": int(result.series["rank"].max())}

    settings |= {"particles": few, "formulation": "full-order", "shadows": 0}
    full = dlra.solve(sde, **settings)
    baselines = [full]
    if name == "navier-stokes":
        baselines.append(dlra.solve(with_shared_transforms(sde), **settings))
        assert np.allclose(baselines[1].mean, full.mean)
    others = range(_SHADOWS, few)
    gap = result.particles(others) - full.particles(others)
    found["error"] = float(np.sqrt(np.mean(gap**2) / result.variance.mean()))
    steps = (baseline._index.summary["stepping"]["seconds"] for baseline in baselines)
    found["full_order"] = [seconds * particles / few for seconds in steps]
    return found | {"solver": result._index.summary["solver"] or "direct"}


def print_whole_runs(quick: bool, rounds: int) -> None:
    rows = []
    for title, (name, parameters, end, step, particles, few) in RUNS.items():
        if quick:
            parameters = parameters | {"points": parameters["points"] // 12}
            end, particles, few = 2 * step, particles // 100, 20
        print(title, file=sys.stderr, flush=True)
        case = (name, parameters, end, step, particles, few)
        runs = [worker("whole_runs.py", {"processes": 2, "run": case})]
        while len(runs) < rounds and runs[0]["d"] < 10**6:  # the largest take minutes
            runs.append(worker("whole_runs.py", {"processes": 2, "run": case}))
        found = min(runs, key=lambda run: run["seconds"])
        sizes = (f"{size:,}" for size in (found["d"], particles, found["steps"], found["rank"]))
        seconds, full = found["seconds"], np.min([run["full_order"] for run in runs], axis=0)
        cost = [f"{seconds:.1f} s", " or ".join(f"{slow:,.0f} s" for slow in full)]
        cost.append(" or ".join(f"{slow / seconds:.0f}" for slow in full))
        rest = [f"{found['error']:.1e}", size_text(found["memory"]), found["solver"]]
        rows.append([title, *sizes, *cost, *rest])
    heads = ["case", "d", "M", "steps", "largest rank", "time", "full order", "times faster"]
    print_table("Whole runs", [*heads, "error", "peak memory", "solver"], rows)


if __name__ == "__main__":
    from mpi4py import MPI

    measured = run(json.loads(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))
