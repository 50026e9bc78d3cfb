"""Time every path against its baselines, in one run and on the same cores."""

import argparse
import importlib.util
import platform
import re
import sys
from pathlib import Path
from typing import Any

from common import DATA, DATA_HELP, duration, print_table, worker
from compiled import print_precision, print_races
from field_runs import FULL_RANK, LOW_RANK, print_field
from scaling import print_shares, print_threads
from whole_runs import print_whole_runs

from dlra_mpi.base.memory import size_text
from dlra_mpi.driver.resources import Network, StepCost
from dlra_mpi.integrators.method import DEFAULT_SHADOWS

Job = dict[str, Any]
Found = dict[str, Job]  # a job together with what was measured
RANK = 16
SAMPLED = {"rank": RANK, "evaluation": "sampled"}
SHADOWS = {"shadows": DEFAULT_SHADOWS}
PARTS = ("field", "compiled", "precision", "runs", "scaling", "steps")
PATHS = ("rail", "sampled", "exact")
ACCURACY = [(name, rank) for name in ("allen-cahn", "burgers") for rank in (6, 12, 24)]


def example(d: int, M: int, method: Job, steps: int, name: str = "allen-cahn", **more: Any) -> Job:
    base = {"kind": "product", "model": name, "parameters": {"dimension": d}, "processes": 2}
    times = {"dt": 0.01, "end": 2.0, "steps": steps, "timed": max(1, steps // 2)}
    return base | times | {"d": d, "particles": M, "method": method} | more


def full_order(job: Job, particles: int) -> Job:
    """The same case on few particles. Its time grows in proportion to them, and is scaled up."""
    few = {"particles": particles, "stands_for": job["particles"], "steps": 8, "timed": 6}
    return job | few | {"method": {"formulation": "full-order"}, "compared": 0}


def plan(data: str | None, shrink: int) -> Found:
    jobs: Found = {"machine": {"kind": "machine", "processes": 2}}
    jobs["machine, 1 process"] = {"kind": "machine", "processes": 1}
    if data is not None:
        rail = {
            "model": str(Path(data) / "rail_20209.mat"),
            "parameters": {},
            "dt": 20,
            "end": 4500,
        }
        jobs["rail"] = example(20209, 100_000 // shrink, {"rank": 48}, 50, compared=32) | rail
        jobs["rail, full order"] = full_order(jobs["rail"], 256 // shrink)
    jobs["sampled"] = example(16384 // shrink, 65536 // shrink, SAMPLED, 50, compared=64)
    jobs["sampled, full order"] = full_order(jobs["sampled"], 512)
    if importlib.util.find_spec("diffrax"):
        jobs["sampled, diffrax"] = jobs["sampled"] | {"kind": "diffrax"}
    jobs["exact"] = example(
        4096 // shrink, 8192 // shrink, {"rank": RANK, "evaluation": "exact"}, 24, compared=64
    )
    jobs["exact, full order"] = full_order(jobs["exact"], 1024)
    for name in (name for name in PATHS if name in jobs):
        job = jobs[name] | {"compared": 0}
        jobs[f"{name}, with shadows"] = job | {"method": job["method"] | SHADOWS}
        jobs[f"{name}, 1 process"] = job | {"processes": 1, "cost": True}
        job |= {"steps": 14, "timed": 4}
        jobs[f"{name}, 10 M"] = job | {"particles": 10 * job["particles"]}
        if name != "rail":
            d = 10 * job["d"]
            jobs[f"{name}, 10 d"] = job | {"d": d, "parameters": {"dimension": d}}
    jobs["million"] = example(10**6 // shrink**2, 10**6 // shrink**2, SAMPLED, 8, compared=8)
    jobs["million, full order"] = full_order(jobs["million"], 32)
    jobs["million, 1 process"] = jobs["million"] | {"processes": 1, "cost": True, "compared": 0}
    return jobs


def measure(job: Job) -> Job:
    found = job | worker("measure.py", job)
    if "stands_for" in job:
        found["seconds"] *= job["stands_for"] / job["particles"]
    return found


def best_of(jobs: Found, rounds: int) -> Found:
    """Rounds take turns over the jobs, so that a busy spell of the machine hits none alone."""
    best: Found = {}
    for turn in range(rounds):
        for name, job in jobs.items():
            print(f"round {turn + 1} of {rounds}: {name}", file=sys.stderr, flush=True)
            found = measure(job)
            if name not in best or found["seconds"] < best[name]["seconds"]:
                best[name] = found
    return best


def print_steps(found: Found) -> None:
    def row(name: str, job: Job) -> list[str]:
        M, remark = job.get("stands_for", job["particles"]), ""
        if "stands_for" in job:
            entry = 1e9 * job["seconds"] * job["processes"] / (job["d"] * M)
            remark = f"scaled from {job['particles']} particles; {entry:.1f} ns an entry"
            if job["kind"] == "diffrax":
                remark += f"; stable only at dt = {job['dt']:.1e}"
        elif "error" in job:
            parts = sorted(job["parts"].items(), key=lambda part: -part[1])
            remark = ", ".join(f"{part} {share:.0%}" for part, share in parts if share > 0.03)
        error = f"{job['error']:.1e}" if "error" in job else ""
        cost = [duration(job["seconds"]), size_text(job["memory"])]
        return [name, f"{job['d']:,}", f"{M:,}", *cost, error, remark]

    heads = ["case", "d", "M", "a step", "peak memory", "error", "remarks"]
    print_table("Steps", heads, (row(name, job) for name, job in found.items() if "d" in job))


def print_ratios(found: Found) -> None:
    rows = []

    def add(text: str, slow: str, fast: str, key: str = "seconds") -> None:
        if slow in found and fast in found:
            ratio = found[slow][key] / found[fast][key]
            rows.append([text, f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"])

    for name in (*PATHS, "million"):
        add(f"{name}: times faster than full order", f"{name}, full order", name)
        add(f"{name}: times faster than diffrax", f"{name}, diffrax", name)
        add(f"{name}: time with shadows over that without", f"{name}, with shadows", name)
        add(f"{name}: 2 processes against 1", f"{name}, 1 process", name)
        for size in "dM":
            add(f"{name}: time for ten times {size}", f"{name}, 10 {size}", name)
            add(f"{name}: memory for ten times {size}", f"{name}, 10 {size}", name, "memory")
        if job := found.get(f"{name}, with shadows"):
            share = job["parts"]["shadows"]
            rows.append([f"{name}: the shadows' part over the rest", f"{share / (1 - share):.2f}"])
    for suffix in (", 1 process", ""):
        exact, rate = found[f"exact{suffix}"], found[f"machine{suffix}"]["flops"]
        ideal = 6 * exact["d"] * RANK * exact["particles"] / (rate * exact["processes"])
        text = f"exact{suffix}: time over that of 6 d k M flops at {rate / 1e9:.0f} Gflop/s a core"
        rows.append([text, f"{exact['seconds'] / ideal:.3g}"])
    print_table("Ratios", ["figure", "ratio"], rows)


def print_scaling(found: Found) -> None:
    here = Network(found["machine"]["latency"], found["machine"]["bandwidth"])
    counts, rows = (8, 64, 1024), []
    for name in (name for name in (*PATHS, "million") if name in found):
        cost = StepCost(**found[f"{name}, 1 process"]["cost"])
        checked = [
            f"{duration(cost.seconds(job['processes'], here))} ({duration(job['seconds'])})"
            for job in (found[f"{name}, 1 process"], found[name])
        ]
        traffic = f"{len(cost.messages)}, {size_text(sum(size for _, size in cost.messages))}"
        rows.append([name, traffic, *checked, *(duration(cost.seconds(n)) for n in counts)])
    heads = ["case", "messages", "1: model (measured)", "2: model (measured)"]
    print_table("Processes", heads + [f"{n:,}: projected" for n in counts], rows)


def print_accuracy(shrink: int) -> None:
    rows, d, M = [], 1024 // shrink, 2048 // shrink
    for name, rank in ACCURACY[:: 3 if shrink > 1 else 1]:
        sampled, exact = (
            measure(example(d, M, {"rank": rank, "evaluation": way}, 100, name, compared=M))[
                "error"
            ]
            for way in ("sampled", "exact")
        )
        rows.append([name, str(rank), f"{sampled:.2e}", f"{exact:.2e}", f"{sampled / exact:.2f}"])
    title = f"Pathwise error at t = 1 (d = {d:,}, M = {M:,})"
    print_table(title, ["model", "rank", "sampled", "exact", "ratio"], rows)


def processor() -> str:
    facts = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", facts.read_text()) if facts.exists() else None
    return named[1] if named else platform.machine()


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("--data", default=DATA, help=DATA_HELP)
    parser.add_argument("--rounds", type=int, default=3, help="the best of so many counts")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the command")
    parser.add_argument("--only", choices=PARTS, action="append", help="may be repeated")
    parser.add_argument("--figure", type=Path, default=Path("precision.png"))
    parser.add_argument("--baseline", type=Path, help="a checkout to time on the field suite too")
    parser.add_argument(
        "--model", choices=LOW_RANK + FULL_RANK, action="append", help="of the field suite"
    )
    options = parser.parse_args()
    parts, quick = options.only or PARTS, options.quick
    rounds = 1 if quick else options.rounds
    print(f"{processor()}; one thread a process.")
    if "field" in parts:
        print_field(quick, rounds, options.baseline, options.model)
    if "compiled" in parts:
        print_races(quick, rounds)
    if "precision" in parts:
        print_precision(quick, options.figure)
    if "runs" in parts:
        print_whole_runs(quick, rounds)
    if "scaling" in parts:
        print_shares(quick)
        print_threads(quick, rounds)
    if "steps" not in parts:
        return
    if options.data is None:
        print("The rail is left out: give --data.", file=sys.stderr)
    shrink = 16 if options.quick else 1
    found = best_of(plan(options.data, shrink), rounds)
    print_steps(found)
    print_ratios(found)
    print_scaling(found)
    print_accuracy(shrink)


if __name__ == "__main__":
    main()
