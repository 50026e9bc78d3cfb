"""Where a component's values are drawn: along a line, or on a map. All local."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import LinearNDInterpolator
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree, QhullError

from ...base.arrays import Array, Indices, length
from ...base.keyed import Purpose, shuffled
from ...models.coordinates import AXES
from .cells import CellMap, cell_map

_MOST_NODES = 60_000  # of a mesh, as a figure has hardly more pixels
_NEIGHBOUR, _LONG = 8, 1.4  # an edge is long beside the distance to this neighbour of its ends
_COARSE = 2.5  # and beside the smallest triangle at each corner
_HOLE = 8  # long triangles


@dataclass(frozen=True)
class Line:
    x: Array
    order: Indices  # that sorts x
    label: str
    joined: bool  # whether points that follow each other are neighbours


@dataclass(frozen=True)
class Plane:
    """The points `shown` of a component lie at `places`, n×2.

    In a slice of a mesh they lie beside the plane, and values are interpolated between the points
    `near`, which lie at `around`, with the plane at a third coordinate of 0.
    """

    places: Array
    shown: Indices
    labels: tuple[str, ...]
    note: str = ""
    near: Indices | None = None
    around: Array | None = None

    def values(self, field: Array) -> Array:
        if self._cells is None:
            return field[self.shown]
        found = LinearNDInterpolator(self._cells, field[self.near])(*self.places.T, 0.0)
        return np.where(np.isnan(found), field[self.shown], found)

    @cached_property
    def _cells(self) -> Any:
        return None if self.around is None else _delaunay(self.around)

    @cached_property
    def grid(self) -> tuple[Array, Array, Indices] | None:
        """The two axes and the point in each cell, if the points fill a grid."""
        (x, column), (y, row) = (_levels(values) for values in self.places.T)
        if len(x) * len(y) != len(row) or min(len(x), len(y)) < 2:
            return None
        points = np.full((len(y), len(x)), -1)
        points[row, column] = np.arange(len(row))
        return (x, y, points) if points.min() >= 0 else None

    @cached_property
    def triangles(self) -> Indices:
        """Delaunay's, without those that span a hole or a bay of the domain."""
        count = len(self.places)
        some = np.sort(shuffled(0, Purpose.SKETCH, 0, count, _MOST_NODES))
        places, first = np.unique(self.places[some], axis=0, return_index=True)
        places = places - places.mean(axis=0)
        if not is_to_scale(self.places):
            places /= np.maximum(np.ptp(places, axis=0), 1e-300)
        if (mesh := _delaunay(places)) is None:
            return np.zeros((0, 3), np.int64)
        reach = KDTree(places).query(places, [min(_NEIGHBOUR + 1, len(places))])[0][:, 0]
        corners = places[mesh.simplices]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        finest = np.full(len(places), np.inf)  # in a stretched mesh, all neighbours lie one way
        np.minimum.at(finest, mesh.simplices, longest[:, None])
        long = longest > np.maximum(_LONG * reach, _COARSE * finest)[mesh.simplices].max(axis=1)
        return some[first][mesh.simplices[~_outside(mesh.neighbors, long)]]

    @cached_property
    def loose(self) -> Indices:
        """The points that no triangle shows."""
        if len(self.places) > _MOST_NODES and len(self.triangles):
            return np.zeros(0, np.int64)
        every = self.places @ [1, 1j]
        return np.flatnonzero(~np.isin(every, every[self.triangles]))


Space = Line | Plane | CellMap


def is_to_scale(places: Array) -> bool:
    """Whether both axes of a map can have one scale."""
    sides = np.ptp(places, axis=0)
    return bool(sides.max() <= 6 * sides.min())


def space_of(
    places: Array | None, grid: Any, span: slice, through: int, cells: Indices | None = None
) -> Space:
    """For the unknowns `span`, which lie at `places`, and may be the nodes of these `cells`.

    A slice goes through the point `through`.
    """
    n = length(span)
    every = np.arange(n)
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
        thrice = (x[order][2:] == x[order][:-2]).any()  # twice is a jump between two elements
        return Line(x, order, labels[0], joined=not thrice)
    return Plane(places, every, labels) if len(axes) == 2 else _slice(places, through)


def _slice(places: Array, through: int) -> Plane:
    height = places[:, 2] - places[through, 2]
    note, labels, layer = f"at z = {places[through, 2]:.4g}", AXES[:2], int(len(places) ** (2 / 3))
    on_it = np.flatnonzero(np.abs(height) <= 1e-9 * np.ptp(height))
    if len(on_it) >= layer / 4:
        return Plane(places[on_it, :2], on_it, labels, note)
    near = np.argsort(np.abs(height))[: 5 * layer]
    around = np.column_stack([places[near, :2], height[near]])
    return Plane(around[:layer, :2], near[:layer], labels, note, near, around)


def _outside(neighbours: Indices, long: Array) -> Array:
    """Long triangles at the rim, or many together. A few inside are a gap in scattered points."""
    triangle, side = np.nonzero(long[:, None] & (neighbours >= 0) & long[neighbours])
    pairs = (np.ones(len(side)), (triangle, neighbours[triangle, side]))
    patch = connected_components(sp.csr_matrix(pairs, (len(long),) * 2), directed=False)[1]
    at_rim = np.bincount(patch, (neighbours < 0).any(axis=1)) > 0
    return long & (at_rim | (np.bincount(patch) >= _HOLE))[patch]


def _levels(values: Array) -> tuple[Array, Indices]:
    """The distinct values, but for round-off, and which of them each one is."""
    rounded = np.round((values - values.min()) / (np.ptp(values) or 1.0), 9)
    _, first, which = np.unique(rounded, return_index=True, return_inverse=True)
    return values[first], which


def _delaunay(places: Array) -> Any:
    try:
        return Delaunay(places)
    except QhullError:  # they are too few, or lie flat
        return None
