"""Symbol timing and fractional CFO from the cyclic prefix, and the resource grid that follows from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.fft

from ota.arrays import Complex, Index, Mask, Real
from ota.nr.ofdm import Numerology

HALF_SUBFRAME_S = 0.5e-3
"""The period of the prefixes' lengths (TS 38.211 5.3.1)."""
MIN_PREFIX_SCORE = 4.5
DYNAMIC_RANGE = 3e-4
"""Power this far below a signal's is taken as noise, even in a recording that has none."""

_TONE_LIMIT = 30
"""Times the mean power of the bins around it."""
_TONE_BANDS = 256


@dataclass(frozen=True)
class Prefixes:
    """How well the samples repeat where a numerology has its cyclic prefixes."""

    correlation: Real
    """From 0 to 1, for each sample at which a half subframe may begin."""
    score: float
    """The best place's correlation in standard deviations of white noise."""
    cfo_hz: float
    """Within half a subcarrier."""
    cfo_error_hz: float


def without_tones(samples: Complex) -> Complex:
    """A tone, such as carrier leakage, repeats at every lag and would pull the CFO."""
    size = _TONE_BANDS * scipy.fft.next_fast_len(-(-samples.shape[1] // _TONE_BANDS))
    mean = samples.mean(axis=1, keepdims=True)
    is_dc = np.abs(mean) ** 2 * samples.shape[1] > _TONE_LIMIT * _TONE_BANDS * samples.var(
        axis=1, keepdims=True
    )
    bands = scipy.fft.fft(samples - mean * is_dc, size).reshape(len(samples), _TONE_BANDS, -1)
    for _ in range(2):
        power = np.abs(bands) ** 2 + np.float32(1e-30)
        bands *= np.sqrt(np.minimum(power, _TONE_LIMIT * power.mean(axis=2, keepdims=True)) / power)
    return scipy.fft.ifft(bands.reshape(len(samples), -1))[:, : samples.shape[1]]


def correlate_prefixes(samples: Complex, rate_hz: float, scs_khz: int, extended_cp: bool) -> Prefixes:
    """Return |sum x[n+N] x*[n]| over the energy, summed over all prefixes (van de Beek et al., 1997)."""
    lag, period = round(rate_hz / (1000 * scs_khz)), rate_hz * HALF_SUBFRAME_S
    products = (samples[:, lag:] * samples[:, :-lag].conj()).sum(axis=0)
    power = (np.abs(samples) ** 2).sum(axis=0)
    size = int(np.ceil(period))
    place = (np.arange(len(products)) % period).astype(int)
    model, template = Numerology(scs_khz, 1, 2048, extended_cp), np.zeros(size)
    scale = rate_hz / model.sample_rate_hz
    for body, length in zip(
        (model.slot_starts[:, None] + model.body_starts).flat, model.cp_lengths.flat, strict=True
    ):
        template[round((body - length) * scale) : round(body * scale)] = 1
    matched = np.fft.rfft(template).conj()

    def over_prefixes(values: Real) -> Real:
        return np.fft.irfft(np.fft.rfft(np.bincount(place, values, size)) * matched, size)

    sums = over_prefixes(products.real) + 1j * over_prefixes(products.imag)
    energy = over_prefixes((power[lag:] + power[:-lag]) / 2)
    correlation = np.abs(sums) / (energy + 1e-3 * energy.max() + 1e-30)
    best = int(correlation.argmax())
    score = float(abs(sums[best]) / np.sqrt(abs(over_prefixes(np.abs(products) ** 2)[best]) + 1e-30))
    hertz_a_radian = rate_hz / lag / (2 * np.pi)
    error = np.sqrt(max(1 - correlation[best] ** 2, 0)) / max(score, 1)
    return Prefixes(
        correlation, score, float(np.angle(sums[best]) * hertz_a_radian), float(error * hertz_a_radian)
    )


@dataclass(frozen=True)
class Grid:
    """Every symbol of the slots that the samples touch. Index t counts symbols from the first of them."""

    samples: Complex
    ofdm: Numerology
    prefixes: Prefixes
    frame_start: int
    """The sample at which some frame begins."""

    @cached_property
    def _counts(self) -> Index:
        """Slots since `frame_start`."""
        per_sample = self.ofdm.slots_per_frame / self.ofdm.frame_samples
        first, last = (int(np.floor((n - self.frame_start) * per_sample)) for n in (0, self.samples.shape[1]))
        return np.arange(first - 1, last + 1)

    @cached_property
    def slot_numbers(self) -> Index:
        return self._counts % self.ofdm.slots_per_frame

    @cached_property
    def slot_starts(self) -> Index:
        return self.frame_start + np.array([self.ofdm.slot_start(int(count)) for count in self._counts])

    @cached_property
    def bodies(self) -> Index:
        """The first sample after each prefix, [t]."""
        return (self.slot_starts[:, None] + self.ofdm.body_starts[self.slot_numbers]).ravel()

    @cached_property
    def symbols_in_frame(self) -> Index:
        symbols = self.ofdm.symbols_per_slot
        return (symbols * self.slot_numbers[:, None] + np.arange(symbols)).ravel()

    @cached_property
    def is_recorded(self) -> Mask:
        starts = self.bodies - self.ofdm.short_cp // 2
        return (starts >= 0) & (starts + self.ofdm.fft_size <= self.samples.shape[1])

    @cached_property
    def values(self) -> Complex:
        """[antenna, t, bin], with the recording's centre in the middle. No symbol's phase is undone."""
        size, back_off = self.ofdm.fft_size, self.ofdm.short_cp // 2
        starts, n = self.bodies[self.is_recorded] - back_off, np.arange(size)
        cycles = self.prefixes.cfo_hz / self.ofdm.sample_rate_hz
        windows = np.lib.stride_tricks.sliding_window_view(self.samples, size, axis=1)[:, starts]
        windows *= np.exp(-2j * np.pi * cycles * n).astype(np.complex64)
        windows *= np.exp(-2j * np.pi * cycles * starts).astype(np.complex64)[:, None]
        values = np.zeros((len(self.samples), len(self.bodies), size), np.complex64)
        values[:, self.is_recorded] = scipy.fft.fftshift(scipy.fft.fft(windows, norm="ortho"), axes=-1)
        return values * np.exp(2j * np.pi * back_off * (n - size // 2) / size).astype(np.complex64)

    @cached_property
    def power(self) -> Real:
        """Mean over the antennas, [t, bin]."""
        return (np.abs(self.values) ** 2).mean(axis=0)

    def renumbered(self, t: int, symbol_in_frame: int) -> "Grid":
        """Return the grid in which the symbol at `t` has that number, at the best timing near it."""
        slot, symbol = divmod(symbol_in_frame, self.ofdm.symbols_per_slot)
        start = self.bodies[t] - self.ofdm.slot_starts[slot] - self.ofdm.body_starts[slot, symbol]
        near = start + np.arange(-self.ofdm.short_cp // 2, self.ofdm.short_cp // 2)
        return replace(
            self, frame_start=int(near[self.prefixes.correlation.take(near, mode="wrap").argmax()])
        )

    def inverted(self) -> "Grid":
        """Return the grid of the conjugated samples, in which bin b lies at fft_size - b."""
        prefixes = replace(self.prefixes, cfo_hz=-self.prefixes.cfo_hz)
        return replace(self, samples=self.samples.conj(), prefixes=prefixes)


def phases(values: Complex) -> Complex:
    return np.divide(values, np.maximum(np.abs(values), np.float32(1e-20)))


def differential(values: Complex, lag: int) -> Complex:
    """Return the sum over antennas of Y[i+lag] Y*[i], in which the channel's phase cancels."""
    return (values[..., lag:] * values[..., :-lag].conj()).sum(axis=0)
