"""How a transport block is cut into code blocks, and which bits are sent (TS 38.212 5.2.2, 5.4.2)."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ota.nr.coding.crc import CRC16, CRC24A, CRC24B, Crc
from ota.nr.coding.ldpc import LIFTING_SETS, LdpcCode, ldpc_code
from ota.nr.coding.transport import TransportFormat

# Table 5.4.2.1-2: where each redundancy version starts in a full buffer, in columns.
_START_COLUMNS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}


@dataclass(frozen=True)
class Segmentation:
    """The code blocks of a transport block. Positions count from the first bit of the LDPC codeword."""

    code: LdpcCode
    transport_crc: Crc
    blocks: int
    block_size: int
    """K': the bits of a code block, with its CRC and without filler."""
    buffer_size: int
    """N_cb."""

    @property
    def block_crc(self) -> Crc:
        """The check that each code block ends in: a lone block has only that of the transport block."""
        return CRC24B if self.blocks > 1 else self.transport_crc

    @property
    def filler(self) -> range:
        return range(self.block_size, self.code.systematic_columns * self.code.lifting)

    def circular_buffer(self, rv: int) -> list[range]:
        """Return the positions that one turn of the buffer sends, in order, as runs (5.4.2.1)."""
        lifting, unsent = self.code.lifting, 2 * self.code.lifting
        columns = _START_COLUMNS[self.code.base_graph][rv] * self.buffer_size // (self.code.length - unsent)
        start, end = unsent + columns * lifting, unsent + self.buffer_size
        runs = [
            range(max(low, first), min(high, last))
            for low, high in ((start, end), (unsent, start))
            for first, last in ((unsent, self.filler.start), (self.filler.stop, end))
        ]
        return [run for run in runs if run]


@lru_cache(maxsize=256)
def segment(transport: TransportFormat) -> Segmentation:
    """Choose the CRC, base graph, number of code blocks and lifting size (6.2.1 to 6.2.3, 7.2.1 to 7.2.3)."""
    size, rate = transport.size, transport.code_rate
    crc = CRC24A if size > 3824 else CRC16
    total = size + crc.length
    if size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25:
        base_graph, largest = 2, 3840
        columns = 10 if total > 640 else 9 if total > 560 else 8 if total > 192 else 6
    else:
        base_graph, largest, columns = 1, 8448, 22
    blocks = 1 if total <= largest else math.ceil(total / (largest - CRC24B.length))
    if total % blocks:
        raise ValueError(f"{size} bits is not a transport block size: it does not split into {blocks} blocks")
    block_size = total // blocks + (CRC24B.length if blocks > 1 else 0)
    code = ldpc_code(base_graph, min(z for z in LIFTING_SETS if columns * z >= block_size))
    buffer_size = code.length - 2 * code.lifting
    if transport.limited_buffer_size is not None:
        buffer_size = min(buffer_size, 3 * transport.limited_buffer_size // (2 * blocks))
    return Segmentation(code, crc, blocks, block_size, buffer_size)


def symbols_per_block(transport: TransportFormat) -> NDArray[np.int64]:
    """Return E_r / Q_m, the modulation symbols of each code block (5.4.2.1)."""
    blocks = segment(transport).blocks
    each, longer = divmod(transport.coded_bits // (transport.layers * transport.modulation_order), blocks)
    return transport.layers * (each + (np.arange(blocks, dtype=np.int64) >= blocks - longer))


@lru_cache(maxsize=256)
def is_self_decodable(transport: TransportFormat, rv: int) -> bool:
    """Tell whether belief propagation can find the unsent bits from one transmission with no noise."""
    blocks = segment(transport)
    code, known = blocks.code, np.zeros(blocks.code.length, bool)
    buffer = np.concatenate([np.arange(run.start, run.stop) for run in blocks.circular_buffer(rv)])
    known[buffer[: symbols_per_block(transport)[0] * transport.modulation_order]] = True
    known[blocks.filler.start : blocks.filler.stop] = True
    # [edge, check of its row]
    bits = code.edge_columns[:, None] * code.lifting + (
        np.add.outer(code.edge_shifts, np.arange(code.lifting)) % code.lifting
    )
    while not known[: blocks.block_size].all():
        missing = ~known[bits]
        lone = np.add.reduceat(missing, code.row_starts[:-1], dtype=np.int8) == 1
        found = bits[missing & lone.repeat(np.diff(code.row_starts), axis=0)]
        if not found.size:
            return False
        known[found] = True
    return True
