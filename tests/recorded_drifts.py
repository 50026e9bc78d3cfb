"""Evaluate the recorded terms of a plain drift."""

import numpy as np

import dlra_mpi as dlra
from dlra_mpi.models.model import Model


def drift_of(function, d, **more):
    return Model.of(dlra.SDE(d, drift=function, **more)).scaled().drifts[0]


def states(d, count=5, seed=0):
    return 1 + 0.1 * np.random.default_rng(seed).standard_normal((d, count))


def recorded_values(drift, t, X, p=None):
    """The sum of the terms. Each is evaluated on two halves of its points, as a sample would be."""
    terms = drift.recorded(t)
    assert not isinstance(terms, str), terms
    total = np.zeros(X.shape)
    for term in terms:
        if (f := term.structure) is None:
            total += term.values(t, X, p)
            continue
        readings, values = [read(X) for read in f.reads], np.zeros((f.points, X.shape[1]))
        for rows in filter(len, (np.arange(f.points)[::-2], np.arange(f.points)[-2::-2])):
            values[rows] = f.at(t, [x[rows] for x in readings], rows, p)
        total += values if f.then is None else f.then(values)
    return total


def gap(drift, t, X, p=None):
    own = drift.values(t, X, p)
    return np.abs(recorded_values(drift, t, X, p) - own).max() / max(1.0, np.abs(own).max())
