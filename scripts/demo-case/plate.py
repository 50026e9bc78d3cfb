"""A plate with a reaction that releases heat, under a fluctuating load.

    du = (κ Δu − u + r(x, y) (1 + tanh(u − 1))) dt + B dW

The plate is a composite of 128² grains, each with its own reaction rate r. Single grains become hot
spots, so the peak temperature needs a cell for each grain.
"""

import numpy as np
import scipy.sparse as sp

import dlra_mpi as dlra


def build(points: int = 128) -> dlra.SDE:
    """Fewer `points` on a side, such as 64 or 32, average the same rate over larger cells."""
    n, cells = points, 128 // points
    rate = np.random.default_rng(0).lognormal(-0.7, 0.7, (128, 128))
    rate = rate.reshape(n, cells, n, cells).mean(axis=(1, 3)).reshape(-1, 1)
    slope = n * sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    y, x = (np.indices((n, n)).reshape(2, -1) + 0.5) / n
    return dlra.SDE(
        n * n,
        linear=-2e-4 * sp.kronsum(slope.T @ slope, slope.T @ slope) - sp.eye_array(n * n),
        drift=lambda t, u: rate * (1 + np.tanh(u - 1)),
        noise=dlra.AdditiveNoise(0.2 * np.cos(np.pi * np.c_[0 * x, x, y])),
        coordinates=np.c_[x, y],
    )


def peak(X: np.ndarray) -> np.ndarray:
    """The highest temperature of each particle, which is a column of X."""
    return X.max(axis=0)
