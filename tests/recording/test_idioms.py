"""The recorded terms of a plain drift equal the drift, however it is written."""

import collections
import dataclasses
import functools
import math
import types

import numba
import numpy as np
import pytest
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
from recorded_drifts import drift_of, gap, states
from scipy.fft import dst
from scipy.interpolate import CubicSpline, interp1d
from textbook_drifts import TEXTBOOK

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
NOT_RECORDED = {
    "seasonal_sir": "np.dot(contacts, sick /",
    "replicator": "return x * (fitness",
    "lorenz96_by_loop": "d[i] = ",
}


@pytest.mark.parametrize("build", TEXTBOOK, ids=lambda build: build.__name__)
def test_a_textbook_drift_is_recorded_or_its_line_is_named(build):
    d, function = build()
    drift = drift_of(function, d, scale=np.linspace(0.9, 1.1, d))
    if line := NOT_RECORDED.get(build.__name__):
        assert line in drift.recorded(0.0)
        assert "of textbook_drifts.py" in drift.recorded(0.0)
    else:
        assert max(gap(drift, t, states(d)) for t in (0.0, 0.7, 1.3)) < 1e-12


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


@pytest.mark.parametrize("place", range(len(IDIOMS)))
def test_an_idiom_is_recorded(place):
    drift = drift_of(IDIOMS[place], D)
    assert max(gap(drift, t, states(D)) for t in (0.0, 1.5)) < 1e-12


@pytest.mark.parametrize(
    ("function", "reads", "then", "fields"),
    [
        (lambda t, X: c * (X - X**3), ["Restriction"], "NoneType", 1),
        (lambda t, X: 2 * X * (1 - X / 3), ["Restriction"], "NoneType", 0),
        (lambda t, X: np.r_[0 * X[:12], -np.sin(X[:12])], ["Restriction"], "Extension", 0),
        (lambda t, X: A @ (X**2 / 2), ["Restriction"], "MatrixOperator", 0),
        (
            lambda t, X: np.diff(np.pad(X, ((1, 0), (0, 0))) ** 2, axis=0),
            ["MatrixOperator"],
            "MatrixOperator",
            0,
        ),
        (lambda t, X: X * (A @ X), ["Restriction", "MatrixOperator"], "NoneType", 0),
    ],
)
def test_the_terms_are_those_that_one_would_write_by_hand(function, reads, then, fields):
    drift = drift_of(function, D)
    term, rest = drift.recorded(0.0)
    assert [type(read).__name__ for read in term.structure.reads] == reads
    assert (type(term.structure.then).__name__, len(term.structure.fields)) == (then, fields)
    assert not rest.values(0.0, states(D)).any()
    assert drift.recorded(1.0)[0] is term  # it does not depend on the time


def branch(t, X):
    if X.max() > 5:
        return 0 * X
    return X


def through_real_part(t, X):
    z = X + 1j
    z.real[X > 2] = 0
    return abs(z)


def other_mask(t, X):
    out = 0 * X
    out[X > 1] = X[X >= 1]
    return out


def long_loop(t, X):
    for _ in range(10**6):
        X = np.roll(X, 1, axis=0)
    return X


WORK = np.zeros((D, 3))


def into_work_array(t, X):
    WORK[:, : X.shape[1]] = X
    return X


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (branch, ["`if X.max() > 5:`", "axis"]),
        (lambda t, X: X if (X[0] > 0).all() else -X, ["np.where"]),
        (lambda t, X: max(X, 0), ["np.maximum"]),
        (lambda t, X: X - X.max(axis=0), ["maximum of many entries"]),
        (lambda t, X: X - X.mean(), ["combines particles"]),
        (lambda t, X: np.roll(X, 1), ["combines particles"]),
        (lambda t, X: np.column_stack([x**2 for x in X.T]), ["picks out"]),
        (lambda t, X: X * np.random.default_rng(0).random(X.shape), ["another constant"]),
        (lambda t, X: np.sort(X, axis=0), ["sort is not known to be linear or entrywise"]),
        (lambda t, X: X * np.einsum("in,in->n", X, X), ["several arrays"]),
        (lambda t, X: TABLE[(X > 1).astype(int)], ["dlra.linear"]),
        (lambda t, X: X[X > 0].reshape(X.shape), ["indexes by the state"]),
        (lambda t, X: np.apply_along_axis(np.cumsum, 0, X), ["dlra.linear"]),
        (
            lambda t, X: dlra.linear(lambda X: np.minimum(X, 1e4).cumsum(0))(X),
            ["is not linear in each particle"],
        ),
        (lambda t, X: X * integral(X), ["dlra.linear"]),
        (lambda t, X: np.sin(DENSE @ np.sin(X)), ["another nonlinear function"]),
        (lambda t, X: np.unwrap(X, axis=0), ["unwrap is not known"]),
        (lambda t, X: np.add(X, 1, out=c.repeat(X.shape[1], axis=1)), ["np.zeros_like"]),
        (lambda t, X: (DENSE > 0) @ (X > 2), ["only booleans"]),
        (lambda t, X: (A > 0) @ (X > 2), ["only booleans"]),
        (through_real_part, ["beside its .real"]),
        (other_mask, ["indexes by the state"]),
        (long_loop, ["Replace the loop"]),
        (into_work_array, ["`WORK[:, : X.shape[1]] = X`", "np.zeros_like"]),
    ],
)
def test_an_obstacle_is_named_with_its_line_and_a_remedy(function, words):
    why = drift_of(function, D).recorded(0.0)
    assert all(word in why for word in ["of test_idioms.py", *words]), why


def test_a_function_that_is_wrongly_marked_as_linear_fails_the_comparison():
    bump = dlra.linear(lambda X: np.interp(X, [2, 3, 4], [0, 5, 0]))
    for function in (lambda t, X: bump(X), lambda t, X: X * bump(X), lambda t, X: bump(X**1.0)):
        drift = drift_of(function, D)
        assert not isinstance(drift.recorded(0.0), str)
        assert "other values" in drift.why_not_recorded(0.0, 3 * states(D), None)


def test_a_recording_changes_none_of_the_users_arrays():
    rates, matrix = np.ones(D), sp.csr_array(A)

    def doubles(array):
        return lambda t, X: np.multiply(array, 2, out=array)[0] * X

    def rescales(t, X):
        matrix.data *= 2
        return matrix @ X

    assert "outlives the call" in drift_of(doubles(rates), D).recorded(0.0)
    drift_of(rescales, D).recorded(0.0)
    assert (rates == 1).all()
    assert not (matrix != A).nnz


def test_a_recording_leaves_numpy_and_the_users_objects_untouched():
    seen, cache, solver, calls = [], {}, Solver(types.SimpleNamespace(h=0.5)), 0
    rng, before = np.random.default_rng(0), dict(vars(np))

    is_unchanged = eval(
        "lambda: all(vars(np)[n] is v for n, v in old.items())", LIBRARY | {"old": before}
    )

    class Monitor:
        seen = []  # noqa: RUF012

    def function(t, X):
        nonlocal calls
        calls += 1
        assert is_unchanged()
        Monitor.seen.append((t, X))
        seen.append(X)
        cache["latest"] = solver.mesh.latest = X + 0 * rng.random()
        return solver(t, X)

    assert not isinstance(drift_of(function, D).recorded(0.0), str)
    assert (seen, Monitor.seen, cache, calls) == ([], [], {}, 0)
    assert (list(vars(solver)), list(vars(solver.mesh))) == (["mesh"], ["h"])
    assert rng.random() == np.random.default_rng(0).random()
