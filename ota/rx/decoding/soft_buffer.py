"""From LLRs back to transport blocks: rate recovery, soft combining, decoding and the CRCs."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Bits, Index, Mask
from ota.dsp.kernel import kernel
from ota.dsp.simd_int16 import WIDTH
from ota.nr.coding.crc import Crc
from ota.nr.coding.segmentation import segment, symbols_per_block
from ota.nr.coding.transport import TransportFormat
from ota.rx.decoding.ldpc_decoder import LLR_LIMIT, Soft, decode_blocks, empty_llrs


class SoftBuffer:
    """All that has been heard of `count` transport blocks of one format."""

    def __init__(self, transport: TransportFormat, count: int = 1) -> None:
        self._size, self._count = transport.size, count
        self._segmentation = segmentation = segment(transport)
        if segmentation.block_size % 8:
            raise ValueError(f"{transport}: code blocks hold whole bytes (TS 38.214 5.1.3.2)")
        self._llrs = empty_llrs(
            segmentation.code, count * segmentation.blocks, _rate_matching(transport, 0)[2]
        )
        self._llrs[:, segmentation.filler.start : segmentation.filler.stop] = LLR_LIMIT
        self._bits = np.empty((len(self._llrs), segmentation.block_size), np.uint8)
        self._passed = np.zeros(len(self._llrs), np.bool_)

    def add(self, llrs: Soft, transport: TransportFormat, rv: int) -> None:
        """Combine one reception of each: a `Demapper`'s [transport block, bit of the symbol, symbol].

        Its format may differ from the first one's in the number of coded bits.
        """
        symbols, runs, reach = _rate_matching(transport, rv)
        order = transport.modulation_order
        if transport.size != self._size or llrs.shape != (self._count, order, transport.coded_bits // order):
            raise ValueError(f"soft bits of shape {llrs.shape} do not fit {transport} in this buffer")
        if reach > self._llrs.shape[1] - WIDTH:
            shorter, self._llrs = self._llrs, empty_llrs(self._segmentation.code, len(self._llrs))
            self._llrs[:, : shorter.shape[1]] = shorter
        _accumulate(np.ascontiguousarray(llrs, np.int16), symbols, runs, self._llrs)

    def decode(self, iterations: int) -> list[tuple[Bits, bool]]:
        """Return each packed payload, and whether all its CRCs hold. Passed code blocks stay as they are."""
        segmentation, crc = self._segmentation, self._segmentation.transport_crc
        decode_blocks(
            segmentation.code, self._llrs, segmentation.block_crc, iterations, self._bits, self._passed
        )
        packed = np.empty((self._count, (self._size + crc.length) // 8), np.uint8)
        passed = np.empty(self._count, np.bool_)
        _join(self._bits, self._passed, _byte_table(crc), packed, passed)
        return list(zip(packed[:, : self._size // 8], passed.tolist(), strict=True))


@lru_cache(maxsize=256)
def _rate_matching(transport: TransportFormat, rv: int) -> tuple[Index, Index, int]:
    """Return each code block's symbols, the runs of positions that they fill, and how far those reach."""
    runs = np.array([(run.start, run.stop) for run in segment(transport).circular_buffer(rv)], np.int64)
    symbols = symbols_per_block(transport)
    positions = np.concatenate([np.arange(*run) for run in runs])[
        : symbols.max() * transport.modulation_order
    ]
    return symbols, runs, int(positions.max(initial=0)) + 1


@lru_cache
def _byte_table(crc: Crc) -> NDArray[np.uint32]:
    """Return the remainder that each byte leaves, in the top bits of a word."""
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
    return np.bitwise_xor.reduce(bits * crc.weights(8 + crc.length)[:8], axis=1) << np.uint32(32 - crc.length)


@kernel
def _accumulate(llrs: Soft, symbols: Index, runs: Index, buffers: Soft) -> None:
    """Add each block's bits round its circular buffer. Reading `llrs` by rows undoes the bit interleaver."""
    limit, first_symbol = np.int16(LLR_LIMIT), 0
    for row in range(len(buffers)):
        which, block = divmod(row, len(symbols))
        run, position, first_symbol = 0, runs[0, 0], first_symbol if block else 0
        for bit in range(llrs.shape[1]):
            taken = 0
            while taken < symbols[block]:
                count = min(symbols[block] - taken, runs[run, 1] - position)
                source, target = llrs[which, bit, first_symbol + taken :], buffers[row, position:]
                for k in range(count):
                    target[k] = min(max(np.int16(source[k] + target[k]), np.int16(-limit)), limit)
                taken += count
                position += count
                if position == runs[run, 1]:
                    run = (run + 1) % len(runs)
                    position = runs[run, 0]
        first_symbol += symbols[block]


@kernel
def _join(bits: Bits, blocks_passed: Mask, table: NDArray[np.uint32], packed: Bits, passed: Mask) -> None:
    """Pack each transport block from its code blocks, and check its CRC."""
    blocks = len(bits) // len(packed)
    size = packed.shape[1] // blocks
    for which in range(len(packed)):
        whole = True
        for block in range(blocks):
            words, out = (
                bits[which * blocks + block, : 8 * size].view(np.uint64),
                packed[which, block * size :],
            )
            for n in range(size):
                out[n] = words[n] * np.uint64(0x8040201008040201) >> np.uint64(56)
            whole &= blocks_passed[which * blocks + block]
        remainder = np.uint32(0)
        for n in range(packed.shape[1] if whole and blocks > 1 else 0):
            remainder = np.uint32(remainder << 8 ^ table[np.uint8(remainder >> 24 ^ packed[which, n])])
        passed[which] = whole and remainder == 0
        # Code blocks that pass but do not belong together must be decoded again.
        for block in range(blocks if remainder else 0):
            blocks_passed[which * blocks + block] = False
