"""Array types, and the partition of an index range."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import daxpy, dgemm

Array: TypeAlias = NDArray[Any]  # always float64, which the stubs lose track of in products
Indices: TypeAlias = NDArray[np.int64]
Matrix: TypeAlias = Any  # an Array, or a scipy.sparse CSR array


def share(total: int, parts: int, part: int) -> slice:
    """The contiguous share of range(total) that `part` owns. Early parts get the extra items."""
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
    """The columns of a tile of this height that hold about `entries` numbers."""
    width = max(least, min(4096, entries // max(height, 1)))
    return width if width < 128 else width - width % 32  # whole registers for BLAS


def empty_aligned(shape: tuple[int, int]) -> Array:
    """An empty array that starts at a line of the cache."""
    memory = np.empty(shape[0] * shape[1] + 7)
    return memory[-memory.ctypes.data % 64 // 8 :][: shape[0] * shape[1]].reshape(shape)


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def apply(matrix: Matrix, vectors: Array) -> Array:
    """`matrix @ v` for each row v of `vectors`, as rows."""
    if isinstance(matrix, np.ndarray):
        return vectors @ matrix.T
    if matrix.shape[1] < 2048:
        return (matrix @ vectors.T).T
    # Long vectors: scipy would transpose the whole block twice, which costs more than the product.
    result = np.empty((len(vectors), matrix.shape[0]))
    for row, vector in zip(result, vectors, strict=True):
        row[:] = matrix @ vector
    return result


def add_product(total: Array, A: Array, B: Array) -> None:
    """total += A @ B, with no temporary array where the layouts allow."""
    if total.size and B.size and total.flags.c_contiguous and B.flags.c_contiguous:
        dgemm(1.0, B.T, A.T, 1.0, total.T, overwrite_c=True)
    else:
        total += A @ B


def add_multiple(total: Array, factor: float, other: Array) -> None:
    """total += factor · other, in one pass where the layouts allow."""
    alike = total.shape == other.shape and total.strides == other.strides
    if alike and total.flags.forc and 1024 < total.size < 2**31:
        daxpy(other.ravel("K"), total.ravel("K"), a=factor)
    else:
        total += factor * other


def squared_norms(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)
