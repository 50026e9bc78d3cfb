"""Redistribute p long vectors, the rows of a p×d array, between three layouts over MPI processes.

    whole     the array is replicated on every process
    vectors   a process holds its share of the p rows, in full (for solves and operators)
    slab      a process holds its share of the d columns of every row (for QR)

In the arguments, `dimension` is d, `count` is p, and `piece` is the approximate limit on the
numbers in one transfer. `comm` must have several processes, and all of them must call each function
that communicates.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array, length, share, tiles

Rectangle = tuple[slice, slice]  # a range of rows and a range of columns

# From this many columns per process on, `join` gathers each row straight into the result. One
# message per row then costs less than gathering many rows at once and copying them into place.
_DIRECT_GATHER_COLUMNS = 4096


def _shares(comm: Any, total: int) -> list[slice]:
    """Return every process's part of range(total), in the order of the ranks."""
    return [share(total, comm.size, part) for part in range(comm.size)]


def join(comm: Any, slab: Array, dimension: int, piece: int) -> Array:
    """Gather the slabs, and return the whole array on every process."""
    whole, spans = np.empty((len(slab), dimension)), _shares(comm, dimension)
    slab = np.asarray(slab, np.float64)  # MPI would misread the bytes of any other type as doubles
    if dimension >= min(_DIRECT_GATHER_COLUMNS * comm.size, piece):  # gather row by row, in place
        for part in tiles(dimension, piece):
            ends = np.clip([span.stop for span in spans], part.start, part.stop)
            counts = np.diff(ends, prepend=part.start).tolist()
            first = max(0, part.start - spans[comm.rank].start)
            for own, row in zip(slab[:, first : first + counts[comm.rank]], whole, strict=True):
                comm.Allgatherv(np.ascontiguousarray(own), (row[part], counts))
        return whole
    # Short rows are gathered in batches, through a buffer of about 2 MB.
    for batch in tiles(len(slab), max(1, min(piece, 1 << 18) // dimension)):
        counts = [length(batch) * length(span) for span in spans]
        received = np.empty(sum(counts))
        comm.Allgatherv(np.ascontiguousarray(slab[batch]), (received, counts))
        for span, block in zip(spans, np.split(received, np.cumsum(counts)[:-1]), strict=True):
            whole[batch, span] = block.reshape(length(batch), length(span))
    return whole


def to_slab(comm: Any, vectors: Array, slab: Array, piece: int) -> None:
    """Fill this process's `slab` from the `vectors` of all processes."""
    for in_vectors, in_slab in _rounds(comm, len(slab), vectors.shape[1], piece):
        _exchange(comm, vectors, in_vectors, slab, in_slab)


def to_vectors(comm: Any, slab: Array, vectors: Array, piece: int) -> None:
    """Fill this process's `vectors` from the slabs of all processes."""
    for in_vectors, in_slab in _rounds(comm, len(slab), vectors.shape[1], piece):
        _exchange(comm, slab, in_slab, vectors, in_vectors)


def _rounds(
    comm: Any, count: int, dimension: int, piece: int
) -> Iterator[tuple[list[Rectangle], ...]]:
    """Split an exchange between the layouts `vectors` and `slab` into rounds of limited size.

    Each round is two lists, with an entry for every partner process: the rectangle of this
    process's vectors, and the rectangle of its slab, that it exchanges with that partner.
    """
    rows, columns = _shares(comm, count), _shares(comm, dimension)
    rounds = max(1, -(-length(rows[0]) * dimension // piece))  # process 0 has the most rows
    my_rows = slice(0, length(rows[comm.rank]))
    for turn in range(rounds):
        parts = [share(length(span), rounds, turn) for span in columns]
        in_vectors = [
            (my_rows, slice(span.start + part.start, span.start + part.stop))
            for span, part in zip(columns, parts, strict=True)
        ]
        yield in_vectors, [(span, parts[comm.rank]) for span in rows]


def _exchange(
    comm: Any, source: Array, sent: list[Rectangle], target: Array, received: list[Rectangle]
) -> None:
    """Send source[sent[i]] to each process i, and receive target[received[i]] from it.

    This is one Alltoallw, whose subarray datatypes let MPI read and write the arrays in place.
    """
    from mpi4py import MPI

    assert target.flags.c_contiguous
    made = []

    def describe(array: Array, rectangles: list[Rectangle]) -> list[Any]:
        counts, types = [], []
        for partner, rectangle in enumerate(rectangles):
            sizes = [length(span) * (partner != comm.rank) for span in rectangle]
            kind = MPI.DOUBLE
            if all(sizes):  # MPI has no empty subarray
                starts = [span.start for span in rectangle]
                kind = MPI.DOUBLE.Create_subarray(array.shape, sizes, starts).Commit()
                made.append(kind)
            counts.append(int(all(sizes)))
            types.append(kind)
        return [array, counts, [0] * comm.size, types]

    # This process's own rectangle is copied directly, because MPI would copy it twice.
    target[received[comm.rank]] = source[sent[comm.rank]]
    comm.Alltoallw(
        describe(np.ascontiguousarray(source, np.float64), sent), describe(target, received)
    )
    for kind in made:
        kind.Free()
