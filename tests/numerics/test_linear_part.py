"""The linear rules where A and E are diagonal, and where S erases a direction of the basis."""

import numpy as np
import pytest
import reference as ref
import scipy.linalg as la
import scipy.sparse as sp
from cases import case, ensemble, final

import dlra_mpi as dlra
from dlra_mpi.models.linear.part import linear_part
from dlra_mpi.models.linear.rules import make_rule

DT, M = 0.1, 100


@pytest.mark.parametrize("method", [{"formulation": "full-order"}, {"tolerance": 1e-9}], ids=str)
@pytest.mark.parametrize("matrix", [np.diag, sp.diags_array], ids=["dense", "sparse"])
def test_the_exponential_rule_solves_uncoupled_equations_exactly(matrix, method):
    """e x' = a x + 1 relaxes to −1/a at the rate a/e, and for a = 0 it grows like t/e."""
    a, e, X = np.array([0, -3.0, 1.0, -40.0]), np.array([4.0, 0.5, 2.0, 10.0]), ensemble(4, M, 2)
    rest = -1 / a[1:, None]
    expected = np.vstack([X[0] + 0.5 / e[0], rest + (X[1:] - rest) * np.exp(0.5 * a / e)[1:, None]])
    sde = dlra.SDE(4, linear=matrix(a), mass=matrix(e), drift=lambda t, X: 1 + 0 * X, initial=X)
    assert np.abs(final(sde, 0.5, DT, linear="exponential", **method) - expected).max() < 1e-12


def erasing(rule):
    """A, and a plane that it keeps. In one step the rule takes the plane's second axis to zero."""
    V = la.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    rates = np.array(
        [-1.0, {"trapezoidal": -2 / DT, "exponential": -50 / DT}[rule], -2, -3, -4, -5]
    )
    return V * rates @ V.T, V[:, :2]


@pytest.mark.parametrize("drift", [None, lambda t, X: 0 * X], ids=["thin", "tiled"])
@pytest.mark.parametrize("rule", ["trapezoidal", "exponential"])
def test_an_erased_direction_stays_in_the_basis_for_the_noise_to_refill(rule, drift):
    """Noise never turns the basis of `do`, so a direction chosen by round-off would lose it."""
    A, plane = erasing(rule)
    X = plane @ ensemble(2, M, 2)
    b = plane[:, :, None].repeat(M, axis=2)
    expected = ref.full_order(X, A, np.eye(6), lambda t, X: 0, lambda t, X: b, rule, DT, 3, 1)
    sde = dlra.SDE(6, linear=A, drift=drift, noise=dlra.AdditiveNoise(plane), initial=X)
    found = final(sde, 3 * DT, DT, formulation="do", rank=2, linear=rule)
    assert np.abs(found - expected).max() < 1e-11


def test_the_forward_scheme_stops_when_its_gramian_becomes_singular():
    A, plane = erasing("trapezoidal")
    noise = dlra.AdditiveNoise(np.ones(6))
    sde = dlra.SDE(6, linear=A, noise=noise, initial=plane @ ensemble(2, M, 2))
    with pytest.raises(dlra.RunError, match=r"regular Gramian.*rank 1 of 2"):
        final(sde, DT, DT, rank=2, scheme="forward")


def test_a_spread_within_the_round_off_of_the_offset_is_not_inverted():
    """One step shrinks the second unknown to 1e-7, which is round-off only beside 1e8."""

    def run(mean):
        start = dlra.Gaussian([mean, 0, 0], factor=np.eye(3, 2))
        A = np.diag([0, np.log(1e-7) / DT, 0])
        sde = dlra.SDE(3, linear=A, noise=dlra.AdditiveNoise([0, 0, 1e-9]), initial=start)
        method = {"formulation": "three-term", "scheme": "forward", "linear": "exponential"}
        return final(sde, DT, DT, particles=M, rank=2, **method)

    assert run(1.0)[1].std() == pytest.approx(1e-7, rel=4 / np.sqrt(2 * M))
    with pytest.raises(dlra.RunError, match=r"regular Gramian.*rank 1 of 2"):
        run(1e8)


@pytest.mark.parametrize("formulation", ["do", "gramian"])
def test_a_start_from_zero_takes_the_direction_in_which_the_state_moves(formulation):
    """That is E⁻¹ B, so one row holds the whole solution."""
    random = np.random.default_rng(0)
    E, B = np.eye(6) + 0.3 * random.standard_normal((6, 6)), random.standard_normal((6, 1))
    W = sum(ref.increments(1, step, 1, M, DT) for step in range(3))
    sde = dlra.SDE(6, mass=E, noise=dlra.AdditiveNoise(B))
    found = final(sde, 3 * DT, DT, particles=M, formulation=formulation, rank=1)
    assert ref.relative(found, la.solve(E, B) @ W) < 1e-12


@pytest.mark.parametrize("rule", ["trapezoidal", "implicit-euler", "exponential"])
@pytest.mark.parametrize("mass", [False, True])
def test_the_transposed_propagator(rule, mass):
    model = case("additive", mass=mass)
    linear = linear_part(6, model.A, model.E if mass else None, None)
    found = make_rule(rule, linear, DT).propagate_transposed(np.eye(6))
    assert found == pytest.approx(ref.rule(rule, model.A, model.E, DT)[0], abs=1e-13)
