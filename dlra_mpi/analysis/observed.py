"""The statistics of the outputs that a run records at every step.

The setting `observe` names r linear outputs C X of the ensemble X, whose M columns are particles.
A function marked collective must be called by all MPI processes.
"""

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
    """The history of the r outputs of `observe`, as ``result.observed`` or ``run.observed``.

    No attribute communicates between MPI processes.

    Attributes
    ----------
    names : list of str
        The names that you gave, or else such as "v[3]", "X[7]", or "output 0" for a row of C.
    times : numpy.ndarray
        The start time, and the time after every step.
    mean, variance : numpy.ndarray
        Over the M particles, with a row for each time and a column for each output.
    standard_error, variance_error : numpy.ndarray
        The standard errors of those two.
    minimum, maximum, average : numpy.ndarray
        Each particle's minimum, maximum and average over `times`, r×M. The average uses the
        trapezoidal rule.

    Examples
    --------
    >>> import dlra_mpi as dlra
    >>> sde = dlra.SDE(2, noise=dlra.AdditiveNoise([1.0, 2.0]))
    >>> result = dlra.solve(sde, end=1, step=0.1, particles=100, seed=1, observe={"probe": 0})
    >>> result.observed.maximum.shape
    (1, 100)
    """

    def __init__(self, case: dict[str, Any], series: Array, read: Callable[[str], Array]) -> None:
        """`case` holds the run's settings, and `series` its recorded numbers, a row for each time.

        `read("minimum")` and so on return the r×M arrays.
        """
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
    """Load each particle's minimum, maximum or average of the outputs up to this snapshot.

    `name` says which of the three. Each process gets only its own particles. Collective.
    """
    team = snapshot._team
    return Sample(team, snapshot._stored.columns(team, OF_OUTPUTS + name), snapshot.size)
