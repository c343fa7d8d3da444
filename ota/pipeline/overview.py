"""A recording's DC and spectrum, from short pieces spread over its length."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ota.arrays import Complex, Real
from ota.recordings.recording import Recording, Segment
from ota.recordings.stream import MAX_MAGNITUDE

_PIECES, _BINS = 64, 1024
_GROSS_DC = 0.01
"""Of the power."""
_NEIGHBOUR_POWER, _NEIGHBOUR_CONTRAST = 0.03, 3.0
"""A neighbour has this share of the channel's power, which is more than OFDM's own sidelobes, in bins that
stand this far above the channel's quietest."""
_SMOOTHED_BINS = 4


@dataclass(frozen=True)
class Overview:
    gross_dc: Complex
    """The mean where it is plainly no part of the signal, and else 0, [channel]."""
    spectrum: Real
    """Power less the mean, in FFT order."""

    def has_neighbour(self, centre: float, edge: float, reach: float) -> bool:
        """Say whether a signal lies between `edge` and `reach` from `centre`, all in cycles a sample."""
        distances = np.abs((scipy.fft.fftfreq(_BINS) - centre + 0.5) % 1 - 0.5)
        inside, outside = (
            self.spectrum[distances <= edge],
            self.spectrum[(edge < distances) & (distances < reach)],
        )
        if not inside.size:
            return False
        return bool(
            outside[outside > _NEIGHBOUR_CONTRAST * inside.min()].sum() > _NEIGHBOUR_POWER * inside.sum()
        )


def overview(recording: Recording, segments: Sequence[Segment]) -> Overview:
    segments = [segment for segment in segments if segment.count >= _BINS]
    ends = np.cumsum([0, *(segment.count - _BINS + 1 for segment in segments)])
    if not segments:
        return Overview(np.zeros(recording.samples.channels, np.complex64), np.zeros(_BINS))
    # Steps of the golden ratio cannot fall in with a TDD pattern.
    places = (np.sort(np.arange(_PIECES) * (5**0.5 - 1) / 2 % 1) * ends[-1]).astype(np.int64)
    owners = np.searchsorted(ends, places, "right") - 1
    firsts = [
        segments[owner].first + int(place - ends[owner]) for owner, place in zip(owners, places, strict=True)
    ]
    pieces = np.array([recording.samples.read(first, _BINS) for first in firsts])
    with np.errstate(over="ignore", invalid="ignore"):
        pieces[~(np.abs(pieces) < MAX_MAGNITUDE)] = 0
    mean = pieces.mean(axis=(0, 2))
    pieces -= mean[:, None]
    gross = np.abs(mean) ** 2 > _GROSS_DC * (np.abs(pieces) ** 2).mean(axis=(0, 2), dtype=float)
    spectra = scipy.fft.fft(pieces * np.blackman(_BINS).astype(np.float32))
    spectrum = np.square(np.abs(spectra), dtype=float).sum(axis=(0, 1))
    shifts = np.arange(_SMOOTHED_BINS) - _SMOOTHED_BINS // 2
    return Overview(mean * gross, np.sum([np.roll(spectrum, shift) for shift in shifts], axis=0))
