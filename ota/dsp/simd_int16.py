"""Explicit SIMD for Numba kernels: chiefly a vector of 16-bit integers as a value.

Left to itself the compiler widens narrow integers and keeps to short registers. Spelling the vector out
gives the same code on every processor, which LLVM splits to fit AVX-512, AVX2 or NEON. Arithmetic wraps,
and loads and stores are not checked: an array needs room for a whole vector at the last index used.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 64

_ELEMENT = ir.IntType(16)
_VECTOR = ir.VectorType(_ELEMENT, WIDTH)
_POINTER = _VECTOR.as_pointer()


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _Lanes("Lanes")
# Callers do not pass the typing context, which Numba's own annotations take for the first argument.
_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic


def _address(
    context: Any, builder: Any, array_type: Any, array: Any, index: Any, pointer: Any = _POINTER
) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), pointer)


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return `WIDTH` values of a contiguous int16 array, from a flat index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments[:2]), align=2)

    return _LANES(array, types.intp), generate


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write `WIDTH` values to a contiguous int16 array, from a flat index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=2)

    return types.void(array, types.intp, _LANES), generate


@_intrinsic
def splat(_: Any, value: Any) -> Any:
    """Return a number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    return _LANES(types.int16), generate


@_intrinsic
def where_greater(_: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    """Return `chosen` in the lanes where left > right."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.icmp_signed(">", *arguments[:2]), *arguments[2:])

    return _LANES(_LANES, _LANES, _LANES, _LANES), generate


def float_adder(count: int) -> Any:
    """Return add(target, index, source, index), which adds `count` float32 values between flat indices."""
    pointer = ir.VectorType(ir.FloatType(), count).as_pointer()

    @_intrinsic
    def add(_: Any, target: Any, target_index: Any, source: Any, source_index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            to = _address(context, builder, target, arguments[0], arguments[1], pointer)
            addend = builder.load(
                _address(context, builder, source, arguments[2], arguments[3], pointer), align=4
            )
            builder.store(builder.fadd(builder.load(to, align=4), addend), to, align=4)

        return types.void(target, types.intp, source, types.intp), generate

    return add


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @_intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        return _LANES(_LANES, _LANES), lambda context, builder, signature, values: emit(builder, *values)

    return operation


def _llvm_intrinsic(name: str) -> Any:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        signature = ir.FunctionType(_VECTOR, [_VECTOR, _VECTOR])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}i16")
        return builder.call(function, [left, right])

    return _binary(emit)


def _overload_operator(python_operator: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    operation = _binary(emit)

    @overload(python_operator)
    def choose(left, right):  # type: ignore[no-untyped-def]
        return (lambda left, right: operation(left, right)) if left == right == _LANES else None


minimum = _llvm_intrinsic("smin")
maximum = _llvm_intrinsic("smax")
excess = _llvm_intrinsic("usub.sat")
"""max(left - right, 0) for lanes that are not negative."""

_overload_operator(operator.add, ir.IRBuilder.add)
_overload_operator(operator.sub, ir.IRBuilder.sub)
_overload_operator(operator.mul, ir.IRBuilder.mul)
_overload_operator(operator.xor, ir.IRBuilder.xor)
_overload_operator(operator.rshift, ir.IRBuilder.ashr)
