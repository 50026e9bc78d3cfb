"""Noises at weak order 2: the kick is Φ, all that a noise does to X in a step by itself. Local.

Φ holds the drift of Stratonovich's calculus too. It needs ΔW alone only if the noises commute.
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
from ..operators import trial_columns
from .calculus import Correction
from .linear_noise import AffineNoise
from .noise import NoiseTerm, like
from .protocol import Batch, Block, Contribution, OnRows, Piece, Stage
from .scaled_noise import EntrywiseNoise

_COMMUTES = 1e-8  # of the products; an iterative solve with E leaves less
_MOST_THIN = 8  # linear noises; Φ has a block for each pair of them


def at_second_order(noises: Sequence[NoiseTerm]) -> list[NoiseTerm]:
    """For noises that `why_first_order` accepts."""
    found = [
        _Platen(b.kind, b.place, b.structure, b.slope, b.B) if isinstance(b, EntrywiseNoise) else b
        for b in noises
        if b not in _linear(noises)
    ]
    return [*found, _Milstein(_linear(noises))] if _linear(noises) else found


def _linear(noises: Sequence[NoiseTerm]) -> list[AffineNoise]:
    return [b for b in noises if isinstance(b, AffineNoise) and b.multiplicative]


def why_first_order(noises: Sequence[NoiseTerm], linear: LinearPart) -> str | None:
    """With the fix, if these noises have no step of order 2."""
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
        if other is not b and (_touched(b) & _touched(other)).any():
            return (
                f"the {b.name} is a ScaledNoise, and does not commute with the {other.name} "
                f"({other.kind}), as they share unknowns. Make them one ScaledNoise"
            )
    if _linear(noises) and (gap := _commutator(affine, linear)) > _COMMUTES:
        return (
            "the LinearNoise does not commute: N_q E⁻¹ b_r and N_r E⁻¹ b_q differ by "
            f"{gap:.2g} of their size, with additive noises counted. Use noises that commute"
        )
    return None


def _touched(noise: AffineNoise | EntrywiseNoise) -> Array:
    """The unknowns that it moves or reads."""
    sums = [] if noise.B is None else [abs(noise.B).sum(axis=1)]
    for N in noise.N if isinstance(noise, AffineNoise) else ():
        sums += [abs(N).sum(axis=0), abs(N).sum(axis=1)]
    return np.asarray(np.any(sums, axis=0))


def _commutator(noises: Sequence[AffineNoise], linear: LinearPart) -> float:
    """That of two random mixes of the noises, over their products, in the units of the scale."""
    d, mixed = linear.dimension, _Milstein(noises)
    through = Correction(replace(linear, way="given"), 1.0, 1.0).through_mass  # by its own fill
    scale = times_scale(np.ones(d), linear.scale)[:, None]
    # A state without the constant parts, and those alone
    X, ones = scale * trial_columns(d, 2) * [1.0, 0.0], np.array([0.0, 1.0])
    a, b = trial_columns(mixed.count, 2).T[:, :, None]

    def image(weights: Array, X: Array, ones: Any) -> Array:
        return through(mixed.along(weights, X, ones))

    ab, ba = image(a, image(b, X, ones), 0.0), image(b, image(a, X, ones), 0.0)
    # Where the products are 0, the round-off of their factors is left.
    first, second = (np.linalg.norm(image(w, X, ones) / scale, axis=0) for w in (a, b))
    factors = (first[0] * second + second[0] * first) / math.sqrt(d)
    gaps, sizes = (np.linalg.norm(part / scale, axis=0) for part in (ab - ba, abs(ab) + abs(ba)))
    return float(
        np.max(gaps / np.maximum(sizes + SUMMED_ROUND_OFF / _COMMUTES * factors, UNDERFLOW))
    )


class _Milstein(AffineNoise):
    """Linear noises as one. With ξ = Σ ΔW_q b_q, and c = ½ Σ Db_q[E⁻¹ b_q], Itô's Φ(X) is

        ξ + ½ Dξ[E⁻¹ ξ] − c dt,

    and Stratonovich's is Φ(X + E⁻¹ c dt) + c(X + ½ E⁻¹ c dt) dt.
    """

    def __init__(self, noises: Sequence[AffineNoise]) -> None:
        d, B = noises[0].place.dimension, None
        N = [N for b in noises for N in b.N or [sp.csr_array((d, d))] * b.count]
        if any(b.B is not None for b in noises):
            parts = (sp.csr_array((d, b.count) if b.B is None else b.B) for b in noises)
            B = sp.hstack(list(parts), format="csr")
        super().__init__(noises[0].kind, noises[0].place, N, B)
        # The rows of ΔW that drive it. Other noises may lie between them, so they are no slice.
        self._own = np.concatenate([np.arange(b.noises.start, b.noises.stop) for b in noises])
        self.affine = self.count <= _MOST_THIN

    def along(self, weights: Array, X: Array, ones: Any) -> Array:
        """Σ weights_q b_q(X), with `ones` times the constant parts. Weights are m×n, or m×1."""
        total = np.zeros(X.shape)
        for N, weight in zip(self.N, weights, strict=True):
            total += (N @ X) * weight
        return total if self.B is None else total + (self.B @ weights) * ones

    def _b(self, q: int, X: Array, ones: Any) -> Array:
        return self._image(q, X.T, ones).T

    def _Db(self, q: int, r: int, P: Correction, X: Array, ones: Any) -> Array:
        return self.N[q] @ P.through_mass(self._b(r, X, ones))

    def _c(self, P: Correction, X: Array, ones: Any) -> Array:
        """c dt."""
        return sum((self._Db(q, q, P, X, ones) for q in range(self.count)), np.zeros(1)) * P.dt / 2

    def _ahead(self, P: Correction, X: Array, ones: Any, share: float = 1.0) -> Array:
        return X + share * P.through_mass(self._c(P, X, ones)) if P else X

    def evaluate(self, stage: Stage, batch: Batch[Array], W: Array | None) -> Contribution:
        P, X, dW = stage.correction, batch.states, batch.dW[self._own]
        ahead = self._ahead(P, X, 1.0)
        kick = self.along(dW, ahead, 1.0)
        kick += self.along(dW, P.through_mass(kick), 0.0) / 2 - self._c(P, ahead, 1.0)
        return Contribution(kick=kick + self._c(P, (X + ahead) / 2, 1.0) if P else kick)

    def blocks(self, stage: Stage, state: State) -> list[Block]:
        P, size, own = stage.correction, self._size(state), self._own

        def block(
            image: Callable[..., Array], weight: Callable[..., Any], share: float = 1.0
        ) -> Block:
            def vectors(rows: Array, ones: Array) -> Array:
                return image(self._ahead(P, rows.T, ones, share), ones).T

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
    """Each row feels one number ξ = (B ΔW)_i, of variance σ² dt, so scalar schemes apply.

    Itô's Φ is Platen's, ¼ (g₊ + g₋ + 2g) ξ + ¼ (g₊ − g₋) (ξ² − σ² dt) / (σ √dt), with
    g± = g(x ± E⁻¹ g σ √dt). Stratonovich's is a Runge-Kutta step of order 4 along E dx = g dξ.
    """

    def why_not_sampled(self, correction: Correction) -> str | None:
        """The scheme evaluates g after a noise increment, as a Stratonovich correction does."""
        return super().why_not_sampled(replace(correction, full=1.0))

    def _flow(self, stage: Stage, rows: Any) -> OnRows:
        B, P = self.B[rows], stage.correction
        # σ keeps its sign for a lone noise, which a full mass matrix may mix across the rows.
        reach = math.sqrt(stage.dt) * (dense(B) if self.count == 1 else self.row_norms[rows])

        def phi(batch: Batch[list[Array]]) -> Array:
            (x,), dW = batch.states, batch.dW
            xi, g = like(x, B, dW[self.noises]), np.array(self.structure.at(stage.t, [x], rows))

            def after(kick: Array) -> Array:
                return self.structure.at(stage.t, [x + P.through_mass(kick, rows)], rows)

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
        return Contribution(kick=self._flow(stage, slice(None))(batch.at([batch.states])))

    def pieces(self, stage: Stage) -> list[Piece]:
        return [Piece(self.structure, partial(self._flow, stage), noises=self.count)]
