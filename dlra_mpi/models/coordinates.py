"""Where the unknowns lie."""

from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array, dense

AXES = ("x", "y", "z")


def as_coordinates(coordinates: Any, components: dict[str, int], dimension: int) -> Array | None:
    """n×p, for the n points of a component or for all unknowns."""
    if coordinates is None:
        return None
    given = dense(checks.floats("coordinates", coordinates))
    points, sizes = given[:, None] if given.ndim == 1 else given, {dimension, *components.values()}
    for table in (points, points.T) if points.ndim == 2 else ():
        if len(table) in sizes and 0 < table.shape[1] <= len(AXES):
            return np.ascontiguousarray(table)
    wanted = f"n, n×2 or n×3 for n = {' or '.join(map(str, sorted(sizes)))} points"
    if not components and given.size and dimension % max(given.shape, default=1) == 0:
        wanted += ". If there are several fields on these points, name them in `components`"
    raise checks.wrong_shape("coordinates", given.shape, wanted)


def of_unknowns(points: Array | None, components: dict[str, int], dimension: int) -> Array | None:
    """d×p, with NaN for a component that is not on the points."""
    if points is None or len(points) == dimension:
        return points
    return np.vstack(
        [
            points if size == len(points) else np.full((size, points.shape[1]), np.nan)
            for size in components.values()
        ]
    )
