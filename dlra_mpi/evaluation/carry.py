"""Carry the basis through the linear part: S Uᵀ = Vᵀ R."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.algebra.qr import QR, parallel_qr, principal_axes
from ..base.arrays import Array
from ..base.state.ensemble import State
from .step import Step

_ERASED = 1e-8  # a direction that S shrinks by this much more than others is left to round-off


@dataclass(frozen=True)
class Carried:
    """[S Uᵀ, extra] = Vᵀ R. The first k rows of V are the new basis."""

    basis: QR
    R: Array
    offset: Array | None  # the slab of S offset, one row


def carry(step: Step, state: State, extra: Sequence[Array] = ()) -> Carried:
    """Factorise S Uᵀ together with the slabs in `extra`. Collective."""
    team, k = step.team, state.rank
    slab, columns = step.propagate(state.with_offset()), team.share(step.model.dimension)
    offset = None if state.offset is None else slab[k:].copy()
    with team.clock("qr"):
        basis = parallel_qr(team, np.vstack([slab[:k], *extra]), overwrite=True, least=k)
        erased = team.decide(lambda: _erased(basis.R[:k, :k])) if step.rule.propagates else None
        if erased is None:
            return Carried(basis, basis.R, offset)
        # Keep the old directions in place of the erased ones, so that round-off does not choose.
        kept = slab[:k] + erased @ state.U[:, columns]
        basis = parallel_qr(team, np.vstack([kept, *extra]), overwrite=True, least=k)
        R = basis.R.copy()
        R[:k, :k] = team.sum(basis.rows()[:k] @ slab[:k].T)[0]
        return Carried(basis, R, offset)


def _erased(R: Array) -> Array | None:
    """A multiple of the projector onto the combinations of the basis that S all but removes."""
    values = np.linalg.svd(R, compute_uv=False)
    if values[-1] > _ERASED * values[0]:
        return None
    axes, values = principal_axes(R.T)
    lost = axes[values <= _ERASED * values[0]]
    return (values[0] or 1.0) * lost.T @ lost
