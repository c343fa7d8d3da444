"""pyadi-iio's sample buffers, which libiio 0 and libiio 1 hold in different ways."""

from importlib import import_module
from typing import Any

import numpy as np
import scipy.fft

from ota.arrays import Complex

KERNEL_BUFFERS = 4
"""libiio's default."""
_MAX_CLOCK_ERROR = 150e-6
_MIN_REPETITION = 0.3
"""Normalized correlation that counts as the same frame again."""


def push_cyclic(sdr: Any, channels: list[int], steps: Complex) -> None:
    """Have the DAC repeat [channel, sample], in its own units, on channels in ascending order."""
    iio = import_module("iio")

    sdr.tx_enabled_channels, sdr.tx_cyclic_buffer = channels, True
    if iio.version[0] == 0:
        # pyadi leaves the channels of an earlier buffer enabled, which would interleave the samples wrongly.
        for channel in sdr._txdac.channels:
            if channel.scan_element:
                channel.enabled = False
        sdr.tx(list(steps) if len(channels) > 1 else steps[0])
        return
    # pyadi 0.0.21 gives libiio 1 the block's size in samples for bytes, and so sends a quarter of the frame.
    data = bytearray(np.ascontiguousarray(steps.T, np.complex64).view(np.float32).astype("<i2").tobytes())
    sdr.disable_dds()
    mask = iio.ChannelsMask(sdr._txdac)
    mask.channels = [
        sdr._txdac.find_channel(f"voltage{2 * c + rail}", True) for c in channels for rail in (0, 1)
    ]
    stream = sdr._txdac.get_buffer().open(mask)
    sdr._tx_block = iio.Block(stream, len(data))
    sdr._tx_block.write(data)
    sdr._tx_block.enqueue(cyclic=True)
    stream.started = True
    # The upload runs in a thread of libiio's, and this waits for it.
    sdr._tx_block.dequeue()


def close_tx(sdr: Any) -> None:
    """With libiio 1, pyadi's own call leaves the block that the DAC repeats."""
    sdr._tx_block = None
    sdr.tx_destroy_buffer()


def close_rx(sdr: Any) -> None:
    """With libiio 1, pyadi's own call leaves the stream, and the samples queued in it."""
    sdr._rx_stream = None
    sdr.rx_destroy_buffer()


def set_rx_queue(sdr: Any, buffers: int) -> None:
    if hasattr(sdr._rxadc, "set_kernel_buffers_count"):
        sdr._rxadc.set_kernel_buffers_count(buffers)
    else:
        sdr._rx_buffer_num_blocks = buffers


def is_torn(capture: Complex, period: int) -> bool:
    """Say whether a capture's last frame repeats its first at another lag than the samples between them."""
    first, last = (scipy.fft.fft(part - part.mean()) for part in (capture[:period], capture[-period:]))
    correlation = np.abs(scipy.fft.ifft(first * last.conj())) * period
    slip = (int(correlation.argmax()) - len(capture) + period // 2) % period - period // 2
    repeats = correlation.max() - np.median(correlation) > (
        _MIN_REPETITION * np.linalg.norm(first) * np.linalg.norm(last)
    )
    return bool(repeats and abs(slip) > 1 + _MAX_CLOCK_ERROR * len(capture))
