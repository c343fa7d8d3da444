"""The ways samples lie in a file, each read a piece at a time."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Complex
from ota.errors import InputError
from ota.recordings.recording import Samples

Opener = Callable[[], Any]
"""Opens a seekable binary stream. Each reader has its own, as a compressed stream is slow to seek back."""
INT24 = np.dtype("V3")
"""Little-endian."""


@dataclass
class Table:
    """A value for each channel in turn, sample after sample. A value is real, complex or an I/Q pair."""

    opener: Opener
    offset: int
    dtype: np.dtype
    channels: int
    length: int
    widened: np.dtype | None = None
    """The values' type, where they are stored in a narrower one, as MATLAB does to whole numbers."""

    @cached_property
    def _stream(self) -> Any:
        return self.opener()

    def stored(self, first: int, count: int) -> NDArray[Any]:
        """Return [sample, channel] in the file's type."""
        values = np.empty((count, self.channels), self.dtype)
        unfilled = values.reshape(-1).view(np.uint8).data
        self._stream.seek(self.offset + first * self.channels * self.dtype.itemsize)
        while unfilled.nbytes:
            got = self._stream.readinto(unfilled)
            if not got:
                raise EOFError("it is truncated, and ends before the samples that it announces")
            unfilled = unfilled[got:]
        return values

    def read(self, first: int, count: int) -> NDArray[Any]:
        with np.errstate(over="ignore", invalid="ignore"):
            return to_float(self.stored(first, count).astype(self.widened or self.dtype, copy=False)).T

    def reshaped(self, channels: int, length: int, channels_fastest: bool) -> "Table | Stacked":
        if channels_fastest:
            return replace(self, channels=channels, length=length)
        starts = [self.offset + channel * length * self.dtype.itemsize for channel in range(channels)]
        return Stacked([replace(self, offset=start, channels=1, length=length) for start in starts])


def pair_of(component: np.dtype) -> np.dtype:
    return np.dtype([("i", component), ("q", component)])


def component_of(dtype: np.dtype) -> np.dtype | None:
    """Return the type of I and Q, for a complex type or a record of two like numbers, as UHD's sc16 is."""
    if dtype.kind == "c":
        return np.dtype(f"{dtype.byteorder}f{dtype.itemsize // 2}")
    is_pair = dtype.names is not None and len(dtype.names) == 2 and dtype[0] == dtype[1]
    if is_pair and dtype[0].kind in "fiu" and dtype.itemsize == 2 * dtype[0].itemsize:
        return dtype[0]
    return None


def to_float(values: NDArray[Any]) -> NDArray[Any]:
    """Return float32 or complex64 in native order, with an integer type's full scale as 1."""
    if (component := component_of(values.dtype)) is not None:
        return to_float(values.view(component)).view(np.complex64)
    if values.dtype == INT24:
        wide = np.zeros((*values.shape, 4), np.uint8)
        wide[..., 1:] = values[..., None].view(np.uint8)
        return to_float(wide.view("<i4")[..., 0])
    if values.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            return values.astype(np.float32, copy=False)
    full_scale = 2.0 ** (8 * values.dtype.itemsize - 1)
    if values.dtype.kind == "u":
        return ((values - full_scale) / full_scale).astype(np.float32)
    floats = values.astype(np.float32)
    floats *= np.float32(1 / full_scale)
    return floats


class Split:
    """All the I values, and elsewhere all the Q values, as MATLAB stores them."""

    def __init__(self, real: Samples, imaginary: Samples) -> None:
        self._real, self._imaginary = real, imaginary
        self.channels, self.length = real.channels, real.length

    def read(self, first: int, count: int) -> Complex:
        samples = np.empty((self.channels, count), np.complex64)
        samples.real, samples.imag = self._real.read(first, count), self._imaginary.read(first, count)
        return samples


class Mapped:
    """Samples that a function makes from the stored values."""

    def __init__(
        self, stored: Samples, function: Callable[[Any], Complex], channels: int | None = None
    ) -> None:
        self._stored, self._function = stored, function
        self.channels, self.length = channels or stored.channels, stored.length

    def read(self, first: int, count: int) -> Complex:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._function(self._stored.read(first, count))


def paired(columns: Samples) -> Mapped:
    """Take real channels two at a time, as I and Q."""
    return Mapped(columns, lambda values: np.ascontiguousarray(values.T).view("c8").T, columns.channels // 2)


def from_polar(pairs: Complex) -> Complex:
    """The pairs hold a magnitude and a phase in radians."""
    return (pairs.real * np.exp(1j * pairs.imag)).astype(np.complex64)


class Stacked:
    """Channels that are stored apart. It is as long as the shortest."""

    def __init__(self, parts: Sequence[Samples]) -> None:
        self._parts = parts
        self.channels: int = sum(part.channels for part in parts)
        self.length: int = min(part.length for part in parts)

    def read(self, first: int, count: int) -> Complex:
        return np.concatenate([part.read(first, count) for part in self._parts])


class Chained:
    """Stretches of the same channels, one after another."""

    def __init__(self, parts: Sequence[Table]) -> None:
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
    sample_bytes = channels * dtype.itemsize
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
