"""From received bits back to a transport block: rate recovery, soft combining, decoding and the CRCs."""

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Bits
from ota.dsp.kernel import kernel
from ota.nr.coding.segmentation import segment, symbols_per_block
from ota.nr.coding.transport import TransportFormat
from ota.rx.decoding.ldpc_decoder import LLR_LIMIT, LLR_SCALE, Soft, decode_blocks, empty_llrs

# No single reception may be so sure of a bit that its checks cannot overrule it.
_RECEPTION_LIMIT = 20 * LLR_SCALE


class SoftBuffer:
    """All that has been heard of one transport block."""

    def __init__(self, transport: TransportFormat) -> None:
        self._size = transport.size
        self._segmentation = segmentation = segment(transport)
        self._llrs = empty_llrs(segmentation.code, segmentation.blocks)
        self._llrs[:, segmentation.filler.start : segmentation.filler.stop] = LLR_LIMIT
        self._bits = np.zeros((segmentation.blocks, segmentation.block_size), np.uint8)
        self._passed = np.zeros(segmentation.blocks, np.bool_)

    def add(self, llrs: NDArray[np.float32], transport: TransportFormat, rv: int) -> None:
        """Combine one reception: descrambled ln(P(0)/P(1)), [bit of the symbol, modulation symbol].

        Its format may differ from the first one's in the number of coded bits.
        """
        symbols = symbols_per_block(transport)
        if transport.size != self._size or llrs.shape != (transport.modulation_order, symbols.sum()):
            raise ValueError(f"soft bits of shape {llrs.shape} do not fit {transport} in this buffer")
        runs = np.array([(run.start, run.stop) for run in self._segmentation.circular_buffer(rv)], np.int64)
        _accumulate(np.ascontiguousarray(llrs, np.float32), symbols, runs, self._llrs)

    def decode(self, iterations: int) -> tuple[Bits, bool]:
        """Return the payload and whether every CRC holds. Passed code blocks stay as they are."""
        segmentation = self._segmentation
        crc = segmentation.block_crc
        decode_blocks(segmentation.code, self._llrs, crc, iterations, self._bits, self._passed)
        if segmentation.blocks == 1:
            return self._bits[0, : self._size].copy(), bool(self._passed[0])
        joined = self._bits[:, : -crc.length].ravel()
        if self._passed.all() and not segmentation.transport_crc.holds(joined):
            self._passed[:] = False
        return joined[: self._size], bool(self._passed.all())


@kernel(fastmath={"contract", "nsz"})
def _accumulate(
    llrs: NDArray[np.float32], symbols: NDArray[np.int64], runs: NDArray[np.int64], buffers: Soft
) -> None:
    """Add each block's bits round its circular buffer. Reading `llrs` by rows undoes the bit interleaver."""
    limit = np.float32(_RECEPTION_LIMIT)
    first_symbol = 0
    for block in range(len(symbols)):
        run, position = 0, runs[0, 0]
        for bit in range(len(llrs)):
            taken = 0
            while taken < symbols[block]:
                count = min(symbols[block] - taken, runs[run, 1] - position)
                source, target = llrs[bit, first_symbol + taken :], buffers[block, position:]
                for k in range(count):
                    scaled = source[k] * np.float32(LLR_SCALE)
                    scaled = scaled if scaled == scaled else np.float32(0)
                    total = np.int32(np.rint(min(max(scaled, -limit), limit))) + target[k]
                    target[k] = min(max(np.int32(total), np.int32(-LLR_LIMIT)), np.int32(LLR_LIMIT))
                taken += count
                position += count
                if position == runs[run, 1]:
                    run = (run + 1) % len(runs)
                    position = runs[run, 0]
        first_symbol += symbols[block]
