"""The MPI processes of a run, and every message between them.

A method is collective, which means that all processes must call it, unless it is marked local.
A local function sends no MPI message.

Round-off can differ between processes, and a branch that they take differently hangs the job.
There are four ways to reach one outcome on all of them:

    decide        the root process (index 0) computes a result from its own data, and broadcasts it
    ask           the same, from data that is first reduced over the processes; `ask_sum` adds it up
    each          every process runs a task, and an exception on one is raised on all
    first_reason  every process may name a fault, and all learn the first one

The functions given to these must be local. A collective call inside one raises `CollectiveInside`,
on a single process too, so that a serial test finds what would hang a parallel run.

The other methods sum or move data. A 2-D array is whole (replicated on every process), or split by
columns (a process's share is its slab), or split by rows (its vectors); see `layouts.py`.
"""

import itertools
import math
import operator
import pickle
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from threading import get_ident
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array, length, share, tiles
from ..clock import Clock
from ..errors import NotFiniteError, RunError, name_processes
from . import copies, layouts, objects
from .faults import describe, user_traceback
from .questions import Answer, Merge, Question, Summands

T = TypeVar("T")
Split = Callable[[Any], tuple[Any, Any]]

# The most doubles in one transfer (128 MiB). MPI libraries and file systems start to fail at 2 GiB.
PIECE = 1 << 24


class CollectiveInside(BaseException):
    """A bug: a function that must be local made a collective call.

    It is no `Exception`, so that code which tolerates a failing model does not swallow it.
    """


class Team:
    """The processes of an MPI communicator, or a single process without MPI if `comm` is None.

    A pickled Team loads as a single process, since it cannot know which other processes load it.
    If the original had several processes, `copied_from` keeps this one's index and their number.
    """

    copied_from: tuple[int, int] | None = None

    def __init__(self, comm: Any = None) -> None:
        self._start(comm)

    def _start(self, comm: Any) -> None:
        self.comm = comm
        self.index: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.is_root = self.index == 0
        self.clock = Clock()
        self.seconds_alone = 0.0  # the time that the root process has worked while others waited
        self.log: list[tuple[str, int]] | None = None  # set to a list to record (kind, bytes)
        # An exchange is a sum or redistribution of arrays; `_note_sent` numbers them alike on all
        # processes. It spreads a non-finite value, so the process that sent one first is the
        # source. `_first_spoilt` is the first exchange in which this process sent one.
        self._exchanges, self._first_spoilt = 0, math.inf
        self._open: list[Question] = []  # the deferred reductions that are not yet carried out
        self._threads_in_local_code: set[int] = set()

    @property
    def place(self) -> tuple[int, int]:
        """This process's index and the number of processes; for a pickled copy, the original's."""
        return self.copied_from or (self.index, self.size)

    def __getstate__(self) -> dict[str, int]:
        return dict(zip(("index", "size"), self.place, strict=True))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._start(None)
        if state["size"] > 1:
            self.copied_from = state["index"], state["size"]

    def __deepcopy__(self, memo: Any) -> "Team":
        """Return this same team: a deep copy stays in its process, so it keeps the communicator."""
        return self

    def rejoin(self, name: Any) -> bool:
        """Try to reconnect an unpickled team to COMM_WORLD, and return whether that succeeded.

        It succeeds if every process calls it on the copy that was pickled at its own index, and
        with the same `name` for the pickled object. It does not hang if some processes never call.
        """
        index, size = self.place
        comm = copies.world_of_size(size)
        if comm is None or not copies.all_hold_their_part(comm, name, index):
            return False
        if self.comm is None:
            self._start(comm)
        return True

    def share(self, total: int) -> slice:
        """Return this process's contiguous part of range(total). Local."""
        return share(total, self.size, self.index)

    def _message(self, kind: str, size: int) -> AbstractContextManager[None]:
        """Log a collective call of `size` bytes, and return a context manager that times it."""
        self._require_all_processes()
        if self.log is not None:
            self.log.append((kind, size))
        return self.clock("communication")

    def _require_all_processes(self) -> None:
        if get_ident() in self._threads_in_local_code:
            raise CollectiveInside(
                "a collective call was made inside `decide`, `ask` or `each`. On several processes "
                "this would hang: make the call before, and pass in its result"
            )

    def _locally(self, task: Callable[..., T], *arguments: Any) -> T:
        """Run a function that must make no collective call."""
        self._require_all_processes()
        self._threads_in_local_code.add(get_ident())
        try:
            return task(*arguments)
        finally:
            self._threads_in_local_code.discard(get_ident())

    def sum(self, *parts: Any) -> list[Array]:
        """Sum each part over the processes, in one Allreduce for each `PIECE` numbers.

        If a sum is not finite, all processes raise `NotFiniteError`.
        """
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
            raise _not_finite(guilty)
        ends = itertools.accumulate(array.size for array in arrays)
        return [
            packed[end - array.size : end].reshape(array.shape)
            for array, end in zip(arrays, ends, strict=True)
        ]

    def _note_sent(self, *arrays: Array) -> None:
        """Count an exchange, and record if it is this process's first with a non-finite value."""
        self._exchanges += 1
        if not _finite(arrays):
            self._first_spoilt = min(self._first_spoilt, self._exchanges)

    def collect(self, item: T) -> list[T]:
        """Return every process's item, in process order. The items should be a few kB at most."""
        with self._message("allgather", 0):
            return self.comm.allgather(item) if self.size > 1 else [item]

    def first_reason(self, reason: str | None) -> str | None:
        """Return the `reason` of the first process that gives one, or None if no process does."""
        return next(filter(None, self.collect(reason)), None)

    def _broadcast(self, value: T) -> T:
        with self._message("broadcast", self._size_of(value)):
            return objects.broadcast(self.comm, value, 8 * PIECE) if self.size > 1 else value

    def decide(self, decision: Callable[..., T], *arguments: Any) -> T:
        """Run `decision` on the root process alone. All get its result, or raise its error."""
        if self.size == 1:
            return self._broadcast(self._alone(decision, *arguments))
        result, error = None, None
        if self.is_root:
            result, error = _attempt(self._alone, decision, *arguments)
        outcome: tuple[Any, BaseException | None] = (result, _portable(error))
        shared, shared_error = self._broadcast(outcome)
        if shared_error is not None:
            raise error or shared_error
        # The root process also returns the broadcast copy, so that the arrays have the same memory
        # layout on every process.
        return shared

    def _alone(self, decision: Callable[..., T], *arguments: Any) -> T:
        """Run a decision on the root process, and add its time to `seconds_alone`."""
        started = time.perf_counter()
        result = self._locally(decision, *arguments)
        self.seconds_alone += time.perf_counter() - started
        return result

    def each(self, task: Callable[..., T], *arguments: Any) -> T:
        """Run a task on every process and return its local result. If one fails, all raise."""
        if self.size == 1:
            return self._locally(task, *arguments)
        result, error = _attempt(self._locally, task, *arguments)
        failed = [index for index, bad in enumerate(self.collect(error is not None)) if bad]
        if failed:  # only one error is sent, as it may carry an array
            earliest = self._broadcast(self._tree().reduce(_portable(error), lambda a, b: a or b))
            first = error or earliest
            assert first is not None
            if len(failed) < self.size:
                first.add_note(f"This happened on {name_processes(failed)} of {self.size}.")
            raise first
        return result

    def merge_and_return(
        self, item: T, merge: Callable[[T, T], tuple[T, Split]], top: Callable[[T], Any]
    ) -> tuple[T, Any]:
        """Merge all items in pairs, up a tree, and pass a reply to each process down that tree.

        `merge` returns the merged item, and a function that splits the reply for the merged item
        into the replies for its two parts. `top` makes the first reply from the fully merged item.
        Every process gets back the fully merged item and its own reply. A message holds only one
        item or reply, however many processes there are.
        """
        tree, splits = self._tree(), []

        def noted(earlier: T, later: T) -> T:
            merged, split = merge(earlier, later)
            splits.append(split)
            return merged

        with self._message("reduce", self._size_of(item)):
            merged = tree.reduce(item, noted)
        with self._message("broadcast", self._size_of(item)):
            reply = top(merged) if tree.parent is None else tree.receive(tree.parent)
            for child, split in zip(tree.children[::-1], splits[::-1], strict=True):
                reply, for_child = split(reply)
                tree.send(for_child, child)
        return self._broadcast(merged), reply

    def _tree(self) -> objects.Tree:
        return objects.Tree(self.comm if self.size > 1 else None, 8 * PIECE)

    def ask(self, item: Any, merge: Merge, decision: Callable[[Any], T]) -> Answer[T]:
        """Defer a reduction: merge the items in process order, and apply `decision` on the root.

        Calling the returned `Answer` gives the decision's result on every process. Nothing is sent
        until some `Answer` is called. Then all pending reductions share one reduce and one
        broadcast. The decisions run in order, so a decision may call the `Answer` of an earlier
        reduction.
        """
        self._require_all_processes()
        answer: Answer[T] = Answer(self._send)
        self._open.append(Question(item, merge, decision, answer))
        return answer

    def ask_sum(self, decision: Callable[..., T], *parts: Any) -> Answer[T]:
        """Defer the sum of each part over the processes, and apply `decision` to the sums.

        This works like `ask`. If a sum is not finite, calling the result raises `NotFiniteError`.
        """

        def checked(total: Summands) -> T:
            if not _finite(total.arrays):
                raise _not_finite(total.guilty if self.size > 1 else [0])
            return decision(*total.arrays)

        arrays = [np.asarray(part, dtype=np.float64) for part in parts]
        if self.size > 1:
            self._note_sent(*arrays)
        guilty = (self.index,) if self._first_spoilt < math.inf else ()
        return self.ask(Summands(arrays, self._first_spoilt, guilty), operator.add, checked)

    def _send(self) -> None:
        """Carry out all pending reductions, and store each outcome in its `Answer`."""
        self._require_all_processes()
        questions, self._open = self._open, []
        items = [question.item for question in questions]

        def merge(earlier: list[Any], later: list[Any]) -> list[Any]:
            return [q.merge(a, b) for q, a, b in zip(questions, earlier, later, strict=True)]

        with self._message("reduce", self._size_of(items)):
            items = self._tree().reduce(items, merge)
        own = []
        for question, item in zip(questions, items, strict=True) if self.is_root else ():
            question.answer.outcome = _attempt(self._alone, question.decision, item)
            own.append(question.answer.outcome)
        shared = self._broadcast(own if self.size == 1 else [(a, _portable(e)) for a, e in own])
        for place, (value, error) in enumerate(shared):
            questions[place].answer.outcome = value, own[place][1] if self.is_root else error
            if isinstance(error, NotFiniteError):
                self._first_spoilt = math.inf

    def _size_of(self, item: Any) -> int:
        """Return the pickled size of an item for the log, or 0 if nothing is being logged."""
        return 0 if self.log is None else len(pickle.dumps(item))

    def columns(self, shard: Array, total: int, indices: Any) -> Array:
        """Return the columns `indices` that this process holds, with 0 for the others. Local.

        The sum of these arrays over the processes is the result of `pick`.
        """
        mine = self.share(total)
        here = (indices >= mine.start) & (indices < mine.stop)
        picked = np.zeros((len(shard), len(indices)))
        picked[:, here] = shard[:, indices[here] - mine.start]
        return picked

    def pick(self, shard: Array, total: int, indices: Any) -> Array:
        """Return the columns `indices` of a distributed array, on every process.

        The array has `total` columns, and `shard` is this process's share of them.
        """
        return self.sum(self.columns(shard, total, indices))[0]

    def join(self, slab: Array, dimension: int) -> Array:
        """Gather the slabs (each process's share of `dimension` columns) into the whole array."""
        with self._message("allgather", 8 * len(slab) * dimension):
            if self.size == 1:
                return np.ascontiguousarray(slab)
            return layouts.join(self.comm, slab, dimension, PIECE)

    def to_slab(self, vectors: Array, count: int, out: Array | None = None) -> Array:
        """Redistribute an array of `count` rows from shares of its rows to shares of its columns.

        A single process returns `vectors` itself, and ignores `out`.
        """
        dimension = vectors.shape[1]
        with self._message("alltoall", 8 * count * dimension):
            if self.size == 1:
                return vectors
            slab = np.empty((count, length(self.share(dimension)))) if out is None else out
            self._note_sent(vectors)
            layouts.to_slab(self.comm, vectors, slab, PIECE)
            return slab

    def to_vectors(self, slab: Array, dimension: int) -> Array:
        """Redistribute an array from shares of its `dimension` columns to shares of its rows."""
        with self._message("alltoall", 8 * len(slab) * dimension):
            if self.size == 1:
                return slab
            vectors = np.empty((length(self.share(len(slab))), dimension))
            self._note_sent(slab)
            layouts.to_vectors(self.comm, slab, vectors, PIECE)
            return vectors


def _finite(arrays: Sequence[Array]) -> bool:
    # The sum of squares is the quicker test, but it may overflow although all entries are finite.
    return all(math.isfinite(np.vdot(a, a)) or np.isfinite(a).all() for a in arrays)


def _not_finite(guilty: Sequence[int]) -> NotFiniteError:
    where = name_processes(guilty) if guilty else "all processes together"
    return NotFiniteError(f"a non-finite value appeared on {where}")


def _attempt(task: Callable[..., T], *arguments: Any) -> tuple[Any, BaseException | None]:
    """Run a task, and return (its result, None) or (None, its error)."""
    try:
        return task(*arguments), None
    except (Exception, SystemExit) as error:
        return None, error


def _portable(error: BaseException | None) -> BaseException | None:
    """Return a copy of the error that can be pickled, and that carries the user's traceback.

    An error that does not survive pickling is replaced by a `RunError` with its message.
    """
    if error is None:
        return None
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RunError(describe(error))
    copy.user_traceback = user_traceback(error)
    return copy
