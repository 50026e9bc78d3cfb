"""The law of the first state. A particle's draw depends on the seed and its global index alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from ..base import checks
from ..base.arrays import Array, Matrix, dense, length
from ..base.errors import InputError, bad
from ..base.keyed import Normals, Purpose, generator
from .solvers import bandwidth

Source = Callable[[slice], Array]  # a range of global indices → those particles, d×n
COVARIANCE_LIMIT = 10_000  # unknowns; a covariance is diagonalised as a dense array


class Start(ABC):
    def _check(self, dimension: int) -> None:  # noqa: B027
        """Check the shapes against d."""

    @abstractmethod
    def _source(self, dimension: int, particles: int, seed: int) -> Source: ...


class Gaussian(Start):
    """N(mean, covariance). Give either the covariance or a d×r factor F of it, F Fᵀ.

    The covariance is a d×d matrix, a vector of d variances, or one variance for all entries.
    With neither, every particle starts at the mean.
    """

    def __init__(self, mean: Any = 0.0, covariance: Any = None, *, factor: Any = None) -> None:
        if covariance is not None and factor is not None:
            raise InputError("a Gaussian start has both a covariance and a factor: give only one")
        self.mean = checks.floats("the initial state", mean)
        self.factor: Matrix = None if factor is None else checks.columns("factor", factor)
        self._variances = None
        if covariance is not None:
            covariance = checks.floats("covariance", covariance)
            if covariance.ndim == 2 and min(covariance.shape) > 1:
                covariance = checks.square("covariance", covariance)
                if bandwidth(covariance) > 0:
                    self.factor = _root(covariance)
                    return
                covariance = covariance.diagonal()
            if covariance.min() < 0:
                raise bad("covariance", float(covariance.min()), "a variance cannot be negative")
            self._variances = covariance

    def _parts(self, dimension: int) -> tuple[Array, Matrix]:
        """The mean and the d×r factor."""
        mean = checks.vector("the initial state", self.mean, dimension)
        if self._variances is not None:
            spread = np.sqrt(checks.vector("covariance", self._variances, dimension))
            return mean, sp.diags_array(spread, format="csr")[:, np.flatnonzero(spread)]
        if self.factor is None:
            return mean, np.zeros((dimension, 0))
        checks.require_rows("the initial covariance or its factor", self.factor.shape, dimension)
        return mean, self.factor

    def _check(self, dimension: int) -> None:
        self._parts(dimension)

    def _source(self, dimension: int, particles: int, seed: int) -> Source:
        mean, factor = self._parts(dimension)
        normals = start_normals(factor, particles, seed)
        return lambda span: mean[:, None] + factor @ normals.span(span)


def start_normals(factor: Matrix, particles: int, seed: int) -> Normals:
    return Normals(seed, Purpose.START, 0, factor.shape[1], particles)


def _root(covariance: Matrix) -> Array:
    """A thin factor, by pivoted Cholesky, which leaves no signs or rotations to round-off."""
    size = covariance.shape[0]
    if size > COVARIANCE_LIMIT:
        raise InputError(
            f"covariance has shape {covariance.shape}: beyond {COVARIANCE_LIMIT} unknowns give "
            "a factor F with covariance F Fᵀ"
        )
    covariance = dense(covariance)
    spread = np.sqrt(np.abs(np.diag(covariance)))
    spread[spread == 0] = spread.max() or 1.0
    # Entries in different units keep their digits. Powers of two scale without round-off.
    spread = 2.0 ** np.round(np.log2(spread))
    scaled = covariance / np.outer(spread, spread)
    if np.abs(scaled - scaled.T).max() > 1e-6:
        raise InputError("covariance is not symmetric: if it is a factor, pass it as `factor`")
    upper, order, rank, _ = la.lapack.dpstrf(scaled, tol=1e-13)
    factor = np.zeros((size, rank))
    factor[order - 1] = np.triu(upper)[:rank].T
    if np.abs(scaled - factor @ factor.T).max() > 1e-6:
        raise InputError(
            "covariance has a negative eigenvalue: give a positive semi-definite matrix, with all "
            "its digits, or a factor"
        )
    return spread[:, None] * factor


class Ensemble(Start):
    """Given particles, d×M. Of a memory map or an h5py dataset, each process reads its share."""

    def __init__(self, particles: Any) -> None:
        if sp.issparse(particles):
            particles = sp.csc_array(particles)
        elif not hasattr(particles, "dtype"):
            particles = checks.floats("the initial ensemble", particles)
        if len(particles.shape) != 2 or 0 in particles.shape:
            raise checks.wrong_shape("the initial ensemble", particles.shape, "d×M")
        self.particles = particles

    def _check(self, dimension: int) -> None:
        checks.require_rows("the initial ensemble", self.particles.shape, dimension)

    def _source(self, dimension: int, particles: int, seed: int) -> Source:
        def read(span: slice) -> Array:
            name = f"the initial ensemble, from particle {span.start} on,"
            return dense(checks.floats(name, self.particles[:, span]))

        return read


class Sampler(Start):
    """`function(rng, n)` returns n particles, d×n, drawn with the NumPy generator `rng` alone."""

    def __init__(self, function: Callable[[np.random.Generator, int], Any]) -> None:
        if not callable(function):
            raise bad("function", function, "give a function (rng, n) that returns d×n")
        self.function = function

    @staticmethod
    def width(dimension: int) -> int:
        """The particles of a block, which has a generator of its own."""
        return max(2, min(256, (1 << 20) // dimension))

    def _source(self, dimension: int, particles: int, seed: int) -> Source:
        width = self.width(dimension)
        held: dict[int, Array] = {}

        def block(number: int) -> Array:
            if number not in held:
                drawn = self.function(generator(seed, Purpose.START, 0, number), width)
                drawn = checks.floats("the initial sampler's result", drawn)
                if drawn.shape != (dimension, width):
                    wanted = f"(d, n) = ({dimension}, {width})"
                    raise checks.wrong_shape("the initial sampler's result", drawn.shape, wanted)
                held.clear()
                held[number] = np.array(dense(drawn))  # the sampler may reuse its array
            return held[number]

        def read(span: slice) -> Array:
            first = span.start // width
            blocks = [block(number) for number in range(first, (span.stop - 1) // width + 1)]
            return np.hstack(blocks)[:, span.start - first * width :][:, : length(span)]

        return read


def as_start(initial: Any, dimension: int) -> Start:
    """Read `SDE(initial=...)`: nothing, a point, a d×M ensemble, a sampler, or a Start."""
    if initial is None:
        initial = Gaussian()
    elif callable(initial):
        initial = Sampler(initial)
    elif not isinstance(initial, Start):
        shape = (
            initial.shape if hasattr(initial, "shape") else checks.floats("initial", initial).shape
        )
        is_point = len(shape) < 2 or shape in ((dimension, 1), (1, dimension))
        initial = Gaussian(initial) if is_point else Ensemble(initial)
    initial._check(dimension)
    return initial
