"""Propagate the basis through the linear part of a step, and orthonormalise it: S Uᵀ = Vᵀ R.

A step takes the ensemble X = UᵀY, whose basis U is k×d, to S X + L⁻¹(f dt + b ΔW), where S and L
discretise the model's linear part. A slab is one MPI process's share of the d columns of an array.
The offset, if there is one, is a vector that is added to every particle and stored apart from U. A
collective function must be called by all MPI processes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.algebra.qr import QR, Factorisation, Test, factorise, parallel_qr, principal_axes
from ..base.arrays import Array, Indices
from ..base.round_off import HALF_PRECISION
from ..base.state.ensemble import State
from .step import Step


@dataclass(frozen=True)
class Carried:
    """The factorisation [S Uᵀ, extraᵀ] = Vᵀ R. The first k rows of V are the new basis."""

    basis: Factorisation
    R: Array
    offset: Array | None  # the slab of S offset, one row
    kept: list[Array]  # the slab of each group of extra rows in `keep`, after L⁻¹


def carry(
    step: Step,
    state: State,
    extra: Sequence[Array] = (),
    unsolved: int = 0,
    keep: Sequence[Indices] = (),
    one_pass: Test | None = None,
) -> Carried:
    """Factorise S Uᵀ together with the rows of the slabs in `extra`. Collective.

    L⁻¹ is first applied to the first `unsolved` extra rows. `keep` lists groups of extra rows, by
    index, to return in `Carried.kept`. `one_pass` tells from the Gramian whether one pass of
    Cholesky QR is accurate enough; see `factorise`.
    """
    team, k = step.team, state.rank
    first = [] if state.offset is None else [state.offset[None, step.columns]]
    slab = np.vstack([*first, state.U, *extra])
    step.propagate(slab[: state.rows + unsolved], state.rows)
    offset, slab = slab[:1].copy() if first else None, slab[len(first) :]
    kept = [slab[k + rows] for rows in keep]
    with team.clock("qr"):
        basis = factorise(team, slab, one_pass, least=k)
        # Look for annihilated directions only if V is orthonormal and S is not the identity.
        if not isinstance(basis, QR) or not step.rule.propagates:
            return Carried(basis, basis.R, offset, kept)
        if (projector := team.decide(_annihilated, basis.R[:k, :k])) is None:
            return Carried(basis, basis.R, offset, kept)
        # Where S annihilates a direction, round-off would choose the new basis vector. Put the old
        # direction in its place, and then recompute R for the true S Uᵀ.
        mended = np.vstack([slab[:k] + projector @ state.U, slab[k:]])
        basis = parallel_qr(team, mended, overwrite=True, least=k)
        R = basis.R.copy()
        R[:k, :k] = team.sum(basis.rows()[:k] @ slab[:k].T)[0]
        return Carried(basis, R, offset, kept)


def _annihilated(R: Array) -> Array | None:
    """Find the combinations of basis vectors that S all but annihilates, given S Uᵀ = Vᵀ R.

    Returns the k×k projector onto them, scaled by the norm of R, or None if there are none. They
    have lost over half of their digits, so their directions after S are not reliable.
    """
    values = np.linalg.svd(R, compute_uv=False)
    if values[-1] > HALF_PRECISION * values[0]:
        return None
    axes, values = principal_axes(R.T)
    lost = axes[values <= HALF_PRECISION * values[0]]
    return (values[0] or 1.0) * lost.T @ lost
