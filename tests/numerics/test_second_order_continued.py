"""`order = 2` in runs that continue one another."""

import numpy as np
import pytest
import reference as ref
import scipy.linalg as la
from cases import case, final

import dlra_mpi as dlra

FULL = {"formulation": "full-order"}
TIGHT = {"tolerance": 1e-7, "shadows": 0}


def in_short_runs(model, runs, steps, end=1.0, **method):
    result = None
    for run in range(1, runs + 1):
        settings = {"end": run * end / runs, "step": end / runs / steps, "seed": 1, "order": 2}
        result = dlra.solve(model(result), **settings | method)
    return result


@pytest.mark.parametrize("method", [FULL, {}, {"evaluation": "sampled"}], ids=str)
@pytest.mark.parametrize("steps", [1, 2, 1.5])
def test_a_chain_of_short_runs_keeps_order_two(method, steps):
    """With 1.5 steps, each run also ends in a short one.

    Here the bias is 5/16 dt² in Adams-Bashforth steps and 1/16 dt² in Heun's. Each step of Euler's
    adds up to −1/4 dt², and only the first run may take any.
    """

    def decay(earlier):
        return dlra.SDE(1, drift=dlra.Pointwise(lambda t, u: -u * u), initial=earlier or 1.0)

    bias = in_short_runs(decay, 20, steps, particles=3, **method).mean[0] - 0.5
    assert abs(bias) < (0.05 / steps) ** 2 * 5 / 16


@pytest.mark.parametrize("by", ["particles", "start"])
def test_so_does_a_chain_that_is_joined_by_hand(by):
    X, drift = np.ones((1, 3)), dlra.Pointwise(lambda t, u: -u * u)
    for leg in range(20):
        initial, start = (X, 0.0) if by == "particles" else (X[0, 0], leg / 20)
        sde = dlra.SDE(1, drift=drift, initial=initial)
        X = final(sde, start + 0.05, 0.025, start=start, particles=3, order=2)
    assert abs(X[0, 0] - 0.5) < 0.025**2 * 5 / 16


@pytest.mark.parametrize("method", [FULL, TIGHT | {"formulation": "three-term"}, TIGHT], ids=str)
@pytest.mark.parametrize("rule", ["trapezoidal", "explicit"])
def test_a_continued_run_starts_with_a_step_of_heun(monkeypatch, method, rule):
    monkeypatch.setattr("dlra_mpi.integrators.integrator.keyed_seed", lambda seed, *_: seed)
    model, dt = case("additive"), 0.05
    N = model.E @ np.diag(np.linspace(0.1, 0.5, 6))
    settings = {"step": dt, "particles": 30, "seed": 1, "order": 2, "linear": rule, **method}
    first = dlra.solve(model.sde(1.0), end=0.2, **settings)
    found = dlra.solve(model.sde(first, noise=dlra.LinearNoise([N])), end=0.3, **settings)

    S, inverse, explicit = ref.rule(rule, model.A, model.E, dt)

    def drift(t, X):
        return (explicit @ X + model.f(t, X)) * dt

    def advanced(X, step, drift, for_middle):
        dW, middle = ref.increments(1, step, 1, 30, dt), (X + S @ X + inverse @ for_middle) / 2
        kick = N @ middle * dW + N @ la.solve(model.E, N @ middle) * (dW**2 - dt) / 2
        return S @ X + inverse @ (drift + kick)

    X = first.particles()
    old = drift(0.2, X)
    X = advanced(X, 0, (old + drift(0.25, advanced(X, 0, old, 0 * old))) / 2, old)
    X = advanced(X, 1, 1.5 * drift(0.25, X) - 0.5 * old, old)
    assert ref.pathwise(found.particles(), X) < 1e-7


@pytest.mark.parametrize("method", [FULL, {}], ids=str)
@pytest.mark.parametrize("steps", [1, 3])
def test_a_jump_in_the_forcing_is_exact_where_one_run_hands_over_to_the_next(method, steps):
    def pushed(earlier):
        return dlra.SDE(1, drift=lambda t, u: (t >= 0.9) + 0 * u, initial=earlier)

    assert in_short_runs(pushed, 4, steps, 1.8, particles=2, **method).mean == pytest.approx(0.9)
