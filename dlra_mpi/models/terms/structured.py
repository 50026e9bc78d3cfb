"""`Term`, `Stencil` and `Pointwise`: functions of the state that declare their structure.

Each wraps a function that works entry by entry on readings, which are linear maps of the state x of
d unknowns. Knowing this, a step can evaluate the function at only a few points. Once d is known,
a `Term` is turned into a `Structure`, which holds the function and its operators with checked
shapes. A component is a named range of the unknowns; `components` maps the names to their sizes.

Nothing here communicates between MPI processes.
"""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base import checks
from ...base.arrays import Array, Matrix, length
from ...base.errors import InputError, bad
from ..calls import Function, Parameters, require_callable, takes_parameters
from ..components import component_span
from ..descriptions import described
from ..entries import selector
from ..operators import Extension, MatrixOperator, Operator, Restriction
from ..user_operators import as_operator, held
from .functions import Plain, StateFunction, Structure
from .protocol import Place


class Term:
    """A part of the drift with a declared structure: ``then @ function(t, *readings, *fields)``.

    The function works entry by entry on n points, such as a grid or quadrature points, and the
    readings are linear maps of the state to those points. A step can then evaluate the term at a
    few points, and fit the rest. A run finds this structure in most plain NumPy drifts by itself,
    so declare a Term only if it says that it cannot.

    An operator below is a dense or sparse matrix, a SciPy `LinearOperator`, or a function of a
    block of columns.

    Parameters
    ----------
    function : callable
        It gets the time, an array for each item of `reads`, and an array for each of `fields`. If
        the SDE has `parameters`, a function with one more argument gets them last.
    reads : list
        An integer s reads x[i + s], and 0 beyond the ends. The name of a component reads that
        component; one of size 1 is read at all points. An n×d operator L reads L x.
    then : operator or str, optional
        A d×n operator that takes the values back to the unknowns, or the name of the component
        that they go to. Without it, n must be d.
    fields : list of array_like, optional
        Fixed n-vectors or matrices of n rows, such as coefficients that vary in space. Pass them
        here and not through a closure, because the function may get only some of the points.

    Examples
    --------
    >>> import numpy as np, dlra_mpi as dlra
    >>> W = np.ones((50, 50)) / 50
    >>> sde = dlra.SDE(50, drift=dlra.Term(lambda t, u: np.tanh(u), reads=[0], then=W))
    """

    _periodic = False

    def __init__(
        self,
        function: Callable[..., Any],
        reads: Sequence[Any],
        *,
        then: Any = None,
        fields: Sequence[Any] = (),
    ) -> None:
        if not isinstance(reads, Sequence) or isinstance(reads, str) or not reads:
            raise bad("reads", reads, "give a list of integer offsets, components or operators")
        if not isinstance(fields, Sequence):
            raise InputError("fields must be a list of vectors: write fields=[c] for one")
        self._names = ["t", *["x"] * len(reads), *["field"] * len(fields)]
        require_callable(f"the function of a {type(self).__name__}", function, self._names, True)
        self.function = function
        self._reads = [self._held(f"reads[{j}]", item) for j, item in enumerate(reads)]
        self._then = then if isinstance(then, str | None) else held("then", then)
        self._fields = [checks.floats(f"fields[{j}]", c) for j, c in enumerate(fields)]
        # For each dimension, the components of the last model and the structure built for it
        self._fitted: dict[int, tuple[dict[str, int], Structure]] = {}

    def __repr__(self) -> str:
        return described(
            self,
            function=self.function,
            reads=None if isinstance(self, Pointwise) else self._reads,
            then=self._then,
            periodic=self._periodic or None,
            fields=self._fields,
        )

    def _held(self, setting: str, item: Any) -> Any:
        """Return an item of `reads` in the form that is stored until the dimension is known."""
        return item if isinstance(item, numbers.Integral | str) else held(setting, item)

    def __call__(self, t: float, X: Array, p: Parameters = None) -> Array:
        """Evaluate the term on states X with d rows and a column for each particle.

        Component names refer to the last model of dimension d in which this term was used.
        """
        components = self._fitted[len(X)][0] if len(X) in self._fitted else {}
        return self._structure(Place("", len(X), components, parameters=p is not None))(t, X, p)

    def _structure(self, place: Place) -> Structure:
        """Return the term's `Structure` for a model. Its operators are cached for each d."""
        d, components = place.dimension, place.components
        setting = f"the function of a {type(self).__name__}"
        takes_p = takes_parameters(setting, self.function, self._names, place.parameters > 0)
        if d not in self._fitted or list(self._fitted[d][0].items()) != list(components.items()):
            self._fitted[d] = dict(components), self._build_structure(d, components)
        # The attribute `function` may have been replaced since the operators were cached.
        return replace(self._fitted[d][1], function=self.function, takes_p=takes_p)

    def _build_structure(self, d: int, components: dict[str, int]) -> Structure:
        """Build the operators for a model with d unknowns, and check that their shapes agree."""
        reads = [self._read(f"reads[{j}]", L, d, components) for j, L in enumerate(self._reads)]
        n = max(read.shape[0] for read in reads)
        if all(isinstance(item, str) for item in self._reads) and n == 1:
            n = self._points_of_result(d, components)
        reads = [_at_all_points(read, n) for read in reads]
        sizes = [read.shape[0] for read in reads]
        if set(sizes) != {n}:
            raise InputError(
                f"reads gives readings of {', '.join(map(str, sizes))} points: all must have one "
                f"size, as the function works entry by entry. An integer offset reads all {d}"
            )
        then: Operator | None = None
        if isinstance(self._then, str):
            then = Extension(component_span("then", self._then, components), d)
            if then.shape[1] != n:
                fix = f"it has {then.shape[1]} unknowns, and the readings have {n} points"
                raise bad("then", self._then, f"{fix}; give a {d}×{n} operator")
        elif self._then is not None:
            then = as_operator("then", self._then, d, n)
        elif n != d:
            raise InputError(
                f"reads gives {n} points, and the model has {d} unknowns: write a Term whose "
                f"`then` is a component's name or a {d}×{n} operator"
            )
        fields = [_field(f"fields[{j}]", c, n) for j, c in enumerate(self._fields)]
        return Structure(f"a {type(self).__name__}", self.function, reads, then, fields)

    def _points_of_result(self, d: int, components: dict[str, int]) -> int:
        """Return the number of points of a term that reads only components of size 1."""
        if isinstance(self._then, str):
            return length(component_span("then", self._then, components))
        if self._then is None:
            return d
        if hasattr(self._then, "shape"):
            return int(self._then.shape[1])
        return max((c.shape[0] for c in self._fields if c.ndim), default=1)

    def _read(self, setting: str, item: Any, d: int, components: dict[str, int]) -> Operator:
        """Return the operator for one item of `reads`. `setting` names it in error messages."""
        if isinstance(item, str):
            return Restriction(component_span(setting, item, components), d)
        if not isinstance(item, numbers.Integral):
            return as_operator(setting, item, None, d)
        if item == 0:
            return Restriction(slice(0, d), d)
        rows = np.arange(d)
        sources = (rows + int(item)) % d if self._periodic else rows + int(item)
        inside = (sources >= 0) & (sources < d)
        entries = (np.ones(inside.sum()), (rows[inside], sources[inside]))
        return MatrixOperator(sp.csr_array(entries, shape=(d, d)))


def _at_all_points(read: Operator, n: int) -> Operator:
    """Repeat the reading of a component of size 1 at all n points."""
    if not (isinstance(read, Restriction) and read.shape[0] == 1 < n):
        return read
    return MatrixOperator(selector(np.full(n, read.span.start), read.shape[1]))


def _field(setting: str, given: Matrix, n: int) -> Matrix:
    """Return a field as a matrix with a row for each of the n points."""
    is_table = given.ndim == 2 and given.shape[0] == n and given.shape[1] > 1
    return given if is_table else checks.vector(setting, given, n)[:, None]


class Stencil(Term):
    """A `Term` whose entry i depends on a few neighbours of the unknown i.

    Parameters
    ----------
    function : callable
        ``function(t, *readings, *fields)``, which works entry by entry on arrays of one shape.
    reads : list
        An integer s reads x[i + s]. A sparse d×d matrix D reads (D x)[i], for any other pattern.
    periodic : bool, default False
        Whether an offset wraps round at the ends. If not, it reads 0 beyond them.
    fields : list of array_like, optional
        Fixed d-vectors, such as coefficients that vary in space.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> transport = dlra.Stencil(lambda t, a, u, b: u * (a - b), [-1, 0, 1], periodic=True)
    """

    def __init__(
        self,
        function: Callable[..., Any],
        reads: Sequence[Any],
        *,
        periodic: bool = False,
        fields: Sequence[Any] = (),
    ) -> None:
        super().__init__(function, reads, fields=fields)
        self._periodic = periodic

    def _held(self, setting: str, item: Any) -> Any:
        if callable(item) or isinstance(item, str):
            raise bad(setting, item, "a Stencil reads offsets and matrices; use Term for this")
        if isinstance(item, numbers.Integral):
            return item
        return sp.csr_array(checks.square(setting, item))


class Pointwise(Stencil):
    """A `Term` whose entry i depends on the unknown i alone.

    Parameters
    ----------
    function : callable
        ``function(t, x, *fields)``, which works entry by entry.
    fields : list of array_like, optional
        Fixed d-vectors, such as coefficients that vary in space. Pass them here and not through a
        closure, because the function may get only some of the rows.

    Examples
    --------
    >>> import numpy as np, dlra_mpi as dlra
    >>> growth = dlra.Pointwise(lambda t, u, rate: rate * u * (1 - u), fields=[np.arange(50)])
    """

    def __init__(self, function: Callable[..., Any], *, fields: Sequence[Any] = ()) -> None:
        super().__init__(function, [0], fields=fields)


def fitted(title: str, function: Function, place: Place) -> StateFunction:
    """Wrap a user's function for the model: as a `Structure` if it is a `Term`, else as `Plain`.

    `Plain` is a function of whole states with no structure; `title` names it in error messages.
    """
    if isinstance(function, Term):
        return function._structure(place)
    takes_p = takes_parameters(title, function, ("t", "x"), place.parameters > 0)
    return Plain(title, function, takes_p=takes_p)


def as_entrywise(title: str, function: Function, place: Place) -> Structure:
    """Return the `Structure` of a function that must be entrywise, such as g of a `ScaledNoise`.

    The user need not have declared the function to be `Pointwise`.
    """
    term = function if isinstance(function, Pointwise) else Pointwise(function)
    return replace(term._structure(replace(place, components={})), title=title)
