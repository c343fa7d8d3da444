"""NumPy's .npy, alone or in an .npz."""

import io
import math
from tokenize import TokenError

import numpy as np

from ota.errors import InputError
from ota.recordings.containers import Member
from ota.recordings.recording import Samples
from ota.recordings.storage import Interleaved, Stacked, Table
from ota.recordings.variables import Variable

MAGIC = b"\x93NUMPY"
_MAX_HEADER_BYTES = 10_000


def npy_variable(member: Member, name: str, where: str, notes: list[str]) -> Variable | None:
    """Describe the array, or return None if it is not numeric. Pickled objects are never loaded."""
    header = io.BytesIO(member.head(_MAX_HEADER_BYTES))
    try:
        is_first_version = np.lib.format.read_magic(header) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        )
        shape, fortran_order, dtype = read(header)
    except (ValueError, SyntaxError, TypeError, TokenError) as error:
        raise InputError(f"{where}: its .npy header is truncated or damaged: {str(error)[:200]}") from None
    if min(shape, default=0) < 0:
        raise InputError(f"{where}: its .npy header is damaged: the shape is {shape}.")
    component = _component(dtype)
    if component is None and dtype.kind not in "fiu":
        return None
    offset, stored = member.offset + header.tell(), (member.size - header.tell()) // dtype.itemsize

    def samples(channels: int, length: int, channels_fastest: bool) -> Samples:
        assert component is not None
        if stored < math.prod(shape):
            if not channels_fastest or stored < channels:
                raise InputError(
                    f"{where}: is truncated: it holds {stored:,} of {math.prod(shape):,} values."
                )
            notes.append(f"The file is truncated: it holds {stored // channels:,} of {length:,} samples.")
            length = stored // channels
        if channels_fastest:
            return Interleaved(Table(member.opener, offset, component, 2 * channels, length))
        starts = [offset + channel * length * dtype.itemsize for channel in range(channels)]
        return Stacked([Interleaved(Table(member.opener, start, component, 2, length)) for start in starts])

    def value() -> float:
        return float(Table(member.opener, offset, dtype, 1, 1).read(0, 1)[0, 0])

    return Variable(name, shape[::-1] if fortran_order else shape, component is not None, samples, value)


def _component(dtype: np.dtype) -> np.dtype | None:
    """Return the type of I and Q, for a complex type or a record of two like numbers, as UHD's sc16 is."""
    if dtype.kind == "c":
        return np.dtype(f"{dtype.byteorder}f{dtype.itemsize // 2}")
    is_pair = dtype.names is not None and len(dtype.names) == 2 and dtype[0] == dtype[1]
    if is_pair and dtype[0].kind in "fiu" and dtype.itemsize == 2 * dtype[0].itemsize:
        return dtype[0]
    return None
