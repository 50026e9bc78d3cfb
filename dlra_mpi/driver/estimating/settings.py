"""The settings of an estimate: check what the user gave, and fill in the defaults.

Both `estimate` and the case files of the command line use this module. No MPI message is sent.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base.errors import bad
from ...estimation.problem import Grid
from ...estimation.quantities import Quantity, as_quantities
from ...integrators.resolving import highest_order
from ...models.model import Model
from ...storage.estimate_file import check_names
from ..schedule import Schedule
from ..settings import Output, Settings, require_upright_parameters, resolve_settings

# The particles of the `Settings`. They only size the check of the memory.
_BLOCK_PARTICLES = 8


@dataclass(frozen=True)
class Question:
    """Everything that defines an estimate, apart from the model."""

    run: Settings  # of the run in full order whose expectations are wanted
    quantities: list[Quantity]
    refine: bool

    def grid(self) -> Grid:
        schedule = Schedule.fresh(self.run.start, self.run.end, self.run.step)
        steps = range(schedule.steps)
        times = np.array([schedule.time(step) for step in range(schedule.steps + 1)])
        return Grid(
            times, [*map(schedule.model_time, steps)], np.array([*map(schedule.length, steps)])
        )

    def as_case(self, model: Model) -> dict[str, Any]:
        """Return the settings in the form that is stored: as the sections of a case file."""
        case, quantities = self.run.as_case(model), self.quantities
        del case["output"], case["time"]["substeps"], case["ensemble"]["particles"]
        method = self.run.method
        linear = "auto" if method.damps else method.linear
        case["method"] = {
            "linear": linear,
            "linear_solver": method.linear_solver,
            "order": method.order,
        }
        case["estimate"] = {
            "quantities": {quantity.name: quantity.kind for quantity in quantities},
            "entries": {q.name: q.size for q in quantities if q.shape is not None},
            "accuracy": {quantity.name: quantity.accuracy for quantity in quantities},
            "absolute": {quantity.name: quantity.absolute for quantity in quantities},
            "refine": self.refine,
        }
        return case


def resolve_question(
    model: Model,
    quantities: Any,
    output: Output | None,
    *,
    end: Any,
    step: Any,
    start: Any = None,
    seed: Any = None,
    accuracy: Any = 1e-2,
    absolute: Any = 0.0,
    refine: Any = True,
    order: Any = None,
    linear: Any = "auto",
    linear_solver: Any = "auto",
) -> Question:
    """Check the user's values against the model. The keywords are those of `estimate`."""
    if not isinstance(refine, bool | np.bool_):
        raise bad("refine", refine, "give true or false")
    found = as_quantities(quantities, accuracy, absolute, model)
    if output is not None:
        check_names([quantity.name for quantity in found])
    method = {"formulation": "full-order", "linear": linear, "linear_solver": linear_solver}
    method |= {"shadows": 0, "order": highest_order(model, linear) if order is None else order}
    require_upright_parameters(model, "give a sampler that picks among them")
    particles = model.initial.size or _BLOCK_PARTICLES
    run = resolve_settings(model, end, step, particles, seed, method, start=start)
    return Question(replace(run, particles=_BLOCK_PARTICLES, output=output), found, bool(refine))
