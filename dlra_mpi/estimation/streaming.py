"""Integrate fresh particles in full order, a block at a time, by the steps of `solve`.

The state has d unknowns, and a block has n particles.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..base.arrays import Array
from ..base.errors import NotFiniteError, RunError
from ..base.state.readout import Readout
from ..base.state.stepper_memory import Memory
from ..base.state.units import times_scale
from ..evaluation.step import Step
from ..integrators.full_order import full_tile, move
from ..models.terms.protocol import Batch
from .blocks import Block
from .laws import Which
from .outcome import Outcome
from .problem import Problem
from .quantities import Quantity

_TRIAL_PARTICLES = 8  # as many as `solve` examines for stiff modes that would ring
_MOST_KEPT_STEPS = 1 << 15  # to make a step takes as long as to take it on a small model


class FullOrder:
    """A level in full order. All MPI processes must call the constructor; the methods are local.

    `solve` looks at its ensemble to decide which steps must be damped. Here each particle must be
    independent of the others, so a trial run of a few particles decides that once for all. The
    trial also tests that the model treats each particle by itself.
    """

    def __init__(self, problem: Problem, halvings: int, quantities: Sequence[Quantity]) -> None:
        self._problem, self._halvings = problem, halvings
        self._integrator = problem.integrator(problem.method, _TRIAL_PARTICLES, halvings)
        self.times = problem.grid.halved(halvings)
        matrices = problem.output_matrices(quantities)
        self._readouts = {name: (C.shape[0], Readout(C)) for name, C in matrices.items()}
        # The steps that are damped or follow a damped one, and whether each restarts the stepper
        self._unusual: dict[int, tuple[Step, bool]] = {}
        if not halvings or (problem.method.damps and problem.model.linear.A is not None):
            self._take_trial_run()
        self._kept = list(self._steps()) if len(self.times) <= _MOST_KEPT_STEPS else None
        self.tile = full_tile(next(self._steps())[0])  # the particles that fit the cache

    def _take_trial_run(self) -> None:
        was_damped, first = False, self._integrator.start(float(self._problem.grid.lengths[0]))
        try:
            for step, state, _ in self._problem.march(self._integrator, first):
                if state.ringing.damped or was_damped:
                    self._unusual[step.index] = step, state.ringing.damped != was_damped
                was_damped = state.ringing.damped
        except NotFiniteError:
            raise self._not_finite() from None

    def _not_finite(self) -> RunError:
        dt = self._problem.grid.lengths[0] / 2**self._halvings
        return RunError(
            f"a particle became non-finite in full order, with steps of {dt:.6g}. The model "
            "returned such a value, or the step is unstable: shorten the step, and put stiff "
            "linear terms in `linear`"
            + ". Order 2 needs half the step of order = 1 to be stable, and evaluates the noise "
            "on either side of the state" * (self._problem.method.order > 1)
        )

    def _steps(self) -> Iterator[tuple[Step, bool]]:
        """Yield each step, and whether the drifts of earlier steps are to be forgotten first."""
        for index, t, dt in self._problem.grid.steps():
            for part in range(self._integrator.substeps):
                step = self._integrator.substep(index, t, dt, part)
                yield self._unusual.get(step.index, (step, False))

    def paths(
        self,
        block: Block,
        which: Which = slice(None),
        visit: Callable[[Array], None] = lambda rows: None,
        increments: Iterator[Array] | None = None,
    ) -> tuple[Array, dict[str, Array]]:
        """Return the final states of the particles `which` as rows, and each path's outputs.

        `visit` is called with the rows at the start and after every step. `increments` replaces
        the block's ΔW for these particles.
        """
        problem, memory = self._problem, Memory()
        p = block.parameters
        rows = np.array(
            problem.law.particles(block.for_start(), block.count, p, which).T, order="C"
        )
        p = None if p is None else p[:, which]
        shape = len(self.times), len(rows)
        paths = {name: np.empty((shape[0], r, shape[1])) for name, (r, _) in self._readouts.items()}

        def observe(place: int) -> None:
            visit(rows)
            for name, (_, readout) in self._readouts.items():
                paths[name][place] = readout(rows)

        observe(0)
        increments = increments or block.increments(self._halvings, which)
        for (step, restarts), dW in zip(self._kept or self._steps(), increments, strict=True):
            batch = Batch(rows.T, dW, range(len(rows)), p)
            memory = move(step, rows, Memory() if restarts else memory, batch.part)
            observe(step.index + 1)
        if not np.isfinite(rows).all():
            raise self._not_finite()
        return times_scale(rows, problem.scale), paths

    def run(
        self,
        block: Block,
        quantities: Sequence[Quantity],
        which: Which = slice(None),
        increments: Iterator[Array] | None = None,
    ) -> Outcome:
        """Integrate the particles `which` of the block, and evaluate the quantities."""
        (rows, paths), values = self.paths(block, which, increments=increments), {}
        for quantity in (q for q in quantities if q.function):
            found = np.array(quantity.values(self.times, paths.get(quantity.name, rows.T)))
            if not np.isfinite(found).all():
                raise RunError(quantity.not_finite())
            values[quantity.name] = found
        return Outcome(values, np.arange(len(rows)), rows)
