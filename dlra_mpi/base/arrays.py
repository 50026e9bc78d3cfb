"""Array types, partitions of an index range, and a few fast array operations.

A tile is a block of columns, usually particles, that is small enough to fit the cache.

Nothing here communicates between MPI processes.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import daxpy, dgemm

Array: TypeAlias = NDArray[Any]  # always float64, but NumPy's type stubs lose that in products
Indices: TypeAlias = NDArray[np.int64]
Matrix: TypeAlias = Any  # an Array, or a scipy.sparse CSR array


def share(total: int, parts: int, part: int) -> slice:
    """Return the contiguous slice of range(total) that part number `part` of `parts` owns.

    If the division leaves a remainder, the first parts get one more item each.
    """
    size, extra = divmod(total, parts)
    start = part * size + min(part, extra)
    return slice(start, start + size + (part < extra))


def length(span: slice) -> int:
    return int(span.stop - span.start)


def tiles(total: int, width: int) -> Iterator[slice]:
    """Cut range(total) into slices of at most `width`."""
    for start in range(0, total, width):
        yield slice(start, min(start + width, total))


def tile_width(height: int, entries: int = 1 << 17, least: int = 1) -> int:
    """Return how many columns a tile with `height` rows needs to hold about `entries` numbers.

    The default is 1 MB. The width is capped at 4096 columns, and then raised to `least`.
    """
    width = max(least, min(4096, entries // max(height, 1)))
    # Round a wide tile down to a multiple of 32, so that BLAS works on full vector registers.
    return width if width < 128 else width - width % 32


def empty_aligned(shape: tuple[int, int]) -> Array:
    """Return an uninitialised array that starts at the boundary of a 64-byte cache line."""
    memory = np.empty(shape[0] * shape[1] + 7)
    return memory[-memory.ctypes.data % 64 // 8 :][: shape[0] * shape[1]].reshape(shape)


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def apply(matrix: Matrix, vectors: Array) -> Array:
    """Return `matrix @ v` for each row v of `vectors`, as rows."""
    if isinstance(matrix, np.ndarray):
        return vectors @ matrix.T
    if matrix.shape[1] < 2048:
        return (matrix @ vectors.T).T
    # Take long vectors one at a time. SciPy would transpose the whole block twice, which costs more
    # than the product.
    result = np.empty((len(vectors), matrix.shape[0]))
    for row, vector in zip(result, vectors, strict=True):
        row[:] = matrix @ vector
    return result


def add_product(total: Array, A: Array, B: Array) -> None:
    """Compute total += A @ B, with no temporary array if the memory layouts allow."""
    if total.size and B.size and total.flags.c_contiguous and B.flags.c_contiguous:
        dgemm(1.0, B.T, A.T, 1.0, total.T, overwrite_c=True)
    else:
        total += A @ B


def add_multiple(total: Array, factor: float, other: Array) -> None:
    """Compute total += factor · other, in one pass if the memory layouts allow."""
    alike = total.shape == other.shape and total.strides == other.strides
    # A small array does not repay the overhead of the BLAS call, and BLAS counts in 32 bits.
    if alike and total.flags.forc and 1024 < total.size < 2**31:
        daxpy(other.ravel("K"), total.ravel("K"), a=factor)
    else:
        total += factor * other


def squared_norms(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)
