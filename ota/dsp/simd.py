"""Sixteen complex numbers as one Numba value, so that kernels run across subcarriers.

LLVM maps the vectors to whatever the processor has. Offsets count elements from the start of a
C-contiguous array and are not checked. `+`, `-` and `*` work lane by lane.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

_INT = ir.IntType(32)
_HALF = ir.VectorType(ir.FloatType(), LANES)
_INTERLEAVED = ir.VectorType(ir.FloatType(), 2 * LANES)
_PAIR = ir.LiteralStructType([_HALF, _HALF])
_ZERO = ir.Constant(_HALF, [0.0] * LANES)
_FLAGS = ("nnan", "nsz")
"""These let products with zero drop out. Reordering would round differently from build to build."""


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> Any:
    """Return zeros that begin on a cache line, since a store across two costs double."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="ComplexLanes")


_lanes = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _PAIR)


def _join(builder: Any, real: Any, imag: Any) -> Any:
    return builder.insert_value(builder.insert_value(ir.Constant(_PAIR, None), real, 0), imag, 1)


def _split(builder: Any, value: Any) -> tuple[Any, Any]:
    return builder.extract_value(value, 0), builder.extract_value(value, 1)


def _indices(values: Any) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(_INT, len(values)), values)


def _repeat(builder: Any, scalar: Any, count: int = LANES) -> Any:
    vector = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, count), None), scalar, _INT(0))
    return builder.shuffle_vector(vector, vector, _indices([0] * count))


def _call(builder: Any, name: str, result: Any, *arguments: Any, flags: tuple[str, ...] = ()) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, name), arguments, fastmath=flags
    )


def _operation(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a Numba intrinsic of `emit(builder, *values)`. Arrays arrive as pointers, integers as i64."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = []
            for kind, value in zip(
                signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True
            ):
                if isinstance(kind, types.Array):
                    value = context.make_array(kind)(context, builder, value).data
                elif isinstance(kind, types.Integer):
                    value = context.cast(builder, value, kind, types.int64)
                elif isinstance(kind, types.Number):
                    value = context.cast(builder, value, kind, types.complex64)
                values.append(value)
            emitted = emit(builder, *values)
            return context.get_dummy_value() if emitted is None else emitted

        def declare(_: Any, *arguments: Any) -> Any:
            if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in arguments):
                return None
            return result(types.StarArgTuple.from_types(arguments)), generate

        declare.__name__, declare.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(declare)

    return decorate


def _address(builder: Any, array: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(array, [offset]), vector.as_pointer())


def _mask(builder: Any, count: Any, vector: Any) -> Any:
    lane = _indices(index * LANES // vector.count for index in range(vector.count))
    return builder.icmp_signed("<", lane, _repeat(builder, builder.trunc(count, _INT), vector.count))


def _write(builder: Any, array: Any, offset: Any, count: Any, value: Any) -> None:
    address = _address(builder, array, offset, value.type)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), likely=True) as (whole, part):
        with whole:
            builder.store(value, address, align=4)
        with part:
            name = f"llvm.masked.store.v{value.type.count}f32.p0"
            _call(builder, name, ir.VoidType(), value, address, _INT(4), _mask(builder, count, value.type))


@_operation(_lanes)
def load(builder: Any, array: Any, offset: Any, count: Any) -> Any:
    """Read up to `count` complex64 values; the other lanes are zero."""
    address = _address(builder, array, offset, _INTERLEAVED)
    slot = cgutils.alloca_once(builder, _INTERLEAVED)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES)), likely=True) as (whole, part):
        with whole:
            builder.store(builder.load(address, align=4), slot)
        with part:
            name = f"llvm.masked.load.v{2 * LANES}f32.p0"
            mask, zero = _mask(builder, count, _INTERLEAVED), ir.Constant(_INTERLEAVED, None)
            builder.store(_call(builder, name, _INTERLEAVED, address, _INT(4), mask, zero), slot)
    value = builder.load(slot)
    halves = (builder.shuffle_vector(value, value, _indices(range(odd, 2 * LANES, 2))) for odd in (0, 1))
    return _join(builder, *halves)


@_operation(types.none)
def store(builder: Any, array: Any, offset: Any, count: Any, value: Any) -> None:
    """Write up to `count` lanes to a complex64 array."""
    order = _indices(index // 2 + LANES * (index % 2) for index in range(2 * LANES))
    _write(builder, array, offset, count, builder.shuffle_vector(*_split(builder, value), order))


@_operation(types.none)
def store_real(builder: Any, array: Any, offset: Any, count: Any, value: Any) -> None:
    """Write the real parts of up to `count` lanes to a float32 array."""
    _write(builder, array, offset, count, _split(builder, value)[0])


def _register(builder: Any, scratch: Any, index: Any) -> Any:
    word = index.type
    aligned = builder.and_(builder.add(builder.ptrtoint(scratch, word), word(63)), word(-64))
    return builder.gep(builder.inttoptr(aligned, _PAIR.as_pointer()), [index])


@_operation(_lanes)
def get(builder: Any, scratch: Any, index: Any) -> Any:
    """Read a value from scratch: complex64 [values + 1, LANES], the spare row being for alignment."""
    return builder.load(_register(builder, scratch, index), align=64)


@_operation(types.none)
def put(builder: Any, scratch: Any, index: Any, value: Any) -> None:
    builder.store(value, _register(builder, scratch, index), align=64)


@_operation(_lanes)
def splat(builder: Any, number: Any) -> Any:
    return _join(builder, *(_repeat(builder, part) for part in _split(builder, number)))


@_operation(_lanes)
def conj(builder: Any, value: Any) -> Any:
    real_part, imag_part = _split(builder, value)
    return _join(builder, real_part, builder.fneg(imag_part, flags=_FLAGS))


@_operation(_lanes)
def real(builder: Any, value: Any) -> Any:
    """Drop the imaginary parts, which also lets the compiler drop the work on them."""
    return _join(builder, _split(builder, value)[0], _ZERO)


@_operation(_lanes)
def mul_neg_j(builder: Any, value: Any) -> Any:
    """Multiply by -1j."""
    real_part, imag_part = _split(builder, value)
    return _join(builder, imag_part, builder.fneg(real_part, flags=_FLAGS))


def _weave(builder: Any, values: tuple[Any, ...], grain: int) -> Any:
    order = [
        start + source * LANES + lane
        for start in range(0, LANES, grain)
        for source in range(4)
        for lane in range(grain)
    ]
    both = _indices(range(2 * LANES))
    halves = [
        (builder.shuffle_vector(a, b, both), builder.shuffle_vector(c, d, both))
        for a, b, c, d in zip(*(_split(builder, value) for value in values), strict=True)
    ]
    quarters = [_indices(order[start : start + LANES]) for start in range(0, 4 * LANES, LANES)]
    woven = [_join(builder, *(builder.shuffle_vector(*half, each) for half in halves)) for each in quarters]
    return cgutils.pack_array(builder, woven)


@_operation(types.UniTuple(_lanes, 4))
def weave_ones(builder: Any, *values: Any) -> Any:
    """Deal four values into four others, taking a lane from each in turn."""
    return _weave(builder, values, 1)


@_operation(types.UniTuple(_lanes, 4))
def weave_fours(builder: Any, *values: Any) -> Any:
    """The same, taking four lanes at a time."""
    return _weave(builder, values, 4)


@_operation(types.none)
def prefetch(builder: Any, array: Any, offset: Any) -> None:
    """Ask for 16 complex64 values to be brought near. The offset may lie outside the array."""
    for line in (0, LANES // 2):
        address = _address(builder, array, builder.add(offset, offset.type(line)), ir.IntType(8))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(2), _INT(1))


@_operation(_lanes)
def first(builder: Any, value: Any, count: Any) -> Any:
    """Zero all but the first `count` lanes."""
    mask = _mask(builder, count, _HALF)
    return _join(builder, *(builder.select(mask, part, _ZERO) for part in _split(builder, value)))


@_operation(_lanes)
def reciprocal(builder: Any, value: Any) -> Any:
    """Return 1 / the real part."""
    return _join(builder, builder.fdiv(ir.Constant(_HALF, [1.0] * LANES), _split(builder, value)[0]), _ZERO)


@_operation(_lanes)
def clip(builder: Any, value: Any, low: Any, high: Any) -> Any:
    """Limit real and imaginary parts, each to the real parts of two scalars."""
    parts = list(_split(builder, value))
    for comparison, number in (("<", low), (">", high)):
        limit = _repeat(builder, builder.extract_value(number, 0))
        parts = [builder.select(builder.fcmp_ordered(comparison, part, limit), limit, part) for part in parts]
    return _join(builder, *parts)


@_operation(_lanes)
def floor(builder: Any, value: Any) -> Any:
    name = f"llvm.floor.v{LANES}f32"
    return _join(builder, *(_call(builder, name, _HALF, part) for part in _split(builder, value)))


@_operation(types.complex64)
def total(builder: Any, value: Any) -> Any:
    """Add up the lanes."""
    number = ir.Constant(ir.LiteralStructType([ir.FloatType()] * 2), None)
    for index, part in enumerate(_split(builder, value)):
        for step in (8, 4, 2, 1):
            turned = _indices((lane + step) % LANES for lane in range(LANES))
            part = builder.fadd(part, builder.shuffle_vector(part, part, turned))
        number = builder.insert_value(number, builder.extract_element(part, _INT(0)), index)
    return number


def _add(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    return builder.fadd(a, c, flags=_FLAGS), builder.fadd(b, d, flags=_FLAGS)


def _subtract(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    return builder.fsub(a, c, flags=_FLAGS), builder.fsub(b, d, flags=_FLAGS)


def _multiply(builder: Any, a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    name = f"llvm.fmuladd.v{LANES}f32"
    bd, ad = builder.fmul(b, d, flags=_FLAGS), builder.fmul(a, d, flags=_FLAGS)
    real_part = _call(builder, name, _HALF, a, c, builder.fneg(bd, flags=_FLAGS), flags=_FLAGS)
    return real_part, _call(builder, name, _HALF, b, c, ad, flags=_FLAGS)


def _overload(function: Any, emit: Callable[..., tuple[Any, Any]]) -> None:
    type_callable(function)(lambda _: lambda left, right: _lanes if left == right == _lanes else None)

    @lower_builtin(function, LanesType, LanesType)
    def lower(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return _join(builder, *emit(builder, *_split(builder, arguments[0]), *_split(builder, arguments[1])))


for _functions, _emit in (
    ((operator.add, operator.iadd), _add),
    ((operator.sub, operator.isub), _subtract),
    ((operator.mul, operator.imul), _multiply),
):
    for _function in _functions:
        _overload(_function, _emit)
