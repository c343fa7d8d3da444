"""The MMSE equalizer's kernel."""

import numpy as np
from numba import njit

from ota.arrays import Complex, Index, Real
from ota.rx.simd import (
    LANES,
    clip,
    conj,
    first,
    get,
    load,
    put,
    real,
    reciprocal,
    splat,
    store,
    store_real,
    total,
)


@njit(cache=True, nogil=True)
def equalize_region(
    grid: Complex,
    h: Complex,
    first_slot: int,
    last_slot: int,
    whitening: Real,
    rows: Index,
    wanted: int,
    symbols: Index,
    edges: Index,
    weights: Real,
    low: int,
    high: int,
    out: Complex,
    noise: Real,
    noise_sums: Real,
) -> None:
    """Equalize subcarriers low..high-1 of some symbols by solving (H'H + I) x = H'y, and remove the bias.

    grid: [slot, rx, symbol, bin]. h: [row, slot, rx, DMRS position, subcarrier].
    whitening: 1 / noise amplitude, [slot, rx].
    rows: the rows of h that are on the air; the first `wanted` are output, the others only suppressed.
    symbols[edges[g]:edges[g + 1]] share one factorization, of the channel weights[g, row, position] * h.
    out, noise: [slot, row, symbol, subcarrier]; noise is 1 / SINR, and is left out when empty.
    noise_sums: [slot, row], added to.
    """
    _, slots, antennas, positions, width = h.shape
    _, _, slot_symbols, bins = grid.shape
    layers = len(rows)
    entries = layers * antennas
    at_dmrs = np.empty((entries * positions + 1, LANES), np.complex64)
    channel = np.empty((entries + 1, LANES), np.complex64)
    lower = np.empty((layers * layers + 1, LANES), np.complex64)
    inverse = np.empty((layers * layers + 1, LANES), np.complex64)
    scaled = np.empty((layers + 1, LANES), np.complex64)
    pivots = np.empty((layers + 1, LANES), np.complex64)
    gains = np.empty((layers + 1, LANES), np.complex64)
    variances = np.empty((layers + 1, LANES), np.complex64)
    sums = np.empty((layers + 1, LANES), np.complex64)
    received = np.empty((antennas + 1, LANES), np.complex64)
    zero, one = splat(0.0), splat(1.0)

    for slot in range(first_slot, last_slot):
        for i in range(wanted):
            put(sums, i, zero)
        for k in range(low, high, LANES):
            count = high - k
            for i in range(layers):
                for r in range(antennas):
                    scale = splat(whitening[slot, r])
                    start = ((rows[i] * slots + slot) * antennas + r) * positions * width + k
                    for d in range(positions):
                        put(
                            at_dmrs, d * entries + i * antennas + r, load(h, start + d * width, count) * scale
                        )

            for group in range(len(edges) - 1):
                for i in range(layers):
                    weight = splat(weights[group, rows[i], 0])
                    for entry in range(i * antennas, (i + 1) * antennas):
                        put(channel, entry, get(at_dmrs, entry) * weight)
                    for d in range(1, positions):
                        weight = splat(weights[group, rows[i], d])
                        for entry in range(i * antennas, (i + 1) * antennas):
                            put(
                                channel,
                                entry,
                                get(channel, entry) + get(at_dmrs, d * entries + entry) * weight,
                            )

                # H'H + I = L D L' with a unit diagonal in L; `pivots` holds 1 / D.
                for i in range(layers):
                    diagonal = one
                    for r in range(antennas):
                        value = get(channel, i * antennas + r)
                        diagonal += real(value * conj(value))
                    for j in range(i):
                        value = zero
                        for r in range(antennas):
                            value += conj(get(channel, i * antennas + r)) * get(channel, j * antennas + r)
                        for m in range(j):
                            value -= get(scaled, m) * conj(get(lower, j * layers + m))
                        put(scaled, j, value)
                        factor = value * real(get(pivots, j))
                        put(lower, i * layers + j, factor)
                        diagonal -= real(value * conj(factor))
                    put(pivots, i, reciprocal(clip(diagonal, 1.0, 1e30)))

                # The diagonal of the inverse is each layer's mean square error.
                for j in range(wanted):
                    error = real(get(pivots, j))
                    for i in range(j + 1, layers):
                        value = zero - get(lower, i * layers + j)
                        for m in range(j + 1, i):
                            value -= get(lower, i * layers + m) * get(inverse, j * layers + m)
                        put(inverse, j * layers + i, value)
                        error += real(value * conj(value)) * real(get(pivots, i))
                    gain = reciprocal(clip(one - error, 1e-6, 1.0))
                    put(gains, j, gain)
                    put(variances, j, error * gain)
                    shared = splat(float(edges[group + 1] - edges[group]))
                    put(sums, j, get(sums, j) + first(error * gain, count) * shared)

                for index in range(edges[group], edges[group + 1]):
                    symbol = symbols[index]
                    for r in range(antennas):
                        start = ((slot * antennas + r) * slot_symbols + symbol) * bins + k
                        put(received, r, load(grid, start, count) * splat(whitening[slot, r]))
                    for i in range(layers):
                        value = zero
                        for r in range(antennas):
                            value += conj(get(channel, i * antennas + r)) * get(received, r)
                        for m in range(i):
                            value -= get(lower, i * layers + m) * get(scaled, m)
                        put(scaled, i, value)
                    for i in range(layers - 1, -1, -1):
                        value = get(scaled, i) * real(get(pivots, i))
                        for m in range(layers - 1, i, -1):
                            value -= conj(get(lower, m * layers + i)) * get(scaled, m)
                        put(scaled, i, value)
                        if i < wanted:
                            start = ((slot * out.shape[1] + rows[i]) * slot_symbols + symbol) * width + k
                            store(out, start, count, value * real(get(gains, i)))
                            if noise.size:
                                store_real(noise, start, count, get(variances, i))
        for i in range(wanted):
            noise_sums[slot, rows[i]] += total(get(sums, i)).real
