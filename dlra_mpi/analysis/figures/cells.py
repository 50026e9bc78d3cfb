"""Turn a mesh of triangles or tetrahedra into plane triangles on which to draw a colour map.

Drawing on the mesh's own cells shows the holes and concavities of the domain exactly. `places`
are coordinates, with a row for each point. Nothing here communicates between MPI processes.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Indices
from ...models.coordinates import AXES
from ...models.meshes import SIMPLICES

# A map is refined until it has this many triangles. Matplotlib blends the corners' colours across
# a triangle, not their values, so a large triangle would show false colours.
_MIN_TRIANGLES = 5000
# A section of a 3-D mesh whose area is at most this fraction of the middle section's only cuts a
# tip of the body. It would show almost nothing, so the middle section is drawn instead.
_MIN_SECTION_FRACTION = 0.05
# How a plane cuts a tetrahedron whose corners are sorted with those above the plane first. The key
# is the number of corners above the plane. The value lists the triangles of the section, and gives
# each vertex of a triangle as the edge (a pair of corners) on which that vertex lies.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class CellMap:
    """Plane triangles on which to draw a field that is given at the n nodes of a mesh.

    `places` (m×2) holds the triangles' vertices, and the sparse m×n matrix `weights` interpolates
    the field from the nodes to those vertices. `labels` names the two axes, and `note` is added to
    the title.
    """

    places: Array
    triangles: Indices
    weights: Any
    labels: tuple[str, ...]
    note: str = ""

    @property
    def points(self) -> Indices:
        """The nodes whose values the map needs."""
        return np.unique(self.weights.nonzero()[1])

    def values(self, field: Array) -> Array:
        return self.weights @ field

    @property
    def area(self) -> float:
        corners = self.places[self.triangles]
        return float(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2)


def cell_map(places: Array, axes: Indices, cells: Indices, through: int) -> CellMap | None:
    """Return the triangles to draw for a mesh, or None if the mesh has no area to show.

    `axes` lists the columns of `places` that vary, and a row of `cells` holds a cell's node
    indices. A mesh of tetrahedra is cut by the plane z = const through the node with the index
    `through`, or at the median height of the cells if that plane only cuts a tip.
    """
    if cells.shape[1] == 3:
        found = _surface(places, axes, cells)
    elif len(axes) == 3:
        middle = places[cells, 2].mean(axis=1)
        at_node, at_middle = (
            _section(places, cells, z)
            for z in (places[through, 2], np.sort(middle)[len(middle) // 2])
        )
        found = at_node if at_node.area > _MIN_SECTION_FRACTION * at_middle.area else at_middle
    else:
        return None
    if not found.area:
        return None
    while len(found.triangles) < _MIN_TRIANGLES:
        found = _quartered(found)
    return found


def _surface(places: Array, axes: Indices, triangles: Indices) -> CellMap:
    """Return the map of a mesh of triangles.

    A surface in 3-D is projected along the axis that shows the largest area. Its triangles are
    sorted from back to front, so that the nearer ones are drawn over the farther ones.
    """
    note = ""
    if len(axes) == 3:
        corners = places[triangles]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        # The weight 1.1 prefers the view along z when another view is about as good.
        depth = int((np.abs(normals).sum(axis=0) * [1, 1, 1.1]).argmax())
        triangles = triangles[np.argsort(corners[:, :, depth].mean(axis=1))]
        axes, note = np.delete(axes, depth), f"seen from large {AXES[depth]}"
    used, renumbered = np.unique(triangles, return_inverse=True)
    weights = sp.eye_array(len(places), format="csr")[used]
    labels = tuple(AXES[axis] for axis in axes)
    return CellMap(places[used][:, axes], renumbered.reshape(-1, 3), weights, labels, note)


def _section(places: Array, tetrahedra: Indices, z: float) -> CellMap:
    """Return the section of a mesh of tetrahedra with the horizontal plane at height `z`.

    If the plane runs along faces of cells, the cells above it and those below it may give different
    sections. Both are computed, and the one with the larger area is returned.
    """
    height = places[:, 2] - z
    height[np.abs(height) <= 1e-9 * np.ptp(height)] = 0
    sections = []
    for signed in (height, -height):
        counts, edges = (signed[tetrahedra] > 0).sum(axis=1), []
        for count, pattern in _CUT_EDGES.items():
            cut = tetrahedra[counts == count]
            cut = np.take_along_axis(cut, np.argsort(-signed[cut], axis=1), axis=1)
            edges.append(cut[:, pattern].reshape(-1, 2))
        ends = np.vstack(edges)
        share = height[ends[:, 0]] / (height[ends[:, 0]] - height[ends[:, 1]])
        weights = _along_edges(ends, share, len(places))
        triangles = np.arange(len(ends)).reshape(-1, 3)
        note = f"at z = {z:.4g}"
        sections.append(CellMap(weights @ places[:, :2], triangles, weights, AXES[:2], note))
    return max(sections, key=lambda section: section.area)


def _quartered(coarse: CellMap) -> CellMap:
    """Split each triangle into four at its edges' midpoints, keeping the order of drawing."""
    corners, count = coarse.triangles, len(coarse.places)
    ends = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2).reshape(-1, 2)
    finer = sp.vstack([sp.eye_array(count), _along_edges(ends, np.full(len(ends), 0.5), count)])
    nodes = np.hstack([corners, count + np.arange(len(ends)).reshape(-1, 3)])
    # Three corners and three midpoints make a six-node triangle; the table lists its quarters.
    triangles = nodes[:, SIMPLICES["triangle6"]].reshape(-1, 3)
    weights = finer.tocsr() @ coarse.weights
    return replace(coarse, places=finer @ coarse.places, triangles=triangles, weights=weights)


def _along_edges(ends: Indices, share: Array, count: int) -> Any:
    """Return the matrix that interpolates from `count` nodes to one point on each edge.

    Edge i joins the nodes `ends[i]`, and its point lies the fraction `share[i]` of the way from the
    first node to the second.
    """
    rows = np.repeat(np.arange(len(ends)), 2)
    entries = np.column_stack([1 - share, share]).ravel()
    return sp.csr_array((entries, (rows, ends.ravel())), shape=(len(ends), count))
