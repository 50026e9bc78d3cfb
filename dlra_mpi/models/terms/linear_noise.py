"""Noise that is affine in the state: column q of b is b_q(x) = N_q x + B[:, q].

There are d unknowns. In an ensemble X = UᵀY, a column y of Y holds a particle's coordinates in the
basis of U's rows. The increment b ΔW is a sum of blocks, so X need not be formed. A block is a
product Fᵀz, where F is shared by all particles and the short vector z depends on y and ΔW. The
ensemble may also have an offset, a d-vector added to every particle, which is treated as one more
row of U with the coordinate 1.

The operator P gives the drift correction Σ_q N_q P b_q. With the mass matrix E, it is ½ E⁻¹ for a
Stratonovich equation and 0 for an Itô equation; some low-rank formulations add to it. In the code,
`P(v)` returns √dt P v.

Nothing here communicates between MPI processes.
"""

import copy
import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ...base import checks
from ...base.arrays import Array, Matrix, apply, dense
from ...base.errors import InputError, bad
from ...base.state.ensemble import State
from ...base.state.units import with_ones
from ..calls import Parameters
from ..descriptions import described
from ..linear.part import LinearPart
from ..operators import rows_divided, similar
from .calculus import Correction
from .drift import drift_block
from .noise import Noise, NoiseTerm, dot_like
from .noise_matrices import NoiseMatrices
from .noise_stencil import NoiseStencil
from .protocol import Batch, Block, Piece, Place, Record, Stage

# Up to this many matrices, the exact blocks are hardly more rows than a fit would have.
FEW_MATRICES = 8


class LinearNoise(Noise):
    """Noise that is linear in the state: Σ_q (matrices[q] @ x + additive[:, q]) dW_q.

    A low-rank step needs no particle in full for this noise. Order 2 needs the noises to commute,
    which is checked.

    Parameters
    ----------
    matrices : list of matrices
        A dense or sparse d×d matrix for each of the m Brownian motions. More than 8 matrices should
        be sparse, with their entries in the same places, or else the steps are slow.
    additive : array_like or sparse matrix, optional
        A d×m matrix, for a part that does not depend on the state.

    Examples
    --------
    >>> import numpy as np, dlra_mpi as dlra
    >>> geometric = dlra.LinearNoise([np.diag([0.2, 0.3])])
    """

    def __init__(self, matrices: Sequence[Any], additive: Any = None) -> None:
        if sp.issparse(matrices) or (isinstance(matrices, np.ndarray) and matrices.ndim != 3):
            raise InputError(
                "matrices must be a list with a d×d matrix for each noise: write LinearNoise([N])"
            )
        if not hasattr(matrices, "__len__") or (len(matrices) == 0 and additive is None):
            raise bad("matrices", matrices, "give a list with a d×d matrix for each noise")
        self.matrices = [checks.square(f"matrices[{q}]", N) for q, N in enumerate(matrices)]
        self.additive: Matrix = None if additive is None else checks.columns("B", additive)

    def __repr__(self) -> str:
        return described(self, matrices=self.matrices, additive=self.additive)

    def _term(self, place: Place) -> NoiseTerm:
        d = place.dimension
        for q, N in enumerate(self.matrices):
            if N.shape[0] != d:
                raise checks.wrong_shape(f"matrices[{q}]", N.shape, f"({d}, {d})")
        if self.additive is not None:
            checks.require_rows("B", self.additive.shape, d)
            if self.matrices and self.additive.shape[1] != len(self.matrices):
                wanted = f"({d}, {len(self.matrices)}), with a column for each matrix"
                raise checks.wrong_shape("additive", self.additive.shape, wanted)
        return AffineNoise(type(self).__name__, place, self.matrices, self.additive)


class AffineNoise(NoiseTerm):
    """A `LinearNoise` as the time steps evaluate it. Its `values` are the states X themselves.

    N is empty for additive noise, and B is None if there is no constant part.
    """

    affine = True
    _order = 1  # of the step whose increment this term is
    _stencil: NoiseStencil | None = None  # set in the result of `for_fitting`

    def __init__(self, kind: str, place: Place, N: list[Matrix], B: Matrix) -> None:
        super().__init__(kind, place, len(N) or B.shape[1])
        self.N, self.B, self.multiplicative = N, B, bool(N)
        self.matrices = NoiseMatrices(N, B)
        self._fittable: tuple[LinearPart, NoiseStencil | None] | None = None  # for the latest E

    def for_fitting(self, linear: LinearPart) -> Self:
        if len(self.N) <= FEW_MATRICES or self.B is not None or not self.matrices.pattern:
            return self
        if self._fittable is None or self._fittable[0] is not linear:
            pattern = self.matrices.pattern
            self._fittable = linear, NoiseStencil.of(self.name, pattern, linear, self._order)
        if (stencil := self._fittable[1]) is None:
            return self
        term = copy.copy(self)
        term.affine, term.structure, term._stencil = False, stencil.structure, stencil
        return term

    def pieces(self, stage: Stage) -> list[Piece]:
        return [self._stencil.piece(self.noises, stage.dt)] if self._stencil else []

    def blocks(self, stage: Stage, state: State) -> list[Block]:
        """Return one block with F = Bᵀ for additive noise, or else one for each Brownian motion.

        In the second case a block for the drift correction comes first, unless P is 0. If the
        noise is fitted, that block is the only one.
        """
        B, own, P = self.B, self.noises, stage.correction
        if not self.N:
            covariance = _identity(self.count, stage.dt)
            parts = self.count, lambda *_: B.T, lambda y: y.dW[own], covariance, self.name
            return [Block(*parts, of_basis=False)]
        # E[y yᵀ] = root rootᵀ. The first column of `root` is the mean of y, so the added row
        # (1, 0, ..., 0) stands for the offset's coordinate 1.
        size, root = self._block_size(state), state.moments.gramian_root
        root = root if size == state.rank else np.vstack([root, np.eye(1, root.shape[1])])
        covariance = (
            stage.dt * root @ root.T
        )  # E[z zᵀ] for z = y ΔW_q, or [y; 1] ΔW_q with an offset

        def correction(rows: Array, ones: Array) -> Array:
            return self._corrected(P, rows.T, ones).T / math.sqrt(stage.dt)

        def kick(q: int) -> Block:
            def z(batch: Batch[Array]) -> Array:
                return with_ones(batch.states, size) * batch.dW[own.start + q]

            return Block(size, partial(self._image, q), z, covariance)

        drifts = [drift_block(stage, size, correction)] if P else []
        return drifts if self._stencil else [*drifts, *map(kick, range(self.count))]

    def _corrected(self, P: Correction, X: Array, ones: Any) -> Array:
        """Return √dt Σ_q N_q P b_q for each column of X. `ones` is as in `_image`."""
        if not P.outside:
            return math.sqrt(P.dt) * P.full * self.matrices.derivatives(P, X, ones)
        images = (apply(N, P(self._image(q, X.T, ones).T).T) for q, N in enumerate(self.N))
        return sum(images, np.zeros(1)).T

    def _block_size(self, state: State) -> int:
        """Return the number of rows of F. A constant part B always needs the offset's row."""
        return state.rows if self.B is None else state.rank + 1

    def _image(self, q: int, rows: Array, ones: Array) -> Array:
        """Return N_q v + c B[:, q] as a row, for each row v of `rows` and entry c of `ones`.

        c is 1 for the offset or a whole state, and 0 for a row of U.
        """
        image = apply(self.N[q], rows)
        if self.B is not None:
            image += np.outer(ones, dense(self.B[:, [q]]))
        return image

    def why_not_sampled(self, correction: Correction) -> str | None:
        return None

    def values(self, t: float, X: Array, p: Parameters = None) -> Array:
        return X

    def scaled(self, scale: Array) -> Self:
        B = None if self.B is None else rows_divided(self.B, scale)
        return type(self)(self.kind, self.place, [similar(N, scale) for N in self.N], B)

    def record(self) -> Record:
        return self._record([*self.N, self.B])

    def column(self, values: Array, q: int) -> Array:
        b = self.N[q] @ values if self.N else np.zeros(values.shape)
        return b if self.B is None else b + dense(self.B[:, [q]])

    def _noise_increment(self, values: Array, dW: Array) -> Array:
        if not self.N:
            return dot_like(values, self.B, dW)
        total = self.matrices.weighted(dW, values)
        if self.B is not None:
            total += dot_like(total, self.B, dW)
        return total

    def _correction(self, t: float, batch: Batch[Array], values: Array, P: Correction) -> Array:
        return self._corrected(P, values, 1.0)


@lru_cache(maxsize=8)
def _identity(count: int, factor: float) -> Matrix:
    """Return `factor` times the sparse identity. It is cached, as every step asks for it."""
    return factor * sp.eye_array(count, format="csr")
