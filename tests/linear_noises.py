"""Linear noises with a dozen sparse matrices, on a ring of d points."""

import numpy as np
import scipy.sparse as sp

import dlra_mpi as dlra

COUNT = 12
COMMUTING = ("diagonal", "rotation", "uniform transport")


def matrices(kind, d):
    x, turn = 2 * np.pi * np.arange(d) / d, np.array([[0.0, 1.0], [-1.0, 0.0]])
    shapes = [0.3 * np.cos((q + 1) // 2 * x + q % 2 * np.pi / 2) / (1 + q) for q in range(COUNT)]
    ahead = sp.eye_array(d, k=1) + sp.eye_array(d, k=1 - d)
    slope = (ahead - ahead.T) * d / (4 * np.pi)
    arrow = sp.coo_array(np.minimum.outer(range(d), range(d)) == 0) / d
    return {
        "diagonal": lambda: [sp.diags_array(w) for w in shapes],
        "rotation": lambda: [sp.kron(turn, sp.diags_array(w[::2])) for w in shapes],
        "transport": lambda: [0.3 * sp.diags_array(w) @ slope for w in shapes],
        "uniform transport": lambda: [
            w[0] * (0.2 * slope + w[1] * sp.eye_array(d)) for w in shapes
        ],
        # Disjoint patterns, a row with no entry, a repeated entry, a stored 0, and a zero matrix
        "local": lambda: [
            sp.coo_array(([0.2, 0.1, 0.0] * np.sign([q]), ([q, q, 0], [2, 2, q])), shape=(d, d))
            for q in range(COUNT)
        ],
        "arrow": lambda: [w[1] * arrow for w in shapes[:2]] + [sp.eye_array(d) / 9] * (COUNT - 2),
    }[kind]()


def reaction(kind, d=96, **changes):
    x = 2 * np.pi * np.arange(d) / d
    second = sp.diags_array([1.0, 1, -2, 1, 1], offsets=[1 - d, -1, 0, 1, d - 1], shape=(d, d))
    parts = {
        "linear": 0.002 * d * d * second,
        "drift": lambda t, X: X - X**3,
        "noise": dlra.LinearNoise(matrices(kind, d)),
        "initial": 0.5 + 0.4 * np.sin(x),
    }
    return dlra.SDE(d, **parts | changes)
