"""Sums over the m matrices N_q of a linear noise, in less time than m sparse products.

The matrices of a multiplicative or a transport noise have their entries in the same places. So
Σ_q w_q N_q is one sparse matrix, whose entries come from one dense product with the weights w.

There are d unknowns, and E is the mass matrix. Nothing here communicates between MPI processes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, Indices, Matrix, apply, dense, tile_width, tiles
from ...base.costs import L2_TILE
from ..linear.part import LinearPart
from ..operators import MatrixOperator, Operator
from .calculus import Correction

_DENSE_SHARE = 0.25  # a table of values is dense if more of it than this is filled
# Σ_q N_q E⁻¹ N_q is formed only if it has at most this many times as many entries as all the N_q
# together. One matrix with a full row and a full column would make it dense.
_MOST_FILL = 8
_FEWEST_IN_TILE = 8  # particles that share a pass over the table of values


@dataclass(frozen=True)
class Pattern:
    """The places at which any N_q has an entry, by rows. Entry e of N_q is `values[e, q]`."""

    row_lengths: Indices
    columns: Indices
    values: Matrix

    @classmethod
    def of(cls, N: Sequence[Matrix]) -> "Pattern | None":
        """Return the pattern, or None if it would be no quicker than the matrices themselves."""
        if not N or not all(map(sp.issparse, N)):
            return None
        d = N[0].shape[0]

        def entries(matrix: Matrix) -> tuple[Indices, Array]:
            rows, columns, data = sp.find(matrix)
            return rows.astype(np.int64) * d + columns, data

        places = np.sort(entries(sum(map(abs, N[1:]), abs(N[0])))[0])
        # Each entry of the pattern costs about as much as each entry of a result N_q x.
        if not 0 < len(places) < len(N) * d:
            return None
        found = [(np.searchsorted(places, own), data) for own, data in map(entries, N)]
        starts = np.cumsum([0, *(len(data) for _, data in found)])
        indices, data = map(np.concatenate, zip(*found, strict=True))
        values = sp.csc_array((data, indices, starts), shape=(len(places), len(N)))
        is_dense = values.nnz > _DENSE_SHARE * len(places) * len(N)
        lengths = np.bincount(places // d, minlength=d)
        return cls(lengths, places % d, values.toarray("C") if is_dense else values.tocsr())

    @property
    def pairs(self) -> int:
        """The number of products of two entries that make up an N_q N_r."""
        return int(self.row_lengths[self.columns].sum())

    @cached_property
    def row_sums(self) -> Operator | None:
        """The map that adds up a value for each entry by rows, or None for the identity."""
        if (self.row_lengths == 1).all():
            return None
        count = len(self.columns)
        kind = np.int32 if count < 2**31 else np.int64  # our compiled product needs int32
        starts = np.append(0, np.cumsum(self.row_lengths)).astype(kind)
        return MatrixOperator(sp.csr_array((np.ones(count), np.arange(count, dtype=kind), starts)))


class NoiseMatrices:
    """The columns b_q(x) = N_q x + B[:, q] of a noise. B may be None."""

    def __init__(self, N: Sequence[Matrix], B: Matrix) -> None:
        self._N, self._B = N, B
        self._linear: LinearPart | None = None  # whose E is in `_square` and `_constant`
        self._square: Operator | None = None
        self._constant: Array | None = None

    @cached_property
    def pattern(self) -> Pattern | None:
        return Pattern.of(self._N)

    def weighted(self, weights: Array, X: Array) -> Array:
        """Return Σ_q weights[q] N_q X as a new array. `weights` has a column for each of X."""
        if (pattern := self.pattern) is None:
            total = np.zeros_like(X)
            for N, weight in zip(self._N, weights, strict=True):
                total += MatrixOperator(N)(X) * weight
            return total
        found = np.empty(X.T.shape)
        for span in tiles(len(found), tile_width(len(pattern.columns), L2_TILE, _FEWEST_IN_TILE)):
            products = X.T[span].take(pattern.columns, axis=1)
            products *= apply(pattern.values, weights.T[span])
            found[span] = pattern.row_sums.of_rows(products) if pattern.row_sums else products
        return found.T

    def derivatives(self, P: Correction, X: Array, ones: Any) -> Array:
        """Return Σ_q N_q E⁻¹ (N_q x + c B[:, q]) for each column x of X and entry c of `ones`."""
        if self._linear is not P.linear:
            self._square, self._constant = self._formed_square(P.linear), self._formed_constant(P)
            self._linear = P.linear
        if self._square is not None:
            total = self._square(X)
        else:
            total = np.zeros_like(X)
            for N in map(MatrixOperator, self._N):
                total += N(P.through_mass(N(X)))
        if self._constant is not None:
            total += self._constant * ones
        return total

    def _formed_constant(self, P: Correction) -> Array | None:
        if self._B is None:
            return None
        images = (N @ P.through_mass(dense(self._B[:, [q]])) for q, N in enumerate(self._N))
        return sum(images, np.zeros(1))

    def _formed_square(self, linear: LinearPart) -> Operator | None:
        if self.pattern is None or not linear.mass_is_diagonal:
            return None
        if self.pattern.pairs > _MOST_FILL * sum(N.nnz for N in self._N):
            return None
        inverse = sp.diags_array(linear.mass_inverse_diagonal, format="csr")
        return MatrixOperator(sp.csr_array(sum(N @ inverse @ N for N in self._N)))
