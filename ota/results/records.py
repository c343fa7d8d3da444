"""A slot's result as it is stored: a line of slots.jsonl, and arrays in details.bin."""

import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ota.arrays import Real
from ota.errors import InputError
from ota.files import damaged
from ota.plan.resolve.adaptive import UeGrant
from ota.results.header import RunHeader
from ota.results.tally import Nmse
from ota.rx.result import BlockResult, SlotDetail, SlotResult

PORT_KEYS = ("port_evm_percent", "port_sinr_db", "port_power_db", "port_delay_s")
SCALAR_KEYS = ("cfo_hz", "clock_ppm", "timing_offset", "noise_power", "evm_percent")
BLOCK_KEYS = tuple(field.name for field in fields(BlockResult))
ARRAY_TYPES = {
    "h": "<c8",
    "grid_power": "<f4",
    "constellation": "<c8",
    "leakage": "<f4",
    "noise_power": "<f4",
    "pilots": "<c8",
}
MALFORMED = (KeyError, TypeError, ValueError, OverflowError)
"""What reading a damaged record raises. InputError is a ValueError too, and is let through first."""


@dataclass(frozen=True, slots=True, kw_only=True)
class KeptSlot(SlotDetail):
    """The detail of a slot, and which slot that was."""

    index: int
    """Its line in slots.jsonl, from 0."""
    slot: int
    start_sample: int
    cfo_hz: float


def slot_record(result: SlotResult, nmse: Nmse | None) -> dict[str, Any]:
    record = {
        "slot": result.slot,
        "start_sample": result.start_sample,
        "cfo_hz": result.cfo_hz,
        "evm_percent": result.evm_percent,
        "blocks": result.blocks,
        "evm_reference": result.evm_reference,
        "clock_ppm": result.clock_ppm,
        "timing_offset": result.timing_offset,
        "noise_power": result.noise_power,
        "port_evm_percent": result.port_evm_percent,
        "port_sinr_db": result.port_sinr_db,
        "port_power_db": result.port_power_db,
        "port_delay_s": result.port_delay_s,
        "carrier_leakage_dbc": result.carrier_leakage_dbc,
    }
    if result.grants:
        record["grants"] = result.grants
    if nmse is not None:
        record["port_error_energy"], record["port_true_energy"] = nmse
    return record


def parse_slot(record: dict[str, Any], header: RunHeader, where: str) -> tuple[SlotResult, Nmse | None]:
    """Undo `slot_record`."""

    def per_port(key: str) -> Real:
        values = np.array(record[key], dtype=float)
        if values.shape != (len(header.ports),):
            raise ValueError(f"{key} does not have one value a port")
        return values

    try:
        values: dict[str, Any] = {
            key: math.nan if record[key] is None else float(record[key]) for key in SCALAR_KEYS
        }
        if (leakage := record.get("carrier_leakage_dbc")) is not None:
            values["carrier_leakage_dbc"] = float(leakage)
        values |= {key: per_port(key) for key in PORT_KEYS}
        result = SlotResult(
            slot=int(record["slot"]),
            start_sample=int(record["start_sample"]),
            evm_reference=record["evm_reference"],
            blocks=tuple(map(_parse_block, record["blocks"])),
            grants=tuple(map(_parse_grant, record.get("grants", ()))),
            **values,
        )
        if result.evm_reference not in ("sent", "nearest"):
            raise ValueError("evm_reference is neither sent nor nearest")
        scored = "port_error_energy" in record
        return result, (per_port("port_error_energy"), per_port("port_true_energy")) if scored else None
    except MALFORMED as error:
        raise damaged(where, f"it is not a slot's result ({error!r})") from None


def _parse_grant(record: dict[str, Any]) -> UeGrant:
    tpmi, mcs = record["tpmi"], record["mcs"]
    mcs = tuple(map(int, mcs)) if isinstance(mcs, list) else int(mcs)
    return UeGrant(int(record["ue"]), int(record["rank"]), None if tpmi is None else int(tpmi), mcs)


def _parse_block(record: dict[str, Any]) -> BlockResult:
    block = BlockResult(*(record[key] for key in BLOCK_KEYS))
    counts = (block.ue, block.codeword, block.crc_ok, block.size, block.bit_errors or 0, block.transmission)
    if not all(isinstance(count, int) and count >= 0 for count in counts):
        raise ValueError("a block's counts are not whole numbers")
    return block


def detail_record(
    result: SlotResult, detail: SlotDetail, index: int, offset: int
) -> tuple[dict[str, Any], bytes]:
    """Return a line of details.jsonl, and the bytes that go at `offset` in details.bin."""
    arrays = {
        name: np.ascontiguousarray(array, dtype)
        for name, dtype in ARRAY_TYPES.items()
        if (array := getattr(detail, name)) is not None
    }
    record = {
        "index": index,
        "slot": result.slot,
        "start_sample": result.start_sample,
        "cfo_hz": result.cfo_hz,
        "dmrs_positions": detail.dmrs_positions,
        "co_scheduled_ports": detail.co_scheduled_ports,
        "offset": offset,
        "shapes": {name: array.shape for name, array in arrays.items()},
    }
    return record, b"".join(array.data for array in arrays.values())


def load_detail(record: dict[str, Any], path: Path, header: RunHeader) -> KeptSlot:
    """Undo `detail_record`, reading the arrays from the file at `path`."""
    try:
        shapes, offset = record["shapes"], int(record["offset"])
        _check_shapes(shapes, len(record["dmrs_positions"]), header)
        arrays: dict[str, Any] = {"leakage": None}
        for name, dtype in ARRAY_TYPES.items():
            if name in shapes:
                count = math.prod(shapes[name])
                end = offset + count * np.dtype(dtype).itemsize
                if not 0 <= offset <= end <= path.stat().st_size:
                    raise damaged(path, "it is shorter than its index says")
                arrays[name] = np.fromfile(path, dtype, count, offset=offset).reshape(shapes[name])
                offset = end
        return KeptSlot(
            index=int(record["index"]),
            slot=int(record["slot"]),
            start_sample=int(record["start_sample"]),
            cfo_hz=float(record["cfo_hz"]),
            dmrs_positions=tuple(map(int, record["dmrs_positions"])),
            co_scheduled_ports=tuple(map(int, record["co_scheduled_ports"])),
            **arrays,
        )
    except OSError as error:
        raise damaged(path, f"it cannot be read ({error.strerror})") from None
    except InputError:
        raise
    except MALFORMED as error:
        raise damaged(path, f"its index does not describe it ({error!r})") from None


def _check_shapes(shapes: dict[str, list[int]], positions: int, header: RunHeader) -> None:
    ports, subcarriers, antennas = len(header.ports), 12 * header.prbs, shapes["noise_power"]
    if not (
        len(antennas) == 1
        and shapes["h"] == [*antennas, ports, positions, subcarriers]
        and min(shapes["h"]) > 0
        and shapes["grid_power"] in ([12, subcarriers], [14, subcarriers])
        and shapes["constellation"][:-1] == [ports]
        and shapes.get("pilots", [*antennas, 1, subcarriers])[::2] == [*antennas, subcarriers]
        and shapes.get("leakage") in (None, [ports, ports])
    ):
        raise ValueError(f"shapes {shapes} do not fit {ports} ports and {subcarriers} subcarriers")
