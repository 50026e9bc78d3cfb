"""The drift between Itô's and Stratonovich's calculus, on the short cuts that a model may allow."""

import numpy as np
import pytest
import reference as ref
import scipy.linalg as la
import scipy.sparse as sp
from cases import case, ensemble, final

import dlra_mpi as dlra

DT, M = 0.01, 100
B = 0.4 * np.random.default_rng(0).standard_normal((6, 2))


def g(t, x):
    return np.sin(x + 20 * t)


def slope(t, x):
    return np.cos(x + 20 * t)


def scaled(t, X):
    return g(t, X)[:, None] * B[..., None]


def diagonal(t, X):
    return g(t, X)[:, None] * np.eye(len(X))[..., None]


NOISES = {
    "scaled": (scaled, dlra.ScaledNoise(g, B)),
    "scaled, given": (scaled, dlra.ScaledNoise(g, B, derivative=slope)),
    "diagonal": (diagonal, dlra.DiagonalNoise(dlra.Pointwise(g))),
    "diagonal, given": (diagonal, dlra.DiagonalNoise(g, derivative=slope)),
    "general, given": (
        scaled,
        dlra.GeneralNoise(scaled, 2, derivative=lambda t, X, q, V: slope(t, X) * V * B[:, [q]]),
    ),
}


@pytest.mark.parametrize("scale", [None, np.linspace(0.5, 3, 6)], ids=["plain", "with a scale"])
@pytest.mark.parametrize(
    ("kind", "evaluation"),
    [*((kind, "exact") for kind in NOISES), ("scaled", "sampled"), ("scaled, given", "sampled")],
)
def test_the_correction_follows_the_time_and_a_lumped_mass(kind, evaluation, scale):
    (b, noise), X, weights = NOISES[kind], ensemble(6, M, 2), np.linspace(0.5, 2, 6)
    E = np.diag(weights)

    def ito_drift(t, X):
        return 0.5 * ref.derivative(lambda Z: b(t, Z), X, b(t, X) / weights[:, None, None])

    expected = ref.full_order(X, 0 * E, E, ito_drift, b, "explicit", DT, 3, 1)
    sde = dlra.SDE(6, mass=E, noise=noise, initial=X, calculus="stratonovich", scale=scale)
    found = final(sde, 3 * DT, DT, tolerance=1e-9, evaluation=evaluation)
    assert ref.pathwise(found, expected) < 1e-8


@pytest.mark.parametrize("kind", NOISES)
def test_the_normal_part_with_a_mass_that_is_not_symmetric(kind):
    """The formulation `stratonovich` has the drift −½ Σ Db_q[Q E⁻¹ b_q]."""
    (b, noise), X, E = NOISES[kind], ensemble(6, M, 3), case("additive").E
    U, Y = ref.factors(X, 3)
    moved = np.einsum("ij,jqn->iqn", la.inv(E), b(0, X))
    normal = np.einsum("ij,jqn->iqn", np.eye(6) - U.T @ U, moved)
    a = la.solve(E, -0.5 * ref.derivative(lambda Z: b(0, Z), X, normal))
    dW = ref.increments(1, 0, moved.shape[1], M, DT)
    expected = ref.family_step(U, Y, a, moved, dW, DT, "forward", theta=0.5)
    sde = dlra.SDE(6, mass=E, noise=noise, initial=X)
    found = final(sde, DT, DT, formulation="stratonovich", scheme="forward", rank=3)
    assert np.abs(found - expected).max() < 1e-10


def test_diagonal_noise_takes_the_whole_diagonal_of_a_large_inverse_mass():
    d = 500
    E = np.diag(np.linspace(2, 4, d)) + 0.5 * np.eye(d, k=1) + 0.2 * np.eye(d, k=-1)
    X, inverse = np.random.default_rng(0).standard_normal((d, 4)), la.inv(E)
    drift = 0.5 * slope(0, X) * g(0, X) * np.diag(inverse)[:, None]
    expected = X + inverse @ (drift * DT + g(0, X) * ref.increments(1, 0, d, 4, DT))
    noise = NOISES["diagonal, given"][1]
    sde = dlra.SDE(d, mass=sp.csr_array(E), noise=noise, initial=X, calculus="stratonovich")
    assert np.abs(final(sde, DT, DT, formulation="full-order") - expected).max() < 1e-12


def test_a_correction_that_couples_the_rows_is_not_sampled():
    sde = case("scaled").sde(ensemble(6, M, 3), calculus="stratonovich")
    with pytest.raises(dlra.InputError, match="Lump the mass"):
        final(sde, DT, DT, evaluation="sampled")
    sde = case("scaled", mass=False).sde(ensemble(6, M, 3))
    with pytest.raises(dlra.InputError, match="needs every particle in full"):
        final(sde, DT, DT, formulation="stratonovich", rank=3, evaluation="sampled")
