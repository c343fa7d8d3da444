"""MATLAB files of version 7.3, which are HDF5."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ota.arrays import Complex
from ota.errors import InputError
from ota.recordings.containers import MAX_PACKING_RATIO
from ota.recordings.recording import Samples
from ota.recordings.storage import to_float
from ota.recordings.variables import MAX_VARIABLES, Variable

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
        samples = np.empty(values.shape, np.complex64)
        if values.dtype.kind == "c":
            samples.real, samples.imag = to_float(values.real), to_float(values.imag)
        else:
            samples.real, samples.imag = to_float(values["real"]), to_float(values["imag"])
        return samples


def hdf5_variables(path: Path, files: ExitStack) -> list[Variable]:
    """Return the numeric arrays of a file. Links, which may lead to other files, are not followed."""
    file = files.enter_context(h5py.File(path, "r", rdcc_nbytes=_CACHE_BYTES, locking=False))
    variables: list[Variable] = []
    names: list[str] = []

    def collect(name: str) -> bool | None:
        names.append(name)
        return len(names) > MAX_VARIABLES or None

    if file.visit(collect):
        raise InputError(f"{path}: is over the limit of {MAX_VARIABLES:,} variables.")
    for name in names:
        item = None if name.startswith("#") else file[name]
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            is_complex = item.dtype.kind == "c" or set(item.dtype.names or ()) == {"real", "imag"}
            if is_complex or item.dtype.kind in "fiu":
                variables.append(_variable(path, name.replace("/", "."), item, is_complex))
    return variables


def _variable(path: Path, name: str, dataset: Any, is_complex: bool) -> Variable:
    def checked() -> Any:
        if dataset.external or dataset.is_virtual:
            raise InputError(
                f"{path}: {name} keeps its data outside the file, so it is not read. Save it anew."
            )
        if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > MAX_CHUNK_BYTES:
            raise InputError(f"{path}: {name} has chunks over the limit of {MAX_CHUNK_BYTES >> 20} MB.")
        if dataset.nbytes > MAX_PACKING_RATIO * path.stat().st_size:
            raise InputError(
                f"{path}: {name} is over the limit of {MAX_PACKING_RATIO:,} times the file's size."
            )
        return dataset

    def samples(channels: int, length: int, channels_fastest: bool) -> Samples:
        return _Dataset(checked(), channels, length, channels_fastest)

    shape = (0,) if "MATLAB_empty" in dataset.attrs else dataset.shape
    return Variable(name, shape, is_complex, samples, lambda: float(np.ravel(checked()[()])[0]))
