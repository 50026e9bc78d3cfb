"""A user's function of the state, fitted to a model: plain, or with a declared structure. Local."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...base import checks
from ...base.arrays import Array, Indices
from ...base.errors import InputError
from ..calls import Function, read_only
from ..operators import Extension, Operator, Restriction

_FEW = 128


@dataclass(frozen=True)
class Plain:
    """Any function of a d×n block."""

    title: str
    function: Function
    units: tuple[Array, Array] | None = None  # as columns: the scale of X, and a factor

    def __call__(self, t: float, X: Array) -> Array:
        given = X if self.units is None else self.units[0] * X
        values = checks.returned(self.title, self.function(t, read_only(given)), X.shape)
        return values if self.units is None else self.units[1] * values

    def scaled(self, scale: Array, factor: Array) -> "Plain":
        """z ↦ factor ∘ function(scale ∘ z)."""
        return replace(self, units=(scale[:, None], factor[:, None]))


@dataclass(frozen=True)
class Structure:
    """then @ function(t, *readings, *fields), with a function that is entrywise on n points."""

    title: str
    function: Callable[..., Any]
    reads: list[Operator]  # each n×d
    then: Operator | None  # d×n
    fields: list[Array]  # each n×1, like the units
    units: dict[int, Array] = field(default_factory=dict)  # that multiply these readings
    factor: Array | None = None  # that multiplies the function's values

    @property
    def points(self) -> int:
        return self.reads[0].shape[0]

    @property
    def on_unknowns(self) -> bool:
        """Whether point i is unknown i, and reads only a few others."""
        return all(read.shape[0] == read.shape[1] and read.is_local for read in self.reads)

    @property
    def operators(self) -> list[Operator]:
        return self.reads if self.then is None else [*self.reads, self.then]

    @cached_property
    def weights(self) -> Array | None:
        """Of each point in the result, where `then` tells them."""
        return None if self.then is None else self.then.column_sizes()

    @cached_property
    def few_points(self) -> Indices:
        """All the points that `then` reads, if they are as few as a set of sensors. Else none."""
        read = np.arange(self.points) if self.weights is None else np.flatnonzero(self.weights)
        return read if self.then is not None and len(read) <= _FEW else np.zeros(0, np.int64)

    @cached_property
    def marked(self) -> Indices:
        """A few points at which each coefficient is far from its median, as at a local source."""
        rows, factors = [np.zeros(0, np.int64)], (self.factor, self.weights)
        for c in (*self.fields, *self.units.values(), *(c for c in factors if c is not None)):
            gaps = np.abs(c - np.median(c)).ravel()
            far = np.flatnonzero(gaps > gaps.max() / 2)
            rows.append(far[:: max(1, len(far) // 8)])
        return np.concatenate(rows)

    def at(self, t: float, readings: list[Array], rows: Any = slice(None)) -> Array:
        """The function's values, from the readings at these points."""
        readings = [
            read_only(self.units[j][rows] * x if j in self.units else x)
            for j, x in enumerate(readings)
        ]
        values = self.function(t, *readings, *(read_only(c[rows]) for c in self.fields))
        try:
            values = checks.returned(f"the function of {self.title}", values, readings[0].shape)
        except InputError as error:
            raise InputError(f"{error}, and pass it in `fields`") from None
        return values if self.factor is None else self.factor[rows] * values

    def __call__(self, t: float, X: Array) -> Array:
        values = self.at(t, [read(X) for read in self.reads])
        if self.then is None:
            return values
        # A function of the user's may write to the work array that these values are in.
        return self.then(
            np.array(values) if self.then.matrix is None and not self.then.is_local else values
        )

    def scaled(self, scale: Array, factor: Array) -> "Structure":
        """z ↦ factor ∘ term(scale ∘ z). Units go to the points where they can, for the fit."""
        units = {
            j: read(scale[:, None])
            for j, read in enumerate(self.reads)
            if isinstance(read, Restriction)
        }
        reads = [L if j in units else L.weighted(None, scale) for j, L in enumerate(self.reads)]
        if self.then is not None and not isinstance(self.then, Extension):
            return replace(self, reads=reads, units=units, then=self.then.weighted(factor, None))
        span = slice(None) if self.then is None else self.then.span
        return replace(self, reads=reads, units=units, factor=factor[span, None])

    def works_on_rows(self, t: float, X: Array, count: int | None) -> bool:
        """Whether about `count` of the points, or half of them, give what all of them give."""
        n = self.points
        rows = np.arange(n - 1, -1, -max(2, n // (count or n)))
        try:
            readings = [read(X) for read in self.reads]
            part = np.array(self.at(t, [x[rows] for x in readings], rows))
            return not checks.differ(self.at(t, readings)[rows], part)
        except Exception:  # if it fails on all rows too, an exact step says so
            return False


StateFunction = Plain | Structure
