"""Send Python objects of any size, as pickles that are cut into pieces of so many bytes.

mpi4py sends a pickle as one message, which fails at 2 GiB with an MPI library before version 4.
A pickle that fits in one piece still takes one message here.
"""

import pickle
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from ..arrays import tiles

T = TypeVar("T")


def _pack(value: Any, piece: int, send: Callable[[Any], Any], Send: Callable[[Any], Any]) -> bytes:
    """Send the pickle itself if it is short; else its length, and then its pieces."""
    content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    if len(content) <= piece:
        send(content)
    else:
        send(len(content))
        for span in tiles(len(content), piece):
            Send(memoryview(content)[span])
    return content


def _unpack(first: bytes | int, piece: int, Receive: Callable[[Any], Any]) -> Any:
    if isinstance(first, bytes):
        return pickle.loads(first)
    content = memoryview(bytearray(first))
    for span in tiles(first, piece):
        Receive(content[span])
    return pickle.loads(content)


def broadcast(comm: Any, value: T, piece: int) -> T:
    """A copy of process 0's value, on every process, that one included. Collective."""
    if comm.rank == 0:
        return pickle.loads(_pack(value, piece, comm.bcast, comm.Bcast))
    return _unpack(comm.bcast(None), piece, comm.Bcast)


class Tree:
    """A binomial tree with process 0 at its root, for messages between parents and children.

    A process's subtree is itself and the processes that follow it, so merging its children in
    their order keeps the order of the processes. Making one is collective. `comm` may be None.
    """

    def __init__(self, comm: Any, piece: int) -> None:
        self._comm, self._piece = comm and _private(comm), piece
        index, size = (0, 1) if comm is None else (comm.rank, comm.size)
        reach = index & -index or size  # the lowest bit of its index bounds its subtree
        self.parent: int | None = index - reach if index else None
        steps = (1 << level for level in range(size.bit_length()))
        self.children = [index + step for step in steps if step < min(reach, size - index)]

    def send(self, value: Any, to: int) -> None:
        """Local, but it waits for the `receive`."""
        comm = self._comm
        _pack(value, self._piece, lambda first: comm.send(first, to), lambda b: comm.Send(b, to))

    def receive(self, source: int) -> Any:
        """Local, but it waits for the `send`."""
        comm = self._comm
        return _unpack(comm.recv(source=source), self._piece, lambda part: comm.Recv(part, source))

    def reduce(self, item: T, merge: Callable[[T, T], T]) -> T:
        """The merged items of this process's subtree, which on process 0 are all. Collective."""
        for child in self.children:
            item = merge(item, self.receive(child))
        if self.parent is not None:
            self.send(item, self.parent)
        return item


def _private(comm: Any) -> Any:
    """A duplicate that lives as long as `comm`, so that no message of the user's is received."""
    if (duplicate := comm.Get_attr(_key())) is None:
        duplicate = comm.Dup()
        comm.Set_attr(_key(), duplicate)
    return duplicate


@cache
def _key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())
