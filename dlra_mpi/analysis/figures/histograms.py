"""Compute the histogram of one value over all particles, and draw it.

An atom is a value that many particles share. Atoms are common, because a path's extreme is often
its initial value. They are kept out of the bins, where they would be spikes.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.digits import to_error, with_error
from ..estimates import Estimate, proportion_of
from ..statistics import Statistics
from .choices import name_and_unit
from .marks import BLUE, RED

_MAX_BINS = 60
_MIN_ATOM_FRACTION = 0.01  # of the particles, at the smallest or the largest value
# Fewer particles than this say nothing of a density, which would depend only on the bins' width.
# They are marked one by one.
_MIN_FOR_DENSITY = 25


@dataclass(frozen=True)
class Histogram:
    edges: Array
    counts: Array  # the particles in each bin
    size: int  # all particles, with those of the atoms
    mean: Estimate
    atoms: list[tuple[float, float]]  # each atom's value, and its fraction of the particles


def histogram_of(ensemble: Statistics, entry: int) -> Histogram:
    """Return the histogram of one entry. All MPI processes must call it."""
    bins = min(_MAX_BINS, max(5, int(ensemble.size**0.5)))

    def count(values: Array) -> Array:
        return np.reshape([_bin_summary(row, bins) for row in values], (len(values), bins + 6)).T

    found = ensemble._by_rows(entry, bins + 6, count)[:, 0]
    mean, ends, shares, counts = np.split(found, [2, 4, 6])
    atoms = [(end, share) for end, share in zip(ends, shares, strict=True) if share]
    edges = np.linspace(ends[0], ends[1], bins + 1)
    return Histogram(edges, counts, ensemble.size, Estimate(*mean), atoms)


def _bin_summary(row: Array, bins: int) -> list[float]:
    """Return the bins + 6 numbers that describe the histogram of the values in `row`.

    They are the mean and its standard error, the minimum and the maximum, the share of an atom at
    each of those two ends (or 0), and the count in each bin.
    """
    ends, left, shares = (row.min(), row.max()), np.ones(len(row), bool), []
    for end in ends:
        there = left & (np.abs(row - end) <= 1e-11 * np.abs(ends).max())
        # The + 1 discounts the one particle that always lies at an end.
        there &= there.sum() > _MIN_ATOM_FRACTION * len(row) + 1 or there.all()
        left &= ~there
        shares.append(there.mean())
    counts = np.histogram(row[left], bins, ends)[0] if left.any() else np.zeros(bins)
    return [row.mean(), row.std() / len(row) ** 0.5, *ends, *shares, *counts]


def draw_histogram(histogram: Histogram, title: str, label: str, axes: Any) -> None:
    """Draw a density with error bars, and a vertical line at each atom. No message is sent."""
    edges, counts = histogram.edges, histogram.counts
    unit = name_and_unit(label)[1]
    lines = [title, f"mean {with_error(*histogram.mean)}{unit}"]
    for place, share in histogram.atoms:
        axes.axvline(place, c=RED, ls="--", label="a value that many particles share")
        error = math.sqrt(share * (1 - share) / histogram.size)
        lines.append(f"{to_error(100 * share, 100 * error)}% at {place:.4g}")
    axes.set_title("\n".join(lines), fontsize="medium")
    axes.set_xlabel(label)
    some, middles, width = counts > 0, (edges[1:] + edges[:-1]) / 2, edges[-1] - edges[0]
    if counts.sum() >= _MIN_FOR_DENSITY:
        value, spread = np.array(proportion_of(counts, histogram.size)) / (edges[1] - edges[0])
        axes.stairs(value, edges, fill=True, color=BLUE, alpha=0.45, label="density")
        bars = middles[some], value[some], spread[some]
        axes.errorbar(*bars, ls="", c=BLUE, lw=0.8, label="standard error of a bin")
        axes.set_ylabel(f"density (per{unit})" if unit else "density")
    elif some.any():  # a stack of dots in each bin
        x = np.repeat(middles, counts.astype(int))
        heights = np.concatenate([np.arange(count) + 1 for count in counts])
        axes.plot(x, heights, "o", c=BLUE, ms=4, label="single particles")
        axes.set_xlim(edges[0] - width / 20, edges[-1] + width / 20)
        axes.set(ylabel="particles", ylim=(0, counts.max() + 1))
        axes.yaxis.get_major_locator().set_params(integer=True)
    else:
        margin = width or abs(edges[0]) or 1.0
        axes.set(xlim=(edges[0] - margin, edges[-1] + margin), yticks=[])
        axes.set_xticks([place for place, _ in histogram.atoms])
    # A narrow range needs tick labels of many digits, which would overlap. Label only the ends.
    if some.any() and width < 0.01 * abs(edges[0]):
        digits = min(13, 2 + math.floor(math.log10(abs(edges[0]) / width)) + 1)
        axes.set_xticks(edges[[0, -1]], [f"{end:.{digits}g}" for end in edges[[0, -1]]])
