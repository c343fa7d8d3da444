"""The ways samples lie in a file, each read a piece at a time."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Complex
from ota.errors import InputError

Opener = Callable[[], Any]
"""Opens a seekable binary stream. Each reader has its own, as a compressed stream is slow to seek back."""


@dataclass
class Table:
    """Rows of `width` numbers, one after another."""

    opener: Opener
    offset: int
    dtype: np.dtype
    width: int
    rows: int

    @cached_property
    def _stream(self) -> Any:
        return self.opener()

    def read(self, first: int, count: int) -> NDArray[Any]:
        values = np.empty((count, self.width), self.dtype)
        unfilled = values.reshape(-1).view(np.uint8).data
        self._stream.seek(self.offset + first * self.width * self.dtype.itemsize)
        while unfilled.nbytes:
            got = self._stream.readinto(unfilled)
            if not got:
                raise EOFError("it is truncated, and ends before the samples that it announces")
            unfilled = unfilled[got:]
        return values


def to_float(values: NDArray[Any]) -> NDArray[np.float32]:
    """Return native single precision, with an integer type's full scale as 1."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            return values.astype(np.float32, copy=False)
    full_scale = 2.0 ** (8 * values.dtype.itemsize - 1)
    if values.dtype.kind == "u":
        return ((values - full_scale) / full_scale).astype(np.float32)
    floats = values.astype(np.float32)
    floats *= np.float32(1 / full_scale)
    return floats


@dataclass
class Interleaved:
    """I and Q of each channel in turn, sample after sample."""

    table: Table

    @property
    def channels(self) -> int:
        return self.table.width // 2

    @property
    def length(self) -> int:
        return self.table.rows

    def read(self, first: int, count: int) -> Complex:
        return to_float(self.table.read(first, count)).view(np.complex64).T


@dataclass
class Split:
    """All the I values, and elsewhere all the Q values, as MATLAB stores them."""

    real: Table
    imaginary: Table
    dtype: np.dtype
    """The type that the values have, which may be wider than the one they are stored in."""

    @property
    def channels(self) -> int:
        return self.real.width

    @property
    def length(self) -> int:
        return self.real.rows

    def read(self, first: int, count: int) -> Complex:
        samples = np.empty((self.channels, count), np.complex64)
        with np.errstate(over="ignore", invalid="ignore"):
            samples.real = to_float(self.real.read(first, count).astype(self.dtype, copy=False)).T
            samples.imag = to_float(self.imaginary.read(first, count).astype(self.dtype, copy=False)).T
        return samples


class Stacked:
    """Channels that are stored apart. It is as long as the shortest."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts = parts
        self.channels: int = sum(part.channels for part in parts)
        self.length: int = min(part.length for part in parts)

    def read(self, first: int, count: int) -> Complex:
        return np.concatenate([part.read(first, count) for part in self._parts])


class Chained:
    """Stretches of the same channels, one after another."""

    def __init__(self, parts: Sequence[Interleaved]) -> None:
        self._parts = parts
        self._starts = [0, *itertools.accumulate(part.length for part in parts)]
        self.channels = parts[0].channels
        self.length = self._starts[-1]

    def read(self, first: int, count: int) -> Complex:
        pieces = [np.empty((self.channels, 0), np.complex64)]
        while count:
            index = bisect.bisect_right(self._starts, first) - 1
            taken = min(count, self._starts[index + 1] - first)
            pieces.append(self._parts[index].read(first - self._starts[index], taken))
            first, count = first + taken, count - taken
        return np.concatenate(pieces, axis=1)


def whole_samples(name: str, size: int, dtype: np.dtype, channels: int, notes: list[str]) -> int:
    """Return how many samples `size` bytes hold, and note a last one that is cut short."""
    sample_bytes = 2 * channels * dtype.itemsize
    count, left = divmod(size, sample_bytes)
    if size <= 0:
        raise InputError(f"{name}: is empty: it holds no samples. Check that the recorder ran.")
    if count == 0:
        raise InputError(
            f"{name}: is truncated: its {size} bytes are less than one sample of {sample_bytes}."
        )
    if left:
        notes.append(
            f"The last sample is truncated ({left} of {sample_bytes} bytes) and was left out. If the "
            "recorder was not cut off, check the sample type and the number of channels."
        )
    return count
