"""Problems of the kinds that researchers run, which were not chosen to suit low rank.

Each function returns the SDE and the times and the linear rule of its run. With `plain`, the
drift is a NumPy function in place of hand-written terms.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

import dlra_mpi as dlra
from dlra_mpi.models import examples

Problem = tuple[dlra.SDE, dict[str, Any]]


def _next_on_ring(n: int) -> Any:
    return sp.csr_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)))


def _ring_laplacian(n: int, length: float) -> Any:
    ahead = _next_on_ring(n)
    return (ahead + ahead.T - 2 * sp.eye_array(n)) * (n / length) ** 2


def _along_both_axes(line: Any) -> Any:
    identity = sp.eye_array(line.shape[1])
    return sp.vstack([sp.kron(line, identity), sp.kron(identity, line)], format="csr")


def allen_cahn(points: int = 16384) -> Problem:
    return examples.allen_cahn(points), {"end": 2.0, "step": 0.05}


def navier_stokes(points: int = 96, sigma: float = 0.1) -> Problem:
    return examples.navier_stokes(points, sigma=sigma), {"end": 2.0, "step": 0.025}


def navier_stokes_strong(points: int = 96) -> Problem:
    """At order 2 this step is unstable for about one particle in a thousand."""
    sde, run = navier_stokes(points, sigma=0.5)
    return sde, run | {"order": 1}


def porous(points: int = 128, plain: bool = False) -> Problem:
    """A reaction front in a rough medium. Fewer points average the same medium over blocks."""
    medium = gaussian_filter(np.random.default_rng(0).standard_normal((2, 128, 128)), (0, 1, 1))
    block = 128 // points
    medium = (medium / medium.std()).reshape(2, points, block, points, block).mean(axis=(2, 4))
    jumps = _along_both_axes(
        sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(points - 1, points))
    )
    on_faces = 2e-4 / (abs(jumps) @ np.exp(-1.5 * medium[0].ravel()))  # harmonic means
    x, y = (np.indices((points, points)).reshape(2, -1) + 0.5) / points
    waves = [np.cos(i * np.pi * x) * np.cos(j * np.pi * y) for i in range(3) for j in range(3 - i)]
    rate = np.exp(medium[1].reshape(-1, 1) / 2)
    terms = dlra.Pointwise(lambda t, u, rate: rate * (u - u * u * u), fields=[rate])
    sde = dlra.SDE(
        points**2,
        linear=-(points**2) * jumps.T @ sp.diags_array(on_faces) @ jumps,
        drift=(lambda t, u: rate * (u - u * u * u)) if plain else terms,
        noise=dlra.AdditiveNoise(0.03 * np.column_stack(waves)),
        initial=0.8 * np.exp(-4 * x),
    )
    return sde, {"end": 2.0, "step": 0.05, "linear": "implicit-euler"}


def porous_order_2(points: int = 128) -> Problem:
    """The same with the default rule for the linear part, which allows order 2."""
    sde, run = porous(points)
    return sde, {"end": run["end"], "step": run["step"]}


def random_diffusion(points: int = 96, plain: bool = False) -> Problem:
    """The heat equation with ten random numbers in its coefficient and its start."""
    nodes, middles = np.arange(1, points + 1), np.arange(points + 1) + 0.5
    line = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(points + 1, points)) * (points + 1)
    faces = [np.meshgrid(*axes, indexing="ij") for axes in ((middles, nodes), (nodes, middles))]
    places = np.hstack([np.reshape(face, (2, -1)) for face in faces]) / (points + 1)
    j = np.arange(1, 11)
    modes = np.cos(2 * np.pi * places[:, :, None] * j).sum(axis=0) / (np.pi * j) ** 2
    slopes = _along_both_axes(line)
    gradient = sp.hstack([slopes, sp.csr_array(modes.shape)], format="csr")
    coefficient = sp.hstack([sp.csr_array(slopes.shape), sp.csr_array(modes)], format="csr")

    def bump(j: int) -> Any:
        wave = np.sin(j * np.pi * nodes / (points + 1))
        return np.outer(wave, wave).reshape(-1, 1)

    def start(rng: Any, n: int) -> Any:
        xi = rng.uniform(-1, 1, (10, n))
        u = 10 * bump(1) + 2 * bump(2) * xi[0] + 2 * bump(4) * xi[1] + 2 * bump(6) * xi[0] ** 2
        return np.vstack([u, xi])

    flux = dlra.Term(lambda t, du, a: -a * du, [gradient, coefficient], then=gradient.T.tocsr())
    sde = dlra.SDE(points**2 + 10, linear=-0.3 * gradient.T @ gradient, drift=flux, initial=start)
    if plain:
        sde.drift = lambda t, X: -(gradient.T @ ((modes @ X[-10:]) * (slopes @ X[:-10])))
    return sde, {"end": 0.1, "step": 0.002, "linear": "implicit-euler"}


def burgers_ou(points: int = 4096, plain: bool = False) -> Problem:
    """Burgers' equation, forced in four waves by Ornstein-Uhlenbeck processes."""
    x, ahead = 2 * np.pi * np.arange(points) / points, _next_on_ring(points)
    phases = np.outer(x, np.arange(1, 5))
    forcing = sp.csr_array(0.2 * np.hstack([np.sin(phases), np.cos(phases)]))
    slope = sp.vstack([(ahead.T - ahead) * points / (4 * np.pi), sp.csr_array((8, points))])
    slope = slope.tocsr()
    viscosity = 0.02 * _ring_laplacian(points, 2 * np.pi)
    sde = dlra.SDE(
        points + 8,
        components={"u": points, "forcing": 8},
        linear=sp.block_array([[viscosity, forcing], [None, -2 * sp.eye_array(8)]]),
        drift=dlra.Term(lambda t, u: u * u / 2, ["u"], then=slope),
        noise=dlra.AdditiveNoise(2 * np.eye(points + 8, 8, -points)),
        initial=np.append(np.sin(x) / 2, np.zeros(8)),
    )
    if plain:
        sde.drift = lambda t, X: slope @ (X[:points] ** 2 / 2)
    return sde, {"end": 1.5, "step": 0.01}


def sine_gordon(points: int = 4096, plain: bool = False) -> Problem:
    """A nonlinear wave equation with 100 noises."""
    x, j = np.arange(1, points + 1) / (points + 1), np.pi * np.arange(1, 101)
    line = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(points, points))
    B = np.sqrt(2) * np.sin(np.outer(x, j)) / j
    sde = dlra.SDE(
        2 * points,
        components={"u": points, "v": points},
        linear=sp.block_array([[None, sp.eye_array(points)], [line * (points + 1) ** 2, None]]),
        drift=dlra.Term(lambda t, u: -np.sin(u), ["u"], then="v"),
        noise=dlra.AdditiveNoise(np.vstack([0 * B, B])),
        initial=np.append(0 * x, (x >= 0.25) & (x <= 0.75)),
    )
    if plain:
        sde.drift = lambda t, X: np.vstack([0 * X[:points], -np.sin(X[:points])])
    return sde, {"end": 0.5, "step": 0.01}


def gross_pitaevskii(points: int = 2048, plain: bool = False) -> Problem:
    """A condensate ψ = a + i b in a noisy trap, after an example in the paper on XMDS2."""
    x, turn = 14 * np.arange(points) / points - 7, np.array([[0.0, 1.0], [-1.0, 0.0]])  # times −i
    phases = np.outer(np.arange(1, 17), np.pi * x / 7)
    shapes = np.vstack([np.full(points, 0.5**0.5), np.cos(phases), np.sin(phases)]) / 7**0.5

    def drift(t: float, X: Any) -> Any:
        psi = X[:points] + 1j * X[points:]
        rate = -1j * (psi.real**2 + psi.imag**2) * psi
        return np.r_[rate.real, rate.imag]

    terms = [
        dlra.Term(lambda t, a, b: (a * a + b * b) * b, ["a", "b"], then="a"),
        dlra.Term(lambda t, a, b: -(a * a + b * b) * a, ["a", "b"], then="b"),
    ]
    sde = dlra.SDE(
        2 * points,
        components={"a": points, "b": points},
        linear=sp.kron(turn, sp.diags_array(x * x) - _ring_laplacian(points, 14)).tocsr() / 2,
        drift=drift if plain else terms,
        noise=dlra.LinearNoise([sp.kron(turn, sp.diags_array(w / 1e3)).tocsr() for w in shapes]),
        calculus="stratonovich",
        initial=np.append((100 / np.pi) ** 0.25 * np.exp(-x * x / 2), 0 * x),
    )
    return sde, {"end": 0.15, "step": 0.005}


def allen_cahn_q(points: int = 48) -> Problem:
    """Allen-Cahn with 555 Fourier noises, after Lord, Powell and Shardlow. Not of low rank."""
    x, y = np.indices((points, 2 * points)).reshape(2, -1) * np.array([[2 * np.pi], [8]]) / points
    waves = [(i, j * np.pi / 8) for i in range(12) for j in range(-23, 24) if (i, j) > (0, 0)]
    columns = [np.ones(len(x))]
    for i, j in waves:
        if (strength := np.exp(-(i * i + j * j) / 10)) > 1e-3:
            columns += [np.sqrt(2 * strength) * wave(i * x + j * y) for wave in (np.cos, np.sin)]
    sde = dlra.SDE(
        len(x),
        linear=1e-3
        * sp.kronsum(_ring_laplacian(2 * points, 16), _ring_laplacian(points, 2 * np.pi)),
        drift=dlra.Pointwise(lambda t, u: u - u * u * u),
        noise=dlra.AdditiveNoise(np.column_stack(columns) / np.sqrt(3200 * np.pi)),
        initial=np.sin(x) * np.cos(np.pi * y / 8),
    )
    return sde, {"end": 2.0, "step": 0.1}


def lorenz96(points: int = 1000) -> Problem:
    """Lorenz-96 with noise in every unknown. Not of low rank."""

    def drift(t: float, far: Any, left: Any, here: Any, right: Any) -> Any:
        return (right - far) * left - here + 8.17

    sde = dlra.SDE(
        points,
        drift=dlra.Stencil(drift, [-2, -1, 0, 1], periodic=True),
        noise=dlra.AdditiveNoise(np.sqrt(2.5) * sp.eye_array(points)),
        initial=dlra.Gaussian(np.eye(1, points)[0], 1e-3),
    )
    return sde, {"end": 0.5, "step": 0.01}


FIELD: dict[str, Callable[..., Problem]] = {
    "allen_cahn": allen_cahn,
    "navier_stokes": navier_stokes,
    "navier_stokes_strong": navier_stokes_strong,
    "porous": porous,
    "porous_order_2": porous_order_2,
    "random_diffusion": random_diffusion,
    "burgers_ou": burgers_ou,
    "sine_gordon": sine_gordon,
    "gross_pitaevskii": gross_pitaevskii,
    "allen_cahn_q": allen_cahn_q,
    "lorenz96": lorenz96,
}
