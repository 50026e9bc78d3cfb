"""Measure `estimate`, and print the tables of docs/performance.md and docs/validation.md."""

import argparse
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import harmonic_mean
from typing import Any

import numpy as np
from common import duration, print_table, worker
from field import FIELD
from known_answers import KNOWN
from multilevel import print_races
from tuned_c import COMPILER, LANES, run_c

from dlra_mpi.base.memory import size_text

PARTS = ("coverage", "speed", "compiled", "scaling", "memory", "races")
# The models that are not of low rank would take hours at the accuracy of the others.
_LOOSER = {"allen_cahn_q": 0.03, "lorenz96": 0.02}


class Bench:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self._size = options, [16] * options.quick

    def estimate(self, model: str, accuracy: float, processes: int = 1, **more: Any) -> Any:
        keywords = {"accuracy": 0.2 if self.options.quick else accuracy, "refine": False} | more
        job = {"model": model, "size": self._size, "processes": processes, "keywords": keywords}
        found = worker("estimate_job.py", job)
        print(f"{model}, {found['seconds']:.3g} s:", found["text"], sep="\n", file=sys.stderr)
        return found

    def full_order(self, model: str) -> float:
        job = {"model": model, "size": self._size, "processes": 1}
        job["particles"] = 512 if model == "lorenz96" else 128
        return worker("estimate_job.py", job, self.options.baseline)["seconds"]

    def coverage(self) -> None:
        def rows(name: str) -> list[list[str]]:
            known, seeds = KNOWN[name](), range(2 if self.options.quick else self.options.seeds)
            with warnings.catch_warnings(action="error"):
                scores = [known.scores(known.estimate(seed)) for seed in seeds]
            found = {q: np.array([each[q] for each in scores]) for q in known.quantities}
            print(name, {q: np.mean(z <= 2) for q, z in found.items()}, file=sys.stderr)
            return [
                [KNOWN[name].__doc__, q, f"{np.mean(z <= 2):.0%}", f"{np.sqrt(np.mean(z**2)):.2f}"]
                for q, z in found.items()
            ]

        heads = ["problem", "quantity", "within 2 errors", "r.m.s. distance, in errors"]
        names = [name for name in self.options.model or KNOWN if name in KNOWN]
        print_table("Error bars", heads, [row for name in names for row in rows(name)])

    def speed(self) -> None:
        def row(model: str) -> list[str]:
            # Full order is timed before and after, since the machine's speed may drift.
            before, accuracy = self.full_order(model), _LOOSER.get(model, 3e-3)
            found = self.estimate(model, accuracy)
            plain = found["plain_particles"] * np.array([before, self.full_order(model)])
            gains = " to ".join(f"{gain:.3g}" for gain in sorted(plain / found["seconds"]))
            cells = [model, f"{accuracy:g}", duration(found["seconds"]), gains]
            print(*cells, file=sys.stderr, flush=True)
            return [*cells, f"{found['speed_up']:.3g}"]

        heads = ["model", "accuracy", "time", "times faster than full order", "its own `speed_up`"]
        names = [name for name in self.options.model or FIELD if name in FIELD]
        print_table("Speed", heads, [row(name) for name in names])

    def compiled(self) -> None:
        if COMPILER is None:
            print("There is no C compiler, so tuned C is left out.")
            return
        sde, run = FIELD["allen_cahn"](*self._size)

        def per_particle() -> float:
            runs = (run_c(sde, run["end"], run["step"], 256, 2, lanes) for lanes in LANES)
            return min(outcome.seconds for outcome in runs) / 256

        before, found = per_particle(), self.estimate("allen_cahn", 1e-3)
        gains = sorted(
            found["plain_particles"] * s / found["seconds"] for s in (before, per_particle())
        )
        cells = ["allen_cahn", duration(found["seconds"]), " to ".join(f"{g:.3g}" for g in gains)]
        print_table("Against tuned C, at 1e-3", ["model", "time", "times faster"], [cells])

    def scaling(self) -> None:
        def seconds(processes: int) -> float:
            return self.estimate("allen_cahn", 1e-3, processes)["seconds"]

        def side_by_side() -> float:
            """Two jobs that never communicate show what the second core itself is worth."""
            with ThreadPoolExecutor(2) as pool:
                return harmonic_mean(pool.map(seconds, (1, 1)))

        rounds = [(seconds(1), seconds(2), side_by_side()) for _ in range(3)]
        heads = ["1 process", "2 processes", "ratio", "ratio of two separate jobs"]
        rows = [
            [duration(one), duration(two), f"{one / two:.2f}", f"{2 * one / apart:.2f}"]
            for one, two, apart in rounds
        ]
        print_table("Allen-Cahn at 1e-3", heads, rows)

    def memory(self) -> None:
        found = self.estimate("allen_cahn", 1.8e-4, order=1)
        cells = [f"{found['particles']:,}", duration(found["seconds"]), size_text(found["memory"])]
        print_table("Allen-Cahn at 1.8e-4", ["particles", "time", "memory"], [cells])

    def races(self) -> None:
        print_races(self.estimate, self.options)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/estimates", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="may be repeated")
    parser.add_argument("--model", choices=[*FIELD, *KNOWN], action="append", help="likewise")
    parser.add_argument("--seeds", type=int, default=100, help="runs of each known problem")
    parser.add_argument("--baseline", type=Path, help="a checkout whose full order is the baseline")
    parser.add_argument("--figure", type=Path, default=Path("races.png"))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the command")
    options, started = parser.parse_args(), time.monotonic()
    for part in options.only or PARTS:
        getattr(Bench(options), part)()
    print(f"\nThis took {duration(time.monotonic() - started)}.")


if __name__ == "__main__":
    main()
