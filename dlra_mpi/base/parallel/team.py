"""The MPI processes of a run, and every message between them.

A method is collective, which means that all processes must call it, unless it is marked local.

Round-off can differ between processes, and a branch that they take differently hangs the job.
There are four ways to reach one outcome on all of them:

    decide        the root process (index 0) computes a result from its own data, and broadcasts it
    ask           the same, from data that is first reduced over the processes; `ask_sum` adds it up
    each          every process runs a task, and an exception on one is raised on all
    first_reason  every process may name a fault, and all learn the first one

The functions given to these must be local. A collective call inside one raises `CollectiveInside`,
on a single process too, so that a serial test finds what would hang a parallel run.

The other methods move arrays. `layouts.py` defines their layouts: whole, slab and vectors.
"""

import itertools
import math
import operator
import pickle
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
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

# Numbers per transfer. MPI libraries and file systems start to fail at 2 GiB.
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
        self.seconds_alone = 0.0  # that the leader has worked while the others waited
        self.log: list[tuple[str, int]] | None = None  # set to a list to record (kind, bytes)
        # An exchange spreads a non-finite value, so the process that sent one first is its source.
        self._exchanges, self._first_spoilt = 0, math.inf
        self._open: list[Question] = []
        self._in_local_code = False

    @property
    def place(self) -> tuple[int, int]:
        """The index and the number of processes, for a copy those of its original."""
        return self.copied_from or (self.index, self.size)

    def __getstate__(self) -> dict[str, int]:
        return dict(zip(("index", "size"), self.place, strict=True))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._start(None)
        if state["size"] > 1:
            self.copied_from = state["index"], state["size"]

    def __deepcopy__(self, memo: Any) -> "Team":
        """A copy that stays in its process keeps its communicator."""
        return self

    def rejoin(self, name: Any) -> bool:
        """Make a pickled copy a team of MPI's world again. It does not hang if some never call.

        It succeeds if every process calls it on the copy from its own index, with the same name.
        """
        index, size = self.place
        comm = copies.world_of_size(size)
        if comm is None or not copies.all_hold_their_part(comm, name, index):
            return False
        if self.comm is None:
            self._start(comm)
        return True

    def share(self, total: int) -> slice:
        """This process's part of range(total). Local."""
        return share(total, self.size, self.index)

    def _message(self, kind: str, size: int) -> AbstractContextManager[None]:
        self._require_all_processes()
        if self.log is not None:
            self.log.append((kind, size))
        return self.clock("communication")

    def _require_all_processes(self) -> None:
        if self._in_local_code:
            raise CollectiveInside(
                "a collective call was made inside `decide`, `ask` or `each`. On several processes "
                "this would hang: make the call before, and pass in its result"
            )

    def _locally(self, task: Callable[..., T], *arguments: Any) -> T:
        """Run a function that must make no collective call."""
        self._require_all_processes()
        self._in_local_code = True
        try:
            return task(*arguments)
        finally:
            self._in_local_code = False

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
            raise _not_finite(guilty)
        ends = itertools.accumulate(array.size for array in arrays)
        return [
            packed[end - array.size : end].reshape(array.shape)
            for array, end in zip(arrays, ends, strict=True)
        ]

    def _note_sent(self, *arrays: Array) -> None:
        self._exchanges += 1
        if not _finite(arrays):
            self._first_spoilt = min(self._first_spoilt, self._exchanges)

    def collect(self, item: T) -> list[T]:
        """Every process's item, in process order. For items of a few kB at most."""
        with self._message("allgather", 0):
            return self.comm.allgather(item) if self.size > 1 else [item]

    def first_reason(self, reason: str | None) -> str | None:
        """The reason of the first process that has one."""
        return next(filter(None, self.collect(reason)), None)

    def _broadcast(self, value: T) -> T:
        with self._message("broadcast", self._size_of(value)):
            return objects.broadcast(self.comm, value, 8 * PIECE) if self.size > 1 else value

    def decide(self, decision: Callable[..., T], *arguments: Any) -> T:
        """Run `decision` on the leader alone. All get its result, or raise its error."""
        if self.size == 1:
            return self._broadcast(self._alone(decision, *arguments))
        result, error = None, None
        if self.is_root:
            result, error = _attempt(self._alone, decision, *arguments)
        outcome: tuple[Any, BaseException | None] = (result, _portable(error))
        shared, shared_error = self._broadcast(outcome)
        if shared_error is not None:
            raise error or shared_error
        # The leader takes the copy too, so that its arrays are laid out like everyone's.
        return shared

    def _alone(self, decision: Callable[..., T], *arguments: Any) -> T:
        started = time.perf_counter()
        result = self._locally(decision, *arguments)
        self.seconds_alone += time.perf_counter() - started
        return result

    def each(self, task: Callable[..., T], *arguments: Any) -> T:
        """Run a task on every process. If it fails anywhere, it fails everywhere."""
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
        """Merge all items in pairs, up a tree, and hand a reply to each process down that tree.

        `merge` gives the merged item, and a function that splits the reply to it into the replies
        to its two parts. `top` makes the first reply, from the last merged item. Returns that
        item, and this process's reply. A message holds one item or reply, however many send.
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
                reply, childs = split(reply)
                tree.send(childs, child)
        return self._broadcast(merged), reply

    def _tree(self) -> objects.Tree:
        return objects.Tree(self.comm if self.size > 1 else None, 8 * PIECE)

    def ask(self, item: Any, merge: Merge, decision: Callable[[Any], T]) -> Answer[T]:
        """What the leader makes of all processes' items, merged in their order.

        Nothing is sent until an answer is called for. Then all open questions go together, and
        a decision may read the answers to earlier ones.
        """
        self._require_all_processes()
        answer: Answer[T] = Answer(self._send)
        self._open.append(Question(item, merge, decision, answer))
        return answer

    def ask_sum(self, decision: Callable[..., T], *parts: Any) -> Answer[T]:
        """`ask` for what the leader makes of the sums of these parts, which must be finite."""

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
        return 0 if self.log is None else len(pickle.dumps(item))

    def columns(self, shard: Array, total: int, indices: Any) -> Array:
        """This process's summand of `pick`. Local."""
        mine = self.share(total)
        here = (indices >= mine.start) & (indices < mine.stop)
        picked = np.zeros((len(shard), len(indices)))
        picked[:, here] = shard[:, indices[here] - mine.start]
        return picked

    def pick(self, shard: Array, total: int, indices: Any) -> Array:
        """Chosen columns of an array whose `total` columns are shared out, on every process."""
        return self.sum(self.columns(shard, total, indices))[0]

    def join(self, slab: Array, dimension: int) -> Array:
        """slab → whole."""
        with self._message("allgather", 8 * len(slab) * dimension):
            if self.size == 1:
                return np.ascontiguousarray(slab)
            return layouts.join(self.comm, slab, dimension, PIECE)

    def to_slab(self, vectors: Array, count: int, out: Array | None = None) -> Array:
        """vectors → slab, of `count` rows in all. A lone process returns the vectors themselves."""
        dimension = vectors.shape[1]
        with self._message("alltoall", 8 * count * dimension):
            if self.size == 1:
                return vectors
            slab = np.empty((count, length(self.share(dimension)))) if out is None else out
            self._note_sent(vectors)
            layouts.to_slab(self.comm, vectors, slab, PIECE)
            return slab

    def to_vectors(self, slab: Array, dimension: int) -> Array:
        """slab → vectors."""
        with self._message("alltoall", 8 * len(slab) * dimension):
            if self.size == 1:
                return slab
            vectors = np.empty((length(self.share(len(slab))), dimension))
            self._note_sent(slab)
            layouts.to_vectors(self.comm, slab, vectors, PIECE)
            return vectors


def _finite(arrays: Sequence[Array]) -> bool:
    # The square sum is the quicker test, but it may overflow.
    return all(math.isfinite(np.vdot(a, a)) or np.isfinite(a).all() for a in arrays)


def _not_finite(guilty: Sequence[int]) -> NotFiniteError:
    where = name_processes(list(guilty)) if guilty else "all processes together"
    return NotFiniteError(f"a non-finite value appeared on {where}")


def _attempt(task: Callable[..., T], *arguments: Any) -> tuple[Any, BaseException | None]:
    try:
        return task(*arguments), None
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
