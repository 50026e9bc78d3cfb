"""The formulation `stratonovich-printed`: the last system of the paper's §3.6, as printed.

The paper is Kazashi, Nobile and Zoccolan, *Further Approaches of Dynamical Low-Rank Approximation
for SDEs*. For the ensemble X = UᵀY, and summed over the columns b_q of the noise coefficient b,

    dY = (U ã + ½ C⁻¹ E[Y b_qᵀ Q] (b_q − P_Y[b_q])) dt + U b dW
    dU = (C⁻¹ E[Y ãᵀ] + ½ U E[b bᵀ] + U E[b_q Yᵀ] C⁻¹ E[Y b_qᵀ]) Q dt

Here ã is the Stratonovich drift, E[·] the mean over the particles, C = E[Y Yᵀ], Q = I − UᵀU, and
P_Y[Z] = E[Z Yᵀ] C⁻¹ Y. The system is provided for readers of the paper. It does not approximate the
SDE: see docs/mathematics.md.

The k rows of U (k×d) are the basis, and Y (k×M) has a column of coordinates for each particle.
"""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array
from ..base.state.ensemble import State
from ..base.state.moments import Moments
from ..evaluation.frame import Frame
from ..evaluation.step import Step
from ..evaluation.tiled.particle_pass import particle_tiles
from ..evaluation.tiled.sweep import tiled_sweep
from ..models.terms.noise import NoiseTerm
from .closing import close
from .family import inverse_root, request_for
from .plan import Plan, Stepped
from .spectrum import whitening

WARNING = (
    "'stratonovich-printed' reproduces a misprint of the paper: its result changes with the units "
    "of X, and is not the Itô solution even at full rank. Use 'stratonovich' for real work"
)


def printed_step(step: Step, state: State, plan: Plan) -> Stepped:
    """Take one step of the printed system. All MPI processes must call this."""
    team, frame, basis = step.team, Frame(step.team), state.whole(step.team)
    dU_of_means: list[Array] = []

    def columns(noise: NoiseTerm, q: int) -> Iterator[tuple[slice, Array]]:
        """Yield slices of this process's particles, each with b_q evaluated on those particles."""
        for span in particle_tiles(step):
            batch = step.batch(state.Y, span)
            yield span, noise.column_at(step.t, basis.rebuild(batch.states), batch.p, q)

    def terms_with_means(U: Array, Y: Array, moments: Moments) -> Array:
        """Compute the two terms with E[Y b_qᵀ]: return dY's, and append dU's to `dU_of_means`.

        U has k rows of length d. The noises are taken in turn, with two passes over the particles
        each, so that E[Y b_qᵀ], a k×d array, is held for only one q at a time.
        """
        K = team.decide(lambda: whitening(moments, centred=False)).K  # KᵀK = C⁻¹
        inverse, dY, dU = K.T @ K, np.zeros_like(Y), np.zeros_like(U)
        for noise, q in ((b, q) for b in step.model.noise_terms for q in range(b.count)):
            Yb = np.zeros((len(Y), step.model.dimension))
            for span, b in columns(noise, q):
                Yb += Y[:, span] @ b.T
            Yb = step.solve_whole(team.sum(Yb)[0] / step.particles)
            weights = inverse @ frame.outside(Yb, U)
            dU += frame.inner(U, Yb) @ weights
            W, fitted = step.adjoint(weights), frame.inner(weights, Yb) @ inverse
            for span, b in columns(noise, q):
                dY[:, span] += W @ b - fitted @ Y[:, span]
        dU_of_means.append(step.dt * dU)
        return 0.5 * step.dt * dY

    with team.clock("evaluation"):
        request = request_for(step, state, plan)
        # Advance Y, and collect in `E` the expectations for the first two terms of dU.
        advanced, E = tiled_sweep(step, state, request, terms_with_means)
    assert E.diffusion is not None
    white = inverse_root(advanced, plan.method, E)
    right = white.K.T @ white.of(E.cross) + plan.method.formulation.theta * E.diffusion
    # The sweep calls `terms_with_means` again whenever it extends U, so take the last result.
    dU = frame.outside(right, advanced.U) + dU_of_means[-1]
    return close(step, advanced, lambda: dU, plan)
