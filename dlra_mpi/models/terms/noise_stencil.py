"""A linear noise as a stencil with random coefficients, so that a step can fit it.

At the rank k, the exact factors of N(ΔW) x = Σ_q ΔW_q N_q x have k rows for each of the m matrices.
But entry i of that sum is Σⱼ N(ΔW)ᵢⱼ xⱼ over a few j, and so can be evaluated by itself. A fit to
some of the entries needs far fewer than m k rows if the noise is smooth.

An *arm* of the stencil is one summand of that sum, taken in all rows i at once. A tridiagonal
matrix so has three arms.

A step of order 2 adds ½ N(ΔW) E⁻¹ N(ΔW) x. For a diagonal mass matrix E, that is a stencil too.
There are d unknowns. Nothing here communicates between MPI processes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arrays import Array, Indices, Matrix, dense
from ..entries import selector
from ..linear.part import LinearPart
from ..operators import MatrixOperator, Operator, Restriction
from .functions import Structure
from .noise import dot_like
from .noise_matrices import Pattern
from .protocol import Batch, OnRows, Piece

_MOST_ARMS = 32  # each takes as much memory as the basis, and a product with it


@dataclass(frozen=True)
class _Arm:
    """Adds weights[i] · x[columns[i]] to entry i, times one or two entries of N(ΔW)."""

    columns: Indices
    weights: Array  # 0 in a row that has fewer entries than the stencil has arms
    entries: list[Indices]  # of the pattern, for each of those factors

    def read(self) -> Operator:
        d = len(self.columns)
        if np.array_equal(self.columns, np.arange(d)):
            return Restriction(slice(0, d), d)
        return MatrixOperator(selector(self.columns, d))


def _first_arms(pattern: Pattern) -> list[_Arm]:
    """Return the arms of N(ΔW) x. Arm s has entry number s of every row."""
    lengths, arms = pattern.row_lengths, []
    for place in range(lengths.max()):
        is_used = place < lengths
        entries = (np.cumsum(lengths) - lengths + place) * is_used
        columns = np.where(is_used, pattern.columns[entries], np.arange(len(lengths)))
        arms.append(_Arm(columns, 1.0 * is_used, [entries]))
    return arms


def _chained(outer: _Arm, inner: _Arm, inverse_mass: Array) -> _Arm:
    """Return the arm of ½ · outer · E⁻¹ · inner."""
    middle = outer.columns
    weights = outer.weights * (inverse_mass * inner.weights)[middle] / 2
    return _Arm(inner.columns[middle], weights, [outer.entries[0], inner.entries[0][middle]])


class NoiseStencil:
    """The noise's increment as a sum of arms. `values` is that of the matrices' `Pattern`."""

    def __init__(self, title: str, values: Matrix, arms: list[_Arm]) -> None:
        self._values, self._arms = values, arms
        # A fit takes only the readings from the structure. The values come from `piece`.
        reads = [arm.read() for arm in arms]
        self.structure = Structure(title, lambda t, *readings: sum(readings), reads, None, [])

    @classmethod
    def of(
        cls, title: str, pattern: Pattern, linear: LinearPart, order: int
    ) -> "NoiseStencil | None":
        """Return the stencil for a step of this order, or None if it would be too wide."""
        width = int(pattern.row_lengths.max())
        if width * (1 + width * (order > 1)) > _MOST_ARMS:
            return None
        arms = _first_arms(pattern)
        if order > 1:
            if not linear.mass_is_diagonal:
                return None
            arms += [_chained(a, b, linear.mass_inverse_diagonal) for a in arms for b in arms]
        return cls(title, pattern.values, arms)

    def _factors(self, rows: Any) -> list[list[Array]]:
        """Return, for each arm, the matrices from ΔW to its factors in these rows."""
        found = [[dense(self._values[own[rows]]) for own in arm.entries] for arm in self._arms]
        for arm, factors in zip(self._arms, found, strict=True):
            factors[0] *= arm.weights[rows, None]
        return found

    def piece(self, own: Any, dt: float) -> Piece:
        """Return the increment that the rows `own` of ΔW drive, without any drift."""

        def kick(rows: Any) -> OnRows:
            arms = self._factors(rows)

            def values(batch: Batch[list[Array]]) -> Array:
                total, dW = np.zeros_like(batch.states[0]), batch.dW[own]
                for x, factors in zip(batch.states, arms, strict=True):
                    for factor in factors:
                        x = x * dot_like(x, factor, dW)
                    total += x
                return total

            return values

        def covariance(rows: Any) -> OnRows:
            arms = [factor for (factor,) in self._factors(rows)]

            def summed(batch: Batch[list[Array]]) -> Array:
                parts = list(zip(batch.states, arms, strict=True))
                products = (x @ z.T * (A @ B.T) for x, A in parts for z, B in parts)
                return dt * sum(products, np.zeros(1))

            return summed

        is_linear = len(self._arms[-1].entries) == 1
        return Piece(self.structure, kick, covariance if is_linear else None, self._values.shape[1])
