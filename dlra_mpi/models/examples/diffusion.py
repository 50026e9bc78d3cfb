"""A built-in example with a random coefficient, of the kind in Kazashi, Nobile and Vidličková.

The command line shows the example's docstring as its title. `points` is the number of grid points
along each axis, and `modes` is the number of random numbers in the coefficient.
"""

import numpy as np
import scipy.sparse as sp

from ...base import checks
from ...base.arrays import Array
from ..sde import SDE
from .parts import checked_size, grid_points, interior


def random_diffusion(points: int = 96, diffusion: float = 0.3, modes: int = 10) -> SDE:
    """du = ∇·(a ∇u) dt on the unit square, with a random coefficient a and a random start"""
    n = checked_size("points", points, 2, power=2)
    count = checked_size("modes", modes, 2, vectors=6 * n * n)
    mean, nodes = checks.positive("diffusion", diffusion), interior(n)
    line = (n + 1) * sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n))
    gradient = sp.vstack([sp.kron(sp.eye_array(n), line), sp.kron(line, sp.eye_array(n))]).tocsr()
    middles = (np.arange(n + 1) + 0.5) / (n + 1)
    faces = np.hstack(
        [np.reshape(np.meshgrid(*axes), (2, -1)) for axes in ((middles, nodes), (nodes, middles))]
    )
    # a = mean + shapes @ p stays between 0 and twice the mean. So the implicit Euler rule is stable
    # with only the mean in `linear`.
    waves = np.pi * np.arange(1, count + 1)
    shapes = 3 * mean * np.cos(2 * faces[:, :, None] * waves).sum(axis=0) / waves**2
    places = grid_points(nodes, 2)
    bumps = np.sin(np.pi * places[:, :, None] * [1, 2, 4, 6]).prod(axis=1) * [10, 2, 2, 2]

    def drift(t: float, X: Array, p: Array) -> Array:
        return -(gradient.T @ ((shapes @ p) * (gradient @ X)))

    return SDE(
        n * n,
        linear=-mean * gradient.T @ gradient,
        drift=drift,
        parameters=lambda rng, size: rng.uniform(-1, 1, (count, size)),
        initial=lambda rng, size, p: bumps @ np.array([np.ones(size), p[0], p[1], p[0] ** 2]),
        grid=(n, n),
        coordinates=places,
    )
