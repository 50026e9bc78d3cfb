"""Recording a drift changes neither NumPy nor anything of the user's."""

import types

import numpy as np
import scipy.sparse as sp
from idioms import LIBRARY, A, D, Solver
from recorded_drifts import drift_of


def test_a_recording_changes_none_of_the_users_arrays():
    rates, matrix = np.ones(D), sp.csr_array(A)

    def doubles(array):
        return lambda t, X: np.multiply(array, 2, out=array)[0] * X

    def rescales(t, X):
        matrix.data *= 2
        return matrix @ X

    assert "outlives the call" in drift_of(doubles(rates), D).recorded(0.0)
    drift_of(rescales, D).recorded(0.0)
    assert (rates == 1).all()
    assert not (matrix != A).nnz


def test_a_recording_leaves_numpy_and_the_users_objects_untouched():
    seen, cache, solver, calls = [], {}, Solver(types.SimpleNamespace(h=0.5)), 0
    rng, before = np.random.default_rng(0), dict(vars(np))

    is_unchanged = eval(
        "lambda: all(vars(np)[n] is v for n, v in old.items())", LIBRARY | {"old": before}
    )

    class Monitor:
        seen = []  # noqa: RUF012

    def function(t, X):
        nonlocal calls
        calls += 1
        assert is_unchanged()
        Monitor.seen.append((t, X))
        seen.append(X)
        cache["latest"] = solver.mesh.latest = X + 0 * rng.random()
        return solver(t, X)

    assert not isinstance(drift_of(function, D).recorded(0.0), str)
    assert (seen, Monitor.seen, cache, calls) == ([], [], {}, 0)
    assert (list(vars(solver)), list(vars(solver.mesh))) == (["mesh"], ["h"])
    assert rng.random() == np.random.default_rng(0).random()
