"""The initial distribution of the ensemble: a Gaussian, given particles, or the user's sampler.

There are M particles of d unknowns each. A particle's initial value depends only on the seed and
its global index, not on the MPI process that holds it. Particles are read through a `Source`, a
function from a slice of global indices to those particles as columns.
"""

import copy
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..base import checks
from ..base.arrays import Array, Matrix, dense
from ..base.conventions import axis_names, values_of
from ..base.errors import InputError, bad
from ..base.keyed import Normals, Purpose, generator
from ..base.sparse_indices import require_valid_indices
from .calls import Parameters, last_argument, takes_parameters
from .covariance import root
from .descriptions import described
from .history import History
from .layouts import Grid, Particles, flattened, is_state, particle_axes
from .linear.direct import bandwidth
from .operators import rows_divided
from .parameters import Given, ParameterLaw, parameter_law
from .starts import (
    Continuable,
    EarlierRun,
    Source,
    Start,
    block_width,
    ignores_generator,
    in_blocks,
)

# A dense initial ensemble is copied if it has at most this many entries. A larger one is read from
# the user's own array, to save memory.
_MAX_COPY_SIZE = 1 << 24
_SAMPLER_TRIALS = 8  # seeds, as two calls may use up equally many random numbers by chance


class Gaussian(Start):
    """A Gaussian initial distribution, N(mean, covariance), for `SDE(initial=...)`.

    Give either the covariance or a factor of it. With neither, every particle starts at the mean.

    Parameters
    ----------
    mean : float or array_like, default 0
        A vector of d entries, or one number for all entries.
    covariance : float, array_like or sparse matrix, optional
        A d×d matrix, a vector of d variances, or one variance for all entries.
    factor : array_like or sparse matrix, optional
        A d×r matrix F. The covariance is then F Fᵀ.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> sde = dlra.SDE(3, initial=dlra.Gaussian(mean=[1, 0, 0], covariance=0.01))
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
                    self.factor = root(covariance)
                    return
                covariance = covariance.diagonal()
            if covariance.min() < 0:
                raise bad("covariance", float(covariance.min()), "a variance cannot be negative")
            self._variances = covariance

    def __repr__(self) -> str:
        return described(self, mean=self.mean, covariance=self._variances, factor=self.factor)

    def _parts(self, dimension: int) -> tuple[Array, Matrix]:
        """Return the mean and the d×r factor F of the covariance F Fᵀ."""
        mean = checks.vector("the initial state", self.mean, dimension)
        if self._variances is not None:
            std = np.sqrt(checks.vector("covariance", self._variances, dimension))
            return mean, sp.diags_array(std, format="csr")[:, np.flatnonzero(std)]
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
    """Return the r standard normal numbers per particle that a d×r covariance factor multiplies."""
    return Normals(seed, Purpose.START, 0, factor.shape[1], particles)


class Ensemble(Start):
    """Initial particles given as a d×M array.

    From a memory map or an h5py dataset, each process reads only its own particles.
    """

    def __init__(self, particles: Any) -> None:
        if sp.issparse(particles):
            particles = sp.csc_array(particles)
        if len(particles.shape) != 2 or 0 in particles.shape:
            raise checks.wrong_shape("the initial ensemble", particles.shape, "d×M")
        self.particles = particles

    def _check(self, dimension: int) -> None:
        checks.require_rows("the initial ensemble", self.particles.shape, dimension)

    def _source(self, dimension: int, particles: int, seed: int) -> Source:
        def read(span: slice) -> Array:
            particles, key = self.particles, (slice(None), span)
            with checks.naming("the initial ensemble"):
                # `values_of` checks for missing values. A `Particles` view (d×M, of an array of
                # another shape) does that as it reads.
                is_view = isinstance(particles, Particles)
                block = particles[key] if is_view else values_of(particles, key)
            name = f"the initial ensemble, from particle {span.start} on,"
            return dense(checks.floats(name, block, copy=False))

        return read


class Sampler(Start):
    """Initial particles drawn by the user's function.

    `function(rng, n)` returns n particles, d×n, and must draw only from the NumPy generator `rng`.
    It may take the particles' parameters as a third argument.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise bad("function", function, "give a function (rng, n) that returns d×n")
        self.function = function

    def _source(
        self, dimension: int, particles: int, seed: int, parameters: Source | None = None
    ) -> Source:
        """`parameters` reads those of the particles, if the function takes them."""
        width = block_width(dimension)

        def block(number: int) -> Array:
            p = None
            if parameters is not None:  # the last block may reach beyond the ensemble
                own = parameters(slice(number * width, min(particles, (number + 1) * width)))
                p = own[:, np.arange(width) % own.shape[1]]
            return self._block(dimension, generator(seed, Purpose.START, 0, number), p)

        return in_blocks(block, width)

    def _block(self, dimension: int, random: np.random.Generator, p: Parameters) -> Array:
        """Draw a block of particles. `p` has their parameters if the function takes them."""
        width = block_width(dimension)
        drawn = self.function(random, width, *last_argument(p is not None, p))
        drawn = checks.floats("the initial sampler's result", drawn, copy=False)
        if drawn.shape != (dimension, width):
            wanted = f"(d, n) = ({dimension}, {width})"
            raise checks.wrong_shape("the initial sampler's result", drawn.shape, wanted)
        return np.array(dense(drawn))  # the sampler may reuse its array

    def _check_function(self, dimension: int, p: Parameters) -> None:
        """Raise InputError if the particles would depend on how they are divided into blocks.

        `p` has the parameters of a block, if the function takes them.
        """
        # With equal parameters, only the generator can make the particles differ.
        equal = None if p is None else np.repeat(p[:, :1], p.shape[1], axis=1)

        def draw(seed: int) -> Array:
            return self._block(dimension, generator(seed, Purpose.START, 0, 0), equal)

        def depends_on_others(seed: int) -> bool:
            randoms = [generator(seed, Purpose.START, 0, 0) for _ in range(2)]
            a, b = map(partial(self._block, dimension), randoms, (equal, p))
            # Rejection sampling uses up other random numbers for other parameters.
            return checks.differ(a[:, 0], b[:, 0]) and randoms[0].random() == randoms[1].random()

        if ignores_generator(draw, round_off=p is not None):
            raise InputError(
                "the initial sampler does not draw from the generator that it is given. It is "
                "called a block at a time, so it must use `rng` alone, as in rng.random((d, n))"
            )
        if p is not None and all(map(depends_on_others, range(_SAMPLER_TRIALS))):
            raise InputError(
                "the start of a particle depends on the parameters of the others. The initial "
                "sampler is called a block at a time, so it must treat each column of p by itself"
            )


@dataclass(frozen=True)
class Initial:
    """The initial distribution together with the model's dimension and scale.

    No method communicates between MPI processes.
    """

    start: Start
    dimension: int
    scale: Array | None = None  # if given, each particle is divided by this d-vector
    parameters: ParameterLaw | None = None

    @cached_property
    def takes_p(self) -> bool:
        """Whether the start is a sampler that gets the particles' parameters."""
        return isinstance(self.start, Sampler) and takes_parameters(
            "the initial sampler", self.start.function, ("rng", "n"), self.parameters is not None
        )

    def source(self, particles: int, seed: int) -> Source:
        """Return the function that reads the initial particles, divided by any scale."""
        law, scale = self.parameters, self.scale
        if self.takes_p and isinstance(self.start, Sampler) and law is not None:
            source = self.start._source(self.dimension, particles, seed, law.source(seed))
        else:
            source = self.start._source(self.dimension, particles, seed)
        return source if scale is None else lambda span: source(span) / scale[:, None]

    def gaussian(self) -> tuple[Array, Matrix] | None:
        """Return the mean and the d×r covariance factor of a point or a Gaussian, else None."""
        return self.start._parts(self.dimension) if isinstance(self.start, Gaussian) else None

    @property
    def particles(self) -> int | None:
        """The number of particles if a given ensemble or an earlier run fixes it, else None."""
        if isinstance(self.start, Ensemble):
            return int(self.start.particles.shape[1])
        return self.earlier.particles if self.earlier else None

    @property
    def size(self) -> int | None:
        """The number of particles if the start or the parameters fix it, else None."""
        return self.particles or (self.parameters.size if self.parameters else None)

    @property
    def is_exchangeable(self) -> bool:
        """Whether the first particles are surely a fair sample. The user's may be sorted."""
        return self.gaussian() is not None and self.parameters is None

    @property
    def earlier(self) -> EarlierRun | None:
        return self.start if isinstance(self.start, EarlierRun) else None

    def history(self, measures: bool) -> History:
        """Return the times, seeds and error record that this run takes over from earlier runs.

        `measures` says whether this run has shadows: particles that are also integrated in full
        order, to measure the error. If the earlier run passes on no shadows, the new ones start
        without error, as they do from given particles, so the error record is reset.
        """
        if self.earlier is None:
            return History()
        found = self.earlier.history
        if measures and not self.earlier.shadow_count:
            return History(found.time, found.legs, minority=found.minority)
        return found

    @cached_property
    def example(self) -> Array:
        """The first initial particle for seed 0, or the mean of an earlier run, as a d×1 array.

        It is cached, because the file that it comes from may be deleted during the run.
        """
        if self.earlier:
            return self.earlier.moments()[0][:, None]
        return np.array(self.source(self.particles or 1, 0)(slice(0, 1)))

    def as_ensemble(self) -> "Initial":
        """Replace an earlier run by just its particles, so that a short test run can take a few."""
        if self.earlier is None:
            return self
        count = self.earlier.particles
        source, shape = self.source(count, 0), (self.dimension, count)
        return replace(self, start=Ensemble(Particles(lambda key: source(key[1]), shape, 1)))

    def scaled(self, scale: Array) -> "Initial":
        """Return the initial distribution of X / scale."""
        if (parts := self.gaussian()) is None:
            return replace(self, scale=scale)
        factor = rows_divided(parts[1], scale) if parts[1].shape[1] else None
        return replace(self, start=Gaussian(parts[0] / scale, factor=factor))

    def check_sampler(self) -> None:
        """Raise InputError if the user's sampler ignores the seed, or couples the particles."""
        if isinstance(self.start, Sampler):
            law = self.parameters if self.takes_p else None
            p = law.examples(block_width(self.dimension)) if law else None
            self.start._check_function(self.dimension, p)


def initial_of(start: Start, dimension: int, parameters: Any) -> Initial:
    """Join a result of `as_start` and one of `as_parameters`, and check that they fit together."""
    inherited = None
    if isinstance(start, EarlierRun) and start.parameter_count:
        inherited = Given(
            start.parameters, start.parameter_count, start.particles, start.sampler_mark
        )
    initial = Initial(start, dimension, parameters=parameter_law(parameters, inherited))
    law, size = initial.parameters, initial.particles
    if law and size and law.size not in (None, size):
        wanted = f"p×{size}, as the initial state has {size} particles"
        raise checks.wrong_shape("parameters", (law.count, law.size or 0), wanted)
    return initial


def as_start(initial: Any, dimension: int, grid: Grid = None) -> Start:
    """Convert the argument `initial` of an SDE to a checked `Start`.

    It may be None (for 0), a point, an ensemble, a sampler, an earlier run or a `Start`.
    """
    if isinstance(initial, str | os.PathLike):
        fix = "give an array, or for a stored run its snapshot: dlra.open_run(folder)[-1]"
        raise bad("initial", initial, fix)
    if initial is None:
        initial = Gaussian()
    elif isinstance(initial, Continuable):
        initial = initial._as_start()
    elif callable(initial):
        initial = Sampler(initial)
    elif not isinstance(initial, Start):
        if not (hasattr(initial, "shape") and (hasattr(initial, "dtype") or axis_names(initial))):
            initial = checks.floats("initial", initial)
        is_point = len(initial.shape) < 2 or is_state(initial.shape, dimension, grid)
        initial = Gaussian(initial) if is_point else _ensemble(initial, dimension, grid)
    if isinstance(initial, Gaussian):
        initial = copy.copy(initial)
        mean = checks.floats("the initial state", initial.mean, copy=False)
        initial.mean = flattened(mean, dimension, grid)
    initial._check(dimension)
    return initial


def _ensemble(array: Any, dimension: int, grid: Grid) -> Ensemble:
    """Wrap an array of particles. It is d×M, unless the grid or its axis names say otherwise."""
    shape, names = tuple(array.shape), axis_names(array)
    if sp.issparse(array):
        require_valid_indices("the initial ensemble", array)
    if hasattr(type(array), "copy") and (sp.issparse(array) or math.prod(shape) <= _MAX_COPY_SIZE):
        array = copy.deepcopy(array) if isinstance(array, np.ndarray) else array.copy()
    if len(shape) == 2 and (not names or dimension not in shape):
        return Ensemble(array)
    with checks.naming("the initial ensemble"):
        axes = particle_axes(shape, dimension, grid, names)
        if len(shape) > 2 and len(axes) > 1:
            raise InputError(
                f"it has shape {shape}, so several axes may count the particles: reshape it to d×M"
            )
    return Ensemble(Particles(lambda key: values_of(array, key), shape, axes[-1]))
