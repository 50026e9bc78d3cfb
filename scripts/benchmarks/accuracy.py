"""Hold the errors that default runs report against the true ones, over many seeds."""

import argparse
import itertools
import logging
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import field
import numpy as np
from common import DATA, DATA_HELP, model, print_table
from mpi4py import MPI

import dlra_mpi as dlra

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import hard_models
from reference import pathwise

TOLERANCES = (1e-1, 1e-2, 1e-3)
FINE = 16  # substeps of the run that stands in for the exact solution
Case = Callable[[], tuple[dlra.SDE, dict[str, Any]]]  # gives the model, and the keywords of its run
# The field suite, with the points that keep a survey short
FIELD_POINTS = {
    "porous": 32,
    "random_diffusion": 24,
    "burgers_ou": 384,
    "sine_gordon": 128,
    "navier_stokes": 24,
    "gross_pitaevskii": 256,
    "allen_cahn_q": 12,
    "lorenz96": 40,
}


def case_of(make: Callable[[], dlra.SDE], end: float, step: float, particles: int = 500) -> Case:
    return lambda: (make(), {"end": end, "step": step, "particles": particles})


def of_field(name: str) -> tuple[dlra.SDE, dict[str, Any]]:
    sde, run = getattr(field, name)(FIELD_POINTS[name])
    return sde, run | {"particles": 1000}


def cases(data: str | None) -> dict[str, Case]:
    labels = {"components": {"v": 100, "w": 100}, "scale": {"v": 100, "w": 1}}
    scaled = partial(model, "allen-cahn", dimension=256, noise="scaled")
    found = {
        "Allen-Cahn": case_of(partial(model, "allen-cahn", dimension=256), 2, 0.01),
        "the same, scaled noise": case_of(scaled, 2, 0.01),
        "Allen-Cahn in 2-D": case_of(partial(model, "allen-cahn-2d", points=20), 1, 0.01),
        "Burgers": case_of(partial(model, "burgers", dimension=256), 1, 0.005),
        "advection-diffusion": case_of(partial(model, "advection-diffusion", points=20), 2, 0.01),
        "geometric Brownian motion": case_of(partial(model, "gbm"), 1, 0.004),
        "FitzHugh-Nagumo": case_of(partial(hard_models.nerve, 100, **labels), 60, 0.2),
        "Kuramoto-Sivashinsky": case_of(partial(hard_models.flame, 1e-3), 50, 0.2),
        "faint noise": case_of(hard_models.faint, 1, 0.1),
        "a rare reaction": case_of(partial(hard_models.kindling, 1.2), 0.4, 0.01, 3000),
        "the same, in Allen-Cahn": case_of(hard_models.sparks, 2, 0.02, 2000),
    }
    found |= {f"`{name}`": partial(of_field, name) for name in FIELD_POINTS}
    public = {
        "rail_371": (4500, 20),
        "building": (10, 0.01),
        "iss1R": (10, 0.02),
        "heat-cont": (60, 0.05),
        "pde": (0.05, 1e-4),
    }
    for name, times in public.items() if data else ():
        found[name] = case_of(partial(model, f"{data}/{name}.mat"), *times)
    return found


def survey(case: Case, seed: int) -> list[dict[str, float]]:
    """A row for each tolerance."""
    sde, sizes = case()
    scale = 1.0 if sde.scale is None else sde.scale[:, None]

    def run(**method: Any) -> tuple[dlra.Result, np.ndarray]:
        result = dlra.solve(sde, seed=seed, comm=MPI.COMM_SELF, **sizes, **method)
        return result, result.particles() / scale

    full, fine = (run(formulation="full-order", shadows=0, substeps=n)[1] for n in (1, FINE))
    rows = []
    for tolerance in TOLERANCES:
        result, X = run(tolerance=tolerance)
        true = pathwise(X, full)
        rows.append(
            {
                "true": true / tolerance,
                "error": result.error / true,
                "step": result.step_error / pathwise(fine, full),
                "rank": result.rank,
                "warned": bool(result.warnings),
            }
        )
    return rows


def cells(runs: list[list[dict[str, float]]]) -> list[str]:
    def spread(key: str) -> str:
        low, middle, high = np.quantile([row[key] for rows in runs for row in rows], [0, 0.5, 1])
        return f"{middle:.2f} ({low:.2f} to {high:.2f})"

    ranks = " / ".join(
        f"{np.median([r['rank'] for r in rows]):.0f}" for rows in zip(*runs, strict=True)
    )
    warned = sum(row["warned"] for rows in runs for row in rows)
    return [spread("true"), spread("error"), spread("step"), ranks, str(warned)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/accuracy", description=__doc__)
    parser.add_argument("--data", default=DATA, help=DATA_HELP)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", default="", metavar="TEXT", help="models with this in the title")
    options, world = parser.parse_args(), MPI.COMM_WORLD
    warnings.simplefilter("ignore", RuntimeWarning)  # they are counted
    logging.disable()  # the cases are too small for low rank to pay
    chosen = {title: case for title, case in cases(options.data).items() if options.only in title}
    jobs = list(itertools.product(chosen, range(1, options.seeds + 1)))
    mine = [(title, survey(chosen[title], seed)) for title, seed in jobs[world.rank :: world.size]]
    done = world.allreduce(mine)
    if world.rank == 0:
        heads = ["model", "true error / tolerance", "`error` / true", "`step_error` / true"]
        rows = ([t, *cells([rows for title, rows in done if title == t])] for t in chosen)
        print_table("Median (least to most)", [*heads, "final rank", "warnings"], rows)
        every = [row for _, rows in done for row in rows]
        silent = sum(row["true"] > 1 and not row["warned"] for row in every)
        median = np.median([row["true"] for row in every])
        print(f"\nOf {len(every)} runs, {silent} miss the tolerance without a warning. ", end="")
        print(f"The median true error is {median:.2f} of it.")


if __name__ == "__main__":
    main()
