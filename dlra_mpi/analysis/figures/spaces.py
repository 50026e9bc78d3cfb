"""Decide from a field's coordinates where its values are drawn: along a line, or on a 2-D map.

A field is a range of the state's unknowns, one at each of its points. `places` are coordinates in
space, with a row for each point. A map is a `CellMap` if it is drawn on the cells of a mesh, and
else a `Plane`. Nothing here communicates between MPI processes.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import LinearNDInterpolator
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import Delaunay, KDTree, QhullError

from ...base.arrays import Array, Indices, length
from ...base.keyed import Purpose, shuffled
from ...models.coordinates import AXES
from .cells import CellMap, cell_map

# At most this many points, chosen at random, are triangulated. A map has hardly more pixels.
_MAX_TRIANGULATED = 60_000
# A Delaunay triangulation also fills the holes and concavities of the domain, with unusually long
# triangles. A triangle counts as long if its longest edge exceeds both of the limits below at each
# of its corners. Lower values find smaller holes, but may remove triangles that are in the domain.
_NTH_NEIGHBOUR = 8  # the spacing at a point is the distance to its n-th nearest neighbour
_EDGE_PER_SPACING = 1.4  # the first limit, in units of that spacing
_EDGE_PER_FINEST = 2.5  # the second, in units of the longest edge of the corner's smallest triangle
# So many adjacent long triangles in the interior are a hole. Fewer are a chance gap between points.
_MIN_HOLE_TRIANGLES = 8
_MIN_CURVE_POINTS = 8  # fewer points that fill an area often line up by chance


@dataclass(frozen=True)
class Line:
    """The positions `x` of a field's points along one axis, which has the name `label`."""

    x: Array
    order: Indices  # the permutation that sorts x
    label: str
    joined: bool  # whether successive points are neighbours in space, so that a curve may join them


@dataclass(frozen=True)
class Plane:
    """A 2-D map of a field that has no mesh cells.

    The points with the indices `shown` are drawn at `places`, n×2. `labels` names the two axes, and
    `note` is added to the title.

    In a slice of scattered 3-D points, the points shown lie close to the plane but not in it. Their
    values are then interpolated onto the plane from the points with the indices `near`. `around`
    holds the 3-D coordinates of those points, shifted so that the plane is z = 0.
    """

    places: Array
    shown: Indices
    labels: tuple[str, ...]
    note: str = ""
    near: Indices | None = None
    around: Array | None = None

    @property
    def points(self) -> Indices:
        """The points whose values the map needs."""
        return self.shown if self.near is None else self.near

    def values(self, field: Array) -> Array:
        """Return the field at `places`. Where interpolation fails, a point keeps its own value."""
        if self._cells is None:
            return field[self.shown]
        found = LinearNDInterpolator(self._cells, field[self.near])(*self.places.T, 0.0)
        return np.where(np.isnan(found), field[self.shown], found)

    @cached_property
    def _cells(self) -> Any:
        """The Delaunay tetrahedra of `around`, or None if there are none."""
        return None if self.around is None else _delaunay(self.around)

    @cached_property
    def grid(self) -> tuple[Array, Array, Indices] | None:
        """The x values, the y values and the index of the point at each (y, x) of a tensor grid.

        It is None if the points do not fill such a grid.
        """
        (x, column), (y, row) = (_distinct_values(values) for values in self.places.T)
        if len(x) * len(y) != len(row) or min(len(x), len(y)) < 2:
            return None
        points = np.full((len(y), len(x)), -1)
        points[row, column] = np.arange(len(row))
        return (x, y, points) if points.min() >= 0 else None

    @cached_property
    def triangles(self) -> Indices:
        """The Delaunay triangles that lie in the domain. There are none for points on a curve."""
        some = np.sort(shuffled(0, Purpose.SKETCH, 0, len(self.places), _MAX_TRIANGULATED))
        places, first = np.unique(self.places[some], axis=0, return_index=True)
        places = places - places.mean(axis=0)
        if not is_to_scale(self.places):
            places /= np.maximum(np.ptp(places, axis=0), 1e-300)
        if (mesh := _delaunay(places)) is None or _is_curve(places, mesh.simplices):
            return np.zeros((0, 3), np.int64)
        spacing = KDTree(places).query(places, [min(_NTH_NEIGHBOUR + 1, len(places))])[0][:, 0]
        corners = places[mesh.simplices]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        # In a stretched mesh the nearest neighbours all lie in one direction, so the spacing alone
        # would make every triangle long. Hence also compare with each point's smallest triangle.
        finest = np.full(len(places), np.inf)
        np.minimum.at(finest, mesh.simplices, longest[:, None])
        limit = np.maximum(_EDGE_PER_SPACING * spacing, _EDGE_PER_FINEST * finest)
        long = longest > limit[mesh.simplices].max(axis=1)
        return some[first][mesh.simplices[~_beyond_domain(mesh.neighbors, long)]]

    @cached_property
    def dots(self) -> Indices:
        """The points that belong to no triangle, and are drawn as dots.

        There are none if only a random subset of the points was triangulated.
        """
        if len(self.places) > _MAX_TRIANGULATED and len(self.triangles):
            return np.zeros(0, np.int64)
        every = self.places @ [1, 1j]  # as x + iy, so that `isin` can match repeated points
        return np.flatnonzero(~np.isin(every, every[self.triangles]))


Space = Line | Plane | CellMap


def is_to_scale(places: Array) -> bool:
    """Return whether the domain's aspect ratio is small enough to give both axes the same scale."""
    sides = np.ptp(places, axis=0)
    return bool(sides.max() <= 6 * sides.min())


def space_of(
    places: Array | None, grid: Any, span: slice, through: int, cells: Indices | None = None
) -> Space:
    """Choose the line or the map on which to draw the unknowns `span` of the state.

    `places` are their coordinates, `grid` is the shape (rows, columns) of the state as a 2-D array,
    and `cells` is their mesh; each may be None. A 3-D field is sliced through `places[through]`.
    """
    n = length(span)
    every = np.arange(n)
    # Without coordinates, use the grid's indices if the field fills two or more whole grid rows.
    if places is None and grid and not (n % grid[1] or span.start % grid[1]) and n > grid[1] > 1:
        indices = np.column_stack(np.divmod(every, grid[1])[::-1]).astype(float)
        return Plane(indices, every, ("grid column", "grid row"))
    sides = np.zeros(0) if places is None else np.ptp(places, axis=0)
    axes = np.flatnonzero(sides > 1e-12 * sides.max(initial=0.0))
    if places is None or not len(axes):
        return Line(every.astype(float), every, "entry", joined=False)
    if cells is not None and len(axes) > 1 and (found := cell_map(places, axes, cells, through)):
        return found
    labels, places = tuple(AXES[axis] for axis in axes), places[:, axes]
    if len(axes) == 1:
        x = places[:, 0]
        order = np.argsort(x, kind="stable")
        # A position may occur twice on a curve, at a jump between two elements. If one occurs three
        # times, the points do not form a single curve.
        thrice = (x[order][2:] == x[order][:-2]).any()
        return Line(x, order, labels[0], joined=not thrice)
    return Plane(places, every, labels) if len(axes) == 2 else _slice(places, through)


def _slice(places: Array, through: int) -> Plane:
    """Return the map of the plane z = const through the point with the index `through`.

    One layer of a cubic grid of n points has n^(2/3) points. If at least a quarter as many lie in
    the plane, the map shows them. Otherwise it interpolates from the points nearest to the plane.
    """
    height = places[:, 2] - places[through, 2]
    note, labels, layer = f"at z = {places[through, 2]:.4g}", AXES[:2], int(len(places) ** (2 / 3))
    on_it = np.flatnonzero(np.abs(height) <= 1e-9 * np.ptp(height))
    if len(on_it) >= layer / 4:
        return Plane(places[on_it, :2], on_it, labels, note)
    near = np.argsort(np.abs(height))[: 5 * layer]
    around = np.column_stack([places[near, :2], height[near]])
    return Plane(around[:layer, :2], near[:layer], labels, note, near, around)


def _is_curve(places: Array, triangles: Indices) -> bool:
    """Return whether the points lie along a curve, such as a ring, and so fill no area.

    The shortest tree that joins such points follows the curve, and hardly branches. That of points
    which fill an area branches at many of them. The tree's edges are among the Delaunay edges.
    """
    sides = np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=2).reshape(-1, 2)
    first, second = np.unique(np.sort(sides, axis=1), axis=0).T
    lengths = np.linalg.norm(places[first] - places[second], axis=1)
    tree = minimum_spanning_tree(sp.csr_matrix((lengths, (first, second)), (len(places),) * 2))
    branches = np.count_nonzero(np.bincount(np.concatenate(tree.nonzero())) > 2)
    return bool(len(places) >= _MIN_CURVE_POINTS and branches <= min(2, len(places) // 20))


def _beyond_domain(neighbours: Indices, long: Array) -> Array:
    """Return a mask of the triangles that lie outside the domain.

    `long` marks the unusually long triangles, and `neighbours` lists each triangle's three
    neighbours, with −1 at the convex hull. A connected patch of long triangles is outside if it
    touches the hull or is large. A small interior patch is only a gap between scattered points.
    """
    triangle, side = np.nonzero(long[:, None] & (neighbours >= 0) & long[neighbours])
    pairs = (np.ones(len(side)), (triangle, neighbours[triangle, side]))
    patch = connected_components(sp.csr_matrix(pairs, (len(long),) * 2), directed=False)[1]
    at_rim = np.bincount(patch, (neighbours < 0).any(axis=1)) > 0
    return long & (at_rim | (np.bincount(patch) >= _MIN_HOLE_TRIANGLES))[patch]


def _distinct_values(values: Array) -> tuple[Array, Indices]:
    """Return the sorted values that differ by more than round-off, and each value's index there."""
    rounded = np.round((values - values.min()) / (np.ptp(values) or 1.0), 9)
    _, first, which = np.unique(rounded, return_index=True, return_inverse=True)
    return values[first], which


def _delaunay(places: Array) -> Any:
    try:
        return Delaunay(places)
    except QhullError:  # the points are too few, or are collinear (coplanar in 3-D)
        return None
