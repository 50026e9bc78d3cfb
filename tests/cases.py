"""Small models for the tests, each with the plain arrays and functions that define it."""

from dataclasses import dataclass

import numpy as np
import reference as ref

import dlra_mpi as dlra

FAMILY = ("do", "gramian", "mean-covariance", "three-term", "stratonovich")
LOW_RANK = (*FAMILY, "stratonovich-particles", "stratonovich-printed")
NOISES = ("additive", "linear", "scaled", "diagonal", "general")
RULES = ("trapezoidal", "implicit-euler", "exponential", "explicit")


def ensemble(d, particles, rank, seed=0, spreads=None):
    """Particles of exactly this rank, with a mean inside the span."""
    random = np.random.default_rng(seed)
    U = np.linalg.qr(random.standard_normal((d, rank)))[0]
    Y = random.standard_normal((rank, particles)) + 0.5
    return U @ (Y if spreads is None else np.asarray(spreads)[:, None] * Y)


@dataclass
class Case:
    """E dX = (A X + f) dt + b dW. b returns d×m×n, and takes complex states."""

    A: np.ndarray
    E: np.ndarray
    f: object
    b: object
    noise: object
    nonlinear: bool

    def sde(self, initial, **changes):
        parts = {"linear": self.A, "mass": self.E, "noise": self.noise}
        parts["drift"] = dlra.Pointwise(self.f) if self.nonlinear else None
        return dlra.SDE(len(self.A), initial=initial, **(parts | changes))


def case(noise, d=6, nonlinear=True, mass=True, strength=0.3):
    random, m = np.random.default_rng(7), 2
    A = 0.4 * random.standard_normal((d, d)) - np.eye(d)
    E = np.eye(d) + mass * 0.3 / d * random.standard_normal((d, d))
    B = strength * random.standard_normal((d, m))
    N = strength / d**0.5 * random.standard_normal((m, d, d))

    def f(t, x):
        return nonlinear * (np.sin(x) + np.cos(3 * t))

    def g(t, x):
        return np.cos(x + t)

    def coupled(t, X):
        return strength * np.cos(X + np.roll(X, 1, axis=0))

    def linear(t, X):
        return np.einsum("qij,jn->iqn", N, X) + B[:, :, None]

    def general(t, X):
        return np.sin(linear(t, X) + t)

    b, declared = {
        "additive": (lambda t, X: linear(t, 0 * X), dlra.AdditiveNoise(B)),
        "linear": (linear, dlra.LinearNoise(N, B)),
        "scaled": (lambda t, X: g(t, X)[:, None] * B[:, :, None], dlra.ScaledNoise(g, B)),
        "diagonal": (
            lambda t, X: coupled(t, X)[:, None] * np.eye(d)[:, :, None],
            dlra.DiagonalNoise(coupled),
        ),
        "general": (general, dlra.GeneralNoise(general, m)),
    }[noise]
    return Case(A, E, f, b, declared, nonlinear)


def commuting(kind, d=6, **changes):
    """A nonlinear model with a mass matrix, whose noises allow order 2."""
    model, random = case("scaled", d), np.random.default_rng(3)
    E, B = model.E, 0.3 * random.standard_normal((d, 10))
    V, centre = np.eye(d) + 0.2 * random.standard_normal((d, d)), random.standard_normal(d)
    N = [E @ V @ np.diag(column) @ np.linalg.inv(V) for column in B.T]
    first = (np.arange(d) < d // 2)[:, None]
    noise = {
        "additive": dlra.AdditiveNoise(B[:, :2]),
        "scaled": model.noise,
        "linear": [dlra.LinearNoise([N_q], (N_q @ centre)[:, None]) for N_q in N[:2]],
        "many": dlra.LinearNoise([0.5 * N_q for N_q in N]),
        "apart": [
            dlra.ScaledNoise(model.noise.g, B[:, :2] * first),
            dlra.LinearNoise([np.diag(B[:, 0] * ~first[:, 0])]),
        ],
    }[kind]
    mass = np.diag(np.diag(E)) if kind in ("scaled", "apart") else E
    return model.sde(1.0, noise=noise, mass=mass, **changes)


def against_full_order(sde, **settings):
    """A run, and its true error: that of X / scale, from full order on the same paths."""
    settings = {"seed": 1} | settings
    result = dlra.solve(sde, **settings)
    full = dlra.solve(sde, **settings | {"formulation": "full-order", "shadows": 0})
    scale = 1.0 if sde.scale is None else sde.scale[:, None]
    return result, ref.pathwise(result.particles() / scale, full.particles() / scale)


def final(sde, end, step, seed=1, **settings):
    """The particles at the end, d×M."""
    if "rank" in settings or settings.get("formulation") == "full-order":
        settings = {"shadows": 0} | settings  # they would steer nothing
    return dlra.solve(sde, end=end, step=step, seed=seed, **settings).particles()
