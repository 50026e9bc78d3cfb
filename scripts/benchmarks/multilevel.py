"""Race `estimate` against plain Monte Carlo, and against multilevel Monte Carlo on coarser grids.

The rivals would run for days, so their times are computed, as is usual for multilevel methods. A
few particles run in full order on every grid and step, on the same Brownian paths. They give the
cost C of each level, the variance V of the difference between any two, and each level's bias. A
chain of levels then needs (Σ √(V C))² / (tolerance² − bias²). The rivals get the best of all
chains, may end on a coarse grid, and pay nothing for finding that out; `estimate` is really run.
"""

import argparse
import itertools
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.signal
from common import duration, print_table
from field import FIELD
from scipy.interpolate import make_interp_spline
from scipy.sparse.csgraph import dijkstra

import dlra_mpi as dlra
from dlra_mpi.analysis.figures.marks import BLUE, ORANGE

Array = Any
_PARTICLES = 32


def _on_line(X: Array, n: int, fine: int) -> Array:
    spline = make_interp_spline(np.linspace(0, 1, n + 2), np.pad(X, ((1, 1), (0, 0))))
    return spline(np.linspace(0, 1, fine + 2)[1:-1])


def _on_torus(X: Array, n: int, fine: int) -> Array:
    along_one = scipy.signal.resample(X.reshape(n, n, -1), fine, axis=0)
    return scipy.signal.resample(along_one, fine, axis=1).reshape(fine**2, -1)


def _on_cells(X: Array, n: int, fine: int) -> Array:
    return X.reshape(n, n, -1).repeat(fine // n, 0).repeat(fine // n, 1).reshape(fine**2, -1)


# For each model: its grids, the interpolation to the finest, its order, its halvings of the step,
# and the accuracies at which `estimate` runs
_RACES = {
    "porous_order_2": ((16, 32, 64, 128), _on_cells, 2, 2, (3e-2, 1e-2, 3e-3)),
    "porous": ((16, 32, 64, 128), _on_cells, 1, 3, (3e-2, 1e-2, 3e-3)),
    "navier_stokes": ((16, 24, 32, 48, 96), _on_torus, 2, 2, (3e-2, 1e-2, 3e-3)),
    "allen_cahn": ((15, 31, 63, 255, 16384), _on_line, 2, 2, (3e-2, 1e-2, 3e-3)),
}


class Rivals:
    """The levels of one model, for the variance of every unknown."""

    def __init__(self, model: str, quick: bool) -> None:
        grids, interpolate, self._order, self._halvings, _ = _RACES[model]
        grids = (8, 16) if quick else grids
        self._levels, self._costs, values = [], [], []
        for n, halvings in itertools.product(grids, range(self._halvings + 1)):
            sde, run = FIELD[model](n)
            run |= {"formulation": "full-order", "shadows": 0, "seed": 1, "order": self._order}
            # A coarse grid is timed on more particles, so that the Python calls do not count.
            count = _PARTICLES if halvings else max(_PARTICLES, 2**18 // sde.dimension)
            started = time.perf_counter()
            result = dlra.solve(sde, particles=count, substeps=2**halvings, **run)
            seconds = (time.perf_counter() - started) / count
            self._costs.append(2 * self._costs[-1] if halvings else seconds)
            X = interpolate(result.particles()[:, :_PARTICLES], n, grids[-1])
            values.append((X - X.mean(axis=1, keepdims=True)) ** 2)
            self._levels.append((n, halvings))
        self._norm, self._fine = np.linalg.norm(values[-1].mean(axis=1)), grids[-1]
        self._own = np.array([Q.var(axis=1, ddof=1).sum() for Q in values])
        self._between = np.array(
            [[(a - b).var(axis=1, ddof=1).sum() for a in values] for b in values]
        )
        # The limit of the step, by Richardson's extrapolation on the finest grid
        limit = values[-1] + (values[-1] - values[-2]) / (2**self._order - 1)
        self._biases = [self._mean_norm(Q - limit) for Q in values]

    @staticmethod
    def _mean_norm(gaps: Array) -> float:
        """Return the norm of the expectation, without the part that is sampling noise."""
        square = np.sum(gaps.mean(axis=1) ** 2 - gaps.var(axis=1, ddof=1) / _PARTICLES)
        return float(np.sqrt(max(square, 0.0)))

    def seconds(self, accuracy: float, particles: float) -> tuple[float, float]:
        """Return the times of plain and of multilevel Monte Carlo.

        `particles` is what plain Monte Carlo needs without a bias. It corrects the variances, which
        so few particles give only roughly.
        """
        costs, tolerance = np.array(self._costs), accuracy * self._norm
        edges = np.zeros((len(costs) + 1,) * 2)
        edges[:-1, :-1] = np.sqrt(self._between * (costs + costs[:, None]))
        edges[-1, :-1] = np.sqrt(self._own * costs)
        chains = dijkstra(edges, indices=len(costs))
        plain, multilevel = [], []
        for place, (n, halvings) in enumerate(self._levels):
            cost, chain, bias = costs[place], chains[place], self._biases[place]
            # Further halvings on the finest grid are extrapolated, at strong order 1.
            is_last = n == self._fine and halvings == self._halvings
            for more in range(8 if is_last else 1):
                if bias < tolerance:
                    factor = particles / self._own[-1] / (1 - (bias / tolerance) ** 2)
                    multilevel.append(factor * chain**2)
                    plain += [factor * self._own[-1] * cost] * (n == self._fine)
                chain += edges[place, place - 1] / 2 ** ((more + 1) / 2)
                cost, bias = 2 * cost, bias / 2**self._order
        return min(plain), min(multilevel)


def print_races(estimate: Callable[..., Any], options: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    models = [model for model in options.model or _RACES if model in _RACES]
    figure, rows = Figure(figsize=(3.6 * len(models), 3.4), layout="constrained"), []
    for axes, model in zip(figure.subplots(1, len(models), squeeze=False)[0], models, strict=True):
        rivals, accuracies = Rivals(model, options.quick), _RACES[model][-1]
        accuracies = (0.2,) if options.quick else accuracies
        runs = [estimate(model, accuracy, refine=True) for accuracy in accuracies]
        found = runs[-1]["quantities"]["variance"]
        unit = runs[-1]["plain_particles"] * (
            accuracies[-1] ** 2 - (found["bias"] / found["value"]) ** 2
        )
        plain, multilevel = np.transpose([rivals.seconds(a, unit / a**2) for a in accuracies])
        ours = [run["seconds"] for run in runs]
        for times, label, style, colour in (
            (plain, "plain Monte Carlo", "s:", "0.45"),
            (multilevel, "multilevel, grids and steps", "^--", ORANGE),
            (ours, "estimate", "o-", BLUE),
        ):
            axes.loglog(times, accuracies, style, c=colour, label=label)
        axes.set(title=model, xlabel="CPU time (s)", ylabel="relative error of the variance")
        print(model, accuracies, ours, plain, multilevel, file=sys.stderr, flush=True)
        for accuracy, own, first, second in zip(accuracies, ours, plain, multilevel, strict=True):
            rows.append(
                [model, f"{accuracy:g}", duration(own), f"{first / own:.3g}", f"{second / own:.2g}"]
            )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(options.figure, dpi=110)
    heads = ["model", "accuracy", "time", "times faster than plain", "than multilevel"]
    print_table("With the step refined", heads, rows)
