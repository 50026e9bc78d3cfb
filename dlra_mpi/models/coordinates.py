"""Check the positions of the unknowns in space, which plots and stored files use.

The positions are n points in p ≤ 3 space dimensions. The number n is either d, the number of
unknowns, or the size of a component (a named part of the state, such as one physical field).
"""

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
    """Return the user's `coordinates` as an n×p array of points, or as a mesh of n nodes."""
    if coordinates is None:
        return None
    sizes = {dimension, *components.values()}
    if is_meshio_mesh(coordinates):
        coordinates = mesh_of(coordinates)
    if isinstance(coordinates, Mesh):
        return _mesh_of_matching_size(coordinates, sizes)
    given = dense(checks.floats("coordinates", coordinates))
    points = given[:, None] if given.ndim == 1 else given
    for table in (points, points.T) if points.ndim == 2 else ():
        if len(table) in sizes and 0 < table.shape[1] <= len(AXES):
            return np.ascontiguousarray(table)
    wanted = f"n, n×2 or n×3 for n = {' or '.join(map(str, sorted(sizes)))} points"
    if not components and given.size and dimension % max(given.shape, default=1) == 0:
        wanted += ". If there are several fields on these points, name them in `components`"
    raise checks.wrong_shape("coordinates", given.shape, wanted)


def _mesh_of_matching_size(mesh: Mesh, sizes: set[int]) -> Mesh:
    """Return the mesh with a number of nodes in `sizes`, dropping unused nodes if necessary."""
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
    """Split a result of `as_coordinates` into its points and, for a mesh, its cells.

    The cells hold indices of unknowns: node i stands for entry i of the first component that has
    one entry for each node, or for unknown i if there is no such component.
    """
    if not isinstance(coordinates, Mesh):
        return coordinates, None
    points, cells, sizes = coordinates.points, coordinates.simplices, list(components.values())
    first = sum(sizes[: sizes.index(len(points))]) if len(points) in sizes else 0
    return points, None if cells is None else (first + cells).astype(np.int32)


def of_unknowns(points: Array | None, components: dict[str, int], dimension: int) -> Array | None:
    """Return the position of every unknown, d×p, with NaN for components whose size is not n."""
    if points is None or len(points) == dimension:
        return points
    return np.vstack(
        [
            points if size == len(points) else np.full((size, points.shape[1]), np.nan)
            for size in components.values()
        ]
    )
