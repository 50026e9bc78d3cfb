"""A linear noise with many sparse matrices: merged in full order, and fitted in low rank."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse as sp
from cases import ensemble, final
from linear_noises import COMMUTING, COUNT, matrices

import dlra_mpi as dlra

CALCULI = ("ito", "stratonovich")


def mass(kind, d):
    lumped = np.diag(1 + np.arange(d) % (d // 2) / d)  # commutes with a rotation
    return {"none": np.eye(d), "lumped": lumped, "full": lumped + 0.2 * np.eye(d, k=1)}[kind]


@pytest.mark.parametrize("additive", [False, True])
@pytest.mark.parametrize("calculus", CALCULI)
@pytest.mark.parametrize("E", ["none", "lumped", "full"])
@pytest.mark.parametrize("kind", ["diagonal", "rotation", "transport", "local", "arrow"])
def test_full_order_follows_the_dense_transcription(kind, E, calculus, additive):
    d = 200 if kind == "arrow" else 24
    given, E, X = matrices(kind, d), mass(E, d), ensemble(d, 5, 3)
    N, B = np.array([each.toarray() for each in given]), additive * 0.1 * ensemble(d, COUNT, 4)

    def b(t, X):
        return np.einsum("qij,jn->iqn", N, X) + B[:, :, None]

    def f(t, X):
        moved = np.tensordot(np.linalg.inv(E), b(t, X), 1)
        return (calculus == "stratonovich") * np.einsum("qij,jqn->in", N, moved) / 2

    noise = dlra.LinearNoise(given, B if additive else None)
    sde = dlra.SDE(d, mass=sp.csr_array(E), noise=noise, calculus=calculus, initial=X)
    truth = ref.full_order(X, 0 * E, E, f, b, "explicit", 0.1, 2, 1)
    assert ref.relative(final(sde, 0.2, 0.1, formulation="full-order"), truth) < 1e-13


@pytest.mark.parametrize("calculus", CALCULI)
@pytest.mark.parametrize("kind", COMMUTING)
def test_a_step_of_order_2_is_milsteins(kind, calculus):
    d, dt = 24, 0.1
    E, X = mass("none" if "transport" in kind else "lumped", d), ensemble(d, 5, 3)
    N = np.array([np.linalg.solve(E, each.toarray()) for each in matrices(kind, d)])
    c, dW = dt / 2 * sum(N @ N), ref.increments(1, 0, COUNT, 5, dt)

    def phi(X):
        xi = np.einsum("qij,qn,jn->in", N, dW, X)
        return xi + np.einsum("qij,qn,jn->in", N, dW, xi) / 2 - c @ X

    truth = X + (phi(X) if calculus == "ito" else phi(X + c @ X) + c @ (X + c @ X / 2))
    sde = dlra.SDE(
        d, mass=E, noise=dlra.LinearNoise(matrices(kind, d)), calculus=calculus, initial=X
    )
    assert ref.relative(final(sde, dt, dt, order=2, formulation="full-order"), truth) < 1e-13
