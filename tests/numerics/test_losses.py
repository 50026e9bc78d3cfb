"""What a step may lose, and what a run reports of its losses and its errors."""

import re

import numpy as np
import pytest
import reference as ref
from cases import case, ensemble

import dlra_mpi as dlra

DT = 0.1
FAINT = np.array([[0.0], [3e-3]])
ADDITIVE, LINEAR = dlra.AdditiveNoise(FAINT), dlra.LinearNoise([0.01 * np.diag([1.0, 0])], FAINT)
DECAY = -0.1 * np.eye(2)
# The model, its rule, and whether it has a drift besides the implicit linear part.
ALLOWANCES = {
    "implicit": ({"linear": DECAY, "noise": ADDITIVE}, "trapezoidal", False),
    "explicit": ({"linear": DECAY, "noise": ADDITIVE}, "explicit", True),
    "explicit without A": ({"noise": ADDITIVE}, "explicit", False),
    "ito": ({"noise": LINEAR}, "trapezoidal", False),
    "corrected": ({"noise": LINEAR, "calculus": "stratonovich"}, "trapezoidal", True),
    "nothing to correct": ({"noise": ADDITIVE, "calculus": "stratonovich"}, "trapezoidal", False),
}


@pytest.mark.parametrize("name", ALLOWANCES)
def test_any_drift_besides_the_implicit_part_tightens_the_allowance(name):
    """The faint noise adds a share between (tolerance · dt/T)² and tolerance² · dt/T a step."""
    (parts, rule, has_drift), tolerance, steps = ALLOWANCES[name], 1e-2, 50
    sde = dlra.SDE(2, initial=dlra.Gaussian(factor=[[1.0], [0.0]]), **parts)
    method = {"tolerance": tolerance, "linear": rule, "shadows": 0}
    result = dlra.solve(sde, end=1, step=1 / steps, particles=200, seed=1, **method)
    assert np.linalg.matrix_rank(ref.covariance(result.particles())) == 1 + has_drift
    assert result.discarded <= tolerance**2 / (steps if has_drift else 1)


def share_lost(model, before, after, step):
    """Of the variance, in a step of the ensemble that ended at `after`."""
    S, inverse, _ = ref.rule("trapezoidal", model.A, model.E, DT)
    t, M = step * DT, before.shape[1]
    kick = ref.kick(model.b(t, before), ref.increments(1, step, 2, M, DT))
    lost = np.sum((S @ before + inverse @ (model.f(t, before) * DT + kick) - after) ** 2) / M
    return lost / (lost + after.var(axis=1).sum())


@pytest.mark.parametrize("formulation", ["do", "gramian", "mean-covariance", "three-term"])
def test_the_discarded_share_of_thin_increments_is_exact(formulation):
    model, X = case("linear", nonlinear=False, strength=1.0), ensemble(6, 200, 2)
    method = {"formulation": formulation, "rank": 2, "shadows": 0}
    one, two = (dlra.solve(model.sde(X), end=n * DT, step=DT, seed=1, **method) for n in (1, 2))
    first = share_lost(model, X, one.particles(), 0)
    second = share_lost(model, one.particles(), two.particles(), 1)
    assert one.discarded == pytest.approx(first, rel=1e-9)
    assert two.discarded == pytest.approx(1 - (1 - first) * (1 - second), rel=1e-9)


@pytest.mark.parametrize("particles", [4, 12, 40])
def test_the_estimated_share_is_exact_if_all_particles_lose_alike(particles):
    """Particles come in pairs ±x, so an even drift is orthogonal to Y and is lost in full."""
    X = np.outer([1.0, 0], (-1.0) ** np.arange(particles))
    sde = dlra.SDE(2, drift=lambda t, X: np.outer([0, 1.0], X[0] ** 2), initial=X)
    result = dlra.solve(sde, end=DT, step=DT, seed=1, rank=1, shadows=0)
    assert result.discarded == pytest.approx(DT**2 / (DT**2 + 1), rel=1e-9)


def test_an_offset_without_spread_is_measured_against_its_size():
    sde = dlra.SDE(3, drift=lambda t, X: -X, initial=[1e5, 0, 0])
    result = dlra.solve(sde, end=1, step=0.1, particles=5, seed=1, formulation="three-term")
    assert result.error < 1e-13
    assert result.step_error == pytest.approx(2**0.5 * (0.95**20 / 0.9**10 - 1))


def test_the_advised_scale_is_the_spread_of_one_unknown_of_each_component():
    sizes, spreads = {"large": 100, "small": 4}, {"large": 1.0, "small": 1e-4}
    signs = np.array([[1.0, -1, 1, -1], [1, 1, -1, -1]]).repeat(10, axis=1)
    X = np.repeat([[spreads["large"]], [spreads["small"]]] * signs, list(sizes.values()), axis=0)
    sde = dlra.SDE(104, initial=X, components=sizes)
    with pytest.warns(RuntimeWarning, match="in small, as larger ones outweigh it"):
        result = dlra.solve(sde, end=1, step=1, seed=1, shadows=40)
    advised = {
        name: float(size) for name, size in re.findall(r"(\w+) = ([^,]+)", result.warnings[0])
    }
    assert advised == pytest.approx(spreads, rel=0.05)
