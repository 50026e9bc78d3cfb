"""Models with parameters by particle, and their solutions by dense arithmetic."""

import numpy as np


def dense_diffusion(n, p, steps, dt, mean=0.3):
    """One particle of the example `random-diffusion`, assembled cell by cell.

    Returns the result of its steps, and the matrix and the start for an exact solution.
    """
    h, j, A = 1 / (n + 1), np.arange(1, len(p) + 1), np.zeros((2, n, n, n + 2, n + 2))
    for row, column in np.ndindex(n, n):
        for down, right in ((0, 1), (0, -1), (1, 0), (-1, 0)):
            x, y = h * (column + 1 + right / 2), h * (row + 1 + down / 2)
            waves = (np.cos(2 * np.pi * j * x) + np.cos(2 * np.pi * j * y)) / (np.pi * j) ** 2
            weights = mean / h**2 * np.array([1.0, 3 * waves @ p])
            A[:, row, column, row + 1 + down, column + 1 + right] += weights
            A[:, row, column, row + 1, column + 1] -= weights
    implicit, explicit = A[..., 1:-1, 1:-1].reshape(2, n * n, n * n)
    sines = np.sin(np.pi * h * np.outer([1, 2, 4, 6], np.arange(1, n + 1)))
    weights = [10, 2 * p[0], 2 * p[1], 2 * p[0] ** 2]
    start = np.einsum("k,ki,kj->ij", weights, sines, sines).ravel()
    step = np.linalg.solve(np.eye(n * n) - dt * implicit, np.eye(n * n) + dt * explicit)
    return np.linalg.matrix_power(step, steps) @ start, implicit + explicit, start
