"""Problems for `estimate` whose answers are known by other means: closed forms and quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.integrate import quad
from scipy.special import erf, ndtr, ndtri

import dlra_mpi as dlra

Array = Any


@dataclass
class Known:
    sde: dlra.SDE
    quantities: dict[str, Any]
    truths: dict[str, Array]
    keywords: dict[str, Any]  # of `estimate`

    def estimate(self, seed: int, **more: Any) -> Any:
        return dlra.estimate(self.sde, self.quantities, seed=seed, **(self.keywords | more))

    def scores(self, answers: Any) -> dict[str, float]:
        """Return each quantity's distance from the truth, over its total error."""
        return {
            name: float(
                np.linalg.norm(found.value - self.truths[name])
                / np.linalg.norm(np.hypot(found.error, found.bias))
            )
            for name, found in answers.items()
        }


def _rod(d: int, modes: int) -> tuple[Any, Array, Array]:
    """Return a heat operator on d points, its first eigenvectors as columns, and their rates."""
    j, x, scale = np.arange(1, modes + 1), np.arange(1, d + 1) / (d + 1), 0.05 * (d + 1) ** 2
    A = scale * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(d, d))
    return A, np.sin(np.pi * np.outer(x, j)), 4 * scale * np.sin(np.pi * j / (2 * d + 2)) ** 2


def _euler_law(b: float, dt: float, steps: int) -> tuple[Array, Array]:
    """Return nodes and weights for Euler's steps of dx = (x − x³) dt + b dW from x = ½."""
    x = np.linspace(-3, 3, 301)

    def arrivals(start: Array) -> Array:
        found = np.exp(-((x[:, None] - start - dt * (start - start**3)) ** 2) / (2 * b * b * dt))
        return found / found.sum(axis=0)

    weights, kernel = arrivals(np.array([0.5]))[:, 0], arrivals(x)
    for _ in range(steps - 1):
        weights = kernel @ weights
    return x, weights


_DOUBLE_WELL = dlra.Pointwise(lambda t, u: u - u * u * u)
_EULER = {"end": 1.0, "step": 0.1, "order": 1, "refine": False}


def barrier() -> Known:
    """Brownian motion passes 1; the bias falls like √dt"""

    def waited(times: Array, values: Array) -> Array:
        passed = values[:, 0] > 1
        return np.where(passed.any(axis=0), times[passed.argmax(axis=0)], times[-1])

    passed = dlra.Path([0], lambda times, values: values[:, 0].max(axis=0) > 1)
    truths = {"chance": 2 * ndtr(-1.0), "time": quad(lambda t: erf((2 * t) ** -0.5), 0, 1)[0]}
    return Known(
        dlra.SDE(1, noise=dlra.AdditiveNoise([1.0])),
        {"chance": passed, "time": dlra.Path([0], waited)},
        truths,
        {"end": 1.0, "step": 0.05, "accuracy": {"chance": 0.06, "time": 0.015}},
    )


def heat() -> Known:
    """Heat equation by implicit Euler; the bias falls like dt"""
    A, modes, rates = _rod(256, 4)
    variance = modes**2 @ (-np.expm1(-2 * rates) / (2 * rates))
    return Known(
        dlra.SDE(256, linear=A, noise=dlra.AdditiveNoise(modes), initial=modes[:, 0]),
        {"mean": "mean", "variance": "variance"},
        {"mean": modes[:, 0] * np.exp(-rates[0]), "variance": variance},
        {"end": 1.0, "step": 0.2, "linear": "implicit-euler", "accuracy": 0.02},
    )


def heavy_tail() -> Known:
    """A log-normal field, of kurtosis 114"""
    A, modes, rates = _rod(256, 1)
    mean = modes[:, 0] * np.exp(-rates[0])
    return Known(
        dlra.SDE(256, linear=A, noise=dlra.LinearNoise([sp.eye_array(256)]), initial=modes[:, 0]),
        {"mean": "mean", "variance": "variance"},
        {"mean": mean, "variance": mean**2 * np.expm1(1.0)},
        {"end": 1.0, "step": 0.125, "accuracy": {"mean": 0.01, "variance": 0.08}},
    )


def rare() -> Known:
    """A probability of 1e-3"""
    A, modes, rates = _rod(128, 4)
    decay = (1 + 0.2 * rates) ** -2.0
    spread = np.sqrt(modes[40] ** 2 @ (0.2 * decay * (1 - decay**5) / (1 - decay)))
    level = -ndtri(1e-3) * spread
    return Known(
        dlra.SDE(128, linear=A, noise=dlra.AdditiveNoise(modes)),
        {"chance": dlra.Path([40], lambda times, values: values[-1, 0] > level)},
        {"chance": 1e-3},
        {"end": 1.0, "step": 0.2, "linear": "implicit-euler", "refine": False, "accuracy": 0.1},
    )


def unseen() -> Known:
    """An event of chance 1e-4, in a direction that the pilot lacks"""

    def start(rng: Any, n: int) -> Array:
        X = np.zeros((32, n))
        X[0] = rng.random(n) < 1e-4
        return X

    B = np.r_[0.0, np.ones(31)]
    return Known(
        dlra.SDE(
            32, drift=dlra.Pointwise(lambda t, u: -u), noise=dlra.AdditiveNoise(B), initial=start
        ),
        {"chance": lambda X: X[0] > 0.1, "variance": "variance"},
        {"chance": 1e-4, "variance": B * (1 - 0.9**20) / 1.9 + (1 - B) * 0.9**20 * 0.9999e-4},
        _EULER | {"accuracy": {"chance": 0.3, "variance": 2e-3}},
    )


def full_rank() -> Known:
    """64 independent double wells: not of low rank"""
    x, weights = _euler_law(0.5, 0.1, 10)
    return Known(
        dlra.SDE(
            64, drift=_DOUBLE_WELL, noise=dlra.AdditiveNoise(0.5 * sp.eye_array(64)), initial=0.5
        ),
        {"mean": "mean", "peak": lambda X: X.max(axis=0) > 1.41},
        {"mean": np.full(64, weights @ x), "peak": 1 - _below(1.41, 0.5) ** 64},
        _EULER | {"accuracy": {"mean": 0.006, "peak": 0.03}},
    )


def _below(level: float, b: float) -> float:
    """Return the chance that ten of the steps of `_euler_law` end below the level."""
    x, weights = _euler_law(b, 0.1, 9)
    return float(weights @ ndtr((level - x - 0.1 * (x - x**3)) / (b * 0.1**0.5)))


def wells() -> Known:
    """Double wells that share one Brownian motion: nonlinear, and of low rank"""
    b = np.linspace(0.2, 0.8, 64)
    laws = [_euler_law(each, 0.1, 10) for each in b]
    variance = np.array([weights @ x**2 - (weights @ x) ** 2 for x, weights in laws])
    return Known(
        dlra.SDE(512, drift=_DOUBLE_WELL, noise=dlra.AdditiveNoise(np.repeat(b, 8)), initial=0.5),
        {"variance": "variance", "below": dlra.Path([511], lambda t, values: values[-1, 0] < 0)},
        {"variance": np.repeat(variance, 8), "below": _below(0.0, 0.8)},
        _EULER | {"accuracy": {"variance": 0.01, "below": 0.015}},
    )


def logistic() -> Known:
    """Logistic growth from a random start, at order 2"""
    rate, profile = np.linspace(1, 3, 256)[:, None], np.linspace(0.1, 0.4, 256)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(40)
    exact = 1 / (1 + (1 / (profile * (1.1 + nodes)) - 1) * np.exp(-rate))
    mean = exact @ weights / 2
    return Known(
        dlra.SDE(
            256,
            drift=dlra.Pointwise(lambda t, u, r: r * u * (1 - u), fields=[rate[:, 0]]),
            initial=lambda rng, n: profile * rng.uniform(0.1, 2.1, n),
        ),
        {"variance": "variance", "total": lambda X: X.sum(axis=0)},
        {"variance": exact**2 @ weights / 2 - mean**2, "total": mean.sum()},
        {"end": 1.0, "step": 0.25, "accuracy": {"variance": 0.01, "total": 2e-3}},
    )


def average() -> Known:
    """The time average of a Stratonovich geometric Brownian motion"""

    def mean_over_time(times: Array, values: Array) -> Array:
        return np.trapezoid(values[:, 0], times, axis=0)

    noise = dlra.LinearNoise([[[0.8]]])
    return Known(
        dlra.SDE(1, linear=[0.5], noise=noise, initial=1.0, calculus="stratonovich"),
        {"average": dlra.Path([0], mean_over_time)},
        {"average": np.expm1(0.82) / 0.82},
        {"end": 1.0, "step": 0.5, "accuracy": 3e-3},
    )


KNOWN: dict[str, Callable[[], Known]] = {
    build.__name__: build
    for build in (barrier, heat, heavy_tail, rare, unseen, full_rank, wells, logistic, average)
}
