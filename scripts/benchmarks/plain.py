"""Run the low-rank field problems with a plain drift and with terms, for docs/performance.md."""

import argparse
import sys
import time
from typing import Any

import field
import numpy as np
from common import duration, print_table

import dlra_mpi as dlra

MODELS = ("porous", "random_diffusion", "burgers_ou", "sine_gordon", "gross_pitaevskii")
_COMPARED = 200  # particles that also run in full order, for the true error


def timed(name: str, plain: bool, options: argparse.Namespace) -> tuple[Any, float]:
    sde, run = getattr(field, name)(*options.points, plain=plain)
    started = time.process_time()
    return dlra.solve(
        sde, particles=options.particles, seed=1, **run
    ), time.process_time() - started


def row(name: str, options: argparse.Namespace) -> list[str]:
    (declared, seconds), (plain, own) = (timed(name, plain, options) for plain in (False, True))
    sde, run = getattr(field, name)(*options.points, plain=True)
    count = min(_COMPARED, options.particles)
    full = dlra.solve(sde, particles=count, seed=1, formulation="full-order", shadows=0, **run)
    gaps = plain.particles(np.arange(count)) - full.particles()
    error = np.linalg.norm(gaps) / np.sqrt(count * plain.variance.sum())
    sampled = (str(r._index.summary["events"].get("sampled", 0)) for r in (declared, plain))
    steps = f"{' and '.join(sampled)} of {plain.steps}"
    cells = [name, steps, duration(seconds), f"{own / seconds:.2f}", f"{error:.1e}"]
    print(*cells, file=sys.stderr, flush=True)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=MODELS, action="append", help="may be repeated")
    parser.add_argument("--particles", type=int, default=10_000)
    parser.add_argument("--points", type=int, nargs=1, default=[], help="for a smaller grid")
    options = parser.parse_args()
    dlra.solve(field.allen_cahn(2048)[0], end=0.1, step=0.05, particles=4096)  # loads the kernels
    heads = ["model", "sampled steps", "time with terms", "plain over terms", "true error, plain"]
    print_table("Plain drifts", heads, [row(name, options) for name in options.model or MODELS])


if __name__ == "__main__":
    main()
