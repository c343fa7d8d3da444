"""The virtual array: many antennas' signals sent in turn over few chains, and stacked again.

A turn is a marker, a guard, one frame and a guard. The markers carry the timing and phase of the turns,
and are cut away here: the receiver gets plain NR frames, and nothing of the emulated channel.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from ota.arrays import Complex
from ota.radio.profile import VirtualArray

MARKER = 4096
GUARD = 512
_MAX_CLOCK_ERROR = 150e-6
_MIN_MATCH = 0.3
"""Normalized correlation that counts as a marker; noise and OFDM stay below 0.1."""
_MAX_TIMING_MISFIT = 0.75
"""Samples by which a marker may be off the line through all of them; more means that samples were lost."""


def spatial_channel(array: VirtualArray, tx_antennas: int) -> Complex:
    """Return the emulated channel, [rx, tx], with unit mean power gain from each of the array's inputs."""
    size = array.antennas
    matrix = np.eye(size, dtype=complex)
    if array.matrix == "dft":
        matrix = scipy.fft.fft(matrix, norm="ortho")
    elif array.matrix == "random":
        rng = np.random.default_rng(array.seed)
        left, _, right = np.linalg.svd(
            rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size))
        )
        gains = 10 ** (-np.linspace(0, array.condition_db, size) / 20)
        matrix = (left * gains / np.sqrt(np.mean(gains**2))) @ right
    return matrix[:, :tx_antennas].astype(np.complex64)


@dataclass(frozen=True)
class Turns:
    """The layout of one cyclic buffer. Antenna a goes out in turn a // chains, on chain a % chains."""

    antennas: int
    chains: int
    frame: int
    occupancy: float
    """The share of the sample rate that the carrier fills, and the markers too."""

    @property
    def count(self) -> int:
        return math.ceil(self.antennas / self.chains)

    @property
    def length(self) -> int:
        return MARKER + GUARD + self.frame + GUARD

    @property
    def period(self) -> int:
        return self.count * self.length

    @property
    def capture(self) -> int:
        """Samples that hold every turn whole and the marker after the last, wherever they begin."""
        return self.period + self.length + MARKER + 4 * self._search

    @property
    def _search(self) -> int:
        return 16 + math.ceil(_MAX_CLOCK_ERROR * (self.period + self.length))

    @cached_property
    def _markers(self) -> Complex:
        """Noise of unit power with a flat spectrum, [turn, sample]."""
        rng = np.random.default_rng(38211)
        in_band = np.abs(scipy.fft.fftfreq(MARKER)) <= self.occupancy / 2
        markers = scipy.fft.ifft(np.exp(2j * np.pi * rng.random((self.count, MARKER))) * in_band)
        return (markers * MARKER / np.sqrt(in_band.sum())).astype(np.complex64)

    def spread(self, frame: Complex) -> Complex:
        """Lay a frame, [antenna, sample], out in turns: [chain, sample]."""
        buffer = np.zeros((self.chains, self.count, self.length), np.complex64)
        buffer[:, :, :MARKER] = self._markers * np.sqrt(np.mean(np.abs(frame[frame != 0]) ** 2))
        for antenna, samples in enumerate(frame):
            buffer[antenna % self.chains, antenna // self.chains, MARKER + GUARD : -GUARD] = samples
        return buffer.reshape(self.chains, self.period)

    def stack(self, capture: Complex) -> Complex | None:
        """Return one frame between its guards, [antenna, sample], or None if the turns cannot be found.

        Each turn is moved to the same timing and phase. The frequency offset and the clock's drift
        within the frame stay, for the receiver to find.
        """
        rows = np.empty((self.count, self.chains, self.length - MARKER), np.complex64)
        for chain, samples in enumerate(capture):
            found = self._find_turns(samples)
            if found is None:
                return None
            starts, markers = found
            for turn, start in enumerate(starts):
                rows[turn, chain] = self._cut(samples, start, markers[turn])
        return rows.reshape(self.count * self.chains, -1)[: self.antennas]

    def _find_turns(self, samples: Complex) -> tuple[list[float], Complex] | None:
        """Return where each turn starts, and the markers as the frequency offset turns them."""
        anchor = self._find_first_marker(samples[: self.period + MARKER + 2 * self._search])
        if anchor is None:
            return None
        spectrum = scipy.fft.fft(samples[anchor : anchor + MARKER] * self._markers[0].conj(), 64 * MARKER)
        cycles_per_sample = scipy.fft.fftfreq(spectrum.size)[np.abs(spectrum).argmax()]
        markers = self._markers * np.exp(2j * np.pi * cycles_per_sample * np.arange(MARKER)).astype(
            np.complex64
        )
        steps = np.arange(self.count + 1) - (anchor - self._search) // self.length
        found = [
            self._refine(samples, anchor + int(step) * self.length, markers[step % self.count])
            for step in steps
        ]
        if None in found:
            return None
        measured = np.array(found, float)
        fitted = np.polyval(np.polyfit(steps, measured, 1), steps)
        drift = np.ptp(measured - steps * self.length)
        if np.abs(measured - fitted).max() > _MAX_TIMING_MISFIT or drift > self._search:
            return None
        return list(np.roll(fitted[:-1], steps[0])), markers

    def _find_first_marker(self, samples: Complex) -> int | None:
        """Correlate products of neighbouring samples, which a frequency offset only turns as a whole."""
        if samples.size < self.period + MARKER:
            return None
        lag = math.ceil(1 / self.occupancy)
        wanted = self._markers[0, lag:] * self._markers[0, :-lag].conj()
        seen = samples[lag:] * samples[:-lag].conj()
        return int(np.abs(_correlate(seen, wanted - wanted.mean())).argmax())

    def _refine(self, samples: Complex, near: int, marker: Complex) -> float | None:
        """Return the marker's start to a fraction of a sample, or None if it is not near there."""
        first = max(near - self._search, 0)
        window = samples[first : near + self._search + MARKER]
        if window.size < MARKER:
            return None
        size, fine = scipy.fft.next_fast_len(window.size), 8
        product = scipy.fft.fft(window, size) * scipy.fft.fft(marker, size).conj()
        match = np.abs(scipy.fft.ifft(scipy.fft.fftshift(product), fine * size)) * fine
        peak = int(match[: fine * (window.size - MARKER + 1)].argmax())
        energy = np.sum(np.abs(window[peak // fine : peak // fine + MARKER]) ** 2)
        if not match[peak] > _MIN_MATCH * np.sqrt(energy * MARKER):
            return None
        before, top, after = match[peak - 1], match[peak], match[peak + 1]
        return first + (peak + float((before - after) / (2 * (before - 2 * top + after)))) / fine

    def _cut(self, samples: Complex, start: float, marker: Complex) -> Complex:
        whole = max(round(start), 0)
        size = scipy.fft.next_fast_len(self.length)
        advance = np.exp(2j * np.pi * (start - whole) * scipy.fft.fftfreq(size)).astype(np.complex64)
        turn = scipy.fft.ifft(scipy.fft.fft(samples[whole : whole + self.length], size) * advance)
        gain = np.vdot(marker, turn[:MARKER])
        row = turn[MARKER : self.length] * (gain.conj() / abs(gain))
        # The outer end of each guard holds the tails of the markers.
        row[: GUARD // 4] = row[-GUARD // 4 :] = 0
        return row


def _correlate(samples: Complex, wanted: Complex) -> Complex:
    """Return the correlation at each shift that keeps `wanted` inside `samples`."""
    size = scipy.fft.next_fast_len(samples.size)
    product = scipy.fft.fft(samples, size) * scipy.fft.fft(wanted, size).conj()
    return scipy.fft.ifft(product)[: samples.size - wanted.size + 1]
