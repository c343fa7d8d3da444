"""Antennas whose streams are offset from each other, as a flowgraph's leftover samples make them.

Differential correlation, of x[n+1] x*[n], finds the frame whatever the frequency offset and the mixing.
"""

import numpy as np
import scipy.fft

from ota.arrays import Complex

_STRETCHES, _FLOOR_RANK, _MIN_PEAK = 100, 10, 2.5
"""A peak counts if it stands this far above the tenth highest among a hundred stretches of the frame."""


class OffsetFinder:
    def __init__(self, frame: Complex) -> None:
        """Take the frame that is sent, [antenna, sample]."""
        self._each = _differential_spectrum(frame).conj()
        self._all = self._each.sum(axis=0)

    def spreads(self, received: Complex) -> tuple[int, int]:
        """Return the samples between the earliest and the latest antenna: received, and transmitted."""
        heard = _differential_spectrum(received)
        return _spread(heard * self._all), _spread(heard.sum(axis=0) * self._each)


def _differential_spectrum(samples: Complex) -> Complex:
    return scipy.fft.fft(np.roll(samples, -1, axis=1) * samples.conj())


def _spread(cross_spectra: Complex) -> int:
    # Keeping only the phase removes the lines of the slots' common envelope, which would peak at every slot.
    correlation = np.abs(scipy.fft.ifft(cross_spectra / (np.abs(cross_spectra) + 1e-30)))
    length = correlation.shape[1]
    highest = np.maximum.reduceat(correlation, np.arange(_STRETCHES) * length // _STRETCHES, axis=1)
    highest.sort(axis=1)
    lags = correlation.argmax(axis=1)[highest[:, -1] > _MIN_PEAK * highest[:, -_FLOOR_RANK]]
    return int(np.ptp((lags - lags[0] + length // 2) % length)) if len(lags) else 0
