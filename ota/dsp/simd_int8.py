"""Explicit SIMD for Numba kernels that only add: rows of 8-bit integers, which the compiler would widen."""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

WIDTH, ROWS = 64, 8

_BYTES, _WORDS = ir.VectorType(ir.IntType(8), WIDTH), ir.VectorType(ir.IntType(16), WIDTH)


def _add_rows(_: Any, total: Any, table: Any, start: Any, offsets: Any, first: Any) -> Any:
    """Add to the int16 total[:WIDTH] the int8 rows at flat indices start + offsets[first : first + ROWS].

    Their sum must fit in 8 bits. Nothing is checked.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, rows, places = (
            context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in (0, 1, 3)
        )
        rows, places = builder.gep(rows, [arguments[2]]), builder.gep(places, [arguments[4]])
        addresses = [
            builder.gep(rows, [builder.load(builder.gep(places, [ir.IntType(32)(n)]))]) for n in range(ROWS)
        ]
        values = [builder.load(builder.bitcast(each, _BYTES.as_pointer()), align=1) for each in addresses]
        target = builder.bitcast(target, _WORDS.as_pointer())
        added = builder.add(builder.load(target, align=2), builder.sext(reduce(builder.add, values), _WORDS))
        builder.store(added, target, align=2)

    return types.void(total, table, types.intp, offsets, types.intp), generate


add_rows: Any = intrinsic(_add_rows)
