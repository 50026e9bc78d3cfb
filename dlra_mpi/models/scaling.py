"""The model of Z = X / scale, which the low-rank schemes solve so that they need know no units."""

import numpy as np
import scipy.sparse as sp

from ..base import checks
from ..base.arrays import Array, Matrix
from .drift import Function, Pointwise, Stencil, call, read_only
from .initial import Gaussian, Source, Start
from .noise import DiagonalNoise, GeneralNoise, LinearNoise, Noise, ScaledNoise
from .sde import SDE


def scaled(sde: SDE) -> SDE:
    """With D = diag(scale): D⁻¹E D dZ = (D⁻¹A D Z + D⁻¹f(t, D Z)) dt + D⁻¹b(t, D Z) dW."""
    scale = sde.scale
    if scale is None:
        return sde
    return SDE(
        sde.dimension,
        linear=_similar(sde.linear, scale),
        mass=_similar(sde.mass, scale),
        drift=_function("the drift", sde.drift, scale, 1 / scale),
        noise=None if sde.noise is None else _noise(sde.noise, scale),
        initial=_start(sde.initial, scale),
        calculus=sde.calculus,
        components=sde.components or None,
    )


def _rows_divided(matrix: Matrix, scale: Array) -> Matrix:
    return None if matrix is None else sp.diags_array(1 / scale) @ matrix


def _similar(matrix: Matrix, scale: Array) -> Matrix:
    """D⁻¹ A D. Entries within a component keep every bit, and with it their symmetry."""
    if matrix is None:
        return None
    if isinstance(matrix, np.ndarray):
        return matrix * (scale / scale[:, None])
    entries = sp.coo_array(matrix, copy=True)
    entries.data *= scale[entries.col] / scale[entries.row]
    return entries


def _function(what: str, function: Function | None, scale: Array, factor: Array) -> Function | None:
    """Z ↦ factor ∘ function(t, scale ∘ Z)."""
    if function is None:
        return None
    if isinstance(function, Stencil):
        return function._scaled(scale, factor)
    return lambda t, Z: factor[:, None] * call(what, function, t, scale[:, None] * Z)


def _noise(noise: Noise, scale: Array) -> Noise:
    ones, column = np.ones(len(scale)), scale[:, None]
    if isinstance(noise, LinearNoise):
        matrices = [_similar(N, scale) for N in noise.matrices]
        return LinearNoise(matrices, _rows_divided(noise.additive, scale))
    if isinstance(noise, ScaledNoise):
        slope = noise.derivative
        if slope is not None and not isinstance(slope, Stencil):
            slope = Pointwise(slope)  # sampled evaluation gives it only some rows
        return ScaledNoise(
            noise._pointwise._scaled(scale, ones),
            _rows_divided(noise.B, scale),
            derivative=_function("the noise's derivative", slope, scale, scale),
        )
    if isinstance(noise, DiagonalNoise):
        g = _function("the noise's g", noise.g, scale, 1 / scale)
        assert g is not None
        slope = _function("the noise's derivative", noise.derivative, scale, ones)
        return DiagonalNoise(g, derivative=slope)
    assert isinstance(noise, GeneralNoise)
    along = noise.derivative

    def derivative(t: float, Z: Array, q: int, V: Array) -> Array:
        assert along is not None
        given = along(t, read_only(column * Z), q, read_only(column * V))
        return checks.returned("the noise's derivative", given, Z.shape) / column

    return GeneralNoise(
        lambda t, Z: noise._evaluate(t, column * Z) / column[:, None],
        noise.count,
        derivative=None if along is None else derivative,
    )


def _start(start: Start, scale: Array) -> Start:
    if not isinstance(start, Gaussian):
        return _ScaledStart(start, scale)
    mean, factor = start._parts(len(scale))
    return Gaussian(mean / scale, factor=_rows_divided(factor, scale) if factor.shape[1] else None)


class _ScaledStart(Start):
    def __init__(self, start: Start, scale: Array) -> None:
        self._start, self._scale = start, scale

    def _source(self, dimension: int, particles: int, seed: int) -> Source:
        source = self._start._source(dimension, particles, seed)
        return lambda span: source(span) / self._scale[:, None]
