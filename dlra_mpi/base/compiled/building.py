"""Tools for writing numba kernels: the `kernel` decorator, and explicit SIMD operations.

`kernel` compiles a function or loads it from the cache on disk. The SIMD operations (`load`,
`store`, `repeat`, `greater` and `fused`) act on short vectors of `LANES` doubles, which stay in the
processor's vector registers. They can be called only from compiled code, and check no bounds.
Callers omit their first argument, `typing`, which numba supplies; `emit` writes their LLVM code.
"""

import hashlib
import sys
from collections.abc import Callable, Sequence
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

# The target triple, the name of the processor and its features
_MACHINE = cpu_target.target_context.codegen().magic_tuple()
LANES = 8 if "+avx512f" in _MACHINE[2] else 4  # doubles in one SIMD vector

# The types of a kernel's arguments: an input matrix, an output matrix and an input vector.
# Each row of a matrix must be contiguous. numba's types cannot express that, so callers ensure it.
ROWS = types.Array(types.float64, 2, "A", readonly=True)
OUT = types.Array(types.float64, 2, "A")
NUMBERS = types.Array(types.float64, 1, "C", readonly=True)

# Decorators for functions that only compiled code calls, with and without inlining by numba
inline = numba.njit(inline="always")
helper = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def kernel(*arguments: Any, fusing: bool = False) -> Callable[[Any], Any]:
    """Return a decorator that compiles a function at once, for these argument types only.

    With `fusing`, the compiler may turn a b + c into a fused multiply-add, which rounds once. The
    name of the cache file includes a hash of the processor, the library versions and the source, so
    several kinds of node may share the cache folder.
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
        except Exception as error:  # retry without the cache; any other fault raises again
            caching.faults.append(str(error).partition("\n")[0])
            caching.before_compiling.get()()
            return numba.njit(arguments, **options)(function)
        caching.files.append(file)
        return dispatcher

    return compiled


class _Lanes(types.Type):
    """The numba type of a SIMD vector of `LANES` doubles.

    Without an explicit type, numba would not keep a block of sums in vector registers.
    """

    def __init__(self) -> None:
        super().__init__(f"lanes{LANES}")


_LANES, _VECTOR = _Lanes(), ir.VectorType(ir.DoubleType(), LANES)
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the address of matrix[row, column], as a pointer to a SIMD vector."""
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    row, column = (
        context.cast(builder, values[place], signature.args[place], types.intp) for place in (1, 2)
    )
    first = cgutils.get_item_pointer(context, builder, kind, array, [row, row.type(0)])
    return builder.bitcast(builder.gep(first, [column]), _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Return matrix[row, column : column + LANES] as a SIMD vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _LANES(matrix, row, column), emit


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    """Write the SIMD vector `lanes` to matrix[row, column : column + LANES]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _address(context, builder, signature, values), align=8)

    return types.void(matrix, row, column, lanes), emit


@intrinsic
def prefetch(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Start bringing matrix[row, column] into the L2 cache. The place may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        address = builder.bitcast(_address(context, builder, signature, values), byte)
        builder.call(function, [address, word(0), word(2), word(1)])  # to read, in L2, as data

    return types.void(matrix, row, column), emit


@intrinsic
def repeat(typing: Any, number: Any) -> Any:
    """Return a SIMD vector that has `number` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _VECTOR(None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, values[0], ir.IntType(32)(lane))
        return vector

    return _LANES(types.float64), emit


@intrinsic
def greater(typing: Any, a: Any, b: Any) -> Any:
    """Return the lane-wise maximum of two SIMD vectors."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return _LANES(a, b), emit


@intrinsic
def fused(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a b + c lane by lane, as a fused multiply-add if the processor has one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(values[0], values[1], flags=["contract"])
        return builder.fadd(product, values[2], flags=["contract"])

    return _LANES(a, b, c), emit


def shuffle(places: Sequence[int]) -> Any:
    """Return an operation on two SIMD vectors that picks these lanes of their concatenation."""

    @intrinsic
    def pick(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(places))
            return builder.shuffle_vector(*values, mask)

        return _LANES(a, b), emit

    return pick


@intrinsic
def times(typing: Any, a: Any, b: Any) -> Any:
    """Return the lane-wise product of two SIMD vectors."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fmul(*values)

    return _LANES(a, b), emit
