"""The processes of a run and every message between them.

Long vectors are the rows of a p×d array, in one of three layouts:

    whole     every process holds all of it
    vectors   a process holds its share of the p rows, in full (for sparse solves)
    slab      a process holds its share of the d columns of every row (for QR)

Every method that is not marked local is collective.
"""

import itertools
import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array, length, share, tiles
from ..clock import Clock
from ..errors import NotFiniteError, RunError, name_processes
from .faults import describe, user_traceback

T = TypeVar("T")
Rectangle = tuple[slice, slice]

# Numbers per transfer. MPI libraries and file systems start to fail at 2 GiB.
PIECE = 1 << 24
_LONG = 4096  # numbers from one process, for which a copy costs more than a message


class Team:
    """A communicator, or one process without MPI when `comm` is None."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.index: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.leads = self.index == 0
        self.clock = Clock()
        self.seconds_alone = 0.0  # that the leader has worked while the others waited
        self.log: list[tuple[str, int]] | None = None  # set to a list to record (kind, bytes)
        # An exchange spreads a non-finite value, so the process that sent one first is its source.
        self._exchanges, self._first_spoilt = 0, math.inf

    def share(self, total: int) -> slice:
        """This process's part of range(total). Local."""
        return share(total, self.size, self.index)

    def _shares(self, total: int) -> list[slice]:
        return [share(total, self.size, part) for part in range(self.size)]

    @contextmanager
    def _message(self, kind: str, size: int) -> Iterator[None]:
        if self.log is not None:
            self.log.append((kind, size))
        with self.clock("communication"):
            yield

    def sum(self, *parts: Any) -> list[Array]:
        """Sum each part over the processes, all in one Allreduce. The sums must be finite."""
        arrays = [np.asarray(part, dtype=np.float64) for part in parts]
        packed = np.concatenate([array.ravel() for array in arrays])
        with self._message("allreduce", packed.nbytes):
            if self.size > 1:
                from mpi4py import MPI

                for piece in tiles(packed.size, PIECE):
                    self.comm.Allreduce(MPI.IN_PLACE, packed[piece])
        # An infinity or a NaN reaches every process, so all take this branch or none does.
        if not np.isfinite(packed).all():
            self._note_sent(*arrays)
            spoilt = self.collect(self._first_spoilt)
            self._first_spoilt = math.inf  # a caller may recover, and meet another one later
            guilty = [index for index, when in enumerate(spoilt) if when == min(spoilt) < math.inf]
            where = name_processes(guilty) if guilty else "all processes together"
            raise NotFiniteError(f"a non-finite value appeared on {where}")
        ends = itertools.accumulate(array.size for array in arrays)
        return [
            packed[end - array.size : end].reshape(array.shape)
            for array, end in zip(arrays, ends, strict=True)
        ]

    def _note_sent(self, *arrays: Array) -> None:
        self._exchanges += 1
        if not all(np.isfinite(array).all() for array in arrays):
            self._first_spoilt = min(self._first_spoilt, self._exchanges)

    def collect(self, item: T) -> list[T]:
        """Every process's item, in process order. For small items."""
        with self._message("allgather", 0):
            return self.comm.allgather(item) if self.size > 1 else [item]

    def first(self, reason: str | None) -> str | None:
        """The reason of the first process that has one."""
        return next(filter(None, self.collect(reason)), None)

    def agree(self, value: T) -> T:
        """The leader's value, for one that round-off could make differ between processes."""
        with self._message("broadcast", 0):
            return self.comm.bcast(value) if self.size > 1 else value

    def decide(self, decision: Callable[..., T], *arguments: Any) -> T:
        """Run `decision` on the leader alone. All get its result, or raise its error."""
        if self.size == 1:
            return self.agree(self._alone(decision, *arguments))
        result, error = None, None
        if self.leads:
            result, error = _attempt(lambda: self._alone(decision, *arguments))
        outcome: tuple[Any, BaseException | None] = (result, _portable(error))
        shared, shared_error = self.agree(outcome)
        if shared_error is not None:
            raise error or shared_error
        # The leader takes the copy too, so that its arrays are laid out like everyone's.
        return shared

    def _alone(self, decision: Callable[..., T], *arguments: Any) -> T:
        started = time.perf_counter()
        result = decision(*arguments)
        self.seconds_alone += time.perf_counter() - started
        return result

    def each(self, task: Callable[..., T], *arguments: Any) -> T:
        """Run a task on every process. If it fails anywhere, it fails everywhere."""
        if self.size == 1:
            return task(*arguments)
        result, error = _attempt(lambda: task(*arguments))
        errors = self.collect(_portable(error))
        failed = [index for index, found in enumerate(errors) if found is not None]
        if failed:
            first = error or errors[failed[0]]
            assert first is not None
            if len(failed) < self.size:
                first.add_note(f"This happened on {name_processes(failed)} of {self.size}.")
            raise first
        return result

    def consult(self, item: Any, decision: Callable[[list[Any]], Sequence[T]]) -> T:
        """The leader turns every process's item into one answer for each."""
        size = 0 if self.log is None else len(pickle.dumps(item))
        with self._message("gather", size):
            items = self.comm.gather(item) if self.size > 1 else [item]
        answers = self._alone(decision, items) if self.leads else None
        with self._message("scatter", 0):
            return self.comm.scatter(answers) if self.size > 1 else (answers or [])[0]

    def pick(self, shard: Array, total: int, indices: Any) -> Array:
        """Chosen columns of an array whose `total` columns are shared out, on every process."""
        return self.pick_each([shard], total, indices)[0]

    def pick_each(self, shards: Sequence[Array], total: int, indices: Any) -> list[Array]:
        """`pick` for several arrays, in one message."""
        mine = self.share(total)
        here = (indices >= mine.start) & (indices < mine.stop)
        picked = [np.zeros((len(shard), len(indices))) for shard in shards]
        for columns, shard in zip(picked, shards, strict=True):
            columns[:, here] = shard[:, indices[here] - mine.start]
        return self.sum(*picked)

    def join(self, slab: Array, dimension: int) -> Array:
        """slab → whole."""
        rows = len(slab)
        with self._message("allgather", 8 * rows * dimension):
            if self.size == 1:
                return np.ascontiguousarray(slab)
            whole = np.empty((rows, dimension))
            spans = self._shares(dimension)
            if _LONG * self.size <= dimension <= PIECE:  # a row at a time arrives in place
                for part, row in zip(np.ascontiguousarray(slab), whole, strict=True):
                    self.comm.Allgatherv(part, (row, [length(span) for span in spans]))
                return whole
            for batch in tiles(rows, max(1, min(PIECE, 1 << 18) // dimension)):
                counts = [length(batch) * length(span) for span in spans]
                received = np.empty(sum(counts))
                self.comm.Allgatherv(np.ascontiguousarray(slab[batch]), (received, counts))
                blocks = np.split(received, np.cumsum(counts)[:-1])
                for span, block in zip(spans, blocks, strict=True):
                    whole[batch, span] = block.reshape(length(batch), length(span))
            return whole

    def to_slab(self, vectors: Array, count: int) -> Array:
        """vectors → slab, of `count` rows in all."""
        dimension = vectors.shape[1]
        with self._message("alltoall", 8 * count * dimension):
            if self.size == 1:
                return vectors
            slab = np.empty((count, length(self.share(dimension))))
            for in_vectors, in_slab in self._rounds(count, dimension):
                self._exchange(vectors, in_vectors, slab, in_slab)
            return slab

    def to_vectors(self, slab: Array, dimension: int) -> Array:
        """slab → vectors."""
        count = len(slab)
        with self._message("alltoall", 8 * count * dimension):
            if self.size == 1:
                return slab
            vectors = np.empty((length(self.share(count)), dimension))
            for in_vectors, in_slab in self._rounds(count, dimension):
                self._exchange(slab, in_slab, vectors, in_vectors)
            return vectors

    def _rounds(self, count: int, dimension: int) -> Iterator[tuple[list[Rectangle], ...]]:
        """Per round and partner, the rectangle that lies in the vectors and in the slab."""
        rounds = max(1, -(-count * dimension // (PIECE * self.size)))
        my_rows = slice(0, length(self.share(count)))
        for turn in range(rounds):
            in_vectors = []
            for span in self._shares(dimension):
                part = share(length(span), rounds, turn)
                in_vectors.append((my_rows, slice(span.start + part.start, span.start + part.stop)))
            my_part = share(length(self.share(dimension)), rounds, turn)
            yield in_vectors, [(rows, my_part) for rows in self._shares(count)]

    def _exchange(
        self, source: Array, sent: list[Rectangle], target: Array, received: list[Rectangle]
    ) -> None:
        from mpi4py import MPI

        self._note_sent(source)
        made = []

        def describe(array: Array, rectangles: list[Rectangle]) -> list[Any]:
            counts, types = [], []
            for rectangle in rectangles:
                sizes = [length(span) for span in rectangle]
                kind = MPI.DOUBLE
                if all(sizes):  # MPI has no empty subarray
                    starts = [span.start for span in rectangle]
                    kind = MPI.DOUBLE.Create_subarray(array.shape, sizes, starts).Commit()
                    made.append(kind)
                counts.append(int(all(sizes)))
                types.append(kind)
            return [array, counts, [0] * self.size, types]

        outgoing = describe(np.ascontiguousarray(source), sent)
        self.comm.Alltoallw(outgoing, describe(target, received))
        for kind in made:
            kind.Free()


def _attempt(task: Callable[[], T]) -> tuple[Any, BaseException | None]:
    try:
        return task(), None
    except (Exception, SystemExit) as error:
        return None, error


def _portable(error: BaseException | None) -> BaseException | None:
    """A copy of the error that survives the trip to another process, with the user's traceback."""
    if error is None:
        return None
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RunError(describe(error))
    copy.user_traceback = user_traceback(error)
    return copy
