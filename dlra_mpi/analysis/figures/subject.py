"""What a figure is of: one state of an ensemble, and what its run recorded before.

A state is a `Result` or a `Snapshot`. It holds the d×M ensemble X, whose columns are particles and
whose rows are unknowns, also called entries. A component is a named range of unknowns, such as one
field of a PDE system. A collective function must be called by all MPI processes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arrays import Array, Indices
from ...base.errors import InputError
from ...base.parallel.team import Team
from ...models.components import component_span
from ...storage.identity import is_same_run
from ..observed import Observed, over_time
from ..run import Run
from ..sample import Sample
from ..snapshot import Snapshot
from ..times import require_time
from .spaces import Space, space_of


@dataclass(frozen=True)
class Subject:
    state: Any  # a Result or a Snapshot
    series: dict[str, Any]  # the time, the rank and the measured errors, at every step
    observed: Observed | None
    run: Run | None  # the stored run of a Snapshot

    @property
    def spans(self) -> dict[str, slice]:
        """The unknowns of each component, or all unknowns under the name "X"."""
        parts = self.state.components
        named = {name: component_span("", name, parts) for name in parts}
        return named or {"X": slice(0, self.state.dimension)}

    @property
    def moment(self) -> str:
        return f"t = {self.state.time:.15g}"

    def states(self) -> Iterator[Any]:
        """Yield every state of the run that is at hand, in the order of time. Collective."""
        if self.run is not None:
            yield from self.run
            return
        result = self.state
        if (run := _stored_run(result)) is not None:
            yield from (run[place] for place, step in enumerate(run.steps) if step < result.step)
        yield result

    def over_time(self, name: str) -> Sample:
        """Return each particle's minimum, maximum or average of the outputs. Collective."""
        if self.run is not None:
            return over_time(self.state, name)
        return Sample(Team(), getattr(self.observed, name), self.state.size)  # a Result has all

    def space(self, span: slice) -> Space:
        """Return the line or the map for the component `span`.

        A 3-D field is sliced through the point of its largest variance.
        """
        grid, widest = self.state._case["model"].get("grid"), self.state._variance[span].argmax()
        return space_of(self.places(span), grid, span, int(widest), self.cells(span))

    def places(self, entries: Any) -> Array | None:
        """Return the entries' coordinates, or None if any of them has no position in space."""
        if (coordinates := self.state.coordinates) is None:
            return None
        places = coordinates.reshape(self.state.dimension, -1)[entries]
        return places if np.isfinite(places).all() else None

    def cells(self, span: slice) -> Indices | None:
        """Return the mesh cells of the component `span`, numbered from its start, or None."""
        cells, places = self.state._cells, self.places(span)
        if cells is None or places is None:
            return None
        # The cells refer to the first component on the mesh, which is the first one that has the
        # same coordinates as this one.
        for other in self.spans.values():
            if (theirs := self.places(other)) is not None and np.array_equal(theirs, places):
                span = other
                break
        own = cells[((span.start <= cells) & (cells < span.stop)).all(axis=1)]
        return own - span.start if len(own) else None


def subject_of(source: Any, time: float | None = None) -> Subject:
    """Return the subject for a Result, a Snapshot, or a Run's snapshot at `time`. Collective."""
    if isinstance(source, Run):
        return of_snapshot(source, source[-1] if time is None else source.at(time))
    require_time(source, time)
    if not isinstance(source, Snapshot):
        return Subject(source, source.series, source.observed, None)
    run = Run(source.path.parents[1], source._team)
    is_kept = source.step in run.steps
    if not (is_kept and is_same_run(run._origin, run._case, source._stored.record)):
        raise InputError(f"{source.path} has been replaced since it was opened: open the run again")
    return of_snapshot(run, source)


def of_snapshot(run: Run, snapshot: Snapshot) -> Subject:
    return Subject(snapshot, run.series, run._observed_until(snapshot.step), run)


def _stored_run(result: Any) -> Run | None:
    """Open the folder of a Result, unless it has none, or that now holds another run."""
    if result._folder is None:
        return None
    try:
        run = Run(result._folder, result._team)
    except InputError:
        return None
    return run if run._origin == result._index.origin else None
