"""The class `SDE`, in which the user describes a model, and the checks of its arguments."""

import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import scipy.sparse as sp

from ..base import checks
from ..base.arrays import Matrix, dense
from ..base.errors import bad, choice
from .calls import Function
from .components import as_components, as_scale
from .coordinates import as_coordinates
from .descriptions import described
from .initial import Gaussian, Initial, as_start, initial_of
from .linear.part import linear_part
from .parameters import as_parameters
from .terms.noise import Noise, NoiseTerm, noise_term
from .terms.plain_drift import drift_term
from .terms.protocol import ModelTerm, Place

MAX_DIMENSION = 2**31 - 1  # LAPACK and SuperLU index with 32 bits


class SDE:
    """The stochastic differential equation E dX = (A X + f(t, X)) dt + b(t, X) dW.

    The state X has d unknowns, and W has m independent Brownian motions. Your functions get a block
    of n particles as a d×n array, and must treat each column by itself.

    Each argument is also an attribute. Attributes may be set in any order: when a run starts, they
    are checked in the same way as the arguments.

    Parameters
    ----------
    dimension : int
        The number of unknowns, d.
    linear : matrix, vector, LinearOperator or callable, optional
        A, the stiff part, which is treated implicitly: a dense or sparse matrix, a vector for a
        diagonal, a `LinearOperator`, or a function of a block of columns.
    mass : matrix or vector, optional
        E, which must be invertible: a dense or sparse matrix, or a vector for a diagonal.
    solver : callable, optional
        A function of the number c that returns an operator for (E − c A)⁻¹, such as by an FFT.
    drift : callable or list, optional
        The function f(t, X), in plain NumPy, or a `Term`, `Stencil` or `Pointwise`. The items of a
        list are added.
    noise : noise or list, optional
        An `AdditiveNoise`, `LinearNoise`, `ScaledNoise`, `DiagonalNoise` or `GeneralNoise`. The
        items of a list are independent of each other.
    initial : array_like, Gaussian, callable or Result, optional
        A point (default 0), a `Gaussian`, a sampler (rng, n) → d×n, or a `Result`, a `Snapshot` or
        a `Run` to continue from. Or it is a d×M ensemble of M particles: an array, a memory map, or
        a variable of h5py, xarray or a NetCDF library.
    parameters : callable or array_like, optional
        Numbers that are fixed for each particle, such as random coefficients: a sampler
        (rng, n) → p×n, or a p×M array. Each function of the model that has one more argument gets
        them there, as in `drift(t, X, p)` and `initial(rng, n, p)`.
    calculus : {"ito", "stratonovich"}, default "ito"
        How b dW is interpreted. This is unrelated to the formulation called "stratonovich".
    grid : (int, int), optional
        (rows, columns), if the unknowns fill a 2-D grid row by row. Plots use the grid, and a
        state or an ensemble may be given in its shape.
    components : dict, optional
        The names and sizes of the parts of X, in order, as in {"v": n, "w": n}.
    scale : dict or vector, optional
        A typical size for each component, or for each unknown. Errors are measured in X / scale.
    coordinates : array_like or meshio.Mesh, optional
        The positions of the n points of a component, or of all unknowns: an array of shape n, n×2
        or n×3, or a mesh of n nodes. Plots and stored files use them.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> noise = dlra.AdditiveNoise([[0.1], [0.2]])
    >>> sde = dlra.SDE(2, linear=[-1.0, -10.0], drift=lambda t, X: -(X**3), noise=noise)
    """

    def __init__(
        self,
        dimension: int,
        *,
        linear: Any = None,
        mass: Any = None,
        solver: Callable[[float], Any] | None = None,
        drift: Function | Sequence[Function] | None = None,
        noise: Noise | Sequence[Noise] | None = None,
        initial: Any = None,
        parameters: Any = None,
        calculus: str = "ito",
        grid: Sequence[int] | None = None,
        components: Mapping[str, int] | None = None,
        scale: Any = None,
        coordinates: Any = None,
    ) -> None:
        self.dimension = dimension
        self.linear: Any = linear
        self.mass: Matrix = mass
        self.solver = solver
        self.drift = drift
        self.noise = noise
        self.initial: Any = initial
        self.parameters: Any = parameters
        self.calculus = calculus
        self.grid: Any = grid
        self.components: Any = components
        self.scale: Any = scale
        self.coordinates: Any = coordinates
        _normalise(self, self, copy=True)
        # Build the linear part and the terms only to check them, so that an error points to the
        # line where the user made the SDE.
        linear_part(self.dimension, self.linear, self.mass, solver)
        parts_of(self)

    def __repr__(self) -> str:
        calculus = None if self.calculus == "ito" else self.calculus
        initial = self.initial
        if isinstance(initial, Gaussian) and initial.factor is None and initial._variances is None:
            initial = initial.mean  # the user gave a point
        return described(self, **vars(self) | {"calculus": calculus, "initial": initial})


def checked(sde: SDE) -> SDE:
    """Return a new SDE with the attributes checked and converted as the constructor would do.

    The user may have set attributes after construction. Matrices that are already in standard form
    are shared, not copied, and the given SDE is not changed.
    """
    result = SDE.__new__(SDE)
    _normalise(sde, result, copy=False)
    return result


def _normalise(given: SDE, into: SDE, copy: bool) -> None:
    """Check the attributes of `given`, and set those of `into` to their standard forms."""
    d = into.dimension = checks.integer("dimension", given.dimension)
    if d > MAX_DIMENSION:
        raise bad("dimension", d, f"the limit is {MAX_DIMENSION} unknowns")
    A, E, drift, noise = given.linear, given.mass, given.drift, given.noise
    into.linear = A if callable(A) else _square_or_diagonal("linear (A)", A, d, copy)
    if callable(E):
        raise bad("mass (E)", E, "give its entries, as a sparse matrix or a diagonal")
    into.mass = _square_or_diagonal("mass (E)", E, d, copy)
    into.solver = given.solver
    into.drift = list(drift) if isinstance(drift, list | tuple) else drift
    into.noise = list(noise) if isinstance(noise, list | tuple) else noise
    into.calculus = _as_calculus(given.calculus)
    into.grid = None if given.grid is None else as_grid(given.grid, d)
    into.initial = as_start(given.initial, d, into.grid)
    into.parameters = as_parameters(getattr(given, "parameters", None))
    into.components = as_components(given.components, d)
    into.scale = as_scale(given.scale, into.components, d, into.grid)
    into.coordinates = as_coordinates(given.coordinates, into.components, d)


def _as_calculus(given: Any) -> str:
    """Return "ito" or "stratonovich", accepting upper case and the accent of Itô."""
    known = ("ito", "stratonovich")
    letters = unicodedata.normalize("NFD", str(given).lower())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return choice("calculus", plain if plain in known else given, known)


def _square_or_diagonal(setting: str, value: Any, dimension: int, copy: bool) -> Matrix | None:
    """Return a checked d×d matrix, given such a matrix or the vector of its diagonal.

    Unless `copy` is true, a matrix that is already in standard form is shared with the caller.
    """
    if value is None:
        return None
    matrix = checks.floats(setting, value, copy=False)  # a sparse matrix is copied even so
    if matrix.shape == (dimension,):
        matrix = sp.diags_array(dense(matrix))
    elif matrix.shape == (dimension, dimension) and not copy:
        is_same = isinstance(value, sp.csr_array) and value.dtype == matrix.dtype
        return value if is_same and value.has_canonical_format else checks.sparse_if_empty(matrix)
    return checks.square(setting, matrix, dimension)


def parts_of(sde: SDE) -> tuple[list[ModelTerm], list[NoiseTerm], Initial]:
    """Return the terms of the drift and of the noise, which sum to f dt + b dW, and the start.

    The Brownian motions are numbered consecutively through the noise terms, so none is shared.
    """
    initial = initial_of(sde.initial, sde.dimension, sde.parameters)
    count = initial.parameters.count if initial.parameters else 0

    def placed(kind: str, given: Any) -> Iterator[tuple[Any, Place]]:
        items = given if isinstance(given, list | tuple) else [given] * (given is not None)
        for index, item in enumerate(items):
            name = f"{kind}[{index}]" if len(items) > 1 else kind
            yield item, Place(name, sde.dimension, sde.components, parameters=count)

    noises: list[NoiseTerm] = []
    for item, place in placed("noise", sde.noise):
        noises.append(noise_term(item, replace(place, first_noise=sum(b.count for b in noises))))
    drifts: list[ModelTerm] = [drift_term(*found) for found in placed("drift", sde.drift)]
    return drifts, noises, initial


def as_grid(grid: Any, dimension: int) -> tuple[int, int]:
    if (isinstance(grid, Sequence) or getattr(grid, "ndim", 0) == 1) and len(grid) == 2:
        rows, columns = (checks.integer("grid", size) for size in grid)
        if rows * columns == dimension:
            return rows, columns
    raise bad("grid", grid, f"give (rows, columns) whose product is the dimension, {dimension}")
