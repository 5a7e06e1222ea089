"""Explicit vectors for kernels: 8 doubles or 16 singles, which LLVM maps to whatever the processor has.

numba vectorises long loops by itself, but on rows of a few dozen numbers its set-up costs more than the work.
Arrays must be C-contiguous, are indexed as if flat, and are not checked for bounds.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from streamqt.kernels.jit import brief_kernel, kernel

DOUBLES = 8
_BITS = 512
# Whether the processor has 32 registers of that width. Otherwise it may hold only eight vectors.
try:
    ROOMY = bool(binding.get_host_cpu_features().get("avx512f"))
except RuntimeError:  # LLVM cannot tell on every system.
    ROOMY = False
_INDEX = ir.IntType(32)
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, _BITS // dtype.bitwidth
        super().__init__(f"lanes({dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager[lanes.dtype].get_value_type(), lanes.count))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    if array.layout != "C":
        raise TypeError("lanes need a C-contiguous array")
    element = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
    return builder.bitcast(element, context.get_value_type(_Lanes(array.dtype)).as_pointer())


def _shuffled(builder: Any, vector: Any, order: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(order)), list(order)))


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The lanes from `index` on."""
    return _Lanes(array.dtype)(array, types.intp), lambda *call: call[1].load(_pointer(*call), align=4)


@_intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _Lanes(array.dtype)), generate


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the lanes from `index` on, without waiting for them. They may lie past the array's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(
            _pointer(context, builder, signature, arguments), ir.IntType(8).as_pointer()
        )
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        # For reading, into every level of the cache, as data.
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


@_intrinsic
def splat(_: Any, number: Any) -> Any:
    """A float in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        return _shuffled(
            builder, builder.insert_element(empty, arguments[0], _INDEX(0)), [0] * empty.type.count
        )

    return _Lanes(number)(number), generate


@_intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    return lanes.dtype(lanes, types.intp), lambda _, builder, __, arguments: builder.extract_element(
        *arguments
    )


@_intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector,) = arguments
        while half := vector.type.count // 2:
            vector = builder.fadd(*(_shuffled(builder, vector, range(at, at + half)) for at in (0, half)))
        return builder.extract_element(vector, _INDEX(0))

    return lanes.dtype(lanes), generate


def _define(operation: Any, in_place: Any, instruction: str) -> None:
    @_intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return left(left, left), lambda _, builder, __, pair: getattr(builder, instruction)(
            *pair, flags=["contract"]
        )

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the signatures, annotations too.
        return (
            (lambda left, right: apply(left, right)) if isinstance(left, _Lanes) and left == right else None
        )

    overload(operation)(choose)
    overload(in_place)(choose)


_define(operator.add, operator.iadd, "fadd")
_define(operator.sub, operator.isub, "fsub")
_define(operator.mul, operator.imul, "fmul")


@kernel
def padded(length: int) -> int:
    """The next whole number of vectors of doubles, in elements."""
    return (length + DOUBLES - 1) // DOUBLES * DOUBLES


@brief_kernel
def aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """Doubles that start on a cache line, since a vector that straddles two takes twice as long to load."""
    spare = np.zeros(rows * columns + DOUBLES)
    start = -np.intp(spare.ctypes.data) % 64 // 8
    return spare[start : start + rows * columns].reshape(rows, columns)
