"""Named arrays in a .npz, .h5 or .mat file, of which the large ones are written a few rows at a time."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from ota.errors import InputError
from ota.files import replacing

MAX_MAT_BYTES = 2**31 - 2**20
"""MATLAB's limit on one variable of a level 5 file, less room for its header."""
HDF5_SUFFIXES = ".h5", ".hdf5"

Rows = Iterable[tuple[int, Mapping[str, np.ndarray]]]
"""The first row's number and some rows of each large array, in any order."""


class Large(NamedTuple):
    shape: tuple[int, ...]
    dtype: str = "<c8"

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


def write_arrays(
    out: Path, small: Mapping[str, Any], large: Mapping[str, Large], rows: Rows, axes: Mapping[str, str]
) -> None:
    """`axes` gives each array's axes, parted by spaces. In HDF5, a value with none is an attribute."""
    suffix = out.suffix.lower()
    with replacing(out) as partial:
        # A .npz file is put together from scratch files, of which one is left while the last is copied.
        needed = sum(array.bytes for array in large.values())
        needed += max(array.bytes for array in large.values()) * (suffix == ".npz")
        if needed > (free := shutil.disk_usage(partial).free):
            raise InputError(
                f"{out}: needs {needed / 1e9:,.2f} GB, and the disk has {free / 1e9:,.2f} GB free.\n"
                "Ask for less, or choose another place with --out."
            )
        if suffix in HDF5_SUFFIXES:
            _write_hdf5(partial, small, large, rows, axes)
        elif suffix == ".mat":
            _check_mat_sizes(out, large)
            _write_mat(partial, small, large, rows)
        else:
            _write_npz(partial, small, large, rows)


def _write_npz(path: Path, small: Mapping[str, Any], large: Mapping[str, Large], rows: Rows) -> None:
    with ExitStack() as stack:
        scratch = {name: stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) for name in large}
        for first, blocks in rows:
            for name, block in blocks.items():
                scratch[name].seek(first * large[name].bytes // large[name].shape[0])
                scratch[name].write(np.ascontiguousarray(block, large[name].dtype).data)
        archive = stack.enter_context(zipfile.ZipFile(path, "w"))
        for name, array in large.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file, scratch[name] as source:
                npy.write_array_header_1_0(
                    file, {"descr": array.dtype, "fortran_order": False, "shape": array.shape}
                )
                source.seek(0)
                shutil.copyfileobj(source, file)
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, np.asarray(value), allow_pickle=False)


def _write_hdf5(
    path: Path, small: Mapping[str, Any], large: Mapping[str, Large], rows: Rows, axes: Mapping[str, str]
) -> None:
    """Axes are dimension scales, as in netCDF-4. An array named as its axis holds the coordinates."""
    import h5py

    with h5py.File(path, "w", track_order=True) as file:
        for name, value in small.items():
            (file if name in axes else file.attrs)[name] = value
        for name, array in large.items():
            file.create_dataset(name, array.shape, array.dtype)
        for name in list(file):
            for place, axis in enumerate(axes[name].split()):
                if axis not in file:
                    file[axis] = np.arange(file[name].shape[place])
                file[name].dims[place].label = axis
                if not file[axis].is_scale:
                    file[axis].make_scale(axis)
                if axis != name:
                    file[name].dims[place].attach_scale(file[axis])
        for first, blocks in rows:
            for name, block in blocks.items():
                file[name][first : first + len(block)] = block


def _check_mat_sizes(out: Path, large: Mapping[str, Large]) -> None:
    for name, array in large.items():
        if array.bytes > MAX_MAT_BYTES:
            raise InputError(
                f"{out}: {name} takes {array.bytes / 2**30:.1f} GiB, and a .mat variable holds 2 GiB.\n"
                "Export to .npz or .h5."
            )


def _write_mat(path: Path, small: Mapping[str, Any], large: Mapping[str, Large], rows: Rows) -> None:
    from scipy.io import savemat

    whole = {name: np.empty(*array) for name, array in large.items()}
    for first, blocks in rows:
        for name, block in blocks.items():
            whole[name][first : first + len(block)] = block
    with path.open("wb") as file:
        savemat(file, {**whole, **small})


def read_arrays(path: Path, names: Sequence[str], max_bytes: int) -> dict[str, np.ndarray]:
    """Return those of these arrays and attributes that a file has. Damage raises its library's error."""

    def check(size: int) -> None:
        if size > max_bytes:
            raise InputError(
                f"{path}: holds an array of {size / 2**30:.1f} GiB, over the limit of {max_bytes / 2**30:g}."
            )

    suffix = path.suffix.lower()
    if suffix in HDF5_SUFFIXES:
        import h5py

        with h5py.File(path) as file:
            own = {
                name: file[name] for name in names if isinstance(file.get(name, getlink=True), h5py.HardLink)
            }
            check(
                max(
                    [
                        0,
                        *(
                            np.prod(array.shape, dtype=float) * 8
                            for array in own.values()
                            if hasattr(array, "shape")
                        ),
                    ]
                )
            )
            found = {name: file.attrs[name] for name in names if name in file.attrs}
            return {
                name: np.asarray(value)
                for name, value in (found | {name: own[name][()] for name in own}).items()
            }
    if suffix == ".mat":
        from scipy.io import loadmat
        from scipy.io.matlab import MatReadError

        check(path.stat().st_size)
        try:
            return {
                name: value for name, value in loadmat(path, variable_names=names).items() if name in names
            }
        except (MatReadError, NotImplementedError) as error:
            raise ValueError(error) from None
    if suffix != ".npz":
        raise InputError(f"{path}: the suffix must name the format: .npz, .mat or .h5.")
    with zipfile.ZipFile(path) as archive:
        members = {name: f"{name}.npy" for name in names if f"{name}.npy" in archive.namelist()}
        check(max([0, *(archive.getinfo(member).file_size for member in members.values())]))
        return {
            name: npy.read_array(archive.open(member), allow_pickle=False) for name, member in members.items()
        }
