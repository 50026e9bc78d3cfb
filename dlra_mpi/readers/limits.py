"""Limits on the size of input. The size in a file's header is checked before any allocation."""

import math

from ..base.errors import InputError
from ..base.memory import require_memory, size_text
from ..models.sde import MAX_DIMENSION

# The largest text file that is read, in bytes. Parsing takes up to 30 times as much memory.
MAX_TEXT = 256 * 2**20


def require_size(shape: tuple[int, ...], entries: int | None = None) -> None:
    """Raise InputError if an array of this shape is too long or would not fit into memory.

    `entries` is the number of stored entries of a sparse matrix, and None for a dense array.
    """
    size = "×".join(map(str, shape))
    if max(shape, default=0) > MAX_DIMENSION:
        raise InputError(f"its size is {size}, and the limit is {MAX_DIMENSION} rows or columns")
    # An estimate in bytes, which is enough for the array and one copy of it
    needed = 16 * math.prod(shape) if entries is None else 32 * entries + 16 * max(shape)
    require_memory(
        f"its array of {size}" + ("" if entries is None else f" with {entries} entries"),
        needed,
        "check the header. Store a matrix as sparse, and a large ensemble as .npy or HDF5",
    )


def require_text_size(size: int) -> None:
    if size > MAX_TEXT:
        raise InputError(
            f"it has over {size_text(MAX_TEXT)} of text, which is the limit: save it as .npy, "
            ".npz or HDF5"
        )
