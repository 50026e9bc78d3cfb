"""A formula that the rest of the code does not know: it must run, be stored and resume."""

import numpy as np
import pytest
import reference as ref
from cases import ensemble

import dlra_mpi as dlra
from dlra_mpi.integrators import steppers

START = ensemble(6, 40, 3)
METHODS = [
    {"formulation": "full-order"},
    {"tolerance": 1e-10, "evaluation": "exact"},
    {"tolerance": 1e-10, "evaluation": "sampled", "formulation": "three-term"},
]


def three_steps(drift, earlier, predict):
    """Adams-Bashforth of order 3, after a step each of Euler's method and of order 2."""
    weights = [[1.0], [3 / 2, -1 / 2], [23 / 12, -16 / 12, 5 / 12]][len(earlier)]
    drifts = [drift, *earlier]
    return steppers.Increment(list(zip(weights, drifts, strict=True)), None, drifts[:2])


@pytest.fixture(autouse=True)
def order_three(monkeypatch):
    monkeypatch.setitem(steppers.STEPPERS, 3, steppers.Stepper(three_steps, depth=2))


def f(t, x):
    return np.sin(x + t)


def run(end, **settings):
    sde = dlra.SDE(6, drift=dlra.Pointwise(f), initial=START)
    return dlra.solve(sde, end=end, step=0.125, seed=1, order=3, **settings)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_it_takes_the_steps_of_its_formula(method):
    X, drifts = START, []
    for step in range(6):
        drifts.insert(0, f(step / 8, X))
        weights = [[12], [18, -6], [23, -16, 5]][min(step, 2)]
        X = X + sum(w * drift for w, drift in zip(weights, drifts, strict=False)) / 12 / 8
    assert ref.relative(run(0.75, **method).particles(), X) < 1e-9


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_its_memory_survives_a_resume(tmp_path, method):
    run(0.5, output=tmp_path, **method)
    resumed, unbroken = run(0.75, output=tmp_path, resume=True, **method), run(0.75, **method)
    assert ref.relative(resumed.particles(), unbroken.particles()) < 1e-13
    assert resumed.step_error == pytest.approx(unbroken.step_error, rel=1e-9)
