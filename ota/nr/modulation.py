"""The modulation mapper (TS 38.211 5.1), and the spectral shaping of pi/2-BPSK."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Bits, Complex

DEFAULT_SHAPING = (0.28, 1.0, 0.28)


@cache
def constellation(order: int) -> Complex:
    """Return the QAM point of each `order` bits, first bit highest, at unit mean power; `order` is even."""
    signs = 1 - 2 * ((np.arange(2**order)[:, None] >> np.arange(order)[::-1]) & 1)
    levels = np.zeros((2**order, 2))
    for depth in range(order // 2):
        levels = signs[:, order - 2 * depth - 2 : order - 2 * depth] * (2**depth - levels)
    points = ((levels[:, 0] + 1j * levels[:, 1]) / np.sqrt(2 * (2**order - 1) / 3)).astype(np.complex64)
    points.flags.writeable = False
    return points


def modulate(bits: Bits, order: int) -> Complex:
    """Return a symbol for each `order` bits; order 1 is pi/2-BPSK."""
    if order == 1:
        symbols = constellation(2)[3 * bits]
        symbols[1::2] *= 1j
        return symbols
    labels = bits[::order].copy()
    for position in range(1, order):
        labels += labels
        labels += bits[position::order]
    return constellation(order).take(labels)


def shaping_response(taps: Sequence[float], subcarriers: int) -> NDArray[np.complex128]:
    """Return the gain on each subcarrier of an allocation, at unit mean power.

    The taps are one DFT sample apart, and the filter is centred on the allocation:
    [0.28, 1, 0.28] gives 1 - 0.56 cos(2 pi k / subcarriers).
    """
    delays = np.arange(len(taps)) - (len(taps) - 1) / 2
    frequencies = np.arange(subcarriers) / subcarriers - 0.5
    response = np.exp(-2j * np.pi * np.outer(frequencies, delays)) @ (taps / np.abs(taps).max())
    return response / np.sqrt(np.mean(np.abs(response) ** 2))
