"""Time `solve` on the field suite against full order, and against an earlier checkout if given.

As a script it is one such run.
"""

import inspect
import json
import logging
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import field
import numpy as np
from common import duration, print_table, worker

import dlra_mpi as dlra

Job = dict[str, Any]
LOW_RANK = (
    "random_diffusion",
    "burgers_ou",
    "porous",
    "sine_gordon",
    "navier_stokes",
    "gross_pitaevskii",
)
# Low rank is hopeless on these, so an earlier checkout is timed on them only in full order.
FULL_RANK = ("allen_cahn_q", "lorenz96")
PARTICLES = 10_000
_FEW = 512  # particles in full order, for its time and for the true error


def problem(job: Job, plain: bool = False) -> tuple[dlra.SDE, Job]:
    make = getattr(field, job["model"])
    form = {"plain": plain} if "plain" in inspect.signature(make).parameters else {}
    sde, run = make(*job["size"], **form)
    return sde, run | {"seed": 1, "progress": False}


def in_full_order(job: Job, plain: bool = False) -> dlra.Result:
    sde, run = problem(job, plain)
    few = min(_FEW, job["particles"])
    return dlra.solve(sde, particles=few, formulation="full-order", shadows=0, **run)


def full_order(job: Job) -> Job:
    """The steps of all particles, with the quicker of a plain drift and its terms."""
    runs = [in_full_order(job, plain) for plain in (False, True)]
    seconds = min(result._index.summary["stepping"]["seconds"] for result in runs)
    return {"seconds": seconds * job["particles"] / min(_FEW, job["particles"])}


def low_rank(job: Job) -> Job:
    sde, run = problem(job)
    started = time.perf_counter()
    result = dlra.solve(sde, particles=job["particles"], **run)
    seconds, full = time.perf_counter() - started, in_full_order(job).particles()
    gaps = result.particles(np.arange(full.shape[1])) - full
    error = np.linalg.norm(gaps) / np.sqrt(full.shape[1] * result.variance.sum())
    found = {"seconds": seconds, "error": error, "d": sde.dimension, "claimed": result.speed_up}
    return found | {"rank": int(result.series["rank"].max()), "warned": bool(result.warnings)}


def row(model: str, quick: bool, rounds: int, baseline: Path | None) -> list[str]:
    job = {"model": model, "size": [16] * quick, "processes": 1}
    job["particles"] = 100 if quick else PARTICLES
    turns = [("low_rank", None), ("full_order", None)]
    if baseline is not None:
        turns += [("low_rank", baseline)] * (model in LOW_RANK) + [("full_order", baseline)]
    best: dict[tuple[str, Path | None], Job] = {}
    for kind, checkout in turns * rounds:  # in turn, so that a busy spell hits none alone
        found = worker("field_runs.py", job | {"kind": kind}, checkout)
        print(model, kind, checkout or "", found, file=sys.stderr, flush=True)
        best[kind, checkout] = min(best.get((kind, checkout), found), found, key=_seconds)
    ours, full = best["low_rank", None], best["full_order", None]
    cells = [f"`{model}`", f"{ours['d']:,}", str(ours["rank"])]
    cells += [f"{ours['error']:.1e}" + ", with a warning" * ours["warned"]]
    cells += [duration(_seconds(ours)), duration(_seconds(full))]
    cells += [f"{_seconds(full) / _seconds(ours):.2g}", f"{ours['claimed']:.2g}"]
    for kind in ("low_rank", "full_order") if baseline else ():
        earlier = best.get((kind, baseline))
        cells.append(f"{_seconds(earlier) / _seconds(best[kind, None]):.1f}" if earlier else "")
    return cells


def _seconds(found: Job) -> float:
    return found["seconds"]


def print_field(quick: bool, rounds: int, baseline: Path | None, models: list[str] | None) -> None:
    heads = ["model", "d", "largest rank", "true error", "time", "full order", "times faster"]
    heads += ["its own `speed_up`"] + ["sooner", "full order, sooner"] * bool(baseline)
    rows = [row(model, quick, rounds, baseline) for model in models or LOW_RANK + FULL_RANK]
    print_table("The field suite", heads, rows)


if __name__ == "__main__":
    logging.disable()
    warnings.simplefilter("ignore", RuntimeWarning)  # they are counted
    request = json.loads(sys.argv[1])
    if not request["size"]:  # load the compiled kernels
        for sde, _ in (field.porous(32), field.allen_cahn(2048)):
            dlra.solve(sde, end=0.1, step=0.05, particles=4096, progress=False)
    print(json.dumps({"low_rank": low_rank, "full_order": full_order}[request["kind"]](request)))
