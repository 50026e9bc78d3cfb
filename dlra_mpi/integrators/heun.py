"""`stratonovich-particles`: Heun's method on  ∘dY = U Ξ,  C ∘dU = E[Y Ξᵀ] Q.  Collective."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.moments import Moments, Stack, measure
from ..evaluation.carry import carry
from ..evaluation.particle_pass import Passed, particle_pass
from ..evaluation.probes import BATCH, probe, random_particles
from ..evaluation.step import State, Step
from ..evaluation.sweep import Frame, Request, Sweep
from ..evaluation.tiled import witnesses_of
from .method import Method, Plan
from .schemes import close, family_step
from .spectrum import whitening

# A nearly empty direction turns at a rate of 1/σ, which no explicit step resolves. Slowing it to
# this angle a step keeps the method stable, and changes nothing as dt → 0 for a regular C.
_MOST_TURN = 0.25


def heun_step(step: Step, state: State, method: Method, plan: Plan) -> State:
    if state.rank < method.rank_limit:
        # Free rows take the noise into the span, where every formulation is the SDE itself.
        growing = replace(method, formulation="gramian", scheme="splitting")
        return family_step(step, state, growing, plan)
    team, frame = step.team, Frame(step.team)
    request = Request(advanced=False, noise_in_cross=True, whole=method.dynamics.whole)

    def stage(at: Step, point: State, U: Array, Y: Array, moments: Moments) -> tuple[Array, Passed]:
        passed = particle_pass(at, point, request, U, Y, moments.mean)
        white = team.decide(lambda: whitening(moments, centred=False))
        K = white.K
        scales = np.linalg.norm(K, axis=1)
        turns = scales[:, None] * frame.normal(white.of(passed.cross), U)
        angles = np.sqrt(frame.squared_norms(turns))
        return (K.T * (_MOST_TURN / np.maximum(angles, _MOST_TURN) / scales)) @ turns, passed

    with team.clock("evaluation"):
        carried = carry(step, state)
        U, Y = carried.basis.rows(), carried.R @ state.Y
        dU1, first = stage(step, state, U, Y, state.moments.mapped(carried.R))
        predicted = State(team.join(U + dU1, step.sde.dimension), first.Y, first.moments)
        later = replace(step, t=step.t + step.dt)
        dU2, second = stage(later, predicted, U + dU1, first.Y, first.moments)
        # Y + ½ (dY₁ + dY₂), as the second stage started from Y + dY₁.
        stack = Stack([0.5 * (Y + second.Y)])
        moments = measure(team, stack, step.particles, first.moments.mean)
        probes = probe(step, state, request.correction(step, state), random_particles(step, BATCH))
    sweep = Sweep(
        frame=frame,
        U=U,
        mix=np.eye(state.rank),
        stack=stack,
        stack_mean=moments.mean,
        moments=moments,
        test=moments,
        cross=first.cross,
        diffusion=None,
        noise_cross=None,
        mean=None,
        offset=None,
        witnesses=witnesses_of(step, probes, U, carried.R),
    )
    return close(step, state, method, sweep, 0.5 * (dU1 + dU2))
