"""Send Python objects of any size between MPI processes, as pickles that are cut into chunks.

mpi4py sends a pickle as one message, which fails at 2 GiB with an MPI library before version 4.
Here a message has at most `piece` bytes. A pickle within that limit still takes only one message.
A function marked collective must be called by all processes.
"""

import pickle
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from ..arrays import tiles

T = TypeVar("T")


def _pack(value: Any, piece: int, send: Callable[[Any], Any], Send: Callable[[Any], Any]) -> bytes:
    """Pickle `value`, send it, and return the pickle.

    A short pickle is sent as it is; for a long one, its length is sent and then its chunks. As in
    mpi4py, `send` transfers a Python object, and `Send` a buffer.
    """
    content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    if len(content) <= piece:
        send(content)
    else:
        send(len(content))
        for span in tiles(len(content), piece):
            Send(memoryview(content)[span])
    return content


def _unpack(first: bytes | int, piece: int, Receive: Callable[[Any], Any]) -> Any:
    """Rebuild a value from the `first` message of `_pack`, and receive its chunks if it has any."""
    if isinstance(first, bytes):
        return pickle.loads(first)
    content = memoryview(bytearray(first))
    for span in tiles(first, piece):
        Receive(content[span])
    return pickle.loads(content)


def broadcast(comm: Any, value: T, piece: int) -> T:
    """Return a copy of process 0's value on every process, process 0 included. Collective."""
    if comm.rank == 0:
        return pickle.loads(_pack(value, piece, comm.bcast, comm.Bcast))
    return _unpack(comm.bcast(None), piece, comm.Bcast)


class Tree:
    """A binomial tree with process 0 at its root, for messages between parents and children.

    A process's subtree is a range of consecutive ranks that starts with its own, so merging its
    children in order keeps the order of the ranks. All processes must construct the tree together.
    `comm` is None for a single process.
    """

    def __init__(self, comm: Any, piece: int) -> None:
        self._comm, self._piece = comm and _private(comm), piece
        index, size = (0, 1) if comm is None else (comm.rank, comm.size)
        reach = index & -index or size  # the lowest set bit of the rank bounds the subtree's size
        self.parent: int | None = index - reach if index else None
        steps = (1 << level for level in range(size.bit_length()))
        self.children = [index + step for step in steps if step < min(reach, size - index)]

    def send(self, value: Any, to: int) -> None:
        """Send a value to process `to`. Not collective, but it may wait for the `receive` there."""
        comm = self._comm
        _pack(value, self._piece, lambda first: comm.send(first, to), lambda b: comm.Send(b, to))

    def receive(self, source: int) -> Any:
        """Wait for the value that process `source` sends, and return it. Not collective."""
        comm = self._comm
        return _unpack(comm.recv(source=source), self._piece, lambda part: comm.Recv(part, source))

    def reduce(self, item: T, merge: Callable[[T, T], T]) -> T:
        """Merge and return the items of this process's subtree (all on process 0). Collective."""
        for child in self.children:
            item = merge(item, self.receive(child))
        if self.parent is not None:
            self.send(item, self.parent)
        return item


def _private(comm: Any) -> Any:
    """Return a duplicate of `comm`, so that the tree never receives one of the user's messages.

    The duplicate is cached as an attribute of `comm`, and is freed with it.
    """
    if (duplicate := comm.Get_attr(_key())) is None:
        duplicate = comm.Dup()
        comm.Set_attr(_key(), duplicate)
    return duplicate


@cache
def _key() -> int:
    """Return the MPI attribute key under which `_private` caches the duplicate."""
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())
