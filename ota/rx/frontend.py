"""OFDM demodulation, given timing and CFO (TS 38.211 5.3.1, 5.4)."""

import math
import mmap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ota.arrays import Complex, Index, Real
from ota.dsp.fft import FftTables, fft_tables, spectrum_row, to_scratch, transform
from ota.dsp.kernel import kernel
from ota.dsp.simd import LANES, conj, first, get, load, prefetch, put, real, splat, store, total
from ota.nr.ofdm import Numerology

_PREFETCH_SAMPLES = 512
"""How far ahead memory is asked for."""
_RINGING = 0.05
"""A symbol's edge rings, and leaks about this many samples' energy / (1 + distance) into the FFT window."""
_MIN_RESAMPLED_DRIFT = 1e-3
"""Drift times subcarriers. Below this, the ICI is under -65 dB."""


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
    """Samples by which each FFT window opens before the cyclic prefix (CP) ends; negative for late paths."""


class Windows(NamedTuple):
    """All that it takes to demodulate any symbol of some slots, for as long as the samples stay in place."""

    samples: Complex
    """[rx, sample]."""
    dc: Complex
    starts: Index
    """[slot, symbol], as are the next two."""
    phases: Complex
    """Of subcarrier 0."""
    slopes: Real
    """Radians a subcarrier that undo the window's opening early."""
    ramp: Complex
    """Scratch that undoes the CFO within a window, and brings subcarrier 0 to bin 0."""
    stretch: Complex
    """Scratch with two rows for each of the FFT's, for `_resample`; empty if the clocks agree."""
    tables: FftTables
    subcarriers: int
    leakage: Complex
    """What to take off the centre subcarrier, [slot, rx, symbol]."""


@dataclass(frozen=True)
class Grids:
    """Demodulated slots. The CFO is undone from the first one's start."""

    values: Complex
    """[slot, rx, symbol, FFT bin]; carrier subcarrier k is bin k. Only the symbols asked for are set."""
    windows: Windows
    means: Complex
    """Of the samples as received, [slot, rx, symbol]."""
    powers: Real
    """Of the samples less the DC that was given, [slot, rx]."""
    prefix_products: Complex
    """CP correlation, mean of x[n + N] conj(x[n]), whose phase is the residual CFO, [slot]."""
    stray_products: Complex
    """The same half a symbol earlier, where only tones correlate, [slot]."""
    compared: int
    """Samples of each slot in those means."""


class Demodulator:
    """Holds the memory for a batch of grids; each call overwrites the last one's."""

    def __init__(self, ofdm: Numerology, antennas: int, most_slots: int, symbols: Iterable[int] = ()) -> None:
        """`symbols` are those to demodulate; none means all."""
        self._ofdm = ofdm
        self._symbols = np.array(sorted(symbols) or range(ofdm.symbols_per_slot))
        self._values = _sparse_zeros((most_slots, antennas, ofdm.symbols_per_slot, ofdm.fft_size))
        self._undo_compensation = ofdm.symbol_phases.conj() / np.sqrt(ofdm.fft_size)

    def reach(self, alignment: Alignment) -> tuple[int, int]:
        """Return the first sample that `demodulate` reads, and the one after the last."""
        length = self._ofdm.slot_lengths[alignment.slots[-1]] * (1 + alignment.drift)
        length += max(correlated_prefix(self._ofdm, alignment.backoff)[1] - alignment.backoff, 0)
        return int(alignment.starts[0]) - 2, int(alignment.starts[-1] + length) + 4

    def demodulate(self, samples: Complex, origin: int, alignment: Alignment, dc: Complex) -> Grids:
        """Demodulate from `samples`, [rx, sample], whose first has index `origin`. `dc` is removed, [rx]."""
        ofdm, count = self._ofdm, len(alignment.slots)
        low, high = self.reach(alignment)
        if low < origin or high > origin + samples.shape[1] or alignment.backoff > ofdm.short_cp:
            raise IndexError("the slots lie outside the samples")
        turn = -2 * np.pi * alignment.cfo_hz / ofdm.sample_rate_hz
        windows = self._windows(samples, origin, alignment, dc, turn)
        values = self._values[:count]
        sums = np.empty((count, len(samples), 3 + ofdm.symbols_per_slot), np.complex64)
        clean_prefix = correlated_prefix(ofdm, alignment.backoff)
        _demodulate_and_correlate(windows, clean_prefix, sums, self._symbols, values)

        sums[~np.isfinite(sums)] = np.nan
        per_slot = ofdm.symbols_per_slot * ofdm.fft_size
        compared = len(samples) * ofdm.symbols_per_slot * (clean_prefix[1] - clean_prefix[0])
        products = sums[:, :, 1:3].sum(axis=1) * (np.exp(1j * turn * ofdm.fft_size) / compared)
        means, powers = sums[:, :, 3:] / ofdm.fft_size + dc[:, None], sums[:, :, 0].real / per_slot
        return Grids(values, windows, means, powers, products[:, 0], products[:, 1], compared)

    def _windows(
        self, samples: Complex, origin: int, alignment: Alignment, dc: Complex, turn: float
    ) -> Windows:
        # Rounding must not depend on `origin`, which moves with the size of the chunks.
        base = int(alignment.starts[0])
        ofdm, size, starts = self._ofdm, self._ofdm.fft_size, alignment.starts - base
        # The clock also drifts within a symbol, so it is the middles that are lined up.
        bodies = starts[:, None] + ofdm.body_starts[alignment.slots] * (1 + alignment.drift)
        bodies += alignment.drift * size / 2
        openings = np.rint(bodies).astype(np.int64) - alignment.backoff
        slopes, centre = 2 * np.pi * (bodies - openings) / size, ofdm.subcarriers // 2
        phases = np.exp(1j * (turn * (openings - starts[0]) - centre * slopes))
        phases = (phases * self._undo_compensation[alignment.slots]).astype(np.complex64)
        ramp = to_scratch(_ramp(turn + 2 * np.pi * centre / size, size))
        openings += base - origin
        stretch = self._stretch(alignment)
        leakage = np.zeros((len(starts), len(samples), ofdm.symbols_per_slot), np.complex64)
        return Windows(
            samples, dc, openings, phases, slopes, ramp, stretch, fft_tables(size), ofdm.subcarriers, leakage
        )

    def _stretch(self, alignment: Alignment) -> Complex:
        size, subcarriers = self._ofdm.fft_size, self._ofdm.subcarriers
        if abs(alignment.drift) * subcarriers < _MIN_RESAMPLED_DRIFT:
            return np.empty((0, LANES), np.complex64)
        points = np.arange(size)
        derivative = 2j * np.pi * (points - subcarriers // 2) / size * (points < subcarriers)
        lateness = alignment.drift * (points - alignment.backoff - size / 2)
        return to_scratch(np.concatenate([derivative / size, lateness]).astype(np.complex64))


def _sparse_zeros(shape: tuple[int, ...]) -> Complex:
    """Only what is written takes up memory. NumPy asks for huge pages, which would hold every symbol."""
    memory = mmap.mmap(-1, math.prod(shape) * np.dtype(np.complex64).itemsize, access=mmap.ACCESS_COPY)
    return np.frombuffer(memory, np.complex64).reshape(shape)


def correlated_prefix(ofdm: Numerology, backoff: int) -> tuple[int, int]:
    """Return the samples about a window's start that lie in the CP of most paths."""
    quarter = ofdm.short_cp // 4
    # The window opens this late only for late paths, whose CPs begin there.
    stop = quarter if backoff < quarter else min(quarter, backoff - backoff // 4)
    return max(-quarter, backoff - ofdm.short_cp), stop


def best_backoff(ofdm: Numerology, delays: Real, powers: Real) -> int:
    """Return the backoff that lets in the least ISI, for paths at `delays` samples."""
    prefix = ofdm.short_cp
    backoffs = np.arange(min(-int(delays.max()), 0), prefix + 1)
    outside = np.abs(delays + backoffs[:, None] - prefix / 2) - prefix / 2
    isi = outside.clip(0) + _RINGING / (1 - outside.clip(max=0))
    return int(backoffs[np.argmin(isi @ powers)])


@kernel
def _ramp(step: float, count: int | np.int64) -> Complex:
    values = np.empty(count, np.complex64)
    value, factor = 1 + 0j, np.exp(1j * step)
    for index in range(count):
        values[index] = value
        value *= factor
    return values


@kernel
def demodulate_symbols(windows: Windows, slot: int, symbols: Index, grid: Complex) -> None:
    """Fill in some symbols of grid[rx, symbol, subcarrier] for one of the windows' slots."""
    samples, dc, starts, phases, slopes, ramp, stretch, tables, subcarriers, leakage = windows
    antennas, slot_symbols, width = grid.shape
    count, length = len(tables.roots) // LANES, samples.shape[1]
    scratch = np.empty((3 if stretch.size else 1, 2 * count + 1, LANES), np.complex64)
    rows = scratch[0]
    turns = np.empty((count + 1, LANES), np.complex64)
    for index, symbol in enumerate(symbols):
        within = load(_ramp(slopes[slot, symbol], np.int64(LANES)), 0, LANES)
        phase, step = np.complex128(phases[slot, symbol]), np.exp(1j * LANES * slopes[slot, symbol])
        for row in range(-(-subcarriers // LANES)):
            put(turns, row, within * splat(phase))
            phase *= step
        following = starts[slot, symbols[min(index + 1, len(symbols) - 1)]]
        for antenna in range(antennas):
            start, offset = antenna * length + starts[slot, symbol], splat(dc[antenna])
            for row in range(count):
                put(rows, row, (load(samples, start + row * LANES, LANES) - offset) * get(ramp, row))
            transform(rows, tables, samples, start + length if antenna + 1 < antennas else following)
            if stretch.size:
                _resample(scratch, stretch, tables)
            target = (antenna * slot_symbols + symbol) * width
            for row in range(-(-subcarriers // LANES)):
                value = get(rows, spectrum_row(tables, row)) * get(turns, row)
                store(grid, target + row * LANES, subcarriers - row * LANES, value)
            grid[antenna, symbol, subcarriers // 2] -= leakage[slot, antenna, symbol]


@kernel(inner=True, allocates=False)
def _resample(scratch: Complex, stretch: Complex, tables: FftTables) -> None:
    """Resample a symbol to the sender's clock, to first order: add each sample's slope times its lateness.

    The spectrum is in scratch[0], as `transform` leaves it.
    """
    count, spectrum, slopes, change = len(tables.roots) // LANES, scratch[0], scratch[1], scratch[2]
    for row in range(count):
        put(slopes, row, conj(get(spectrum, spectrum_row(tables, row)) * get(stretch, row)))
    transform(slopes, tables, stretch, len(stretch))
    for row in range(count):
        put(change, row, conj(get(slopes, spectrum_row(tables, row))) * real(get(stretch, count + row)))
    transform(change, tables, stretch, len(stretch))
    for row in range(count):
        place = spectrum_row(tables, row)
        put(spectrum, place, get(spectrum, place) + get(change, place))


@kernel(allocates=False)
def _demodulate_and_correlate(
    windows: Windows, clean_prefix: tuple[int, int], sums: Complex, symbols: Index, grids: Complex
) -> None:
    """Demodulate some symbols of each slot, and sum over all of them.

    sums[slot, rx] gets the energy, the prefix and stray correlations, and then each symbol's sum.
    `clean_prefix` counts from a window's start.
    """
    samples, size = windows.samples, len(windows.tables.roots)
    for slot in range(len(grids)):
        for antenna in range(len(samples)):
            offset = splat(windows.dc[antenna])
            energy = product = stray = splat(0.0)
            for symbol, opening in enumerate(windows.starts[slot]):
                start, level = antenna * samples.shape[1] + opening, splat(0.0)
                for n in range(start, start + size, LANES):
                    prefetch(samples, n + _PREFETCH_SAMPLES)
                    value = load(samples, n, LANES) - offset
                    level += value
                    energy += real(value * conj(value))
                sums[slot, antenna, 3 + symbol] = total(level)
                for n in range(start + clean_prefix[0], start + clean_prefix[1], LANES):
                    count = start + clean_prefix[1] - n
                    end = load(samples, n + size, count) - offset
                    product += first(end * conj(load(samples, n, count) - offset), count)
                    if symbol:
                        middle = load(samples, n + size // 2, count) - offset
                        stray += first(middle * conj(load(samples, n - size // 2, count) - offset), count)
            for index, each in enumerate((energy, product, stray)):
                sums[slot, antenna, index] = total(each)
        demodulate_symbols(windows, slot, symbols, grids[slot])
