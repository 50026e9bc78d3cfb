"""Deal the blocks of a round to the MPI processes, so that all of them finish together.

The longest blocks are dealt first and the short ones fill the gaps, and a process gets less if it
has proved slower, as on a shared or older node. Speeds also change within a round. So the round
ends by the clock, and each process gets spare blocks in case it is early.

Which process runs a block changes no particle. Nothing here communicates between processes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, Indices

_MEMORY = 0.5  # the weight that the earlier rounds keep in a process's pace, after each round
_PRIOR_SECONDS = 0.3  # at the average pace, so that a few short blocks prove nothing
_SPARE = 0.5  # × the length of the round: the time of a process's spare blocks
_BISECTIONS = 60


@dataclass(frozen=True)
class Stack:
    """The `count` particles that a group still needs, each of which takes `seconds` on average."""

    count: int
    width: int  # of a block
    seconds: float

    @property
    def block(self) -> float:
        """The seconds of a block."""
        return min(self.width, self.count) * self.seconds


class Dealer:
    def __init__(self, processes: int) -> None:
        self._taken, self._expected = np.zeros((2, processes))

    @property
    def _paces(self) -> Array:
        """The time that each process takes, over the average."""
        paces = (self._taken + _PRIOR_SECONDS) / (self._expected + _PRIOR_SECONDS)
        return paces * np.mean(1 / paces)

    def note(self, taken: Sequence[float], expected: Array) -> None:
        """Take in each process's seconds in a round, and those that an average one would need."""
        self._taken = _MEMORY * self._taken + taken
        self._expected = _MEMORY * self._expected + expected * sum(taken) / (expected.sum() or 1.0)

    def deal(self, stacks: Sequence[Stack], seconds: float) -> tuple[list[Indices], float]:
        """Return the particles of each stack for each process, and the length of the round.

        That is at most `seconds`, or one block of the first stack for every process. The spare
        blocks come on top, and are taken from the last stacks.
        """
        paces = self._paces
        blocks, each = np.zeros((len(stacks), len(paces)), np.int64), [s.seconds for s in stacks]

        def particles() -> Indices:
            ends = (s.width * np.cumsum(own) for s, own in zip(stacks, blocks, strict=True))
            return np.diff(np.minimum(list(ends), [[s.count] for s in stacks]), prepend=0)

        def fill(places: Iterable[int], limit: float) -> None:
            for place in places:
                stack, loads = stacks[place], each @ particles() * paces
                undealt = -(-stack.count // stack.width) - int(blocks[place].sum())
                blocks[place] += _levelled(loads, stack.block * paces, undealt, limit)

        fill(range(len(stacks)), max(seconds, stacks[0].block * paces.max()))
        length = float(np.max(each @ particles() * paces))
        fill(reversed(range(len(stacks))), (1 + _SPARE) * length)
        return list(particles()), length


def _levelled(loads: Array, costs: Array, blocks: int, limit: float) -> Indices:
    """Return how many of the blocks each process takes, so that the highest load is least.

    `costs` is a block's time on each process. Blocks that do not fit below `limit` are left over.
    """

    def below(level: float) -> Indices:
        return np.clip((level - loads) / costs + 1e-9, 0, blocks).astype(np.int64)

    low, high = 0.0, limit
    if below(high).sum() <= blocks:
        return below(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if below(middle).sum() <= blocks else (low, middle)
    counts = below(low)
    # What is left would end at one and the same time, on several processes.
    counts[np.argsort(loads + (counts + 1) * costs, kind="stable")[: blocks - counts.sum()]] += 1
    return counts
