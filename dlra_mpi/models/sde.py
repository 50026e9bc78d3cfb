"""The model: E dX = (A X + f(t, X)) dt + b(t, X) dW."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..base import checks
from ..base.arrays import Array, Matrix, tile_width, tiles
from ..base.errors import InputError, bad, choice
from .components import as_components, as_scale
from .drift import Function, require_callable
from .initial import as_start
from .noise import LinearNoise, Noise
from .solvers import DiagonalSolver, SingularError, Solver, factorise

MAX_DIMENSION = 2**31 - 1  # LAPACK and SuperLU index with 32 bits


class SDE:
    """E dX = (A X + f(t, X)) dt + b(t, X) dW in `dimension` unknowns.

    linear      A, dense or scipy.sparse. Put the stiff part here: it is treated implicitly.
    mass        E, dense or sparse, and regular.
    drift       f(t, X) on a d×n block of particles, or a `Pointwise` or `Stencil`.
    noise       an `AdditiveNoise`, `LinearNoise`, `ScaledNoise`, `DiagonalNoise` or `GeneralNoise`.
    initial     a point (default 0), a `Gaussian`, a d×M ensemble or a sampler (rng, n) → d×n.
    calculus    "ito" or "stratonovich": how b dW is meant.
    grid        (rows, columns), if the unknowns fill a 2-D grid row by row. Plots use it, and a
                state or an ensemble may be given on it.
    components  names and sizes of the parts of X, in order, as in {"v": n, "w": n}.
    scale       typical sizes, for each component or as a d-vector. Errors are those of X / scale.
    """

    def __init__(
        self,
        dimension: int,
        *,
        linear: Any = None,
        mass: Any = None,
        drift: Function | None = None,
        noise: Noise | None = None,
        initial: Any = None,
        calculus: str = "ito",
        grid: Sequence[int] | None = None,
        components: Mapping[str, int] | None = None,
        scale: Any = None,
    ) -> None:
        d = self.dimension = checks.whole("dimension", dimension)
        if d > MAX_DIMENSION:
            raise bad("dimension", d, f"the limit is {MAX_DIMENSION} unknowns")
        self.linear: Matrix = None if linear is None else checks.square("linear (A)", linear, d)
        self.mass: Matrix = None if mass is None else checks.square("mass (E)", mass, d)
        if drift is not None:
            require_callable("drift", drift)
        self.drift = drift
        if noise is not None and not isinstance(noise, Noise):
            raise InputError(
                f"noise is a {type(noise).__name__}: declare its kind, as AdditiveNoise(B), "
                "LinearNoise, ScaledNoise, DiagonalNoise or GeneralNoise"
            )
        self.noise = noise
        self._noises = 0 if noise is None else noise._count(d)
        self.calculus = choice("calculus", calculus, ("ito", "stratonovich"))
        self.grid = None if grid is None else as_grid(grid, d)
        self.initial = as_start(initial, d, self.grid)
        self.components = as_components(components, d)
        self.scale = as_scale(scale, self.components, d, self.grid)

    @property
    def _multiplicative(self) -> bool:
        """Whether b depends on the state."""
        if isinstance(self.noise, LinearNoise):
            return bool(self.noise.matrices)
        return self.noise is not None

    @property
    def _nonlinear(self) -> bool:
        """Whether a step calls the user's functions."""
        return self.drift is not None or not isinstance(self.noise, LinearNoise | None)

    @cached_property
    def _mass_solver(self) -> Solver | None:
        try:
            return None if self.mass is None else factorise(self.mass)
        except SingularError:
            raise InputError(
                "the mass matrix E is singular, so the system has algebraic constraints and is no "
                "ordinary SDE: eliminate the constrained unknowns first"
            ) from None

    @cached_property
    def _mass_inverse_diagonal(self) -> Array:
        d, solver = self.dimension, self._mass_solver
        if solver is None or isinstance(solver, DiagonalSolver):
            return np.ones(d) if solver is None else solver.inverse
        return np.concatenate(
            [
                solver.solve(np.eye(span.stop - span.start, d, span.start))[:, span].diagonal()
                for span in tiles(d, tile_width(d, least=8))
            ]
        )


def as_grid(grid: Any, dimension: int) -> tuple[int, int]:
    if isinstance(grid, Sequence) and len(grid) == 2:
        rows, columns = (checks.whole("grid", size) for size in grid)
        if math.prod((rows, columns)) == dimension:
            return rows, columns
    raise bad("grid", grid, f"give (rows, columns) whose product is the dimension, {dimension}")
