"""The kernels of the scan: differential products of the spectrum, and their correlation with a signature's.

Both sides are reduced to phases, the signature's to a few. Each product is stored under each of those
rotations, so that correlating needs only additions of 8-bit integers, 32 CFOs at a time.
"""

from typing import NamedTuple

import numpy as np

from ota.arrays import Complex, Index
from ota.dsp import simd_int8
from ota.dsp.fft import FftTables, transform
from ota.dsp.kernel import kernel
from ota.dsp.simd import LANES, conj, get, load, mul_neg_j, put, splat, store, store_real

UNIT = 7
"""A product's magnitude as an integer. Sixteen add up within 8 bits."""
SHIFTS_AT_ONCE = simd_int8.WIDTH // 2


class References(NamedTuple):
    """A signature's products. A row holds those of one symbol, and a hypothesis is a slot and a lag."""

    terms: Index
    """Each product's place among one window's integers, row after row, in groups of 16 filled with zeros."""
    edges: Index
    """Where each row's terms begin, and where the last one's end."""
    windows: Index
    """Of each row, counted from the slot's start."""
    phases: Complex
    """Of each row, over the root of its hypothesis's number of terms, and `UNIT`."""
    rows: Index
    """Where each hypothesis's rows begin, and where the last one's end."""


@kernel(fastmath=True, error_model="numpy")
def products(
    samples: Complex, origin: int, ramp: Complex, tables: FftTables, step: int, lags: Index, out: Index
) -> None:
    """Fill out[window, table, half subcarrier] with Y[k + lag] conj(Y[k]), summed over the antennas.

    There is a table for each lag and rotation, and a last one of zeros.
    Each has magnitude `UNIT`, and is packed as two 8-bit integers. Windows are `step` apart, and the phases
    are those of windows at `origin`. `ramp` brings the first half subcarrier to bin 0.
    """
    windows, width = len(out), out.shape[2]
    rotations = (out.shape[1] - 1) // len(lags)
    out[:, -1] = 0
    count = len(tables.roots) // LANES
    rows = np.empty((2 * count + 1, LANES), np.complex64)
    spectra = np.empty((len(samples), width + LANES * (lags.max() // 8 + 1)), np.complex64)
    re, im = np.empty(width, np.float32), np.empty(width, np.float32)
    for window in range(windows):
        for antenna in range(len(samples)):
            start = antenna * samples.shape[1] + origin + window * step
            for row in range(count // 2):
                put(rows, row, load(samples, start + row * LANES, LANES) * get(ramp, row))
                put(rows, count // 2 + row, splat(0.0))
            result, row = transform(rows, tables, samples, start + step), 0
            for k in range(antenna * spectra.shape[1], (antenna + 1) * spectra.shape[1], LANES):
                store(spectra, k, LANES, get(rows, result + row))
                row = row + 1 if row + 1 < count else 0
        for index, lag in enumerate(lags):
            turn = splat(tables.roots[2 * lag * step * window % len(tables.roots)])
            for k in range(0, width, LANES):
                product = splat(0.0)
                for at in range(k, spectra.size, spectra.shape[1]):
                    product += load(spectra, at + 2 * lag, LANES) * conj(load(spectra, at, LANES))
                product *= turn
                store_real(re, k, LANES, product)
                store_real(im, k, LANES, mul_neg_j(product))
            for k in range(width):
                scale = np.float32(UNIT) / np.sqrt(re[k] * re[k] + im[k] * im[k] + np.float32(1e-30))
                re[k] *= scale
                im[k] *= scale
            for rotation in range(rotations):
                root = tables.roots[rotation * len(tables.roots) // rotations]
                cos, sin, packed = root.real, root.imag, out[window, index * rotations + rotation]
                for k in range(width):
                    low, high = np.rint(re[k] * cos - im[k] * sin), np.rint(re[k] * sin + im[k] * cos)
                    packed[k] = (np.int32(low) & 0xFF) | (np.int32(high) << 8)


@kernel(fastmath=True)
def correlate(
    integers: Index, references: References, shifts: int, threshold: float, places: Index, sums: Complex
) -> int:
    """Correlate integers[window, :] at each timing step, and return how many sums pass `threshold` in power.

    They go to `sums`, and their (step, hypothesis, CFO shift) to places[sum, 3].
    """
    terms, edges, windows, phases, rows = references
    lanes = np.empty(2 * SHIFTS_AT_ONCE, np.int16)
    values, powers = np.empty(SHIFTS_AT_ONCE, np.complex64), np.empty(SHIFTS_AT_ONCE, np.float32)
    floats, found = values.view(np.float32), 0
    for step in range(len(integers) - windows.max()):
        for hypothesis in range(len(rows) - 1):
            for first in range(0, shifts, SHIFTS_AT_ONCE):
                low = high = splat(0.0)
                for row in range(rows[hypothesis], rows[hypothesis + 1]):
                    start = (step + windows[row]) * integers.shape[1] + 2 * first
                    lanes[:] = 0
                    for term in range(edges[row], edges[row + 1], simd_int8.ROWS):
                        simd_int8.add_rows(lanes, integers, start, terms, term)
                    for n in range(2 * SHIFTS_AT_ONCE):
                        floats[n] = lanes[n]
                    low += load(values, 0, LANES) * splat(phases[row])
                    high += load(values, LANES, LANES) * splat(phases[row])
                store_real(powers, 0, LANES, low * conj(low))
                store_real(powers, LANES, LANES, high * conj(high))
                passed = 0
                for n in range(SHIFTS_AT_ONCE):
                    passed += powers[n] > np.float32(threshold)
                if passed:
                    store(values, 0, LANES, low)
                    store(values, LANES, LANES, high)
                    for n in range(min(SHIFTS_AT_ONCE, shifts - first)):
                        places[found, 0], places[found, 1], places[found, 2] = step, hypothesis, first + n
                        sums[found] = values[n]
                        found += powers[n] > threshold
    return found
