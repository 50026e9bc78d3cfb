"""`stratonovich-printed`: the paper's last system as it stands, summed over the noises q.

    dY = (U ã + ½ C⁻¹ E[Y b_qᵀ Q] (b_q − P_Y[b_q])) dt + U b dW
    dU = (C⁻¹ E[Y ãᵀ] + ½ U E[b bᵀ] + U E[b_q Yᵀ] C⁻¹ E[Y b_qᵀ]) Q dt

It is kept for readers of the paper, and is no approximation of the SDE: see docs/mathematics.md.
"""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Array
from ..base.moments import Moments
from ..evaluation.particle_pass import particle_tiles
from ..evaluation.step import State, Step
from ..evaluation.sweep import Frame
from ..evaluation.tiled import tiled_sweep
from .method import Method, Plan
from .schemes import close, inverse_root, request_for
from .spectrum import whitening

WARNING = (
    "'stratonovich-printed' reproduces a misprint of the paper: its result changes with the units "
    "of X, and is not the Itô solution even at full rank. Use 'stratonovich' for real work"
)


def printed_step(step: Step, state: State, method: Method, plan: Plan) -> State:
    """Collective."""
    team, frame, noise = step.team, Frame(step.team), step.sde.noise
    dU_of_means: list[Array] = []

    def columns(q: int) -> Iterator[tuple[slice, Array]]:
        assert noise is not None
        for span in particle_tiles(step):
            yield span, noise._column(noise._evaluate(step.t, state.rebuild(state.Y[:, span])), q)

    def terms_with_means(U: Array, Y: Array, moments: Moments) -> Array:
        """The two terms with E[Y b_qᵀ]. Each noise takes two passes, so one k×d array is held."""
        K = team.decide(lambda: whitening(moments, centred=False)).K
        inverse, dY, dU = K.T @ K, np.zeros_like(Y), np.zeros_like(U)
        for q in range(step.sde._noises):
            Yb = np.zeros((len(Y), step.sde.dimension))
            for span, b in columns(q):
                Yb += Y[:, span] @ b.T
            Yb = step.solve_whole(team.sum(Yb)[0] / step.particles)
            weights = inverse @ frame.normal(Yb, U)
            dU += frame.inner(U, Yb) @ weights
            W, fitted = step.adjoint(weights), frame.inner(weights, Yb) @ inverse
            for span, b in columns(q):
                dY[:, span] += W @ b - fitted @ Y[:, span]
        dU_of_means.append(step.dt * dU)
        return 0.5 * step.dt * dY

    with team.clock("evaluation"):
        request = request_for(step, state, method, plan)
        sweep = tiled_sweep(step, state, request, terms_with_means)
    assert sweep.diffusion is not None
    white = inverse_root(step, state, method, sweep)
    right = white.K.T @ white.of(sweep.cross) + method.dynamics.theta * sweep.diffusion
    dU = frame.normal(right, sweep.U) + dU_of_means[-1]
    return close(step, state, method, sweep, dU)
