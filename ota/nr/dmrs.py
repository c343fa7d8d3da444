"""DMRS ports, cover codes and sequences (TS 38.211 6.4.1.1, 7.4.1.1). Ports count from 0 on both links."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ota.arrays import Index
from ota.nr.sequences import symbol_seed

Link = Literal["uplink", "downlink"]
DmrsType = Literal["type1", "type2", "etype1", "etype2"]

_LEGACY_CODES = ((1, 1, 1, 1), (1, -1, 1, -1))
_ENHANCED_CODES = {
    "uplink": ((1, 1j, -1, -1j), (1, -1j, -1, 1j)),
    "downlink": ((1, 1, -1, -1), (1, -1, -1, 1)),
}
_POWER_DB = {1: 0.0, 2: 3.0, 3: 4.77}


@dataclass(frozen=True)
class CoverCode:
    cdm_group: int
    frequency: tuple[complex, ...]
    """w_f over four pilots; a length-2 code appears twice."""
    time: tuple[int, int]


def is_enhanced(dmrs_type: DmrsType) -> bool:
    return dmrs_type.startswith("e")


def cdm_group_count(dmrs_type: DmrsType) -> int:
    return 2 if dmrs_type.endswith("1") else 3


def cdm_group(dmrs_type: DmrsType, port: int) -> int:
    return port // 2 % cdm_group_count(dmrs_type)


def uses_time_cover(dmrs_type: DmrsType, port: int) -> bool:
    """Say whether a port has w_t = (+1, -1), and so needs two symbols."""
    return port // (2 * cdm_group_count(dmrs_type)) % 2 == 1


def ports_of(dmrs_type: DmrsType, length: int = 2) -> tuple[int, ...]:
    """Return the ports that `length` front-loaded symbols offer (Tables 6.4.1.1.3-5, 7.4.1.1.2-5)."""
    count = cdm_group_count(dmrs_type) * (8 if is_enhanced(dmrs_type) else 4)
    return tuple(port for port in range(count) if length == 2 or not uses_time_cover(dmrs_type, port))


def cover_code(link: Link, dmrs_type: DmrsType, port: int) -> CoverCode:
    """Return the frequency and time weights of a DMRS port (TS 38.211 6.4.1.1.3, 7.4.1.1.2)."""
    if port not in ports_of(dmrs_type):
        raise ValueError(f"DMRS {dmrs_type} has no port {port}")
    codes = _LEGACY_CODES if port < 4 * cdm_group_count(dmrs_type) else _ENHANCED_CODES[link]
    time = (1, -1) if uses_time_cover(dmrs_type, port) else (1, 1)
    return CoverCode(cdm_group(dmrs_type, port), codes[port % 2], time)


def subcarrier_groups(dmrs_type: DmrsType, k: Index) -> Index:
    """Return the CDM group of each subcarrier."""
    return k % 2 if cdm_group_count(dmrs_type) == 2 else k % 6 // 2


def sequence_indices(dmrs_type: DmrsType, k: Index) -> Index:
    """Return the m of r(m) on subcarriers counted from the reference point. Its weight is w_f(m mod 4)."""
    return k // 2 if cdm_group_count(dmrs_type) == 2 else 2 * (k // 6) + k % 2


def sequence_seed(
    symbol_in_frame: int, scrambling_ids: tuple[int, int], n_scid: int, group: int, per_group: bool
) -> int:
    """Return c_init for CP-OFDM; `per_group` is the Rel-16 option (6.4.1.1.1.1, 7.4.1.1.1)."""
    if not per_group:
        group = 0
    if group == 1:
        n_scid = 1 - n_scid
    return symbol_seed(symbol_in_frame, scrambling_ids[n_scid], n_scid, group)


def amplitude(cdm_groups_without_data: int) -> float:
    """Return DMRS over data, from the decibels as printed (TS 38.214 Tables 4.1-1, 6.2.2-1)."""
    return float(np.power(10, _POWER_DB[cdm_groups_without_data] / 20))
