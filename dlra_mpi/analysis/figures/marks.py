"""The colours and marks that several figures share. Nothing here communicates."""

from typing import Any

from ...base.arrays import Array

# The palette of Okabe and Ito, whose colours stay distinct for colour-blind readers. Curves that
# share a panel also differ in their dashes, so that they stay distinct in grey.
BLUE, ORANGE, GREEN, PURPLE, RED = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00"
CURVES = [
    {"c": colour, "ls": dashes}
    for colour, dashes in ((BLUE, "-"), (ORANGE, "--"), (GREEN, "-."), (PURPLE, ":"))
]
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)  # the quantiles drawn: the median, and two bands around it


def band(axes: Any, x: Array, quantiles: Array, joined: bool = True) -> None:
    """Draw the median and two shaded bands, or bars at each x unless they are `joined`.

    `quantiles` has a row for each of the five LEVELS.
    """
    for low, alpha in ((0, 0.18), (1, 0.4)):
        label = f"{LEVELS[low]:.0%} to {LEVELS[-1 - low]:.0%}"
        shade, width = (axes.fill_between, 0) if joined else (axes.vlines, 14)
        shade(
            x, quantiles[low], quantiles[-1 - low], color=BLUE, alpha=alpha, lw=width, label=label
        )
    style = {"lw": 1} if joined else {"ls": "", "marker": "_", "ms": 14}
    axes.plot(x, quantiles[2], c=BLUE, label="median", **style)
