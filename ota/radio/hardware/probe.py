"""A probe that shows the gain, phase and delay from each TX channel to each RX channel.

The TX channels take turns within one period, each with its own band-limited noise. It fills the carrier's
band, as the frame does, and is found again by circular correlation.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.fft

from ota.arrays import Complex, Mask, Real
from ota.radio.hardware.tuning import Tuning

MAX_SKEW_S = 2e-6
"""Delays this far apart use up the cyclic prefix at 30 kHz. No cable in a lab comes near it."""
_DUTY = 0.875
_MIN_COHERENCE = 0.05
_FALSE_PEAK = 30
"""Noise alone reaches a coherence of about 12 over the number of independent samples."""


@dataclass(frozen=True)
class Paths:
    """Each array is [rx, tx]."""

    gain: Complex
    """At the carrier frequency."""
    delay_s: Real
    """Against the strongest path."""
    coherence: Real
    """The share of what was received during a TX channel's turn that this path explains."""
    found: Mask


class Probe:
    def __init__(self, tuning: Tuning) -> None:
        chains, self._rate_hz = len(tuning.tx_channels), tuning.sample_rate_hz
        self._turn = tuning.period // chains
        self._length = int(_DUTY * self._turn)
        in_band = np.abs(scipy.fft.fftfreq(self._length, 1 / self._rate_hz)) <= tuning.occupied_hz / 2
        in_band[0] = False
        self._threshold = max(_MIN_COHERENCE, _FALSE_PEAK / in_band.sum())
        phases = np.random.default_rng(38211).random((chains, self._length))
        self.samples = np.zeros((chains, tuning.period), np.complex64)
        for chain, noise in enumerate(scipy.fft.ifft(np.exp(2j * np.pi * phases) * in_band)):
            self.samples[chain, chain * self._turn :][: self._length] = noise / np.linalg.norm(noise)

    def measure(self, received: Complex, cfo_hz: float = 0) -> Paths:
        """Take [rx, sample], of at least one period."""
        period = self.samples.shape[1]
        received = received[:, -period:] - received.mean(axis=1, keepdims=True)
        if cfo_hz:
            received *= np.exp(-2j * np.pi * cfo_hz / self._rate_hz * np.arange(period))
        heard, sent = scipy.fft.fft(received), scipy.fft.fft(self.samples).conj()
        shape = len(heard), len(sent)
        gain, lag, coherence = np.zeros(shape, np.complex64), np.zeros(shape), np.zeros(shape)
        for rx, tx in product(*map(range, shape)):
            gain[rx, tx], lag[rx, tx] = _peak(heard[rx] * sent[tx])
            turn = round(lag[rx, tx]) + tx * self._turn + np.arange(self._length)
            energy = np.linalg.norm(received[rx].take(turn, mode="wrap")) ** 2
            coherence[rx, tx] = abs(gain[rx, tx]) ** 2 / energy if energy else 0
        lag = (lag - lag.flat[np.abs(gain).argmax()] + period / 2) % period - period / 2
        return Paths(gain, lag / self._rate_hz, coherence, coherence > self._threshold)


def _peak(cross_spectrum: Complex) -> tuple[complex, float]:
    """Return the value and the lag of a correlation's peak, interpolated with a windowed sinc."""
    correlation = scipy.fft.ifft(cross_spectrum)
    whole = int(np.abs(correlation).argmax())
    near = np.arange(-32, 33)
    values = correlation.take(whole + near, mode="wrap")
    fractions = np.linspace(-0.5, 0.5, 201)
    offsets = fractions[:, None] - near
    fine = (np.sinc(offsets) * np.cos(np.pi * offsets / 66) ** 2) @ values
    best = np.abs(fine).argmax()
    return complex(fine[best]), whole + float(fractions[best])
