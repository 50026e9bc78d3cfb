"""Compile a kernel, or load it from numba's cache. And short vectors of numbers, for registers."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

_MACHINE = cpu_target.target_context.codegen().magic_tuple()
LANES = 8 if "+avx512f" in _MACHINE[2] else 4

# Each row of a matrix must be contiguous, which numba's types cannot say.
ROWS = types.Array(types.float64, 2, "A", readonly=True)
OUT = types.Array(types.float64, 2, "A")
NUMBERS = types.Array(types.float64, 1, "C", readonly=True)

inline = numba.njit(inline="always")
helper = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def kernel(*arguments: Any, fusing: bool = False) -> Callable[[Any], Any]:
    """Compile now, for these types alone. With `fusing`, a b + c may be rounded once.

    numba renames each file into its cache, but numbers the variants of a function as they come.
    Two kinds of node that write at once could so get each other's code. Here every variant has a
    name of its own, and all who write to a file write the same.
    """
    options = {"error_model": "numpy", "fastmath": {"contract"} if fusing else False}

    def compiled(function: Any) -> Any:
        sources = [Path(name).read_bytes() for name in (__file__, function.__code__.co_filename)]
        variant = hashlib.sha256(repr((_MACHINE, numba.__version__, sources)).encode())
        function.__qualname__ += "_" + variant.hexdigest()[:12]
        with suppress(Exception):  # the cache may have no place, or be full or damaged
            return numba.njit(arguments, **options, cache=True)(function)
        return numba.njit(arguments, **options)(function)

    return compiled


class _Lanes(types.Type):
    """`LANES` numbers. numba would not keep a block of sums in vector registers by itself."""

    def __init__(self) -> None:
        super().__init__(f"lanes{LANES}")


_LANES, _VECTOR = _Lanes(), ir.VectorType(ir.DoubleType(), LANES)
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    row, column = (
        context.cast(builder, values[place], signature.args[place], types.intp) for place in (1, 2)
    )
    first = cgutils.get_item_pointer(context, builder, kind, array, [row, row.type(0)])
    return builder.bitcast(builder.gep(first, [column]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _LANES(matrix, row, column), emit


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _address(context, builder, signature, values), align=8)

    return types.void(matrix, row, column, lanes), emit


@intrinsic
def repeat(typing: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _VECTOR(None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, values[0], ir.IntType(32)(lane))
        return vector

    return _LANES(types.float64), emit


@intrinsic
def greater(typing: Any, a: Any, b: Any) -> Any:
    """Of each pair."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return _LANES(a, b), emit


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(values[0], values[1], flags=["contract"])
        return builder.fadd(product, values[2], flags=["contract"])

    return _LANES(a, b, c), emit
