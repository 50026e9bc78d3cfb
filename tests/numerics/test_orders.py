"""Measured slopes of the error, against closed forms."""

import numpy as np
import pytest
import reference as ref
import scipy.linalg as la
from cases import final

import dlra_mpi as dlra

METHODS = {
    "augmented": {"tolerance": 1e-6},
    "staggered": {"rank": 2},
    "splitting": {"rank": 2, "scheme": "splitting"},
    "forward": {"rank": 2, "scheme": "forward"},
    "three-term": {"rank": 2, "formulation": "three-term"},
    "full-order": {"formulation": "full-order"},
}
# Two unknowns that turn through R⁵, so that U has to move while the rank stays 2.
TURN = np.triu(np.random.default_rng(1).standard_normal((5, 5)), 1)
A = 0.5 * (TURN - TURN.T) - 0.3 * np.eye(5)
STEPS = np.array([16, 32, 64, 128])


def start(particles):
    return np.eye(5, 2) @ (1 + 0.5 * np.random.default_rng(2).standard_normal((2, particles)))


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_strong_order_one_half_with_multiplicative_noise(method):
    X, errors = start(4000), []
    sde = dlra.SDE(5, linear=A, noise=dlra.LinearNoise([0.7 * np.eye(5)]), initial=X)
    for steps in STEPS:
        W = sum(ref.increments(1, step, 1, 4000, 1 / steps) for step in range(steps))
        exact = la.expm(A) @ X * np.exp(0.7 * W - 0.5 * 0.7**2)
        errors.append(ref.relative(final(sde, 1.0, 1 / steps, **method), exact))
    assert slope(1 / STEPS, errors) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_strong_order_one_with_additive_noise(method):
    """The reference solves an Ornstein-Uhlenbeck process exactly, given each step's ΔW."""
    basis, rates = la.qr(TURN + np.eye(5)[::-1])[0][:, :2], np.array([[1.0], [3.0]])
    Y0, random, errors = start(2000)[:2], np.random.default_rng(3), []
    sde = dlra.SDE(
        5, linear=-basis @ (rates * basis.T), noise=dlra.AdditiveNoise(basis), initial=basis @ Y0
    )
    for steps in STEPS:
        dt, Y = 1 / steps, Y0
        shared = -np.expm1(-rates * dt) / rates  # the covariance of the integral with ΔW
        rest = np.sqrt(-np.expm1(-2 * rates * dt) / (2 * rates) - shared**2 / dt)
        for step in range(steps):
            kick = shared / dt * ref.increments(1, step, 2, 2000, dt)
            Y = np.exp(-rates * dt) * Y + kick + rest * random.standard_normal(Y.shape)
        errors.append(ref.relative(final(sde, 1.0, dt, **method), basis @ Y))
    assert slope(1 / STEPS, errors) == pytest.approx(1.0, abs=0.15)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_weak_order_one(method):
    """E|X|² against its closed form. The exact paths serve as a control variate."""
    X, errors, sigma = start(10_000), [], 0.3
    sde = dlra.SDE(5, linear=A, noise=dlra.LinearNoise([sigma * np.eye(5)]), initial=X)
    for steps in STEPS:
        W = sum(ref.increments(1, step, 1, 10_000, 1 / steps) for step in range(steps))
        exact = la.expm(A) @ X * np.exp(sigma * W - 0.5 * sigma**2)
        found = final(sde, 1.0, 1 / steps, linear="implicit-euler", **method)
        gaps = np.sum(found**2 - exact**2, axis=0)
        assert abs(gaps.mean()) > 10 * gaps.std() / 100
        errors.append(abs(gaps.mean()))
    assert slope(1 / STEPS, errors) == pytest.approx(1.0, abs=0.15)


def test_the_sampling_error_falls_with_the_root_of_the_particles():
    B = np.random.default_rng(4).standard_normal((5, 5))
    sde, sizes = dlra.SDE(5, linear=A, noise=dlra.AdditiveNoise(B)), [50, 400, 3200]
    S, inverse, _ = ref.rule("trapezoidal", A, np.eye(5), 0.5)
    once = 0.5 * inverse @ B @ B.T @ inverse.T
    exact = S @ once @ S.T + once

    def error(particles):
        runs = (final(sde, 1.0, 0.5, seed, particles=particles) for seed in range(30))
        return np.sqrt(np.mean([ref.relative(ref.covariance(X), exact) ** 2 for X in runs]))

    assert slope(sizes, [error(size) for size in sizes]) == pytest.approx(-0.5, abs=0.15)
