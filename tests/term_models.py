"""Models with terms, each beside the same drift as a plain function of dense matrices."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import dlra_mpi as dlra

FORMS = ("dense", "sparse", "of vectors", "of blocks", "function")
_WORK = np.empty(1 << 22)


def in_form(matrix, form, transpose=True):
    """The matrix as a user might give it. All functions return the same work array."""

    def function(X):
        size = len(matrix) * X.shape[1]
        return np.matmul(matrix, X, out=_WORK[:size].reshape(len(matrix), -1))

    def of_vector(x):
        return np.einsum("ij,j->i", matrix, x)  # it takes no d×1 column

    back = (lambda y: np.einsum("ij,i->j", matrix, y)) if transpose else None
    return {
        "dense": matrix,
        "sparse": sp.coo_matrix(matrix),
        "of vectors": LinearOperator(matrix.shape, of_vector, back, dtype=float),
        "of blocks": aslinearoperator(matrix),
        "function": function,
    }[form]


def two_fields(form, n=20, **changes):
    """A term on points of its own, one between components, and one with offsets."""
    x, q = (np.arange(n) + 0.5) / n, (np.arange(3 * n + 1) + 0.5) / (3 * n + 1)
    smooth = np.exp(-40 * np.subtract.outer(q, x) ** 2) * 3 / n
    L1, L2 = np.c_[smooth, 0.5 * smooth], np.c_[np.tri(len(q), n) / n, -smooth]
    P, c = np.r_[smooth.T, -0.3 * smooth.T[::-1]] / 3, 1 + q

    def plain(t, X):
        v, w = X[:n], X[n:]
        total = P @ (c[:, None] * np.sin(L1 @ X + t) * (L2 @ X))
        total[n:] += x[:, None] * v * v - w
        total[:-1] -= 0.2 * X[:-1] * X[1:]
        return total

    terms = [
        dlra.Term(
            lambda t, a, b, c: c * np.sin(a + t) * b,
            [in_form(L1, form), in_form(L2, form)],
            then=in_form(P, form),
            fields=[c],
        ),
        dlra.Term(lambda t, v, w, x: x * v * v - w, ["v", "w"], then="w", fields=[x]),
        dlra.Term(lambda t, here, right: -0.2 * here * right, [0, 1]),
    ]
    parts = {
        "components": {"v": n, "w": n},
        "linear": -np.linspace(0.5, 1.5, 2 * n),
        "noise": dlra.AdditiveNoise(0.3 * np.cos(np.outer(np.r_[x, x + 1], [1, 3]))),
        "initial": np.r_[np.sin(3 * x), x],
    } | changes
    return dlra.SDE(2 * n, drift=terms, **parts), dlra.SDE(2 * n, drift=plain, **parts)
