"""Where the unknowns lie."""

from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array, Indices, dense
from ..base.errors import InputError
from .meshes import Mesh, is_meshio_mesh, mesh_of

AXES = ("x", "y", "z")


def as_coordinates(
    coordinates: Any, components: dict[str, int], dimension: int
) -> Array | Mesh | None:
    """n×p, or a mesh of n nodes, for the n points of a component or for all unknowns."""
    if coordinates is None:
        return None
    sizes = {dimension, *components.values()}
    if is_meshio_mesh(coordinates):
        coordinates = mesh_of(coordinates)
    if isinstance(coordinates, Mesh):
        return _fitted(coordinates, sizes)
    given = dense(checks.floats("coordinates", coordinates))
    points = given[:, None] if given.ndim == 1 else given
    for table in (points, points.T) if points.ndim == 2 else ():
        if len(table) in sizes and 0 < table.shape[1] <= len(AXES):
            return np.ascontiguousarray(table)
    wanted = f"n, n×2 or n×3 for n = {' or '.join(map(str, sorted(sizes)))} points"
    if not components and given.size and dimension % max(given.shape, default=1) == 0:
        wanted += ". If there are several fields on these points, name them in `components`"
    raise checks.wrong_shape("coordinates", given.shape, wanted)


def _fitted(mesh: Mesh, sizes: set[int]) -> Mesh:
    fitted = mesh if len(mesh.points) in sizes else mesh.without_unused_points()
    if len(fitted.points) not in sizes:
        raise InputError(
            f"coordinates is a mesh of {len(mesh.points)} nodes: it must have one for each of "
            f"{' or '.join(map(str, sorted(sizes)))} unknowns. If there are several fields on the "
            "mesh, name them in `components`. If the unknowns lie on its cells, or on only some of "
            "its nodes, give a table of those points"
        )
    return fitted


def points_and_cells(
    coordinates: Array | Mesh | None, components: dict[str, int]
) -> tuple[Array | None, Indices | None]:
    """From `as_coordinates`. The cells name the unknowns of the first component on the mesh."""
    if not isinstance(coordinates, Mesh):
        return coordinates, None
    points, cells, sizes = coordinates.points, coordinates.simplices, list(components.values())
    first = sum(sizes[: sizes.index(len(points))]) if len(points) in sizes else 0
    return points, None if cells is None else (first + cells).astype(np.int32)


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
