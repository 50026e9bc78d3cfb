"""The noise terms of a step of weak order 2.

Such a step replaces b ΔW by Φ, the increment that the noise alone would cause over the step. For a
Stratonovich equation Φ includes the drift of the conversion to Itô form. Φ can be computed from ΔW,
without Lévy areas, only if the noises commute.

E is the mass matrix, b_q is column q of b, and Db_q[v] is its derivative along v. A linear noise
has b_q(x) = N_q x + B[:, q], and a scaled noise has b_q(x) = g(x) B[:, q], entry by entry. A term
is one summand of b dW.

P is the step's drift correction, but is not applied as such: `if P` tests for a Stratonovich
equation, and `P.through_mass` applies E⁻¹. An argument `ones` multiplies the constant part B: it is
1 for a state, and 0 for a direction. An argument `rows` selects some of the d unknowns, except in
`blocks`, where it holds basis vectors.

Nothing here communicates between MPI processes.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...base.arrays import Array, dense
from ...base.round_off import SUMMED_ROUND_OFF, UNDERFLOW
from ...base.state.ensemble import State
from ...base.state.units import times_scale, with_ones
from ..linear.part import LinearPart
from ..operators import FunctionOperator, Operator, trial_columns
from .calculus import Correction
from .linear_noise import FEW_MATRICES, AffineNoise
from .noise import NoiseTerm, dot_like
from .protocol import Batch, Block, Contribution, OnRows, Piece, Stage
from .scaled_noise import EntrywiseNoise

# Noises count as commuting if their commutator is at most this fraction of the products in it. The
# error of an iterative solve with E is smaller.
_COMMUTATOR_RTOL = 1e-8


def at_second_order(noises: Sequence[NoiseTerm]) -> list[NoiseTerm]:
    """Return terms that evaluate Φ. `why_first_order` must have accepted the noises.

    Additive noises stay as they are, and all state-dependent linear noises become one term.
    """
    found = [
        _Platen(b.kind, b.place, b.structure, b.slope, b.B) if isinstance(b, EntrywiseNoise) else b
        for b in noises
        if b not in _linear(noises)
    ]
    return [*found, _Milstein(_linear(noises))] if _linear(noises) else found


def _linear(noises: Sequence[NoiseTerm]) -> list[AffineNoise]:
    """Return the linear noises that depend on the state."""
    return [b for b in noises if isinstance(b, AffineNoise) and b.multiplicative]


def why_first_order(noises: Sequence[NoiseTerm], linear: LinearPart) -> str | None:
    """Return why these noises allow no step of order 2 and what to change, or else None."""
    affine = [b for b in noises if isinstance(b, AffineNoise)]
    scaled = [b for b in noises if isinstance(b, EntrywiseNoise)]
    known: list[AffineNoise | EntrywiseNoise] = [*affine, *scaled]
    for b in noises:
        if b not in known:
            return (
                f"the {b.name} is a {b.kind}, whose steps would need Lévy areas. Write it as "
                "AdditiveNoise, ScaledNoise or a LinearNoise that commutes"
            )
    if scaled and not linear.mass_is_diagonal and sum(b.count for b in noises) > 1:
        return (
            f"the {scaled[0].name} is a ScaledNoise, and behind a full mass matrix its columns "
            "commute with no other noise. Lump the mass matrix"
        )
    for b, other in itertools.product(scaled, known):
        if other is not b and (_involved_unknowns(b) & _involved_unknowns(other)).any():
            return (
                f"the {b.name} is a ScaledNoise, and does not commute with the {other.name} "
                f"({other.kind}), as they share unknowns. Make them one ScaledNoise"
            )
    if _linear(noises) and (gap := _commutator(affine, linear)) > _COMMUTATOR_RTOL:
        return (
            "the LinearNoise does not commute: N_q E⁻¹ b_r and N_r E⁻¹ b_q differ by "
            f"{gap:.2g} of their size, with additive noises counted. Use noises that commute"
        )
    return None


def _involved_unknowns(noise: AffineNoise | EntrywiseNoise) -> Array:
    """Return a mask of the unknowns that the noise changes or depends on."""
    sums = [] if noise.B is None else [abs(noise.B).sum(axis=1)]
    for N in noise.N if isinstance(noise, AffineNoise) else ():
        sums += [abs(N).sum(axis=0), abs(N).sum(axis=1)]
    return np.asarray(np.any(sums, axis=0))


def _commutator(noises: Sequence[AffineNoise], linear: LinearPart) -> float:
    """Return the relative amount by which the affine noises fail to commute.

    For two random combinations a and b of the columns, this compares E⁻¹Da[E⁻¹b] with E⁻¹Db[E⁻¹a].
    Each unknown is divided by the model's scale for it, if any, so that its units do not matter.
    """
    # An operator is represented by its B, which has a single column.
    narrow = [AffineNoise(b.kind, b.place, b.N, b.B) for b in noises]
    d, mixed = linear.dimension, _Milstein(narrow)
    # With way="given", the solver method for E is chosen from the fill-in of E's own factors.
    through = Correction(replace(linear, way="given"), 1.0, 1.0).through_mass
    scale = times_scale(np.ones(d), linear.scale)[:, None]
    # Column 0 tests the matrices N_q alone, on a random state. Column 1 tests the constant parts.
    X, ones = scale * trial_columns(d, 2) * [1.0, 0.0], np.array([0.0, 1.0])
    a, b = trial_columns(mixed.count, 2).T[:, :, None]

    def image(weights: Array, X: Array, ones: Any) -> Array:
        return through(mixed.along(weights, X, ones))

    ab, ba = image(a, image(b, X, ones), 0.0), image(b, image(a, X, ones), 0.0)
    # Products that should be 0 still hold round-off in proportion to their factors. The divisor
    # includes the size of the factors, so that this round-off stays below the tolerance.
    first, second = (np.linalg.norm(image(w, X, ones) / scale, axis=0) for w in (a, b))
    factors = (first[0] * second + second[0] * first) / math.sqrt(d)
    gaps, sizes = (np.linalg.norm(part / scale, axis=0) for part in (ab - ba, abs(ab) + abs(ba)))
    return float(
        np.max(gaps / np.maximum(sizes + SUMMED_ROUND_OFF / _COMMUTATOR_RTOL * factors, UNDERFLOW))
    )


class _Milstein(AffineNoise):
    """All the given linear noises as one term, with Milstein's scheme.

    With ξ = Σ ΔW_q b_q and c = ½ Σ Db_q[E⁻¹ b_q], an Itô equation has

        Φ(X) = ξ + ½ Dξ[E⁻¹ ξ] − c dt.

    In terms of that Φ, a Stratonovich equation has Φ(X + E⁻¹ c dt) + c(X + ½ E⁻¹ c dt) dt.
    """

    _order = 2

    def __init__(self, noises: Sequence[AffineNoise]) -> None:
        d, B = noises[0].place.dimension, None
        N = [N for b in noises for N in b.N or [sp.csr_array((d, d))] * b.count]
        if any(b.B is not None for b in noises):
            parts = (sp.csr_array((d, b.count) if b.B is None else b.B) for b in noises)
            B = sp.hstack(list(parts), format="csr")
        super().__init__(noises[0].kind, noises[0].place, N, B)
        # The rows of ΔW that drive this term. Other noises' rows may lie between, so no slice fits.
        self._own = np.concatenate([np.arange(b.noises.start, b.noises.stop) for b in noises])
        # Exact factors need a block for each pair of Brownian motions.
        self.affine = self.count <= FEW_MATRICES

    def along(self, weights: Array, X: Array, ones: Any) -> Array:
        """Return Σ_q weights[q] b_q(X). `weights` has a column for each state, or one for all."""
        total = self.matrices.weighted(np.broadcast_to(weights, (self.count, X.shape[1])), X)
        return total if self.B is None else total + (self.B @ weights) * ones

    def _b(self, q: int, X: Array, ones: Any) -> Array:
        """Return b_q for each column of X."""
        return self._image(q, X.T, ones).T

    def _Db(self, q: int, r: int, P: Correction, X: Array, ones: Any) -> Array:
        """Return Db_q[E⁻¹ b_r] for each column of X."""
        return self.N[q] @ P.through_mass(self._b(r, X, ones))

    def _c(self, P: Correction, X: Array, ones: Any) -> Array:
        """Return c dt, the Stratonovich drift over one step, for each column of X."""
        return self.matrices.derivatives(P, X, ones) * (P.dt / 2)

    def _after_drift(self, P: Correction, X: Array, ones: Any, share: float = 1.0) -> Array:
        """Return X + share · E⁻¹ c dt for a Stratonovich equation, and X for an Itô equation."""
        return X + share * P.through_mass(self._c(P, X, ones)) if P else X

    def evaluate(self, stage: Stage, batch: Batch[Array], W: Array | None) -> Contribution:
        P, X, dW = stage.correction, batch.states, batch.dW[self._own]
        ahead = self._after_drift(P, X, 1.0)
        kick = self.along(dW, ahead, 1.0)
        kick += self.along(dW, P.through_mass(kick), 0.0) / 2 + self._fixed(P, X, ahead, 1.0)
        return Contribution(kick=kick)

    def _fixed(self, P: Correction, X: Array, ahead: Array, ones: Any) -> Array:
        """Return the part of Φ that has no ΔW in it. `ahead` is `_after_drift` of X."""
        return self._c(P, (X - ahead) / 2, 0.0) if P else -self._c(P, X, ones)

    def pieces(self, stage: Stage) -> list[Piece]:
        if self._stencil is None:
            return []
        P, piece = stage.correction, self._stencil.piece(self._own, stage.dt)

        def ahead(read: Operator) -> Operator:
            return FunctionOperator(lambda X: read(self._after_drift(P, X, 0.0)), read.shape)

        reads = [ahead(read) if P else read for read in piece.structure.reads]
        return [replace(piece, structure=replace(piece.structure, reads=reads))]

    def blocks(self, stage: Stage, state: State) -> list[Block]:
        """Return Φ as low-rank products: one for each ΔW_q, and one for each pair q ≤ r.

        A Stratonovich equation has one more, for c dt. With many Brownian motions the list is
        empty and `evaluate` is used instead, or it has only what the fitted `pieces` leave.
        """
        P, size, own = stage.correction, self._block_size(state), self._own

        def fixed(rows: Array, ones: Array) -> Array:
            return self._fixed(P, rows.T, self._after_drift(P, rows.T, ones), ones).T

        if self._stencil is not None:
            return [Block(size, fixed, lambda y: with_ones(y.states, size))]

        def block(
            image: Callable[..., Array], weight: Callable[..., Any], share: float = 1.0
        ) -> Block:
            def vectors(rows: Array, ones: Array) -> Array:
                return image(self._after_drift(P, rows.T, ones, share), ones).T

            return Block(size, vectors, lambda y: with_ones(y.states, size) * weight(y.dW[own]))

        def product(q: int, r: int, dW: Array) -> Array:
            return dW[q] * dW[r] if q != r else (dW[q] ** 2 - stage.dt) / 2

        each = range(self.count if self.affine else 0)
        pairs = itertools.combinations_with_replacement(each, 2)
        return [
            *(block(partial(self._b, q), operator.itemgetter(q)) for q in each),
            *(block(partial(self._Db, q, r, P), partial(product, q, r)) for q, r in pairs),
            *[block(partial(self._c, P), lambda dW: 1.0, share=0.5)] * bool(P and self.affine),
        ]


class _Platen(EntrywiseNoise):
    """A scaled noise at order 2, by a scheme for scalar equations in each row.

    This is possible because row i is driven by a single number, ξ = (B ΔW)_i, of variance σ² dt. An
    Itô equation takes Platen's scheme, with g± = g(x ± E⁻¹ g σ √dt):

        Φ = ¼ (g₊ + g₋ + 2g) ξ + ¼ (g₊ − g₋) (ξ² − σ² dt) / (σ √dt).

    A Stratonovich equation takes a Runge-Kutta step of order 4 along E dx = g dξ.
    """

    def why_not_sampled(self, correction: Correction) -> str | None:
        """Return why Φ cannot be evaluated at only a few rows, or else None.

        Φ applies E⁻¹ even for an Itô equation, so `full=1.0` asks as if there were a correction.
        """
        return super().why_not_sampled(replace(correction, full=1.0))

    def _phi_at(self, stage: Stage, rows: Any) -> OnRows:
        """Return the function that computes Φ at `rows` from the states at those rows."""
        B, P, there = self.B[rows], stage.correction, self.structure.on(rows)
        # `reach` is σ √dt. For a single Brownian motion σ keeps the sign of B, because a full mass
        # matrix may mix the rows.
        reach = math.sqrt(stage.dt) * (dense(B) if self.count == 1 else self.row_norms[rows])

        def phi(batch: Batch[list[Array]]) -> Array:
            (x,), dW = batch.states, batch.dW
            xi, g = dot_like(x, B, dW[self.noises]), np.array(there(stage.t, [x], batch.p))

            def after(kick: Array) -> Array:
                return there(stage.t, [x + P.through_mass(kick, rows)], batch.p)

            if P:
                kicks = [g * xi]
                for share in (0.5, 0.5, 1.0):
                    kicks.append(after(share * kicks[-1]) * xi)
                return (kicks[0] + 2 * (kicks[1] + kicks[2]) + kicks[3]) / 6
            odd = xi * xi / np.where(reach != 0, reach, 1.0) - reach
            total = after(g * reach) * (xi + odd)
            total += after(-g * reach) * (xi - odd)
            return (total + 2 * g * xi) / 4

        return phi

    def evaluate(self, stage: Stage, batch: Batch[Array], W: Array | None) -> Contribution:
        return Contribution(kick=self._phi_at(stage, slice(None))(batch.at([batch.states])))

    def pieces(self, stage: Stage) -> list[Piece]:
        return [Piece(self.structure, partial(self._phi_at, stage), noises=self.count)]
