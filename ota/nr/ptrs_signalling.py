"""The density and power of PTRS (TS 38.214 4.1, 5.1.6.3, 6.2.3), and the proposed RE offsets."""

from bisect import bisect_right
from collections.abc import Sequence
from math import log10

from ota.nr.codebooks import Coherence
from ota.nr.dmrs import DmrsPattern
from ota.nr.ptrs import re_offset

LOWEST_DEFAULT_DOWNLINK_MCS = {"qam64": 10, "qam256": 5, "qam64lowse": 15}
LOWEST_DEFAULT_DOWNLINK_PRBS = 3
GROUP_PATTERNS = ((2, 2), (2, 4), (4, 2), (4, 4), (8, 4))
"""Groups and samples in a group (Table 6.2.3.2-1)."""

# For 1 to 8 layers, as the tables print them.
_LAYERS_DB = (0.0, 3.0, 4.77, 6.0, 7.0, 7.78, 8.45, 9.0)
# Ports 8 and 9 of eType1; 10 and 11 lie one subcarrier higher. For eType2 both proposals are the standard.
_PROPOSED_OFFSETS = {"example1": ((6, 8, 0, 2), (8, 10, 2, 4)), "example2": ((8, 0, 2, 6), (4, 8, 10, 2))}


def time_density(mcs: int, thresholds: Sequence[int]) -> int | None:
    """Return L, or None for no PTRS (Tables 5.1.6.3-1, 6.2.3.1-1)."""
    return (None, 4, 2, 1)[bisect_right(thresholds, mcs)]


def frequency_density(prbs: int, thresholds: Sequence[int]) -> int | None:
    """Return K, or None for no PTRS (Tables 5.1.6.3-2, 6.2.3.1-2)."""
    return (None, 2, 4)[bisect_right(thresholds, prbs)]


def group_pattern(prbs: int, thresholds: Sequence[int]) -> tuple[int, int] | None:
    """Return the groups and samples in a group with transform precoding, or None (Table 6.2.3.2-1)."""
    return (None, *GROUP_PATTERNS)[bisect_right(thresholds, prbs)]


def is_too_short(uplink: bool, symbols: int, density: int) -> bool:
    """Tell whether an allocation drops PTRS of this time density."""
    if uplink:
        return density > 1 and symbols <= density
    return (symbols == 2 and density > 1) or symbols == density == 4


def downlink_boost_db(layers: int) -> float:
    """Return PTRS over one layer's data, from the layers that share the port (Tables 4.1-2, 4.1-2A)."""
    return _LAYERS_DB[layers - 1]


def uplink_boost_db(rank: int, ptrs_ports: int, coherence: Coherence, state: int) -> float:
    """Table 6.2.3.1-3, for up to 4 antenna ports."""
    if state == 1 or coherence == "full" or rank == 1:
        return _LAYERS_DB[rank - 1]
    return 3.0 * ptrs_ports - (0 if (rank, coherence) == (4, "partial") else 3)


def eight_port_boost_db(rank: int, ptrs_ports: int, coherent_layers: int, state: int) -> float:
    """Table 6.2.3.1-3A. `coherent_layers` are those of the antenna group that carries the PTRS port."""
    return 10 * log10(rank if state == 1 else coherent_layers * ptrs_ports)


def two_panel_boost_db(panel_layers: int, ptrs_ports: int, coherence: Coherence, state: int) -> float:
    """Table 6.2.3.1-3B."""
    return 3.0 * ptrs_ports - (0 if panel_layers > 1 and (state == 1 or coherence == "full") else 3)


def subcarrier(pattern: DmrsPattern, port: int, offset: int, table: str = "standard") -> int:
    """Return k_RE, by the standard's table or a proposed one."""
    if table != "standard" and pattern.name == "etype1" and pattern.codes[port].rel18:
        return _PROPOSED_OFFSETS[table][port % 2][offset] + pattern.cdm_group(port)
    return re_offset(pattern, port, offset)
