"""Add blocks of particles to the sums of their group (see `sums.py`). No MPI message is sent.

To form a replayed particle x = mean + Uᵀy costs d·k, often more than its whole replay. So for the
mean and the variance of the d unknowns, only Σ y and Σ y yᵀ are summed, and converted at the end.
The error bars need higher moments. They come from a subsample that is formed in full, and that
favours the particles far from the mean, so that it misses no heavy tail.
"""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array, Indices, tile_width, tiles
from ..base.compiled.access import working_time
from ..base.costs import L2_TILE, SHORTEST_ROW
from ..base.errors import RunError
from ..base.round_off import SAFE_ROUND_OFF, UNDERFLOW
from .blocks import Block
from .outcome import Basis, Outcome
from .quantities import MOMENTS, Quantity
from .sums import GroupSums, Sums


class Tally:
    """The sums of a group of `levels` levels. `centres` has the centre of each quantity."""

    def __init__(
        self, levels: int, quantities: Sequence[Quantity], centres: dict[str, Array]
    ) -> None:
        self._quantities, self._centres = quantities, centres
        self._moments = [q for q in quantities if q.kind in MOMENTS]
        empty = {q.name: Sums.empty(levels * q.powers, q.size) for q in quantities}
        self._sums = GroupSums(np.zeros(levels), np.zeros(levels), 0, empty)
        # For each level of a group of replays: its basis, and Σ [1; y] [1; y]ᵀ
        self._gramians: list[tuple[Basis, Array]] = []
        self._gap: Array | None = None  # the quadratic form of [y; y′] that is ‖Uᵀy − U′ᵀy′‖²

    def add(self, block: Block, timed: Sequence[tuple[Outcome, float]], rate: float) -> None:
        """Add a block, given the outcome and the seconds of each level.

        `rate` is a typical particle's chance to be in the subsample. The time of the summing is
        charged to the first level.
        """
        started, (outcomes, seconds) = working_time(), zip(*timed, strict=True)
        self._add_outcomes(block, outcomes, rate)
        self._sums.seconds += seconds
        self._sums.seconds[0] += working_time() - started

    def _add_outcomes(self, block: Block, outcomes: Sequence[Outcome], rate: float) -> None:
        sums, everyone = self._sums, np.ones(block.count)
        sums.count += block.count
        sums.reruns += [len(outcome.whole) * (outcome.y is not None) for outcome in outcomes]
        for name in outcomes[0].values:
            values = [outcome.values[name].T - self._centres[name] for outcome in outcomes]
            # A replay gives the values of an atom of the law only up to round-off.
            is_tied = np.abs(values[0]) <= SAFE_ROUND_OFF * np.abs(self._centres[name])
            sums.of[name].ties += is_tied.sum(axis=0)
            _add(sums.of[name], _variables(values, 1), everyone, everyone)
        if not self._moments:
            return
        # The particles that some level has in full are summed as they are.
        is_whole = np.zeros(block.count, bool)
        for outcome in outcomes:
            is_whole[outcome.whole] = True
        chance = everyone
        if not is_whole.all():
            self._add_coordinates(outcomes, ~is_whole)
            chance = np.where(is_whole, 1.0, np.minimum(1.0, rate * self._importance(outcomes)))
        chosen = np.flatnonzero(block.for_subsample().random(block.count) < chance)
        for span in tiles(len(chosen), tile_width(self._moments[0].size, 4 * L2_TILE, least=4)):
            self._add_states(outcomes, chosen[span], 1 / chance, 1.0 * is_whole)

    def _add_states(
        self, outcomes: Sequence[Outcome], chosen: Indices, weights: Array, counted: Array
    ) -> None:
        states = [outcome.states(chosen) for outcome in outcomes]
        for quantity in self._moments:
            centred = [rows - self._centres[quantity.name] for rows in states]
            variables = _variables(centred, quantity.powers)
            _add(self._sums.of[quantity.name], variables, weights[chosen], counted[chosen])

    def _add_coordinates(self, outcomes: Sequence[Outcome], counted: Array) -> None:
        for place, (basis, y) in enumerate(map(_replayed, outcomes)):
            rows = np.vstack([np.ones(y.shape[1]), y])
            rows = rows if counted.all() else rows[:, counted]
            if place == len(self._gramians):
                self._gramians.append((basis, np.zeros((len(rows), len(rows)))))
            self._gramians[place][1][:] += rows @ rows.T

    def _importance(self, outcomes: Sequence[Outcome]) -> Array:
        """Return a number near 1 for each particle, which grows as its share in the error does."""
        bases, ys = zip(*map(_replayed, outcomes), strict=True)
        score = np.einsum("ij,ij->j", ys[-1], ys[-1]) / (bases[-1].variance + UNDERFLOW)
        gap = score
        if len(outcomes) == 2:
            if self._gap is None:
                both = np.vstack([bases[0].U, -bases[1].U])
                self._gap = both @ both.T
            stacked = np.vstack(ys)
            gap = np.abs(np.einsum("ij,ij->j", stacked, self._gap @ stacked))
            gap /= gap.mean() + UNDERFLOW
        return (1 + gap * (1 + score)) / 2

    def sums(self) -> GroupSums:
        """Return the sums. The tally must not be used afterwards."""
        for quantity in self._moments if self._gramians else ():
            centre = self._centres[quantity.name]
            totals = [_power_sums(*found, centre, quantity.powers) for found in self._gramians]
            self._sums.of[quantity.name].total += np.vstack([totals[0], *np.diff(totals, axis=0)])
        for name, sums in self._sums.of.items():
            if not (np.isfinite(sums.total).all() and np.isfinite(sums.second).all()):
                raise RunError(
                    f"the sums of '{name}' overflow, as some particles are huge. If the model is "
                    "not at fault, the step is unstable for those: shorten it"
                )
        return self._sums


def _replayed(outcome: Outcome) -> tuple[Basis, Array]:
    assert outcome.basis is not None
    assert outcome.y is not None
    return outcome.basis, outcome.y


def _variables(values: list[Array], powers: int) -> list[Array]:
    """Return the variables of `sums.py`, given the centred values on each level."""
    a = values[0]
    found = [a, a * a] if powers == 2 else [a]
    for b in values[1:]:
        gap = b - a
        found += [gap, gap * (a + b)] if powers == 2 else [gap]
    return found


def _add(sums: Sums, variables: list[Array], weights: Array, counted: Array) -> None:
    sums.sample(variables, weights)
    for total, values in zip(sums.total, variables, strict=True) if counted.any() else ():
        total += counted @ values


def _power_sums(basis: Basis, gramian: Array, centre: Array, powers: int) -> Array:
    """Return Σ (x − centre), and Σ (x − centre)² if `powers` is 2, from Σ [1; y] [1; y]ᵀ."""
    found = np.empty((powers, len(centre)))
    for span in tiles(len(centre), tile_width(len(gramian), L2_TILE, SHORTEST_ROW)):
        rows = np.vstack([basis.mean[span] - centre[span], basis.U[:, span]])
        found[0, span] = gramian[0] @ rows
        if powers == 2:
            found[1, span] = np.einsum("ij,ij->j", rows, gramian @ rows)
    return found
