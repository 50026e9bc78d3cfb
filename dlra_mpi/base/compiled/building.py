"""Compile a kernel, or load it from the cache. And short vectors of numbers, for registers."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

from . import caching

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

    Each processor, version and source has a cache file of its own, so several kinds of node may
    share the folder.
    """
    options = {"error_model": "numpy", "fastmath": {"contract"} if fusing else False}

    def compiled(function: Any) -> Any:
        sources = [Path(name).read_bytes() for name in (__file__, function.__code__.co_filename)]
        versions = (sys.version, numba.__version__, llvmlite.__version__)
        variant = hashlib.sha256(repr((_MACHINE, versions, sources)).encode())
        function.__qualname__ += "_" + variant.hexdigest()[:12]
        name = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}"
        try:
            dispatcher = numba.njit(**options)(function)
            file = caching.enable_cache(dispatcher, name)
            dispatcher.compile(arguments)
            dispatcher.disable_compile()
        except Exception as error:  # if the cache is not the cause, the next line raises again
            caching.outcomes.append(str(error).partition("\n")[0])
            return numba.njit(arguments, **options)(function)
        caching.outcomes.append(file)
        return dispatcher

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
