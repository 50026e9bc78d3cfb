"""Models that defeat a truncation which does not measure its error."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

import dlra_mpi as dlra
from dlra_mpi.models.examples import allen_cahn


def faint(spread=1e-6, unit=1.0, kind="drift"):
    """A decay whose noise is `spread` of its mean, in any unit: by a drift, or linear."""
    angle = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    B, start = spread * np.cos(np.outer(angle, [1, 2])), unit * (2 + np.sin(angle))
    if kind == "linear":
        noise = dlra.LinearNoise([sp.diags_array(column / 4) for column in B.T])
        return dlra.SDE(200, linear=sp.diags_array(np.cos(angle) - 1), noise=noise, initial=start)
    drift = dlra.Pointwise(lambda t, u: -0.1 * u * (u / unit) ** 2)
    return dlra.SDE(200, drift=drift, noise=dlra.AdditiveNoise(unit * B), initial=start)


def nerve(points=200, **labels):
    """A FitzHugh-Nagumo pulse on a cable, with the voltage v in mV beside a recovery w near 0.1."""
    x = np.linspace(0, 100, 2 * points + 1)[1::2]
    slope = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(points - 1, points)) / (x[1] - x[0])
    coupling = sp.kron([[0, -100], [1e-4, -0.02]], sp.eye_array(points))
    on_v = np.arange(2 * points) < points
    return dlra.SDE(
        2 * points,
        linear=coupling - sp.kron([[1, 0], [0, 0]], slope.T @ slope),
        drift=dlra.Pointwise(lambda t, v, on: 1e-4 * on * v * (100 - v) * (v - 10), fields=[on_v]),
        noise=dlra.AdditiveNoise(
            np.kron([[0.3], [0]], np.cos(np.outer(x, np.arange(6)) * np.pi / 100))
        ),
        initial=np.kron([50, 0], 1 - np.tanh(x / 2 - 5)),
        **labels,
    )


def flame(spread):
    """The chaotic Kuramoto-Sivashinsky equation, from a tight ensemble on its attractor."""
    d, h = 128, np.pi / 4
    ahead = sp.eye_array(d, k=1) + sp.eye_array(d, k=1 - d)
    second = (ahead + ahead.T - 2 * sp.eye_array(d)) / h**2
    parts = {
        "linear": -second @ (second + sp.eye_array(d)),
        "drift": dlra.Stencil(
            lambda t, a, u, b: (a - b) * (a + u + b) / (6 * h), reads=[-1, 0, 1], periodic=True
        ),
    }
    random = np.random.default_rng(0)
    calm = dlra.SDE(d, initial=0.1 * random.standard_normal(d), **parts)
    settings = {"particles": 1, "seed": 0, "formulation": "full-order", "shadows": 0}
    # The other processes may be building another model, so this run must not wait for them.
    mean = dlra.solve(calm, end=60, step=0.1, comm=MPI.COMM_SELF, **settings).mean
    waves = np.sin(np.outer(np.arange(d), [7, 9, 10, 12]) * 2 * np.pi / d + 1)
    return dlra.SDE(d, initial=dlra.Gaussian(mean, factor=spread * waves), **parts)


def kindling(threshold):
    """A reaction that lights, and then spreads, in the particles that reach the threshold."""
    base = allen_cahn(150)
    drift = dlra.Pointwise(lambda t, x: 60 * np.maximum(x - threshold, 0) * (2 - x))
    parts = {"linear": 0.1 * base.linear, "noise": base.noise, "initial": base.initial}
    return dlra.SDE(150, drift=drift, **parts)


def sparks():
    """Allen-Cahn with a reaction that lights in a few particles, and amplifies their errors."""
    base = allen_cahn(150)
    drift = dlra.Pointwise(lambda t, x: x - x * x * x + 40 * np.maximum(x - 1.25, 0) * (2.2 - x))
    return dlra.SDE(150, drift=drift, linear=base.linear, noise=base.noise, initial=base.initial)


def bumps(kind="pointwise", d=300):
    """A narrow function of four random waves, whose fit has errors with a heavy tail."""
    x = np.linspace(0, 1, d)
    waves = np.cos(np.pi * np.outer(x, range(4)))

    def bump(t, u):
        return 0.2 * np.exp(-2 * u * u)

    parts = {
        "pointwise": {"drift": dlra.Pointwise(bump)},
        "then": {"drift": dlra.Term(bump, [0], then=sp.eye_array(d) + sp.eye_array(d, k=3))},
        "noise": {"noise": dlra.ScaledNoise(bump, 0.3 * waves[:, :2])},
    }[kind]
    return dlra.SDE(d, initial=dlra.Gaussian(factor=0.6 * waves), **parts)


def transient(growth=300.0):
    """A weak unknown drives a strong one, so that its loss is amplified."""
    A = sp.kron([[-1, growth], [0, -1]], sp.diags_array(np.linspace(1, 3, 20)))
    B = np.kron([[1.0, 0], [0, 1 / growth]], np.ones((20, 1)))
    return dlra.SDE(40, linear=A, noise=dlra.AdditiveNoise(B))


def string(points=120, noises=24, **changes):
    """u_tt = u_xx as a system for u and v = u_t, struck on its middle half."""
    x = np.arange(1, points + 1) / (points + 1)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(points, points))
    j = np.pi * np.arange(1, noises + 1)
    parts = {
        "linear": sp.block_array([[None, sp.eye_array(points)], [second / x[0] ** 2, None]]),
        "noise": dlra.AdditiveNoise(np.kron([[0], [1]], 2**0.5 * np.sin(np.outer(x, j)) / j)),
        "initial": np.kron([0, 1], abs(x - 0.5) < 0.25),
    }
    return dlra.SDE(2 * points, **parts | changes)
