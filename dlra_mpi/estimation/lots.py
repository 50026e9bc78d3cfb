"""Which particles of a group each MPI process runs in a round, and which are left afterwards.

A round ends by the clock, so a slow process leaves some of its particles for the next one. The
particles that are left are therefore a list of ranges. Nothing here communicates between processes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .levels import Group

Span = tuple[int, int]  # the particles from the first index up to the second, which is excluded


def split(spans: Sequence[Span], count: int) -> tuple[list[Span], list[Span]]:
    """Return the first `count` particles of the spans, and the others."""
    for place, (start, stop) in enumerate(spans):
        if count < stop - start:
            head = [(start, start + count)] if count else []
            return [*spans[:place], *head], [(start + count, stop), *spans[place + 1 :]]
        count -= stop - start
    return list(spans), []


def joined(spans: Sequence[Span]) -> list[Span]:
    """Return the spans in order, with neighbours merged."""
    found: list[Span] = []
    for start, stop in sorted(spans):
        is_neighbour = found and found[-1][1] == start
        found.append((found.pop()[0] if is_neighbour else start, stop))
    return found


@dataclass(frozen=True)
class Lot:
    """Process p runs the particles `shares[p]` of a group, in order and in blocks of `width`."""

    group: Group
    shares: list[list[Span]]
    later: list[Span]  # the particles that the group needs besides
    width: int
    seconds: float  # that a particle is expected to take
    rate: float  # as for `Tally.add`

    def blocks(self, process: int) -> Iterator[tuple[int, int]]:
        """Yield the first particle and the size of each of the process's blocks."""
        for start, stop in self.shares[process]:
            for first in range(start, stop, self.width):
                yield first, min(self.width, stop - first)

    def left(self, counts: Sequence[int]) -> list[Span]:
        """Return the particles that are still needed, once each process has run so many."""
        rests = (split(share, count)[1] for share, count in zip(self.shares, counts, strict=True))
        return joined([*(span for rest in rests for span in rest), *self.later])


def shared_out(spans: Sequence[Span], counts: Sequence[int]) -> tuple[list[list[Span]], list[Span]]:
    """Return a share of the spans for each count, and the rest."""
    shares, rest = [], list(spans)
    for count in counts:
        share, rest = split(rest, count)
        shares.append(share)
    return shares, rest
