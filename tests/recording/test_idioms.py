"""The recorded terms of a plain drift equal the drift, however it is written."""

import numpy as np
import pytest
from idioms import IDIOMS, A, D, c
from recorded_drifts import drift_of, gap, states
from textbook_drifts import TEXTBOOK

NOT_RECORDED = {
    "seasonal_sir": "np.dot(contacts, sick /",
    "replicator": "return x * (fitness",
    "lorenz96_by_loop": "d[i] = ",
}


@pytest.mark.parametrize("build", TEXTBOOK, ids=lambda build: build.__name__)
def test_a_textbook_drift_is_recorded_or_its_line_is_named(build):
    d, function = build()
    drift = drift_of(function, d, scale=np.linspace(0.9, 1.1, d))
    if line := NOT_RECORDED.get(build.__name__):
        assert line in drift.recorded(0.0)
        assert "of textbook_drifts.py" in drift.recorded(0.0)
    else:
        assert max(gap(drift, t, states(d)) for t in (0.0, 0.7, 1.3)) < 1e-12


@pytest.mark.parametrize("place", range(len(IDIOMS)))
def test_an_idiom_is_recorded(place):
    drift = drift_of(IDIOMS[place], D)
    assert max(gap(drift, t, states(D)) for t in (0.0, 1.5)) < 1e-12


@pytest.mark.parametrize(
    ("function", "reads", "then", "fields"),
    [
        (lambda t, X: c * (X - X**3), ["Restriction"], "NoneType", 1),
        (lambda t, X: 2 * X * (1 - X / 3), ["Restriction"], "NoneType", 0),
        (lambda t, X: np.r_[0 * X[:12], -np.sin(X[:12])], ["Restriction"], "Extension", 0),
        (lambda t, X: A @ (X**2 / 2), ["Restriction"], "MatrixOperator", 0),
        (
            lambda t, X: np.diff(np.pad(X, ((1, 0), (0, 0))) ** 2, axis=0),
            ["MatrixOperator"],
            "MatrixOperator",
            0,
        ),
        (lambda t, X: X * (A @ X), ["Restriction", "MatrixOperator"], "NoneType", 0),
    ],
)
def test_the_terms_are_those_that_one_would_write_by_hand(function, reads, then, fields):
    drift = drift_of(function, D)
    term, rest = drift.recorded(0.0)
    assert [type(read).__name__ for read in term.structure.reads] == reads
    assert (type(term.structure.then).__name__, len(term.structure.fields)) == (then, fields)
    assert not rest.values(0.0, states(D)).any()
    assert drift.recorded(1.0)[0] is term  # it does not depend on the time
