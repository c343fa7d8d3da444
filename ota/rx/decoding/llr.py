"""Soft bits from equalized symbols, weighted by each one's SINR and by the noise found around it."""

import numpy as np
from numpy.typing import NDArray

from ota.arrays import Complex, Index
from ota.dsp.kernel import kernel
from ota.rx.decoding.local_noise import LEAST_VARIANCE, local_noise_factors

Floats = NDArray[np.float32]


def demap(symbols: Complex, noise: Floats, elements: Index, modulation_order: int) -> Floats:
    """Return ln(P(0)/P(1)) of one codeword, [bit of the symbol, modulation symbol], still scrambled.

    `symbols` are unbiased and `noise` is their predicted 1/SINR, both [codeword's layer, symbol, subcarrier].
    A symbol that is zero or not finite, or whose noise is not finite, is erased.
    """
    layers, slot_symbols, subcarriers = symbols.shape
    if noise.shape != symbols.shape or elements.max() >= slot_symbols * subcarriers:
        raise ValueError(f"symbols {symbols.shape} and noise {noise.shape} do not cover the codeword")
    axis_bits = max(modulation_order // 2, 1)
    amplitudes, variances, cells = _gather(
        np.ascontiguousarray(symbols, np.complex64).reshape(layers, -1),
        np.ascontiguousarray(noise, np.float32).reshape(layers, -1),
        np.array(elements, np.int64),
        modulation_order,
    )
    factors = local_noise_factors(amplitudes, variances, cells, (slot_symbols, subcarriers // 12), axis_bits)
    return max_log(amplitudes, variances * factors.take(cells), axis_bits)


@kernel(error_model="numpy")
def _gather(
    symbols: Complex, noise: Floats, elements: NDArray[np.int64], order: int
) -> tuple[Floats, Floats, NDArray[np.int64]]:
    """Undo the layer mapping, and scale so that the constellation has the levels ±1, ±3, ... on each axis.

    Returns amplitudes [axis, symbol], each symbol's noise variance on one axis (infinite if it is erased),
    and its cell: OFDM symbol * PRBs + PRB.
    """
    layers = len(symbols)
    power = np.float32(1 if order == 1 else 2 * (2**order - 1) / 3)
    scale = np.sqrt(power)
    amplitudes = np.empty((2, layers * len(elements)), np.float32)
    variances = np.empty(layers * len(elements), np.float32)
    cells = np.empty(layers * len(elements), np.int64)
    for i in range(len(elements)):
        element = np.uint64(elements[i])
        for layer in range(layers):
            n = np.uint64(i * layers + layer)
            value, variance = symbols[layer, element], noise[layer, element] * power * np.float32(0.5)
            size = abs(value.real) + abs(value.imag)
            usable = 0 < size < 1e15 and variance < np.inf
            amplitudes[0, n] = value.real * scale if usable else np.float32(0)
            amplitudes[1, n] = value.imag * scale if usable else np.float32(0)
            variances[n] = max(variance, np.float32(LEAST_VARIANCE)) if usable else np.float32(np.inf)
            cells[n] = element // np.uint64(12)
    if order > 1:
        return amplitudes, variances, cells
    # pi/2-BPSK lies on the diagonal (1 + j) for even symbols and (-1 + j) for odd ones.
    for k in range(len(cells)):
        amplitudes[0, k] = (amplitudes[1, k] + (1 - 2 * (k % 2)) * amplitudes[0, k]) * np.sqrt(0.5)
    return amplitudes[:1], variances, cells


@kernel(error_model="numpy")
def max_log(amplitudes: Floats, variances: Floats, axis_bits: int) -> Floats:
    """Return the max-log ratios [bit of the symbol, symbol] for the Gray mapping of TS 38.211 5.1.

    The first bit of an axis is its sign. Folding the axis about the middle of one half leaves the same
    problem with half the levels, and its sign is the next bit.
    """
    axes, count = amplitudes.shape
    llrs = np.empty((axes * axis_bits, count), np.float32)
    weights, folded = np.empty(count, np.float32), np.empty(count, np.float32)
    for n in range(count):
        weights[n] = np.float32(2) / variances[n]
    for axis in range(axes):
        for n in range(count):
            folded[n] = amplitudes[axis, n]
        for bit in range(axis_bits):
            middle, ratios = np.float32(1 << (axis_bits - bit - 1)), llrs[bit * axes + axis]
            for n in range(count):
                size = abs(folded[n])
                nearest = min(np.floor(size * np.float32(0.5)), middle - np.float32(1))
                ratios[n] = np.copysign((nearest + np.float32(1)) * (size - nearest), folded[n]) * weights[n]
                folded[n] = middle - size
    return llrs
