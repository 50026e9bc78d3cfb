"""Plain drifts in many styles of NumPy and SciPy, all of which can be recorded."""

import collections
import dataclasses
import functools
import math
import types

import numba
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import scipy.stats
from numpy import zeros
from numpy.lib.stride_tricks import sliding_window_view
from numpy.linalg import multi_dot
from scipy.fft import dst
from scipy.interpolate import CubicSpline, interp1d

import dlra_mpi as dlra

D = 24
RNG = np.random.default_rng(0)
c, DENSE = RNG.standard_normal((D, 1)), RNG.standard_normal((D, D))
A = sp.diags_array([1.0, -3.0, 0.5], offsets=[-1, 0, 1], shape=(D, D), format="csc")
EDGES, TABLE = RNG.integers(D, size=(2, 40)), np.linspace(-3, 3, 9)
SPLINE, OPERATOR = CubicSpline(TABLE, np.sin(TABLE)), spla.aslinearoperator(A)
VECTORIZED = np.vectorize(lambda x: x if x > 0.5 else 0.0)
COMPILED = numba.vectorize(lambda x: x if x > 1 else x * x)
POLYNOMIAL, BELL = np.polynomial.Polynomial([1, 2, 3]), scipy.stats.norm(300, 20)
LOOKUP = interp1d([100, 300, 500], [0, 50, 0])
SETTINGS = {"rate": 2.0, "helpers": [lambda u: np.r_[u[1:], u[:1]]]}


def views(t, X):
    out = zeros(X.shape)
    top, bottom = out[:12], out.reshape(2, 12, -1)[1]
    top[:] = X[12:] ** 2
    copied = out[::2].copy()
    bottom += np.sin(X[:12])
    bottom[::-1][0] = 7.0
    copied *= 0
    out /= 3
    return out


def changed_constant(t, X):
    weights = np.ones((D, 1))
    first = np.fft.irfft(weights[:13] * np.fft.rfft(X * weights, axis=0), D, axis=0) * X
    weights[3:] = 5
    return first + weights * X * X


def assembled(t, X):
    flux, out = np.tanh(X[EDGES[0]] - X[EDGES[1]]), np.zeros_like(X)
    np.add.at(out, EDGES[1], flux)
    np.subtract.at(out, EDGES[0], flux)
    return out


def masked(t, X):
    out = X - 1
    out[out < 0] = 0.25
    out[c[:, 0] > 0] = np.exp(X[c[:, 0] > 0])
    return out


def with_out(t, X):
    work = np.empty(X.shape)
    np.multiply(X, X, out=work)
    np.subtract(1, work, work)
    return np.divide(work, X - 1, out=np.full_like(X, 2.0), where=X > 1)


def imports_inside(t, X):
    import numpy
    from scipy.ndimage import uniform_filter1d

    assert isinstance(X, numpy.ndarray)
    with numpy.errstate(all="ignore"):
        return numpy.asarray(uniform_filter1d(X, 3, axis=0), dtype=float) ** 1.5


def from_constants(t, X):
    out = c * np.ones(X.shape[1])
    out[1:] += X[:-1] ** 2
    total = np.zeros((D, 1))
    total += 1
    return total + out


class Base:
    def ghosts(self, u):
        return np.r_[u[-1:], u, u[:1]]


@dataclasses.dataclass
class Solver(Base):
    mesh: types.SimpleNamespace

    @property
    def step(self):
        return self.mesh.h

    def ghosts(self, u):
        return 2 * super().ghosts(u)

    def __call__(self, t, X):
        self.latest = self.ghosts(X)
        return (self.latest[2:] - self.latest[:-2]) * X / self.step


# The recorder does not follow code that belongs to a library.
LIBRARY = {"__name__": "json", "np": np}
integral = eval("lambda X: np.asarray(X).cumsum(axis=0)", LIBRARY)
Grid = collections.namedtuple("Grid", "matrix")
GRID = Grid(DENSE)


class Config:
    shift = 1

    def __init__(self, u):
        self.u = u

    def shifted(self):
        out = np.zeros(self.u.shape)
        out[self.shift :] = self.u[: -Config.shift]
        return out


def picked(t, X):
    out = X.copy()
    out[X > 1] = np.sqrt(X[X > 1] - 1) + 2
    out[out < 0.95] *= 2
    return out


def in_place(t, X):
    logs, smooth, clipped = np.where(X > 1, X, np.nan), np.empty_like(X), 1 * X
    np.nan_to_num(logs, copy=False)
    scipy.ndimage.correlate1d(X, [1, 2, 1], axis=0, output=smooth)
    np.clip(clipped, 0.9, 1.0, clipped)
    np.copyto(clipped, X * X, where=X > 1.1)
    return logs + smooth + clipped


def magnet(t, X):
    m = X.reshape(3, 8, -1)
    torque = np.cross(m, np.roll(m, 1, axis=1), axis=0)
    return (torque + m * np.einsum("ijn,ijn->jn", m, m) + m.sum(0, dtype=float)).reshape(D, -1)


def recursive(t, X, *, depth=2):
    return np.array(X * X) if not depth else np.sin(recursive(t, X, depth=depth - 1))


def mean_curvature(t, X):
    """The gradient of a nonlinear value enters another nonlinear function."""
    u, spacings = X.T.reshape(-1, 4, 6), (0.5, np.arange(6) ** 1.5)
    slopes = np.gradient(u, *spacings, axis=(1, -1), edge_order=2)
    size = np.sqrt(1 + slopes[0] ** 2 + slopes[1] ** 2)
    rate = size * sum(np.gradient(s / size, 0.3, axis=a) for a, s in enumerate(slopes, 1))
    return rate.reshape(-1, D).T


IDIOMS = [
    *(views, changed_constant, assembled, masked, with_out, imports_inside, from_constants),
    *(recursive, Solver(types.SimpleNamespace(h=0.5))),
    functools.partial(lambda k, t, X: k * np.array(list(X)) ** 2, 3.0),
    lambda t, X: SETTINGS["rate"] * SETTINGS["helpers"][0](X**2),
    lambda t, X: X * dlra.linear(integral)(X),
    *(picked, in_place, magnet, mean_curvature),
    lambda t, X: Config(X).shifted() * GRID.matrix.dot(X) * (t if np.isscalar(t) else 0),
    # Affine drifts
    lambda t, X: 0 * X,
    lambda t, X: 2.0,
    lambda t, X: c * math.sin(t),
    lambda t, X: (1 + t) * A @ X + c,
    lambda t, X: -X + X.mean(axis=0),
    # Products
    lambda t, X: sp.csr_matrix(A) * X**2 + A.T.dot(X) * X,
    lambda t, X: sp.diags(t + c[:, 0]) @ np.cos(DENSE @ X),
    lambda t, X: (X.T @ DENSE).T * (X.T @ A).T,
    lambda t, X: np.tensordot(DENSE, X**2, 1) + np.einsum("ij,jn->in", DENSE, X) ** 2,
    lambda t, X: (DENSE[:3, :3] @ X.reshape(3, 8, -1).transpose(1, 0, 2) ** 2).reshape(D, -1),
    lambda t, X: multi_dot([DENSE, DENSE.T[::-1], X]) * multi_dot([X.T, DENSE, DENSE.T[::-1]]).T,
    lambda t, X: X * (OPERATOR @ X) + OPERATOR.matmat(X * X),
    lambda t, X: X * spla.spsolve(A, X) + np.linalg.solve(DENSE, X**2),
    lambda t, X: X * scipy.linalg.solve_triangular(DENSE + 9 * np.eye(D), X, overwrite_b=False),
    # Transforms and stencils
    lambda t, X: X * dst(X + 0, axis=0, overwrite_x=True),
    lambda t, X: np.abs(np.fft.fftshift(scipy.fft.fft(X, axis=0), axes=0)) ** 2,
    lambda t, X: np.fft.ifft(np.exp(1j * X) * (X + 2j * c).conj(), axis=0).imag,
    lambda t, X: X * np.cumsum(X, axis=0) + (X * X).cumsum(0),
    lambda t, X: X * np.gradient(X, np.arange(D) ** 1.5, axis=0, edge_order=2),
    lambda t, X: X * np.gradient(X.reshape(12, 2, -1) ** 2, axis=(0, 1))[1].reshape(D, -1),
    lambda t, X: X * sliding_window_view(np.r_[X, X[:2]], 3, axis=0).max(axis=-1),
    lambda t, X: np.pad(X, ((1, 0), (0, 0)), "reflect", reflect_type="odd")[:-1] ** 2,
    lambda t, X: np.pad(X**2, ((2, 0), (0, 0)), "linear_ramp", end_values=3)[:-2],
    lambda t, X: X * scipy.signal.fftconvolve(X, c[:5], mode="same", axes=0),
    lambda t, X: np.diff(np.diff(X, axis=0, prepend=X[:1]) ** 3, axis=0, append=1.0) ** 2,
    lambda t, X: np.c_[X.T[:, 1:], np.ones(X.shape[1])].T * np.flipud(X),
    lambda t, X: np.insert(np.delete(X, 3, 0) ** 2, 5, 1.5, axis=0),
    lambda t, X: np.tile(X[:8], (3, 1)) * X[:12].repeat(2, axis=0),
    lambda t, X: np.sin(X).ravel().reshape(X.shape[::-1], order="F").T,
    lambda t, X: np.block([[X[1:] ** 2], [np.zeros((1, X.shape[1]))]]),
    # Reductions over a few components, and over the grid
    lambda t, X: (X.reshape(3, 8, -1) / np.linalg.norm(X.reshape(3, 8, -1), axis=0)).reshape(D, -1),
    lambda t, X: X * np.tile(np.abs(X.reshape(2, 12, -1)).max(axis=0), (2, 1)),
    lambda t, X: np.maximum.reduce([X, np.roll(X, 1, 0), 1 + 0 * X]),
    lambda t, X: X - X**3 - np.mean(X - X**3, axis=0, keepdims=True),
    lambda t, X: X * np.trapezoid(X, axis=0) * X[0],
    # Entrywise functions
    lambda t, X: np.where(c > 0, np.roll(X**2, 1, 0), 3.0) + np.where(X > 1, c, X),
    lambda t, X: np.clip(X, a_min=0.95, a_max=1 + abs(c) / 9) + X.clip(None, 1.0),
    lambda t, X: ((X > 1) & ~np.roll(X > 1, 1, 0) | (c > 1)) * X + (X < 1).astype(float),
    lambda t, X: np.r_[X[:9] > 1, X[9:] < 1] + (X > 1.1) + 0.0,
    lambda t, X: np.interp(X, TABLE, TABLE**2) + SPLINE(X) + np.polyval([1, 2, 3], X),
    lambda t, X: np.select([X < 0.9, X < 1.1], [X, X**2], -1) + np.round(X, 1),
    lambda t, X: np.piecewise(X, [X < 1, X < 0.9], [np.sin, 3.0, lambda u: u * u]),
    lambda t, X: np.piecewise(X, [X < 1], [lambda u, power: u**power], 3),
    lambda t, X: VECTORIZED(X) + COMPILED(X) + POLYNOMIAL(X),
    # On small and on huge numbers these are 0, which is linear.
    lambda t, X: np.interp(X + 2, [2.5, 3, 4], [0, 5, 0]) + np.digitize(3 * X, [2, 3]),
    lambda t, X: scipy.stats.norm.pdf(300 * X, 300, 20 + c) + BELL.cdf(300 * X) + LOOKUP(300 * X),
    lambda t, X: 2**X + X ** np.arange(D)[:, None] % 3 + X**-1 + X.astype(np.float32),
    lambda t, X: X / np.where(c > 0, np.inf, 2) if t < 1 else np.log(np.maximum(X - 1, 1e-3)),
]
