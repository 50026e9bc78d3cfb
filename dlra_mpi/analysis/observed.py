"""What a run found of the outputs that it observed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import some_of
from ..storage.index import columns_of, observed_of
from ..storage.snapshot import OF_OUTPUTS
from .sample import Sample
from .snapshot import Snapshot


class Observed:
    """The r outputs C X of `observe`, from the start of a run on. Nothing here is collective.

    names                      of the outputs
    times                      of the first state and of every step
    mean, variance             (steps + 1)×r, over the particles; the variance has divisor M
    standard_error             of that mean, and `variance_error` of that variance
    minimum, maximum, average  r×M, over those times; the average is by the trapezoidal rule
    """

    def __init__(self, case: dict[str, Any], series: Array, read: Callable[[str], Array]) -> None:
        self.names: list[str] = list(case["output"]["observe"])
        self.times: Array = columns_of(series)["time"]
        self.mean, self.variance, self.variance_error = observed_of(series).values()
        self.standard_error: Array = np.sqrt(self.variance / case["ensemble"]["particles"])
        self._read = read

    def __repr__(self) -> str:
        return f"<Observed {some_of(self.names, 4)}, at {len(self.times)} times>"

    @cached_property
    def minimum(self) -> Array:
        return self._read("minimum")

    @cached_property
    def maximum(self) -> Array:
        return self._read("maximum")

    @cached_property
    def average(self) -> Array:
        return self._read("average")


def over_time(snapshot: Snapshot, name: str) -> Sample:
    """Each particle's minimum, maximum or average up to this snapshot, shared out. Collective."""
    team = snapshot._team
    return Sample(team, snapshot._stored.columns(team, OF_OUTPUTS + name), snapshot.size)
