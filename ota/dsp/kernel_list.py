"""A list of arrays, or of named tuples of arrays and integers, that a kernel can index.

Numba's typed list takes most of a second to compile for each type of item, and a tuple compiles its reader
again for each length. Here each item is a row of words in Numba's own layout, which a kernel loads as it is.
"""

import array
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic

from ota.arrays import Index

_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic


class KernelList(NamedTuple):
    like: Any
    """An item that gives the type."""
    rows: Index
    """[item, word]. It keeps the items alive."""


class _Words(array.array):
    items: Sequence[Any]


def kernel_list(items: Sequence[Any], like: Any = None) -> KernelList:
    """An empty list takes its type from `like`."""
    like = items[0] if items else like
    models = like if isinstance(like, tuple) else (like,)
    words = _Words("q")
    words.items = tuple(items)
    layouts = {key: _layout(item, models) for key, item in {id(item): item for item in items}.items()}
    for item in items:
        words.extend(layouts[id(item)])
    rows = np.frombuffer(words, np.int64).reshape(len(items), -1) if items else np.zeros((0, 0), np.int64)
    return KernelList(like, rows)


def _layout(item: Any, models: tuple[Any, ...]) -> list[int]:
    words = []
    for value, model in zip(item if isinstance(item, tuple) else (item,), models, strict=True):
        if not isinstance(model, np.ndarray):
            words.append(value)
            continue
        if (value.dtype, value.ndim) != (model.dtype, model.ndim) or not value.flags.c_contiguous:
            raise TypeError("the arrays of a kernel's list must be contiguous, and alike in type")
        # An array with no owner, which the kernel therefore counts no references to.
        words += 0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides
    return words


@_intrinsic
def item_at(_: Any, items: Any, index: Any) -> Any:
    """Return an item of a `KernelList`, in a kernel. The index is not checked."""
    kind, rows_kind = items.types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = context.make_array(rows_kind)(context, builder, builder.extract_value(arguments[0], 1))
        layout = context.get_value_type(kind)
        return builder.load(builder.gep(builder.bitcast(rows.data, layout.as_pointer()), [arguments[1]]))

    return kind(items, index), generate
