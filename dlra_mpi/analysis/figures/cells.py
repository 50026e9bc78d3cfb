"""A map on the cells of a mesh, which shows its holes and bays as they are. All local."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Indices
from ...models.coordinates import AXES
from ...models.meshes import SIMPLICES

# Colours are blended across a triangle, which gives false ones in a large triangle.
_FEWEST = 5000
_SLIVER = 0.05  # of the area of the middle section: a section at a tip of the body shows nothing
# The corners of a tetrahedron are sorted with those above the plane first. For so many of them,
# these are the edges that the plane cuts, as the corners of triangles.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class CellMap:
    """Triangles with corners at `places`, m×2. `weights` interpolates from the nodes to those."""

    places: Array
    triangles: Indices
    weights: Any  # sparse, m×n
    labels: tuple[str, ...]
    note: str = ""

    def values(self, field: Array) -> Array:
        return self.weights @ field

    @property
    def area(self) -> float:
        corners = self.places[self.triangles]
        return float(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2)


def cell_map(places: Array, axes: Indices, cells: Indices, through: int) -> CellMap | None:
    """For nodes that vary along `axes`. A body is cut at the node `through`. None if it is flat."""
    if cells.shape[1] == 3:
        found = _surface(places, axes, cells)
    elif len(axes) == 3:
        middle = places[cells, 2].mean(axis=1)
        at_node, at_middle = (
            _section(places, cells, z)
            for z in (places[through, 2], np.sort(middle)[len(middle) // 2])
        )
        found = at_node if at_node.area > _SLIVER * at_middle.area else at_middle
    else:
        return None
    if not found.area:
        return None
    while len(found.triangles) < _FEWEST:
        found = _quartered(found)
    return found


def _surface(places: Array, axes: Indices, triangles: Indices) -> CellMap:
    """A curved surface is seen along the axis that shows most of it, and drawn from the back."""
    note = ""
    if len(axes) == 3:
        corners = places[triangles]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        depth = int((np.abs(normals).sum(axis=0) * [1, 1, 1.1]).argmax())  # z, if it is as good
        triangles = triangles[np.argsort(corners[:, :, depth].mean(axis=1))]
        axes, note = np.delete(axes, depth), f"seen from large {AXES[depth]}"
    used, renumbered = np.unique(triangles, return_inverse=True)
    weights = sp.eye_array(len(places), format="csr")[used]
    labels = tuple(AXES[axis] for axis in axes)
    return CellMap(places[used][:, axes], renumbered.reshape(-1, 3), weights, labels, note)


def _section(places: Array, tetrahedra: Indices, z: float) -> CellMap:
    """The plane at this z. If it runs along faces, it shows the side that has more of the body."""
    height = places[:, 2] - z
    height[np.abs(height) <= 1e-9 * np.ptp(height)] = 0
    sections = []
    for signed in (height, -height):
        counts, edges = (signed[tetrahedra] > 0).sum(axis=1), []
        for count, pattern in _CUTS.items():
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
    """Each triangle as four, in the same order of drawing."""
    corners, count = coarse.triangles, len(coarse.places)
    ends = np.stack([corners, np.roll(corners, -1, axis=1)], axis=2).reshape(-1, 2)
    finer = sp.vstack([sp.eye_array(count), _along_edges(ends, np.full(len(ends), 0.5), count)])
    nodes = np.hstack([corners, count + np.arange(len(ends)).reshape(-1, 3)])
    triangles = nodes[:, SIMPLICES["triangle6"]].reshape(-1, 3)
    weights = finer.tocsr() @ coarse.weights
    return replace(coarse, places=finer @ coarse.places, triangles=triangles, weights=weights)


def _along_edges(ends: Indices, share: Array, count: int) -> Any:
    """The matrix that interpolates to this share of the way from each first end to the second."""
    rows = np.repeat(np.arange(len(ends)), 2)
    entries = np.column_stack([1 - share, share]).ravel()
    return sp.csr_array((entries, (rows, ends.ravel())), shape=(len(ends), count))
