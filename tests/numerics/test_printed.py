"""`stratonovich-printed` is the last system of §3.6, term by term."""

import numpy as np
import pytest
import reference as ref
import scipy.linalg as la
from cases import NOISES, case, ensemble, final

DT, M, K = 0.01, 200, 3


def dense_step(model, X, scheme, rule, step):
    S, inverse, explicit = ref.rule(rule, model.A, model.E, DT)
    t = step * DT
    b = model.b(t, X)
    moved = np.einsum("ij,jqn->iqn", la.inv(model.E), b)
    a = explicit @ X + model.f(t, X) - 0.5 * ref.derivative(lambda Z: model.b(t, Z), X, moved)
    a, b = inverse @ a, np.einsum("ij,jqn->iqn", inverse, b)
    U, Y = ref.factors(S @ X, K)
    Q, C = np.eye(len(X)) - U.T @ U, Y @ Y.T / M
    dY, dU = U @ a, np.zeros_like(U)
    for column in b.transpose(1, 0, 2):
        Yb = Y @ column.T / M
        dY += 0.5 * la.solve(C, Yb) @ Q @ (column - Yb.T @ la.solve(C, Y))
        dU += 0.5 * U @ column @ column.T / M + U @ Yb.T @ la.solve(C, Yb)
    advanced = Y + dY * DT + U @ ref.kick(b, ref.increments(1, step, b.shape[1], M, DT))
    T = Y if scheme == "forward" else advanced
    dU += la.solve(T @ T.T, T @ a.T)
    return (U + dU @ Q * DT).T @ advanced


@pytest.mark.parametrize("rule", ["trapezoidal", "explicit"])
@pytest.mark.parametrize("scheme", ["forward", "staggered"])
@pytest.mark.parametrize("noise", NOISES)
def test_two_steps_are_the_printed_equations(noise, scheme, rule):
    model, X = case(noise), ensemble(6, M, K)
    expected = dense_step(model, dense_step(model, X, scheme, rule, 0), scheme, rule, 1)
    method = {"formulation": "stratonovich-printed", "scheme": scheme, "linear": rule}
    assert np.abs(final(model.sde(X), 2 * DT, DT, rank=K, **method) - expected).max() < 1e-10
