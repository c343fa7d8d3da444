"""Write an experiment's waveform to a file."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
from rich.filesize import decimal

from ota.errors import InputError
from ota.files import replacing
from ota.plan.frame import Plan
from ota.plan.payload import Payload
from ota.radio.base import Block
from ota.recordings.sample_files import SAMPLE_FILES, write_samples
from ota.tx.transmitter import Transmitter

FORMAT_VERSION = 1
# A MATLAB v5 variable stops at 2 GiB, and both array formats are built in memory.
MAX_ARRAY_BYTES = 2 * 10**9
_MAX_PAYLOAD_BYTES = 16 << 20
_ARRAY_SUFFIXES = (".npz", ".mat")
_SIGMF_SUFFIXES = (".sigmf-meta", ".sigmf-data")
_SAMPLE_BYTES = np.dtype(np.complex64).itemsize


def generate(plan: Plan, out: Path, first_slot: int = 0, payload: Path | None = None) -> dict[str, Any]:
    """Write the slots from `first_slot` on, in the format that `out` ends in, and return a summary."""
    suffix = out.suffix.lower()
    if suffix not in (*_ARRAY_SUFFIXES, *_SIGMF_SUFFIXES, *SAMPLE_FILES):
        raise InputError(
            f"{out}: the name does not say what to write.\n"
            "End it in .npz, .mat, .sigmf-meta, .cf32, .ci16, .wav or .wv."
        )
    slots = plan.experiment.slots
    if not 0 <= first_slot < len(plan.slots):
        raise InputError(
            f"--first-slot: a frame has no slot {first_slot} at {plan.ofdm.scs_khz} kHz.\nUse 0 to "
            f"{len(plan.slots) - 1}."
        )
    samples = plan.ofdm.slot_start(first_slot + slots) - plan.ofdm.slot_start(first_slot)
    _check_size(plan, out, slots, samples)
    transmitter = Transmitter(plan, None if payload is None else _read_payload(plan, first_slot, payload))

    counts = range(first_slot, first_slot + slots)
    files, scale = [out], 1.0
    if suffix in _ARRAY_SUFFIXES:
        _write_arrays(out, _arrays(transmitter, counts, samples))
    elif suffix in SAMPLE_FILES:
        files, scale = write_samples(
            out,
            lambda: (transmitter.samples(count % len(plan.slots)) for count in counts),
            samples,
            plan.ofdm.sample_rate_hz,
            plan.experiment.carrier.frequency_hz,
        )
    else:
        _write_sigmf(out, transmitter, counts)
    notes = list(plan.notes)
    used = [slot for slot, grants in enumerate(plan.slots) if grants or plan.srs_grid(slot).any()]
    if not any(count % len(plan.slots) in used for count in counts):
        notes.append(f"No UE is scheduled in the slots that were written. Use --first-slot {used[0]}.")
    if suffix == ".wv" and slots % len(plan.slots):
        notes.append(f"A generator loops the file. For unbroken slot numbers, use --slots {len(plan.slots)}.")
    return {
        "format_version": FORMAT_VERSION,
        "file": str(files[0]),
        "files": [str(file) for file in files],
        "scale": scale,
        "first_slot": first_slot,
        "slots": slots,
        "antennas": plan.antennas,
        "layers": len(plan.layers),
        "samples": samples,
        "sample_rate_hz": plan.ofdm.sample_rate_hz,
        "transport_blocks": _transport_blocks(plan, first_slot),
        "notes": notes,
        "non_standard": list(plan.non_standard),
    }


def _transport_blocks(plan: Plan, slot: int) -> list[dict[str, int]]:
    return [
        {"ue": grant.ue.index, "codeword": codeword.index, "bits": codeword.transport.size}
        for grant in plan.slots[slot]
        for codeword in grant.layout.codewords
        if codeword.index == codeword.transport_block
    ]


def _check_size(plan: Plan, out: Path, slots: int, samples: int) -> None:
    size = _SAMPLE_BYTES * plan.antennas * samples
    if out.suffix.lower() in _ARRAY_SUFFIXES:
        grids = plan.antennas + 2 * len(plan.layers) + len(plan.srs_grid(0))
        size += _SAMPLE_BYTES * slots * grids * plan.ofdm.symbols_per_slot * plan.ofdm.subcarriers
        if size > MAX_ARRAY_BYTES:
            raise InputError(
                f"{out}: {slots:,} slots take {decimal(size)}, and the limit for arrays is "
                f"{MAX_ARRAY_BYTES / 1e9:g} GB.\n"
                f"Use --slots {max(1, slots * MAX_ARRAY_BYTES // size - 1)} or fewer, "
                "or write .sigmf-meta or .cf32."
            )
    free = shutil.disk_usage(next(folder for folder in out.absolute().parents if folder.is_dir())).free
    if size > free:
        raise InputError(
            f"{out}: {slots:,} slots take {decimal(size)}, and the disk has {decimal(free)} free.\n"
            "Use fewer --slots: the waveform repeats after one frame."
        )


def _read_payload(plan: Plan, slot: int, path: Path) -> Payload:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_PAYLOAD_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(data) > _MAX_PAYLOAD_BYTES:
        raise InputError(f"{path}: is over {_MAX_PAYLOAD_BYTES >> 20} MB, more than any slot carries.")
    try:
        return Payload.with_blocks(plan, slot, data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _arrays(transmitter: Transmitter, counts: range, samples: int) -> dict[str, Any]:
    plan, ofdm = transmitter.plan, transmitter.plan.ofdm
    slots = [count % len(plan.slots) for count in counts]
    waveform = np.empty((plan.antennas, samples), np.complex64)
    grid, dmrs, ptrs = (
        np.empty((len(slots), size, ofdm.symbols_per_slot, ofdm.subcarriers), np.complex64)
        for size in (plan.antennas, len(plan.layers), len(plan.layers))
    )
    start = 0
    for index, slot in enumerate(slots):
        stop = start + ofdm.slot_lengths[slot]
        waveform[:, start:stop], start = transmitter.samples(slot), stop
        grid[index] = transmitter.grid(slot)
        dmrs[index], ptrs[index] = transmitter.reference_signals(slot)
    return {
        "format_version": FORMAT_VERSION,
        "waveform": waveform,
        "grid": grid,
        "dmrs": dmrs,
        "ptrs": ptrs,
        "srs": np.array([plan.srs_grid(slot) for slot in slots]),
        "sample_rate_hz": float(ofdm.sample_rate_hz),
        "slot": np.array(slots),
        "non_standard": "\n".join(plan.non_standard),
    }


def _write_arrays(out: Path, arrays: dict[str, Any]) -> None:
    with replacing(out) as partial, partial.open("wb") as file:
        if out.suffix.lower() == ".npz":
            np.savez(file, **arrays)
        else:
            from scipy.io import savemat

            savemat(file, arrays)


def _write_sigmf(out: Path, transmitter: Transmitter, counts: range) -> None:
    from ota.recordings.writer import RecordingWriter

    plan = transmitter.plan
    writer = RecordingWriter(out, plan, plan.antennas, ["generated"])
    start = 0
    for count in counts:
        samples = transmitter.samples(count % len(plan.slots))
        writer.write(Block(samples, start))
        start += samples.shape[1]
    writer.close()
