"""pyadi-iio's sample buffers, which libiio 0 and libiio 1 hold in different ways."""

from typing import Any

import numpy as np
import scipy.fft

from ota.arrays import Complex

KERNEL_BUFFERS = 4
"""libiio's default."""
_MAX_CLOCK_ERROR = 150e-6
_MIN_REPETITION = 0.3
"""Normalized correlation that counts as the same frame again."""


def push_cyclic(sdr: Any, samples: Any) -> None:
    sdr.tx_cyclic_buffer = True
    sdr.tx(samples)


def close_tx(sdr: Any) -> None:
    """With libiio 1, pyadi's own call leaves the block that the DAC repeats."""
    sdr._tx_block = sdr._tx_buf_stream = None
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
