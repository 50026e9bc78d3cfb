"""A drift that the user has written as a plain function, and the terms that its recording gives.

Full order and the tiled path call the user's own function. Only the sampled path takes the recorded
terms (`models/recording/`) in its place, once they have agreed with that function in the step.

The state has d unknowns. Nothing here communicates between MPI processes.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...base import checks
from ...base.arrays import Array, Matrix
from ...base.state.ensemble import State
from ..calls import Function, Parameters, require_callable
from ..operators import Operator, rows_divided, trial_columns
from ..recording.obstacle import OF_TIME, NoTime
from ..recording.recording import Recording, record
from .drift import Drift, drift_block
from .functions import Plain
from .protocol import Batch, Block, Contribution, ModelTerm, Place, Stage
from .structured import Pointwise, fitted

# × the largest entry of the drift: a recording may differ by this, as it sums in another order.
_RECORDING_RTOL = 1e-9
# Where terms cancel, as in a fine difference, it may also differ by what this relative change of
# the state does to the drift.
_NUDGE = 1e-13
_DIFFERS = (
    "its recording gives other values than the function. That happens if it draws random numbers, "
    "keeps a state between calls or depends on the number of particles"
)


def drift_term(given: Function, place: Place) -> Drift:
    """Return the term for a drift that the user gave."""
    require_callable(place.name, given, or_p=True)
    with checks.within(place.name):
        function = fitted(f"the {place.name}", given, place)
    if isinstance(function, Plain):
        return PlainDrift(function, place)
    return Drift(function, place, f"the Pointwise {place.name}" * isinstance(given, Pointwise))


@dataclass
class _Recorder:
    """Records a function when needed. The copies of a term in other units share it."""

    function: Function
    sizes: tuple[int, int]  # d, and the number of parameters that the function gets
    obstacle: str = ""  # why the function could not be recorded, in the first such step
    is_timeless: bool = True  # until that is disproved
    _latest: tuple[float, Recording | str] | None = None

    def at(self, t: float) -> Recording | str:
        if self._latest is None and self.is_timeless:
            self._latest = t, record(self.function, NoTime(), *self.sizes)
            if self._latest[1] == OF_TIME:
                self.forget()
        if self._latest is None or not (self.is_timeless or self._latest[0] == t):
            self._latest = t, record(self.function, t, *self.sizes)
        return self._latest[1]

    def repeated_operations(self, t: float) -> int:
        """Return the number of operations that must be recorded anew in each step."""
        found = self.at(t)
        return 0 if self.is_timeless or isinstance(found, str) else found.operations

    def forget(self) -> bool:
        """Record at each time from now on. Returns whether that was not done already."""
        was_timeless, self.is_timeless, self._latest = self.is_timeless, False, None
        return was_timeless

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.function, self.sizes)


class PlainDrift(Drift):
    def __init__(self, function: Plain, place: Place) -> None:
        super().__init__(function, place)
        sizes = place.dimension, place.parameters * function.takes_p
        self.recorder = _Recorder(function.function, sizes)
        self._scale: Array | None = None
        self._terms: tuple[Recording, list[ModelTerm]] | None = None

    def scaled(self, scale: Array) -> Self:
        term = super().scaled(scale)
        term._scale, term._terms = scale, None
        return term

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_terms": None}

    def recorded(self, t: float) -> list[ModelTerm] | str:
        """Return terms whose sum should be the drift at the time t, or why there are none."""
        found = self.recorder.at(t)
        if isinstance(found, str):
            return found
        if self._terms is None or self._terms[0] is not found:
            terms: list[ModelTerm] = [Drift(f, self.place) for f in found.structures]
            terms.append(_Remainder(self.name, found.linear, found.of_parameters, found.constant))
            scale = self._scale
            self._terms = found, terms if scale is None else [f.scaled(scale) for f in terms]
        return self._terms[1]

    def why_not_recorded(self, t: float, X: Array, p: Parameters) -> str | None:
        """Compare the recorded terms with the function on the states X. None means they agree."""
        if isinstance(terms := self.recorded(t), str):
            return terms
        try:
            with np.errstate(all="ignore"):
                own = np.array(self.values(t, X, p))
                gaps = np.abs(sum(np.array(_as_in_a_step(f, t, X, p)) for f in terms) - own)
                # Where the function itself is not finite, the step will report that.
                is_finite = np.isfinite(own)
                gap, size = gaps[is_finite].max(initial=0), np.abs(own[is_finite]).max(initial=0)
                if gap <= _RECORDING_RTOL * size:
                    return None
                nudged = self.values(t, X * (1 + _NUDGE * trial_columns(*X.shape)), p)
                return None if gap <= np.nanmax(np.abs(nudged - own)[is_finite]) else _DIFFERS
        except (Exception, SystemExit):  # if it is the function's own error, the step will raise it
            return _DIFFERS

    def as_pointwise(self) -> Drift:
        """Return the term as it would be if its function were declared `Pointwise`."""
        term = drift_term(Pointwise(self.recorder.function), replace(self.place, components={}))
        return term if self._scale is None else term.scaled(self._scale)


def _normalised(operator: Operator, columns: Array) -> Array:
    """Apply an operator as a step does: to vectors of about unit norm, and then combine.

    On the states themselves, a function that was wrongly taken as linear would agree with itself.
    """
    unit = 2.0 ** math.frexp(np.linalg.norm(columns))[1]  # a power of 2 causes no round-off
    return -unit * operator(columns / -unit)


def _as_in_a_step(term: ModelTerm, t: float, X: Array, p: Parameters) -> Array:
    if (f := term.structure) is None:
        return term.values(t, X, p)
    values = f.at(t, [_normalised(read, X) for read in f.reads], p=p)
    return values if f.then is None else _normalised(f.then, values)


class _Remainder(ModelTerm):
    """The part `linear(x) + table @ p + constant` of a recorded drift. An absent part is None."""

    affine = True

    def __init__(
        self, name: str, linear: Operator | None, table: Matrix | None, constant: Array | None
    ) -> None:
        self.name, self._linear, self._table, self._constant = name, linear, table, constant

    def values(self, t: float, X: Array, p: Parameters = None) -> Array:
        found = np.zeros(X.shape) if self._linear is None else _normalised(self._linear, X)
        found = found if self._table is None else found + self._table @ p
        return found if self._constant is None else found + self._constant[:, None]

    def evaluate(self, stage: Stage, batch: Batch[Array], W: Array | None) -> Contribution:
        return Contribution(drift=self.values(stage.t, batch.states, batch.p))

    def blocks(self, stage: Stage, state: State) -> list[Block]:
        A, table, constant, dt, found = self._linear, self._table, self._constant, stage.dt, []
        if A is not None:
            found.append(drift_block(stage, state.rows, lambda rows, ones: A.of_rows(rows)))
        if table is not None:
            found.append(Block(table.shape[1], lambda *_: table.T, _times(dt), of_basis=False))
        if constant is not None:
            found.append(Block(1, lambda *_: constant[None].copy(), _uniform(dt), of_basis=False))
        return found

    @property
    def outline(self) -> Hashable:
        return self._linear is None, self._table is None, self._constant is None

    def scaled(self, scale: Array) -> Self:
        A, table, constant = self._linear, self._table, self._constant
        return type(self)(
            self.name,
            A and A.similar(scale),
            None if table is None else rows_divided(table, scale),
            None if constant is None else constant / scale,
        )


def _times(dt: float) -> Any:
    return lambda batch: dt * batch.p


def _uniform(dt: float) -> Any:
    return lambda batch: np.full((1, batch.states.shape[1]), dt)
