"""A built-in example from finance. The command line shows the function's docstring as its title.

There are `dimension` asset prices, which start at 100 and are driven by `factors` Brownian motions.
Their growth rates are spaced evenly between 0.5 and 1.5 times `rate`.
"""

import numpy as np
import scipy.sparse as sp

from ...base import checks
from ...base.errors import bad
from ..sde import SDE
from ..terms.linear_noise import LinearNoise
from .parts import checked_size


def gbm(dimension: int = 200, rate: float = 0.05, volatility: float = 0.2, factors: int = 3) -> SDE:
    """A basket of correlated geometric Brownian motions (linear)"""
    d, m = checked_size("dimension", dimension, 1), checks.integer("factors", factors)
    if m > d:
        raise bad("factors", m, f"give at most the dimension, {d}")
    place = (np.arange(d) + 0.5) / d
    # Column 0 is a market factor common to all assets, and later columns are cosines that split the
    # assets into ever finer sectors. Each row is scaled so that its asset has the given volatility.
    loadings = np.cos(np.pi * np.outer(place, np.arange(m))) / (1 + np.arange(m))
    loadings *= checks.real("volatility", volatility) / np.linalg.norm(loadings, axis=1)[:, None]
    return SDE(
        d,
        linear=sp.diags_array(checks.real("rate", rate) * (0.5 + place)),
        noise=LinearNoise([sp.diags_array(column) for column in loadings.T]),
        initial=100.0,
    )
