"""A drift that cannot be recorded is told, with its line and a remedy."""

import numpy as np
import pytest
from idioms import DENSE, TABLE, A, D, c, integral
from recorded_drifts import drift_of, states

import dlra_mpi as dlra


def branch(t, X):
    if X.max() > 5:
        return 0 * X
    return X


def through_real_part(t, X):
    z = X + 1j
    z.real[X > 2] = 0
    return abs(z)


def other_mask(t, X):
    out = 0 * X
    out[X > 1] = X[X >= 1]
    return out


def long_loop(t, X):
    for _ in range(10**6):
        X = np.roll(X, 1, axis=0)
    return X


WORK = np.zeros((D, 3))


def into_work_array(t, X):
    WORK[:, : X.shape[1]] = X
    return X


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (branch, ["`if X.max() > 5:`", "axis"]),
        (lambda t, X: X if (X[0] > 0).all() else -X, ["np.where"]),
        (lambda t, X: max(X, 0), ["np.maximum"]),
        (lambda t, X: X - X.max(axis=0), ["maximum of many entries"]),
        (lambda t, X: X - X.mean(), ["combines particles"]),
        (lambda t, X: np.roll(X, 1), ["combines particles"]),
        (lambda t, X: np.column_stack([x**2 for x in X.T]), ["picks out"]),
        (lambda t, X: X * np.random.default_rng(0).random(X.shape), ["another constant"]),
        (lambda t, X: np.sort(X, axis=0), ["sort is not known to be linear or entrywise"]),
        (lambda t, X: X * np.einsum("in,in->n", X, X), ["several arrays"]),
        (lambda t, X: TABLE[(X > 1).astype(int)], ["dlra.linear"]),
        (lambda t, X: X[X > 0].reshape(X.shape), ["indexes by the state"]),
        (lambda t, X: np.apply_along_axis(np.cumsum, 0, X), ["dlra.linear"]),
        (
            lambda t, X: dlra.linear(lambda X: np.minimum(X, 1e4).cumsum(0))(X),
            ["is not linear in each particle"],
        ),
        (lambda t, X: X * integral(X), ["dlra.linear"]),
        (lambda t, X: np.sin(DENSE @ np.sin(X)), ["another nonlinear function"]),
        (lambda t, X: np.unwrap(X, axis=0), ["unwrap is not known"]),
        (lambda t, X: np.add(X, 1, out=c.repeat(X.shape[1], axis=1)), ["np.zeros_like"]),
        (lambda t, X: (DENSE > 0) @ (X > 2), ["only booleans"]),
        (lambda t, X: (A > 0) @ (X > 2), ["only booleans"]),
        (through_real_part, ["beside its .real"]),
        (other_mask, ["indexes by the state"]),
        (long_loop, ["Replace the loop"]),
        (into_work_array, ["`WORK[:, : X.shape[1]] = X`", "np.zeros_like"]),
    ],
)
def test_an_obstacle_is_named_with_its_line_and_a_remedy(function, words):
    why = drift_of(function, D).recorded(0.0)
    assert all(word in why for word in ["of test_obstacles.py", *words]), why


def test_a_function_that_is_wrongly_marked_as_linear_fails_the_comparison():
    bump = dlra.linear(lambda X: np.interp(X, [2, 3, 4], [0, 5, 0]))
    for function in (lambda t, X: bump(X), lambda t, X: X * bump(X), lambda t, X: bump(X**1.0)):
        drift = drift_of(function, D)
        assert not isinstance(drift.recorded(0.0), str)
        assert "other values" in drift.why_not_recorded(0.0, 3 * states(D), None)
