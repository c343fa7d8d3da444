"""Scrambling, modulation and layer mapping in one pass (TS 38.211 6.3.1.1 to 6.3.1.3, 7.3.1.1 to 7.3.1.3)."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Bits, Complex
from ota.dsp.kernel import kernel
from ota.nr.modulation import constellation, modulate
from ota.nr.sequences import gold

# Times this, eight bytes of one bit each leave those bits in the top byte, first bit highest.
_GATHER_BITS = np.uint64(0x8040201008040201)
_scrambler = lru_cache(maxsize=64)(gold)


def map_codeword(coded: Bits, scrambling_seed: int, order: int, layers: int) -> Complex:
    """Return the symbols of a codeword's bits, [layer, element]."""
    padded = np.empty(len(coded) + 8, np.uint8)
    padded[-8:] = 0
    scrambled = np.bitwise_xor(coded, _scrambler(scrambling_seed, len(coded)), out=padded[:-8])
    if order == 1:
        return np.ascontiguousarray(modulate(scrambled, order).reshape(-1, layers).T)
    shape, strides = (layers, len(coded) // (order * layers)), (order, order * layers)
    symbols = np.empty(shape, np.complex64)
    _look_up(np.ndarray(shape, "<u8", padded, strides=strides), constellation(order), order, symbols)
    return symbols


@kernel
def _look_up(words: NDArray[np.uint64], points: Complex, order: int, symbols: Complex) -> None:
    shift = np.uint64(64 - order)
    for layer in range(words.shape[0]):
        for element in range(words.shape[1]):
            symbols[layer, element] = points[words[layer, element] * _GATHER_BITS >> shift]
