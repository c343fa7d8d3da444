"""MATLAB files up to version 7, located without being loaded.

The parser is ours because `scipy.io.loadmat` reads a variable whole, which a long recording does not allow,
and because a damaged file can crash its compiled reader, and the process with it.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ota.recordings.containers import Member
from ota.recordings.recording import Hints, Recording, Samples
from ota.recordings.storage import Opener, Split, Table
from ota.recordings.variables import MAX_STRUCT_DEPTH, MAX_VARIABLES, Variable, recording_from

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS = 2
_COMPLEX_FLAG = 0x800
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_CLASS_TYPES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_VERSION_4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_MAX_NAME_BYTES = 1 << 20
_PIECE_BYTES = 1 << 16


class _Inflated:
    """A zlib stream that can seek, by starting again if it must go back."""

    def __init__(self, file: Any, offset: int) -> None:
        self._file, self._offset = file, offset
        self._restart()

    def _restart(self) -> None:
        self._inflater, self._position, self._consumed = zlib.decompressobj(), 0, 0

    def read(self, size: int) -> bytes:
        """Return at least one byte, unless the stream has ended."""
        data = b""
        while size and not data and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail
            if not packed:
                self._file.seek(self._offset + self._consumed)
                packed = self._file.read(_PIECE_BYTES)
                self._consumed += len(packed)
            data = self._inflater.decompress(packed, size)
            if not packed:
                break
        self._position += len(data)
        return data

    def readinto(self, buffer: memoryview) -> int:
        data = self.read(buffer.nbytes)
        buffer[: len(data)] = data
        return len(data)

    def seek(self, position: int) -> None:
        if position < self._position:
            self._restart()
        while self._position < position and self.read(min(position - self._position, 16 * _PIECE_BYTES)):
            pass


@dataclass(frozen=True)
class _Element:
    kind: int
    offset: int
    size: int
    end: int


class _Walker:
    """Steps through the tagged elements of version 5 and later, in a file or a compressed part of it."""

    def __init__(self, opener: Opener, stream: Any, order: str, budget: Iterator[int]) -> None:
        self._opener, self._stream, self._order, self._budget = opener, stream, order, budget

    def element(self, position: int) -> _Element:
        (first,) = struct.unpack(f"{self._order}I", self._bytes(position, 4))
        if first >> 16:
            return _Element(first & 0xFFFF, position + 4, first >> 16, position + 8)
        (size,) = struct.unpack(f"{self._order}I", self._bytes(position + 4, 4))
        return _Element(first, position + 8, size, position + 8 + size + (first != _COMPRESSED) * (-size % 8))

    def variables(self, matrix: _Element, name: str = "", depth: int = 0) -> Iterator[Variable]:
        if next(self._budget, None) is None:
            raise ValueError(f"it is over the limit of {MAX_VARIABLES:,} variables")
        if matrix.kind != _MATRIX or matrix.size == 0:
            return
        flags, position = self._content(matrix.offset)
        (flag_bits,) = struct.unpack(f"{self._order}I", flags[:4])
        array_class = flag_bits & 0xFF
        if array_class not in (*_CLASS_TYPES, _STRUCT_CLASS):
            return
        axes, position = self._content(position)
        shape = tuple(np.frombuffer(axes[:256], f"{self._order}u4").tolist())[::-1]
        own_name, position = self._content(position)
        name = name or own_name.decode("latin-1")
        if array_class in _CLASS_TYPES:
            real = self.element(position)
            is_complex = bool(flag_bits & _COMPLEX_FLAG)
            parts = [real, self.element(real.end)] if is_complex else [real]
            dtype = np.dtype(_CLASS_TYPES[array_class])
            yield _variable(name, shape, [self._table(part, math.prod(shape), dtype) for part in parts])
        elif math.prod(shape) == 1 and depth < MAX_STRUCT_DEPTH:
            width, position = self._content(position)
            names, position = self._content(position)
            (step,) = struct.unpack(f"{self._order}I", width)
            for start in range(0, len(names), step):
                field = names[start : start + step].split(b"\0")[0].decode("latin-1")
                value = self.element(position)
                yield from self.variables(value, f"{name}.{field}", depth + 1)
                position = value.end

    def _table(self, element: _Element, count: int, dtype: np.dtype) -> Table:
        stored = _STORED_TYPES.get(element.kind)
        if stored is None or element.size != count * np.dtype(stored).itemsize:
            raise ValueError("an array's data does not match its shape")
        return Table(self._opener, element.offset, np.dtype(self._order + stored), 1, count, dtype)

    def _content(self, position: int) -> tuple[bytes, int]:
        element = self.element(position)
        if element.size > _MAX_NAME_BYTES:
            raise ValueError("an array's header is longer than any real one")
        return self._bytes(element.offset, element.size), element.end

    def _bytes(self, position: int, size: int) -> bytes:
        return Table(lambda: self._stream, position, np.dtype("u1"), 1, size).stored(0, size).tobytes()


def open_matlab(member: Member, hints: Hints) -> Recording:
    return recording_from(_variables(member), member.where, hints)


def _variables(member: Member) -> list[Variable]:
    """Return the numeric arrays of a file, also those in structs."""
    header = member.head(_HEADER_BYTES)
    if 0 in header[:4]:
        return list(_version_4_variables(member))
    order = {b"IM": "<", b"MI": ">"}.get(header[126:])
    if order is None:
        raise ValueError("it has no MATLAB header")
    file, budget = member.opener(), iter(range(MAX_VARIABLES))
    plain = _Walker(member.opener, file, order, budget)
    variables: list[Variable] = []
    position = _HEADER_BYTES
    while position + 8 <= member.size:
        element = plain.element(position)
        if element.offset + element.size > member.size:
            raise EOFError("it is truncated, and ends in the middle of a variable")
        if element.kind == _COMPRESSED:
            packed = _Walker(
                _inflating(member, element.offset), _Inflated(file, element.offset), order, budget
            )
            variables += packed.variables(packed.element(0))
        else:
            variables += plain.variables(element)
        position = element.end
    return variables


def _inflating(member: Member, offset: int) -> Opener:
    return lambda: _Inflated(member.opener(), offset)


def _version_4_variables(member: Member) -> Iterator[Variable]:
    file, position = member.opener(), 0
    for _ in range(MAX_VARIABLES):
        file.seek(position)
        header = file.read(20)
        if len(header) < 20:
            return
        order = "<" if struct.unpack("<I", header[:4])[0] < 1000 else ">"
        kind, rows, columns, is_complex, name_bytes = struct.unpack(f"{order}5I", header)
        if kind % 1000 >= 10 * len(_VERSION_4_TYPES) or is_complex > 1 or not 0 < name_bytes < 4096:
            raise ValueError("it has no MATLAB header")
        name = file.read(name_bytes).rstrip(b"\0").decode("latin-1")
        dtype, count = np.dtype(order + _VERSION_4_TYPES[kind % 1000 // 10]), rows * columns
        starts = [
            position + 20 + name_bytes + part * count * dtype.itemsize for part in range(2 + is_complex)
        ]
        position = starts.pop()
        if position > member.size:
            raise EOFError("it is truncated, and ends in the middle of a variable")
        if kind % 10 == 0:
            tables = [Table(member.opener, start, dtype, 1, count, np.dtype("f8")) for start in starts]
            yield _variable(name, (columns, rows), tables)
    raise ValueError(f"it is over the limit of {MAX_VARIABLES:,} variables")


def _variable(name: str, shape: tuple[int, ...], parts: list[Table]) -> Variable:
    def samples(channels: int, length: int, channels_fastest: bool) -> Samples:
        tables = [part.reshaped(channels, length, channels_fastest) for part in parts]
        return Split(*tables) if len(parts) == 2 else tables[0]

    return Variable(name, shape, len(parts) == 2, samples, lambda: float(parts[0].stored(0, 1)[0, 0]))
