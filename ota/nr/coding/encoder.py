"""From a transport block to the bits of a codeword (TS 38.212 6.2, 7.2)."""

import numpy as np

from ota.arrays import Bits
from ota.nr.coding.segmentation import segment, symbols_per_block
from ota.nr.coding.transport import TransportFormat


def encode(payload: Bits, transport: TransportFormat, rv: int) -> Bits:
    """Return the `transport.coded_bits` bits that carry `payload`, before scrambling."""
    segmentation = segment(transport)
    blocks = segmentation.transport_crc.attach(payload).reshape(segmentation.blocks, -1)
    if segmentation.blocks > 1:
        blocks = segmentation.block_crc.attach(blocks)
    words = segmentation.code.encode(blocks)
    buffers = np.concatenate([words[:, run.start : run.stop] for run in segmentation.circular_buffer(rv)], 1)
    order = transport.modulation_order
    interleaved = [
        np.resize(buffer, (order, symbols)).T
        for buffer, symbols in zip(buffers, symbols_per_block(transport), strict=True)
    ]
    return np.concatenate(interleaved).ravel()
