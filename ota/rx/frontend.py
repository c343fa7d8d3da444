"""From samples to resource grids, given timing and frequency (TS 38.211 5.3.1, 5.4)."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from numba import njit

from ota.arrays import Complex, Index, Real
from ota.nr.ofdm import Numerology
from ota.rx.simd import LANES, conj, first, load, real, splat, store, total
from ota.rx.workers import Workers


@dataclass(frozen=True)
class Alignment:
    """Where some slots are taken to lie in time and frequency."""

    slots: Index
    """Numbers in the frame."""
    starts: Real
    """Sample index of each one's start, with its fraction."""
    cfo_hz: float
    drift: float = 0.0
    """Received samples per sent sample, less one."""
    backoff: int = 0
    """Samples by which each FFT window opens before the prefix ends."""


@dataclass(frozen=True)
class Grids:
    """Demodulated slots. The frequency offset is undone from the first one's start."""

    values: Complex
    """[slot, rx, symbol, FFT bin]; carrier subcarrier k is bin k."""
    means: Complex
    """Of the samples as received, [slot, rx, symbol]."""
    powers: Real
    """Of the samples less the DC that was given, [slot, rx]."""
    prefix_products: Complex
    """Mean of symbol end * conj(prefix), whose phase is the frequency offset left over, [slot]."""
    stray_products: Complex
    """The same half a symbol earlier, where only tones correlate, [slot]."""
    compared: int
    """Samples of each slot in those means."""


class Demodulator:
    """Holds the memory for a batch of grids; each call overwrites the last one's."""

    def __init__(self, ofdm: Numerology, antennas: int, most_slots: int, workers: Workers) -> None:
        self._ofdm = ofdm
        self._workers = workers
        self._values = np.empty((most_slots, antennas, ofdm.symbols_per_slot, ofdm.fft_size), np.complex64)
        self._undo_compensation = ofdm.symbol_phases.conj() / np.sqrt(ofdm.fft_size)

    def reach(self, alignment: Alignment) -> tuple[int, int]:
        """Return the first sample that `demodulate` reads, and the one after the last."""
        length = self._ofdm.slot_lengths[alignment.slots[-1]] * (1 + alignment.drift)
        return int(alignment.starts[0]) - 2, int(alignment.starts[-1] + length) + 4

    def demodulate(self, samples: Complex, origin: int, alignment: Alignment, dc: Complex) -> Grids:
        """Demodulate from `samples`, [rx, sample], whose first has index `origin`. `dc` is removed, [rx]."""
        ofdm, count = self._ofdm, len(alignment.slots)
        low, high = self.reach(alignment)
        if low < origin or high > origin + samples.shape[1] or not 0 <= alignment.backoff <= ofdm.short_cp:
            raise IndexError("the slots lie outside the samples")
        bodies = (alignment.starts - origin)[:, None] + ofdm.body_starts[alignment.slots] * (
            1 + alignment.drift
        )
        # The clock also drifts within a symbol, so it is the middles that are lined up.
        bodies += alignment.drift * ofdm.fft_size / 2
        windows = np.rint(bodies).astype(np.int64)
        turn = -2j * np.pi * alignment.cfo_hz / ofdm.sample_rate_hz
        phases = (
            np.exp(turn * (windows - (alignment.starts[0] - origin)))
            * self._undo_compensation[alignment.slots]
        )
        phases = phases.astype(np.complex64)
        step = turn + 2j * np.pi * (ofdm.subcarriers // 2) / ofdm.fft_size
        ramp = _ramp(step, -alignment.backoff, ofdm.fft_size)
        lateness = bodies - windows
        fractional = bool(lateness.any())

        values = self._values[:count]
        sums = np.empty((count, len(samples), 3 + ofdm.symbols_per_slot), np.complex64)
        backoff, quarter = alignment.backoff, ofdm.short_cp // 4
        clean_prefix = -min(backoff + quarter, ofdm.short_cp), -max(backoff - quarter, backoff // 4)

        def work(first_slot: int, last_slot: int) -> None:
            # One slot at a time stays in the cache from the cut to the transform.
            for slot in range(first_slot, last_slot):
                grid = values[slot]
                _cut(samples, windows[slot], phases[slot], ramp, dc, backoff, clean_prefix, grid, sums[slot])
                spectra = scipy.fft.fft(grid, overwrite_x=True)
                if spectra.base is not grid and not np.may_share_memory(spectra, grid):
                    grid[:] = spectra
                if fractional:
                    _advance(grid, lateness[slot], ofdm.subcarriers)

        self._workers.share(work, count, values.size)
        per_slot = ofdm.symbols_per_slot * ofdm.fft_size
        compared = len(samples) * ofdm.symbols_per_slot * (clean_prefix[1] - clean_prefix[0])
        products = sums[:, :, 1:3].sum(axis=1) * (np.exp(turn * ofdm.fft_size) / compared)
        means, powers = sums[:, :, 3:] / ofdm.fft_size + dc[:, None], sums[:, :, 0].real / per_slot
        return Grids(values, means, powers, products[:, 0], products[:, 1], compared)


def best_backoff(ofdm: Numerology, delays: Real, powers: Real) -> int:
    """Return the backoff that lets in least of the neighbouring symbols, for paths at `delays` samples."""
    prefix = ofdm.short_cp
    backoffs = np.arange(prefix + 1)
    position = delays + backoffs[:, None]
    # A path that is not on a sample rings, so the prefix's ends count as soft.
    outside = np.logaddexp(0, -position) + np.logaddexp(0, position - prefix)
    off_centre = 1e-3 * (position - prefix / 2) ** 2 / prefix
    return int(np.argmin((outside + off_centre) @ powers))


@njit(cache=True, nogil=True)
def _ramp(step: complex, start: int, count: int) -> Complex:
    values = np.empty(count, np.complex64)
    value, factor = np.exp(step * start), np.exp(step)
    for index in range(count):
        values[index] = value
        value *= factor
    return values


@njit(cache=True, nogil=True)
def _cut(
    samples: Complex,
    windows: Index,
    phases: Complex,
    ramp: Complex,
    dc: Complex,
    backoff: int,
    clean_prefix: tuple[int, int],
    out: Complex,
    sums: Complex,
) -> None:
    """Copy each symbol to out[rx, symbol], turned in phase, with the part taken from the prefix at the end.

    sums[rx] gets the energy, the prefix and stray correlations, and then each symbol's sum.
    """
    antennas, symbols, size = out.shape
    for antenna in range(antennas):
        offset = splat(dc[antenna])
        energy = product = stray = splat(0.0)
        for symbol in range(symbols):
            body = antenna * samples.shape[1] + windows[symbol]
            target = (antenna * symbols + symbol) * size
            phase, level = splat(phases[symbol]), splat(0.0)
            for low, high, wrap in ((-backoff, 0, size), (0, size - backoff, 0)):
                for n in range(low, high, LANES):
                    count = high - n
                    value = first(load(samples, body + n, count) - offset, count)
                    level += value
                    energy += real(value * conj(value))
                    store(out, target + wrap + n, count, value * load(ramp, backoff + n, count) * phase)
            sums[antenna, 3 + symbol] = total(level)
            for n in range(body + clean_prefix[0], body + clean_prefix[1], LANES):
                count = body + clean_prefix[1] - n
                end = load(samples, n + size, count) - offset
                product += first(end * conj(load(samples, n, count) - offset), count)
                if symbol:
                    middle = load(samples, n + size // 2, count) - offset
                    stray += first(middle * conj(load(samples, n - size // 2, count) - offset), count)
        sums[antenna, 0], sums[antenna, 1], sums[antenna, 2] = total(energy), total(product), total(stray)


@njit(cache=True, nogil=True)
def _advance(grid: Complex, lateness: Real, subcarriers: int) -> None:
    """Undo a delay of lateness[symbol] samples in grid[rx, symbol, bin]."""
    antennas, symbols, size = grid.shape
    for symbol in range(symbols):
        ramp = _ramp(2j * np.pi * lateness[symbol] / size, -(subcarriers // 2), subcarriers)
        for antenna in range(antennas):
            row = (antenna * symbols + symbol) * size
            for k in range(0, subcarriers, LANES):
                count = subcarriers - k
                store(grid, row + k, count, load(grid, row + k, count) * load(ramp, k, count))
