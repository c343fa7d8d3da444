"""The size and coding of a transport block."""

import math
from dataclasses import dataclass

# TS 38.214 Table 5.1.3.2-1.
_SMALL_SIZES = (
    *range(24, 192, 8), *range(192, 384, 16), *range(384, 576, 24), *range(576, 768, 32),
    768, 808, 848, 888, 928, 984, 1032, 1064, 1128, 1160, 1192, 1224, 1256, 1288, 1320, 1352, 1416, 1480,
    1544, 1608, 1672, 1736, 1800, 1864, 1928, 2024, 2088, 2152, 2216, 2280, 2408, 2472, 2536, 2600, 2664,
    2728, 2792, 2856, 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)  # fmt: skip
# TS 38.212 Table 5.4.2.1-1.
_LIMITED_BUFFER_PRBS = (32, 66, 107, 135, 162, 217, 273)


@dataclass(frozen=True)
class TransportFormat:
    """All that encoding and decoding a transport block depend on, but the redundancy version."""

    size: int
    """Payload bits."""
    code_rate: float
    modulation_order: int
    """Bits a symbol; 1 is pi/2-BPSK."""
    layers: int
    coded_bits: int
    limited_buffer_size: int | None = None
    """TBS_LBRM of TS 38.212 5.4.2.1; None for the full buffer."""


def transport_block_size(
    res_per_prb: int, prbs: int, code_rate: float, modulation_order: int, layers: int
) -> int:
    """Return the payload bits of a transport block (TS 38.214 5.1.3.2, 6.1.4.2).

    `res_per_prb` is N'_RE: the allocation's elements in one PRB, less the CDM groups without data and
    xOverhead. PTRS and SS blocks are not taken off.
    """
    bits = min(156, res_per_prb) * prbs * code_rate * modulation_order * layers
    if bits <= 3824:
        step = 2 ** max(3, int(max(bits, 1)).bit_length() - 7)
        return next(size for size in _SMALL_SIZES if size >= bits // step * step)
    step = 2 ** (int(bits - 24).bit_length() - 6)
    with_crc = max(3840, step * math.floor((bits - 24) / step + 0.5)) + 24
    if code_rate <= 0.25:
        blocks = math.ceil(with_crc / 3816)
    else:
        blocks = math.ceil(with_crc / 8424) if with_crc > 8448 else 1
    return 8 * blocks * math.ceil(with_crc / (8 * blocks)) - 24


def limited_buffer_size(bandwidth_prbs: int, max_layers: int, mcs_table: str) -> int:
    """Return TBS_LBRM (TS 38.212 5.4.2.1) for the widest bandwidth part and the most layers of a UE."""
    prbs = next((prbs for prbs in _LIMITED_BUFFER_PRBS if prbs >= bandwidth_prbs), 273)
    return transport_block_size(156, prbs, 948 / 1024, 8 if mcs_table == "qam256" else 6, min(max_layers, 4))
