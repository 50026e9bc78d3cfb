"""The shape, the views and the assignments of a recorded array.

The drift is called on `PARTICLES` particles. An array is a `Storage`, which holds a `Value`, and an
integer array of the same shape with each element's *position* in that storage. NumPy itself does
the indexing and reshaping, on the positions. So views of one storage see each other's assignments,
as they do in NumPy.

An array from `np.zeros` and the like is *blank*: an ordinary constant, until something that depends
on the state is assigned to it. Only that tells which of its axes counts the particles.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Indices
from .obstacle import LEAVES_NUMPY, MIXES_PARTICLES, Obstacle, count_operation
from .values import Value, total

PARTICLES = 3
_STALE = "a complex array was changed in place beside its .real or .imag. Make a new array"
Shape = tuple[int, ...]


@dataclass
class Storage:
    """A C-ordered array of this shape, whose `axis` counts the particles unless it is blank."""

    shape: Shape
    content: Value | Array
    axis: int = -1
    # In NumPy the real and imaginary parts are views of a complex array, and here they are copies.
    # So an assignment to one of them makes its `twins` stale.
    twins: list["Storage"] = field(default_factory=list)
    is_stale: bool = False

    def fill(self, positions: Indices) -> None:
        """End the blank state, given the positions of one entry for all particles."""
        self.axis = int(np.argmax(np.ptp(np.unravel_index(positions, self.shape), axis=1)))
        if self.shape[self.axis] != PARTICLES:
            raise Obstacle(MIXES_PARTICLES)
        self.content = Value.fixed(for_one_particle(self.content, self.shape, self.axis))

    def locate(self, positions: Indices) -> tuple[Indices, int]:
        """Return the entries at these positions for one particle, and the particles' axis."""
        stride = math.prod(self.shape[self.axis + 1 :])
        for axis in (axis for axis, size in enumerate(positions.shape) if size == PARTICLES):
            first, *others = np.moveaxis(positions, axis, 0)
            outer, inner = np.divmod(first, PARTICLES * stride)
            if (inner < stride).all() and all(
                (other == first + particle * stride).all()
                for particle, other in enumerate(others, 1)
            ):
                return np.ravel(outer * stride + inner), axis
        raise Obstacle(MIXES_PARTICLES)


def for_one_particle(constant: Any, shape: Shape, axis: int) -> Array:
    """Return the entries of a constant that is broadcast to this shape, as a new vector."""
    array = np.asarray(constant)
    if array.dtype.kind not in "biufc":
        raise Obstacle(LEAVES_NUMPY)
    columns = np.moveaxis(np.broadcast_to(array, shape), axis, 0)
    if columns.strides[0] and not np.array_equal(columns[1:], columns[:-1], equal_nan=True):
        raise Obstacle(MIXES_PARTICLES)
    return np.array(columns[0], order="C").ravel()


def numbered(shape: Shape, axis: int) -> Indices:
    """Return the index of each element's entry, with a length of 1 along the particles' axis."""
    single = (*shape[:axis], 1, *shape[axis + 1 :])
    return np.arange(math.prod(single)).reshape(single)


class Recorded:
    """An array as the recorder sees it. `positions` is None if it is all of its storage."""

    def __init__(self, storage: Storage, positions: Indices | None = None) -> None:
        self._storage, self._positions = storage, positions
        self._known: tuple[Value, Value, int] | None = None  # `value()`, after the content it is of

    @classmethod
    def of(cls, value: Value, shape: Shape, axis: int) -> Self:
        return cls(Storage(shape, value, axis))

    @classmethod
    def blank(cls, array: Array) -> Self:
        return cls(Storage(array.shape, np.array(array, order="C")))

    @property
    def shape(self) -> Shape:
        return self._storage.shape if self._positions is None else self._positions.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._storage.content.dtype

    @property
    def is_blank(self) -> bool:
        return not isinstance(self._storage.content, Value)

    def positions(self) -> Indices:
        if self._positions is not None:
            return self._positions
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def constant(self) -> Array:
        """Return a blank array as a NumPy view of its storage."""
        content, positions = self._storage.content, self._positions
        assert not isinstance(content, Value)
        if positions is None or not positions.size:
            return content if positions is None else np.zeros(positions.shape, content.dtype)
        strides = [step // positions.itemsize * content.itemsize for step in positions.strides]
        offset = int(positions.flat[0]) * content.itemsize
        return np.ndarray(positions.shape, content.dtype, content, offset, strides)

    def value(self) -> tuple[Value, int]:
        """Return the value of an array that is not blank, and the particles' axis."""
        content = self._storage.content
        assert isinstance(content, Value)
        if self._storage.is_stale:
            raise Obstacle(_STALE)
        if self._positions is None:
            return content, self._storage.axis
        if self._known is None or self._known[0] is not content:
            entries, axis = self._storage.locate(self._positions)
            self._known = content, content.picked(entries), axis
        return self._known[1:]

    def twin(self, other: "Recorded") -> None:
        self._storage.twins.append(other._storage)
        other._storage.twins.append(self._storage)

    def broadcast(self, shape: Shape) -> tuple[Value, int]:
        """Do as `value` for the array broadcast to this shape."""
        value, axis = self.value()
        if shape == self.shape:
            return value, axis
        entries, axis = numbered(self.shape, axis), axis + len(shape) - len(self.shape)
        single = (*shape[:axis], 1, *shape[axis + 1 :])
        return value.picked(np.broadcast_to(entries, single).ravel()), axis

    def rearranged(self, function: Callable[[Indices], Any]) -> Any:
        """Apply a function that only picks and arranges elements, in one array or several."""
        count_operation()
        positions = self.positions()

        def array(found: Any) -> Any:
            view = type(self)(self._storage, np.asarray(found))
            if np.may_share_memory(found, positions):
                return view
            if self.is_blank:
                return np.ravel(self._storage.content)[found]  # type: ignore[arg-type]
            return self.of(view.value()[0], view.shape, view.value()[1])

        found = function(positions)
        return type(found)(map(array, found)) if isinstance(found, list | tuple) else array(found)

    def assign(self, key: Any, given: Any, adds: bool = False) -> None:
        """Do `self[key] = given`, or `np.add.at(self, key, given)` if `adds`."""
        storage, is_recorded = self._storage, isinstance(given, Recorded)
        if storage.is_stale:
            raise Obstacle(_STALE)
        for twin in storage.twins:
            twin.is_stale = True
        if self.is_blank and not is_recorded:
            put: Callable[..., Any] = np.add.at if adds else operator.setitem
            put(self.constant(), key, given)
            return
        targets = np.asarray(self.positions()[key])
        while is_recorded and len(given.shape) > targets.ndim:
            targets = targets[None]
        value, axis = given.broadcast(targets.shape) if is_recorded else (None, None)
        if not targets.size:
            return
        if not isinstance(storage.content, Value):
            storage.fill(np.moveaxis(targets, axis or 0, 0).reshape(PARTICLES, -1)[:, 0])
        assert isinstance(storage.content, Value)
        old, (entries, own_axis) = storage.content, storage.locate(targets)
        if value is None:
            value = Value.fixed(for_one_particle(given, targets.shape, own_axis))
        elif axis != own_axis:
            raise Obstacle(MIXES_PARTICLES)
        if not np.can_cast(value.dtype, old.dtype, "same_kind"):
            raise Obstacle(f"it puts {value.dtype} values into an array of {old.dtype}")
        if adds:
            ones = np.ones(len(entries)), (entries, np.arange(len(entries)))
            summands = [old, value.mapped(sp.csr_array(ones, shape=(old.size, len(entries))))]
        else:
            taken = np.full(old.size, -1)
            taken[entries] = np.arange(len(entries))
            summands = [
                old.picked(np.where(taken < 0, np.arange(old.size), -1)),
                value.picked(taken),
            ]
        storage.content = replace(total(summands), dtype=old.dtype)
