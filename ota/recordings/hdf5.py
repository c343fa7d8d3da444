"""MATLAB files of version 7.3, which are HDF5."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ota.arrays import Complex
from ota.errors import InputError
from ota.recordings.containers import MAX_PACKING_RATIO, Member
from ota.recordings.recording import Hints, Recording, Samples
from ota.recordings.storage import to_float
from ota.recordings.variables import MAX_VARIABLES, Variable, recording_from

MAGIC = b"\x89HDF\r\n\x1a\n"
MAX_CHUNK_BYTES = 256 << 20
_CACHE_BYTES = 32 << 20


@dataclass
class _Dataset:
    dataset: Any
    channels: int
    length: int
    channels_fastest: bool

    def read(self, first: int, count: int) -> Complex:
        long_axis = self.dataset.shape.index(self.length)
        values = self.dataset[(*[slice(None)] * long_axis, slice(first, first + count))]
        values = values.reshape(count, -1).T if self.channels_fastest else values.reshape(-1, count)
        if values.dtype.names:
            values = np.stack([to_float(values["real"]), to_float(values["imag"])], -1).view("c8")[..., 0]
        return to_float(np.ascontiguousarray(values))


def open_hdf5(member: Member, hints: Hints) -> Recording:
    """Links, which may lead to other files, are not followed."""
    import h5py

    file = member.files.enter_context(h5py.File(member.opener(), "r", rdcc_nbytes=_CACHE_BYTES))
    variables: list[Variable] = []
    names: list[str] = []

    def collect(name: str) -> bool | None:
        names.append(name)
        return len(names) > MAX_VARIABLES or None

    if file.visit(collect):
        raise InputError(f"{member.where}: is over the limit of {MAX_VARIABLES:,} variables.")
    for name in names:
        item = None if name.startswith("#") else file[name]
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            is_complex = item.dtype.kind == "c" or set(item.dtype.names or ()) == {"real", "imag"}
            if is_complex or item.dtype.kind in "fiu":
                variables.append(_variable(member, name.replace("/", "."), item, is_complex))
    return recording_from(variables, member.where, hints)


def _variable(member: Member, name: str, dataset: Any, is_complex: bool) -> Variable:
    def checked() -> Any:
        if dataset.external or dataset.is_virtual:
            raise InputError(
                f"{member.where}: {name} keeps its data outside the file, so it is not read. Save it anew."
            )
        if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > MAX_CHUNK_BYTES:
            raise InputError(
                f"{member.where}: {name} has chunks over the limit of {MAX_CHUNK_BYTES >> 20} MB."
            )
        if dataset.nbytes > MAX_PACKING_RATIO * member.size_on_disk:
            raise InputError(
                f"{member.where}: {name} is over the limit of {MAX_PACKING_RATIO:,} times the file's size."
            )
        return dataset

    def samples(channels: int, length: int, channels_fastest: bool) -> Samples:
        return _Dataset(checked(), channels, length, channels_fastest)

    shape = (0,) if "MATLAB_empty" in dataset.attrs else dataset.shape
    return Variable(name, shape, is_complex, samples, lambda: float(np.ravel(checked()[()])[0]))
