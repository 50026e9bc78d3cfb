"""Wrappers that call a user's function of the state, check its result and convert its units.

The function is either plain, or has a declared structure. In that case it works entry by entry on n
points, such as grid or quadrature points, and receives readings: linear maps of the d unknowns to
those points. It can then be evaluated at only a few of the points (the rows), and a low-rank fit
gives the rest; this is called sampling. The symbol ∘ is the entrywise product. A term is one
summand of f dt + b dW.

If the model has a `scale`, one number for each unknown, a low-rank run integrates z = x / scale.
The user's function still receives x.

Nothing here communicates between MPI processes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...base import checks
from ...base.arrays import Array, Indices, Matrix
from ...base.errors import InputError
from ..calls import Function, Parameters, last_argument, read_only
from ..operators import Extension, Operator, Restriction

# If a term's result depends on at most this many points, every fit includes them all. That is
# cheap, and a sample could miss them.
_SENSOR_CAP = 128


@dataclass(frozen=True)
class Plain:
    """A function with no declared structure. It maps states, one to a column, to the same shape."""

    title: str  # names the function in error messages
    function: Function
    units: tuple[Array, Array] | None = None  # d×1 factors of the argument and of the result
    takes_p: bool = False  # whether the function gets the particles' parameters too

    def __call__(self, t: float, X: Array, p: Parameters = None) -> Array:
        given = read_only(X if self.units is None else self.units[0] * X)
        found = self.function(t, given, *last_argument(self.takes_p, p))
        values = checks.returned(self.title, found, X.shape)
        return values if self.units is None else self.units[1] * values

    def scaled(self, scale: Array, factor: Array) -> "Plain":
        """Return the function z ↦ factor ∘ function(scale ∘ z)."""
        return replace(self, units=(scale[:, None], factor[:, None]))


@dataclass(frozen=True)
class OnPoints:
    """The entrywise function of a `Structure`, with its coefficients at some of the points."""

    title: str
    function: Callable[..., Any]
    fields: list[Matrix]
    units: dict[int, Array]
    factor: Array | None
    takes_p: bool

    def __call__(self, t: float, readings: list[Array], p: Parameters) -> Array:
        units = self.units
        readings = [read_only(units[j] * x if j in units else x) for j, x in enumerate(readings)]
        values = self.function(t, *readings, *self.fields, *last_argument(self.takes_p, p))
        try:
            values = checks.returned(f"the function of {self.title}", values, readings[0].shape)
        except InputError as error:  # a wrong shape suggests a coefficient from a closure
            raise InputError(f"{error}, and pass it in `fields`") from None
        return values if self.factor is None else self.factor * values


@dataclass(frozen=True)
class Structure:
    """The map `then @ function(t, *readings, *fields)`, where `function` is entrywise."""

    title: str  # names the term in error messages
    function: Callable[..., Any]
    reads: list[Operator]  # the n×d operators that give the readings
    then: Operator | None  # the d×n operator from the points to the unknowns; None is the identity
    fields: list[Matrix]  # fixed coefficients, with a row for each point and mostly one column
    units: dict[int, Array] = field(default_factory=dict)  # units[j], n×1, multiplies reading j
    factor: Array | None = None  # n×1; multiplies the function's values
    takes_p: bool = False  # whether the function gets the particles' parameters, after the fields

    @property
    def points(self) -> int:
        return self.reads[0].shape[0]

    @property
    def on_unknowns(self) -> bool:
        """Whether point i corresponds to unknown i, and reads only a few other unknowns."""
        return all(read.shape[0] == read.shape[1] and read.is_local for read in self.reads)

    @property
    def operators(self) -> list[Operator]:
        return self.reads if self.then is None else [*self.reads, self.then]

    @cached_property
    def weights(self) -> Array | None:
        """The weight of each point in the result: the 1-norm of its column of `then`, if known."""
        return None if self.then is None else self.then.column_sizes()

    @cached_property
    def few_points(self) -> Indices:
        """The points that `then` uses. Empty without `then`, or with over _SENSOR_CAP points."""
        read = np.arange(self.points) if self.weights is None else np.flatnonzero(self.weights)
        return read if self.then is not None and len(read) <= _SENSOR_CAP else np.zeros(0, np.int64)

    @cached_property
    def marked(self) -> Indices:
        """A few points at which a coefficient is far from its median, as at a local source.

        The coefficients are `fields`, `units`, `factor` and `weights`. Every fit includes these
        points, because a sample could easily miss them.
        """
        rows, factors = [np.zeros(0, np.int64)], (self.factor, self.weights)
        for c in (*self.fields, *self.units.values(), *factors):
            if not isinstance(c, np.ndarray):
                continue
            gaps = np.abs(c - np.median(c, axis=0)).reshape(len(c), -1).max(axis=1)
            far = np.flatnonzero(gaps > gaps.max() / 2)
            # Keep 8 to 15 evenly spaced points, or all if there are fewer, as each costs work.
            rows.append(far[:: max(1, len(far) // 8)])
        return np.concatenate(rows)

    def on(self, rows: Any) -> "OnPoints":
        """Return the function for the points `rows`. It keeps no array of all points alive."""
        fields = [read_only(c[rows]) if isinstance(c, np.ndarray) else c[rows] for c in self.fields]
        units = {j: unit[rows] for j, unit in self.units.items()}
        factor = None if self.factor is None else self.factor[rows]
        return OnPoints(self.title, self.function, fields, units, factor, self.takes_p)

    def at(
        self, t: float, readings: list[Array], rows: Any = slice(None), p: Parameters = None
    ) -> Array:
        """Return the function's values at the points `rows`, given the readings at those points."""
        return self.on(rows)(t, readings, p)

    def __call__(self, t: float, X: Array, p: Parameters = None) -> Array:
        values = self.at(t, [read(X) for read in self.reads], p=p)
        if self.then is None:
            return values
        # If `then` is a user's function, it may overwrite the work array that holds the values.
        return self.then(
            np.array(values) if self.then.matrix is None and not self.then.is_local else values
        )

    def scaled(self, scale: Array, factor: Array) -> "Structure":
        """Return the structure of z ↦ factor ∘ self(scale ∘ z).

        Where an operator only selects or places a range of unknowns, the scaling is applied at the
        points and not in the operator, so that the fit sees it.
        """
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

    def works_on_rows(self, t: float, X: Array, p: Parameters, count: int | None) -> bool:
        """Test whether evaluating a subset of the points agrees with evaluating all of them.

        The subset is every second point, thinned to about `count` points if `count` is given.
        """
        n = self.points
        rows = np.arange(n - 1, -1, -max(2, n // (count or n)))
        try:
            readings = [read(X) for read in self.reads]
            part = np.array(self.at(t, [x[rows] for x in readings], rows, p))
            return not checks.differ(self.at(t, readings, p=p)[rows], part)
        except Exception:  # if it also fails on all points, an unsampled step reports the error
            return False


StateFunction = Plain | Structure
