"""What can be measured of any signal, knowing nothing about it."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from ota.arrays import Complex, Real

SPACINGS_KHZ = (15, 30, 60, 120)
SPECTRUM_BINS = 2048
_BAND_CONTRAST = 2.0
"""An occupied band stands at least this far above the floor."""
_TONE_CONTRAST = 20.0
_PREFIX_CONTRAST = 5.0
"""Noise exceeds this multiple of its median autocorrelation at one lag in thirty million."""
_RHYTHM_CONTRAST = 25.0
_MIN_LAG = 64


@dataclass(frozen=True)
class Band:
    low_hz: float
    high_hz: float
    above_floor_db: float

    @property
    def center_hz(self) -> float:
        return (self.low_hz + self.high_hz) / 2

    @property
    def width_hz(self) -> float:
        return self.high_hz - self.low_hz


def clipped_share(samples: Complex) -> float:
    """Return the share of I and Q values that sit at their antenna's extreme, whatever full scale is."""
    values = np.abs(np.concatenate([samples.real, samples.imag], axis=1))
    peaks = values.max(axis=1, keepdims=True)
    return float(np.mean((values >= 0.999 * peaks) & (peaks > 0)))


def impropriety(samples: Complex) -> float:
    """Return |mean z^2| over mean |z|^2: 1 for real samples, and 0 for circular ones or too few to tell."""
    centred = samples - samples.mean(axis=1, keepdims=True)
    power = float(np.vdot(centred, centred).real)
    return float(np.abs((centred**2).sum(axis=1)).sum() / power) if power and samples.shape[1] > 1000 else 0.0


def power_spectrum(samples: Complex) -> Real:
    """Return the power in each bin, from the lowest frequency up, summed over antennas."""
    bins = min(SPECTRUM_BINS, 1 << max(samples.shape[1] // 8, 1).bit_length() - 1)
    frames = np.lib.stride_tricks.sliding_window_view(samples, bins, axis=1)[:, :: max(bins // 2, 1)]
    spectra = scipy.fft.fft(frames * np.kaiser(bins, 12).astype(np.float32))
    return np.fft.fftshift((np.abs(spectra) ** 2).mean(axis=1, dtype=float).sum(axis=0))


def _without_tones(spectrum: Real) -> Real:
    """A running median removes lines and keeps the edges of bands."""
    return np.median(np.lib.stride_tricks.sliding_window_view(np.pad(spectrum, 10, "wrap"), 21), axis=1)


def strongest_tone(spectrum: Real, rate_hz: float) -> tuple[float, float] | None:
    """Return the frequency of the strongest line and its share of the power, if it stands out."""
    smooth = _without_tones(spectrum)
    excess = np.where(spectrum > _TONE_CONTRAST * smooth, spectrum - smooth, 0)
    if not excess.any():
        return None
    peak = int(excess.argmax())
    share = np.roll(excess, 4 - peak)[:9].sum() / spectrum.sum()
    return (peak - len(spectrum) // 2) * rate_hz / len(spectrum), float(share)


def occupied_bands(spectrum: Real, rate_hz: float) -> list[Band]:
    """Return the bands that stand above the floor, the one with the most power first."""
    smooth = _without_tones(spectrum)
    top = smooth.max()
    floor = max(float(np.quantile(smooth, 0.05)), 1e-12 * top)
    if not top > _BAND_CONTRAST * floor:
        return []
    # Below a hundredth of the top lie the side lobes of OFDM, and above it most fades.
    threshold = max(np.sqrt(top * floor), top / 100)
    edges = np.flatnonzero(np.diff(smooth > threshold, prepend=False, append=False)).reshape(-1, 2)
    bridged = np.flatnonzero(edges[1:, 0] - edges[:-1, 1] > len(spectrum) // 100)
    spans = zip(edges[[0, *bridged + 1], 0], edges[[*bridged, -1], 1], strict=True)
    bin_hz, zero = rate_hz / len(spectrum), len(spectrum) // 2 + 0.5
    return [
        Band(
            float((low - zero) * bin_hz),
            float((high - zero) * bin_hz),
            float(10 * np.log10(smooth[low:high].mean() / floor)),
        )
        for low, high in sorted(spans, key=lambda span: -smooth[span[0] : span[1]].sum())
    ]


def prefix_lag(samples: Complex, rate_hz: float) -> int | None:
    """Return the lag at which cyclic prefixes repeat, which is the FFT size, if there are any."""
    longest = min(int(4.2 * rate_hz / 15e3), samples.shape[1] // 4)
    if longest < 2 * _MIN_LAG:
        return None
    centred = samples - samples.mean(axis=1, keepdims=True)
    spectra = scipy.fft.fft(centred, scipy.fft.next_fast_len(samples.shape[1] + longest))
    power = (np.abs(spectra).astype(float) ** 2).sum(axis=0)
    # A tone correlates at every lag; capping each bin leaves the bands.
    capped = np.minimum(power, 4 * np.quantile(power, 0.99))
    if not capped.any():
        return None
    cleaned = scipy.fft.ifft(spectra * np.sqrt(capped / np.maximum(power, 1e-300)).astype(np.float32))
    sizes = [size for khz in SPACINGS_KHZ if _MIN_LAG / 2 <= (size := rate_hz / (1000 * khz)) <= longest]
    contrast, size = max(
        ((_rhythm(cleaned[:, : samples.shape[1]], size), size) for size in sizes), default=(0, 0)
    )
    if contrast > _RHYTHM_CONTRAST:
        return round(size)
    return _strongest_lag(np.abs(scipy.fft.ifft(capped)[: longest + 1]))


def _rhythm(samples: Complex, fft_size: float) -> float:
    """Return how much better one part of every symbol repeats after `fft_size` than the others do."""
    lag, places = round(fft_size), 30
    products = (samples[:, lag:] * samples[:, :-lag].conj()).sum(axis=0)
    place = (np.arange(len(products)) * (places * 14 / 15 / fft_size)).astype(int) % places
    folded = np.bincount(place, products.real, places) + 1j * np.bincount(place, products.imag, places)
    power = np.abs(folded + np.roll(folded, 1)) ** 2
    others = np.roll(power, -int(power.argmax()))[3:-2]
    return float(power.max() / max(others.mean(), 1e-300))


def _strongest_lag(correlation: Real) -> int | None:
    """A DMRS comb also repeats at fractions of the FFT size, so the longest of the strong lags is taken."""
    lags = np.arange(len(correlation))
    octaves = np.log2(np.maximum(lags, 1)).astype(int)
    typical = np.array([np.median(correlation[octaves == octave]) for octave in range(octaves[-1] + 1)])
    stands_out = (correlation > _PREFIX_CONTRAST * typical[octaves]) & (correlation > 0.004 * correlation[0])
    strength = np.where(stands_out & (lags >= _MIN_LAG), correlation, 0)
    if not strength.any():
        return None
    best = int(strength.argmax())
    for multiple in (6, 4, 3, 2):
        near = strength * (np.abs(lags - multiple * best) <= multiple * (1 + best // 100))
        if near.max() > 0.25 * strength[best]:
            return int(near.argmax())
    return best
