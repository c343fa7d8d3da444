"""The scan's kernel: differential products of the spectrum, and their correlation with a signature's.

Both sides are reduced to phases, the signature's to a few. For each FFT window, a table holds the products
under each of those rotations, and further tables hold sums of two neighbours. Correlating then takes only
additions of 8-bit integers, 32 CFOs at a time.
"""

from typing import NamedTuple

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.dsp import simd_int8
from ota.dsp.fft import FftTables, spectrum_row, transform
from ota.dsp.kernel import kernel
from ota.dsp.simd import LANES, conj, get, load, mul_neg_j, put, splat, store, store_real

UNIT = 7
"""A product's magnitude as an integer, so that `simd_int8.ROWS` pairs add up within 8 bits."""
SHIFTS_AT_ONCE = simd_int8.WIDTH // 2


class References(NamedTuple):
    """A signature's products. A row holds those of one symbol, and a hypothesis is a slot and a lag.

    The tables are [table, half subcarrier, I or Q]: one for each lag and rotation, one of zeros, and the
    pairs'. Places count through all of them.
    """

    lags: Index
    rotations: int
    width: int
    """Half subcarriers in a table."""
    pairs: Index
    """The two places from which each further table is summed, [pair, 2]."""
    terms: Index
    """The places to add up, row after row, each filled with zeros to a multiple of `simd_int8.ROWS`."""
    edges: Index
    """Where each row's terms begin, and where the last one's end."""
    windows: Index
    """Of each row, counted from the slot's start."""
    hypotheses: Index
    """Of each row, ascending."""
    phases: Complex
    """Of each row, scaled so that a hypothesis's sum has unit variance in noise."""


@kernel(fastmath=True, error_model="numpy")
def correlate(
    samples: Complex,
    openings: Index,
    ramp: Complex,
    fft: FftTables,
    references: References,
    threshold: float,
    sums: Complex,
) -> Index:
    """Fill sums[step, hypothesis, CFO shift], and return the flat indices of those whose power is high.

    A step's slot begins at the FFT window of that number. Phases are those of windows at `openings[0]`.
    `ramp` is scratch that brings the first half subcarrier to bin 0 of the FFT, which is twice as long.
    """
    lags, rotations, width, pairs, terms, edges, windows, hypotheses, phases = references
    steps, _, shifts = sums.shape
    singles = len(lags) * rotations + 1
    tables = np.zeros((singles + len(pairs) + 1, width), np.int16)
    integers = tables.ravel().view(np.int8)
    rows = np.empty((2 * len(fft.roots) // LANES + 1, LANES), np.complex64)
    spectra = np.empty((len(samples), width + LANES * (lags[-1] // 8 + 1)), np.complex64)
    re, im = np.empty(width, np.float32), np.empty(width, np.float32)
    lanes, values = np.empty(simd_int8.WIDTH, np.int16), np.empty(SHIFTS_AT_ONCE, np.complex64)
    floats, powers = values.view(np.float32), np.empty(sums[0].size, np.float32)
    found, last = [0][:0], windows.max()
    for window, opening in enumerate(openings):
        _transform(samples, opening, ramp, fft, rows, spectra)
        for index, lag in enumerate(lags):
            turn = fft.roots[2 * lag * (opening - openings[0]) % len(fft.roots)]
            _unit_products(spectra, 2 * lag, turn, re, im)
            for rotation in range(rotations):
                root = fft.roots[rotation * len(fft.roots) // rotations]
                _quantize(re, im, root, tables[index * rotations + rotation])
        for index in range(len(pairs)):
            one, other = integers[pairs[index, 0] :], integers[pairs[index, 1] :]
            both = integers[2 * width * (singles + index) :]
            for n in range(2 * width):
                both[n] = one[n] + other[n]

        if window < steps:
            for at in range(window * len(powers), (window + 1) * len(powers), LANES):
                store(sums, at, LANES, splat(0.0))
        for row in range(len(windows)):
            step = window - windows[row]
            for first in range(0, shifts if 0 <= step < steps else 0, SHIFTS_AT_ONCE):
                lanes[:] = 0
                for term in range(edges[row], edges[row + 1], simd_int8.ROWS):
                    simd_int8.add_rows(lanes, integers, 2 * first, terms, term)
                for n in range(simd_int8.WIDTH):
                    floats[n] = lanes[n]
                for n in range(0, SHIFTS_AT_ONCE, LANES):
                    at = step * len(powers) + hypotheses[row] * shifts + first + n
                    store(
                        sums, at, LANES, load(sums, at, LANES) + load(values, n, LANES) * splat(phases[row])
                    )

        if window >= last:
            done, high = (window - last) * len(powers), 0
            for n in range(0, len(powers), LANES):
                value = load(sums, done + n, LANES)
                store_real(powers, n, LANES, value * conj(value))
            for n in range(len(powers)):
                high += powers[n] > np.float32(threshold)
            for n in range(len(powers) if high else 0):
                if powers[n] > threshold:
                    found.append(done + n)
    return np.array(found)


@kernel(inline="always")
def _transform(
    samples: Complex, opening: int, ramp: Complex, fft: FftTables, rows: Complex, spectra: Complex
) -> None:
    """Fill spectra[rx, half subcarrier] from one window."""
    count = len(fft.roots) // LANES
    for antenna in range(len(samples)):
        start = antenna * samples.shape[1] + opening
        for row in range(count // 2):
            put(rows, row, load(samples, start + row * LANES, LANES) * get(ramp, row))
            put(rows, count // 2 + row, splat(0.0))
        transform(rows, fft, samples, start + LANES * count // 2)
        row = 0
        for k in range(antenna * spectra.shape[1], (antenna + 1) * spectra.shape[1], LANES):
            store(spectra, k, LANES, get(rows, spectrum_row(fft, row)))
            row = row + 1 if row + 1 < count else 0


@kernel(inline="always")
def _unit_products(spectra: Complex, lag: int, turn: complex, re: Real, im: Real) -> None:
    """Write turn * Y[k + lag] conj(Y[k]), summed over the antennas, with magnitude `UNIT`."""
    for k in range(0, len(re), LANES):
        product = splat(0.0)
        for at in range(k, spectra.size, spectra.shape[1]):
            product += load(spectra, at + lag, LANES) * conj(load(spectra, at, LANES))
        product *= splat(turn)
        store_real(re, k, LANES, product)
        store_real(im, k, LANES, mul_neg_j(product))
    for k in range(len(re)):
        scale = np.float32(UNIT) / np.sqrt(re[k] * re[k] + im[k] * im[k] + np.float32(1e-30))
        re[k] *= scale
        im[k] *= scale


@kernel(inline="always")
def _quantize(re: Real, im: Real, root: complex, table: Index) -> None:
    """Rotate by `root`, and pack I and Q into the two bytes of each entry."""
    for k in range(len(table)):
        i, q = np.rint(re[k] * root.real - im[k] * root.imag), np.rint(re[k] * root.imag + im[k] * root.real)
        table[k] = (np.int32(i) & 0xFF) | (np.int32(q) << 8)
