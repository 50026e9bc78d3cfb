"""The pilot: a small low-rank run, sharded over the MPI processes, whose steps are recorded.

The estimate is unbiased however poor the pilot is. So the pilot has no shadows, and does not test
its fits of the nonlinear terms. The ensemble is X = UᵀY, with a k×d basis U.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import RunError
from ..base.round_off import HALF_PRECISION
from ..base.state.ensemble import State
from ..base.state.readout import Readout
from ..base.state.units import times_scale
from ..integrators.formulations import FORMULATIONS
from ..integrators.method import AUGMENTED, UNTESTED
from ..integrators.paths import why_not_sampled
from ..models.inspection import (
    USE_FIELDS,
    as_if_pointwise,
    needs_all_rows,
    trial_states,
    unrecorded,
)
from ..models.model import Model
from .leading_noise import LeadingNoise, as_in_pilot, leading_directions, with_leading_noise
from .levels import Level
from .outcome import Basis
from .problem import Problem
from .quantities import Quantity
from .replay import Replay

_PARTICLES = 2000
# A pilot calls the user's sampler three times for each particle. If its samples would have more
# entries than this, the pilot takes fewer particles, down to the following numbers.
_SAMPLED_ENTRIES, _FEWEST_PARTICLES, _FEWEST_PER_RANK = 1 << 22, 500, 16
_FORMULATION = FORMULATIONS["gramian"]
# The pilot stays below its largest rank if this pathwise error allows. A smaller error would save
# no pair, because pairs are needed anyway to rule out rare differences.
_TOLERANCE = 1e-3
# A replayed particle is rerun beyond this multiple of the pilot's largest distance from the mean.
_REACH = 2.0


def pilot_particles(problem: Problem, level: Level) -> int:
    """Local."""
    affordable = _SAMPLED_ENTRIES // max(1, problem.law.entries)
    return min(_PARTICLES, max(affordable, _FEWEST_PARTICLES, _FEWEST_PER_RANK * level.rank))


def pilot_model(problem: Problem) -> Model | str:
    """Return the model that a pilot can record, or why there is none and what to change. Local.

    A plain drift whose terms cannot be found, but that acts entry by entry on a few states, is
    taken to do so on all. If that is wrong, the replay is poor, which the pairs detect and correct.
    """
    model, t = problem.model, problem.start
    X = trial_states(model)
    model = as_if_pointwise(model, X, t) or model
    reduced = as_in_pilot(model)
    if why := why_not_sampled(reduced, _FORMULATION, problem.method.order):
        return why
    if whys := unrecorded(model, X, t):
        return whys[0]
    if not reduced.for_fitting(t, problem.method.order).can_be_fitted:
        return "at order 2 a replay cannot take so many matrices of this LinearNoise. Try order = 1"
    if what := needs_all_rows(model, X, t):
        return f"{what} does not work on some of the rows. {USE_FIELDS}"
    return model


def record(
    problem: Problem,
    model: Model,
    level: Level,
    quantities: Sequence[Quantity],
    must_stop: Callable[[], bool],
) -> Replay | None:
    """Run a pilot, and return its record. Collective, as `must_stop` must be.

    Returns None if the pilot diverges, or if `must_stop` says so after a step.
    """
    team, d = problem.team, model.dimension
    low_rank = replace(problem.method, formulation=_FORMULATION, scheme=AUGMENTED)
    method = replace(low_rank, evaluation=UNTESTED, tolerance=_TOLERANCE, max_rank=level.rank)
    rule = problem.rules.of(float(problem.grid.lengths[0]))[0]
    V = team.decide(leading_directions, model, rule, level.rank)
    noise, model = LeadingNoise.of(model, V), team.each(with_leading_noise, model, V)
    integrator = problem.integrator(method, pilot_particles(problem, level), level.halvings, model)
    matrices = problem.output_matrices(quantities)
    of_slab = {name: Readout(C[:, team.share(d)]) for name, C in matrices.items()}
    readouts: dict[str, list[Array]] = {name: [] for name in matrices}

    def observed(ensemble: object) -> State:
        assert isinstance(ensemble, State)
        for name, readout in of_slab.items():
            readouts[name] += team.sum(readout(ensemble.U))
        return ensemble

    try:
        first, maps = integrator.start(float(problem.grid.lengths[0])), []
        start = problem.law.coordinates(team, observed(first.ensemble).whole(team).U)
        for _, state, particle_map in problem.march(integrator, first):
            assert particle_map is not None
            maps.append(particle_map.merged())
            last = observed(state.ensemble)
            if must_stop():
                return None
    except (RunError, np.linalg.LinAlgError):  # a run raises these on all processes
        return None
    centre, U = last.moments.mean, times_scale(last.whole(team).U, problem.scale)
    farthest = max(team.collect(np.square(last.Y.T - centre).sum(axis=1).max(initial=0.0)))
    reach = _REACH**2 * farthest + HALF_PRECISION**2 * float(centre @ centre)
    basis = Basis(centre @ U, U, last.moments.variance)
    return Replay(level.halvings, start, maps, readouts, basis, centre, reach, noise)
