"""A run's results for NumPy, MATLAB and spreadsheets."""

import math
import zipfile
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from ota.arrays import Complex
from ota.errors import InputError
from ota.files import replacing
from ota.results.header import FORMAT_VERSION
from ota.results.run import Run, pad_positions
from ota.results.statistics import decibels
from ota.results.tables import write_csv

MAX_MAT_BYTES = 2**31 - 2**20
"""MATLAB's limit on one variable of a level 5 file, less room for its header."""

CSV_COLUMNS = (
    *("index", "slot", "start_sample", "ue", "layer", "port", "cdm_group", "codeword", "ptrs_port"),
    *("sinr_db", "evm_percent", "power_db", "delay_ns", "nmse_db", "crc_ok", "cfo_hz", "clock_ppm"),
    *("evm_reference", "name", "radio", "labels", "format_version"),
)


def export(run: Run, out: Path) -> str:
    """Write the format that the suffix of `out` names, and return what was written, in words."""
    suffix = out.suffix.lower()
    if suffix == ".csv":
        write_csv(out, _rows(run), CSV_COLUMNS)
        return f"a row for each of {run.summary['slots_received']} slots and {len(run.header.ports)} ports"
    if suffix not in (".npz", ".mat"):
        raise InputError(
            f"{out}: the suffix must name the format: .npz or .mat for the channel, .csv for a table."
        )
    shape, variables = _describe_channel(run)
    with replacing(out) as partial:
        (_write_npz if suffix == ".npz" else _write_mat)(partial, run, shape, variables)
    return f"h[slot, rx, port, dmrs_symbol, subcarrier] of shape {shape}"


def _describe_channel(run: Run) -> tuple[tuple[int, ...], dict[str, Any]]:
    """Return the shape of h and every other variable."""
    header = run.header
    slots = [
        (kept.index, kept.slot, kept.start_sample, kept.cfo_hz, kept.dmrs_positions, kept.noise_power)
        for kept in run.details()
    ]
    if not slots:
        raise run.no_channel()
    index, slot, start_sample, cfo_hz, positions, noise_power = zip(*slots, strict=True)
    most = max(map(len, positions))
    shape = (len(slots), len(noise_power[0]), len(header.ports), most, len(header.allocated_subcarriers))
    return shape, {
        "start_sample": np.array(start_sample, dtype=np.int64),
        "index": np.array(index),
        "slot": np.array(slot),
        "cfo_hz": np.array(cfo_hz),
        "noise_power": np.array(noise_power),
        "dmrs_symbol": np.array([[*symbols, *[-1] * (most - len(symbols))] for symbols in positions]),
        "subcarrier": np.array(header.allocated_subcarriers),
        "ue": np.array([layer.ue for layer in header.ports]),
        "port": np.array([layer.port for layer in header.ports]),
        "sample_rate_hz": header.sample_rate_hz,
        "scs_hz": 1e3 * header.scs_khz,
        "frequency_hz": header.frequency_hz,
        "radio": header.radio,
        "labels": "; ".join(run.summary["labels"]),
        "format_version": FORMAT_VERSION,
    }


def _channel_slots(run: Run, shape: tuple[int, ...]) -> Iterator[Complex]:
    subcarriers = np.array(run.header.allocated_subcarriers)
    for _, kept in zip(range(shape[0]), run.details(), strict=False):
        yield pad_positions(kept.h[..., subcarriers], shape[3])


def _write_npz(path: Path, run: Run, shape: tuple[int, ...], variables: dict[str, Any]) -> None:
    """As numpy.savez, but a slot at a time: h may be larger than the memory."""
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("h.npy", "w", force_zip64=True) as file:
            npy.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": shape})
            for h in _channel_slots(run, shape):
                file.write(h.tobytes())
        for name, value in variables.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, np.asarray(value), allow_pickle=False)


def _write_mat(path: Path, run: Run, shape: tuple[int, ...], variables: dict[str, Any]) -> None:
    from scipy.io import savemat

    size = 8 * math.prod(shape)
    if size > MAX_MAT_BYTES:
        raise InputError(
            f"{run.path}: its channel takes {size / 2**30:.1f} GiB, and a .mat variable holds 2 GiB.\n"
            "Export to .npz, or repeat the run with a larger record.channel_every."
        )
    h = np.empty(shape, np.complex64)
    for position, one in enumerate(_channel_slots(run, shape)):
        h[position] = one
    with path.open("wb") as file:
        savemat(file, {"h": h, **variables})


def _rows(run: Run) -> Iterator[dict[str, Any]]:
    header = run.header
    whole_run = {
        "name": header.name,
        "radio": header.radio,
        "labels": "; ".join(run.summary["labels"]),
        "format_version": FORMAT_VERSION,
    }
    layers: list[dict[str, Any]] = [asdict(layer) | whole_run for layer in header.ports]
    for index, (result, nmse) in enumerate(run.results()):
        passed = {(block.ue, block.codeword): block.crc_ok for block in result.blocks}
        with np.errstate(divide="ignore", invalid="ignore"):
            nmse_db = None if nmse is None else decibels(nmse[0] / nmse[1])
        for port, layer in enumerate(layers):
            yield layer | {
                "index": index,
                "slot": result.slot,
                "start_sample": result.start_sample,
                "sinr_db": result.port_sinr_db[port],
                "evm_percent": result.port_evm_percent[port],
                "power_db": result.port_power_db[port],
                "delay_ns": np.float32(1e9 * result.port_delay_s[port]),
                "nmse_db": None if nmse_db is None else np.float32(nmse_db[port]),
                "crc_ok": passed.get((layer["ue"], layer["codeword"])),
                "cfo_hz": result.cfo_hz,
                "clock_ppm": result.clock_ppm,
                "evm_reference": result.evm_reference if result.evm_percent >= 0 else None,
            }
