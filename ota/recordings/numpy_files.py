"""NumPy's .npy, alone or in an .npz."""

import io
import math
from tokenize import TokenError

import numpy as np

from ota.errors import InputError
from ota.recordings.containers import Member
from ota.recordings.recording import Hints, Recording, Samples
from ota.recordings.storage import Table, component_of
from ota.recordings.variables import Variable, recording_from

MAGIC = b"\x93NUMPY"
_MAX_HEADER_BYTES = 10_000


def open_npy(member: Member, hints: Hints) -> Recording:
    return open_arrays({"the array": member}, member.where, hints)


def open_arrays(members: dict[str, Member], where: str, hints: Hints) -> Recording:
    notes: list[str] = []
    variables = [_variable(member, name, where, notes) for name, member in members.items()]
    recording = recording_from([variable for variable in variables if variable], where, hints)
    recording.notes += notes
    return recording


def _variable(member: Member, name: str, where: str, notes: list[str]) -> Variable | None:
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
    is_complex = component_of(dtype) is not None
    if not is_complex and dtype.kind not in "fiu":
        return None
    stored = (member.size - header.tell()) // dtype.itemsize
    table = Table(member.opener, header.tell(), dtype, 1, stored)

    def samples(channels: int, length: int, channels_fastest: bool) -> Samples:
        if stored < math.prod(shape):
            if not channels_fastest or stored < channels:
                raise InputError(
                    f"{where}: is truncated: it holds {stored:,} of {math.prod(shape):,} values."
                )
            notes.append(f"The file is truncated: it holds {stored // channels:,} of {length:,} samples.")
            length = stored // channels
        return table.reshaped(channels, length, channels_fastest)

    shape = shape[::-1] if fortran_order else shape
    return Variable(name, shape, is_complex, samples, lambda: float(table.stored(0, 1)[0, 0]))
