"""Run every formulation and scheme against full order, on the same Brownian paths."""

import argparse
import sys
import tempfile
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from common import DATA, DATA_HELP, model, print_table
from mpi4py import MPI

import dlra_mpi as dlra
from dlra_mpi.analysis.figures.marks import BLUE, GREEN, ORANGE, PURPLE, RED
from dlra_mpi.integrators.formulations import FORMULATIONS

WORLD = MPI.COMM_WORLD
METHODS = {
    **{name: {"formulation": name} for name in FORMULATIONS if name != "full-order"},
    "gramian, splitting": {"scheme": "splitting"},
    "gramian, augmented": {"scheme": "augmented"},
    "three-term, augmented": {"formulation": "three-term", "scheme": "augmented"},
}
BEST = "best possible"
# The default is a wide band under the others, since several of them coincide with it.
_STYLES: dict[str, dict[str, Any]] = {
    "gramian": {"c": ORANGE, "lw": 7, "alpha": 0.6, "zorder": 1},
    "gramian, splitting": {"c": RED, "marker": "x", "ls": ":"},
    "gramian, augmented": {"c": RED, "marker": "+", "ls": "-."},
    "three-term": {"c": BLUE, "marker": "o"},
    "three-term, augmented": {"c": BLUE, "marker": "D", "ls": "-."},
    "mean-covariance": {"c": GREEN, "marker": "s"},
    "do": {"c": "0.45", "marker": "*", "ms": 7},
    "stratonovich": {"c": PURPLE, "marker": "^"},
    "stratonovich-particles": {"c": PURPLE, "marker": "v", "ls": "-."},
    "stratonovich-printed": {"c": PURPLE, "marker": "<", "ls": ":"},
    BEST: {"c": "k", "ls": "--"},
}
Errors = dict[str, Any] | None  # of dlra.compare; None if the run blew up


@dataclass(frozen=True)
class Case:
    title: str
    model: str
    end: float
    step: float
    ranks: tuple[int, ...]
    parameters: dict[str, Any] = field(default_factory=dict)


CASES = (
    Case("rail, d = 371", "rail_371.mat", 4500, 20, (8, 16, 32, 48)),
    Case("building, d = 48", "building.mat", 10, 0.01, (8, 16, 24, 32)),
    Case(
        "Allen-Cahn with scaled noise, d = 128",
        *("allen-cahn", 2, 0.01, (3, 6, 9, 12)),
        {"dimension": 128, "noise": "scaled"},
    ),
    Case("Burgers, d = 128", "burgers", 1, 0.005, (2, 4, 6, 8), {"dimension": 128}),
    Case("geometric Brownian motion, d = 100", "gbm", 1, 0.004, (2, 4, 6, 8), {"dimension": 100}),
)


def study(case: Case, sde: dlra.SDE, particles: int, folder: Path) -> dict[str, list[Errors]]:
    def run(name: str, **method: Any) -> Path:
        times = {"end": case.end, "step": case.step}
        stored = {"output": folder / name, "overwrite": True}
        dlra.solve(sde, particles=particles, seed=1, **times, shadows=0, **stored, **method)
        return folder / name

    def errors(**method: Any) -> Errors:
        try:
            path = run("run", **method)
        except dlra.RunError:
            return None
        return dlra.compare(path, reference, comm=WORLD)

    reference = run("reference", formulation="full-order")
    found = {}
    for name, method in METHODS.items():
        if WORLD.rank == 0:
            print(f"{case.title}: {name}", file=sys.stderr, flush=True)
        found[name] = [errors(rank=rank, **method) for rank in case.ranks]
    found[BEST] = [
        best and {key: best[f"best_{key}"] for key in ("pathwise_error", "covariance_error")}
        for best in found["gramian"]
    ]
    return found


def print_results(results: dict[str, tuple[Case, dict[str, list[Errors]]]]) -> None:
    def cell(errors: Errors) -> str:
        if errors is None:
            return "blew up"
        return f"{errors['pathwise_error']:.1e} / {errors['covariance_error']:.1e}"

    for title, (case, found) in results.items():
        heads = ["method", *(f"rank {rank}" for rank in case.ranks)]
        print_table(title, heads, ([name, *map(cell, found[name])] for name in (*METHODS, BEST)))


def draw(results: dict[str, tuple[Case, dict[str, list[Errors]]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6.6), layout="constrained")
    panels = figure.subplots(2, 3).ravel()
    for axes, (title, (case, found)) in zip(panels, results.items(), strict=False):
        for name in _STYLES:
            values = [errors["pathwise_error"] if errors else None for errors in found[name]]
            style = {"lw": 1, "ms": 5, "mfc": "none"} | _STYLES[name]
            axes.semilogy(case.ranks, values, label=name, **style)
        axes.set_title(title, fontsize=10)
        axes.set(xlabel="rank", ylabel="pathwise error / spread", xticks=case.ranks)
        axes.set_ylim(top=min(axes.get_ylim()[1], 10))
        axes.grid(alpha=0.3)
    for axes in panels[len(results) :]:
        axes.axis("off")
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/study", description=__doc__)
    parser.add_argument("--data", default=DATA, help=DATA_HELP)
    parser.add_argument("--particles", type=int, default=4000)
    parser.add_argument("--only", default="", metavar="TEXT", help="models with this in the title")
    parser.add_argument("--shorten", type=float, default=1, help="divide every end time by this")
    parser.add_argument("--figure", type=Path, default=Path("study.png"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # the ranks are too low on purpose
    results = {}
    with tempfile.TemporaryDirectory(dir=".", prefix=".study-") as own:
        folder = Path(WORLD.bcast(own))
        for case in (case for case in CASES if options.only in case.title):
            name = case.model
            if name.endswith(".mat"):
                if options.data is None:
                    print(f"{case.title} is left out: give --data.", file=sys.stderr)
                    continue
                name = str(Path(options.data) / name)
            sde = model(name, **case.parameters)
            shortened = replace(case, end=case.end / options.shorten)
            results[case.title] = case, study(shortened, sde, options.particles, folder)
    if WORLD.rank == 0:
        print("Each cell is the pathwise error / the error of the covariance.")
        print_results(results)
        draw(results, options.figure)


if __name__ == "__main__":
    main()
