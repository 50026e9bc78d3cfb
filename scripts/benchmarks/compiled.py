"""Whole runs on one core against compiled full order: their time, and the error that it buys."""

import json
import logging
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import duration, model, print_table, worker
from tuned_c import COMPILER, LANES, SEED, Outcome, gap_from_full_order, run_c
from xmds import XMDS, run_xmds

import dlra_mpi as dlra
from dlra_mpi.analysis.figures.marks import BLUE, GREEN, RED

Job = dict[str, Any]
# d, particles, end, step and order of Allen-Cahn
CASES = [
    (256, 1024, 2.0, 0.01, 2),
    (1024, 8192, 2.0, 0.01, 1),
    (1024, 8192, 2.0, 0.01, 2),
    (16384, 65536, 2.0, 0.05, 1),
    (16384, 65536, 2.0, 0.05, 2),
    (10**6, 10**6, 2.0, 0.05, 1),
]
BIAS = 1e-3
_TIMED = 2**29  # entries times steps that a baseline takes, before its time is scaled up
_COARSEST = 10  # steps


def run_ours(sde: dlra.SDE, **settings: Any) -> Outcome:
    started = time.process_time()
    result = dlra.solve(sde, seed=SEED, **settings)
    return Outcome(time.process_time() - started, result.mean, result.variance, result.error)


def scaled_up(
    run: Callable[..., Outcome], d: int, steps: int, particles: int, slower: int = 1
) -> float:
    """The time of a baseline for so many particles, from a few."""
    few = min(particles, max(32, _TIMED // (slower * d * steps) // 32 * 32))
    return run(particles=few).seconds * particles / few


def best_c(sde: dlra.SDE, end: float, step: float, particles: int, order: int) -> float:
    runs = (partial(run_c, sde, end, step, order=order, lanes=lanes) for lanes in LANES)
    return min(scaled_up(run, sde.dimension, round(end / step), particles) for run in runs)


def race(job: Job) -> Job:
    d, M, end, step, order = job["case"]
    sde, settings = model("allen-cahn", dimension=d), {"end": end, "step": step, "order": order}
    # The first run of a process also loads the compiled kernels.
    runs = [run_ours(sde, particles=M, **settings) for _ in range(1 if d * M > 1e11 else 3)]
    found = {"first": runs[0].seconds, "ours": min(run.seconds for run in runs)}
    found |= {"error": runs[0].error, "C": best_c(sde, end, step, M, order)}
    gap = gap_from_full_order(sde, 5 * step, step, order, LANES[0])
    assert gap < 1e-14 * d**1.5, f"the C code is {gap} from full order"
    full = partial(run_ours, sde, **settings, formulation="full-order", shadows=0)
    found["full"] = scaled_up(full, d, round(end / step), M, 4)
    if XMDS and d < 10**6:
        found["XMDS2"] = scaled_up(partial(run_xmds, d, end, step), d, round(end / step), M, 8)
    return found


def errors(found: Outcome, reference: Outcome) -> list[float]:
    """Of the mean, over the spread, and of the variance, relative and in the 2-norm."""
    mean = np.linalg.norm(found.mean - reference.mean) / reference.variance.sum() ** 0.5
    variance = np.linalg.norm(found.variance - reference.variance)
    return [float(mean), float(variance / np.linalg.norm(reference.variance))]


def time_to_bias(job: Job) -> Job:
    """Halve the step on the same paths until both errors are within `BIAS`, and time that step."""
    sde, end = model(job["model"], dimension=job["d"]), job["end"]
    run, found = partial(run_ours, sde, end=end, particles=job["particles"]), {}
    coarse = partial(run, step=end / _COARSEST)
    reference = coarse(substeps=64, order=2, formulation="full-order", shadows=0)
    for order in (1, 2):
        counts, biases = [], []
        while len(biases) < 2 or biases[-1] > BIAS:
            counts.append(2 ** len(counts))
            biases.append(max(errors(coarse(substeps=counts[-1], order=order), reference)))
        needed = np.interp(np.log(BIAS), np.log(biases[:-3:-1]), np.log(counts[:-3:-1]))
        steps = int(np.ceil(_COARSEST * np.exp(needed)))
        found[order] = steps, min(run(step=end / steps, order=order).seconds for _ in range(3))
    return found


def precision(job: Job) -> Job:
    """For each code, rows of its time and its errors. Splitting a step costs more random numbers,
    so the time is taken with whole ones."""
    d, M, end = job["d"], job["particles"], 2.0
    sde, found = model("allen-cahn", dimension=d), {}
    codes: dict[str, tuple[Callable[..., Outcome], int]] = {}
    for order in (1, 2):
        codes[f"low rank, order {order}"] = partial(run_ours, sde, end=end, order=order), 5
        codes[f"tuned C, order {order}"] = partial(run_c, sde, end, order=order, lanes=LANES[-1]), 5
    full = {"formulation": "full-order", "shadows": 0, "order": 2}
    codes["our full order, order 2"] = partial(run_ours, sde, end=end, **full), 4
    if XMDS:
        codes["XMDS2"] = partial(run_xmds, d, end), 3
    coarse = {"step": end / _COARSEST, "particles": M}
    reference = codes["tuned C, order 2"][0](**coarse, substeps=64)
    for name, (run, levels) in codes.items():
        found[name] = []
        for count in (2**level for level in range(levels)):
            steps = _COARSEST * count
            timed = partial(run, step=end / steps)
            if name.startswith("low"):
                seconds = min(timed(particles=M).seconds for _ in range(3))
            else:
                seconds = scaled_up(timed, d, steps, M, 2)
            found[name].append([seconds, *errors(run(**coarse, substeps=count), reference)])
    return found


def draw(found: Job, d: int, M: int, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4), layout="constrained")
    colours = {"low": BLUE, "tun": RED, "our": "0.5", "XMD": GREEN}
    titles = ("mean, over the spread", "variance, relative")
    for place, (axes, title) in enumerate(
        zip(figure.subplots(1, 2, sharey=True), titles, strict=True), 1
    ):
        for name, rows in found.items():
            style, rows = "o--" if name.endswith("1") else "o-", np.array(rows)
            axes.loglog(
                rows[:, 0], rows[:, place], style, color=colours[name[:3]], label=name, ms=4
            )
        axes.axhline((place / M) ** 0.5, color="k", lw=0.8, ls=":", label="sampling error")
        axes.set(xlabel="CPU seconds", title=f"Error of the {title}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle(f"Allen-Cahn, {d:,} unknowns and {M:,} particles; the step halves along a line")
    figure.savefig(path, dpi=110)


def _ask(kind: str, **job: Any) -> Job:
    print(kind, job, file=sys.stderr, flush=True)
    return worker("compiled.py", {"kind": kind, "processes": 1} | job)


def print_races(quick: bool, rounds: int) -> None:
    if not COMPILER:
        print("Tuned C is left out: there is no C compiler.", file=sys.stderr)
        return
    rows = []
    for case in CASES[:1] if quick else CASES:
        d, M, end, step, order = case
        turns = [_ask("race", case=case) for _ in range(rounds if d < 10**6 else 1)]
        best = {key: min(turn[key] for turn in turns) for key in turns[0]}
        sizes = [f"{d:,} × {M:,}", f"{round(end / step)}", f"{order}", f"{best['error']:.1e}"]
        times = [duration(best[key]) for key in ("ours", "first", "C")]
        ratios = (
            best[key] / best["ours"] if key in best else None for key in ("C", "XMDS2", "full")
        )
        rows.append(
            [*sizes, *times, *("" if r is None else f"{r:,.{2 * (r < 10)}f}" for r in ratios)]
        )
    heads = ["d × M", "steps", "order", "error", "time", "as a first run", "tuned C"]
    print_table("Against compiled code", [*heads, "against C", "XMDS2", "our full order"], rows)


def print_precision(quick: bool, figure: Path) -> None:
    rows, d, M = [], *((64, 256) if quick else (1024, 8192))
    for name, end in (("allen-cahn", 2.0), ("burgers", 1.0)):
        first, second = _ask("time_to_bias", model=name, d=d, particles=M, end=end).values()
        cells = [f"{steps:,} steps, {duration(seconds)}" for steps, seconds in (first, second)]
        rows.append([name, *cells, f"{first[1] / second[1]:.1f}"])
    print_table(f"Time to a bias of {BIAS:g}", ["model", "order 1", "order 2", "ratio"], rows)
    if COMPILER:
        d, M = (d, M) if quick else (8192, 16384)
        found = _ask("precision", d=d, particles=M)
        print(json.dumps(found), file=sys.stderr)
        draw(found, d, M, figure)


if __name__ == "__main__":
    logging.disable()
    request = json.loads(sys.argv[1])
    kinds = {kind.__name__: kind for kind in (race, time_to_bias, precision)}
    print(json.dumps(kinds[request["kind"]](request)))
