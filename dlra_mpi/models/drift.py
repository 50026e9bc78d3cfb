"""Functions of the state, and the structure that they may declare."""

import copy
import inspect
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import checks
from ..base.arrays import Array, Matrix
from ..base.errors import InputError, bad

Function = Callable[[float, Array], Any]


def require_callable(setting: str, function: Any, arguments: Sequence[str] = ("t", "x")) -> None:
    fix = f"give a function f({', '.join(arguments)})"
    if not callable(function):
        raise bad(setting, function, fix)
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a compiled function need not have one
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise InputError(f"{setting} takes the arguments {signature}: {fix}") from None


def read_only(block: Array) -> Array:
    """A view for the user's code: several terms read the same block, so none may change it."""
    view = block.view()
    view.flags.writeable = False
    return view


def call(what: str, function: Function, t: float, X: Array) -> Array:
    """A user's function of a d×n block, checked to return d×n."""
    return checks.returned(what, function(t, read_only(X)), X.shape)


class Stencil:
    """A term whose entry i depends on a few linear readings of the state at i.

    `function(t, *readings, *fields)` works entry by entry on arrays of one shape. Each item of
    `reads` gives one reading:

    - an integer s reads x[i + s]; beyond the ends it reads 0, or wraps round if `periodic`;
    - a sparse d×d matrix D reads (D x)[i], which covers any sparsity pattern.

    `fields` are fixed d-vectors, such as coefficients that vary in space. Pass them here, not
    through a closure, because the function may be given only some of the rows.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        reads: Sequence[Any],
        *,
        periodic: bool = False,
        fields: Sequence[Any] = (),
    ) -> None:
        if not isinstance(reads, Sequence) or not reads:
            raise bad("reads", reads, "give a list of integer offsets or sparse matrices")
        if not isinstance(fields, Sequence):
            raise InputError("fields must be a list of d-vectors: write fields=[c] for one")
        names = ["t", *["x"] * len(reads), *["field"] * len(fields)]
        require_callable(f"the function of a {type(self).__name__}", function, names)
        self.function = function
        self._periodic = periodic
        self._reads = [
            int(item)
            if isinstance(item, numbers.Integral)
            else sp.csr_array(checks.square(f"reads[{place}]", item))
            for place, item in enumerate(reads)
        ]
        self._fields = [checks.floats(f"fields[{place}]", f) for place, f in enumerate(fields)]
        self._sized: dict[int, tuple[list[Matrix | None], list[Array]]] = {}

    def _parts(self, dimension: int) -> tuple[list[Matrix | None], list[Array]]:
        """The matrix of each reading (None for x itself), and the fields as columns."""
        if dimension not in self._sized:
            readers = [
                self._shift(item, dimension)
                if isinstance(item, int)
                else checks.square(f"reads[{place}]", item, dimension)
                for place, item in enumerate(self._reads)
            ]
            fields = [
                read_only(checks.vector(f"fields[{place}]", field, dimension)[:, None])
                for place, field in enumerate(self._fields)
            ]
            self._sized[dimension] = readers, fields
        return self._sized[dimension]

    def _shift(self, offset: int, dimension: int) -> Matrix | None:
        if offset == 0:
            return None
        rows = np.arange(dimension)
        sources = (rows + offset) % dimension if self._periodic else rows + offset
        inside = (sources >= 0) & (sources < dimension)
        entries = (np.ones(inside.sum()), (rows[inside], sources[inside]))
        return sp.csr_array(entries, shape=(dimension, dimension))

    def _evaluate(self, t: float, readings: list[Array], fields: list[Array]) -> Array:
        values = self.function(t, *map(read_only, readings), *fields)
        name = f"the function of a {type(self).__name__}"
        try:
            return checks.returned(name, values, readings[0].shape)
        except InputError as error:
            raise InputError(f"{error}, and pass it in `fields`") from None

    def __call__(self, t: float, X: Array) -> Array:
        readers, fields = self._parts(len(X))
        return self._evaluate(t, [X if D is None else D @ X for D in readers], fields)

    def _on_rows(self, basis: Array, rows: Any) -> Function:
        """The function (t, y) ↦ term(t, basisᵀ y)[rows], at a cost that does not grow with d."""
        readers, fields = self._parts(basis.shape[1])
        bases = []
        for D in readers:
            if D is None:
                bases.append(basis[:, rows].T)
            else:
                part = D[rows]
                used = np.unique(part.indices)
                bases.append(part[:, used] @ basis[:, used].T)
        return lambda t, y: self._evaluate(t, [b @ y for b in bases], [f[rows] for f in fields])

    def _scaled(self, scale: Array, factor: Array) -> "Stencil":
        """z ↦ factor ∘ term(scale ∘ z), with the same structure."""
        readers, fields = self._parts(len(scale))

        def function(t: float, *arguments: Array) -> Array:
            *arguments_of_term, inner, outer = arguments
            readings = [
                inner * z if D is None else z
                for D, z in zip(readers, arguments_of_term, strict=False)
            ]
            return outer * self._evaluate(t, readings, arguments_of_term[len(readers) :])

        term = copy.copy(self)
        term.function, term._sized = function, {}
        term._reads = [0 if D is None else sp.csr_array(D * scale) for D in readers]
        term._fields = [*fields, scale, factor]
        return term


class Pointwise(Stencil):
    """A term whose entry i depends on x[i] alone: `function(t, x, *fields)`, entry by entry."""

    def __init__(self, function: Callable[..., Any], *, fields: Sequence[Any] = ()) -> None:
        super().__init__(function, [0], fields=fields)
