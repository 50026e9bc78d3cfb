"""Drawing helpers that several figures share. Nothing here communicates between MPI processes."""

from typing import Any

from ...base.arrays import Array
from .data import LEVELS


def as_text(text: str) -> str:
    """Escape the dollar signs in a user's name, which matplotlib would read as a formula."""
    return text.replace("$", r"\$")


def band(axes: Any, x: Array, quantiles: Array) -> None:
    """Draw the median and two shaded bands. `quantiles` has a row for each of the five LEVELS."""
    for low, alpha in ((0, 0.18), (1, 0.4)):
        label = f"{LEVELS[low]:.0%} to {LEVELS[-1 - low]:.0%}"
        edges = quantiles[low], quantiles[-1 - low]
        axes.fill_between(x, *edges, color="C0", alpha=alpha, lw=0, label=label)
    axes.plot(x, quantiles[2], c="C0", lw=1, label="median")
