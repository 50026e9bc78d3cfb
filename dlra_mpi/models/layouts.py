"""Interpret the shapes in which users give states and ensembles: on a grid, or with named axes.

A state has d = `dimension` unknowns, and an ensemble has M such particles. `grid` is (rows,
columns) if the unknowns fill a 2-D grid row by row, and otherwise None.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.arrays import Array, Matrix, dense
from ..base.errors import InputError

Grid = tuple[int, int] | None
_PARTICLE_AXIS_NAME = re.compile(
    r"((ens|ensemble)_?)?(member|reali[sz]ation|particle|sample|draw)s?(_id)?|ens|ensemble|number",
    re.IGNORECASE,
)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def is_state(shape: tuple[int, ...], dimension: int, grid: Grid) -> bool:
    """Return whether an array of this shape is a single state. Axes of length 1 are ignored."""
    return _squeezed(shape) in (_squeezed((dimension,)), _squeezed(grid or (dimension,)))


def flattened(array: Matrix, dimension: int, grid: Grid) -> Matrix:
    """Return a single state as a vector, row by row. Return any other array unchanged."""
    return dense(array).ravel() if is_state(array.shape, dimension, grid) else array


def particle_axes(
    shape: tuple[int, ...], dimension: int, grid: Grid, names: tuple[str, ...]
) -> list[int]:
    """Return the axes that could index the particles, because the other axes form a state.

    If the axis `names` single out one of them, as "member" would, only that axis is returned.
    Raises InputError if no axis fits, or if there are fewer than two axes. Its message calls the
    array "it", so the caller should name the array.
    """
    axes = [a for a in range(len(shape)) if is_state(shape[:a] + shape[a + 1 :], dimension, grid)]
    if len(shape) < 2 or not axes:
        wanted = f"d×M, or M×d, with d = {dimension}"
        if grid is not None:
            wanted += f", or M×{grid[0]}×{grid[1]} as the grid is"
        elif len(shape) > 2:
            wanted += ". For M×rows×columns, give the model that grid"
        raise InputError(f"it has shape {tuple(shape)}: it must be {wanted}")
    named = [a for a, name in enumerate(names) if _PARTICLE_AXIS_NAME.fullmatch(name)]
    if len(named) == 1 and named[0] in axes:
        return named
    # If all candidates have length 1, there is one particle whichever is taken. Return just one, as
    # callers refuse an array of more than two axes that has several candidates.
    return axes[-1:] if all(shape[a] == 1 for a in axes) and len(shape) > 2 else axes


class Particles:
    """A d×M view of an array of any shape, which is read a few particles at a time.

    `read` returns the part of the array for a tuple of slices, and `axis` indexes the particles.
    """

    def __init__(
        self, read: Callable[[tuple[slice, ...]], Any], shape: tuple[int, ...], axis: int
    ) -> None:
        self._read, self._axis, self._axes = read, axis, len(shape)
        self.shape = (math.prod(shape) // max(1, shape[axis]), shape[axis])

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        rows, columns = key
        spans = tuple(columns if a == self._axis else slice(None) for a in range(self._axes))
        block = np.moveaxis(np.asarray(self._read(spans)), self._axis, -1)
        return block.reshape(self.shape[0], -1)[rows]
