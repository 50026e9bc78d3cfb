"""Carry the basis through the linear part: S Uᵀ = Vᵀ R."""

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
    """[S Uᵀ, extra] = Vᵀ R. The first k rows of V are the new basis."""

    basis: Factorisation
    R: Array
    offset: Array | None  # the slab of S offset, one row
    kept: list[Array]  # the slab of each group of extra rows that was asked for, after L⁻¹


def carry(
    step: Step,
    state: State,
    extra: Sequence[Array] = (),
    unsolved: int = 0,
    keep: Sequence[Indices] = (),
    one_pass: Test | None = None,
) -> Carried:
    """Factorise S Uᵀ together with the slabs in `extra`. Collective.

    L⁻¹ is applied to the first `unsolved` of their rows. `one_pass` is as in `factorise`.
    """
    team, k = step.team, state.rank
    first = [] if state.offset is None else [state.offset[None, step.columns]]
    slab = np.vstack([*first, state.U, *extra])
    step.propagate(slab[: state.rows + unsolved], state.rows)
    offset, slab = slab[:1].copy() if first else None, slab[len(first) :]
    kept = [slab[k + rows] for rows in keep]
    with team.clock("qr"):
        basis = factorise(team, slab, one_pass, least=k)
        if not isinstance(basis, QR) or not step.rule.propagates:
            return Carried(basis, basis.R, offset, kept)
        if (erased := team.decide(_erased, basis.R[:k, :k])) is None:
            return Carried(basis, basis.R, offset, kept)
        # Keep the old directions in place of the erased ones, so that round-off does not choose.
        mended = np.vstack([slab[:k] + erased @ state.U, slab[k:]])
        basis = parallel_qr(team, mended, overwrite=True, least=k)
        R = basis.R.copy()
        R[:k, :k] = team.sum(basis.rows()[:k] @ slab[:k].T)[0]
        return Carried(basis, R, offset, kept)


def _erased(R: Array) -> Array | None:
    """A multiple of the projector onto the combinations of the basis that S all but removes."""
    values = np.linalg.svd(R, compute_uv=False)
    if values[-1] > HALF_PRECISION * values[0]:
        return None
    axes, values = principal_axes(R.T)
    lost = axes[values <= HALF_PRECISION * values[0]]
    return (values[0] or 1.0) * lost.T @ lost
