"""The nodes of a mesh, and its cells cut into triangles or tetrahedra for figures."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array, Indices, dense
from ..base.errors import InputError

_QUADRATIC_QUAD = [[0, 4, 7], [1, 5, 4], [2, 6, 5], [3, 7, 6]]  # its four corner triangles
# For each of meshio's cell types, the local node numbers of the simplices that it is cut into. A
# cell of any order lists its corners first, so an unlisted type is cut like its first-order type.
SIMPLICES = {
    "triangle": [[0, 1, 2]],
    "triangle6": [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]],
    "quad": [[0, 1, 2], [0, 2, 3]],
    "quad8": [*_QUADRATIC_QUAD, [4, 5, 6], [4, 6, 7]],
    "quad9": [*_QUADRATIC_QUAD, [4, 5, 8], [5, 6, 8], [6, 7, 8], [7, 4, 8]],
    "tetra": [[0, 1, 2, 3]],
    "pyramid": [[0, 1, 2, 4], [0, 2, 3, 4]],
    "wedge": [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]],
    "hexahedron": [[0, a, b, 6] for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
}
_FIRST_ORDER = re.compile(r"triangle|quad|tetra|pyramid|wedge|hexahedron")


@dataclass(frozen=True)
class Mesh:
    points: Array  # the positions of n nodes in p space dimensions, n×p
    simplices: Indices | None  # the nodes of each triangle or tetrahedron; None if there are none

    def without_unused_points(self) -> "Mesh":
        """Return the mesh without nodes that are in no cell, such as an arc's centre in Gmsh."""
        if self.simplices is None:
            return self
        used, renumbered = np.unique(self.simplices, return_inverse=True)
        return Mesh(self.points[used], renumbered.reshape(self.simplices.shape))


def is_meshio_mesh(value: Any) -> bool:
    """Return whether the value is a `meshio.Mesh`, without importing meshio."""
    return any(
        c.__name__ == "Mesh" and c.__module__.startswith("meshio") for c in type(value).__mro__
    )


def mesh_of(mesh: Any) -> Mesh:
    """Convert a `meshio.Mesh` to a `Mesh`, using only the cells of the highest dimension."""
    points = dense(checks.floats("the mesh", mesh.points))
    if points.ndim != 2 or not 0 < points.shape[1] <= 3:
        raise checks.wrong_shape("the array of the mesh's points", points.shape, "n×2 or n×3")
    while points.shape[1] > 1 and not points[:, -1].any():  # mesh files give z = 0 in the plane
        points = points[:, :-1]
    blocks = [block for block in mesh.cells if len(block)]
    highest = max((block.dim for block in blocks), default=0)
    parts = [_simplices(block) for block in blocks if block.dim == highest]
    known = [part for part in parts if part is not None]
    if not known or len(known) < len(parts):  # some cells cannot be cut: lines or polyhedra
        return Mesh(points, None)
    simplices = np.vstack(known)
    if not 0 <= simplices.min() <= simplices.max() < len(points):
        raise InputError(
            f"the mesh's cells use the nodes {simplices.min()} to {simplices.max()}, and it has "
            f"{len(points)}: its cells must count the nodes from 0, and none may be missing"
        )
    return Mesh(points, simplices)


def _simplices(block: Any) -> Indices | None:
    """Cut a meshio block of cells into simplices, one per row. Return None for an unknown type."""
    if block.type == "polygon":
        pattern = [[0, i, i + 1] for i in range(1, block.data.shape[1] - 1)]
    elif first_order := _FIRST_ORDER.search(block.type.lower()):
        pattern = SIMPLICES.get(block.type, SIMPLICES[first_order[0]])
    else:
        return None
    if block.data.ndim != 2 or block.data.shape[1] <= np.max(pattern):
        wanted = f"a row of at least {np.max(pattern) + 1} nodes for each cell"
        raise checks.wrong_shape(
            f"the mesh's array of {block.type} cells", block.data.shape, wanted
        )
    return block.data[:, pattern].reshape(-1, len(pattern[0])).astype(np.int64)
