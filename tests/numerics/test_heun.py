"""Heun's step for `stratonovich-particles`, against a dense transcription and closed forms."""

import numpy as np
import pytest
import reference as ref
import scipy.linalg as la
from cases import RULES, case, ensemble, final

import dlra_mpi as dlra

DT, M, K = 0.01, 200, 3
METHOD = {"formulation": "stratonovich-particles", "rank": K}


def dense_step(model, X, rule, step, most_turn=np.inf):
    """∘dY = U Ξ and C ∘dU = E[Y Ξᵀ] Q. No principal direction turns by more than `most_turn`."""
    S, inverse, explicit = ref.rule(rule, model.A, model.E, DT)
    dW = ref.increments(1, step, 2, M, DT)

    def stage(t, X, U, Y):
        b = model.b(t, X)
        moved = np.einsum("ij,jqn->iqn", la.inv(model.E), b)
        a = explicit @ X + model.f(t, X) - 0.5 * ref.derivative(lambda Z: model.b(t, Z), X, moved)
        Xi = inverse @ (a * DT + ref.kick(b, dW))
        axes, values, right = la.svd(Y, full_matrices=False)
        turns = right @ (Xi - U.T @ U @ Xi).T / values[:, None]
        turns *= np.minimum(1, most_turn / la.norm(turns, axis=1, keepdims=True))
        return axes @ turns, U @ Xi

    U, Y = ref.factors(S @ X, K)
    dU1, dY1 = stage(step * DT, X, U, Y)
    dU2, dY2 = stage((step + 1) * DT, (U + dU1).T @ (Y + dY1), U + dU1, Y + dY1)
    return (U + (dU1 + dU2) / 2).T @ (Y + (dY1 + dY2) / 2)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("noise", ["linear", "scaled", "general"])
def test_two_steps_are_heuns_method(noise, rule):
    model, X = case(noise), ensemble(6, M, K)
    expected = dense_step(model, dense_step(model, X, rule, 0), rule, 1)
    assert np.abs(final(model.sde(X), 2 * DT, DT, linear=rule, **METHOD) - expected).max() < 1e-10


def test_a_forcing_that_is_linear_in_time_is_integrated_exactly():
    X = ensemble(K, 20, K)
    sde = dlra.SDE(K, drift=lambda t, X: t + 0 * X, initial=X)
    assert np.abs(final(sde, 1.0, 0.25, **METHOD) - X - 0.5).max() < 1e-12


@pytest.mark.parametrize("weakest", [1e-3, 1e-6])
def test_a_nearly_empty_direction_turns_by_a_quarter_radian_at_most(weakest):
    model, X = case("linear"), ensemble(6, M, K, spreads=[1, 1, weakest])
    found = final(model.sde(X), DT, DT, linear="explicit", **METHOD)
    before, after = (ref.factors(Z, K)[0].T for Z in (X, found))
    assert la.subspace_angles(before, after).max() < 0.25
    assert np.abs(found - dense_step(model, X, "explicit", 0, most_turn=0.25)).max() < 1e-8


def test_from_a_point_the_free_rows_take_in_the_noise():
    B = np.random.default_rng(0).standard_normal((6, K - 1))
    sde = dlra.SDE(6, noise=dlra.AdditiveNoise(B), initial=1.0)
    W = sum(ref.increments(1, step, K - 1, M, DT) for step in range(4))
    assert np.abs(final(sde, 4 * DT, DT, particles=M, **METHOD) - 1 - B @ W).max() < 1e-12
