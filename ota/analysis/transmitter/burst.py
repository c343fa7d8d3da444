"""The samples of one slot, and their FFT at any place in the prefix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from ota.analysis.transmitter.pilots import phasors
from ota.arrays import Complex, Index, Real
from ota.dsp.resampling import Resampler
from ota.nr.ofdm import Numerology

FFT_STEP = 128
"""Prefixes are whole samples at multiples of this size."""


@dataclass(frozen=True)
class Burst:
    """A slot that was found, as it was recorded: nothing is removed or filtered."""

    slot: int
    samples: Complex
    """[channel, sample], from a symbol's length before the slot to as much after it."""
    first: int
    """The index of the first sample in the stream."""
    start: float
    """That at which the receiver found the slot."""
    recorded: range
    """Those that the recording has. The others are zero."""
    capture: int
    """Counts the gaps of unknown length before it."""
    centre_hz: float
    """Where the carrier should lie in the recording."""
    cfo_hz: float
    """The receiver's estimate of how far from there it does."""


class Sampling:
    """A carrier at a recording's own rate, or else at the next at which its symbols are whole samples."""

    def __init__(self, carrier: Numerology, rate_hz: float) -> None:
        self.recorded_hz = rate_hz
        steps = rate_hz / (FFT_STEP * carrier.scs_hz)
        self._resampler = None
        if abs(steps - round(steps)) > 1e-9 or rate_hz <= carrier.subcarriers * carrier.scs_hz:
            enough = carrier.subcarriers / FFT_STEP
            steps = math.ceil(min(max(steps, 1.2 * enough), 4 * enough))
            passband_hz = carrier.subcarriers * carrier.scs_hz / 2
            self._resampler = Resampler(rate_hz, steps * FFT_STEP * carrier.scs_hz, passband_hz)
        self.ofdm = replace(carrier, fft_size=FFT_STEP * round(steps))

    def baseband(self, burst: Burst) -> "Baseband":
        rate_hz, samples = self.recorded_hz, burst.samples
        turn = -2 * np.pi * (burst.centre_hz + burst.cfo_hz) / rate_hz
        samples = samples * phasors(turn * np.arange(samples.shape[1]))
        if self._resampler:
            self._resampler.restart(0, len(samples))
            samples = np.concatenate([self._resampler.push(samples), self._resampler.flush()], axis=1)
        places = np.array([burst.start, burst.recorded.start, burst.recorded.stop]) - burst.first
        return Baseband(self.ofdm, burst.slot, samples, *places * self.ofdm.sample_rate_hz / rate_hz)

    def recorded(self, burst: Burst, subcarriers: np.ndarray) -> np.ndarray:
        """Return which subcarriers, counted from the carrier's centre, lie clear of the band's edges."""
        hertz = subcarriers * self.ofdm.scs_hz
        within = np.abs(hertz + burst.centre_hz + burst.cfo_hz) < self.recorded_hz / 2
        return within & (np.abs(hertz) < self.ofdm.sample_rate_hz / 2)


@dataclass(frozen=True)
class Window:
    """One FFT of each symbol."""

    samples: Complex
    """[chain, symbol, sample], with the frequency corrected."""
    bins: Complex
    """Their transform."""
    turns: Complex
    """What undoes the window's place and the phase compensation, [chain, symbol, subcarrier]."""
    grid: Complex
    """The carrier's bins times `turns`."""


@dataclass(frozen=True)
class Baseband:
    """A slot at 0 Hz by the receiver's estimate. Delays, in samples, and frequencies are each chain's."""

    ofdm: Numerology
    slot: int
    samples: Complex
    start: float
    recorded_from: float
    recorded_until: float

    def holds(self, symbols: Index, delays: Real, advances: Sequence[float]) -> bool:
        """Return whether all windows on these symbols were recorded. A late chain may run past the end."""
        bodies = self.start + self.ofdm.body_starts[self.slot, symbols]
        first, last = bodies[0] + delays.min() - max(advances), bodies[-1] + delays.max() - min(advances)
        return bool(self.recorded_from <= first and last + self.ofdm.fft_size <= self.recorded_until)

    @property
    def times_s(self) -> Real:
        """The middle of each symbol, from the middle of the slot."""
        middles = self.ofdm.body_starts[self.slot]
        return (middles - middles.mean()) / self.ofdm.sample_rate_hz

    def window(self, delays: Real, frequencies_hz: Real, advance: float) -> Window:
        """Transform from the whole sample nearest to `advance` samples before each symbol's body."""
        ofdm, size = self.ofdm, self.ofdm.fft_size
        starts = ofdm.body_starts[self.slot]
        last = self.samples.shape[1] - size - starts[-1]
        shifts = np.clip(np.rint(self.start + delays - advance), -starts[0], last).astype(int)
        chains = np.arange(len(shifts))[:, None]
        samples = sliding_window_view(self.samples, size, axis=1)[chains, shifts[:, None] + starts]
        # The correction is nil at one instant for all chains, so their relative phase is kept.
        turn = -2 * np.pi * frequencies_hz[:, None] / ofdm.sample_rate_hz
        samples *= phasors(turn * (shifts[:, None] - self.start + starts - starts.mean()))[..., None]
        samples *= phasors(turn * (np.arange(size) - size / 2))[:, None]
        bins = scipy.fft.fft(samples, norm="ortho")
        k = np.arange(ofdm.subcarriers) - ofdm.subcarriers // 2
        ramps = phasors(2 * np.pi / size * np.outer(self.start + delays - shifts, k))
        turns = ramps[:, None] * ofdm.symbol_phases[self.slot, :, None].conj()
        return Window(samples, bins, turns, bins.take(k, axis=2) * turns)

    def prefix_products(self, symbols: Index, delays: Real) -> Complex:
        """Return each chain's correlation of prefixes with their symbols' ends, whose phase is its CFO."""
        ofdm = self.ofdm
        inner = np.arange(ofdm.short_cp // 4, 3 * ofdm.short_cp // 4)
        places = (ofdm.body_starts[self.slot, symbols, None] - inner).ravel()
        places = places + np.rint(self.start + delays).astype(int)[:, None]
        places = places.clip(0, self.samples.shape[1] - ofdm.fft_size - 1)
        prefixes, ends = (np.take_along_axis(self.samples, places + n, axis=1) for n in (0, ofdm.fft_size))
        return np.vecdot(prefixes, ends)
