"""Write the increment of any model as a low-rank product Vᵀ Z, by projecting every particle.

The increment is L⁻¹(f dt + b ΔW), where L is the implicit operator of the step. The basis V is
built from the increments of probes, a few particles that are evaluated at all points. Z holds the
coordinates of every particle's increment in V. It is computed one tile at a time: a block of
particles that fits the cache.
"""

from functools import partial

import numpy as np

from ...base.algebra.tall import Reader
from ...base.arrays import Array
from ...base.state.ensemble import State
from ...models.terms.protocol import evaluate
from ..frame import Frame
from ..request import Request
from ..step import Step
from ..sweep import Factor
from .particle_pass import particle_tiles
from .probes import grow_basis, probe, until_spanned


def projected_factor(step: Step, state: State, request: Request) -> Factor:
    """Return Vᵀ Z for the sum of all the step's terms. All MPI processes must call this."""
    stage, growth, basis = request.stage, request.growth, state.whole(step.team)
    # The affine terms come as blocks: low-rank products Fᵀ z, for which X need not be formed.
    blocks, nonlinear = step.blocks(stage, state), step.nonlinear

    def visit(V: Array, sketch: Array) -> tuple[Array, Array]:
        """Return the products of every particle's increment with the rows of V and of `sketch`."""
        W = step.adjoint(np.vstack([V, sketch]))
        projected = [W @ block.whole(basis).T for block in blocks]
        Z, read = np.zeros((len(W), state.Y.shape[1])), Reader(W)
        height = None if nonlinear else len(W) + max(block.size for block in blocks)
        for span in particle_tiles(step, height):
            batch = step.batch(state.Y, span)
            for WF, block in zip(projected, blocks, strict=True):
                Z[:, span] += WF @ block.z(batch)
            if nonlinear:
                found = evaluate(nonlinear, stage, batch.at(basis.rebuild_tile(batch.states)))
                for part, factor in ((found.drift, stage.dt), (found.kick, 1.0)):
                    if part is not None:
                        Z[:, span] += factor * read(part)
        return Z[: len(V)], Z[len(V) :]

    V, probes, limits = grow_basis(
        step, state, basis, stage, growth, state.U[:0], state.moments.variance
    )
    probed = partial(probe, step, basis, stage)
    V, Z, missed, _ = until_spanned(step, state, probed, V, growth.limit, limits, visit)
    if not len(V):  # the increment is 0, so return one row with zero coefficients
        V, Z = state.U[:1], np.zeros((1, Z.shape[1]))
    # The coordinates of the first probe's increment serve as a value near the mean of Z.
    return Factor(V, Z, Frame(step.team).inner(V, probes.increments[:1])[:, 0], None, lost=missed)
